"""This module finds the poles of a formula or a payoff function, which a grid would step over without seeing them."""

from collections.abc import Callable, Collection

import numpy as np

from vi_heston.arrays import Array

_MOST_CANDIDATES, _ZOOMS, _ZOOM_POINTS = 1000, 12, 21
# The distances from a candidate, as shares of its size, at which a function is watched.
_DISTANCES = 10.0 ** np.arange(-3, -12, -2)
# From one distance to the next, the changes of a logarithm grow by less than this factor.
_LOGARITHMIC_GROWTH = 1.1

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


def poles_among(function: Function, candidates: Array, harmless_signs: Collection[int] = ()) -> Array:
    """Keep the places towards which the function grows without bound, from either side.

    As the distance shrinks a hundredfold, a bounded function changes ever less, a logarithm by the same amount each
    time, and a power ever more. A logarithm is no pole if it tends to an infinity with one of `harmless_signs`.
    """
    offsets = 1 + np.array([-1, 1])[:, None, None] * _DISTANCES[:, None]
    values = function(candidates * offsets) + 0 * offsets
    changes = np.abs(np.diff(values, axis=1))
    keeps_growing = (changes[:, 1:] > 0.9 * changes[:, :-1]) | np.isinf(values[:, 2:])
    is_real = changes[:, 0] > 1e-13 * np.abs(values[:, 0])
    is_a_logarithm = changes[:, -1] < _LOGARITHMIC_GROWTH * changes[:, -2]
    is_real &= ~(is_a_logarithm & np.isin(np.sign(values[:, -1] - values[:, 0]), list(harmless_signs)))
    # Where the function is not a number on one side, that is the fault to report.
    return candidates[(keeps_growing.all(axis=1) & is_real).any(axis=0) & ~np.isnan(values[:, 0]).any(axis=0)]
