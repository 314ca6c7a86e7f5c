"""Monte Carlo prices, on the thesis's hybrid paths or on Alfonsi's, with Longstaff-Schwartz exercise."""

from dataclasses import replace
from itertools import product

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.hybrid.mc.plan import Plan
from vi_heston.engines.hybrid.mc.valuation import Valuation
from vi_heston.engines.hybrid.mc.workers import thread_count
from vi_heston.engines.run import Run
from vi_heston.parallel import together
from vi_heston.problem import Problem
from vi_heston.problem.bounds import value_at_maturity
from vi_heston.results import Point, Result, Values


def _points(problem: Problem, variance: float, time: float, price: Array, error: Array) -> list[Point]:
    return replace(Values._blank(len(price)), price=price, error=error)._points(
        np.array(problem.at.spot), variance, time
    )


def solve(problem: Problem, run: Run) -> Result:
    plan, option, at = Plan.of(problem), problem.option, problem.at
    threads = (
        1 if callable(option.payoff) else thread_count(run.comm)
    )  # A user's function may not be thread-safe.
    if min(at.time) < option.maturity:
        plan.require_room(problem, run.comm, threads)
    points: list[Point] = []
    sizes = dict.fromkeys(("steps", "advised_steps", "exercise_dates", "fit_paths"), 0)
    shortest: tuple[float, int, int] = 1.0, 0, 0
    for time, variance in product(at.time, at.variance):
        if time == option.maturity:
            with together(run.comm):
                price = value_at_maturity(problem, np.array(at.spot), variance).price
            points += _points(problem, variance, time, price, np.zeros(len(price)))
            continue
        schedule = plan.schedule(problem, variance, time)
        price, error, simulated = Valuation(problem, plan, run, threads).prices(variance, schedule)
        is_lower = simulated & (option.exercise == "american" or schedule.decisions > 0)
        for point, lower in zip(_points(problem, variance, time, price, error), is_lower, strict=True):
            points.append(replace(point, bound="lower" if lower else None))
        steps, advised = len(schedule.times) - 1, plan.advised_steps(problem, variance, time)
        shortest = min(shortest, (steps / advised, steps, advised))
        used = steps, advised, schedule.decisions + 1, plan.fit_paths(schedule)
        sizes = {name: max(sizes[name], size) for name, size in zip(sizes, used, strict=True)}
    warnings: tuple[str, ...] = ()
    if shortest[0] < 1:
        warnings = (
            f"engine.steps = {shortest[1]} may leave a bias that the error does not include: "
            f'scheme "{plan.scheme}" needs about {shortest[2]} steps here to make it negligible.',
        )
    stats = {"scheme": plan.scheme, "paths": plan.paths, "seed": plan.seed, "threads": threads, **sizes}
    return Result(problem, tuple(points), stats, None, warnings)
