"""Solve a problem by finite elements and assemble its result."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from vi_heston.engines.fem.adaptivity.error_estimate import requested_errors
from vi_heston.engines.fem.adaptivity.greek_goal import greek_estimates
from vi_heston.engines.fem.adaptivity.hierarchy import GridHierarchy, Solution, solver_settings
from vi_heston.engines.fem.adaptivity.notices import implied_cells, sharp_front
from vi_heston.engines.fem.adaptivity.refinement import fixed_resolution, solve_fixed, solve_to_tolerance
from vi_heston.engines.fem.operator import backend_name
from vi_heston.engines.fem.sensitivities import with_factor_deltas, with_sensitivities
from vi_heston.engines.run import Goal, Run, judge
from vi_heston.errors import invalid
from vi_heston.obstacle.petsc_scope import petsc_scope
from vi_heston.problem import Engine, Problem
from vi_heston.problem.bounds import price_size
from vi_heston.results import Point, Result, Surface
from vi_heston.results.greeks import spot_spread

# The solver's tolerance is never smaller than this.
_MIN_SOLVER_TOLERANCE = 1e-12


def _points(problem: Problem, surface: Surface) -> tuple[Point, ...]:
    """Evaluate the whole solution at the problem's points."""
    at = problem.at
    spots = np.array(at.spot)
    points: list[Point] = []
    for cut, time in product(surface.requested_cuts, at.time):
        values = cut.evaluate_whole(spots, np.array(at.variance)[:, None], time)
        labels = cut.labels
        for row, variance in enumerate(at.variance):
            found = values.row(row).as_points(spots, variance, time)
            points += [replace(point, **labels) for point in found] if labels else found
    return with_factor_deltas(points, surface) if problem.second_factor else tuple(points)


def _price_error_ratio(problem: Problem, surface: Surface) -> float:
    """Return the largest ratio of the error that refinement can lower to the budget for it.

        ratio = (total - fixed) / budget,   allowed = tol K
        budget = allowed - fixed  if fixed < 0.9 allowed,  else  max(allowed, fixed / 4)

    K is the strike. The fixed error comes from the penalty and the truncated domain. Refinement cannot lower it, so
    the second budget keeps a large one from driving the refinement for ever.
    """
    total, fixed = requested_errors(surface)
    allowed = problem.engine.tolerance * problem.option.strike
    return float(
        (
            (total - fixed) / np.where(fixed < 0.9 * allowed, allowed - fixed, np.maximum(allowed, fixed / 4))
        ).max()
    )


def _solver_tolerance(problem: Problem) -> float:
    """Return a solver tolerance well below the error of a fixed grid, or else well below `tol`.

        fixed grid without tol:   min(1e-8, 0.01 / nx^2)
        otherwise:                min(tol, greek_tol max(s, 1e-3) / 3) / (100 P)

    nx counts the cells in spot, s is the log spot's standard deviation, and P is the size of the largest requested
    price over the strike. The result is at least `_MIN_SOLVER_TOLERANCE`.
    """
    engine = problem.engine
    if engine.tol is None and (engine.cells or engine.steps):
        return max(min(1e-8, 0.01 / fixed_resolution(problem).x.cells ** 2), _MIN_SOLVER_TOLERANCE)
    size = float(price_size(problem, np.array(problem.at.spot)).max()) / problem.option.strike
    spread = spot_spread(problem, min(problem.at.time), np.array(min(problem.at.variance)))
    for_greeks = (engine.greek_tol or np.inf) * max(float(spread), 1e-3) / 3
    return max(min(engine.tolerance, for_greeks) / 100 / size, _MIN_SOLVER_TOLERANCE)


def _advice(engine: Engine) -> str:
    """Return the sentence that tells the user what to change when the tolerance is missed."""
    if engine.cells or engine.steps or engine.mesh:
        return "Use a finer mesh and more steps."
    return (
        "Lower engine.penalty, or raise engine.max_unknowns."
        if engine.penalty
        else "Raise engine.max_unknowns or engine.tol."
    )


def solve_on_grids(problem: Problem, run: Run, goal: Goal) -> tuple[Solution, dict[str, Any]]:
    """Return the solution and its statistics on tensor grids, which are fixed or refined to the tolerance."""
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
    """Solve the problem on tensor grids or on the user's mesh, and return the result with its warnings."""
    engine = problem.engine
    notices = implied_cells(problem) + sharp_front(problem)
    solved: list[Solution] = []
    if engine.mesh and (factor := problem.second_factor):
        raise invalid("engine.mesh", engine.mesh, f"left out with {factor.source}")

    def on_grids(tensor_problem: Problem, tensor_goal: Goal) -> tuple[Solution, dict[str, Any]]:
        """Solve on tensor grids and keep the solution, which gives the sensitivities even with a user's mesh."""
        found = solve_on_grids(tensor_problem, run, tensor_goal)
        solved.append(found[0])
        return found

    with petsc_scope(engine.petsc_options or "", run.comm, "engine.") as unused_options:
        if run.checkpoints and run.checkpoints.unplanned:
            from vi_heston.engines.fem.format_1.migration import migrate

            notices += migrate(
                problem,
                run,
                goal,
                lambda tensor_problem, tensor_goal: (
                    solve_on_grids(tensor_problem, Run(run.comm), tensor_goal)[0].surface
                ),
            )
        if engine.mesh:
            # This import is deferred because the mesh libraries are slow to load.
            from vi_heston.engines.fem.adaptivity.general_mesh import solve_on_mesh

            solution, stats = solve_on_mesh(
                problem,
                run,
                goal,
                lambda tensor_problem, tensor_goal: on_grids(tensor_problem, tensor_goal)[0].surface,
            )
        else:
            solution, stats = on_grids(problem, goal)
        points = _points(problem, solution.surface)
        if goal.shifts:
            points = with_sensitivities(points, solved[-1], goal.shifts)
        if goal.follow_up:
            goal.follow_up(solution, solved[-1])
    is_judged = not (engine.cells or engine.steps or engine.mesh) or (
        (engine.tol or engine.greek_tol) and points[0].error is not None
    )
    met, warnings = judge(problem, points, _advice(engine)) if is_judged else (None, ())
    if points[0].error is None and engine.estimate_error is not False:
        warnings = (
            "the grid is too coarse for an error estimate, which needs 16"
            + " x 8" * (len(problem.axes) - 1)
            + " cells and 4 steps.",
        )
    warnings = (*notices, *warnings, *solution.warnings, *unused_options)
    stats = {"backend": backend_name(problem), **solution.stats, **stats}
    return Result(problem, points, stats, met, warnings, solution.surface, solution.piece)
