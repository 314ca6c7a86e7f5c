"""Bound the price from both sides by simulation. The bounds hold even if the finite elements are wrong."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vi_heston.engines import importing, make_run, run_engine
from vi_heston.engines.run import Goal, Progress, Run
from vi_heston.errors import InputError
from vi_heston.parallel import Comm, collective_errors
from vi_heston.problem import Problem
from vi_heston.problem.bounds import value_at_maturity
from vi_heston.results import Point, Result, Surface
from vi_heston.results.display import Tabular, counted
from vi_heston.results.result import document

# These engine settings act on the paths, so the solve that gives the price does not get them.
_SIMULATION_SETTINGS = ("paths", "seed", "exercise_dates")
_DEFAULT_PATHS = 4096
# The guide is not extrapolated, so it has this many times the cells and the steps of the price's finest grid.
_GUIDE_REFINEMENT = np.array([1.5, 1.5, 3])
# The guide's grid is coarsened in space until it keeps about this many values over all its steps.
_MOST_GUIDE_VALUES = 2e7
# A price may pass a bound by its own error, up to this share of the strike.
_MOST_SLACK = 1e-5


@dataclass(frozen=True)
class BracketedPoint:
    """A point holds a finite-element price and the simulated bounds on either side of it.

    A bound's error is its 95% half-width plus the scheme's bias. `is_inside` says whether `price` lies
    between the bounds, allowing for the errors.
    """

    spot: float
    variance: float
    time: float
    price: float
    error: float | None
    lower: float
    lower_error: float
    upper: float
    upper_error: float
    is_inside: bool


@dataclass(frozen=True, eq=False, repr=False)
class Bracket(Tabular):
    """A bracket holds the bounds at every point, and the finite-element `result` that they check."""

    problem: Problem
    points: tuple[BracketedPoint, ...]
    result: Result = field(repr=False)
    stats: Mapping[str, Any]
    warnings: tuple[str, ...] = ()

    @property
    def failures(self) -> tuple[BracketedPoint, ...]:
        """Return the points whose price lies outside its bounds."""
        return tuple(point for point in self.points if not point.is_inside)

    def to_dict(self) -> dict[str, Any]:
        points = [vars(point).copy() for point in self.points]
        return document(self.problem, points=points, stats=dict(self.stats), warnings=list(self.warnings))

    def _summary(self) -> str:
        return f"{counted(len(self.points), 'point')}, {len(self.failures)} outside their bounds"

    def table(self) -> list[dict[str, Any]]:
        return [vars(point) for point in self.points]


def _guide_surface(result: Result, run: Run) -> Surface:
    """Solve again and keep every step, on the user's grid or on one a little finer than the price's."""
    engine = result.problem.engine
    settings = dict[str, Any](estimate_error=False, extrapolate=False)
    if engine.mesh or not (engine.cells or engine.steps):
        assert result.surface is not None
        solved = (result.surface.reference or result.surface).live
        fine = (solved.shards or solved.fields)[0]
        size = _GUIDE_REFINEMENT * [len(fine.spots), len(fine.variances), result.stats["steps"]]
        size[:2] *= min(_MOST_GUIDE_VALUES / size.prod(), 1) ** 0.5
        *cells, steps = (4 * np.maximum(np.ceil(size / 4), [8, 3, 4])).astype(int).tolist()
        settings |= {"cells": cells, "steps": steps, **dict.fromkeys(["mesh", "degree", "refinements"])}
    problem = result.problem.replace({f"engine.{key}": value for key, value in settings.items()})
    surface = run_engine(problem, run, Goal(keeps_every_step=True)).surface
    assert surface is not None
    return surface.gathered()


def _bounds(problem: Problem, result: Result, run: Run) -> Iterator[tuple[Any, Any, int]]:
    """Yield the two bounds, their errors and the number of simulated dates for each point."""
    with importing("mc"):
        from vi_heston.analysis.studies.bracket.estimate import Estimator
        from vi_heston.analysis.studies.bracket.guide import Guide
        from vi_heston.engines.hybrid.mc.workers import thread_count
    at = problem.at
    option = problem.option
    paths = problem.engine.paths or _DEFAULT_PATHS
    threads = 1 if option.has_code or problem.model.is_code else thread_count(run.comm)
    if not option.has_matured(min(at.time)):
        surface = _guide_surface(result, run)
        guides = Guide(surface.live), Guide(surface) if surface.knocked_in else None
    for start in at.time:
        for variance in at.variance:
            if option.has_matured(start):
                with collective_errors(run.comm):
                    prices = value_at_maturity(problem, np.array(at.spot), variance).price
                yield from (((price, price), (0.0, 0.0), 0) for price in prices)
                continue
            for found in Estimator(problem, *guides, start, variance, run, threads, paths).bounds(at.spot):
                yield found.means, found.noise + found.bias, found.dates


def _bracketed_point(point: Point, bounds: Any, errors: Any, strike: float) -> BracketedPoint:
    """Combine a price with its bounds, and decide whether it lies between them."""
    rounding = 1e-12 * max(strike, abs(point.price))
    lower, upper = map(float, bounds)
    below, above = (float(error) + rounding for error in errors)
    slack = min(point.error or 0.0, _MOST_SLACK * strike)
    is_inside = lower - below - slack <= point.price <= upper + above + slack
    where = point.spot, point.variance, point.time
    return BracketedPoint(*where, point.price, point.error, lower, below, upper, above, is_inside)


def bracket(problem: Problem, *, comm: Comm | None = None, progress: Progress | None = None) -> Bracket:
    """Simulate lower and upper bounds around each finite-element price.

    Args:
        problem: The problem to price, from `load` or `Problem`.
        comm: An mpi4py communicator, by default all ranks. Each of its ranks must call this, and gets the whole
            answer.
        progress: A function that is called with a stage's name, the steps done and the steps in all. A
            notebook shows a bar by default.

    Example:
        ```python
        point = vi_heston.bracket(problem).points[0]
        print(point.lower, point.price, point.upper)
        ```
    """
    if problem.engine.name != "fem":
        raise InputError(f'engine.name = "{problem.engine.name}" cannot be bracketed: it must be "fem".')
    if factor := problem.second_factor:
        raise InputError(f"{factor.source} is not allowed here: the bracket simulates one factor only.")
    run = make_run(comm, progress)
    start = time.perf_counter()
    result = run_engine(problem.replace({f"engine.{key}": None for key in _SIMULATION_SETTINGS}), run)
    found = list(_bounds(problem, result, run))
    points = tuple(
        _bracketed_point(point, *bounds[:2], problem.option.strike)
        for point, bounds in zip(result.points, found, strict=True)
    )
    stats = {
        "seconds": run.comm.bcast(time.perf_counter() - start),
        "ranks": run.comm.size,
        "paths": problem.engine.paths or _DEFAULT_PATHS,
        "seed": problem.engine.seed or 0,
        "exercise_dates": max(dates for *_, dates in found),
    }
    return Bracket(problem, points, result, stats, result.warnings)
