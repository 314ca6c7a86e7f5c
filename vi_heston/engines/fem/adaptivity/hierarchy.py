"""One problem, solved on tensor grids of any resolution."""

import copy
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from vi_heston.arrays import Array
from vi_heston.engines.fem.adaptivity.error_estimate import ErrorEstimate, Truncation
from vi_heston.engines.fem.formulation.knock_in import waiting_columns
from vi_heston.engines.fem.formulation.moving_frame import MovingFrame
from vi_heston.engines.fem.formulation.weight import Weight, choose_weight
from vi_heston.engines.fem.grid_solve import Frames, Task, solve_level
from vi_heston.engines.fem.mesh.domain import choose_domain
from vi_heston.engines.fem.mesh.grid import Grid
from vi_heston.engines.fem.mesh.mesh_lines import MeshGrading, Resolution
from vi_heston.engines.fem.mesh.partition import even_cuts
from vi_heston.engines.fem.mesh.rate_lines import RateLines
from vi_heston.engines.fem.mesh.strip import Strip
from vi_heston.engines.fem.mesh.time_grid import TimeGrading, TimeGrid
from vi_heston.engines.fem.step_solver import suits_stencils
from vi_heston.engines.fem.tangent import solve_tangents
from vi_heston.engines.run import Goal, Run
from vi_heston.errors import InputError
from vi_heston.obstacle.newton import SolverSettings
from vi_heston.parallel import Comm, collective_errors, require_memory
from vi_heston.problem import Problem
from vi_heston.problem.bounds import dividend_at
from vi_heston.problem.parameters import Shift
from vi_heston.results import Field, Surface
from vi_heston.results.field import Piece, grid_piece
from vi_heston.results.rate_field import RateField

# With PETSc's matrices, and the share of that which stencils take.
_BYTES_PER_UNKNOWN, _WITH_STENCILS, _BYTES_PER_KEPT_VALUE = 1300, 0.6, 17
# Planes in the short rate share one plane's matrices.
_BYTES_ON_PLANES = 200
# Times the spots to the power 1.5, while the compressed integral is made.
_BYTES_FOR_JUMPS = 1_000
# While a surface is gathered, a rank holds the message, its parts and the whole.
_COPIES_WHILE_GATHERING = 3
# Below this many unknowns a rank spends longer on messages than it saves.
_UNKNOWNS_PER_RANK = 5_000
# Every rank gets the whole surface, so a larger one keeps only some of its lines of variance.
_SURFACE_NODES, _SURFACE_VALUES = 1_200_000, 12_000_000
# The iterations stop on residuals, which can understate their error.
_SOLVER_MARGIN = 5
_STIFFER_AT_PEAKS, _LEAST_EPSILON = 1e-6, 1e-16
# How many standard deviations wide the lines gather, along a boundary.
_BOUNDARY_FOCUS = 0.2
_EXTRA_FRAMES, _MOST_DATES = 8, 64
_RANGES = ("on_barrier", "spot_range", "variance_range")


@dataclass(frozen=True, eq=False)
class Level:
    field: Field | RateField
    piece: Piece | None
    violation: float
    stats: dict[str, Any]
    waiting: Field | RateField | None = None
    """For a knock-in: its price before it has reached a barrier. `field` is then the live option's."""


@dataclass(frozen=True, eq=False)
class Solution:
    surface: Surface
    finest: Level
    warnings: tuple[str, ...] = ()
    origin: "tuple[GridHierarchy, Sequence[Grid]] | None" = None
    """What solved the surface's fields, and on which grids."""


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


def purpose_of(problem: Problem, goal: Goal) -> str:
    """What stored grids were made for. Those for one payoff function may lack the dates and kinks of another."""
    purpose, option = "boundary" if goal.is_wide else "prices", problem.option
    if not option.has_code:
        return purpose
    spots, times = option.strike * np.geomspace(0.1, 10, 1001), np.linspace(0, option.maturity, 1001)
    samples = np.array(
        [option.payoff_at(time, spots, max(problem.at.variance)) for time in times], np.float32
    )
    return f"{purpose} of the function {zlib.crc32(samples.tobytes()):08x}"


def kept_times(
    problem: Problem,
    time_grid: TimeGrid,
    refinement: int,
    wanted: Sequence[float] = (),
    is_large: bool = False,
) -> Array:
    """The requested times, some dates, and either the wanted times or a few that every refinement has anyway."""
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


def row_stride(unknowns: int, frames: int) -> int:
    return int(2 ** np.ceil(np.log2(max(1, unknowns / _SURFACE_NODES, unknowns * frames / _SURFACE_VALUES))))


class GridHierarchy:
    """Every rank gets each level's field, which is solved once."""

    def __init__(self, problem: Problem, run: Run, settings: SolverSettings, goal: Goal) -> None:
        domain, self.goal = choose_domain(problem, goal.is_wide), goal
        self.problem, self.domain, self.run, self.settings = problem, domain, run, settings
        self.weight = choose_weight(problem, max(-domain.x_min, domain.x_max), domain.y_max)
        # A checkpoint of format 1 was made without the frame.
        is_old = run.checkpoints is not None and run.checkpoints.has_format_1
        frame = self.frame = None if is_old or goal.keeps_every_step else MovingFrame.where_it_pays(problem)
        self._meshed = (frame.in_forwards, frame.domain_in_forwards(domain)) if frame else (problem, domain)
        self._focus = goal.spots, _BOUNDARY_FOCUS
        self.time_grading = TimeGrading(self._meshed[0], goal.times, run.checkpoints)
        self.rate_lines = RateLines(problem) if problem.has_rate_axis else None
        self._layers = 2 if problem.option.knock_in else 1
        self.history: list[dict[str, Any]] = []
        self._purpose = purpose_of(problem, goal) if run.checkpoints else ""
        self._levels: dict[str, Level] = {}

    def focus(self, spots: Sequence[float], width: float) -> None:
        """Gather lines at requested points near the exercise boundary, where extrapolation does not help."""
        self._levels.clear()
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

    def surface_bytes(self, resolution: Resolution) -> float:
        """Of a grid's field with all its lines, of which every rank gets a copy."""
        return self._layers * resolution.unknowns * self._most_frames(resolution) * _BYTES_PER_KEPT_VALUE

    def bytes_per_rank(self, resolution: Resolution, stride: int = 1) -> float:
        """To solve on one grid, and then to gather every `stride`th line of it."""
        ranks, surface = (
            min(self.run.comm.size, (resolution.y.cells + 1) // 2),
            self.surface_bytes(resolution),
        )
        is_lean = suits_stencils(self.problem, self.settings, 2 * self.domain.horizon / resolution.t.cells)
        planes = resolution.r.cells + 1 if resolution.r else 1
        solving = (
            self._layers
            * resolution.unknowns
            / ranks
            * (
                _BYTES_PER_UNKNOWN * (_WITH_STENCILS if is_lean else 1) / planes
                + _BYTES_ON_PLANES * (planes > 1)
            )
        )
        spots = resolution.x.cells + 1 if self.problem.model.active_jumps else 0
        jumps = self._layers * min(20 * spots**2, _BYTES_FOR_JUMPS * spots**1.5)
        return surface / ranks + jumps + max(solving, _COPIES_WHILE_GATHERING * surface / stride)

    def require_room(self, resolution: Resolution) -> None:
        setting = (
            f"engine.cells = {[count.cells for count in (resolution.x, resolution.y, resolution.r) if count]}"
        )
        stride = row_stride(resolution.unknowns, self._most_frames(resolution))
        coarser = sum(map(self.surface_bytes, (resolution.halved(), resolution.halved().halved()))) / stride
        require_memory(self.run.comm, self.bytes_per_rank(resolution, stride) + coarser, setting)
        if (
            max(resolution.unknowns, 9 * resolution.unknowns // self.run.comm.size)
            > np.iinfo(PETSc.IntType).max
        ):
            raise InputError(
                f"{setting} is more than this PETSc's integers can count. Use a smaller grid or more ranks."
            )

    def grid(self, resolution: Resolution, kept: Array) -> Grid:
        """`kept` are increasing times."""
        spots, variances = self.mesh_grading.spots(resolution.x), self.mesh_grading.variances(resolution.y)
        time_grid = self.time_grading.time_grid(resolution.t)
        kept = self.frame.resolved(kept) if self.frame else kept
        if np.abs(time_grid.times - kept[:, None]).min(axis=1).max() > self.problem.option.date_tolerance:
            time_grid = self.time_grading.time_grid(resolution.t, kept.tolist())
        if self.frame:
            # The seed keeps its key apart from that of the same lines at rest.
            return Grid.of(resolution.key, spots / self.frame.growth, variances, time_grid, kept, seed=1)
        rates = self.rate_lines.offsets(resolution.r) if self.rate_lines and resolution.r else None
        return Grid.of(resolution.key, spots, variances, time_grid, kept, rates=rates)

    def _strip(self, grid: Grid, comm: Comm) -> Strip:
        spots, cuts = (
            grid.spots * (self.frame.growth if self.frame else 1),
            even_cuts(len(grid.variances), comm.size),
        )
        return Strip(spots, grid.variances, cuts, comm.rank, self.problem.scales.correlation < 0)

    def _solve_strip(self, task: Task, comm: Comm) -> tuple[Strip, Frames]:
        grid, frame, run, strip = (
            task.grid,
            self.frame,
            replace(self.run, comm=comm),
            self._strip(task.grid, comm),
        )
        if frame is None:
            return strip, solve_level(task, strip, run)
        frames = solve_level(replace(task, problem=frame.in_forwards), strip, run)
        for i, time in enumerate(grid.time_grid.times[np.unique(grid.kept_steps)]):
            frames.values[i], frames.theta[i] = frame.in_spots(
                grid.spots, strip.spot_lines, time, frames.values[i], frames.theta[i]
            )
        return strip, frames

    def _solve_on[T](self, grid: Grid, all_ranks: bool, solve: Callable[[Comm], T]) -> T | None:
        """Solve on as many of the first ranks as are useful. The others wait, and hear of a failure."""
        whole, unknowns = self.run.comm, len(grid.spots) * len(grid.variances)
        useful = whole.size if all_ranks else max(unknowns // _UNKNOWNS_PER_RANK, 1)
        ranks = min(whole.size, len(grid.variances) // 2, useful)
        comm = whole if ranks == whole.size else whole.Split(0 if whole.rank < ranks else MPI.UNDEFINED)
        solved = None
        try:
            with collective_errors(whole if comm is not whole else MPI.COMM_SELF):
                if comm != MPI.COMM_NULL:
                    solved = solve(comm)
        finally:
            if comm is not whole and comm != MPI.COMM_NULL:
                comm.Free()
        return solved

    def tangents(self, grid: Grid, shifts: Sequence[Shift]) -> list[Array]:
        """For each layer: the derivatives [time, shift, variance, spot] at the grid's kept times."""
        name = f"{len(shifts)} sensitivities on {len(grid.spots) - 1} x {len(grid.variances) - 1} cells"
        settings = replace(self.settings, bound_constrained=False)
        task = Task(self.problem, name, grid, self.weight, self.domain.on_barrier, settings, {})

        def solve(comm: Comm) -> list[Array]:
            run = Run(comm, self.run.progress)
            return solve_tangents(task, shifts, self._strip(grid, comm), run, self.frame is not None)

        parts = filter(None, self.run.comm.allgather(self._solve_on(grid, False, solve)))
        return [np.concatenate(pieces, axis=2) for pieces in zip(*parts, strict=True)]

    def _piece(self, grid: Grid, solved: tuple[Strip, Frames] | None) -> Piece | None:
        """This rank's strip, with the next rank's first line to close its cells."""
        comm, width = self.run.comm, len(grid.spots)
        series = (
            [grid.by_kept_time(frames) for frames in (solved[1].values, solved[1].contact)] if solved else []
        )
        above = [*comm.allgather([[frame[:width] for frame in frames] for frames in series]), []][
            comm.rank + 1
        ]
        if not solved:
            return None
        if above:
            series = [list(map(np.append, *both)) for both in zip(series, above, strict=True)]
        rows = solved[0].rows
        return grid_piece(grid.spots, grid.variances[rows.start : rows.stop + 1], len(rows) * width, *series)

    def _level(self, grid: Grid, plan: dict[str, Any], stride: int, all_ranks: bool) -> Level:
        problem, comm, spots, variances = self.problem, self.run.comm, grid.spots, grid.variances
        cells, unknowns = grid.cells, grid.unknowns
        name = f"{' x '.join(map(str, cells))} cells, {grid.time_grid.steps} steps"
        task = Task(problem, name, grid, self.weight, self.domain.on_barrier, self.settings, plan)
        solved = self._solve_on(grid, all_ranks, partial(self._solve_strip, task))
        lines, part = np.union1d(np.arange(0, cells[1], min(stride, len(variances) // 8 + 1)), cells[1]), None
        if solved:
            strip, frames = solved
            own = lines[(lines >= strip.rows.start) & (lines < strip.rows.stop)] - strip.rows.start
            arrays = [
                np.array(
                    [
                        frame.reshape(len(strip.rows), -1)[own if stride > 1 else ...]
                        for frame in grid.by_kept_time(series)
                    ]
                )
                for layer in filter(None, (frames, frames.waiting))
                for series in layer.series
            ]
            part = arrays, frames.violation, frames.counts(grid)
        parts = [part for part in (comm.allgather(part) if comm.size > 1 else [part]) if part]
        arrays = [
            np.concatenate(pieces, axis=1) if pieces[1:] else pieces[0]
            for pieces in zip(*(p[0] for p in parts), strict=True)
        ]

        def field_of(own_spots: Array, series: list[Array]) -> Field | RateField:
            axes = problem.option.strike * own_spots, variances[lines], grid.kept
            if grid.rates is None:
                values, theta, contact = series
                return Field(*axes, values, theta, contact)
            values, theta, contact = (part.reshape(*part.shape[:2], len(grid.rates), -1) for part in series)
            return RateField(*axes, values, theta, contact, grid.rates)

        field = field_of(spots, arrays[:3])
        waiting = (
            field_of(spots[waiting_columns(problem, spots)[0]], arrays[3:])
            if problem.option.knock_in
            else None
        )
        is_thinned = all_ranks and len(lines) < len(variances)
        piece = self._piece(grid, solved) if is_thinned and not waiting and grid.rates is None else None
        self.history.append({"cells": cells, "unknowns": unknowns, **parts[0][2]})
        return Level(field, piece, parts[0][1], self.history[-1], waiting)

    def _plan(self, grids: Sequence[Grid], stride: int | None) -> dict[str, Any]:
        domain, is_an_answer = self.domain, stride is not None or len(grids) == 3
        return {
            "purpose": self._purpose if is_an_answer else "probe",
            "unknowns": grids[0].unknowns,
            "grids": [grid.to_dict() for grid in grids],
            "stride": stride,
            "is_in_frame": self.frame is not None,
            "weight": self.weight.to_dict(),
            "truncation": {name: values.tolist() for name, values in vars(domain.truncation).items()},
            **{name: np.array(getattr(domain, name)).tolist() for name in _RANGES},
        }

    def solve(self, grids: Sequence[Grid], extrapolate: bool, stride: int | None = None) -> Solution:
        """On the finest grid, then one half as fine, then a third. Each is solved once, the coarsest first.

        A user's grid is solved by all ranks, and the surface keeps every `stride`th line of its variances.
        """
        plan = self._plan(grids, stride) if self.run.checkpoints else {}
        for grid in sorted(grids, key=lambda grid: len(grid.spots)):
            if grid.key not in self._levels:
                self._levels[grid.key] = self._level(
                    grid, plan, stride or 1, bool(stride) and grid is grids[0]
                )
        levels, domain = [self._levels[grid.key] for grid in grids], self.domain
        estimate = ErrorEstimate(
            domain.truncation, _SOLVER_MARGIN * self.settings.tolerance + 2 * levels[0].violation
        )

        def surface_of(problem: Problem, found: list[Any], live: Surface | None) -> Surface:
            ranges = domain.spot_range, domain.variance_range
            if not problem.has_rate_axis:
                return Surface(problem, tuple(found), *ranges, extrapolate, estimate, knocked_in=live)
            whole = Surface(
                problem, (), *ranges, extrapolate, estimate, knocked_in=live, rate_fields=tuple(found)
            )
            return whole.at_rate(problem.at.reported_rates[0])

        live = surface_of(self.problem.knocked_in, [level.field for level in levels], None)
        waiting = [level.waiting for level in levels if level.waiting]
        return Solution(
            surface_of(self.problem, waiting, live) if waiting else live, levels[0], origin=(self, grids)
        )

    def solve_as_stored(self, extrapolate: bool) -> Solution | None:
        """On the grids that a checkpoint was made for, whatever today's rules would choose."""
        if not (plan := self.run.stored_plan(self._purpose)):
            return None
        stored = copy.copy(self)
        stored.frame = MovingFrame(self.problem) if plan.get("is_in_frame") else None
        truncation = Truncation(**{name: np.array(values) for name, values in plan["truncation"].items()})
        ranges: dict[str, Any] = {name: tuple(plan[name]) for name in _RANGES}
        stored.domain, stored.weight = (
            replace(self.domain, truncation=truncation, **ranges),
            Weight(**plan["weight"]),
        )
        return stored.solve([Grid.from_dict(grid) for grid in plan["grids"]], extrapolate, plan["stride"])
