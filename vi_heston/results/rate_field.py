"""The raw solution on one three-dimensional grid, and its cuts at a short rate."""

from dataclasses import dataclass

import numpy as np

from vi_heston.arrays import Array
from vi_heston.results.field import Field
from vi_heston.results.interpolation import differences, lagrange

# Of a cell, within which a rate lies on a plane.
_ON_A_PLANE = 1e-7


@dataclass(frozen=True, eq=False)
class RateField:
    """As `Field`, but indexed [time, variance, rate, spot]. `offsets` are the rates less today's forward rate."""

    spots: Array
    variances: Array
    times: Array
    values: Array
    theta: Array
    contact: Array
    offsets: Array

    def plane(self, number: int) -> Field:
        values, theta, contact = (series[:, :, number] for series in (self.values, self.theta, self.contact))
        return Field(
            self.spots,
            self.variances,
            self.times,
            values,
            theta,
            contact,
            rate_offsets=np.full(len(self.times), self.offsets[number]),
            whole=self,
        )

    def in_contact(self, frame: int, offset: float, further: int = 0) -> Array:
        """The nodes in contact on the planes around the offset, and on as many further ones to either side."""
        planes = [number for number, _ in self.neighbours(offset)]
        return np.asarray(
            self.contact[frame, :, max(planes[0] - further, 0) : planes[-1] + further + 1].all(axis=1)
        )

    def neighbours(self, offset: float) -> list[tuple[int, float]]:
        """The one or two nearest planes, each with its linear weight."""
        place = float(np.interp(offset, self.offsets, np.arange(len(self.offsets))))
        if abs(place - round(place)) < _ON_A_PLANE:
            return [(round(place), 1.0)]
        return [(int(place), 1 - place % 1), (int(place) + 1, place % 1)]

    def _weights(self, offsets: Array) -> Array:
        """[time, plane]."""
        return (
            lagrange(self.offsets, offsets, min(5, len(self.offsets)))
            .along_spots(np.eye(len(self.offsets)))
            .T
        )

    def at(self, offsets: Array, speeds: Array) -> Field:
        """With an offset for each time, and its rate of change, which theta follows.

        Between two planes a node is in contact if it is on both.
        """
        around = [[number for number, _ in self.neighbours(offset)] for offset in offsets]
        if all(planes == around[0][:1] for planes in around) and not speeds.any():
            return self.plane(around[0][0])
        values, theta = (
            np.einsum("tr,tyrx->tyx", self._weights(offsets), series) for series in (self.values, self.theta)
        )
        for frame in np.flatnonzero(speeds).tolist():
            theta[frame] += speeds[frame] * self.slope(frame, offsets[frame])
        contact = np.array([self.in_contact(frame, offset) for frame, offset in enumerate(offsets)])
        return Field(
            self.spots,
            self.variances,
            self.times,
            values,
            theta,
            contact,
            rate_offsets=offsets,
            whole=self,
        )

    def slope(self, frame: int, offset: float) -> Array:
        """The derivative in the rate, indexed [variance, spot]."""
        matrix = differences(self.offsets, 3)[0].along_spots(np.eye(len(self.offsets)))
        return np.einsum("r,yrx->yx", matrix @ self._weights(np.array([offset]))[0], self.values[frame])
