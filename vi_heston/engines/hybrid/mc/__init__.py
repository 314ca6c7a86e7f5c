"""Price by Monte Carlo, on the thesis's hybrid paths, on Alfonsi's or on Euler's, with Longstaff-Schwartz exercise."""

from dataclasses import replace
from math import ceil
from typing import NamedTuple

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.hybrid.mc.plan import Plan
from vi_heston.engines.hybrid.mc.schedule import american_dates
from vi_heston.engines.hybrid.mc.steps import step_bias
from vi_heston.engines.hybrid.mc.valuation import Valuation
from vi_heston.engines.hybrid.mc.workers import thread_count
from vi_heston.engines.run import Run
from vi_heston.parallel import collective_errors
from vi_heston.problem import Problem
from vi_heston.problem.bounds import value_at_maturity
from vi_heston.problem.breaks import lasting_breaks
from vi_heston.results import Point, Result, Values

# A bias of the time steps above this many half-widths gets a warning.
_NOTABLE_BIAS = 0.5


class _Line(NamedTuple):
    """A line holds the points of one time and one variance, and the sizes of the simulation that priced them."""

    points: list[Point]
    steps: int = 0
    advised_steps: int = 0
    step_bias: float = 0.0
    exercise_dates: int = 0
    fit_paths: int = 0
    is_erratic: bool = False


def _has_matured(problem: Problem, time: float) -> bool:
    """Return whether the time left is within rounding of 0, so that it cannot be cut into steps."""
    return time >= problem.option.maturity * (1 - 1e-11)


def _price_line(valuation: Valuation, variance: float, time: float) -> _Line:
    """Price all the spots at one time and one variance."""
    problem = valuation.problem
    plan = valuation.plan
    spots = np.array(valuation.problem.at.spot)

    def points(price: Array, error: Array) -> list[Point]:
        return replace(Values.blank(len(spots)), price=price, error=error).as_points(spots, variance, time)

    if _has_matured(problem, time):
        with collective_errors(valuation.run.comm):
            price = value_at_maturity(problem, spots, variance).price
        left = problem.option.maturity - time
        return _Line(points(price, spots * (problem.scales.spread(variance, left) if left else 0.0)))
    schedule = plan.schedule(problem, variance, time)
    (price, error, is_erratic), simulated = valuation.prices(variance, schedule)
    bound = "lower" if american_dates(problem, time) or schedule.decisions else None
    steps = len(schedule.times) - 1
    advised = plan.advised_steps(problem, variance, time)
    return _Line(
        [
            replace(p, bound=bound) if used else p
            for p, used in zip(points(price, error), simulated, strict=True)
        ],
        steps,
        ceil(advised),
        step_bias(steps, advised, plan.scheme),
        schedule.decisions + 1,
        plan.fit_paths(schedule),
        bool(is_erratic.any()),
    )


def _warnings(problem: Problem, lines: list[_Line], scheme: str) -> tuple[str, ...]:
    warnings = []
    if (worst := max(lines, key=lambda line: line.step_bias)).step_bias > _NOTABLE_BIAS:
        warnings.append(
            f"engine.steps = {worst.steps} may leave a bias that the error does not include. With scheme "
            f'"{scheme}", about {worst.advised_steps} steps make it small beside the error.'
        )
    if any(line.is_erratic for line in lines):
        warnings.append(
            "a single path dominates the spread of the payoff, whose variance may be infinite: the error may "
            "be too small. Check the price with another engine."
        )
    if len(lasting_breaks(problem)) and any(line.steps for line in lines):
        warnings.append(
            "the holder exercises as the spot touches a step or a peak of this payoff, which exercise on "
            "dates misses: the price is a lower bound that may be many errors too low. Use the fem engine."
        )
    return tuple(warnings)


def solve(problem: Problem, run: Run) -> Result:
    """Price the problem's points by simulation. Each error is the half-width of a 95% interval."""
    plan = Plan.of(problem)
    at = problem.at
    # A user's function need not be safe to call from several threads.
    threads = 1 if problem.option.has_code or problem.model.is_code else thread_count(run.comm)
    if not _has_matured(problem, min(at.time)):
        plan.require_room(problem, run.comm, threads)
    valuation = Valuation(problem, plan, run, threads)
    lines = [_price_line(valuation, variance, time) for time in at.time for variance in at.variance]
    stats = {"scheme": plan.scheme, "paths": plan.paths, "seed": plan.seed, "threads": threads}
    for name in ("steps", "step_bias", "exercise_dates", "fit_paths"):
        stats[name] = max(getattr(line, name) for line in lines)
    points = tuple(point for line in lines for point in line.points)
    return Result(problem, points, stats, None, _warnings(problem, lines, plan.scheme))
