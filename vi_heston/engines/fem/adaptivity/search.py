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
"""The order at which the extrapolated price is expected to converge."""

# These are by dimension.
_DEFAULT_MAX_UNKNOWNS = {2: 250_000, 3: 500_000}
# A surface keeps the times of its base's steps, so even the smallest base has a few.
_SMALLEST_BASE = (8, 4, 4)
# A grid that the engine chooses itself leaves a margin for the error of the estimate.
_SHARE_OF_MEMORY = 0.7
# Beyond this Feller ratio the weight is tempered by more than half.
_TEMPERED = 4
_MOST_STEPS_FOR_DRIFT = 100

type ErrorRatio = Callable[[Surface], float]
"""Says how many times too large the error is. At 1 or less it is small enough."""


class Search:
    """Solves on multiples of a `base`, which has cells in spot, cells in variance, steps and any second factor's cells.

    A `size` has the same entries, for the first multiple, and need not be whole.
    """

    def __init__(self, hierarchy: GridHierarchy, error_ratio: ErrorRatio) -> None:
        self.hierarchy = hierarchy
        self.problem = hierarchy.problem
        self._error_ratio = error_ratio
        self._most_unknowns = (
            self.problem.engine.max_unknowns or _DEFAULT_MAX_UNKNOWNS[len(self.problem.axes)]
        )
        self._room = memory_room(hierarchy.run.comm)
        self._lacked_memory = False
        self._grids: dict[Resolution, Grid] = {}
        self._kept: dict[int, Array] = {}
        self._focus: list[float] = []

    def is_affordable(self, base: tuple[int, ...], refinement: int) -> bool:
        """Test a grid against the limits. Many steps count too, or a contract with many dates could take days."""
        resolution = Resolution.of(base, refinement)
        work = resolution.unknowns * resolution.t.cells
        if resolution.unknowns > self._most_unknowns or work > self._most_unknowns**1.5:
            return False
        # Every rank keeps its share of the grids so far, and of the two that this one is compared with. The probes
        # that may follow take less than a second copy of it.
        kept = {*self._grids, *(Resolution.of(base, r) for r in (refinement // 2, 3 * refinement // 4))}
        needed = self.hierarchy.bytes_per_rank(resolution) + sum(
            map(self.hierarchy.kept_bytes, [*kept, resolution])
        )
        fits = needed <= _SHARE_OF_MEMORY * self._room.bytes_per_rank
        self._lacked_memory |= not fits
        return fits

    def base_for(self, size: Array) -> tuple[int, ...]:
        """Return the base whose first multiple is nearest to the size, among those that the limits allow."""
        hierarchy, shape = self.hierarchy, size / FIRST
        pinned = [2 * len(hierarchy.mesh_grading.spot_pins), 0, hierarchy.time_grading.fewest_steps]
        floor = np.maximum(_SMALLEST_BASE, pinned)
        if hierarchy.planes:
            floor = np.append(floor, hierarchy.planes.fewest_cells)
        while True:
            base = tuple(np.maximum(np.round(shape), floor).astype(int).tolist())
            if self.is_affordable(base, FIRST) or (shape <= floor).all():
                return base
            shape = shape * 0.97

    def focus(self, spots: Array, width: float) -> None:
        """Gather the lines of later grids at these spots too, within `width` standard deviations."""
        if len(spots):
            self._grids.clear()
            self._focus = sorted({*self._focus, *spots.tolist()})
            self.hierarchy.focus(self._focus, width)

    def _grid(self, resolution: Resolution) -> Grid:
        if resolution not in self._grids:
            if (steps := resolution.t.base) not in self._kept:
                shared = self.hierarchy.time_grading.time_grid(Count(steps, 1))
                self._kept[steps] = kept_times(self.problem, shared, 1, self.hierarchy.goal.times)
            self._grids[resolution] = self.hierarchy.grid(resolution, self._kept[steps])
        return self._grids[resolution]

    def probe(self, resolution: Resolution) -> Surface:
        """Solve on one grid, without an error bar."""
        return self.hierarchy.solve([self._grid(resolution)], False).surface

    def solve(self, base: tuple[int, ...], triple: tuple[int, ...]) -> tuple[Solution, float]:
        """Solve on three multiples of a base. Also return how many times too large the error is."""
        grids = [self._grid(Resolution.of(base, refinement)) for refinement in triple]
        solution = self.hierarchy.solve(grids, self.problem.engine.extrapolate is not False)
        return solution, self._error_ratio(solution.surface)

    def with_stable_steps(self, size: Array) -> Array:
        """Raise the steps for a tempered weight, whose form keeps a drift that needs steps below 1 / reversion."""
        option, scales = self.problem.option, self.problem.scales
        is_tempered = option.exercise == "american" and scales.feller_ratio > _TEMPERED
        steps = 4 * min(scales.reversion * option.maturity / 2, _MOST_STEPS_FOR_DRIFT) * is_tempered
        return np.maximum(size, [0, 0, steps, 0][: len(size)])

    def with_reason(self, solution: Solution) -> Solution:
        """Warn, of a solution that misses the tolerance, if it was memory that stopped the search."""
        warnings = (f"a finer grid would not fit in memory: {self._room}.",) if self._lacked_memory else ()
        return replace(solution, warnings=warnings)
