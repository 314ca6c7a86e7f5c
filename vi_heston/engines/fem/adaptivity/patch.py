"""Solves a problem for one patch of times and variances, on meshes that are fitted to wishes for their cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vi_heston.engines.fem.adaptivity.hierarchy import GridHierarchy, Solution, solver_settings
from vi_heston.engines.fem.adaptivity.search import FIRST, Search
from vi_heston.engines.fem.mesh.domain import Domain
from vi_heston.engines.fem.mesh.grading import Count
from vi_heston.engines.fem.mesh.mesh_lines import Resolution
from vi_heston.engines.fem.mesh.spacing import Design
from vi_heston.engines.run import Goal, Run
from vi_heston.problem import Problem
from vi_heston.problem.bounds import price_size

# The three grids of an answer are these multiples of a base, in space and in time. Both coarser ones have half the
# steps. If they were coarsened alike, the errors of the steps and of the cells could cancel on both.
_TRIPLE = ((FIRST, FIRST), (3, 3), (4, 3))
_SCOUT = ((2, 2),)
# The solver meets no tolerance below this share of the largest price, which counts as at least the next number.
_ROUNDING = 4e-15
_LEAST_SIZE = 0.02


@dataclass(frozen=True)
class Patch:
    """A patch is the part of a solution at some times and in a range of variances."""

    name: str
    """This tells the patch's checkpoints from those of the others."""
    times: tuple[float, ...]
    variances: tuple[float, float]
    """The mesh is graded for the variances between these."""
    top_variance: float
    """The solution is wanted up to this variance, at whatever accuracy."""
    spots: tuple[float, ...]
    """The domain holds these spots."""
    solver_tolerance: float


def _rounding(problem: Problem, domain: Domain) -> float:
    """Return the least tolerance that the solver can meet. On a narrow domain around the strike, prices are small."""
    option = problem.option
    spots = option.strike * np.exp(np.linspace(domain.x_min, domain.x_max, 33))
    largest = np.abs(
        option.payoff_at(option.maturity, spots, domain.y_max) / price_size(problem, spots)
    ).max()
    return _ROUNDING * float(np.clip(largest, _LEAST_SIZE, 1))


class PatchSolver:
    """Solves from the maturity back to a patch's first time, on a domain that is sized for that horizon."""

    def __init__(self, problem: Problem, run: Run, patch: Patch) -> None:
        self.patch = patch
        at = {"time": patch.times, "variance": patch.variances, "spot": patch.spots}
        own = problem.model_copy(update={"at": problem.at.model_copy(update=at)})
        goal = Goal(is_wide=True, top_variance=patch.top_variance, name=patch.name)
        self.hierarchy = GridHierarchy(own, run, solver_settings(own, patch.solver_tolerance), goal)
        tolerance = max(patch.solver_tolerance, _rounding(own, self.hierarchy.domain))
        self.hierarchy.settings = solver_settings(own, tolerance)
        self._background = self.hierarchy.mesh_grading
        self._search = Search(self.hierarchy, lambda surface: 0.0)

    def _base(self, design: Design) -> tuple[tuple[int, ...], bool]:
        """Fit the mesh lines to the design. Return the base of its grids, and whether the limits allow them all."""
        hierarchy = self.hierarchy
        hierarchy.forget()
        hierarchy.mesh_grading, cells = self._background.fitted(
            design.in_spot, design.in_variance, design.cells
        )
        planes = [design.planes * hierarchy.planes.first_cells] if hierarchy.planes else []
        steps = design.steps * hierarchy.time_grading.stretches
        # Each time that is kept takes a step of the base. Many of them must not take those before the first.
        steps += max(FIRST * hierarchy.time_grading.fewest_steps - steps / 2, 0)
        size = self._search.with_stable_steps(np.array([*cells, steps, *planes]))
        base = self._search.base_for(size)
        return base, bool((FIRST * (np.array(base) + 0.5) >= size).all())

    def _solve(self, base: tuple[int, ...], multiples: Sequence[tuple[int, int]]) -> Solution:
        kept = np.array(self.patch.times)
        grids = [
            self.hierarchy.grid(replace(Resolution.of(base, in_space), t=Count(base[2], in_time)), kept)
            for in_space, in_time in multiples
        ]
        return self.hierarchy.solve(grids, extrapolate=False)

    def scout(self, design: Design) -> Solution:
        """Solve on one grid that is a third as fine as the design, without an error bar."""
        return self._solve(self._base(design)[0], _SCOUT)

    def solve(self, design: Design) -> tuple[Solution, bool]:
        """Solve on three grids. Also return whether the limits on unknowns and memory allowed the whole design."""
        base, has_room = self._base(design)
        solution = self._solve(base, _TRIPLE)
        return solution if has_room else self._search.with_reason(solution), has_room

    def solve_as_stored(self) -> Solution | None:
        """Solve on the grids of a checkpoint of this patch, if there is one."""
        return self.hierarchy.solve_as_stored(extrapolate=False)
