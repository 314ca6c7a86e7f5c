"""The exercise boundary with its error, from the solutions on several grids."""

from dataclasses import replace

import numpy as np

from vi_heston.analysis.boundary.reader import TOLERANCE_FACTOR, BoundaryReader, nearest_frames
from vi_heston.analysis.boundary.slice import Slice
from vi_heston.engines import make_run, run_engine
from vi_heston.engines.run import Goal, Progress, Run, Store
from vi_heston.errors import InputError
from vi_heston.parallel import Comm, alone, on_first_rank
from vi_heston.problem import Problem
from vi_heston.results import Result, Surface
from vi_heston.results.boundary import Boundary, Region

__all__ = ["TOLERANCE_FACTOR", "Slice", "boundary", "extract_boundary"]

# With fewer requested times than this, the boundary is also kept at about this many times of its own.
_DEFAULT_TIMES = 10


def _limit_at_maturity(problem: Problem, last: Region, factor_value: float | None) -> Region | None:
    """Return the region just before the maturity, or None if it has no closed form.

    The region is in the money, and where waiting costs: r K > q S for a put, and r K < q S for a call.
    """
    model = problem.model
    option = problem.option
    if not option.is_vanilla or option.exercise != "american" or model.active_jumps or problem.dividends_due:
        return None
    rate, dividend = (
        float(curve.forward(option.maturity - option.date_tolerance))
        for curve in (model.rate_curve, model.yield_curve)
    )
    if factor := problem.second_factor:
        if not factor.has_exact_bonds:
            return None
        rate += factor.discount(
            float(factor.coordinate(option.maturity - option.date_tolerance, factor_value))
        )
    if not dividend and (rate > 0) != (option.type == "put"):
        return Region(*np.full((3, len(last.lower)), np.nan))
    lower, upper = (0.0, 1.0) if option.type == "put" else (1.0, np.inf)
    if dividend and (dividend > 0) == (option.type == "put"):
        upper = min(upper, rate / dividend)
    elif dividend:
        lower = max(lower, rate / dividend)
    ends = (lower, upper, 0.0) if lower < upper else (np.nan,) * 3
    return Region(*(np.full(last.lower.shape, option.strike * end) for end in ends))


def extract_boundary(result: Result, reader: BoundaryReader | None = None) -> Boundary:
    """Return the boundary at every kept time of a finite-element result. A knock-in's is the live option's."""
    assert result.surface is not None
    reader = reader or BoundaryReader()
    cuts = tuple(_boundary_of(result, cut, reader) for cut in result.surface.live.requested_cuts)
    if not result.problem.listed_factors:
        return cuts[0]
    intervals, fits = (
        tuple(item for cut in cuts for item in getattr(cut, name)) for name in ("intervals", "smooth_fit")
    )
    return replace(cuts[0], intervals=intervals, smooth_fit=fits, cuts=cuts)


def _boundary_of(result: Result, surface: Surface, reader: BoundaryReader) -> Boundary:
    """Return the boundary on one cut of the solution, with its limit at the maturity where that is known."""
    problem = result.problem
    asked = np.array(problem.at.variance)
    times = surface.times
    lines = (surface.shards or surface.fields)[0].variances
    reported = range(len(times)) if problem.at.time == (0.0,) else nearest_frames(surface, problem.at.time)
    lines = lines[np.abs(lines[:, None] - np.unique(asked)[:100]).min(axis=1) > 1e-6 * lines[1]]
    variances = np.unique(
        [*lines[lines < surface.variance_range[1]], *np.unique(asked)[:100], surface.variance_range[1]]
    )
    tables = [reader.regions(surface, frame, variances) for frame in range(len(times))]
    rows = [
        [Region(*by_label.get(label, np.full((3, len(variances)), np.nan))) for by_label in tables]
        for label in sorted({label for by_label in tables for label in by_label})
    ]
    if (
        len(rows) == 1
        and times[-1] < problem.option.maturity
        and (limit := _limit_at_maturity(surface.problem, rows[0][-1], surface.factor_value))
    ):
        rows = [[*rows[0], limit]]
        times = np.append(times, problem.option.maturity)
    return Boundary(
        problem,
        tuple(interval for frame in reported for interval in reader.intervals(surface, frame, asked)),
        tuple(fit for frame in reported for fit in reader.smooth_fit(surface, frame, asked)),
        times,
        variances,
        tuple(
            Region(*(np.array([getattr(r, name) for r in row]) for name in ("lower", "upper", "error")))
            for row in rows
        ),
        result,
        warnings=result.warnings,
    )


def _coarse_boundary_spots(problem: Problem) -> tuple[float, ...]:
    """Return the spots at which a coarse solve puts the boundary."""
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
    return tuple(
        end for i in BoundaryReader().requested_intervals(surface) for end in (i.lower, i.upper) if end
    )


def boundary(
    problem: Problem,
    *,
    comm: Comm | None = None,
    progress: Progress | None = None,
    checkpoints: Store | None = None,
) -> Boundary:
    """Find the exercise region, on a mesh that follows its edge until that is within 50 `tol` at the problem's points.

    Args:
        problem: What `load` or `Problem` reader.
        comm: An mpi4py communicator, by default all ranks. Each of its ranks must call this, and gets the whole
            answer.
        progress: Called with a stage's name, the steps done and the steps in all. A notebook shows a bar by
            default.
        checkpoints: Where a finite-element solve stores its state as it goes.

    Example:
        ```python
        b = vi_heston.boundary(problem)
        print(b(0.1, 0.04))
        ```
    """
    engine = problem.engine
    option = problem.option
    run = make_run(comm, progress, checkpoints)
    if engine.name != "fem":
        raise InputError(f'engine.name = "{engine.name}" gives no exercise boundary: it must be "fem".')
    goal = Goal(is_wide=True)
    reader = BoundaryReader()
    is_driven = not (engine.cells or engine.steps)
    if is_driven and option.exercise != "european":
        window = option.maturity - (option.exercise_start or 0)
        ladder = option.maturity - window * (np.arange(1, _DEFAULT_TIMES) / _DEFAULT_TIMES) ** 2
        # Backwards from a jump of the model the boundary starts afresh, as from the maturity.
        jumps = np.array(problem.model.jump_times(problem.region))
        if len(jumps) <= _DEFAULT_TIMES:
            ladder = np.append(ladder, jumps - np.diff(jumps, prepend=0) * np.array([[0], [0.04], [0.25]]))
        times = tuple(
            float(f"{t:.12g}")
            for t in ladder
            if t > max(min(problem.at.time), option.exercise_start or 0) and option.exercise == "american"
        )
        edges = on_first_rank(run.comm, lambda: _coarse_boundary_spots(problem))
        goal = Goal(True, times if len(problem.at.time) < _DEFAULT_TIMES else (), edges, reader.estimates)
    found = extract_boundary(run_engine(problem, run, goal=goal), reader)
    met = None
    warnings = []
    if goal.estimates and found.result.surface and not engine.mesh:
        excess = goal.error_ratio(found.result.surface)
        allowed = TOLERANCE_FACTOR * engine.tolerance
        if not (met := excess <= 1):
            warnings.append(
                f"the boundary's tolerance, {allowed:g} of the strike, was not met: the estimated error is "
                f"{excess * allowed:.2g}. Raise engine.max_unknowns or engine.tol."
            )
    if option.exercise == "european":
        warnings.append("a European option has no early exercise, and so no boundary.")
    elif option.knock_in:
        warnings.append(
            "a knock-in option can be exercised only once it is knocked in: this is its boundary then."
        )
    return replace(found, tolerance_met=met, warnings=(*found.warnings, *warnings))
