"""Operations along the mesh lines of constant variance. Arrays are indexed [line, spot]."""

from collections.abc import Callable

import numpy as np

from vi_heston.arrays import Array
from vi_heston.results.interpolation import cell_of, lagrange

_SAMPLES = 16


def _spread_to_nodes(spots: Array, on_left: Array, on_right: Array) -> Array:
    """Return the nodal values whose hat functions have these areas, which are given for each cell and end."""
    widths = np.diff(spots)
    areas = np.pad(on_left, ((0, 0), (0, 1))) + np.pad(on_right, ((0, 0), (1, 0)))
    return 2 * areas / (np.append(widths, 0) + np.append(0, widths))


def averaged(function: Callable[[Array], Array], spots: Array, breaks: Array) -> Array:
    """Return a function's nodal values, corrected so that a kink or a step may lie anywhere in a cell.

        u_i = f(S_i) + integral of (f - I f) phi_i / integral of phi_i

    Here I f is the linear interpolant and phi_i a hat function. The area that interpolation misses depends on where
    in its cell a kink or step lies, which would spoil extrapolation. The composite midpoint rule is split at the
    `breaks`, so their positions count exactly.
    """
    values = function(spots)
    cuts = np.union1d(spots, breaks[(breaks > spots[0]) & (breaks < spots[-1])])
    cell = cell_of(spots, cuts[:-1])
    firsts = np.searchsorted(cuts, spots[:-1])
    on_left = on_right = np.zeros((len(values), len(cell)))
    for share in (np.arange(_SAMPLES) + 0.5) / _SAMPLES:
        samples = cuts[:-1] + share * np.diff(cuts)
        s = (samples - spots[cell]) / np.diff(spots)[cell]
        missed = function(samples) - (1 - s) * values[:, cell] - s * values[:, cell + 1]
        on_left, on_right = on_left + (1 - s) * missed, on_right + s * missed
    areas = (np.add.reduceat(part * np.diff(cuts) / _SAMPLES, firsts, axis=1) for part in (on_left, on_right))
    return values + _spread_to_nodes(spots, *areas)


def linear(values: Array, spots: Array, samples: Array) -> Array:
    """Interpolate each line's values linearly to the spots `samples`."""
    cell = cell_of(spots, samples)
    s = (samples - spots[cell]) / np.diff(spots)[cell]
    return (1 - s) * values[:, cell] + s * values[:, cell + 1]


def shifted(values: Array, spots: Array, drop: float) -> Array:
    """Return the values at max(S - drop, 0), by cubic interpolation in the mesh and linear extrapolation below it."""
    targets = np.maximum(spots - drop, 0)
    inside = lagrange(spots, np.maximum(targets, spots[0]), 4).along_spots(values)
    slope = (values[:, 1] - values[:, 0]) / (spots[1] - spots[0])
    return inside + slope[:, None] * np.minimum(targets - spots[0], 0)


def _freed_at_upper_ends(before: Array, now: Array) -> Array:
    """Return the nodes that the upper end of each run gives up if it retreats as it just did. The masks are flat."""
    ends_before, ends = (np.flatnonzero(mask[:-1] & ~mask[1:]) for mask in (before, now))
    ends = ends[before[ends]]
    # Newton frees one more node by itself.
    counts = np.maximum(ends_before[np.searchsorted(ends_before, ends)] - ends - 1, 0)
    return np.repeat(ends + np.cumsum(counts) - counts, counts) - np.arange(counts.sum())


def retreat(before: Array, now: Array) -> Array:
    """Predict the nodes that the contact set is about to leave, by linear extrapolation from its last two states.

    Unaided, Newton's method frees only one node on a line in each iteration.
    """
    before, now = (np.pad(mask, ((0, 0), (1, 1))) for mask in (before, now))
    leaving = np.zeros(now.size, dtype=bool)
    leaving[_freed_at_upper_ends(before.ravel(), now.ravel())] = True
    leaving[::-1][_freed_at_upper_ends(before.ravel()[::-1], now.ravel()[::-1])] = True
    return leaving.reshape(now.shape)[:, 1:-1]
