"""Finds the poles of a formula or a payoff function, which a grid would step over without seeing them."""

from collections.abc import Callable

import numpy as np

from vi_heston.arrays import Array

_MOST_CANDIDATES, _ZOOMS, _ZOOM_POINTS = 1000, 12, 21
# The distances from a candidate, as shares of its size, at which a function is watched.
_DISTANCES = 10.0 ** np.arange(-3, -12, -2)

type Function = Callable[[Array], Array]


def smallest_places(function: Function, samples: Array) -> Array:
    """Locate the local minima of |function| between increasing samples, by zooming in on each.

    That finds a zero whether or not the function changes its sign there.
    """
    sizes = np.abs(function(samples) + 0 * samples)
    minima = 1 + np.flatnonzero((sizes[1:-1] < sizes[:-2]) & (sizes[1:-1] <= sizes[2:]))[:_MOST_CANDIDATES]
    low, high = samples[minima - 1], samples[minima + 1]
    for _ in range(_ZOOMS if len(minima) else 0):
        window = np.linspace(low, high, _ZOOM_POINTS)
        best = np.argmin(np.nan_to_num(np.abs(function(window)), nan=np.inf), axis=0)
        low, high = (
            window[np.clip(best + side, 0, _ZOOM_POINTS - 1), np.arange(len(best))] for side in (-1, 1)
        )
    return (low + high) / 2


def poles_among(function: Function, candidates: Array) -> Array:
    """Keep the places towards which the function grows without bound, from either side.

    As the distance shrinks a hundredfold, a bounded function changes ever less, a logarithm by the same amount each
    time, and a power ever more.
    """
    offsets = 1 + np.array([-1, 1])[:, None, None] * _DISTANCES[:, None]
    values = function(candidates * offsets) + 0 * offsets
    changes = np.abs(np.diff(values, axis=1))
    keeps_growing = (changes[:, 1:] > 0.9 * changes[:, :-1]) | np.isinf(values[:, 2:])
    is_real = changes[:, 0] > 1e-13 * np.abs(values[:, 0])
    # Where the function is not a number on one side, that is the fault to report.
    return candidates[(keeps_growing.all(axis=1) & is_real).any(axis=0) & ~np.isnan(values[:, 0]).any(axis=0)]
