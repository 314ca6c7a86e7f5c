"""From a problem to a result."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.domain import choose_domain
from vi_heston.engines.fem.ladder import Ladder, solver_settings
from vi_heston.engines.fem.linear import parse_options
from vi_heston.engines.fem.refinement import fixed_resolution, solve_fixed, solve_to_tolerance
from vi_heston.engines.run import Run, judge
from vi_heston.problem import Problem
from vi_heston.problem.bounds import price_size
from vi_heston.results import Point, Result, Surface

_TIGHTEST = 1e-13
_ADVICE = "Raise engine.max_unknowns or engine.tol."


def _points(problem: Problem, surface: Surface) -> tuple[Point, ...]:
    at, points = problem.at, []
    spots = np.array(at.spot)
    for time in at.time:
        values = surface.evaluate(spots, np.array(at.variance)[:, None], time)
        for row, variance in enumerate(at.variance):
            points += values._row(row)._points(spots, variance, time)
    return tuple(points)


def _price_shortfall(problem: Problem, surface: Surface) -> float:
    """Errors that refinement cannot lower, from a large penalty or a cut domain, do not drive it for ever."""
    total, fixed = surface._requested_errors()
    allowed = problem.engine._tol * problem.option.strike
    return float(
        (
            (total - fixed) / np.where(fixed < 0.9 * allowed, allowed - fixed, np.maximum(allowed, fixed / 4))
        ).max()
    )


def solve(
    problem: Problem,
    run: Run,
    shortfall: Callable[[Surface], float] | None = None,
    head_start: Array | float = 1.0,
) -> Result:
    """`shortfall` replaces the prices' error as what drives refinement."""
    engine = problem.engine
    parse_options(engine.petsc_options or "")
    if engine.mesh:
        reference = replace(problem) if False else None
    domain = choose_domain(problem)
    size = float(price_size(problem, np.array(problem.at.spot)).max()) / problem.option.strike
    tolerance, is_fixed = engine._tol / 100 / size, bool(engine.cells or engine.steps)
    if is_fixed:
        resolution = fixed_resolution(problem)
        if engine.tol is None:
            tolerance = min(1e-8, 0.01 / resolution.x.cells**2)
    ladder = Ladder(problem, domain, run, solver_settings(problem, max(tolerance, _TIGHTEST)))
    if is_fixed:
        solution = solve_fixed(ladder, resolution)
    else:
        solution = solve_to_tolerance(
            ladder, shortfall or (lambda surface: _price_shortfall(problem, surface)), head_start
        )
    points = _points(problem, solution.surface)
    met, warnings = None, ()
    if shortfall is None and (not is_fixed or (engine.tol and points[0].error is not None)):
        advice = (
            "Use a finer grid."
            if is_fixed
            else "Lower engine.penalty, or raise engine.max_unknowns."
            if engine.penalty
            else _ADVICE
        )
        met, warnings = judge(problem, points, advice)
    weight = ladder.weight
    stats = {
        **solution.finest.stats,
        "penalty": None if engine.method == "vi" else ladder.settings.epsilon,
        "weight": vars(weight),
        "grids": ladder.history,
    }
    return Result(problem, points, stats, met, warnings, solution.surface, solution.finest.piece)
