"""One solve on one mesh, by the ranks of one communicator."""

from dataclasses import dataclass, field
from math import prod
from typing import Any

from mpi4py import MPI

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation.evolution import Evolution
from vi_heston.engines.fem.formulation.knock_in import KnockIn
from vi_heston.engines.fem.formulation.obstacle_data import ObstacleData
from vi_heston.engines.fem.formulation.weight import Weight
from vi_heston.engines.fem.mesh.grid import Grid
from vi_heston.engines.fem.mesh.partition import Partition
from vi_heston.engines.fem.operator import PricingOperator, generator_for
from vi_heston.engines.run import Run, Saved
from vi_heston.obstacle.bdf import State
from vi_heston.obstacle.nonlinear import NonlinearSolver
from vi_heston.obstacle.resources import Resources
from vi_heston.obstacle.settings import SolverSettings
from vi_heston.parallel import collective_errors
from vi_heston.problem import Problem

_COUNTS = ("violation", "newton_iterations", "linear_iterations")
_ARRAYS = ("values", "theta", "contact")


@dataclass(frozen=True, eq=False)
class Task:
    """Describes one solve on one grid. `name` labels the progress bar. `plan` goes into each checkpoint."""

    problem: Problem
    name: str
    grid: Grid
    weight: Weight
    on_barrier: tuple[bool, bool]
    settings: SolverSettings
    plan: dict[str, Any]


@dataclass(eq=False)
class Frames:
    """Holds this rank's values at the kept steps so far, in currency and stored order, and totals over all ranks."""

    values: list[Array] = field(default_factory=list)
    theta: list[Array] = field(default_factory=list)
    contact: list[Array] = field(default_factory=list)
    violation: float = 0.0
    newton_iterations: int = 0
    linear_iterations: int = 0
    waiting: "Frames | None" = None
    """A knock-in's values between the barriers, before it has reached one."""

    @property
    def series(self) -> tuple[list[Array], ...]:
        return self.values, self.theta, self.contact

    def stacked(self, grid: Grid, lines: int) -> list[Array]:
        """Return each series as one array [kept time, line, spot]. The frames are let go, to save memory."""
        arrays = []
        for series in self.series:
            arrays.append(np.array(grid.by_kept_time(series)).reshape(len(grid.kept), lines, -1))
            series.clear()
        return arrays

    def counts(self, grid: Grid) -> dict[str, int]:
        """Return the numbers of time steps, Newton iterations and linear iterations."""
        return {"steps": grid.time_grid.steps, **{name: getattr(self, name) for name in _COUNTS[1:]}}


class Layer:
    """Holds one of the prices that are stepped together: the live option's, or a knock-in's while it waits.

    Its arrays in a checkpoint start with `prefix`.
    """

    def __init__(self, task: Task, data: ObstacleData, saved: Saved | None, prefix: str = "") -> None:
        self.task = task
        self.data = data
        self.prefix = prefix
        self._kept = set(task.grid.kept_steps)
        if saved is None:
            self.state = State([data.terminal()], [0])
            self.frames = Frames()
        else:
            history, values, theta, contact = (
                [data.on_own_nodes(stored) for stored in saved.arrays[prefix + name]]
                for name in ("history", *_ARRAYS)
            )
            self.frames = Frames(values, theta, contact, **{name: saved.facts[name] for name in _COUNTS})
            history = list(map(data.partition.from_stored, history))
            self.state = State(history, saved.facts["levels"], violation=self.frames.violation)
        self.evolution = Evolution(data, data.time_grid, self.state, self._kept)

    def operator(self, resources: Resources) -> PricingOperator:
        """Assemble the operator for the next step."""
        time = float(self.data.time_grid.times[self.state.step + 1])
        return PricingOperator(self.data, generator_for(self.data, self.task.weight), resources, time)

    def solver(self, resources: Resources) -> NonlinearSolver:
        return NonlinearSolver(
            self.operator(resources), self.task.settings, -np.diff(self.data.time_grid.times)
        )

    def keep(self) -> None:
        """Append the price, theta and contact set to the frames, if the state is at a kept step."""
        state = self.state
        data = self.data
        frames = self.frames
        if state.step not in self._kept:
            return
        payoff = data.payoff(state.step)
        contact = state.contact.copy()
        edge = data.partition.on_edge
        is_event = any(data.time_grid.events.get(state.step, ()))
        if data.is_american_at(data.time_grid.times[state.step]) and state.step and not is_event:
            contact[edge] = state.values[edge] <= payoff[edge] + 1e-11
        # Far out of the money price = payoff = 0, which is not exercise.
        arrays = state.values * data.unit, -state.rate * data.unit, contact & (payoff != 0)
        for series, values in zip(frames.series, arrays, strict=True):
            series.append(data.partition.to_stored(values))

    def packed(self) -> dict[str, list[Array]]:
        """Return the BDF history and the frames as a checkpoint's named arrays."""
        series = [list(map(self.data.partition.to_stored, self.state.history)), *self.frames.series]
        return {
            self.prefix + name: list(map(self.data.on_all_nodes, arrays))
            for name, arrays in zip(("history", *_ARRAYS), series, strict=True)
        }


def _payoff_sums(data: ObstacleData) -> list[float]:
    """Return a weighted sum of the payoff's values at each step.

    A payoff function cannot be stored, so a checkpoint recognises it by these sums.
    """
    weights = 2 + np.sin(
        1e3 * (np.log(data.partition.coordinates(0)) + np.sqrt(data.partition.coordinates(1)))
    )
    sums = [weights @ data.payoff(step) for step in range(data.time_grid.steps + 1)]
    # The payoff is the same all along a second factor, which counts once.
    planes = prod(data.layout.sizes[2:]) if data.partition.dimension > 2 else 1
    return list(np.sum(data.comm.allgather(sums), axis=0) / planes)


def _packed(layers: list[Layer], payoff_sums: list[float]) -> Saved:
    """Return the layers' states and counts as a checkpoint."""
    state = layers[0].state
    frames = layers[0].frames
    facts = {"step": state.step, "levels": state.levels, **{name: getattr(frames, name) for name in _COUNTS}}
    facts |= {"plan": layers[0].task.plan} | ({"payoff_sums": payoff_sums} if payoff_sums else {})
    return Saved(facts, {name: arrays for layer in layers for name, arrays in layer.packed().items()})


def make_layers(task: Task, data: ObstacleData, saved: Saved | None = None) -> list[Layer]:
    """Return the layer of the live option, whose data these are, and then that of a knock-in."""
    layers = [live := Layer(task, data, saved)]
    if task.problem.option.knock_in:
        layers.append(Layer(task, KnockIn(task.problem, data, live.evolution), saved, "waiting_"))
        live.frames.waiting = layers[1].frames
    for layer in () if saved else layers:
        layer.keep()
    return layers


def solve_level(task: Task, partition: Partition, run: Run, start: Saved | None = None) -> Frames:
    """Step to the end: from the task's checkpoint if there is one, or else from `start` or the maturity."""
    problem = task.problem
    comm = run.comm
    store = run.checkpoints
    key = task.grid.key
    time_grid = task.grid.time_grid
    numbers = partition.numbers
    saved = (store.load(comm, key, numbers) if store else None) or start
    with collective_errors(comm):
        data = ObstacleData(problem.knocked_in, partition, time_grid, task.on_barrier)
    sums = _payoff_sums(data) if store and problem.option.has_code else []
    if saved and sums and not np.allclose(saved.facts.get("payoff_sums", sums), sums, rtol=1e-11, atol=0):
        saved = None
    layers = make_layers(task, data, saved)
    state = layers[0].state
    frames = layers[0].frames
    if state.step == time_grid.steps:
        return frames
    earlier = frames.newton_iterations, frames.linear_iterations
    with Resources() as resources:
        run.progress(task.name, state.step, time_grid.steps)
        evolutions = [layer.evolution.start(layer.solver(resources)) for layer in layers]
        for _ in zip(*(evolution.steps() for evolution in evolutions), strict=True):
            for layer in layers:
                layer.keep()
            run.progress(task.name, state.step, time_grid.steps)
            is_last = state.step == time_grid.steps
            is_due = store is not None and store.is_due(comm, key, is_last)
            if is_due or is_last:
                frames.violation = comm.allreduce(state.violation, MPI.MAX)
                frames.newton_iterations = earlier[0] + sum(e.solver.newton_iterations for e in evolutions)
                frames.linear_iterations = earlier[1] + sum(e.solver.linear_iterations for e in evolutions)
            if store and is_due:
                store.save(comm, key, numbers, _packed(layers, sums))
    return frames
