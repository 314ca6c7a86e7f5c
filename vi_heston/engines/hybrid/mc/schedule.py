"""Choose the dates on which a simulation stops to exercise, to pay a dividend, to watch a barrier or to rehedge."""

from dataclasses import dataclass

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.hybrid.mc.steps import divide
from vi_heston.engines.hybrid.moments import model_dates
from vi_heston.problem import Problem
from vi_heston.problem.breaks import lasting_breaks

# If the dates lie far apart, this many even periods are added on which the hedge is rebalanced.
_HEDGE_PERIODS = 16
# The advised number of dates for American exercise lies between these.
_FEWEST_DATES, _MOST_DATES = 50, 250


@dataclass(frozen=True)
class Schedule:
    """A schedule's dates are times[stops], from the valuation time to the maturity.

    `dividends` and `may_exercise` have an entry for each date.
    """

    times: Array
    stops: Array
    dividends: Array
    may_exercise: Array

    @property
    def dates(self) -> Array:
        return self.times[self.stops]

    @property
    def decisions(self) -> int:
        """Return the number of dates after the first on which the holder can exercise early."""
        return int(self.may_exercise[1:-1].sum())


def fastest_carry(problem: Problem, time: float) -> float:
    """Return the largest rate or yield, which is about what a year's delay of exercise can cost over the strike."""
    model = problem.model
    end = problem.option.maturity
    times = np.linspace(time, end, 20, endpoint=False)
    carry = max(np.abs(curve.forward(times)).max() for curve in (model.rate_curve, model.yield_curve))
    if rate := model.stochastic_rate:
        carry += rate.sigma * np.sqrt((end - time) / (1 + 2 * rate.kappa * (end - time)))
    return float(carry)


def american_dates(problem: Problem, time: float) -> int:
    """Return how many evenly spaced dates stand for the right to exercise at any time, or 0 without that right."""
    option = problem.option
    engine = problem.engine
    left = option.maturity - max(time, option.exercise_start or 0)
    if option.exercise != "american" or left <= option.date_tolerance:
        return 0
    advised = int(np.clip(1000 * fastest_carry(problem, time) * left, _FEWEST_DATES, _MOST_DATES))
    if len(lasting_breaks(problem)):
        advised = _MOST_DATES  # Missing a concave kink costs the square root of the dates' spacing.
    return engine.exercise_dates or min(advised, engine.steps or advised)


def _spread_over(steps: int, count: int) -> Array:
    """Return the step numbers that cut `steps` steps into `count` nearly equal parts."""
    return np.round(np.linspace(0, steps, count + 1)).astype(int)


def event_dates(problem: Problem, start: float, listed: list[float]) -> Array:
    """Return the start, the distinct dates after it that are listed or are the model's, and the maturity."""
    end = problem.option.maturity
    slack = problem.option.date_tolerance
    dates = np.unique([*listed, *model_dates(problem, start)])
    dates = dates[(np.diff(dates, prepend=-np.inf) > slack) & (start + slack < dates) & (dates < end - slack)]
    return np.concatenate([[start], dates, [end]])


def make_schedule(problem: Problem, time: float, steps: int) -> Schedule:
    """Return a schedule of about `steps` steps or more from `time`, which meets every dividend and exercise date."""
    option = problem.option
    end = problem.option.maturity
    slack = option.date_tolerance
    paid = np.array([pair for pair in problem.model.cash_dividends if time - slack <= pair[0] <= end + slack])
    paid_on, amounts = paid.reshape(-1, 2).T
    rights = np.array([date for date in option.exercise_times if date >= time - slack])
    count = american_dates(problem, time)
    start = max(time, option.exercise_start or 0)
    has_own_dates = problem.engine.exercise_dates or not problem.engine.steps
    if count:
        rights = np.linspace(start, end, count + 1 if has_own_dates else 1)

    events = event_dates(problem, time, [*paid_on, *rights])
    times, places = divide(events, steps)
    last = len(times) - 1

    def place(dates: Array) -> Array:
        return places[np.searchsorted((events[1:] + events[:-1]) / 2, dates)]

    dividends = np.bincount(place(paid_on), amounts, last + 1)
    may_exercise = np.zeros(last + 1, dtype=bool)
    may_exercise[[*place(rights), last]] = True
    if count:
        first = place(rights)[0]
        may_exercise[places[places >= first]] = True
        if not has_own_dates:  # The user's steps are kept as they are, and the dates fall on them.
            may_exercise[first + _spread_over(last - first, count)] = True
    stops = np.union1d(places, np.flatnonzero(may_exercise))
    if option.barrier:
        stops = np.arange(last + 1)
    elif np.diff(times[stops]).max() > 2 * (end - time) / _HEDGE_PERIODS:
        stops = np.union1d(stops, _spread_over(last, _HEDGE_PERIODS))
    return Schedule(times, stops, dividends[stops], may_exercise[stops])
