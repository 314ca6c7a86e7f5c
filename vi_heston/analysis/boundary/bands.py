"""The times at which an exercise boundary is solved, and the bands of them that share a mesh.

Near the maturity T the price bends within sqrt(T - t) of the boundary, so one mesh cannot serve all times.
"""

from itertools import pairwise

import numpy as np

from vi_heston.arrays import Array
from vi_heston.problem import Problem
from vi_heston.problem.bounds import may_exercise
from vi_heston.results.boundary import DEFAULT_TOLERANCE
from vi_heston.results.in_time import is_continuous, kink_times

# Over one band, sqrt(T - t) falls by a factor within this range.
_BAND = (3.0, 4.2)
# At the default tolerance, sqrt(T - t) falls by at most this factor from one time to the next.
_STEP = 1.42
_STEPS = (1.1, 1.65)
# The times go on until the log spot's standard deviation is this multiple of the tolerance.
_LAST_DEVIATION = 3
# They reach at least this share of the first time left, and no smaller share of the maturity than the next.
_LEAST_DEPTH = 0.1
_DEEPEST = 1e-7
# Before each of up to so many kinks, there are times at these shares of the way back to the kink before.
_MOST_KINKS = 10
_BEFORE_KINKS = np.array([0, 0.01, 0.04, 0.12, 0.25, 0.45, 0.7])


def _with_curve_times(problem: Problem, times: Array, top_variance: float, tolerance: float) -> Array:
    """Return the times with those that a curve needs beside them: before each kink, and towards the maturity."""
    option = problem.option
    kinks = [time for time in kink_times(problem) if time > times[0]]
    wanted = [
        late - share * (late - early)
        for early, late in pairwise([times[0], *kinks] if len(kinks) <= _MOST_KINKS else [])
        for share in _BEFORE_KINKS
    ]
    first = option.maturity - times[0]
    variance = problem.scales.loading * max(top_variance, 1e-4)
    last = min(
        max((_LAST_DEVIATION * tolerance) ** 2 / variance, _DEEPEST * option.maturity), _LEAST_DEPTH * first
    )
    if 100 * option.date_tolerance < last < (option.maturity - times[-1]) / _STEP:
        wanted.append(option.maturity - last)
    for time in wanted:
        if np.abs(times - time).min() > option.date_tolerance:
            times = np.union1d(times, [time])
    step = np.clip(_STEP ** ((tolerance / DEFAULT_TOLERANCE) ** (1 / 3)), *_STEPS)
    fills = [
        option.maturity
        - np.geomspace(early, late, int(np.ceil(np.log(early / late) / np.log(step**2))) + 1)[1:-1]
        for early, late in pairwise(option.maturity - times)
    ]
    return np.unique(np.concatenate([times, *fills]))


def time_bands(problem: Problem, kept: Array, top_variance: float, tolerance: float) -> list[Array]:
    """Return the bands of times, the earliest first. They hold all of the `kept` times at which one may exercise."""
    option = problem.option
    times = np.array([time for time in kept if may_exercise(problem, time) and not option.has_matured(time)])
    if len(times) and is_continuous(problem):
        times = _with_curve_times(problem, times, top_variance, tolerance)
    bands = []
    while len(times):
        falls = np.sqrt((option.maturity - times[0]) / (option.maturity - times))
        count = int(np.count_nonzero(falls <= _BAND[1]))
        if count < len(times):
            # Two meshes err differently, so a band ends before a wide gap, which interpolation can bear.
            gaps = np.diff(np.log(falls[: count + 1])) * (falls[1 : count + 1] > _BAND[0])
            count = int(np.flatnonzero(gaps >= 0.8 * gaps.max())[-1]) + 1
        bands.append(times[:count])
        times = times[count:]
    return bands
