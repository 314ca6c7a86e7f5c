"""The time levels, and the events that fall on them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.mesh.grading import Count, Grading, apportion, graded_nodes
from vi_heston.engines.fem.mesh.kinks import exercise_returns
from vi_heston.problem import Option, Problem
from vi_heston.problem.breaks import payoff_jump_times

# After a kink the solution changes with the root of the time since, so the steps start short.
_GRADING_POWER = 1.75
# A requested time close to the maturity raises that power, up to this.
_LARGEST_POWER = 5
# If the curves have no more knots than this, each gets a time level.
_FEW_KNOTS = 32


class Event(NamedTuple):
    """Describes a date on which, forwards in time, the holder may exercise and then the spot drops by the dividend.

    With neither, the steps only start afresh.
    """

    exercise: bool
    dividend: float


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """Holds the `times`, which fall from the maturity, and the events, keyed by their steps.

    The steps start afresh after each event.
    """

    times: Array
    events: Mapping[int, Event]

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    def step_at(self, time: float) -> int:
        """Return the step whose time is nearest to this one."""
        return int(np.argmin(np.abs(self.times - time)))


def _distinct(times: Sequence[float], option: Option) -> Array:
    """Return the times in falling order, without those that differ only by rounding."""
    falling = np.unique(times)[::-1]
    return falling[np.append(True, -np.diff(falling) > option.date_tolerance)]


def _curve_pins(problem: Problem) -> list[float]:
    """Return the curves' knots that need a time level, since the forward rate jumps there.

    Of many knots, those that change no price are stepped over.
    """
    start, end = min(problem.at.time), problem.option.maturity
    curves = [curve for curve in (problem.model.rate_curve, problem.model.yield_curve) if not curve.is_flat]
    knots = {t for curve in curves for t in curve.times if start < t < end}
    if len(knots) <= _FEW_KNOTS:
        return list(knots)
    return problem.model.sharp_knots(start, end)


class TimeGrading:
    """Makes the time grids of one problem."""

    def __init__(self, problem: Problem, more_times: Sequence[float] = ()) -> None:
        option = self.option = problem.option
        start, end = min(problem.at.time), option.maturity
        self.dividends = problem.dividends_due
        self.exercise_times = [
            t for t in option.exercise_times if t >= start - option.date_tolerance
        ] + payoff_jump_times(problem)
        # The price's rate of change jumps with the model, and where the right to exercise or its use begins.
        model_jumps = [t for t in problem.model.jump_times(problem.region) if t < end - option.date_tolerance]
        self.restarts = [
            t
            for t in (
                option.exercise_start,
                *model_jumps,
                *exercise_returns(problem),
            )
            if t and t > start + option.date_tolerance
        ]
        dates = np.clip([*self.exercise_times, *self.restarts, *(t for t, _ in self.dividends)], start, end)
        self.breaks = _distinct([end, start, *dates], option)
        # A requested time close to the maturity needs its share of the steps, so the first ones are graded harder.
        first = end - self.breaks[min(1, len(self.breaks) - 1)]
        soonest = min((end - t for t in problem.at.time if end - t > option.date_tolerance), default=first)
        self._first_power = float(
            np.clip(
                np.log(max(first / soonest, 1) if first else 1) / np.log(3), _GRADING_POWER, _LARGEST_POWER
            )
        )
        knots = _curve_pins(problem) + problem.model.bend_times(problem.region)
        self.pins = _distinct([*problem.at.time, *more_times, *knots], option)

    @property
    def fewest_steps(self) -> int:
        """The number of steps that it takes to meet every event and pinned time."""
        return max(len(_distinct([*self.breaks, *self.pins], self.option)) - 1, 1)

    @property
    def stretches(self) -> float:
        """The rough factor by which this problem needs more steps than one with a single time and no events."""
        return float(np.sqrt(max(len(self.breaks) - 1, 1)) * self._first_power / _GRADING_POWER)

    def _segment(self, late: float, early: float, pins: Array, count: Count) -> Array:
        """Return the levels after `late` down to `early`, through the pins, graded evenly in (late - t)^(1 / power)."""
        power = self._first_power if late == self.option.maturity else _GRADING_POWER
        grading = Grading(lambda t: (late - t) ** (1 / power), lambda s: late - s**power)
        slack = self.option.date_tolerance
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
        pins = _distinct([*self.pins, *more_pins], self.option) if len(more_pins) else self.pins
        if len(self.breaks) > 1:
            shares = apportion(np.sqrt(-np.diff(self.breaks)), count.base)
            for (late, early), share in zip(pairwise(self.breaks), shares, strict=True):
                times.append(self._segment(late, early, pins, Count(int(share), count.refinement)))
        ends = np.cumsum([len(part) for part in times]) - 1
        listed = [(t, Event(False, 0.0)) for t in self.restarts]
        listed += [(t, Event(True, 0.0)) for t in self.exercise_times]
        listed += [(t, Event(self.option.is_american_at(t), amount)) for t, amount in self.dividends]
        for time, event in listed:
            step = int(ends[np.argmin(np.abs(self.breaks - time))])
            before = events.get(step, Event(False, 0.0))
            events[step] = Event(before.exercise or event.exercise, before.dividend + event.dividend)
        events.pop(0, None)
        return TimeGrid(np.concatenate(times), events)
