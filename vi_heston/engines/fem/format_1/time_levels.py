"""The first release's time levels, and those of them that it kept."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.format_1.kinks import payoff_breaks
from vi_heston.engines.fem.mesh.grading import Count, Grading, apportion, graded_nodes
from vi_heston.engines.fem.mesh.time_grid import Event, TimeGrid
from vi_heston.problem import Problem
from vi_heston.problem.bounds import dividend_at

# After a kink the solution changes with the root of the time since, so the steps start short.
_GRADING_POWER = 1.75
_MOST_CURVE_PINS = 32
_EXTRA_FRAMES = 8
_MOST_DATES = 64


def _distinct(times: Sequence[float], maturity: float) -> Array:
    """Return the times in falling order, without those that differ only by rounding."""
    falling = np.unique(times)[::-1]
    return falling[np.append(True, -np.diff(falling) > 1e-9 * maturity)]


class TimeGrading:
    """Makes the time grids of one problem."""

    def __init__(self, problem: Problem, more_times: Sequence[float] = ()) -> None:
        option = self.option = problem.option
        start, end = min(problem.at.time), option.maturity
        self.dividends = problem.dividends_due
        self.exercise_times = [t for t in option.exercise_times if t >= start - 1e-9 * end] + payoff_breaks(
            problem
        )
        dates = np.clip([*self.exercise_times, *(t for t, _ in self.dividends)], start, end)
        self.breaks = _distinct([end, start, *dates], end)
        # A requested time close to the maturity needs its share of the steps, so the first ones are graded harder.
        first = end - self.breaks[min(1, len(self.breaks) - 1)]
        soonest = min((end - t for t in problem.at.time if end - t > 1e-9 * end), default=first)
        self._first_power = float(
            np.clip(np.log(max(first / soonest, 1) if first else 1) / np.log(3), _GRADING_POWER, 5)
        )
        # The forward rate jumps at a curve's knots.
        curves = [
            curve for curve in (problem.heston.rate_curve, problem.heston.yield_curve) if not curve.is_flat
        ]
        knots = {t for curve in curves for t in curve.times if start < t < end}
        self.pins = _distinct(
            [*problem.at.time, *more_times, *(knots if len(knots) <= _MOST_CURVE_PINS else ())], end
        )

    @property
    def fewest_steps(self) -> int:
        """The number of steps that it takes to meet every event and pinned time."""
        return max(len(_distinct([*self.breaks, *self.pins], self.option.maturity)) - 1, 1)

    def _segment(self, late: float, early: float, pins: Array, count: Count) -> Array:
        """Return the levels after `late` down to `early`, through the pins, graded evenly in (late - t)^(1 / power)."""
        power = self._first_power if late == self.option.maturity else _GRADING_POWER
        grading = Grading(lambda t: (late - t) ** (1 / power), lambda s: late - s**power)
        slack = 1e-9 * self.option.maturity
        inner = pins[(pins < late - slack) & (pins > early + slack)]
        times = graded_nodes(grading, np.array([late, *inner, early]), *count)[1:]
        # Hard grading of many steps could make the first ones vanish in rounding.
        return (
            np.minimum(times, late - 1e-13 * late * np.arange(1, len(times) + 1))
            if power > _GRADING_POWER
            else times
        )

    def time_grid(self, count: Count, more_pins: Sequence[float] = ()) -> TimeGrid:
        """Return a time grid of about `count` steps, shared between the events by the roots of the intervals.

        At least one base step lies between any two events or requested times, whatever the count.
        """
        times = [self.breaks[:1]]
        events: dict[int, Event] = {}
        pins = _distinct([*self.pins, *more_pins], self.option.maturity) if len(more_pins) else self.pins
        if len(self.breaks) > 1:
            shares = apportion(np.sqrt(-np.diff(self.breaks)), count.base)
            for (late, early), share in zip(pairwise(self.breaks), shares, strict=True):
                times.append(self._segment(late, early, pins, Count(int(share), count.refinement)))
        ends = np.cumsum([len(part) for part in times]) - 1
        american = self.option.exercise == "american"
        for time, amount in [*((t, 0.0) for t in self.exercise_times), *self.dividends]:
            step = int(ends[np.argmin(np.abs(self.breaks - time))])
            before = events.get(step, Event(american, 0.0))
            events[step] = Event(before.exercise or not amount, before.dividend + amount)
        events.pop(0, None)
        return TimeGrid(np.concatenate(times), events)


def kept_times(
    problem: Problem,
    time_grid: TimeGrid,
    refinement: int,
    wanted: Sequence[float] = (),
    is_large: bool = False,
) -> Array:
    """Return the requested times, some dates, and either the wanted times or a few that every refinement has."""
    shared = time_grid.times[::refinement][:0:-1]
    extra = np.array(wanted or shared[:: -(-len(shared) // (3 if is_large else _EXTRA_FRAMES)) or 1])
    events = sorted(time_grid.events.items(), reverse=True)
    is_bermudan = problem.option.exercise == "bermudan"
    if dates := [
        time_grid.times[step] for step, event in events if event.exercise and (is_bermudan or event.dividend)
    ]:
        dates = dates[:: -(-len(dates) // _MOST_DATES)]
        extra = np.array(dates) if is_bermudan else np.append(extra, dates)
    option = problem.option
    if option.type == "call" and option.exercise == "american" and dividend_at(problem, option.maturity):
        extra = np.append(extra, option.maturity)
    kept = list(np.unique(problem.at.time))
    slack = 1e-9 * problem.option.maturity
    for time in extra:
        if np.abs(np.array(kept) - time).min() > slack:
            kept.append(time)
    return np.sort(kept)
