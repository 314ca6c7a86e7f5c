"""Which grids to solve on: those that the user fixed, or finer and finer ones until `tol` is met."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import count, pairwise

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.adaptivity.axis_growth import errors_by_axis, growth
from vi_heston.engines.fem.adaptivity.error_estimate import (
    rough_spots,
)
from vi_heston.engines.fem.adaptivity.first_grid import first_size
from vi_heston.engines.fem.adaptivity.hierarchy import GridHierarchy, Solution, kept_times, row_stride
from vi_heston.engines.fem.adaptivity.search import FIRST, ORDER, ErrorRatio, Search
from vi_heston.engines.fem.adaptivity.unplanned_checkpoint import retrace
from vi_heston.engines.fem.mesh.grading import Count
from vi_heston.engines.fem.mesh.mesh_lines import Resolution
from vi_heston.obstacle.failures import StepFailure
from vi_heston.problem import Problem

# A surface keeps the times of its base's steps.
_SMALLEST_BASE = (8, 4, 4)
# How many standard deviations wide the lines gather at a point beside the exercise boundary.
_POINT_FOCUS = 0.15
# The next grid of the same shape is tried even if it has to gain this many times more than expected.
_HOPE = 1.5
# Unknowns times steps, from which probing the axes costs less than a poor shape.
_WORTH_PROBING = 2_000_000
# If more than this share of the error is left, the wrong axis was blamed, and all grow.
_LEAST_GAIN = 0.7
# Where a limit allows less, a last grid is tried if an axis grows by this.
_WORTH_A_TRY = 1.15
# From this many unknowns on, few times are kept.
_LARGE = 2_000_000
# Newton's method can cycle on long steps, and on cells across which the variance's drift grows manyfold.
_RETRIES = ((1, 1, 1), (1, 2, 3), (1, 4, 10))


def fixed_resolution(problem: Problem) -> Resolution:
    """What the user left out is in proportion to what they gave."""
    cells, steps = problem.engine.cells, problem.engine.steps
    cells = cells or (12 * (quarter := max((steps or 0) // 4, 2)), 4 * quarter)
    rates = Count.of((*cells, 4 * max(cells[0] // 64, 2))[2]) if problem.has_rate_axis else None
    return Resolution(
        Count.of(cells[0]), Count.of(cells[1]), Count.of(steps or 4 * max(cells[0] // 12, 2)), rates
    )


def solve_fixed(hierarchy: GridHierarchy, resolution: Resolution) -> Solution:
    """The plain solution, with grids of half and a quarter the size for its error."""
    problem, engine = hierarchy.problem, hierarchy.problem.engine
    hierarchy.require_room(resolution)
    if stored := hierarchy.solve_as_stored(bool(engine.extrapolate)):
        return stored
    fewest = hierarchy.time_grading.fewest_steps
    if 4 * fewest > resolution.t.cells > 0 and fewest > 1 and engine.estimate_error is not False:
        resolution = replace(resolution, t=Count(fewest, 4))
    is_fine_enough = resolution.x.cells >= 16 and resolution.y.cells >= 8 and resolution.t.cells >= 4
    is_fine_enough &= resolution.r is None or resolution.r.cells >= 8
    levels = 3 if is_fine_enough and engine.estimate_error is not False else 2 if engine.extrapolate else 1
    resolutions = [resolution, resolution.halved(), resolution.halved().halved()][:levels]
    time_grid = hierarchy.time_grading.time_grid(resolution.t)
    kept = (
        kept_times(problem, time_grid, 4, is_large=resolution.unknowns > _LARGE)
        if resolution.t.refinement >= 2 ** (levels - 1)
        else np.unique(problem.at.time)
    )
    if hierarchy.goal.keeps_every_step:
        kept = time_grid.times[::-1]
    stride = row_stride(resolution.unknowns, len(kept))
    return hierarchy.solve([hierarchy.grid(r, kept) for r in resolutions], bool(engine.extrapolate), stride)


def _triples() -> Iterator[tuple[int, int, int]]:
    """Multiples of a base: a grid, the one half as fine, and one between. Each further triple needs one new solve.

    A third grid below the half would cost a fifth less, but lets errors of several bars go unseen.
    """
    for unit in (2**power for power in count()):
        yield FIRST * unit, 3 * unit, 4 * unit
        yield 8 * unit, 4 * unit, 6 * unit


def _stable(search: Search, size: Array) -> Array:
    """With enough steps for the drift on a grid half as fine."""
    return np.maximum(size, [0, 0, 4 * search.steps_for_drift, 0][: len(size)])


def _climb(search: Search, base: tuple[int, ...]) -> tuple[Solution, float, Array]:
    """Through the multiples of one base, while they are small and the next may well do. Also gives the last size."""
    for (fine, *coarser), (finer, *_) in pairwise(_triples()):
        solution, excess = search.solve(base, (fine, *coarser))
        is_hopeful = excess <= _HOPE * (finer / fine) ** ORDER and np.prod(base) * fine**3 < _WORTH_PROBING
        if excess <= 1 or not (is_hopeful and search.is_affordable(base, finer)):
            break
    return solution, excess, fine * np.array(base)


def _refine(search: Search, retry: tuple[int, ...]) -> Solution:
    base = search.rounded(
        _stable(search, first := first_size(search)) * (*retry, 1)[: len(first)] / FIRST,
        FIRST,
        _SMALLEST_BASE,
    )
    may_be_rough = search.problem.option.exercise != "european" and not search.hierarchy.goal.spots
    if may_be_rough and len(rough := rough_spots(search.probe(Resolution.of(base, 2)))):
        search.focus(rough.tolist(), _POINT_FOCUS)
    solution, excess, size = _climb(search, base)
    is_first, has_room, before = True, True, np.inf
    while excess > 1 and has_room:
        by_axis = errors_by_axis(search, base, solution.surface, excess)
        if excess > _LEAST_GAIN * before:
            by_axis = np.maximum(by_axis, excess / 2)
        wanted, before = size * growth(by_axis, is_first), excess
        base, is_first = search.rounded(_stable(search, wanted) / FIRST, FIRST, _SMALLEST_BASE), False
        has_room = bool((FIRST * (np.array(base) + 0.5) >= wanted).all())
        if not has_room and (FIRST * np.array(base) < _WORTH_A_TRY * size).all():
            break
        if len(rough := rough_spots(solution.surface)):
            search.focus(rough.tolist(), _POINT_FOCUS)
        last, error, size = _climb(search, base)
        if has_room or error < excess:
            solution, excess = last, error
    return search.explained(solution) if excess > 1 else solution


def solve_to_tolerance(hierarchy: GridHierarchy, error_ratio: ErrorRatio) -> Solution:
    """The grids are the engine's choice, so when a step does not converge the engine tries finer ones."""
    stored = hierarchy.solve_as_stored(hierarchy.problem.engine.extrapolate is not False)
    if stored and error_ratio(stored.surface) <= 1:
        return stored
    store = hierarchy.run.checkpoints
    refine = retrace if store and store.has_format_1 else _refine
    *attempts, last = _RETRIES[: 1 if hierarchy.problem.engine.petsc_options else None]
    for retry in attempts:
        with suppress(StepFailure):
            return refine(Search(hierarchy, error_ratio), retry)
    return refine(Search(hierarchy, error_ratio), last)
