"""The exercise boundary with its error, from the solutions on several grids."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from vi_heston.analysis.boundary.chart import SPOT, read_charts
from vi_heston.analysis.boundary.entries import as_boundary
from vi_heston.analysis.boundary.slice import Slice
from vi_heston.analysis.boundary.survey import Survey, reported_times
from vi_heston.engines import make_run, run_engine
from vi_heston.engines.run import Goal, Progress, Run, Store
from vi_heston.errors import InputError
from vi_heston.parallel import Comm, alone, on_first_rank
from vi_heston.problem import Problem
from vi_heston.problem.parameters import TIME, parameters_of
from vi_heston.results import Result
from vi_heston.results.boundary import Boundary

__all__ = ["Slice", "boundary", "extract_boundary", "find_boundary"]

# With fewer requested times than this, the solution is also kept at about this many times of its own.
_DEFAULT_TIMES = 10


def extract_boundary(result: Result) -> Boundary:
    """Return the boundary at every kept time of a finite-element result. A knock-in's is the live option's."""
    assert result.surface is not None
    return as_boundary(Survey(result.surface), result)


def _own_times(problem: Problem) -> tuple[float, ...]:
    """Return the times, beside the requested ones, at which an American option's solution is kept."""
    option = problem.option
    if option.exercise != "american" or len(problem.at.time) >= _DEFAULT_TIMES:
        return ()
    window = option.maturity - (option.exercise_start or 0)
    ladder = option.maturity - window * (np.arange(1, _DEFAULT_TIMES) / _DEFAULT_TIMES) ** 2
    # Backwards from a jump of the model the boundary starts afresh, as from the maturity.
    jumps = np.array(problem.model.jump_times(problem.region))
    if len(jumps) <= _DEFAULT_TIMES:
        ladder = np.append(ladder, jumps - np.diff(jumps, prepend=0) * np.array([[0], [0.04], [0.25]]))
    return tuple(
        float(f"{t:.12g}") for t in ladder if t > max(min(problem.at.time), option.exercise_start or 0)
    )


def _coarse_boundary_spots(problem: Problem) -> tuple[float, ...]:
    """Return the spots at which a coarse solve puts the boundary, at the first reported time that has one."""
    factor = problem.second_factor
    planes = [] if factor is None else [4 * len(factor.requested) + (12 if factor.as_variance else 4)]
    settings = {
        "cells": [96, 24, *planes],
        "steps": 24,
        "estimate_error": False,
    } | dict.fromkeys(["mesh", "degree", "refinements"])
    scout = problem.replace({f"engine.{key}": value for key, value in settings.items()})
    surface = run_engine(scout, Run(alone()), goal=Goal(is_wide=True)).surface
    assert surface is not None
    charts = read_charts(surface, np.unique(problem.at.variance))
    for time in reported_times(surface):
        tables = [table[0, :, SPOT] for chart in charts for table in chart.at(time[None]).regions.values()]
        if spots := [spot for table in tables for spot in table.ravel().tolist() if 0 < spot < np.inf]:
            return tuple(spots)
    return ()


def _judged(survey: Survey) -> tuple[bool, list[str]]:
    """Return whether the whole boundary meets its tolerance, and the warning to give if not."""
    miss, tolerance = survey.worst()
    if miss.ratio <= 1:
        return True, []
    engine = survey.problem.engine
    is_fixed = engine.cells or engine.steps or engine.mesh
    advice = (
        "Use a finer mesh and more steps."
        if is_fixed
        else "Raise engine.max_unknowns or engine.boundary_tol."
    )
    allowed = miss.error / miss.ratio
    stricter = (
        f", where its distance from its limit allows {allowed:.2g}" if allowed < 0.99 * tolerance else ""
    )
    return False, [
        f"the boundary's tolerance, {tolerance:g} of the strike, was not met: at time {miss.time:.9g} and variance "
        f"{miss.variance:.4g} the estimated error is {miss.error:.2g}{stricter}. {advice}"
    ]


def _notices(problem: Problem, sensitivities: bool) -> list[str]:
    """Return the warnings that say what the boundary of this problem is, and is not."""
    notices = []
    if problem.option.exercise == "european":
        notices.append("a European option has no early exercise, and so no boundary.")
    elif problem.option.knock_in:
        notices.append(
            "a knock-in option can be exercised only once it is knocked in: this is its boundary then."
        )
    if sensitivities and (factor := problem.second_factor):
        notices.append(
            f"with {factor.source} the boundary is differentiated in time and in the factors only."
        )
    return notices


def boundary(
    problem: Problem,
    *,
    comm: Comm | None = None,
    progress: Progress | None = None,
    checkpoints: Store | None = None,
    sensitivities: bool = False,
) -> Boundary:
    """Find the exercise region over time and variance, on meshes that follow its edge, to `engine.boundary_tol`.

    Args:
        problem: What `load` or `Problem` made.
        comm: An mpi4py communicator, by default all ranks. Each of its ranks must call this, and gets the whole
            answer.
        progress: Called with a stage's name, the steps done and the steps in all. A notebook shows a bar by
            default.
        checkpoints: Where a finite-element solve stores its state as it goes.
        sensitivities: Also give each entry's derivatives in time, in each factor and in the model's numbers.

    Example:
        ```python
        b = vi_heston.boundary(problem)
        print(b(0.1, 0.04), b.error(0.1, 0.04))
        ```
    """
    numbers = [] if problem.second_factor else list(parameters_of(problem.model))
    return find_boundary(
        problem, make_run(comm, progress, checkpoints), [TIME, *numbers] if sensitivities else []
    )


def find_boundary(
    problem: Problem, run: Run, shifted: Sequence[str] = (), is_refined: bool = True
) -> Boundary:
    """Return the boundary, with its derivatives in the `shifted` names, which start with "time" if there are any.

    Unless it `is_refined`, it is only read off the solution for the prices.
    """
    engine = problem.engine
    option = problem.option
    if engine.name != "fem":
        raise InputError(f'engine.name = "{engine.name}" gives no exercise boundary: it must be "fem".')
    goal = Goal(is_wide=True)
    if not (engine.cells or engine.steps) and option.exercise != "european":
        goal = Goal(
            True, _own_times(problem), on_first_rank(run.comm, lambda: _coarse_boundary_spots(problem))
        )
    is_driven = (
        is_refined and not (engine.cells or engine.steps or engine.mesh) and option.exercise != "european"
    )
    surveys: list[Survey] = []

    def follow_up(solution: Any, on_grids: Any) -> None:
        surveys.append(survey := Survey(solution.surface, shifted))
        if is_driven:
            survey.refine(run)
        else:
            survey.differentiate(on_grids)

    result = run_engine(problem, run, replace(goal, follow_up=follow_up))
    (survey,) = surveys
    found = as_boundary(survey, replace(result, stats={**result.stats, "patches": survey.patches}))
    has_errors = result.points[0].error is not None
    met, warnings = (
        _judged(survey) if is_driven or (engine.boundary_tol and has_errors and is_refined) else (None, [])
    )
    warnings = [*result.warnings, *survey.warnings, *warnings, *_notices(problem, bool(shifted))]
    return replace(found, tolerance_met=met, warnings=tuple(dict.fromkeys(warnings)))
