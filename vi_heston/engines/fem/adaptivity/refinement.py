"""Which grids to solve on: those that the user fixed, or finer and finer ones until `tol` is met."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import count, pairwise

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.adaptivity.error_estimate import (
    errors_along_one_axis,
    requested_errors,
    rough_spots,
)
from vi_heston.engines.fem.adaptivity.hierarchy import GridHierarchy, Solution, kept_times, row_stride
from vi_heston.engines.fem.adaptivity.search import ErrorRatio, Search
from vi_heston.engines.fem.adaptivity.unplanned_checkpoint import retrace
from vi_heston.engines.fem.mesh.grading import Count
from vi_heston.engines.fem.mesh.mesh_lines import Resolution
from vi_heston.engines.run import Estimate
from vi_heston.obstacle.failures import StepFailure
from vi_heston.problem import Problem
from vi_heston.results import Surface

# Cells in spot, cells in variance and steps that meet a tolerance of 1e-5 on a usual problem. Its traits are the
# maturity, 1 / (1 - rho^2) and beta, and the error along each axis grows with about these powers of them.
_USUAL_SIZE, _USUAL_TRAITS = np.array([120, 35, 29]), np.array([0.3, 1.56, 0.2])
_POWERS = np.array([[0.75, 1.0, -0.15], [0.7, 1.7, -0.35], [0.5, 0.8, 0.0]])
# The first grid is this multiple of its base.
_FIRST, _SMALLEST_BASE = 6, (8, 4, 3)
_LINES_IF_STILL = 30
# How many standard deviations wide the lines gather at a point beside the exercise boundary.
_POINT_FOCUS = 0.15
# Bounds on the factor that the problem and `tol` give the first grid.
_FOR_PROBLEM, _MOST_FOR_TOLERANCE = (0.55, 1.7), 2.2
# A boundary needs a finer grid than a price.
_HEAD_START = np.array([1.7, 2.1, 1.43])
# The order at which the extrapolated price is expected to converge, and the share of `tol` that is aimed at.
_ORDER, _AIM = 2.7, 0.7
# The next grid of the same shape is tried even if it has to gain this many times more than expected.
_HOPE = 1.5
# Unknowns times steps, from which the probes cost less than a poor shape; and the order once a prediction has failed.
_WORTH_PROBING, _LOWER_ORDER = 2_000_000, 2.2
# In one fresh start: the most growth of the work, since a coarse grid's error predicts little; the least of the
# axis that causes most of the error; and the least of each axis in the first. After that none shrinks.
_MOST_GROWTH, _LEAST_GROWTH, _LEAST_FIRST_GROWTH = 16, 1.25, np.array([1.0, 0.6, 1.0])
# Where a limit allows less, a last grid is tried if an axis grows by this.
_WORTH_A_TRY = 1.15
# An axis is blamed by this power of its own estimate, and the steps by at most this multiple of theirs.
_SHARPENING, _MOST_FROM_STEPS, _MOST_PROBED = 1.2, 3, 4
# From this many unknowns on, few times are kept.
_LARGE = 2_000_000
# Newton's method can cycle on long steps, and on cells across which the variance's drift grows manyfold.
_RETRIES = ((1, 1, 1), (1, 2, 3), (1, 4, 10))


def fixed_resolution(problem: Problem) -> Resolution:
    """What the user left out is in proportion to what they gave."""
    cells, steps = problem.engine.cells, problem.engine.steps
    cells = cells or (12 * (quarter := max((steps or 0) // 4, 2)), 4 * quarter)
    return Resolution(Count.of(cells[0]), Count.of(cells[1]), Count.of(steps or 4 * max(cells[0] // 12, 2)))


def solve_fixed(hierarchy: GridHierarchy, resolution: Resolution) -> Solution:
    """The plain solution, with grids of half and a quarter the size for its error."""
    problem, engine = hierarchy.problem, hierarchy.problem.engine
    hierarchy.require_room(resolution)
    if stored := hierarchy.solve_as_stored(bool(engine.extrapolate)):
        return stored
    fewest = hierarchy.time_grading.fewest_steps
    if 4 * fewest > resolution.t.cells > 0 and fewest > 1 and engine.estimate_error is not False:
        resolution = Resolution(resolution.x, resolution.y, Count(fewest, 4))
    is_fine_enough = resolution.x.cells >= 16 and resolution.y.cells >= 8 and resolution.t.cells >= 4
    levels = 3 if is_fine_enough and engine.estimate_error is not False else 2 if engine.extrapolate else 1
    resolutions = [resolution, resolution.halved(), resolution.halved().halved()][:levels]
    time_grid = hierarchy.time_grading.time_grid(resolution.t)
    kept = (
        kept_times(problem, time_grid, 4, is_large=resolution.unknowns > _LARGE)
        if resolution.t.refinement >= 2 ** (levels - 1)
        else np.unique(problem.at.time)
    )
    stride = row_stride(resolution.unknowns, len(kept))
    return hierarchy.solve([hierarchy.grid(r, kept) for r in resolutions], bool(engine.extrapolate), stride)


def _first_size(search: Search) -> Array:
    problem, scales = search.problem, search.problem.scales
    traits = np.array(
        [
            problem.option.maturity - min(problem.at.time),
            1 / max(1 - scales.correlation**2, 0.1),
            np.clip(scales.feller_ratio, 0.03, 1),
        ]
    )
    errors = np.prod((traits / _USUAL_TRAITS) ** _POWERS, axis=1)
    for_problem = (
        _HEAD_START if search.hierarchy.goal.spots else np.clip(errors ** (1 / _ORDER), *_FOR_PROBLEM)
    )
    size = _USUAL_SIZE * for_problem * min((1e-5 / problem.engine.tolerance) ** (1 / 3), _MOST_FOR_TOLERANCE)
    if not scales.roughness and (not scales.reversion or set(problem.at.variance) == {scales.level}):
        # The variance stands still, so the problem has one dimension.
        size[1] = _LINES_IF_STILL
    return _FIRST * search.with_enough_steps(size / _FIRST)


def _correction(estimates: list[Estimate | None], is_smooth: bool) -> float:
    """Richardson's, from 6, 3 and 2 times a base. Where it should be smooth, the least of three leaves scatter out."""
    if None in estimates:
        return 0.0
    fine, half, third = (estimate.value for estimate in estimates if estimate)
    return min([abs(fine - half) / 3, abs(fine - third) / 8, abs(half - third) / 5][: 3 if is_smooth else 1])


def _errors_by_axis(search: Search, base: tuple[int, ...], surface: Surface, excess: float) -> Array:
    """The excess, shared among the axes by coarse grids that are refined along one axis each."""
    estimate, problem = search.hierarchy.goal.estimates or (lambda surface, keys: {}), search.problem
    allowed, found = problem.engine.tolerance * problem.option.strike, estimate(surface, None)
    keys = sorted(found, key=lambda key: found[key].error)[-_MOST_PROBED:]
    errors = np.append(requested_errors(surface)[0] / allowed, [found[key].error for key in keys]) + 1e-300
    # Across coarse cells in spot a boundary scatters, whichever axis changes.
    coarse, parts = replace(Resolution.of(base, 2), x=Count(base[0], _FIRST if keys else 2)), []
    for axis, cells in zip("xyt", base, strict=True):
        probes = [
            search.probe(replace(coarse, **{axis: Count(cells, multiple)})) for multiple in (_FIRST, 3, 2)
        ]
        values = [estimate(probe, keys) for probe in probes]
        moved = [_correction([value.get(key) for value in values], is_smooth=axis == "t") for key in keys]
        parts.append(np.append(errors_along_one_axis(probes) / allowed, moved) + 1e-100)
    shares = np.array(parts) ** _SHARPENING
    by_axis = errors * shares / shares.sum(axis=0)
    # What no axis explains comes from reading values off the mesh, and not from the steps.
    by_axis[2] = np.minimum(by_axis[2], _MOST_FROM_STEPS * parts[2])
    by_axis[:2] *= (errors - by_axis[2]) / (by_axis[:2].sum(axis=0) + 1e-300)
    return by_axis.max(axis=1) * excess / errors.max()


def _growth(by_axis: Array, is_first: bool) -> Array:
    """For each axis, so that all cause the same error and together meet the tolerance."""
    order, least = (_ORDER, _LEAST_FIRST_GROWTH) if is_first else (_LOWER_ORDER, 1)
    # An axis that causes little leaves more of the tolerance to the others.
    is_minor = by_axis <= _AIM / 3
    allowed = (_AIM - np.minimum(2 * by_axis, _AIM / 3)[is_minor].sum()) / max(3 - is_minor.sum(), 1)
    growth = np.maximum(
        (np.minimum(by_axis, 1e9) / np.where(is_minor, _AIM / 3, allowed)) ** (1 / order), least
    )
    # An axis that has to grow little gives way first.
    while growth.prod() > _MOST_GROWTH:
        growth = np.maximum(0.97 * growth, np.minimum(growth, 1))
    growth[np.argmax(by_axis)] = max(growth[np.argmax(by_axis)], _LEAST_GROWTH)
    return growth


def _triples() -> Iterator[tuple[int, int, int]]:
    """Multiples of a base: a grid, the one half as fine, and one between. Each further triple needs one new solve.

    A third grid below the half would cost a fifth less, but lets errors of several bars go unseen.
    """
    for unit in (2**power for power in count()):
        yield _FIRST * unit, 3 * unit, 4 * unit
        yield 8 * unit, 4 * unit, 6 * unit


def _stable(search: Search, size: Array) -> Array:
    """With enough steps for the drift on a grid half as fine."""
    return np.maximum(size, [0, 0, 4 * search.steps_for_drift])


def _climb(search: Search, base: tuple[int, ...]) -> tuple[Solution, float, Array]:
    """Through the multiples of one base, while they are small and the next may well do. Also gives the last size."""
    for (fine, *coarser), (finer, *_) in pairwise(_triples()):
        solution, excess = search.solve(base, (fine, *coarser))
        is_hopeful = excess <= _HOPE * (finer / fine) ** _ORDER and np.prod(base) * fine**3 < _WORTH_PROBING
        if excess <= 1 or not (is_hopeful and search.is_affordable(base, finer)):
            break
    return solution, excess, fine * np.array(base)


def _refine(search: Search, retry: tuple[int, ...]) -> Solution:
    base = search.rounded(_stable(search, _first_size(search)) * retry / _FIRST, _FIRST, _SMALLEST_BASE)
    may_be_rough = search.problem.option.exercise != "european" and not search.hierarchy.goal.spots
    if may_be_rough and len(rough := rough_spots(search.probe(Resolution.of(base, 2)))):
        search.focus(rough.tolist(), _POINT_FOCUS)
    solution, excess, size = _climb(search, base)
    is_first, has_room = True, True
    while excess > 1 and has_room:
        wanted = size * _growth(_errors_by_axis(search, base, solution.surface, excess), is_first)
        base, is_first = search.rounded(_stable(search, wanted) / _FIRST, _FIRST, _SMALLEST_BASE), False
        has_room = bool((_FIRST * (np.array(base) + 0.5) >= wanted).all())
        if not has_room and (_FIRST * np.array(base) < _WORTH_A_TRY * size).all():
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
