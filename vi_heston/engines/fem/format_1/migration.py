"""Turns a checkpoint of format 1 into the current format, by adding the plan of its grids.

A grid's key holds its counts of cells and steps, and a checksum of its nodes and times. What else went into the grid,
the spots that its lines gathered at, is found by trying each possibility against that checksum.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from itertools import chain, combinations, islice
from typing import Any

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.adaptivity.plan import plan_of, purpose_of
from vi_heston.engines.fem.format_1.domain import choose_domain, choose_weight
from vi_heston.engines.fem.format_1.mesh_lines import MeshGrading
from vi_heston.engines.fem.format_1.time_levels import TimeGrading, kept_times
from vi_heston.engines.fem.mesh.grading import Count
from vi_heston.engines.fem.mesh.grid import Grid
from vi_heston.engines.fem.mesh.mesh_lines import Resolution
from vi_heston.engines.run import Goal, Run
from vi_heston.errors import InputError
from vi_heston.parallel import on_first_rank
from vi_heston.problem import Problem
from vi_heston.results import Surface

_POINT_FOCUS = 0.07
_BOUNDARY_FOCUS = 0.2
_MOST_TRIED = 5000
_LARGE = 2_000_000
_MESH_KEY = "mesh"


def _foci(problem: Problem, goal: Goal) -> Iterator[tuple[float, ...]]:
    """Yield each set of requested spots that the lines may have gathered at, the likeliest first."""
    spots = sorted(set(problem.at.spot))
    lengths = range(1, len(spots) + 1)
    runs = (tuple(spots[start : start + n]) for n in lengths for start in range(len(spots) - n + 1))
    others = (subset for n in lengths[1:] for subset in combinations(spots, n))
    is_fixed = problem.engine.cells or problem.engine.steps
    return (
        (*goal.spots, *focus) for focus in islice(chain([()], runs, others), 1 if is_fixed else _MOST_TRIED)
    )


class _FirstRelease:
    """Makes a problem's grids as the first release did."""

    def __init__(self, problem: Problem, goal: Goal) -> None:
        self._problem = problem
        self._goal = goal
        self._domain = choose_domain(problem, goal.is_wide)
        self._times = TimeGrading(problem, goal.times)
        self._is_fixed = bool(problem.engine.cells or problem.engine.steps)
        width = _BOUNDARY_FOCUS if goal.spots else _POINT_FOCUS
        self._grading = cache(lambda focus: MeshGrading(problem, self._domain, focus, width))

    def _grid(self, resolution: Resolution, kept: Array, focus: tuple[float, ...]) -> Grid:
        time_grid = self._times.time_grid(resolution.t)
        if np.abs(time_grid.times - kept[:, None]).min(axis=1).max() > 1e-9 * self._problem.option.maturity:
            time_grid = self._times.time_grid(resolution.t, kept.tolist())
        grading = self._grading(focus)
        return Grid.of(
            resolution.key, grading.spots(resolution.x), grading.variances(resolution.y), time_grid, kept
        )

    def _fixed_grids(self) -> tuple[list[Resolution], Array]:
        """Return the resolutions and the kept times of a solve on the user's grid."""
        problem, engine = self._problem, self._problem.engine
        quarter = max((engine.steps or 0) // 4, 2)
        cells = engine.cells or (12 * quarter, 4 * quarter)
        x, y, t = map(Count.of, (cells[0], cells[1], engine.steps or 4 * max(cells[0] // 12, 2)))
        has_bar, fewest = engine.estimate_error is not False, self._times.fewest_steps
        if 4 * fewest > t.cells and fewest > 1 and has_bar:
            t = Count(fewest, 4)
        is_fine_enough = x.cells >= 16 and y.cells >= 8 and t.cells >= 4
        count = 3 if is_fine_enough and has_bar else 2 if engine.extrapolate else 1
        finest, kept = Resolution(x, y, t), np.unique(problem.at.time)
        if t.refinement >= 2 ** (count - 1):
            kept = kept_times(problem, self._times.time_grid(t), 4, is_large=finest.unknowns > _LARGE)
        return [finest, finest.halved(), finest.halved().halved()][:count], kept

    def _searched_grids(self, stored: Resolution) -> tuple[list[Resolution], Array]:
        """Return the resolutions and the kept times of the answer that a search made a grid for."""
        kept = kept_times(self._problem, self._times.time_grid(Count(stored.t.base, 1)), 1, self._goal.times)
        multiple = stored.x.refinement
        if not multiple == stored.y.refinement == stored.t.refinement:
            return [stored], kept
        unit, triple = (multiple // 6, (6, 3, 4)) if multiple % 6 == 0 else (max(multiple // 4, 1), (4, 2, 3))
        base = stored.x.base, stored.y.base, stored.t.base
        return [Resolution.of(base, unit * own) for own in triple], kept

    def plan(self, key: str) -> dict[str, Any] | None:
        """Return the plan of the grid with this key, or None if these rules give no such grid."""
        stored = Resolution(
            *(Count(int(base), int(times)) for base, times in re.findall(r"(\d+)x(\d+)-", key))
        )
        resolutions, kept = self._fixed_grids() if self._is_fixed else self._searched_grids(stored)
        for focus in _foci(self._problem, self._goal):
            if self._grid(stored, kept, focus).key == key:
                grids = [self._grid(resolution, kept, focus) for resolution in resolutions]
                weight = choose_weight(self._problem, self._domain.y_max)
                plan = plan_of(
                    purpose_of(self._problem, self._goal), grids, self._domain, weight, self._is_fixed
                )
                # Of several plans, the one whose own grid is the largest is resumed.
                return plan | {"unknowns": stored.unknowns}
        return None


def migrate(
    problem: Problem, run: Run, goal: Goal, solve: Callable[[Problem, Goal], Surface]
) -> tuple[str, ...]:
    """Give each state of format 1 its plan, and return a warning if one cannot be placed. `solve` stores nothing."""
    store, lost = run.checkpoints, []
    assert store is not None
    on_grids = (
        problem.replace({"engine.mesh": None, "engine.steps": None}) if problem.engine.mesh else problem
    )

    @cache
    def rules() -> _FirstRelease:
        return _FirstRelease(on_grids, goal)

    def plan_of_grid(key: str) -> dict[str, Any] | None:
        # That release took fewer problems than this one.
        with suppress(InputError, ArithmeticError):
            return rules().plan(key)
        return None

    for key in list(store.unplanned):
        if key == _MESH_KEY:
            # Its libraries take long to load.
            from vi_heston.engines.fem.format_1.mesh_state import plan_on_mesh

            plan = plan_on_mesh(problem, run, goal, key, lambda own: solve(on_grids, own))
        else:
            plan = on_first_rank(run.comm, partial(plan_of_grid, key))
        if plan:
            step, count = store.unplanned[key]["facts"]["step"], store.unplanned[key]["arrays"]["history"]
            store.add_plan(run.comm, key, {"plan": plan, "levels": [step - back for back in range(count)]})
        else:
            lost.append(key)
    warning = (
        f"the checkpoint has format 1, and {len(lost)} of its grids are none that this command would have made. "
        "Their work was not used."
    )
    return (warning,) if lost else ()
