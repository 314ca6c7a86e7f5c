"""The solution at one time: extrapolated prices, their error bars, and Greeks."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from vi_heston.arrays import Array
from vi_heston.results.field import Field
from vi_heston.results.interpolation import at_points, differences, lagrange, widen

# Nodes between the exercise region and the start and end of the hand-over to high-order Greeks.
_ROUGH_NODES, _SMOOTH_NODES = 3, 8
# The share of the change between two extrapolations that counts as the later one's error, when the
# grids converge at second order and when they do not. At order p the true share is 1 / (2^p - 1).
E = dict(rx=2, ry=0.25, p=2.5, i0=0.4, i1=1.0, s=0.5, r=1.5)


def _linear(field: Field, values: Array, spot: Array, variance: Array) -> Array:
    return at_points(values, lagrange(field.spots, spot, 2), lagrange(field.variances, variance, 2))


def _polynomial(field: Field, values: Array, spot: Array, variance: Array, width: int) -> Array:
    return at_points(values, lagrange(field.spots, spot, width), lagrange(field.variances, variance, width))


class Snapshot:
    """`fields` is one grid, or three with the finest first, each twice as coarse as the one before."""

    def __init__(self, fields: Sequence[Field], kept: int, extrapolate: bool) -> None:
        self.fields, self.kept, self.extrapolate = fields, kept, extrapolate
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

    def is_exercised(self, spot: Array, variance: Array, level: int = 0) -> Array:
        """Whether every node of the cell around each point is in contact with the obstacle."""
        field = self.fields[level]
        return _linear(field, field.contact[self.kept], spot, variance) > 1 - 1e-9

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

        # One node may sit where the error changes sign, so its neighbours have a say.
        def nearby(values: Array) -> Array:
            along = widen(np.abs(values), E["rx"], axis=1)
            return np.maximum(along, widen(along, 1, axis=0) * E["ry"])

        def left_at(order: float, ratio: float) -> float:
            return 1 - (ratio**order - 1) / (ratio**2 - 1)

        regular, slow = (abs(left_at(p, 2) / (left_at(p, 2) - left_at(p, coarseness))) for p in (E["p"], 1))
        # The correction is at least a third of the true error if the grids converge at all.
        gap = nearby(first - second)
        irregularity = regular * gap / (nearby(first) + 1e-300)
        return gap * np.interp(irregularity, [E["i0"], E["i1"]], [regular, slow])

    def discretization_error(self, spot: Array, variance: Array) -> Array:
        """The error of `price` that comes from the mesh, the time step and interpolation."""
        if len(self.fields) < 3:
            return np.full(spot.shape, np.nan)
        error = _linear(self.fields[1], self._extrapolation_error, spot, variance)
        quintic, quartic, cubic = (_polynomial(self.fine, self.raw, spot, variance, n) for n in (6, 5, 4))
        rough = 1 - _linear(self.fine, self._smoothness, spot, variance)
        error += (E["s"] + E["r"] * rough) * np.maximum(np.abs(quintic - quartic), np.abs(quintic - cubic))
        if not self.extrapolate:
            error += 1.1 * np.abs(_polynomial(self.fine, self._correction, spot, variance, 4))
        return np.where(self.is_exercised(spot, variance) & self.is_exercised(spot, variance, 1), 0.0, error)

    @cached_property
    def _smoothness(self) -> Array:
        """0 at the nodes near the exercise region, where gamma jumps, rising to 1 away from it."""
        near = widen(widen(self.fine.contact[self.kept], 2, axis=0), _ROUGH_NODES, axis=1)
        total = np.zeros(near.shape)
        for _ in range(_SMOOTH_NODES - _ROUGH_NODES):
            total += ~near
            near = widen(near, 1, axis=1)
        return total / (_SMOOTH_NODES - _ROUGH_NODES)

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
        return rough + self._smoothness * (self._nodal_derivatives(values, theta, 5) - rough)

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
        return linear + _linear(self.fine, self._smoothness, spot, variance) * (cubic - linear)
