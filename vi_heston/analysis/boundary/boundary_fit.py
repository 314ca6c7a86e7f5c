"""Polynomial fits to price less payoff, on the continuation side of an edge."""

from dataclasses import dataclass, replace
from math import perm

import numpy as np

from vi_heston.analysis.boundary.across_lines import AcrossLines
from vi_heston.analysis.boundary.scales import layer
from vi_heston.arrays import Array
from vi_heston.problem import Problem
from vi_heston.results import Field
from vi_heston.results.interpolation import lagrange

# The degree of the polynomial that is fitted to price less payoff.
_DEGREE = 4
# A tangent is rougher than the price, so its window is this many times as wide, and its fit has this degree.
_RATIO_WINDOW = 2.2
_DEGREE_OF_RATIO = 3
# A slope is a central difference over this many units each way.
_ASIDE = 0.25
# The regression across the lines reaches from this many cells each way to this many.
_CELLS_ACROSS = (4, 14)
# The samples, in units outwards from the edge. The nearest count least, as the contact set disturbs them.
_OFFSETS = np.linspace(0.7, 8.0, 18)[1:-1]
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

    @property
    def time(self) -> float:
        return float(self.field.times[self.frame])

    @property
    def variances(self) -> Array:
        return self.field.variances[self.lines]

    def across_lines(self, trust: Array | None = None) -> AcrossLines:
        """Return the regression across these lines. On a finer mesh it spans more cells, and a shorter distance."""
        cells = np.clip(np.sqrt(len(self.field.spots) / 3), *_CELLS_ACROSS)
        in_variance = cell_sizes(self.field, self.lines, self.origin)[1]
        variances = self.field.variances
        return AcrossLines(
            variances, self.lines, cells * in_variance / np.gradient(variances)[self.lines], trust
        )

    def cell(self, slopes: Array) -> Array:
        """Return the width in spot over which the mesh blurs a slanted boundary: sqrt(h_S^2 + (h_y db/dy)^2)."""
        in_spot, in_variance = cell_sizes(self.field, self.lines, self.origin)
        return np.hypot(in_spot, in_variance * slopes)

    def layer(self, slopes: Array) -> Array:
        """Return the width in spot within which price less payoff is close to a parabola."""
        return self.origin * layer(self.problem, self.time, self.variances, self.origin, slopes)

    def seen_layer(self, across: AcrossLines) -> Array:
        """Return the width in spot over which the fitted gamma changes by its own size, in the window's middle."""
        fit = self.fit()
        gamma, slope, bend = (
            across.values(evaluate(fit, _OFFSETS.mean(), n) / self.unit**n) for n in (2, 3, 4)
        )
        return np.abs(gamma) / np.sqrt(slope**2 + np.abs(bend * gamma) + 1e-300)

    def widened(self, cell: Array, length: Array | float) -> "BoundaryFit":
        """Return the fit with the unit max(cell, sqrt(length cell)).

        On a fine mesh the window spans more cells, or the fit's noise would shrink no faster than they.
        """
        return replace(self, unit=np.maximum(cell, np.sqrt(length * cell)))

    def _sampled(self, nodal: Array, offsets: Array, lines: Array) -> tuple[Array, Array]:
        """Return the spots at these offsets, and the cubic interpolant there of values [..., variance, spot]."""
        nodes = self.field.spots
        spots = np.clip(self.origin[:, None] + self.side * self.unit[:, None] * offsets, nodes[0], nodes[-1])
        stencil = lagrange(nodes, spots.ravel(), 4)
        rows = np.repeat(lines, len(offsets))[:, None]
        values = (nodal[..., rows, stencil.index] * stencil.weight).sum(axis=-1)
        return spots, values.reshape(*nodal.shape[:-2], *spots.shape)

    def value_of(self, nodal: Array) -> Array:
        """Return values [..., variance, spot] at the origins."""
        return self._sampled(nodal, np.zeros(1), self.lines)[1][..., 0]

    def ratio_to_slope(self, nodal: Array) -> Array:
        """Return the limit at the boundary of values [quantity, variance, spot] over the slope of price less payoff.

        Both vanish there, and bend alike, so their ratio is fitted as a low polynomial by weighted least squares.
        """
        offsets = _RATIO_WINDOW * _OFFSETS
        below, above = (self.excess(offsets + step, self.lines) for step in (-_ASIDE, _ASIDE))
        slopes = self.side * (above - below) / (2 * _ASIDE * self.unit[:, None])
        basis = (_WEIGHTS * slopes)[:, :, None] * _OFFSETS[:, None] ** np.arange(_DEGREE_OF_RATIO + 1)
        samples = self._sampled(nodal, offsets, self.lines)[1]
        normal = basis.swapaxes(1, 2) @ basis
        normal += np.eye(len(normal[0])) * (1e-14 * normal[:, :1, :1] + 1e-200)
        return (np.linalg.solve(normal, basis.swapaxes(1, 2))[:, 0] * _WEIGHTS * samples).sum(axis=-1)

    def excess(self, offsets: Array, lines: Array) -> Array:
        """Return price less payoff at these offsets. The payoff's straight piece is carried on past its kinks."""
        option = self.problem.option
        spots, prices = self._sampled(self.field.values[self.frame], offsets, lines)
        if table := option.payoff_table:
            beside = self.inner[:, None] * (1 + 1e-9 * self.side)
            return prices - table(beside) - table.slope(beside) * (spots - beside)
        return prices - option.payoff_at(self.time, spots, self.field.variances[lines, None])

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
