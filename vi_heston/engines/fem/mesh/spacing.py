"""Mesh lines from wishes for the cell size at some places, laid over a grading for the prices."""

from typing import NamedTuple

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.mesh.grading import Grading

# The density is tabulated at about this many points in each cell, and smoothed over this many cells each way.
_POINTS_PER_CELL = 8
_SMOOTHING = 5
# A cell is at most this share larger than its neighbour.
_MOST_GROWTH = 0.12
_PASSES = 5
_MOST_POINTS = 20_000


class Wishes(NamedTuple):
    """Asks for cells of `sizes` at `places`, which may grow beyond the widths `below` and `above` from there."""

    places: Array
    sizes: Array
    below: Array
    above: Array

    def cell_at(self, points: Array) -> Array:
        """Return the smallest cell that any wish asks for.

        At n widths from its place that is size sqrt(1 + n^2 + (n / 1.5)^4), but it grows no faster than the mesh may.
        """
        cells = np.full(len(points), np.inf)
        for place, size, below, above in zip(*self, strict=True):
            distance = np.abs(points - place)
            n = np.minimum(distance / np.where(points < place, below, above), 1e30)
            wanted = size * np.sqrt(1 + n**2 + (n / 1.5) ** 4)
            cells = np.minimum(cells, np.minimum(wanted, np.hypot(size, _MOST_GROWTH * distance)))
        return cells


class Design(NamedTuple):
    """Says what the finest of a patch's three grids is to be like."""

    in_spot: Wishes
    """The wishes in log(spot / strike)."""
    in_variance: Wishes
    cells: tuple[float, float]
    """Everywhere the mesh is at least as fine as a mesh for prices with so many cells."""
    steps: float
    planes: float
    """The cells along a second factor, as a multiple of those that a search for prices starts with."""


def fitted_grading(wishes: Wishes, background: Grading, cells: float, ends: Array) -> tuple[Grading, float]:
    """Return the grading that meets the wishes, and the cells that it takes between the ends.

    It is nowhere coarser than `cells` cells of the `background`. The nodes equidistribute the density 1 / cell size,
    which is smoothed so that neighbouring cells differ little.
    """
    first, last = background.stretch(ends)
    points = np.clip(background.unstretch(np.linspace(first, last, 400)), *ends)
    points = np.unique(np.clip([*points, *ends, *wishes.places], *ends))
    for _ in range(_PASSES):
        # Each pass puts its points where the last one found the density to be high.
        widths = np.diff(points)
        usual = cells * np.diff(background.stretch(points)) / (last - first)
        shares = np.maximum(usual, widths / wishes.cell_at(points[:-1] + widths / 2))
        marks = np.append(0, np.cumsum(shares))
        count = int(min(_POINTS_PER_CELL * marks[-1], _MOST_POINTS))
        points = np.interp(np.linspace(0, marks[-1], count + 1), marks, points)
    widths = np.diff(points)
    kernel = np.hanning(2 * _SMOOTHING * _POINTS_PER_CELL + 1)
    padded = np.pad(np.log(widths), len(kernel) // 2, mode="reflect", reflect_type="odd")
    smoothed = np.exp(np.convolve(padded, kernel / kernel.sum(), mode="valid"))
    marks = np.append(0, np.cumsum(widths / smoothed)) * marks[-1] / count
    return Grading(lambda x: np.interp(x, points, marks), lambda s: np.interp(s, marks, points)), float(
        marks[-1]
    )
