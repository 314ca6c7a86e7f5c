"""The raw finite-element solution on one grid, and its cuts along a second factor."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from vi_heston.arrays import Array
from vi_heston.results.interpolation import Stencil, differences, lagrange

# Stencils are remembered for this many requests, each of no more than this many points.
_REMEMBERED = 16
_FEW_POINTS = 1_000
# Within this share of a cell, a coordinate lies on a plane.
_ON_A_PLANE = 1e-7


def grid_cells(width: int, height: int) -> Array:
    """Return the cells between width x height nodes that are numbered row by row, in DOLFINx's vertex order."""
    corners = (np.arange(height - 1)[:, None] * width + np.arange(width - 1)).reshape(-1, 1)
    return corners + np.array([0, 1, width, width + 1])


@dataclass(frozen=True, eq=False)
class Piece:
    """One rank's cells of a mesh, and its nodal values at the kept times."""

    unknowns: int
    """How many of the nodes this rank owns."""
    nodes: Array
    """The spot over the strike, and each factor."""
    cells: Array
    values: Sequence[Array]
    contact: Sequence[Array]
    space: Any = None
    """The DOLFINx space that the values belong to."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"space": None}


class Axis(NamedTuple):
    """A second factor's name, and its coordinate on each of a grid's planes."""

    name: str
    nodes: Array

    def neighbours(self, coordinate: float) -> list[tuple[int, float]]:
        """Return the one or two nearest planes, each with its linear weight."""
        place = float(np.interp(coordinate, self.nodes, np.arange(len(self.nodes))))
        if abs(place - round(place)) < _ON_A_PLANE:
            return [(round(place), 1.0)]
        return [(int(place), 1 - place % 1), (int(place) + 1, place % 1)]

    def around(self, coordinate: float, further: int = 0) -> slice:
        """Return those planes, and as many further ones to either side."""
        planes = self.neighbours(coordinate)
        return slice(max(planes[0][0] - further, 0), planes[-1][0] + further + 1)

    def weights(self, coordinate: float, is_slope: bool = False) -> tuple[Array, Array]:
        """Return some planes and their weights in the quartic interpolant of the values, or of their slopes."""
        stencil = lagrange(self.nodes, np.array([coordinate]), 5)
        planes, weights = stencil.index[0], stencil.weight[0]
        if not is_slope:
            return planes, weights
        slopes = differences(self.nodes, 3)[0]
        return slopes.index[planes].ravel(), (weights[:, None] * slopes.weight[planes]).ravel()


class Cut(NamedTuple):
    """Says which field with a second factor a two-dimensional field was cut from, and at what coordinate each time."""

    whole: "Field"
    axis: Axis
    coordinates: Array

    def in_contact(self, frame: int, further: int = 0) -> Array:
        """Mark the nodes that are in contact on the planes around the cut, and on as many further ones."""
        planes = self.axis.around(self.coordinates[frame], further)
        return np.asarray(self.whole.contact[frame, :, planes].all(axis=1))

    def interpolated(self, series: Array, frame: int, is_slope: bool = False) -> Array:
        """Return one of the whole field's arrays on the cut, or its derivative across it: [variance, spot]."""
        planes, weights = self.axis.weights(self.coordinates[frame], is_slope)
        return np.asarray(weights @ series[frame][:, planes])


@dataclass(frozen=True, eq=False)
class Field:
    """Nodal values exactly as the solver left them, in currency, indexed [time, variance, spot].

    With a `second` factor they are indexed [time, variance, that factor, spot]. `contact` marks the nodes that the
    obstacle holds up.
    """

    spots: Array
    variances: Array
    times: Array
    values: Array
    theta: Array
    contact: Array
    cell_sizes: Array | None = None
    """For values sampled from a user's mesh: the extent of its cells in spot and in variance at each node."""
    second: Axis | None = None
    cut: Cut | None = None

    @property
    def axes(self) -> dict[str, Array]:
        """The nodes along each axis, by its name."""
        return {"spot": self.spots, "variance": self.variances, **dict([self.second] if self.second else [])}

    def plane(self, number: int) -> "Field":
        """Return the cut along one plane of the second factor."""
        assert self.second is not None
        values, theta, contact = (series[:, :, number] for series in (self.values, self.theta, self.contact))
        cut = Cut(self, self.second, np.full(len(self.times), self.second.nodes[number]))
        return replace(self, values=values, theta=theta, contact=contact, second=None, cut=cut)

    def cut_at(self, coordinates: Array, speeds: Array) -> "Field":
        """Return the cut at a coordinate for each time. Theta follows that coordinate as it moves at the `speeds`."""
        assert self.second is not None
        around = [self.second.neighbours(coordinate) for coordinate in coordinates]
        if all(planes == around[0][:1] for planes in around) and not speeds.any():
            return self.plane(around[0][0][0])
        cut, frames = Cut(self, self.second, coordinates), range(len(self.times))
        values, theta = (
            np.array([cut.interpolated(own, f) for f in frames]) for own in (self.values, self.theta)
        )
        for frame in np.flatnonzero(speeds).tolist():
            theta[frame] += speeds[frame] * cut.interpolated(self.values, frame, is_slope=True)
        contact = np.array([cut.in_contact(frame) for frame in frames])
        return replace(self, values=values, theta=theta, contact=contact, second=None, cut=cut)

    @cached_property
    def _stencils(self) -> dict[tuple[bytes, bytes, int], tuple[Stencil, Stencil]]:
        return {}

    @cached_property
    def _onto_others(self) -> dict[tuple[bytes, bytes, int], tuple[Stencil, Stencil]]:
        return {}

    @cached_property
    def _differences(self) -> dict[int, tuple[Stencil, Stencil, Stencil]]:
        return {}

    def stencils(self, spot: Array, variance: Array, width: int) -> tuple[Stencil, Stencil]:
        """Return the stencils that interpolate in spot and in variance. A price and its error ask for the same."""
        known, key = self._stencils, (spot.tobytes(), variance.tobytes(), width)
        if key not in known:
            if len(known) >= _REMEMBERED or len(spot) > _FEW_POINTS:
                known.clear()
            known[key] = lagrange(self.spots, spot, width), lagrange(self.variances, variance, width)
        return known[key] if len(spot) <= _FEW_POINTS else known.pop(key)

    def onto(self, other: "Field", values: Array, width: int = 4) -> Array:
        """Interpolate values on this grid to the nodes of another."""
        if (key := (other.spots.tobytes(), other.variances.tobytes(), width)) not in self._onto_others:
            self._onto_others[key] = (
                lagrange(self.spots, other.spots, width),
                lagrange(self.variances, other.variances, width),
            )
        in_spot, in_variance = self._onto_others[key]
        return in_spot.along_spots(in_variance.along_variances(values))

    def differences(self, width: int) -> tuple[Stencil, Stencil, Stencil]:
        """Return the stencils, over so many nodes, of u_S, u_SS and u_y."""
        if width not in self._differences:
            self._differences[width] = (
                *differences(self.spots, width),
                differences(self.variances, width)[0],
            )
        return self._differences[width]
