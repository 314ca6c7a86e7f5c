"""Polynomial fits to price less payoff, on the continuation side of an edge."""

from dataclasses import dataclass, replace
from math import perm

import numpy as np

from vi_heston.arrays import Array
from vi_heston.problem import Problem
from vi_heston.results import Field
from vi_heston.results.interpolation import lagrange

# The degree of the polynomial that is fitted to price less payoff.
_DEGREE = 4
# The fit of the boundary's slope reaches this many cells each way in the variance.
_LINES_FOR_SLOPE = 3.5
# The samples, in units outwards from the edge. The nearest count least, as the contact set disturbs them.
_OFFSETS = np.linspace(0.7, 9.0, 18)[1:-1]
_WEIGHTS = np.sin(np.pi * np.arange(1, 17) / 17)
_FIT = np.linalg.pinv(_WEIGHTS[:, None] * _OFFSETS[:, None] ** np.arange(_DEGREE + 1)) * _WEIGHTS


def evaluate(fit: Array, offset: Array | float, derivative: int = 0) -> Array:
    """Evaluate the fitted polynomials, or one of their derivatives, at an offset by Horner's rule."""
    value = perm(_DEGREE, derivative) * fit[_DEGREE]
    for power in range(_DEGREE - 1, derivative - 1, -1):
        value = value * offset + perm(power, derivative) * fit[power]
    return value


def cell_sizes(field: Field, lines: Array, spots: Array) -> tuple[Array, Array]:
    """Return the mesh's spacing in spot and in variance at these points."""
    in_spot, in_variance = (
        np.interp(spots, field.spots, np.gradient(field.spots)),
        np.gradient(field.variances)[lines],
    )
    if field.cell_sizes is None:
        return in_spot, in_variance
    own = field.cell_sizes[:, lines, np.minimum(np.searchsorted(field.spots, spots), len(field.spots) - 1)]
    return np.maximum(in_spot, own[0]), np.maximum(in_variance, own[1])


def along_boundary(field: Field, lines: Array, spots: Array) -> Array:
    """Return the boundary's slope db/dy, from a weighted least-squares parabola through the neighbouring lines.

    The fit evens out their noise. Its weights are (1 - s^2)^2, where s is the distance in y over the fit's reach.
    """
    reach = _LINES_FOR_SLOPE * cell_sizes(field, lines, spots)[1]
    offsets = (field.variances[lines] - field.variances[lines, None]) / reach[:, None]
    weights = np.maximum(1 - offsets**2, 0) ** 2
    basis = np.stack([np.ones(offsets.shape), offsets, offsets * offsets], axis=1)
    weighted = basis * weights[:, None]
    normal = weighted @ basis.swapaxes(1, 2) + np.diag([0, 1e-12, 1e-9])
    return np.linalg.solve(normal, (weighted @ spots)[..., None])[:, 1, 0] / reach


@dataclass(frozen=True, eq=False)
class BoundaryFit:
    """Fits price less payoff beside one end of one region, on several lines.

    `inner` is the last node in contact, and `side` points outwards. An offset t stands for the spot origin + side
    unit t.
    """

    problem: Problem
    field: Field
    frame: int
    side: int
    lines: Array
    inner: Array
    origin: Array
    unit: Array

    def cell(self) -> Array:
        """Return the width in spot over which the mesh blurs a slanted boundary: sqrt(h_S^2 + (h_y db/dy)^2)."""
        in_spot, in_variance = cell_sizes(self.field, self.lines, self.origin)
        return np.hypot(in_spot, in_variance * along_boundary(self.field, self.lines, self.origin))

    @property
    def layer(self) -> Array:
        """The spot's standard deviation up to the maturity: the scale on which the price bends."""
        horizon = self.problem.option.maturity - self.field.times[self.frame]
        return self.origin * np.sqrt(
            self.problem.scales.mean_integrated_variance(self.field.variances[self.lines], horizon) + 1e-30
        )

    def at(self, origin: Array, widening: float) -> "BoundaryFit":
        """Return the fit moved to this origin, with the unit max(cell, sqrt(widening layer cell)).

        On a fine mesh the window spans more cells, or the fit's noise would shrink no faster than they.
        """
        moved = replace(self, origin=origin)
        cell = moved.cell()
        return replace(moved, unit=np.maximum(cell, np.sqrt(widening * moved.layer * cell)))

    def excess(self, offsets: Array, lines: Array) -> Array:
        """Return price less payoff at these offsets. The payoff's straight piece is carried on past its kinks."""
        field = self.field
        option = self.problem.option
        spots = np.clip(
            self.origin[:, None] + self.side * self.unit[:, None] * offsets, field.spots[0], field.spots[-1]
        )
        stencil = lagrange(field.spots, spots.ravel(), 4)
        rows = np.repeat(lines, len(offsets))[:, None]
        prices = (
            (field.values[self.frame][rows, stencil.index] * stencil.weight).sum(axis=1).reshape(spots.shape)
        )
        if table := option.payoff_table:
            beside = self.inner[:, None] * (1 + 1e-9 * self.side)
            return prices - table(beside) - table.slope(beside) * (spots - beside)
        return prices - option.payoff_at(field.times[self.frame], spots, field.variances[lines, None])

    def fit(self, lines: Array | None = None) -> Array:
        """Return the coefficients [power, line] of a weighted least-squares polynomial in the offset.

        The fit has no constraint at the boundary.
        """
        return _FIT @ self.excess(_OFFSETS, self.lines if lines is None else lines).T

    @property
    def has_room(self) -> Array:
        """A mask of the lines on which the farthest sample lies inside the mesh."""
        farthest = self.origin + self.side * self.unit * _OFFSETS[-1]
        return (farthest > self.field.spots[0]) & (farthest < self.field.spots[-1])
