"""The solves that a search for `tol` can make, within the limits on unknowns and memory."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.adaptivity.hierarchy import GridHierarchy, Solution, kept_times
from vi_heston.engines.fem.mesh.grading import Count
from vi_heston.engines.fem.mesh.grid import Grid
from vi_heston.engines.fem.mesh.mesh_lines import Resolution
from vi_heston.parallel import memory_room
from vi_heston.results import Surface

FIRST = 6
"""The first grid is this multiple of its base."""
ORDER = 2.7
"""At which the extrapolated price is expected to converge."""

_DEFAULT_MAX_UNKNOWNS = 250_000
# A grid that the engine chooses itself leaves a margin for the error of the estimate.
_SHARE_OF_MEMORY = 0.7
# Beyond this Feller ratio the weight is tempered by more than half.
_TEMPERED, _MOST_STEPS_FOR_DRIFT = 4, 100

type ErrorRatio = Callable[[Surface], float]
"""How many times too large the error is. 1 or less: accurate enough."""


class Search:
    """A `base` is a number of cells in spot, cells in variance, steps, and perhaps cells in the short rate.

    The grids are its multiples.
    """

    def __init__(self, hierarchy: GridHierarchy, error_ratio: ErrorRatio) -> None:
        self.hierarchy, self.problem, self.error_ratio = hierarchy, hierarchy.problem, error_ratio
        self.most_unknowns = self.problem.engine.max_unknowns or _DEFAULT_MAX_UNKNOWNS * (
            1 + self.problem.has_rate_axis
        )
        self.room, self.lacked_memory = memory_room(hierarchy.run.comm), False
        self._grids: dict[Resolution, Grid] = {}
        self._kept: dict[int, Array] = {}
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

    def rounded(self, shape: Array, refinement: int, least: tuple[int, int, int]) -> tuple[int, ...]:
        """The nearest base whose multiple the limits allow."""
        floor = np.maximum(
            least,
            [
                12 // refinement * len(self.hierarchy.mesh_grading.spot_pins),
                0,
                self.hierarchy.time_grading.fewest_steps,
            ],
        )
        if rates := self.hierarchy.rate_lines:
            floor = np.append(floor, max(len(rates.pins) - 1, 2))
        while True:
            base = tuple(np.maximum(np.round(shape), floor).astype(int).tolist())
            if self.is_affordable(base, refinement) or (shape <= floor).all():
                return base
            shape = shape * 0.97

    @property
    def has_one_dimension(self) -> bool:
        """Whether the variance stands still at the requested points."""
        scales = self.problem.scales
        return not scales.roughness and (
            not scales.reversion or set(self.problem.at.variance) == {scales.level}
        )

    @property
    def is_focused(self) -> bool:
        return bool(self._focus or self.hierarchy.goal.spots)

    def focus(self, spots: list[float], width: float) -> None:
        self._grids.clear()
        self._focus = sorted({*self._focus, *spots})
        self.hierarchy.focus(self._focus, width)

    def _grid(self, resolution: Resolution) -> Grid:
        if resolution not in self._grids:
            if (steps := resolution.t.base) not in self._kept:
                shared = self.hierarchy.time_grading.time_grid(Count(steps, 1))
                self._kept[steps] = kept_times(self.problem, shared, 1, self.hierarchy.goal.times)
            self._grids[resolution] = self.hierarchy.grid(resolution, self._kept[steps])
        return self._grids[resolution]

    def probe(self, resolution: Resolution) -> Surface:
        return self.hierarchy.solve([self._grid(resolution)], False).surface

    def solve(self, base: tuple[int, ...], triple: tuple[int, ...]) -> tuple[Solution, float]:
        grids = [self._grid(Resolution.of(base, refinement)) for refinement in triple]
        solution = self.hierarchy.solve(grids, self.problem.engine.extrapolate is not False)
        return solution, self.error_ratio(solution.surface)

    def with_enough_steps(self, shape: Array) -> Array:
        """From the base that one time and no events would need."""
        times = self.hierarchy.time_grading
        # A short interval between two requested times or knots takes a step away from the long ones.
        steps = shape[2] * times.stretches + (0 if self.hierarchy.goal.times else len(times.pins) - 1)
        return np.array([*shape[:2], steps])

    @property
    def steps_for_drift(self) -> float:
        """A tempered weight leaves the drift in the form, which needs steps below about 1 / reversion."""
        option, scales = self.problem.option, self.problem.scales
        is_tempered = option.exercise == "american" and scales.feller_ratio > _TEMPERED
        return min(scales.reversion * option.maturity / 2, _MOST_STEPS_FOR_DRIFT) if is_tempered else 0

    def explained(self, solution: Solution) -> Solution:
        """For one that misses the tolerance."""
        warnings = (f"a finer grid would not fit in memory: {self.room}.",) if self.lacked_memory else ()
        return replace(solution, warnings=warnings)
