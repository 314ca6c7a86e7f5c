"""Local polynomial interpolation and differences on graded tensor grids."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vi_heston.arrays import Array


@dataclass(frozen=True)
class Stencil:
    """For each point, the indices of some nodes and their weights."""

    index: Array
    weight: Array

    def along_spots(self, values: Array) -> Array:
        return np.einsum("...pk,pk->...p", values[..., self.index], self.weight)

    def along_variances(self, values: Array) -> Array:
        return np.einsum("...pki,pk->...pi", values[..., self.index, :], self.weight)


def cell_of(nodes: Array, points: Array) -> Array:
    return np.clip(np.searchsorted(nodes, points, side="right") - 1, 0, len(nodes) - 2)


def lagrange(nodes: Array, points: Array, width: int) -> Stencil:
    """Interpolation through the `width` nodes around each point."""
    width = min(width, len(nodes))
    index = np.clip(cell_of(nodes, points) - (width - 1) // 2, 0, len(nodes) - width)[:, None] + np.arange(
        width
    )
    near = nodes[index]
    same = np.eye(width, dtype=bool)
    factors = (points[:, None] - near)[:, None, :] / (near[:, :, None] - near[:, None, :] + same)
    return Stencil(index, np.where(same, 1.0, factors).prod(axis=2))


def differences(nodes: Array, width: int) -> tuple[Stencil, Stencil]:
    """First and second derivatives at the nodes, from `width` nodes around each."""
    width = min(width, len(nodes))
    index = np.clip(np.arange(len(nodes)) - width // 2, 0, len(nodes) - width)[:, None] + np.arange(width)
    offsets = nodes[index] - nodes[:, None]
    scale = np.abs(offsets).max(axis=1, keepdims=True)
    coefficients = np.linalg.inv((offsets / scale)[:, :, None] ** np.arange(width))
    return Stencil(index, coefficients[:, 1] / scale), Stencil(index, 2 * coefficients[:, 2] / scale**2)


def at_points(values: Array, in_spot: Stencil, in_variance: Stencil) -> Array:
    """Values on the grid (last two axes: variance, spot) at scattered points."""
    block = values[..., in_variance.index[:, :, None], in_spot.index[:, None, :]]
    return np.einsum("...pji,pj,pi->...p", block, in_variance.weight, in_spot.weight)


def running_max(values: Array, reach: int, axis: int) -> Array:
    """The largest value within `reach` nodes along an axis."""
    values = np.moveaxis(values, axis, 0)
    result = values.copy()
    for shift in range(1, reach + 1):
        np.maximum(result[shift:], values[:-shift], out=result[shift:])
        np.maximum(result[:-shift], values[shift:], out=result[:-shift])
    return np.moveaxis(result, 0, axis)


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
