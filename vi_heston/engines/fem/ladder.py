"""One problem, solved on tensor grids of any resolution."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from vi_heston.arrays import Array
from vi_heston.engines.fem.domain import choose_domain
from vi_heston.engines.fem.grid import Gridder, Resolution
from vi_heston.engines.fem.knock_in import waiting_columns
from vi_heston.engines.fem.level import Frames, Task, checkpoint_key, solve_level
from vi_heston.engines.fem.newton import SolverSettings
from vi_heston.engines.fem.penalty import choose_epsilon
from vi_heston.engines.fem.share import Strip, even_cuts
from vi_heston.engines.fem.timeline import Calendar, Timeline
from vi_heston.engines.fem.weight import choose_weight
from vi_heston.engines.run import Goal, Run
from vi_heston.errors import InputError
from vi_heston.parallel import require_memory, together
from vi_heston.problem import Problem
from vi_heston.problem.bounds import dividend_at
from vi_heston.results import Field, Surface
from vi_heston.results.field import Piece

_BYTES_PER_UNKNOWN, _BYTES_PER_KEPT_VALUE = 1300, 17
# While a surface is gathered, a rank holds the message, its parts and the whole.
_COPIES_WHILE_GATHERING = 3
# Below this many unknowns a rank spends longer on messages than it saves.
_UNKNOWNS_PER_RANK = 5_000
# Every rank gets the whole surface, so a larger one keeps only some of its lines of variance.
_SURFACE_NODES, _SURFACE_VALUES = 1_200_000, 12_000_000
# The iterations stop on residuals, which can understate their error.
_SOLVER_MARGIN = 5
_BOUNDARY_FOCUS, _POINT_FOCUS = 0.2, 0.07
_EXTRA_FRAMES, _MOST_DATES = 8, 64


@dataclass(frozen=True, eq=False)
class Level:
    field: Field
    piece: Piece | None
    violation: float
    stats: dict[str, Any]
    waiting: Field | None = None
    """For a knock-in: its price before it has reached a barrier. `field` is then the live option's."""


def solver_settings(problem: Problem, tolerance: float) -> SolverSettings:
    engine = problem.engine
    return SolverSettings(
        tolerance, choose_epsilon(problem, tolerance), engine.method == "vi", engine.petsc_options or ""
    )


def kept_times(
    problem: Problem,
    timeline: Timeline,
    refinement: int,
    wanted: Sequence[float] = (),
    is_large: bool = False,
) -> Array:
    """The requested times, some dates, and either the wanted times or a few that every refinement has anyway."""
    shared = timeline.times[::refinement][:0:-1]
    extra = np.array(wanted or shared[:: -(-len(shared) // (3 if is_large else _EXTRA_FRAMES)) or 1])
    events, is_bermudan = sorted(timeline.events.items(), reverse=True), problem.option.exercise == "bermudan"
    if dates := [
        timeline.times[step]
        for step, event in events
        if (event.exercise and (is_bermudan or event.dividend))
        or timeline.times[step] == problem.option.exercise_start
    ]:
        dates = dates[:: -(-len(dates) // _MOST_DATES)]
        extra = np.array(dates) if is_bermudan else np.append(extra, dates)
    option = problem.option
    if option.type == "call" and option.exercise == "american" and dividend_at(problem, option.maturity):
        extra = np.append(extra, option.maturity)
    kept, slack = list(np.unique(problem.at.time)), 1e-9 * problem.option.maturity
    for time in extra:
        if np.abs(np.array(kept) - time).min() > slack:
            kept.append(time)
    return np.sort(kept)


def row_stride(unknowns: int, frames: int) -> int:
    return int(2 ** np.ceil(np.log2(max(1, unknowns / _SURFACE_NODES, unknowns * frames / _SURFACE_VALUES))))


class Ladder:
    """Every rank gets each level's field, which is solved once."""

    def __init__(self, problem: Problem, run: Run, settings: SolverSettings, goal: Goal) -> None:
        domain, self.goal = choose_domain(problem, goal.is_wide), goal
        self.problem, self.domain, self.run, self.settings = problem, domain, run, settings
        self.weight = choose_weight(problem, max(-domain.x_min, domain.x_max), domain.y_max)
        self.gridder, self.calendar = (
            Gridder(problem, domain, goal.spots, _BOUNDARY_FOCUS),
            Calendar(problem, goal.times, run.checkpoints),
        )
        self._layers = 2 if problem.option._knock_in else 1
        self.history: list[dict[str, Any]] = []

    def focus(self, spots: Sequence[float]) -> None:
        """Gather lines at requested points near the exercise boundary, where extrapolation does not help."""
        width = _BOUNDARY_FOCUS if self.goal.spots else _POINT_FOCUS
        self.gridder = Gridder(self.problem, self.domain, (*self.goal.spots, *spots), width)

    @property
    def _most_frames(self) -> int:
        extra = len(self.goal.times) or _EXTRA_FRAMES
        return len(self.problem.at.time) + extra + min(len(self.calendar.breaks), _MOST_DATES)

    def surface_bytes(self, resolution: Resolution) -> float:
        """Of a grid's field with all its lines, of which every rank gets a copy."""
        return self._layers * resolution.unknowns * self._most_frames * _BYTES_PER_KEPT_VALUE

    def bytes_per_rank(self, resolution: Resolution, stride: int = 1) -> float:
        """To solve on one grid, and then to gather every `stride`th line of it."""
        ranks, surface = (
            min(self.run.comm.size, (resolution.y.cells + 1) // 2),
            self.surface_bytes(resolution),
        )
        solving = self._layers * resolution.unknowns / ranks * _BYTES_PER_UNKNOWN
        jumps = self._layers * 20 * (resolution.x.cells + 1) ** 2 if self.problem.model._jumps else 0
        return surface / ranks + jumps + max(solving, _COPIES_WHILE_GATHERING * surface / stride)

    def require_room(self, resolution: Resolution) -> None:
        setting = f"engine.cells = [{resolution.x.cells}, {resolution.y.cells}]"
        stride = row_stride(resolution.unknowns, self._most_frames)
        coarser = sum(map(self.surface_bytes, (resolution.halved(), resolution.halved().halved()))) / stride
        require_memory(self.run.comm, self.bytes_per_rank(resolution, stride) + coarser, setting)
        if (
            max(resolution.unknowns, 9 * resolution.unknowns // self.run.comm.size)
            > np.iinfo(PETSc.IntType).max
        ):
            raise InputError(
                f"{setting} is more than this PETSc's integers can count. Use a smaller grid or more ranks."
            )

    def _solve_on(
        self, ranks: int, task: Task, spots: Array, variances: Array
    ) -> tuple[Strip, Frames] | None:
        """Solve on the first `ranks` ranks. The others wait, and hear of a failure."""
        whole = self.run.comm
        comm = whole if ranks == whole.size else whole.Split(0 if whole.rank < ranks else MPI.UNDEFINED)
        solved = None
        try:
            with together(whole if comm is not whole else MPI.COMM_SELF):
                if comm != MPI.COMM_NULL:
                    strip = Strip(
                        spots,
                        variances,
                        even_cuts(len(variances), comm.size),
                        comm.rank,
                        self.problem.model.rho < 0,
                    )
                    solved = strip, solve_level(task, strip, replace(self.run, comm=comm))
        finally:
            if comm is not whole and comm != MPI.COMM_NULL:
                comm.Free()
        return solved

    def level(self, resolution: Resolution, kept: Array, stride: int = 1, all_ranks: bool = False) -> Level:
        """`kept` are increasing times. The field keeps every `stride`th line of variance."""
        problem, comm, strike = self.problem, self.run.comm, self.problem.option.strike
        spots, variances = self.gridder.spots(resolution.x), self.gridder.variances(resolution.y)
        timeline = self.calendar.timeline(resolution.t)
        if (
            np.abs(timeline.times[[timeline.step_at(t) for t in kept]] - kept).max()
            > 1e-9 * problem.option.maturity
        ):
            timeline = self.calendar.timeline(resolution.t, kept.tolist())
        steps = [timeline.step_at(time) for time in kept]
        frame_of = np.searchsorted(np.unique(steps), steps)
        name = f"{len(spots) - 1} x {len(variances) - 1} cells, {timeline.steps} steps"
        # Another goal puts other mesh lines on a grid of the same size.
        key = checkpoint_key(resolution.key, [np.log(spots), variances], timeline, kept)
        task = Task(
            problem, name, timeline, set(steps), self.weight, self.domain.on_barrier, self.settings, key
        )
        useful = comm.size if all_ranks else max(len(spots) * len(variances) // _UNKNOWNS_PER_RANK, 1)
        solved = self._solve_on(min(comm.size, len(variances) // 2, useful), task, spots, variances)

        lines = np.unique(
            np.append(np.arange(0, len(variances), min(stride, len(variances) // 8 + 1)), len(variances) - 1)
        )
        part, piece = None, None
        if solved:
            strip, frames = solved
            own = lines[(lines >= strip.rows.start) & (lines < strip.rows.stop)] - strip.rows.start
            arrays = [
                np.stack([series[i].reshape(len(strip.rows), -1)[own] for i in frame_of])
                for layer in filter(None, (frames, frames.waiting))
                for series in (layer.values, layer.theta, layer.contact)
            ]
            part = arrays, frames.violation, frames.newton_iterations, frames.linear_iterations
            if all_ranks and len(lines) < len(variances) and not frames.waiting:
                piece = Piece(
                    strip.numbers,
                    [frames.values[i] for i in frame_of],
                    [frames.contact[i] for i in frame_of],
                    strip.drawing,
                )
        parts = [part for part in (comm.allgather(part) if comm.size > 1 else [part]) if part]
        arrays = [np.concatenate(pieces, axis=1) for pieces in zip(*(p[0] for p in parts), strict=True)]
        field, waiting = Field(strike * spots, variances[lines], kept, *arrays[:3]), None
        if problem.option._knock_in:
            waiting = Field(
                field.spots[waiting_columns(problem, spots)[0]], field.variances, kept, *arrays[3:]
            )
        _, violation, newton, linear = parts[0]
        stats = {
            "cells": [len(spots) - 1, len(variances) - 1],
            "unknowns": len(spots) * len(variances),
            "steps": timeline.steps,
            "newton_iterations": newton,
            "linear_iterations": linear,
        }
        self.history.append(stats)
        return Level(field, piece, violation, stats, waiting)

    def surface(self, levels: Sequence[Level], extrapolate: bool) -> Surface:
        domain = self.domain
        live = Surface(
            self.problem._knocked_in,
            tuple(level.field for level in levels),
            domain.spot_range,
            domain.variance_range,
            extrapolate,
            domain.truncation,
            _SOLVER_MARGIN * self.settings.tolerance + 2 * levels[0].violation,
        )
        waiting = tuple(level.waiting for level in levels if level.waiting)
        return replace(live, _problem=self.problem, fields=waiting, _knocked_in=live) if waiting else live
