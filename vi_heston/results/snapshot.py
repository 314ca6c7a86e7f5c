"""The solution at one time: extrapolated prices and Greeks."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from vi_heston.arrays import Array
from vi_heston.results.field import Field
from vi_heston.results.interpolation import at_points, running_max

# The hand-over to high-order Greeks starts and ends this many nodes from the exercise region.
_ROUGH_NODES, _SMOOTH_NODES = 3, 8


def _polynomial(field: Field, values: Array, spot: Array, variance: Array, width: int) -> Array:
    return at_points(values, *field.stencils(spot, variance, width))


def linear(field: Field, values: Array, spot: Array, variance: Array) -> Array:
    return _polynomial(field, values, spot, variance, 2)


class Snapshot:
    """The solution at one kept time. `fields` are the finest grid, one half as fine, and a third for the error."""

    def __init__(
        self, fields: Sequence[Field], kept: int, extrapolate: bool, knocked_in: "Snapshot | None" = None
    ) -> None:
        self.fields = fields
        self.kept = kept
        self.extrapolate = extrapolate
        self.knocked_in = knocked_in
        self.fine = fields[0]
        self.raw = self.fine.values[kept]
        self.time = float(self.fine.times[kept])

    def change(self, level: int, name: str = "values") -> Array:
        """Return the finest grid's values less those of a coarser one, at the coarser one's nodes."""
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
        """Return the quintic interpolant of the finest grid, plus Richardson's (u_h - u_2h) / 3 if it is wanted."""
        price = _polynomial(self.fine, self.raw, spot, variance, 6)
        if self.extrapolate:
            price += self.correction(spot, variance)
        return price

    def interpolation_error(self, spot: Array, variance: Array) -> Array:
        """Return how far the quintic interpolant is from the quartic or the cubic one."""
        quintic, quartic, cubic = (_polynomial(self.fine, self.raw, spot, variance, n) for n in (6, 5, 4))
        return np.maximum(np.abs(quintic - quartic), np.abs(quintic - cubic))

    def is_exercised(self, spot: Array, variance: Array, excess: Array) -> Array:
        """Mark the points whose whole cell is in contact, or part of it if the excess over the payoff is ringing."""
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
        cut = self.fine.cut
        contact = cut.in_contact(self.kept, further=1) if cut else self.fine.contact[self.kept]
        return ~running_max(running_max(~contact, 1, axis=0), 1, axis=1)

    @cached_property
    def smoothness(self) -> Array:
        """A weight that is 0 at the nodes near the exercise region, where gamma jumps, rising to 1 away from it."""
        near = running_max(running_max(self.fine.contact[self.kept], 2, axis=0), _ROUGH_NODES, axis=1)
        total = np.zeros(near.shape)
        for _ in range(_SMOOTH_NODES - _ROUGH_NODES):
            total += ~near
            near = running_max(near, 1, axis=1)
        return total / (_SMOOTH_NODES - _ROUGH_NODES)

    def nearness_to_boundary(self, spot: Array, variance: Array) -> Array:
        """Return 1 at points beside the exercise region, falling to 0 away from it."""
        return 1 - linear(self.fine, self.smoothness, spot, variance)

    def _differences(self, values: Array, theta: Array, width: int) -> Array:
        first, second, across = self.fine.differences(width)
        in_variance = across.along_variances(values)
        return np.stack([first.along_spots(values), second.along_spots(values), theta, in_variance])

    @cached_property
    def nodal_derivatives(self) -> Array:
        """Delta, gamma, theta and u_y at the nodes: of order 4 where the price is smooth, and else of order 2.

        Three-point differences cannot overshoot beside the exercise boundary.
        """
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
        """Take gamma from the nearest clear node beside the contact set, whose staircase makes it ring."""
        blurred = running_max(running_max(self.fine.contact[self.kept], 2, axis=0), 1, axis=1)
        nodes = np.arange(gamma.shape[1])
        left = np.maximum.accumulate(np.where(blurred, -len(nodes), nodes), axis=1)
        right = np.minimum.accumulate(np.where(blurred, 2 * len(nodes), nodes)[:, ::-1], axis=1)[:, ::-1]
        nearest = np.where(nodes - left <= right - nodes, left, right)
        return np.take_along_axis(
            gamma, np.where((nearest < 0) | (nearest >= len(nodes)), nodes, nearest), axis=1
        )

    def _wide_differences(self, spot: Array, variance: Array) -> Array:
        """Return derivatives from differences over several cells of a user's mesh, within which it is not smooth."""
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
        """Return delta, gamma, theta and the derivative in variance."""
        if self.fine.cell_sizes is not None:
            return self._wide_differences(spot, variance)
        straight = linear(self.fine, self.nodal_derivatives, spot, variance)
        cubic = _polynomial(self.fine, self.nodal_derivatives, spot, variance, 4)
        return cubic + self.nearness_to_boundary(spot, variance) * (straight - cubic)
