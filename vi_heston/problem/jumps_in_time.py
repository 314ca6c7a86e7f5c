"""This module finds the times at which a user's function jumps or bends, by sampling it."""

import heapq
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import scipy

from vi_heston.arrays import Array

_SAMPLES = 1001
# A function bends where it leaves its chord by this share of its size.
_BEND = 0.05
# No more than this many bends are found, the sharpest first.
_MOST_BENDS = 200


def jumps_between(function: Callable[[float], Array], start: float, end: float, least: float) -> list[float]:
    """Return the times at which one of the function's values jumps by more than `least`.

    Each time is just before its jump.
    """
    times = np.linspace(start, end, _SAMPLES)
    return jumps_among(function, times, np.array([function(time) for time in times]), least)


def jumps_among(function: Callable[[float], Array], times: Array, values: Array, least: float) -> list[float]:
    """Return the times just before jumps of more than `least`, given values [time, any] at evenly spaced times.

    A change far above the running median marks a jump, which bisection then locates.
    """
    changes = np.abs(np.diff(values, axis=0))
    found = []
    spikes = changes - 10 * scipy.ndimage.median_filter(changes, (7, 1), mode="mirror")
    for index in np.flatnonzero(spikes.max(axis=1) > least):
        early, late = times[index], times[index + 1]
        sample = np.argmax(spikes[index])
        before, after = function(early)[sample], function(late)[sample]
        while late - early > 1e-13 * times[-1]:
            middle = (early + late) / 2
            value = function(middle)[sample]
            early, late = (middle, late) if abs(value - before) < abs(value - after) else (early, middle)
        if abs(function(late)[sample] - function(early)[sample]) > least:
            found.append(float(early))
    return found


def bends_among(times: Array, values: Array, jumps: Sequence[float]) -> list[float]:
    """Return times between which the values [time, any] are nearly straight, by Douglas and Peucker's splitting."""
    sizes = np.abs(values) + np.abs(values).mean(axis=0) + 1e-300
    stretches: list[tuple[float, int, int, int]] = []

    def add(first: int, last: int) -> None:
        if last - first > 1:
            inner = slice(first + 1, last)
            shares = (times[inner, None] - times[first]) / (times[last] - times[first])
            chord = values[first] + shares * (values[last] - values[first])
            gaps = (np.abs(values[inner] - chord) / sizes[inner]).max(axis=1)
            if gaps.max() > _BEND:
                heapq.heappush(stretches, (-gaps.max(), first, first + 1 + int(gaps.argmax()), last))

    # A sample may lie on either side of a jump that it meets.
    for after, before in pairwise([-1, *np.searchsorted(times, jumps).tolist(), len(times) + 1]):
        add(after + 1, min(before - 2, len(times) - 1))
    found: list[float] = []
    while stretches and len(found) < _MOST_BENDS:
        _, first, middle, last = heapq.heappop(stretches)
        found.append(float(times[middle]))
        add(first, middle)
        add(middle, last)
    return sorted(found)
