"""This module prices at a later time or another short rate, with engines that start from today's curve.

Given the rate at some time, what follows is again Hull and White's model, fitted to the curve of that moment.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from vi_heston.engines.implied import with_implied_volatilities
from vi_heston.problem import Problem
from vi_heston.results import Point, Result

_KNOTS = np.linspace(0, 1, 129)[1:] ** 1.5


def needs_other_curves(problem: Problem) -> bool:
    """Return whether some requested point may see another zero curve than today's."""
    return bool(problem.at.short_rate or (problem.model.stochastic_rate and max(problem.at.time) > 0))


def seen_from(problem: Problem, time: float, short_rate: float | None) -> Problem:
    """Return the problem at one time, with the zero curve that this short rate implies."""
    model = problem.model
    option = problem.option
    at = problem.at.model_copy(update={"time": (time,), "short_rate": None})
    if model.short_rate and not option.has_matured(time):
        own = (*model.rate_curve.times, *option.exercise_times)
        knots = np.unique(
            [time, *time + (option.maturity - time) * _KNOTS, *(t for t in own if time < t < option.maturity)]
        )
        knots = np.maximum(
            knots[np.diff(knots, append=np.inf) > option.date_tolerance], 1e-9 * option.maturity
        )
        offset = 0.0 if short_rate is None else short_rate - model.rate_curve.forward(time)
        adjustment = model.short_rate.discount_adjustment(time, knots, offset)
        curve = tuple(
            zip(
                knots.tolist(),
                ((model.rate_curve.integral(knots) + adjustment) / knots).tolist(),
                strict=True,
            )
        )
        model = model.model_copy(update={"rate": curve})
    return problem.model_copy(update={"model": model, "at": at})


def solve_each(problem: Problem, solve: Callable[[Problem], Result]) -> Result:
    """Solve once for each requested short rate and time, and join the results.

    Theta is left out, since it would be that of the other curve.
    """
    places = [(rate, time) for rate in problem.at.reported_rates for time in problem.at.time]
    results = [solve(seen_from(problem, time, rate)) for rate, time in places]
    points = tuple(
        replace(point, short_rate=rate, theta=None, theta_error=None)
        for (rate, _), result in zip(places, results, strict=True)
        for point in result.points
    )
    met = None if results[0].tolerance_met is None else all(result.tolerance_met for result in results)
    warnings = tuple(dict.fromkeys(warning for result in results for warning in result.warnings))
    return Result(problem, points, results[0].stats, met, warnings)


def with_volatilities(problem: Problem, points: Sequence[Point]) -> Iterator[Point]:
    """Add the implied volatilities, each under the discount curve that its point sees, where that is known."""
    if (factor := problem.second_factor) and not factor.has_exact_bonds:
        yield from points
        return
    if not needs_other_curves(problem):
        yield from with_implied_volatilities(problem, points)
        return
    for place, group in groupby(points, lambda point: (point.time, point.short_rate)):
        yield from with_implied_volatilities(seen_from(problem, *place), list(group))
