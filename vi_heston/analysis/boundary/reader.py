"""The reader collects the exercise boundary from the slices of a solution, which may be spread over ranks."""

from collections.abc import Callable, Collection
from itertools import groupby
from typing import Any

import numpy as np

from vi_heston.analysis.boundary.contact import is_event
from vi_heston.analysis.boundary.edges import Label
from vi_heston.analysis.boundary.slice import Slice
from vi_heston.arrays import Array
from vi_heston.engines.run import Estimate
from vi_heston.results import Surface
from vi_heston.results.boundary import ExerciseInterval, SmoothFit

# A price's error shows in the boundary many times over: the boundary's tolerance is this multiple of `tol`.
TOLERANCE_FACTOR = 50


def nearest_frames(surface: Surface, times: tuple[float, ...]) -> list[int]:
    """Return the indices of the kept times that are nearest to these, sorted and without repeats."""
    return sorted({int(np.argmin(np.abs(surface.times - time))) for time in times})


class BoundaryReader:
    """Reads the boundary off the whole solution, and makes each slice of a small one once. Every rank calls it."""

    def __init__(self) -> None:
        self._finest: object = None
        self._cache: dict[tuple[float | None, int], Slice] = {}

    def _slice(self, surface: Surface, frame: int) -> Slice:
        """Return the slice at a kept time, from a cache that is emptied when the grids change."""
        if (grids := surface.whole_fields or surface.fields) != self._finest:
            self._finest = grids
            self._cache = {}
        if (key := (surface.factor_value, frame)) not in self._cache:
            self._cache[key] = Slice(surface, frame)
        return self._cache[key]

    def _over_windows[T](
        self, surface: Surface, frame: int, variances: Array, work: Callable[[Slice, Array], T]
    ) -> list[tuple[Array, T]]:
        """Apply `work` to the slice of each window of the solution, and return (indices of variances, result) pairs."""

        def on(window: Surface, own: Array) -> T:
            return work(
                self._slice(surface, frame) if window is surface else Slice(window, 0), variances[own]
            )

        return surface.map_windows(float(surface.times[frame]), variances, on)

    def intervals(self, surface: Surface, frame: int, variances: Array) -> list[ExerciseInterval]:
        """Return the intervals at one kept time, in the order of the variances."""
        parts = self._over_windows(surface, frame, variances, Slice.intervals)
        found = [interval for _, own in parts for interval in own]
        return sorted(found, key=lambda i: np.argmax(variances == i.variance)) if parts[1:] else found

    def smooth_fit(self, surface: Surface, frame: int, variances: Array) -> list[SmoothFit]:
        """Return the measures of smooth fit at one kept time, sorted by variance and spot."""
        parts = self._over_windows(surface, frame, variances, Slice.smooth_fit)
        return sorted((fit for _, own in parts for fit in own), key=lambda fit: (fit.variance, fit.spot))

    def regions(self, surface: Surface, frame: int, variances: Array) -> dict[Label, Array]:
        """Return each region's lower ends, upper ends and errors at the variances."""

        def tables(part: Slice, own: Array) -> dict[Label, list[Array]]:
            return {label: list(vars(part.region(label, own)).values()) for label in part.regions}

        found: dict[Label, Array] = {}
        for places, by_label in self._over_windows(surface, frame, variances, tables):
            for label, table in by_label.items():
                found.setdefault(label, np.full((3, len(variances)), np.nan))[:, places] = table
        return found

    def requested_intervals(self, surface: Surface) -> list[ExerciseInterval]:
        """Return the intervals at which the tolerance is enforced, on every requested cut."""
        return [interval for cut in surface.live.requested_cuts for interval in self._requested_on_cut(cut)]

    def _requested_on_cut(self, surface: Surface) -> list[ExerciseInterval]:
        """Return one cut's intervals at the requested times.

        If only time 0 is requested and exercise never pays then, return those of the first time at which it does.
        """
        problem = surface.problem
        variances = np.array(surface.problem.at.variance)
        if problem.at.time != (0.0,):
            return [
                i
                for frame in nearest_frames(surface, problem.at.time)
                for i in self.intervals(surface, frame, variances)
            ]
        start = problem.option.exercise_start or 0
        late = start + 0.8 * (problem.option.maturity - start)
        frames = (f for f, t in enumerate(surface.times) if t <= late or is_event(problem, t))
        return next(filter(None, (self.intervals(surface, frame, variances) for frame in frames)), [])

    def estimates(self, surface: Surface, keys: Collection[Any] | None) -> dict[Any, Estimate]:
        """Return the intervals' widths and errors, in units of the allowed error.

        An edge far above the strike is judged in proportion to its spot.
        """
        problem = surface.problem
        factor = surface.problem.second_factor
        found = {}
        frames = nearest_frames(surface, tuple(time for (time, *_), _ in keys or ()))
        intervals = (
            self.requested_intervals(surface)
            if keys is None
            else [
                i
                for cut in surface.live.requested_cuts
                for frame in frames
                for i in self.intervals(cut, frame, np.array(problem.at.variance))
            ]
        )
        for place, group in groupby(intervals, lambda i: (i.time, i.variance, factor and factor.value_of(i))):
            for number, i in enumerate(group):
                allowed = TOLERANCE_FACTOR * problem.engine.tolerance * problem.option.strike
                size = max(1, i.lower / problem.option.strike)
                width = (
                    np.log(size) * problem.option.strike
                    if i.upper is None and size > 1
                    else (i.upper or 0) - i.lower
                )
                found[place, number] = Estimate(width / allowed, (i.error or 0) / size / allowed)
        return found
