"""The solution at one time: extrapolated prices and Greeks."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from vi_heston.arrays import Array
from vi_heston.results.field import Field
from vi_heston.results.interpolation import at_points, differences, running_max

# Nodes between the exercise region and the start and end of the hand-over to high-order Greeks.
_ROUGH_NODES, _SMOOTH_NODES = 3, 8


def _polynomial(field: Field, values: Array, spot: Array, variance: Array, width: int) -> Array:
    return at_points(values, *field.stencils(spot, variance, width))


def linear(field: Field, values: Array, spot: Array, variance: Array) -> Array:
    return _polynomial(field, values, spot, variance, 2)


class Snapshot:
    """`fields` are the finest grid, then one half as fine for extrapolation, then a third for the error."""

    def __init__(
        self, fields: Sequence[Field], kept: int, extrapolate: bool, knocked_in: "Snapshot | None" = None
    ) -> None:
        self.fields, self.kept, self.extrapolate, self.knocked_in = fields, kept, extrapolate, knocked_in
        self.fine = fields[0]
        self.raw, self.time = self.fine.values[kept], float(self.fine.times[kept])

    def change(self, level: int, name: str = "values") -> Array:
        """The finest grid's values less those of a coarser one, at the coarser one's nodes."""
        coarser = self.fields[level]
        return (
            self.fine.onto(coarser, getattr(self.fine, name)[self.kept], 6)
            - getattr(coarser, name)[self.kept]
        )

    @cached_property
    def last_change(self) -> Array:
        return self.change(1)

    @cached_property
    def _correction(self) -> Array:
        """Richardson's correction to the finest grid, at its nodes."""
        return self.fields[1].onto(self.fine, self.last_change / 3)

    def correction(self, spot: Array, variance: Array) -> Array:
        return _polynomial(self.fine, self._correction, spot, variance, 4)

    def price(self, spot: Array, variance: Array) -> Array:
        price = _polynomial(self.fine, self.raw, spot, variance, 6)
        if self.extrapolate:
            price += self.correction(spot, variance)
        return price

    def interpolation_error(self, spot: Array, variance: Array) -> Array:
        quintic, quartic, cubic = (_polynomial(self.fine, self.raw, spot, variance, n) for n in (6, 5, 4))
        return np.maximum(np.abs(quintic - quartic), np.abs(quintic - cubic))

    def is_exercised(self, spot: Array, variance: Array, excess: Array) -> Array:
        """Whether the whole cell is in contact, or part of it is and the excess over the payoff is only ringing."""
        share = linear(self.fine, self.fine.contact[self.kept], spot, variance)
        exercised, partly = share > 1 - 1e-9, (share > 1e-9) & (share <= 1 - 1e-9)
        if partly.any():
            ringing = self.interpolation_error(spot[partly], variance[partly])
            correction = self.correction(spot[partly], variance[partly]) if self.extrapolate else 0
            exercised[partly] = excess[partly] < ringing + np.abs(correction)
        return exercised

    def is_well_inside(self, spot: Array, variance: Array) -> Array:
        return linear(self.fine, self.well_inside, spot, variance) > 1 - 1e-9

    @cached_property
    def well_inside(self) -> Array:
        """The nodes in contact that are too far from the continuation region to belong to it."""
        fine, contact = self.fine, self.fine.contact[self.kept]
        if fine.whole and fine.rate_offsets is not None:
            contact = fine.whole.in_contact(self.kept, fine.rate_offsets[self.kept], further=1)
        return ~running_max(running_max(~contact, 1, axis=0), 1, axis=1)

    @cached_property
    def smoothness(self) -> Array:
        """0 at the nodes near the exercise region, where gamma jumps, rising to 1 away from it."""
        near = running_max(running_max(self.fine.contact[self.kept], 2, axis=0), _ROUGH_NODES, axis=1)
        total = np.zeros(near.shape)
        for _ in range(_SMOOTH_NODES - _ROUGH_NODES):
            total += ~near
            near = running_max(near, 1, axis=1)
        return total / (_SMOOTH_NODES - _ROUGH_NODES)

    def roughness(self, spot: Array, variance: Array) -> Array:
        return 1 - linear(self.fine, self.smoothness, spot, variance)

    def _differences(self, values: Array, theta: Array, width: int) -> Array:
        first, second = differences(self.fine.spots, width)
        in_variance = differences(self.fine.variances, width)[0].along_variances(values)
        return np.stack([first.along_spots(values), second.along_spots(values), theta, in_variance])

    @cached_property
    def nodal_derivatives(self) -> Array:
        """High order where the price is smooth. Elsewhere three-point differences, which cannot overshoot."""
        values, theta = self.raw, self.fine.theta[self.kept]
        rough = self._differences(values, theta, 3)
        if self.extrapolate:
            values = values + self._correction
            theta = theta + self.fields[1].onto(self.fine, self.change(1, "theta") / 3)
        blended = rough + self.smoothness * (self._differences(values, theta, 5) - rough)
        if self.fine.contact[self.kept].any():
            blended[1] = self._carried_to_boundary(blended[1])
        return blended

    def _carried_to_boundary(self, gamma: Array) -> Array:
        """The contact set is a staircase, beside which gamma rings. There it is taken from the nearest clear node."""
        blurred = running_max(running_max(self.fine.contact[self.kept], 2, axis=0), 1, axis=1)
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
        ds, dy = 2.5 * linear(fine, fine.cell_sizes, spot, variance)  # type: ignore[arg-type]
        ds, dy = np.minimum(ds, np.ptp(fine.spots) / 2), np.minimum(dy, fine.variances[-1] / 2)
        s, y = (
            np.clip(spot, fine.spots[0] + ds, fine.spots[-1] - ds),
            np.clip(variance, dy, fine.variances[-1] - dy),
        )
        below, here, above = (self.price(s + k * ds, variance) for k in (-1, 0, 1))
        low, middle, high = (self.price(spot, y + k * dy) for k in (-1, 0, 1))
        gamma, bend = (above - 2 * here + below) / ds**2, (high - 2 * middle + low) / dy**2
        theta = linear(fine, fine.theta[self.kept], spot, variance)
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
        straight = linear(self.fine, self.nodal_derivatives, spot, variance)
        cubic = _polynomial(self.fine, self.nodal_derivatives, spot, variance, 4)
        return cubic + self.roughness(spot, variance) * (straight - cubic)
