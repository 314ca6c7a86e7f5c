"""From a problem to a result."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from vi_heston.engines.fem.adaptivity.error_estimate import requested_errors
from vi_heston.engines.fem.adaptivity.greek_goal import greek_estimates
from vi_heston.engines.fem.adaptivity.hierarchy import GridHierarchy, Solution, solver_settings
from vi_heston.engines.fem.adaptivity.notices import implied_cells, sharp_front
from vi_heston.engines.fem.adaptivity.refinement import fixed_resolution, solve_fixed, solve_to_tolerance
from vi_heston.engines.fem.sensitivities import with_rate_deltas, with_sensitivities
from vi_heston.engines.run import Goal, Run, judge
from vi_heston.errors import invalid
from vi_heston.obstacle.petsc_scope import petsc_scope
from vi_heston.problem import Engine, Problem
from vi_heston.problem.bounds import price_size
from vi_heston.results import Point, Result, Surface
from vi_heston.results.greeks import spot_spread

_TIGHTEST = 1e-12


def _points(problem: Problem, surface: Surface) -> tuple[Point, ...]:
    at, points = problem.at, []
    spots = np.array(at.spot)
    for cut, time in product(surface.requested_cuts, at.time):
        values = cut.evaluate(spots, np.array(at.variance)[:, None], time)
        for row, variance in enumerate(at.variance):
            found = values.row(row).as_points(spots, variance, time)
            points += (
                [replace(point, short_rate=cut.short_rate) for point in found] if at.short_rate else found
            )
    return with_rate_deltas(points, surface) if surface.rate_fields else tuple(points)


def _price_error_ratio(problem: Problem, surface: Surface) -> float:
    """Errors that refinement cannot lower, from a large penalty or a cut domain, do not drive it for ever."""
    total, fixed = requested_errors(surface)
    allowed = problem.engine.tolerance * problem.option.strike
    return float(
        (
            (total - fixed) / np.where(fixed < 0.9 * allowed, allowed - fixed, np.maximum(allowed, fixed / 4))
        ).max()
    )


def _solver_tolerance(problem: Problem) -> float:
    """Well below the error of the grid, or below `tol` at the largest requested price."""
    engine = problem.engine
    if engine.tol is None and (engine.cells or engine.steps):
        return max(min(1e-8, 0.01 / fixed_resolution(problem).x.cells ** 2), _TIGHTEST)
    size = float(price_size(problem, np.array(problem.at.spot)).max()) / problem.option.strike
    spread = spot_spread(problem, min(problem.at.time), np.array(min(problem.at.variance)))
    for_greeks = (engine.greek_tol or np.inf) * max(float(spread), 1e-3) / 3
    return max(min(engine.tolerance, for_greeks) / 100 / size, _TIGHTEST)


def _advice(engine: Engine) -> str:
    if engine.cells or engine.steps or engine.mesh:
        return "Use a finer mesh and more steps."
    return (
        "Lower engine.penalty, or raise engine.max_unknowns."
        if engine.penalty
        else "Raise engine.max_unknowns or engine.tol."
    )


def solve_on_grids(problem: Problem, run: Run, goal: Goal) -> tuple[Solution, dict[str, Any]]:
    engine = problem.engine
    if engine.greek_tol and not goal.estimates:
        goal = replace(goal, estimates=greek_estimates)
    hierarchy = GridHierarchy(problem, run, solver_settings(problem, _solver_tolerance(problem)), goal)
    if engine.cells or engine.steps:
        solution = solve_fixed(hierarchy, fixed_resolution(problem))
    else:
        solution = solve_to_tolerance(
            hierarchy, lambda surface: max(_price_error_ratio(problem, surface), goal.error_ratio(surface))
        )
    penalty = None if engine.method == "vi" else hierarchy.settings.epsilon
    return solution, {"penalty": penalty, "weight": hierarchy.weight.to_dict(), "grids": hierarchy.history}


def solve(problem: Problem, run: Run, goal: Goal) -> Result:
    engine, notices = problem.engine, implied_cells(problem) + sharp_front(problem)
    solved: list[Solution] = []
    if engine.mesh and problem.has_rate_axis:
        raise invalid("engine.mesh", engine.mesh, "left out with model.short_rate")

    def on_grids(plain: Problem, aim: Goal) -> tuple[Solution, dict[str, Any]]:
        """A user's mesh takes its sensitivities from these too."""
        found = solve_on_grids(plain, run, aim)
        solved.append(found[0])
        return found

    with petsc_scope(engine.petsc_options or "", run.comm, "engine.") as unused_options:
        if engine.mesh:
            # Its libraries take long to load.
            from vi_heston.engines.fem.adaptivity.general_mesh import solve_on_mesh

            solution, stats = solve_on_mesh(
                problem, run, goal, lambda plain, aim: on_grids(plain, aim)[0].surface
            )
        else:
            solution, stats = on_grids(problem, goal)
        points = _points(problem, solution.surface)
        if goal.shifts:
            points = with_sensitivities(points, solved[-1], goal.shifts)
    is_judged = not (engine.cells or engine.steps or engine.mesh) or (
        (engine.tol or engine.greek_tol) and points[0].error is not None
    )
    met, warnings = judge(problem, points, _advice(engine)) if is_judged else (None, ())
    if points[0].error is None and engine.estimate_error is not False:
        warnings = (
            "the grid is too coarse for an error estimate, which needs 16 x 8"
            + " x 8" * problem.has_rate_axis
            + " cells and 4 steps.",
        )
    warnings = (*notices, *warnings, *solution.warnings, *unused_options)
    stats = {**solution.finest.stats, **stats}
    return Result(problem, points, stats, met, warnings, solution.surface, solution.finest.piece)
