"""Operations along the mesh lines of constant variance. Arrays are indexed [line, spot]."""

from collections.abc import Callable

import numpy as np

from vi_heston.arrays import Array
from vi_heston.results.interpolation import lagrange

_SAMPLES = 16


def _spread_to_nodes(spots: Array, on_left: Array, on_right: Array) -> Array:
    """The nodal values whose hats have these areas, which are given for each cell and end."""
    widths = np.diff(spots)
    areas = np.pad(on_left, ((0, 0), (0, 1))) + np.pad(on_right, ((0, 0), (1, 0)))
    return 2 * areas / (np.append(widths, 0) + np.append(0, widths))


def averaged(function: Callable[[Array], Array], spots: Array) -> Array:
    """Nodal values plus the area that interpolation misses, so that a kink or a step may lie anywhere."""
    values, widths = function(spots), np.diff(spots)
    on_left = on_right = np.zeros((len(values), len(widths)))
    for s in (np.arange(_SAMPLES) + 0.5) / _SAMPLES:
        missed = function(spots[:-1] + s * widths) - (1 - s) * values[:, :-1] - s * values[:, 1:]
        on_left, on_right = on_left + (1 - s) * missed, on_right + s * missed
    return values + _spread_to_nodes(spots, on_left * widths / _SAMPLES, on_right * widths / _SAMPLES)


def averaged_maximum(first: Array, second: Array, spots: Array) -> Array:
    """The larger of two, less the area that interpolation adds where they cross inside a cell.

    That area depends on where in the cell they cross, which would spoil extrapolation.
    """
    left, right = (first - second)[:, :-1], (first - second)[:, 1:]
    crossing = np.where(left * right < 0, np.abs(left) / (np.abs(left) + np.abs(right) + 1e-300), 0.0)
    area, centre = crossing * np.abs(right) * np.diff(spots) / 2, (1 + crossing) / 3
    return np.maximum(first, second) - _spread_to_nodes(spots, area * (1 - centre), area * centre)


def shifted(values: Array, spots: Array, drop: float) -> Array:
    """The values at max(S - drop, 0): cubic inside the mesh, and linear below it."""
    targets = np.maximum(spots - drop, 0)
    inside = lagrange(spots, np.maximum(targets, spots[0]), 4).along_spots(values)
    slope = (values[:, 1] - values[:, 0]) / (spots[1] - spots[0])
    return inside + slope[:, None] * np.minimum(targets - spots[0], 0)


def _ahead_of_ends(before: Array, now: Array) -> Array:
    """In flat arrays: the nodes that the upper end of each run gives up if it retreats as it just did."""
    ends_before, ends = (np.flatnonzero(mask[:-1] & ~mask[1:]) for mask in (before, now))
    ends = ends[before[ends]]
    # Newton frees one more node by itself.
    counts = np.maximum(ends_before[np.searchsorted(ends_before, ends)] - ends - 1, 0)
    return np.repeat(ends + np.cumsum(counts) - counts, counts) - np.arange(counts.sum())


def retreat(before: Array, now: Array) -> Array:
    """The nodes that the contact set is about to leave. Unaided, Newton frees one node a line in each iteration."""
    before, now = (np.pad(mask, ((0, 0), (1, 1))) for mask in (before, now))
    leaving = np.zeros(now.size, dtype=bool)
    leaving[_ahead_of_ends(before.ravel(), now.ravel())] = True
    leaving[::-1][_ahead_of_ends(before.ravel()[::-1], now.ravel()[::-1])] = True
    return leaving.reshape(now.shape)[:, 1:-1]
