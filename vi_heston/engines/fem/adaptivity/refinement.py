"""Which grids to solve on: those that the user fixed, or finer and finer ones until `tol` is met."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.adaptivity.error_estimate import rough_spots
from vi_heston.engines.fem.adaptivity.hierarchy import GridHierarchy, Solution, kept_times, row_stride
from vi_heston.engines.fem.mesh.grading import Count
from vi_heston.engines.fem.mesh.grid import Grid
from vi_heston.engines.fem.mesh.mesh_lines import Resolution
from vi_heston.obstacle.failures import StepFailure
from vi_heston.parallel import memory_room
from vi_heston.problem import Problem
from vi_heston.results import Surface

# Cells in spot, cells in variance and steps, of which four times as many meet a tolerance of 1e-5 if all is well.
_BASE, _SMALLEST_BASE = np.array([20.0, 7.0, 7.0]), np.array([12, 5, 4])
# A boundary needs a finer grid than a price.
_HEAD_START = np.array([2.5, 2.6, 1.43])
# The order at which the extrapolated price is expected to converge, and the excess over `tol` that one more
# grid of the same shape is unlikely to remove.
_ORDER, _FAR_OFF = 2.7, 3.5
_DEFAULT_MAX_UNKNOWNS = 250_000
# A grid that the engine chooses itself leaves a margin for the error of the estimate.
_SHARE_OF_MEMORY = 0.7
# From this many unknowns on, few times are kept.
_LARGE = 2_000_000
# The first grid grows with the cube root of 1 / tol, up to this factor.
_LARGEST_FIRST_GROWTH = 2.5
# What each axis gains when lines are drawn towards the points: after the first look, and after a first answer.
_GROWTH_TO_FOCUS, _GROWTH_TO_REFOCUS = np.array([1.25, 1.3, 1.15]), np.array([1.3, 1.4, 1.3])
# A fresh start grows by the predicted factor over this caution, within these bounds, and by less if it also focuses.
_CAUTION, _LEAST_GROWTH, _MOST_GROWTH, _MOST_FOCUSED_GROWTH = 1.4, 1.3, 3, 1.5
# An axis gets cells as this power of its share of the error, which counts as at least the second number.
_BALANCING_POWER, _LEAST_SHARE = 0.4, 0.1
# Newton's method can cycle on long steps, and on cells across which the variance's drift grows manyfold.
_RETRIES = ((1, 1, 1), (1, 2, 3), (1, 4, 10))
# A last grid is tried if it has this many times more unknowns.
_WORTH_A_LAST_TRY = 1.6
# Beyond this Feller ratio the weight is tempered by more than half.
_TEMPERED, _MOST_STEPS_FOR_DRIFT = 4, 100

type ErrorRatio = Callable[[Surface], float]
"""How many times too large the error is. 1 or less: accurate enough."""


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
    count = 3 if is_fine_enough and engine.estimate_error is not False else 2 if engine.extrapolate else 1
    resolutions = [resolution, resolution.halved(), resolution.halved().halved()][:count]
    time_grid = hierarchy.time_grading.time_grid(resolution.t)
    kept = (
        kept_times(problem, time_grid, 4, is_large=resolution.unknowns > _LARGE)
        if resolution.t.refinement >= 2 ** (count - 1)
        else np.unique(problem.at.time)
    )
    stride = row_stride(resolution.unknowns, len(kept))
    return hierarchy.solve([hierarchy.grid(r, kept) for r in resolutions], bool(engine.extrapolate), stride)


def _refinements() -> Iterator[tuple[int, int, int]]:
    """A grid, the one half as fine, and one between. Each triple needs one new solve."""
    unit = 1
    while True:
        yield 4 * unit, 2 * unit, 3 * unit
        yield 6 * unit, 3 * unit, 4 * unit
        unit *= 2


class _Search:
    def __init__(self, hierarchy: GridHierarchy, error_ratio: ErrorRatio) -> None:
        self.hierarchy, self.problem, self.error_ratio = hierarchy, hierarchy.problem, error_ratio
        self.most_unknowns = self.problem.engine.max_unknowns or _DEFAULT_MAX_UNKNOWNS
        self.room, self.lacked_memory = memory_room(hierarchy.run.comm), False
        self._grids: dict[Resolution, Grid] = {}
        self._focus: list[float] = []

    def is_affordable(self, base: tuple[int, ...], refinement: int) -> bool:
        """Many steps count against the limit too, or a contract with many dates could take days."""
        resolution = Resolution.of(base, refinement)
        work = resolution.unknowns * resolution.t.cells
        if resolution.unknowns > self.most_unknowns or work > self.most_unknowns**1.5:
            return False
        # Every rank keeps the fields of the grids so far, and of the two that this one is compared with.
        kept = {*self._grids, *(Resolution.of(base, r) for r in (refinement // 2, 3 * refinement // 4))}
        needed = self.hierarchy.bytes_per_rank(resolution) + sum(map(self.hierarchy.surface_bytes, kept))
        fits = needed <= _SHARE_OF_MEMORY * self.room.bytes_per_rank
        self.lacked_memory |= not fits
        return fits

    def rounded(self, shape: Array) -> tuple[int, ...]:
        """The nearest base that the limits allow."""
        floor = np.maximum(
            _SMALLEST_BASE,
            [3 * len(self.hierarchy.mesh_grading.spot_pins), 0, self.hierarchy.time_grading.fewest_steps],
        )
        while True:
            base = tuple(np.maximum(np.round(shape), floor).astype(int).tolist())
            if self.is_affordable(base, 4) or (shape <= floor).all():
                return base
            shape = shape * 0.97

    @property
    def is_focused(self) -> bool:
        return bool(self._focus or self.hierarchy.goal.spots)

    def focus(self, spots: list[float]) -> None:
        self._grids.clear()
        self._focus = sorted({*self._focus, *spots})
        self.hierarchy.focus(self._focus)

    def _grid(self, resolution: Resolution) -> Grid:
        if resolution not in self._grids:
            shared = self.hierarchy.time_grading.time_grid(Count(resolution.t.base, 1))
            kept = kept_times(self.problem, shared, 1, self.hierarchy.goal.times)
            self._grids[resolution] = self.hierarchy.grid(resolution, kept)
        return self._grids[resolution]

    def probe(self, resolution: Resolution) -> Surface:
        return self.hierarchy.solve([self._grid(resolution)], False).surface

    def solve(self, base: tuple[int, ...], triple: tuple[int, int, int]) -> tuple[Solution, float]:
        grids = [self._grid(Resolution.of(base, refinement)) for refinement in triple]
        solution = self.hierarchy.solve(grids, self.problem.engine.extrapolate is not False)
        return solution, self.error_ratio(solution.surface)

    def balanced(self, base: tuple[int, ...]) -> Array:
        """A shape of the same cost, with more cells along the axes that cause more of the error."""
        coarse = Resolution.of(base, 2)
        probes = [coarse, *(coarse.doubled(axis) for axis in "xyt")]
        prices = [self.probe(probe).unclamped_prices() for probe in probes]
        changes = np.array([np.abs(price - prices[0]).max() for price in prices[1:]]) + 1e-300
        gains = np.maximum(changes / changes.max(), _LEAST_SHARE) ** _BALANCING_POWER
        return np.array(base) * gains / np.prod(gains) ** (1 / 3)


def _first_shape(hierarchy: GridHierarchy) -> Array:
    problem = hierarchy.problem
    shape = (
        (_HEAD_START if hierarchy.goal.spots else 1)
        * _BASE
        * min((1e-5 / problem.engine.tolerance) ** (1 / 3), _LARGEST_FIRST_GROWTH)
    )
    # A short interval between two requested times or knots takes a step away from the long ones.
    pinned = 0 if hierarchy.goal.times else len(hierarchy.time_grading.pins) - 1
    shape[2] = shape[2] * hierarchy.time_grading.stretches + pinned
    if problem.option.exercise == "american" and problem.scales.feller_ratio > _TEMPERED:
        # A tempered weight leaves the drift in the form, which is coercive only for steps below about 1 / reversion.
        shape[2] = max(
            shape[2], min(problem.scales.reversion * problem.option.maturity / 2, _MOST_STEPS_FOR_DRIFT)
        )
    return shape


def _refine(search: _Search, shape: Array) -> Solution:
    base = search.rounded(shape)
    scout = search.probe(Resolution.of(base, 2))
    if not search.hierarchy.goal.spots and len(rough := rough_spots(scout)):
        base = search.rounded(shape * _GROWTH_TO_FOCUS)
        search.focus(rough.tolist())
    solution, excess = search.solve(base, (4, 2, 3))
    if excess > _FAR_OFF:
        # Start again on a better mesh, short of the size predicted, which may be too large.
        rough = rough_spots(solution.surface)
        growth = np.clip(excess ** (1 / _ORDER) / _CAUTION, _LEAST_GROWTH, _MOST_GROWTH)
        better = (
            np.array(base) * _GROWTH_TO_REFOCUS * min(growth, _MOST_FOCUSED_GROWTH) / _LEAST_GROWTH
            if len(rough) and not search.is_focused
            else search.balanced(base) * growth
        )
        if np.prod(larger := search.rounded(np.maximum(better, base))) > np.prod(base):
            base = larger
            search.focus(rough.tolist())
    for triple in _refinements():
        if excess <= 1:
            break
        if not search.is_affordable(base, triple[0]):
            # One last try, on the largest grid allowed, unless that is hardly finer.
            last = search.rounded(np.array(base) * triple[0] / 4)
            if Resolution.of(last, 4).unknowns > _WORTH_A_LAST_TRY * solution.finest.stats["unknowns"]:
                solution, excess = search.solve(last, (4, 2, 3))
            break
        solution, excess = search.solve(base, triple)
    if excess > 1 and search.lacked_memory:
        return replace(solution, warnings=(f"a finer grid would not fit in memory: {search.room}.",))
    return solution


def solve_to_tolerance(hierarchy: GridHierarchy, error_ratio: ErrorRatio) -> Solution:
    """The grids are the engine's choice, so when a step does not converge the engine tries finer ones."""
    stored = hierarchy.solve_as_stored(hierarchy.problem.engine.extrapolate is not False)
    if stored and error_ratio(stored.surface) <= 1:
        return stored
    shape = _first_shape(hierarchy)
    *attempts, last = _RETRIES[: 1 if hierarchy.problem.engine.petsc_options else None]
    for growth in attempts:
        with suppress(StepFailure):
            return _refine(_Search(hierarchy, error_ratio), shape * growth)
    return _refine(_Search(hierarchy, error_ratio), shape * last)
