"""Operations along the mesh lines of constant variance. Arrays are indexed [line, spot]."""

from collections.abc import Callable

import numpy as np

from vi_heston.arrays import Array
from vi_heston.results.interpolation import cell_of, lagrange

_SAMPLES = 16


def _spread_to_nodes(spots: Array, on_left: Array, on_right: Array) -> Array:
    """The nodal values whose hats have these areas, which are given for each cell and end."""
    widths = np.diff(spots)
    areas = np.pad(on_left, ((0, 0), (0, 1))) + np.pad(on_right, ((0, 0), (1, 0)))
    return 2 * areas / (np.append(widths, 0) + np.append(0, widths))


def averaged(function: Callable[[Array], Array], spots: Array, breaks: Array) -> Array:
    """Nodal values plus the area that interpolation misses, so that a kink or a step may lie anywhere.

    That area depends on where in its cell one lies, which would spoil extrapolation. It is exact for those
    among the `breaks`.
    """
    values, cuts = function(spots), np.union1d(spots, breaks[(breaks > spots[0]) & (breaks < spots[-1])])
    cell, firsts = cell_of(spots, cuts[:-1]), np.searchsorted(cuts, spots[:-1])
    on_left = on_right = np.zeros((len(values), len(cell)))
    for share in (np.arange(_SAMPLES) + 0.5) / _SAMPLES:
        samples = cuts[:-1] + share * np.diff(cuts)
        s = (samples - spots[cell]) / np.diff(spots)[cell]
        missed = function(samples) - (1 - s) * values[:, cell] - s * values[:, cell + 1]
        on_left, on_right = on_left + (1 - s) * missed, on_right + s * missed
    areas = (np.add.reduceat(part * np.diff(cuts) / _SAMPLES, firsts, axis=1) for part in (on_left, on_right))
    return values + _spread_to_nodes(spots, *areas)


def linear(values: Array, spots: Array, samples: Array) -> Array:
    cell = cell_of(spots, samples)
    s = (samples - spots[cell]) / np.diff(spots)[cell]
    return (1 - s) * values[:, cell] + s * values[:, cell + 1]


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
