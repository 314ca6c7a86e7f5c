"""Which grids to solve on: those that the user fixed, or finer and finer ones until `tol` is met."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import count, pairwise

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.adaptivity.axis_growth import errors_by_axis, growth_factors
from vi_heston.engines.fem.adaptivity.error_estimate import spots_near_boundary
from vi_heston.engines.fem.adaptivity.first_grid import first_size
from vi_heston.engines.fem.adaptivity.hierarchy import GridHierarchy, Solution, kept_times
from vi_heston.engines.fem.adaptivity.search import FIRST, ORDER, ErrorRatio, Search
from vi_heston.engines.fem.mesh.grading import Count
from vi_heston.engines.fem.mesh.mesh_lines import Resolution
from vi_heston.obstacle.failures import StepFailure
from vi_heston.obstacle.user_options import changes_the_solver, parse_options
from vi_heston.problem import Problem

# How many standard deviations wide the lines gather at a point beside the exercise boundary.
_POINT_FOCUS = 0.15
# From this many unknowns times steps on, probing the axes costs less than a poor shape.
_WORTH_PROBING = 2_000_000
# If more than this share of the error is left, the wrong axis was blamed, and all grow.
_LEAST_GAIN = 0.7
# Where a limit allows less than is wanted, a last grid is tried if some axis grows by this factor.
_WORTH_A_TRY = 1.15
# From this many unknowns on, few times are kept.
_LARGE = 2_000_000
# After a step fails, the first grid grows by these factors in spot, variance and time. Newton's method can cycle on
# long steps, and on cells across which the variance's drift grows manyfold.
_RETRIES = ((1, 1, 1), (1, 2, 3), (1, 4, 10))


def fixed_resolution(problem: Problem) -> Resolution:
    """Return the user's grid. What they left out is in proportion to what they gave."""
    cells, steps = problem.engine.cells, problem.engine.steps
    cells = cells or (12 * (quarter := max((steps or 0) // 4, 2)), 4 * quarter)
    planes = Count.of((*cells, 4 * max(cells[0] // 64, 2))[2]) if problem.second_factor else None
    return Resolution(
        Count.of(cells[0]), Count.of(cells[1]), Count.of(steps or 4 * max(cells[0] // 12, 2)), planes
    )


def solve_fixed(hierarchy: GridHierarchy, resolution: Resolution) -> Solution:
    """Solve on the user's grid, and on grids of half and a quarter its size for the error."""
    problem, engine = hierarchy.problem, hierarchy.problem.engine
    hierarchy.require_room(resolution)
    if stored := hierarchy.solve_as_stored(bool(engine.extrapolate)):
        return stored
    fewest = hierarchy.time_grading.fewest_steps
    if 4 * fewest > resolution.t.cells > 0 and fewest > 1 and engine.estimate_error is not False:
        resolution = replace(resolution, t=Count(fewest, 4))
    is_fine_enough = resolution.x.cells >= 16 and min(resolution.cells) >= 8 and resolution.t.cells >= 4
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
    return hierarchy.solve(
        [hierarchy.grid(r, kept) for r in resolutions], bool(engine.extrapolate), is_fixed=True
    )


def _triples() -> Iterator[tuple[int, int, int]]:
    """Yield multiples of a base: a grid, the one half as fine, and one between. Each triple needs one new solve.

    A third grid below the half would cost a fifth less, but lets errors of several bars go unseen.
    """
    for unit in (2**power for power in count()):
        yield FIRST * unit, 3 * unit, 4 * unit
        yield 8 * unit, 4 * unit, 6 * unit


def _refine_uniformly(search: Search, base: tuple[int, ...]) -> tuple[Solution, float, Array]:
    """Go through the multiples of one base, while they are small and the next is likely to meet the tolerance.

    Return the last solution, how many times too large its error is, and its size.
    """
    for (fine, *coarser), (finer, *_) in pairwise(_triples()):
        solution, excess = search.solve(base, (fine, *coarser))
        is_within_reach = excess <= (finer / fine) ** ORDER
        is_small = np.prod(base) * fine**3 < _WORTH_PROBING
        if excess <= 1 or not (is_within_reach and is_small and search.is_affordable(base, finer)):
            break
    return solution, excess, fine * np.array(base)


def _refine(search: Search, retry: tuple[int, ...]) -> Solution:
    """Refine uniformly from a first guess, and while that falls short reshape the grid by each axis's error."""
    first = search.with_stable_steps(first_size(search))
    base = search.base_for(first * (*retry, 1)[: len(first)])
    if search.problem.option.exercise != "european" and not search.hierarchy.goal.spots:
        search.focus(spots_near_boundary(search.probe(Resolution.of(base, 2))), _POINT_FOCUS)
    solution, excess, size = _refine_uniformly(search, base)
    has_room = True
    excess_before = np.inf
    while excess > 1 and has_room:
        by_axis = errors_by_axis(search, base, solution.surface, excess)
        if excess > _LEAST_GAIN * excess_before:
            by_axis = np.maximum(by_axis, excess / 2)
        wanted = size * growth_factors(by_axis, is_first=excess_before == np.inf)
        excess_before = excess
        base = search.base_for(search.with_stable_steps(wanted))
        has_room = bool((FIRST * (np.array(base) + 0.5) >= wanted).all())
        if not has_room and (FIRST * np.array(base) < _WORTH_A_TRY * size).all():
            break
        search.focus(spots_near_boundary(solution.surface), _POINT_FOCUS)
        last, last_excess, size = _refine_uniformly(search, base)
        if has_room or last_excess < excess:
            solution, excess = last, last_excess
    return search.with_reason(solution) if excess > 1 else solution


def solve_to_tolerance(hierarchy: GridHierarchy, error_ratio: ErrorRatio) -> Solution:
    """Search for grids that meet `tol`. They are the engine's choice, so if a step fails it tries finer ones."""
    stored = hierarchy.solve_as_stored(hierarchy.problem.engine.extrapolate is not False)
    if stored and error_ratio(stored.surface) <= 1:
        return stored
    options = parse_options(hierarchy.settings.petsc_options, hierarchy.settings.prefix)
    *attempts, last = _RETRIES[: 1 if changes_the_solver(options) else None]
    for retry in attempts:
        with suppress(StepFailure):
            return _refine(Search(hierarchy, error_ratio), retry)
    return _refine(Search(hierarchy, error_ratio), last)
