"""Price with binomial trees for the variance and the rate, and finite differences in the log spot."""

from itertools import product
from typing import Any

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.hybrid.tree.extrapolation import ContinuationValue
from vi_heston.engines.hybrid.tree.grid import Domain
from vi_heston.engines.hybrid.tree.plan import Plan
from vi_heston.engines.hybrid.tree.refinement import Refinement, is_fixed, largest_certain_levels, wants_error
from vi_heston.engines.hybrid.tree.schedule import Schedule
from vi_heston.engines.hybrid.tree.valuation import Valuation
from vi_heston.engines.run import Run, judge
from vi_heston.parallel import collective_errors, map_over_ranks, require_memory
from vi_heston.problem import Problem
from vi_heston.results import Result
from vi_heston.results.result import requested_points


def _plans(valuation: Valuation) -> list[tuple[Array, Plan]]:
    """Return the indices and the plan of each group of spots that share a grid."""
    problem = valuation.problem
    alive = np.flatnonzero(valuation.is_alive)
    if not len(alive):
        return []
    domain = Domain(problem, valuation.time, valuation.variance)
    schedule = Schedule.of(problem, valuation.time)
    x = np.log(valuation.dropped[alive])
    groups = domain.clusters(x, problem.engine.tolerance)
    return [(alive[group], Plan(problem, domain, schedule, x[group])) for group in groups]


def _require_memory(problem: Problem, plans: list[Plan], run: Run) -> None:
    """Refuse the run at once if a level that is certain to be solved would not fit in memory."""
    with collective_errors(run.comm):
        sizes = [plan.memory(level) for plan in plans for level in largest_certain_levels(plan)]
    given = {key: getattr(problem.engine, key) for key in ("steps", "dx")}
    setting = " with ".join(f"engine.{key} = {value}" for key, value in given.items() if value)
    require_memory(run.comm, max(sizes, default=0), setting or "the tree for this problem")


def _refine(plan: Plan, run: Run) -> tuple[ContinuationValue, dict[str, Any]]:
    continuation, finest = Refinement(plan, run.progress).run()
    return continuation, {"steps": finest.steps, "dx": finest.grid.dx, "grid_points": finest.grid.size}


def _coarse_grid_warnings(plans: list[Plan]) -> tuple[str, ...]:
    """Return a warning if the user's grid is too coarse for the model.

    Without an error estimate, nothing else would tell a useless grid from a good one.
    """
    if all(plan.resolves(plan.given(0)) for plan in plans):
        return ()
    steps = max(plan.needed_steps for plan in plans)
    dx = min(plan.domain.core for plan in plans) / 2
    return (
        f"this grid is too coarse for the model, which needs engine.steps above {steps:.0f} and engine.dx "
        f"below {dx:.2g}. Set engine.estimate_error = true to see how far off the prices are.",
    )


def solve(problem: Problem, run: Run) -> Result:
    """Price the problem's points.

    Each time, variance and group of spots is a solve of its own, and the ranks share these solves.
    """
    at = problem.at
    engine = problem.engine
    comm = run.comm
    with collective_errors(comm):
        valuations = {key: Valuation(problem, *key) for key in product(at.time, at.variance)}
        parts = [part for valuation in valuations.values() for part in (valuation, valuation.live) if part]
        jobs = [(valuation, *group) for valuation in parts for group in _plans(valuation)]
    _require_memory(problem, [plan for _, _, plan in jobs], run)
    done = map_over_ranks(comm, lambda own: [_refine(plan, run) for _, _, plan in own], jobs)
    for (valuation, indices, _), (continuation, _) in zip(jobs, done, strict=True):
        valuation.record(indices, continuation)

    values = {key: valuation.values(wants_error(engine)) for key, valuation in valuations.items()}
    points = requested_points(problem, lambda *key: values[key])
    stats = {"solves": len(jobs), **max((stats for _, stats in done), key=lambda s: s["steps"], default={})}
    if not wants_error(engine):
        return Result(problem, points, stats, None, _coarse_grid_warnings([plan for _, _, plan in jobs]))
    if is_fixed(engine) and engine.tol is None and engine.greek_tol is None:
        return Result(problem, points, stats)
    advice = "Raise engine.steps and lower engine.dx."
    if not is_fixed(engine):
        advice = "The tree stopped at its work limit; set engine.steps and engine.extrapolate to go further."
    return Result(problem, points, stats, *judge(problem, points, advice))
