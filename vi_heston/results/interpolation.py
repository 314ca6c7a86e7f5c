"""This module interpolates and differentiates by local polynomials on graded tensor grids."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vi_heston.arrays import Array


@dataclass(frozen=True)
class Stencil:
    """A stencil holds, for each point, the indices of some nodes and their weights."""

    index: Array
    weight: Array

    def along_spots(self, values: Array) -> Array:
        """Apply the stencil along the last axis."""
        return np.einsum("...pk,pk->...p", values[..., self.index], self.weight)

    def along_variances(self, values: Array) -> Array:
        """Apply the stencil along the last axis but one."""
        return np.einsum("...pki,pk->...pi", values[..., self.index, :], self.weight)


def cell_of(nodes: Array, points: Array) -> Array:
    """Return the index of the cell that holds each point, or of the nearest cell for a point outside."""
    return nodes[1:-1].searchsorted(points, side="right")


def _around(centres: Array, count: int, width: int) -> Array:
    """Return the indices [node, point] of `width` nodes from each centre - (width - 1) // 2 on.

    They are moved to lie among the `count` nodes.
    """
    return np.minimum(np.maximum(centres - (width - 1) // 2, 0), count - width) + np.arange(width)[:, None]


def _products_of_others(factors: Array) -> Array:
    """Return the product of factors [other, node, point] over all others but the node itself."""
    same = np.arange(len(factors))
    factors[same, same] = 1
    return np.multiply.reduce(factors)


def lagrange(nodes: Array, points: Array, width: int) -> Stencil:
    """Return the stencil of Lagrange interpolation through the `width` nodes around each point.

    weight_j(x) = product over k != j of (x - x_k) / (x_j - x_k)
    """
    index = _around(cell_of(nodes, points), len(nodes), min(width, len(nodes)))
    near = nodes[index]
    gaps = near - near[:, None]
    gaps[np.arange(len(near)), np.arange(len(near))] = 1
    return Stencil(index.T, _products_of_others((points - near)[:, None] / gaps).T)


def differences(nodes: Array, width: int) -> tuple[Stencil, Stencil]:
    """Return the stencils of the first and second derivatives at the nodes, from an odd `width` of nodes each.

    They are the rows of the barycentric differentiation matrices, each of which sums to 0. For j != i,

        D_ij = (p_i / p_j) / (x_i - x_j),   D2_ij = 2 D_ij (D_ii - 1 / (x_i - x_j))

    where p_j is the product over k != j of (x_j - x_k).
    """
    own = np.arange(len(nodes))
    index = _around(own, len(nodes), min(width, len(nodes)))
    near = nodes[index]
    centre = (own - index[0], own)
    sizes = _products_of_others(near - near[:, None])
    inverse_gaps = nodes - near
    inverse_gaps[centre] = np.inf
    inverse_gaps = 1 / inverse_gaps
    first = sizes[centre] / sizes * inverse_gaps
    second = -2 * first * (first.sum(axis=0) + inverse_gaps)
    first[centre], second[centre] = -first.sum(axis=0), -second.sum(axis=0)
    return Stencil(index.T, first.T), Stencil(index.T, second.T)


def at_points(values: Array, in_spot: Stencil, in_variance: Stencil) -> Array:
    """Interpolate values on the grid, whose last two axes are variance and spot, at scattered points."""
    block = values[..., in_variance.index[:, :, None], in_spot.index[:, None, :]]
    return np.einsum("...pji,pj,pi->...p", block, in_variance.weight, in_spot.weight)


def running_max(values: Array, reach: int, axis: int) -> Array:
    """Return the largest value within `reach` nodes along an axis."""
    values = values.swapaxes(axis, 0)
    result = values.copy()
    for shift in range(1, reach + 1):
        np.maximum(result[shift:], values[:-shift], out=result[shift:])
        np.maximum(result[:-shift], values[shift:], out=result[:-shift])
    return result.swapaxes(0, axis)


def across_gaps(values: Array, interpolate: Callable[[Array, int], Array]) -> Array:
    """Interpolate a table that has gaps (NaN) and open ends (0 or infinity), given a rule for each width.

    It is cubic where all the nodes are ordinary, else linear, and takes on a gap or an open end from beside it.
    """
    is_ordinary = np.isfinite(values) & (values != 0)
    clean = np.where(is_ordinary, values, 0.0)
    is_whole = np.abs(interpolate(1.0 * ~is_ordinary, 4)) < 1e-9
    result = np.where(is_whole, interpolate(clean, 4), interpolate(clean, 2))
    for special, is_special in ((0.0, values == 0), (np.inf, np.isinf(values)), (np.nan, np.isnan(values))):
        if is_special.any():
            result = np.where(interpolate(1.0 * is_special, 2) > 1e-9, special, result)
    return result
