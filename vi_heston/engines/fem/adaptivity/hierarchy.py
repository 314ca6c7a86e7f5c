"""One problem, solved on tensor grids of any resolution."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from vi_heston.arrays import Array
from vi_heston.engines.fem.adaptivity.error_estimate import ErrorEstimate
from vi_heston.engines.fem.adaptivity.plan import plan_of, purpose_of, stored_domain
from vi_heston.engines.fem.formulation.knock_in import waiting_columns
from vi_heston.engines.fem.formulation.moving_frame import MovingFrame
from vi_heston.engines.fem.formulation.weight import Weight, choose_weight
from vi_heston.engines.fem.grid_ranks import ranks_along_axes, solve_on_ranks, solver_bytes
from vi_heston.engines.fem.grid_solve import Frames, Task, solve_level
from vi_heston.engines.fem.mesh.domain import choose_domain
from vi_heston.engines.fem.mesh.grid import Grid
from vi_heston.engines.fem.mesh.layout import Layout
from vi_heston.engines.fem.mesh.mesh_lines import MeshGrading, Resolution
from vi_heston.engines.fem.mesh.second_factor import planes_for
from vi_heston.engines.fem.mesh.time_grid import TimeGrading, TimeGrid
from vi_heston.engines.fem.tangent import solve_tangents
from vi_heston.engines.run import Goal, Run
from vi_heston.errors import InputError
from vi_heston.obstacle.settings import SolverSettings
from vi_heston.parallel import require_memory
from vi_heston.problem import Problem
from vi_heston.problem.bounds import dividend_at
from vi_heston.problem.parameters import Shift
from vi_heston.results import Surface
from vi_heston.results.field import Axis, Piece
from vi_heston.results.shards import Shard

# A price and its theta in double precision, and a flag for contact.
_BYTES_PER_KEPT_VALUE = 17
# The iterations stop on residuals, which can understate their error.
_SOLVER_MARGIN = 5
_STIFFER_AT_PEAKS = 1e-6
_LEAST_EPSILON = 1e-16
# How many standard deviations wide the lines gather, along a boundary.
_BOUNDARY_FOCUS = 0.2
# A surface keeps this many times that were not asked for, and up to this many dates.
_EXTRA_FRAMES = 8
_MOST_DATES = 64


@dataclass(frozen=True, eq=False)
class Level:
    """The solution on one grid. `layers` has the live option's, and then a knock-in's before it reaches a barrier."""

    layers: list[Shard]
    violation: float
    stats: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Solution:
    surface: Surface
    stats: dict[str, Any]
    """The counts on the finest grid."""
    warnings: tuple[str, ...] = ()
    origin: "tuple[GridHierarchy, Sequence[Grid]] | None" = None
    """What solved the surface's fields, and on which grids."""
    piece: Piece | None = None
    """This rank's part of a user's mesh."""

    def tangents(self, times: Array, shifts: Sequence[Shift], grids: int) -> list[list[Shard]]:
        """Return the price's derivatives in the shifts at some kept times, for so many grids and each layer."""
        assert self.origin is not None
        hierarchy, own = self.origin
        return [hierarchy.tangents(replace(grid, kept=times), shifts) for grid in own[:grids]]


def solver_settings(problem: Problem, tolerance: float) -> SolverSettings:
    engine, model = problem.engine, problem.model
    # In the exercise region psi - u = epsilon |r K - q S|, so this keeps it well inside the tolerance.
    epsilon = (
        tolerance / 10 / max(1.0, *map(abs, (*model.rate_curve.zero_rates, *model.yield_curve.zero_rates)))
    )
    if not (table := problem.option.payoff_table) or not table.is_convex:
        # At a step or a peak the obstacle's force grows without bound as the cells shrink.
        epsilon = max(epsilon * _STIFFER_AT_PEAKS, _LEAST_EPSILON)
    return SolverSettings(
        tolerance, engine.penalty or epsilon, engine.method == "vi", engine.petsc_options or "", "engine."
    )


def kept_times(
    problem: Problem,
    time_grid: TimeGrid,
    refinement: int,
    wanted: Sequence[float] = (),
    is_large: bool = False,
) -> Array:
    """Return the requested times, some dates, and either the wanted times or a few that every refinement has anyway."""
    shared = time_grid.times[::refinement][:0:-1]
    extra = np.array(wanted or shared[:: -(-len(shared) // (3 if is_large else _EXTRA_FRAMES)) or 1])
    events, is_bermudan = (
        sorted(time_grid.events.items(), reverse=True),
        problem.option.exercise == "bermudan",
    )
    if dates := [
        time_grid.times[step]
        for step, event in events
        if (event.exercise and (is_bermudan or event.dividend))
        or time_grid.times[step] == problem.option.exercise_start
    ]:
        dates = dates[:: -(-len(dates) // _MOST_DATES)]
        extra = np.array(dates) if is_bermudan else np.append(extra, dates)
    option = problem.option
    if option.type == "call" and option.exercise == "american" and dividend_at(problem, option.maturity):
        extra = np.append(extra, option.maturity)
    kept, slack = list(np.unique(problem.at.time)), problem.option.date_tolerance
    for time in extra:
        if np.abs(np.array(kept) - time).min() > slack:
            kept.append(time)
    return np.sort(kept)


class GridHierarchy:
    """Makes grids for one problem, and solves on each of them once."""

    def __init__(self, problem: Problem, run: Run, settings: SolverSettings, goal: Goal) -> None:
        self.problem = problem
        self.run = run
        self.settings = settings
        self.goal = goal
        domain = choose_domain(problem, goal.is_wide, goal.top_variance)
        self.weight = choose_weight(problem, max(-domain.x_min, domain.x_max), domain.y_max)
        self.planes = planes_for(problem)
        if self.planes:
            domain = self.planes.with_truncation(domain)
            self.weight = replace(self.weight, second=self.planes.weight)
        self.domain = domain
        frame = self.frame = None if goal.keeps_every_step else MovingFrame.where_it_pays(problem)
        self._meshed = (frame.in_forwards, frame.domain_in_forwards(domain)) if frame else (problem, domain)
        self._focus = goal.spots, _BOUNDARY_FOCUS
        self.time_grading = TimeGrading(self._meshed[0], goal.times)
        self._layers = 2 if problem.option.knock_in else 1
        self.history: list[dict[str, Any]] = []
        self._purpose = purpose_of(problem, goal) if run.checkpoints else ""
        self._levels: dict[str, Level] = {}

    def forget(self) -> None:
        """Let go of the solutions so far, before the mesh lines change."""
        self._levels.clear()

    def focus(self, spots: Sequence[float], width: float) -> None:
        """Gather lines at requested points near the exercise boundary, where extrapolation does not help."""
        self.forget()
        self._focus = (*self.goal.spots, *spots), _BOUNDARY_FOCUS if self.goal.spots else width
        self.__dict__.pop("mesh_grading", None)

    @cached_property
    def mesh_grading(self) -> MeshGrading:
        return MeshGrading(*self._meshed, *self._focus)

    def _most_frames(self, resolution: Resolution) -> int:
        if self.goal.keeps_every_step:
            return resolution.t.cells + self.time_grading.fewest_steps
        extra = len(self.goal.times) or _EXTRA_FRAMES
        return len(self.problem.at.time) + extra + min(len(self.time_grading.breaks), _MOST_DATES)

    def _ranks(self, cells: Sequence[int], all_ranks: bool) -> tuple[int, ...]:
        return ranks_along_axes(self.problem, [count + 1 for count in cells], self.run.comm.size, all_ranks)

    def kept_bytes(self, resolution: Resolution, all_ranks: bool = False) -> float:
        """Estimate the memory that one rank needs for its share of a grid's kept times."""
        values = self._layers * resolution.unknowns * self._most_frames(resolution)
        return values * _BYTES_PER_KEPT_VALUE / prod(self._ranks(resolution.cells, all_ranks))

    def bytes_per_rank(self, resolution: Resolution, all_ranks: bool = False) -> float:
        """Estimate the memory that one rank needs to solve on a grid and to keep its share."""
        sizes, ranks = [cells + 1 for cells in resolution.cells], self._ranks(resolution.cells, all_ranks)
        longest_step = 2 * self.domain.horizon / resolution.t.cells
        solving = self._layers * solver_bytes(self.problem, self.settings, sizes, ranks, longest_step)
        return solving + self.kept_bytes(resolution, all_ranks)

    def require_room(self, resolution: Resolution) -> None:
        """Refuse a user's grid that is too large for the memory, or for PETSc's integers."""
        setting, comm = f"engine.cells = {resolution.cells}", self.run.comm
        coarser = sum(map(self.kept_bytes, (resolution.halved(), resolution.halved().halved())))
        require_memory(comm, self.bytes_per_rank(resolution, True) + coarser, setting)
        entries = 3 ** len(resolution.cells) * resolution.unknowns // comm.size
        if max(resolution.unknowns, entries) > np.iinfo(PETSc.IntType).max:
            raise InputError(
                f"{setting} is more than this PETSc's integers can count. Use a smaller grid or more ranks."
            )

    def grid(self, resolution: Resolution, kept: Array) -> Grid:
        """Make the grid of a resolution, on which the increasing times `kept` are levels."""
        spots, variances = self.mesh_grading.spots(resolution.x), self.mesh_grading.variances(resolution.y)
        time_grid = self.time_grading.time_grid(resolution.t)
        kept = self.frame.resolved(kept) if self.frame else kept
        if np.abs(time_grid.times - kept[:, None]).min(axis=1).max() > self.problem.option.date_tolerance:
            time_grid = self.time_grading.time_grid(resolution.t, kept.tolist())
        if self.frame:
            # The seed keeps its key apart from that of the same lines at rest.
            return Grid.of(resolution.key, spots / self.frame.growth, variances, time_grid, kept, seed=1)
        planes = self.planes.nodes(resolution.z) if self.planes and resolution.z else None
        return Grid.of(resolution.key, spots, variances, time_grid, kept, planes=planes)

    def _on_ranks[T](self, grid: Grid, ranks: Sequence[int], solve: Callable[[Layout], T]) -> T | None:
        spots = grid.spots * (self.frame.growth if self.frame else 1)
        return solve_on_ranks(self.problem, [spots, *grid.axes[1:]], ranks, self.run.comm, solve)

    def _shards(self, grid: Grid, lines: range, layers: list[list[Array]]) -> list[Shard]:
        """Wrap this rank's arrays of each layer. A rank that took no part has no lines and no arrays."""
        problem = self.problem
        second = None if grid.planes is None else Axis(problem.axes[2], grid.planes)
        columns = [
            slice(None),
            *([waiting_columns(problem, grid.spots)[0]] if problem.option.knock_in else []),
        ]
        return [
            Shard(
                self.run.comm,
                problem.option.strike * grid.spots[own],
                grid.variances,
                grid.kept,
                second,
                lines,
                series,
            )
            for own, series in zip(columns, layers or [[]] * len(columns), strict=True)
        ]

    def tangents(self, grid: Grid, shifts: Sequence[Shift]) -> list[Shard]:
        """Return for each layer the price's derivative in each shift, at the grid's kept times."""
        name = f"{len(shifts)} sensitivities on {' x '.join(map(str, grid.cells))} cells"
        settings = replace(self.settings, bound_constrained=False)
        task = Task(self.problem, name, grid, self.weight, self.domain.on_barrier, settings, {})

        def solve(layout: Layout) -> tuple[range, list[list[Array]]]:
            run = Run(layout.comm, self.run.progress)
            return layout.lines, list(
                map(list, solve_tangents(task, shifts, layout, run, self.frame is not None))
            )

        return self._shards(
            grid, *self._on_ranks(grid, self._ranks(grid.cells, False), solve) or (range(0), [])
        )

    def _solve_layout(self, task: Task, layout: Layout) -> Frames:
        grid, frame = task.grid, self.frame
        run = replace(self.run, comm=layout.comm)
        if frame is None:
            return solve_level(task, layout, run)
        frames = solve_level(replace(task, problem=frame.in_forwards), layout, run)
        for i, time in enumerate(grid.time_grid.times[np.unique(grid.kept_steps)]):
            frames.values[i], frames.theta[i] = frame.in_spots(
                grid.spots, layout.axes[0], time, frames.values[i], frames.theta[i]
            )
        return frames

    def _level(self, grid: Grid, plan: dict[str, Any], all_ranks: bool) -> Level:
        name = f"{' x '.join(map(str, grid.cells))} cells, {grid.time_grid.steps} steps"
        task = Task(self.problem, name, grid, self.weight, self.domain.on_barrier, self.settings, plan)
        ranks = self._ranks(grid.cells, all_ranks)
        lines, layers, totals = range(0), [], None
        if solved := self._on_ranks(
            grid, ranks, lambda layout: (layout.lines, self._solve_layout(task, layout))
        ):
            lines, frames = solved
            layers = [layer.stacked(grid, len(lines)) for layer in (frames, frames.waiting) if layer]
            totals = frames.violation, frames.counts(grid)
        violation, counts = self.run.comm.bcast(totals)
        self.history.append({"cells": grid.cells, "unknowns": grid.unknowns, **counts})
        return Level(
            self._shards(grid, lines, layers), violation, self.history[-1] | {"process_grid": list(ranks)}
        )

    def solve(self, grids: Sequence[Grid], extrapolate: bool, is_fixed: bool = False) -> Solution:
        """Solve on the finest grid, one half as fine, and a third; the coarsest first, and none of them twice.

        If the user fixed the finest grid, all ranks work on it.
        """
        plan = {}
        if self.run.checkpoints:
            plan = plan_of(self._purpose, grids, self.domain, self.weight, is_fixed, self.frame is not None)
        for grid in sorted(grids, key=lambda grid: len(grid.spots)):
            if grid.key not in self._levels:
                self._levels[grid.key] = self._level(grid, plan, is_fixed and grid is grids[0])
        levels, domain = [self._levels[grid.key] for grid in grids], self.domain
        estimate = ErrorEstimate(
            domain.truncation, _SOLVER_MARGIN * self.settings.tolerance + 2 * levels[0].violation
        )
        surface = None
        for layer, problem in enumerate([self.problem.knocked_in, self.problem][: self._layers]):
            bare = Surface(
                problem, (), domain.spot_range, domain.variance_range, extrapolate, estimate, None, surface
            )
            surface = bare.with_shards([level.layers[layer] for level in levels])
        assert surface is not None
        return Solution(surface, levels[0].stats, origin=(self, grids))

    def solve_as_stored(self, extrapolate: bool) -> Solution | None:
        """Solve on the grids that a checkpoint was made for, whatever today's rules would choose."""
        if not (plan := self.run.stored_plan(self._purpose)):
            return None
        stored = copy.copy(self)
        stored.frame = MovingFrame(self.problem) if plan.get("is_in_frame") else None
        stored.domain = stored_domain(plan, self.domain)
        stored.weight = replace(Weight(**plan["weight"]), second=self.weight.second)
        return stored.solve(
            [Grid.from_dict(grid) for grid in plan["grids"]], extrapolate, bool(plan["stride"])
        )
