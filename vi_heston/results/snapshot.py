"""The solution at one time: extrapolated prices, their error bars, and Greeks."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vi_heston.arrays import Array
from vi_heston.results.field import Field
from vi_heston.results.interpolation import at_points, differences, lagrange, widen

# Nodes between the exercise region and the start and end of the hand-over to high-order Greeks.
_ROUGH_NODES, _SMOOTH_NODES = 3, 8
# What is left after extrapolation is taken to fall at order 2.5 if the grids converge regularly, and at
# order 1 if not. The constants here come from the study in scripts/error_coverage.py.
_ORDERS, _IRREGULARITIES = (2.5, 1.0), (0.4, 1.0)


class Margins(NamedTuple):
    """What the estimate allows for two extrapolations that share an error by chance."""

    of_correction: float
    """A share of the correction at the point."""
    of_wide_correction: float
    of_wide_gap: float
    """Shares of the largest correction, and of the largest gap, within six nodes."""
    most_corrections: float
    """Noise swells the gap, but grids that converge at all leave no more than this many corrections."""


SMOOTH_IN_TIME = Margins(0.04, 0.0, 0.25, 1.5)
# After each date or knot a few steps meet a kink or a sweeping boundary. Their error is nearer to first order,
# and can cancel the mesh's in the correction.
ROUGH_IN_TIME = Margins(0.04, 0.2, 1.0, 8.0)


def _linear(field: Field, values: Array, spot: Array, variance: Array) -> Array:
    return at_points(values, lagrange(field.spots, spot, 2), lagrange(field.variances, variance, 2))


def _polynomial(field: Field, values: Array, spot: Array, variance: Array, width: int) -> Array:
    return at_points(values, lagrange(field.spots, spot, width), lagrange(field.variances, variance, width))


def _nearby(values: Array) -> Array:
    """One node may sit where the error changes sign, so its neighbours have a say."""
    along = widen(np.abs(values), 2, axis=1)
    return np.maximum(along, widen(along, 1, axis=0) / 4)


class Snapshot:
    """`fields` are the finest grid, then one half as fine for extrapolation, then a third for the error."""

    def __init__(self, fields: Sequence[Field], kept: int, extrapolate: bool, margins: Margins) -> None:
        self.fields, self.kept, self.extrapolate, self.margins = fields, kept, extrapolate, margins
        self.fine = fields[0]
        self.raw = self.fine.values[kept]

    def _change(self, level: int, name: str = "values") -> Array:
        """The finest grid's values less those of a coarser one, at the coarser one's nodes."""
        coarser = self.fields[level]
        return (
            self.fine._onto(coarser, getattr(self.fine, name)[self.kept], 6)
            - getattr(coarser, name)[self.kept]
        )

    @cached_property
    def _last_change(self) -> Array:
        return self._change(1)

    @cached_property
    def _correction(self) -> Array:
        """Richardson's correction to the finest grid, at its nodes."""
        return self.fields[1]._onto(self.fine, self._last_change / 3)

    def price(self, spot: Array, variance: Array) -> Array:
        price = _polynomial(self.fine, self.raw, spot, variance, 6)
        if self.extrapolate:
            price += _polynomial(self.fine, self._correction, spot, variance, 4)
        return price

    def _interpolation_error(self, spot: Array, variance: Array) -> Array:
        quintic, quartic, cubic = (_polynomial(self.fine, self.raw, spot, variance, n) for n in (6, 5, 4))
        return np.maximum(np.abs(quintic - quartic), np.abs(quintic - cubic))

    def is_exercised(self, spot: Array, variance: Array, excess: Array) -> Array:
        """Whether the whole cell is in contact, or part of it is and the excess over the payoff is only ringing."""
        share = _linear(self.fine, self.fine.contact[self.kept], spot, variance)
        exercised, partly = share > 1 - 1e-9, (share > 1e-9) & (share <= 1 - 1e-9)
        if partly.any():
            ringing = self._interpolation_error(spot[partly], variance[partly])
            correction = (
                _polynomial(self.fine, self._correction, spot[partly], variance[partly], 4)
                if self.extrapolate
                else 0
            )
            exercised[partly] = excess[partly] < ringing + np.abs(correction)
        return exercised

    @cached_property
    def _extrapolation_error(self) -> Array:
        """The error left after extrapolation, at the half grid's nodes.

        The third grid gives a second extrapolation. If what is left falls as h^p, the first one's error
        is a known multiple of the gap between the two.
        """
        fine, half, third = self.fields
        coarseness = (len(fine.spots) - 1) / (len(third.spots) - 1)
        first = self._last_change / 3
        second = third._onto(half, self._change(2), 4) / (coarseness**2 - 1)

        def left_at(order: float, ratio: float) -> float:
            return 1 - (ratio**order - 1) / (ratio**2 - 1)

        factors = [abs(left_at(p, 2) / (left_at(p, 2) - left_at(p, coarseness))) for p in _ORDERS]
        gap, correction = _nearby(first - second), _nearby(first)
        estimate = gap * np.interp(factors[0] * gap / (correction + 1e-300), _IRREGULARITIES, factors)
        margins = self.margins
        estimate += margins.of_correction * widen(correction, 1, axis=0)
        estimate += margins.of_wide_gap * widen(widen(gap, 6, axis=1), 2, axis=0)
        most = margins.most_corrections * np.maximum(correction, _nearby(second))
        return np.minimum(estimate, most) + margins.of_wide_correction * widen(correction, 6, axis=1)

    def misplacement_error(self, spot: Array, variance: Array) -> Array:
        """Gamma h^2 / 8 beside the exercise region: what its edge costs by lying up to half a cell from a node."""
        if not (roughness := self.roughness(spot, variance)).any():
            return roughness
        width = np.interp(spot, self.fine.spots, np.gradient(self.fine.spots))
        gamma = np.abs(_linear(self.fine, self._derivatives[1], spot, variance))
        return np.where(self._is_well_inside(spot, variance), 0.0, roughness * gamma * width**2 / 8)

    def _is_well_inside(self, spot: Array, variance: Array) -> Array:
        return _linear(self.fine, self._well_inside, spot, variance) > 1 - 1e-9

    def discretization_error(self, spot: Array, variance: Array) -> Array:
        """The error of `price` that comes from the mesh, the time step and interpolation."""
        if len(self.fields) < 3:
            return np.full(spot.shape, np.nan)
        error = _linear(self.fields[1], self._extrapolation_error, spot, variance)
        error += (0.5 + self.roughness(spot, variance)) * self._interpolation_error(spot, variance)
        if not self.extrapolate:
            error += 1.1 * np.abs(_polynomial(self.fine, self._correction, spot, variance, 4))
        return np.where(self._is_well_inside(spot, variance), 0.0, error)

    @cached_property
    def _well_inside(self) -> Array:
        """The nodes in contact that are too far from the continuation region to belong to it."""
        return ~widen(widen(~self.fine.contact[self.kept], 1, axis=0), 1, axis=1)

    @cached_property
    def _smoothness(self) -> Array:
        """0 at the nodes near the exercise region, where gamma jumps, rising to 1 away from it."""
        near = widen(widen(self.fine.contact[self.kept], 2, axis=0), _ROUGH_NODES, axis=1)
        total = np.zeros(near.shape)
        for _ in range(_SMOOTH_NODES - _ROUGH_NODES):
            total += ~near
            near = widen(near, 1, axis=1)
        return total / (_SMOOTH_NODES - _ROUGH_NODES)

    def is_beside_boundary(self, spot: Array, variance: Array) -> Array:
        contact = self.fine.contact[self.kept]
        both = widen(widen(contact, 1, axis=0), 1, axis=1) & ~self._well_inside
        return _linear(self.fine, both, spot, variance) > 0.5

    def roughness(self, spot: Array, variance: Array) -> Array:
        return 1 - _linear(self.fine, self._smoothness, spot, variance)

    def _nodal_derivatives(self, values: Array, theta: Array, width: int) -> Array:
        first, second = differences(self.fine.spots, width)
        in_variance = differences(self.fine.variances, width)[0].along_variances(values)
        return np.stack([first.along_spots(values), second.along_spots(values), theta, in_variance])

    @cached_property
    def _derivatives(self) -> Array:
        """High order where the price is smooth. Elsewhere three-point differences, which cannot overshoot."""
        values, theta = self.raw, self.fine.theta[self.kept]
        rough = self._nodal_derivatives(values, theta, 3)
        if self.extrapolate:
            values = values + self._correction
            theta = theta + self.fields[1]._onto(self.fine, self._change(1, "theta") / 3)
        blended = rough + self._smoothness * (self._nodal_derivatives(values, theta, 5) - rough)
        if self.fine.contact[self.kept].any():
            blended[1] = self._carried_to_boundary(blended[1])
        return blended

    def _carried_to_boundary(self, gamma: Array) -> Array:
        """The contact set is a staircase, beside which gamma rings. There it is taken from the nearest clear node."""
        blurred = widen(widen(self.fine.contact[self.kept], 2, axis=0), 1, axis=1)
        nodes = np.arange(gamma.shape[1])
        left = np.maximum.accumulate(np.where(blurred, -len(nodes), nodes), axis=1)
        right = np.minimum.accumulate(np.where(blurred, 2 * len(nodes), nodes)[:, ::-1], axis=1)[:, ::-1]
        nearest = np.where(nodes - left <= right - nodes, left, right)
        return np.take_along_axis(
            gamma, np.where((nearest < 0) | (nearest >= len(nodes)), nodes, nearest), axis=1
        )

    def _wide_differences(self, spot: Array, variance: Array) -> Array:
        """Samples of a user's mesh are not smooth within its cells, so the differences span several."""
        fine = self.fine
        ds, dy = 2.5 * _linear(fine, fine.cell_sizes, spot, variance)  # type: ignore[arg-type]
        ds, dy = np.minimum(ds, np.ptp(fine.spots) / 2), np.minimum(dy, fine.variances[-1] / 2)
        s, y = (
            np.clip(spot, fine.spots[0] + ds, fine.spots[-1] - ds),
            np.clip(variance, dy, fine.variances[-1] - dy),
        )
        below, here, above = (self.price(s + k * ds, variance) for k in (-1, 0, 1))
        low, middle, high = (self.price(spot, y + k * dy) for k in (-1, 0, 1))
        gamma, bend = (above - 2 * here + below) / ds**2, (high - 2 * middle + low) / dy**2
        theta = _linear(fine, fine.theta[self.kept], spot, variance)
        return np.array(
            [
                (above - below) / (2 * ds) + gamma * (spot - s),
                gamma,
                theta,
                (high - low) / (2 * dy) + bend * (variance - y),
            ]
        )

    def derivatives(self, spot: Array, variance: Array) -> Array:
        """Delta, gamma, theta and the derivative in variance."""
        if self.fine.cell_sizes is not None:
            return self._wide_differences(spot, variance)
        linear = _linear(self.fine, self._derivatives, spot, variance)
        cubic = _polynomial(self.fine, self._derivatives, spot, variance, 4)
        return cubic + self.roughness(spot, variance) * (linear - cubic)
