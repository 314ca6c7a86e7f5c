"""One solve on one mesh, by the ranks of one communicator."""

from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation.evolution import Evolution
from vi_heston.engines.fem.formulation.knock_in import KnockIn
from vi_heston.engines.fem.formulation.obstacle_data import ObstacleData
from vi_heston.engines.fem.formulation.rate_planes import RatePlanes
from vi_heston.engines.fem.formulation.weight import Weight
from vi_heston.engines.fem.mesh.grid import Grid
from vi_heston.engines.fem.mesh.partition import Partition
from vi_heston.engines.fem.rate_solver import RateSolver
from vi_heston.engines.fem.step_solver import generator_for, step_solver
from vi_heston.engines.run import Run, Saved
from vi_heston.obstacle.bdf import State
from vi_heston.obstacle.newton import SolverSettings
from vi_heston.obstacle.operator import Resources
from vi_heston.parallel import collective_errors
from vi_heston.problem import Problem

_COUNTS = ("violation", "newton_iterations", "linear_iterations")
_ARRAYS = ("values", "theta", "contact")


@dataclass(frozen=True, eq=False)
class Task:
    """`name` labels the progress bar. `plan` goes into each checkpoint."""

    problem: Problem
    name: str
    grid: Grid
    weight: Weight
    on_barrier: tuple[bool, bool]
    settings: SolverSettings
    plan: dict[str, Any]


@dataclass(eq=False)
class Frames:
    """This rank's values at the kept steps so far, in currency and stored order; and totals over all ranks."""

    values: list[Array] = field(default_factory=list)
    theta: list[Array] = field(default_factory=list)
    contact: list[Array] = field(default_factory=list)
    violation: float = 0.0
    newton_iterations: int = 0
    linear_iterations: int = 0
    waiting: "Frames | None" = None
    """For a knock-in: its values between the barriers, before it has reached one."""

    @property
    def series(self) -> tuple[list[Array], ...]:
        return self.values, self.theta, self.contact

    def counts(self, grid: Grid) -> dict[str, int]:
        return {"steps": grid.time_grid.steps, **{name: getattr(self, name) for name in _COUNTS[1:]}}


class Layer:
    """One of the prices that are stepped together: the live option's, and a knock-in's while it waits.

    Its arrays in a checkpoint start with `prefix`.
    """

    def __init__(
        self, task: Task, data: ObstacleData | RatePlanes, saved: Saved | None, prefix: str = ""
    ) -> None:
        self.task, self.data, self.prefix, self._kept = task, data, prefix, set(task.grid.kept_steps)
        if saved is None:
            with collective_errors(data.comm):
                self.state, self.frames = State([data.terminal()], [0]), Frames()
        else:
            history, values, theta, contact = (
                [data.on_own_nodes(stored) for stored in saved.arrays[prefix + name]]
                for name in ("history", *_ARRAYS)
            )
            self.frames = Frames(values, theta, contact, **{name: saved.facts[name] for name in _COUNTS})
            levels = saved.facts.get("levels", [saved.facts["step"] - back for back in range(len(history))])
            self.state = State(
                list(map(data.partition.from_stored, history)), levels, violation=self.frames.violation
            )
        self.evolution = Evolution(data, task.grid.time_grid, self.state, self._kept)

    def start(self, resources: Resources) -> Evolution:
        task, time = self.task, float(self.data.time_grid.times[self.state.step + 1])
        plane = self.data.plane if isinstance(self.data, RatePlanes) else self.data
        solver = step_solver(plane, generator_for(plane, task.weight), task.settings, resources, time)
        return self.evolution.start(
            RateSolver(solver, self.data, task.settings) if isinstance(self.data, RatePlanes) else solver
        )

    def keep(self) -> None:
        state, data, frames = self.state, self.data, self.frames
        if state.step not in self._kept:
            return
        payoff, contact, edge = data.payoff(state.step), state.contact.copy(), data.partition.on_edge
        is_event = any(data.time_grid.events.get(state.step, ()))
        if data.is_american_at(data.time_grid.times[state.step]) and state.step and not is_event:
            contact[edge] = state.values[edge] <= payoff[edge] + 1e-11
        # Far out of the money price = payoff = 0, which is not exercise.
        arrays = state.values * data.unit, -state.rate * data.unit, contact & (payoff != 0)
        for series, values in zip(frames.series, arrays, strict=True):
            series.append(data.partition.to_stored(values))

    def packed(self) -> dict[str, list[Array]]:
        series = [list(map(self.data.partition.to_stored, self.state.history)), *self.frames.series]
        return {
            self.prefix + name: list(map(self.data.on_all_nodes, arrays))
            for name, arrays in zip(("history", *_ARRAYS), series, strict=True)
        }


def _payoff_sums(data: ObstacleData) -> list[float]:
    """A payoff function cannot be stored, so it is recognised by a weighted sum of its values at each step."""
    weights = 2 + np.sin(1e3 * (np.log(data.partition.spots) + np.sqrt(data.partition.variances)))
    sums = [weights @ data.payoff(step) for step in range(data.time_grid.steps + 1)]
    return list(np.sum(data.comm.allgather(sums), axis=0))


def _packed(layers: list[Layer], payoff_sums: list[float]) -> Saved:
    state, frames = layers[0].state, layers[0].frames
    facts = {"step": state.step, "levels": state.levels, **{name: getattr(frames, name) for name in _COUNTS}}
    facts |= {"plan": layers[0].task.plan} | ({"payoff_sums": payoff_sums} if payoff_sums else {})
    return Saved(facts, {name: arrays for layer in layers for name, arrays in layer.packed().items()})


def make_layers(task: Task, data: ObstacleData, saved: Saved | None = None) -> list[Layer]:
    """The live option's, whose data these are, and then a knock-in's."""
    rates = task.grid.rates
    layers = [live := Layer(task, data if rates is None else RatePlanes(data, rates), saved)]
    if task.problem.option.knock_in:
        with collective_errors(data.comm):
            waiting = KnockIn(task.problem, data, live.evolution)
        layers.append(
            Layer(
                task,
                waiting if rates is None else RatePlanes(waiting, rates, live.evolution),
                saved,
                "waiting_",
            )
        )
        live.frames.waiting = layers[1].frames
    for layer in () if saved else layers:
        layer.keep()
    return layers


def solve_level(task: Task, partition: Partition, run: Run, start: Saved | None = None) -> Frames:
    """Goes on from the task's checkpoint if there is one, or else from `start`, or else from the maturity."""
    problem, key, time_grid, comm, store = (
        task.problem,
        task.grid.key,
        task.grid.time_grid,
        run.comm,
        run.checkpoints,
    )
    planes = 1 if task.grid.rates is None else len(task.grid.rates)
    numbers = range(planes * partition.numbers.start, planes * partition.numbers.stop)
    saved = (store.load(comm, key, numbers) if store else None) or start
    with collective_errors(comm):
        data = ObstacleData(problem.knocked_in, comm, partition, time_grid, task.on_barrier)
    sums = _payoff_sums(data) if store and problem.option.has_code else []
    if saved and sums and not np.allclose(saved.facts.get("payoff_sums", sums), sums, rtol=1e-11, atol=0):
        saved = None
    layers = make_layers(task, data, saved)
    state, frames = layers[0].state, layers[0].frames
    if state.step == time_grid.steps:
        return frames
    earlier = frames.newton_iterations, frames.linear_iterations
    with Resources() as resources:
        run.progress(task.name, state.step, time_grid.steps)
        evolutions = [layer.start(resources) for layer in layers]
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
