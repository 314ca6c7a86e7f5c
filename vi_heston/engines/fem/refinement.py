"""Which grids to solve on: those that the user fixed, or finer and finer ones until `tol` is met."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.axis import Count
from vi_heston.engines.fem.grid import Resolution
from vi_heston.engines.fem.ladder import Ladder, Level, kept_times, row_stride
from vi_heston.engines.fem.newton import StepFailure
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

type Shortfall = Callable[[Surface], float]
"""How many times too large the error is. 1 or less: accurate enough."""


@dataclass(frozen=True, eq=False)
class Solution:
    surface: Surface
    finest: Level
    warnings: tuple[str, ...] = ()


def fixed_resolution(problem: Problem) -> Resolution:
    """What the user left out is in proportion to what they gave."""
    cells, steps = problem.engine.cells, problem.engine.steps
    cells = cells or (12 * (quarter := max((steps or 0) // 4, 2)), 4 * quarter)
    return Resolution(Count.of(cells[0]), Count.of(cells[1]), Count.of(steps or 4 * max(cells[0] // 12, 2)))


def solve_fixed(ladder: Ladder, resolution: Resolution) -> Solution:
    """The plain solution, with grids of half and a quarter the size for its error."""
    problem, engine = ladder.problem, ladder.problem.engine
    ladder.require_room(resolution)
    fewest = ladder.calendar.fewest_steps
    if 4 * fewest > resolution.t.cells > 0 and fewest > 1 and engine.estimate_error is not False:
        resolution = Resolution(resolution.x, resolution.y, Count(fewest, 4))
    is_fine_enough = resolution.x.cells >= 16 and resolution.y.cells >= 8 and resolution.t.cells >= 4
    count = 3 if is_fine_enough and engine.estimate_error is not False else 2 if engine.extrapolate else 1
    resolutions = [resolution, resolution.halved(), resolution.halved().halved()][:count]
    timeline = ladder.calendar.timeline(resolution.t)
    kept = (
        kept_times(problem, timeline, 4, is_large=resolution.unknowns > 2_000_000)
        if resolution.t.refinement >= 2 ** (count - 1)
        else np.unique(problem.at.time)
    )
    stride = row_stride(resolution.unknowns, len(kept))
    levels = [ladder.level(r, kept, stride, all_ranks=r is resolution) for r in reversed(resolutions)][::-1]
    return Solution(ladder.surface(levels, bool(engine.extrapolate)), levels[0])


def _refinements() -> Iterator[tuple[int, int, int]]:
    """A grid, the one half as fine, and one between. Each triple needs one new solve."""
    unit = 1
    while True:
        yield 4 * unit, 2 * unit, 3 * unit
        yield 6 * unit, 3 * unit, 4 * unit
        unit *= 2


class _Search:
    def __init__(self, ladder: Ladder, shortfall: Shortfall) -> None:
        self.ladder, self.problem, self.shortfall = ladder, ladder.problem, shortfall
        self.most_unknowns = self.problem.engine.max_unknowns or _DEFAULT_MAX_UNKNOWNS
        self.room, self.lacked_memory = memory_room(ladder.run.comm), False
        self._levels: dict[Resolution, Level] = {}
        self._focus: list[float] = []

    def is_affordable(self, base: tuple[int, ...], refinement: int) -> bool:
        """Many steps count against the limit too, or a contract with many dates could take days."""
        resolution = Resolution.of(base, refinement)
        work = resolution.unknowns * resolution.t.cells
        if resolution.unknowns > self.most_unknowns or work > self.most_unknowns**1.5:
            return False
        # Every rank keeps the fields of the grids so far, and of the two that this one is compared with.
        kept = {*self._levels, *(Resolution.of(base, r) for r in (refinement // 2, 3 * refinement // 4))}
        needed = self.ladder.bytes_per_rank(resolution) + sum(map(self.ladder.surface_bytes, kept))
        fits = needed <= _SHARE_OF_MEMORY * self.room.bytes_per_rank
        self.lacked_memory |= not fits
        return fits

    def rounded(self, shape: Array) -> tuple[int, ...]:
        """The nearest base that the limits allow."""
        floor = np.maximum(
            _SMALLEST_BASE, [3 * len(self.ladder.gridder.spot_pins), 0, self.ladder.calendar.fewest_steps]
        )
        while True:
            base = tuple(np.maximum(np.round(shape), floor).astype(int).tolist())
            if self.is_affordable(base, 4) or (shape <= floor).all():
                return base
            shape = shape * 0.97

    @property
    def is_focused(self) -> bool:
        return bool(self._focus or self.ladder.goal.spots)

    def focus(self, spots: list[float]) -> None:
        self._levels.clear()
        self._focus = sorted({*self._focus, *spots})
        self.ladder.focus(self._focus)

    def level(self, resolution: Resolution) -> Level:
        if resolution not in self._levels:
            kept = kept_times(
                self.problem,
                self.ladder.calendar.timeline(Count(resolution.t.base, 1)),
                1,
                self.ladder.goal.times,
            )
            self._levels[resolution] = self.ladder.level(resolution, kept)
        return self._levels[resolution]

    def solve(self, base: tuple[int, ...], triple: tuple[int, int, int]) -> tuple[Solution, float]:
        solved = {r: self.level(Resolution.of(base, r)) for r in sorted(triple)}
        extrapolate = self.problem.engine.extrapolate is not False
        surface = self.ladder.surface([solved[r] for r in triple], extrapolate)
        return Solution(surface, solved[triple[0]]), self.shortfall(surface)

    def balanced(self, base: tuple[int, ...]) -> Array:
        """A shape of the same cost, with more cells along the axes that cause more of the error."""
        coarse = Resolution.of(base, 2)
        probes = [coarse, *(coarse.doubled(axis) for axis in "xyt")]
        prices = [self.ladder.surface([self.level(probe)], False)._raw_prices() for probe in probes]
        changes = np.array([np.abs(price - prices[0]).max() for price in prices[1:]]) + 1e-300
        gains = np.maximum(changes / changes.max(), 0.1) ** 0.4
        return np.array(base) * gains / np.prod(gains) ** (1 / 3)


def _first_shape(ladder: Ladder) -> Array:
    problem = ladder.problem
    shape = (
        (_HEAD_START if ladder.goal.spots else 1) * _BASE * min((1e-5 / problem.engine._tol) ** (1 / 3), 2.5)
    )
    # A short interval between two requested times or knots takes a step away from the long ones.
    pinned = 0 if ladder.goal.times else len(ladder.calendar.pins) - 1
    shape[2] = shape[2] * ladder.calendar.stretches + pinned
    if problem.option.exercise == "american" and problem.model.beta > 4:
        # A tempered weight leaves the drift in the form, which is coercive only for steps below about 1 / kappa.
        shape[2] = max(shape[2], min(problem.model.kappa * problem.option.maturity / 2, 100))
    return shape


def _refine(search: _Search, shape: Array) -> Solution:
    base = search.rounded(shape)
    scout = search.ladder.surface([search.level(Resolution.of(base, 2))], False)
    if not search.ladder.goal.spots and len(rough := scout._rough_spots()):
        base = search.rounded(shape * [1.25, 1.3, 1.15])
        search.focus(rough.tolist())
    solution, excess = search.solve(base, (4, 2, 3))
    if excess > _FAR_OFF:
        # Start again on a better mesh, short of the size predicted, which may be too large.
        rough = solution.surface._rough_spots()
        growth = np.clip(excess ** (1 / _ORDER) / 1.4, 1.3, 3)
        better = (
            np.array(base) * [1.3, 1.4, 1.3] * min(growth, 1.5) / 1.3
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
            if Resolution.of(last, 4).unknowns > 1.6 * solution.finest.stats["unknowns"]:
                solution, excess = search.solve(last, (4, 2, 3))
            break
        solution, excess = search.solve(base, triple)
    if excess > 1 and search.lacked_memory:
        return replace(solution, warnings=(f"a finer grid would not fit in memory: {search.room}.",))
    return solution


def solve_to_tolerance(ladder: Ladder, shortfall: Shortfall) -> Solution:
    """The steps are the engine's choice, so when one does not converge the engine shortens them."""
    shape = _first_shape(ladder)
    for stretch in (1, 3) if not ladder.problem.engine.petsc_options else ():
        with suppress(StepFailure):
            return _refine(_Search(ladder, shortfall), shape * [1, 1, stretch])
    return _refine(
        _Search(ladder, shortfall), shape * [1, 1, 1 if ladder.problem.engine.petsc_options else 10]
    )
