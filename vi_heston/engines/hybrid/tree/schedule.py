"""Choose time steps that land on every dividend and exercise date, and where it matters on the curves' knots."""

from dataclasses import dataclass

import numpy as np

from vi_heston.arrays import Array
from vi_heston.problem import Problem


@dataclass(frozen=True)
class Event:
    """The holder may exercise, and then the spot drops by `dividend`."""

    dividend: float = 0.0
    exercise: bool = False


@dataclass(frozen=True, eq=False)
class Schedule:
    """`dates` runs from the valuation time to the maturity, with one of `events` at each date between."""

    dates: Array
    events: tuple[Event, ...]

    @classmethod
    def of(cls, problem: Problem, start: float) -> "Schedule":
        option = problem.option
        end = problem.option.maturity
        listed = [(time, amount, option.is_american_at(time)) for time, amount in problem.dividends_due]
        listed += [(time, 0.0, True) for time in option.exercise_times]
        listed += [
            (time, 0.0, False)
            for time in (option.exercise_start or 0.0, *problem.model.jump_times(problem.region))
        ]
        if option.exercise == "american" or option.barrier:
            # Exercise and hits gather where a forward rate turns, and a step across would miss them by chance.
            listed += [(time, 0.0, False) for time in problem.model.sharp_knots(start, end)]
        dates = [start]
        events = [Event()]
        for time, amount, exercise in sorted(listed):
            if not start + option.date_tolerance < time < end - option.date_tolerance:
                continue
            if time > dates[-1] + option.date_tolerance:
                dates.append(time)
                events.append(Event())
            events[-1] = Event(events[-1].dividend + amount, events[-1].exercise or exercise)
        return cls(np.array([*dates, end]), tuple(events[1:]))

    @property
    def horizon(self) -> float:
        return float(self.dates[-1] - self.dates[0])

    def started_later(self, delay: float) -> "Schedule":
        """Return the schedule with its first date delayed, and the others as they are."""
        return Schedule(np.append(self.dates[0] + delay, self.dates[1:]), self.events)

    def share(self, steps: int) -> Array:
        """Share about `steps` steps among the gaps between the dates, by their length and with at least one in each."""
        return np.maximum(np.round(steps * np.diff(self.dates) / self.horizon + 1e-6), 1).astype(int)

    def times(self, counts: Array) -> Array:
        """Return the times that cut each gap between the dates into its count of equal steps."""
        return np.interp(np.arange(counts.sum() + 1), np.append(0, np.cumsum(counts)), self.dates)

    def events_by_step(self, counts: Array) -> dict[int, Event]:
        return dict(zip(np.cumsum(counts)[:-1].tolist(), self.events, strict=True))
