"""One solve on one mesh, by the ranks of one communicator."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.contract import Contract
from vi_heston.engines.fem.newton import SolverSettings, StepSolver
from vi_heston.engines.fem.operator import Operator, Resources
from vi_heston.engines.fem.share import Share
from vi_heston.engines.fem.stepping import State, march
from vi_heston.engines.fem.timeline import Timeline
from vi_heston.engines.fem.weight import Weight
from vi_heston.engines.run import Run, Saved
from vi_heston.parallel import together
from vi_heston.problem import Problem


@dataclass(frozen=True, eq=False)
class Task:
    """`kept` are the steps whose solution is wanted. `name` labels the progress bar, `key` the checkpoint."""

    problem: Problem
    name: str
    timeline: Timeline
    kept: Collection[int]
    weight: Weight
    on_barrier: tuple[bool, bool]
    settings: SolverSettings
    key: str


@dataclass(eq=False)
class Frames:
    """This rank's values at the kept steps so far, in currency and stored order; and totals over all ranks."""

    values: list[Array] = field(default_factory=list)
    theta: list[Array] = field(default_factory=list)
    contact: list[Array] = field(default_factory=list)
    violation: float = 0.0
    newton_iterations: int = 0
    linear_iterations: int = 0

    def keep(self, state: State, contract: Contract) -> None:
        stored = contract.share.to_stored
        self.values.append(stored(state.values * contract.unit))
        self.theta.append(stored(state.theta * contract.unit))
        payoff, contact, edge = contract.payoff(state.step), state.contact.copy(), contract.share.on_edge
        if (
            contract.option.exercise == "american"
            and state.step
            and state.step not in contract.timeline.events
        ):
            contact[edge] = state.values[edge] <= payoff[edge] + 1e-11
        # Far out of the money price = payoff = 0, which is not exercise.
        self.contact.append(stored(contact & (payoff != 0)))


_COUNTS = ("violation", "newton_iterations", "linear_iterations")
_ARRAYS = ("values", "theta", "contact")


def _pack(state: State, frames: Frames, share: Share) -> Saved:
    facts: dict[str, Any] = {"step": state.step, **{name: getattr(frames, name) for name in _COUNTS}}
    history = [share.to_stored(values) for values in state.history]
    return Saved(facts, {"history": history, **{name: getattr(frames, name) for name in _ARRAYS}})


def _unpack(saved: Saved, share: Share) -> tuple[State, Frames]:
    entries = {**saved.facts, **saved.arrays}
    frames = Frames(**{name: entries[name] for name in (*_ARRAYS, *_COUNTS)})
    history = [share.from_stored(values) for values in saved.arrays["history"]]
    state = State.initial(history[0])
    state.step, state.history, state.violation = saved.facts["step"], history, frames.violation
    return state, frames


def solve_level(task: Task, share: Share, run: Run) -> Frames:
    problem, timeline, comm, store = task.problem, task.timeline, run.comm, run.checkpoints
    saved = store._load(comm, task.key, share.numbers) if store else None
    with together(comm):
        contract = Contract(problem, comm, share, timeline, task.on_barrier)
        state, frames = _unpack(saved, share) if saved else (State.initial(contract.terminal()), Frames())
    if not saved and 0 in task.kept:
        frames.keep(state, contract)
    if state.step == timeline.steps:
        return frames
    earlier = frames.newton_iterations, frames.linear_iterations
    with Resources() as resources:
        run.progress(task.name, state.step, timeline.steps)
        operator = Operator(
            comm, share, problem.model, task.weight, contract.unit / problem.option.strike, resources
        )
        solver = StepSolver(operator, task.settings, -np.diff(timeline.times), contract.jumps)
        for _ in march(solver, contract, timeline, state, task.kept):
            if state.step in task.kept:
                frames.keep(state, contract)
            run.progress(task.name, state.step, timeline.steps)
            is_last = state.step == timeline.steps
            is_due = store is not None and store._is_due(comm, task.key, is_last)
            if is_due or is_last:
                frames.violation = comm.allreduce(state.violation, MPI.MAX)
                frames.newton_iterations = earlier[0] + solver.newton_iterations
                frames.linear_iterations = earlier[1] + solver.linear_iterations
            if store and is_due:
                store._save(comm, task.key, share.numbers, _pack(state, frames, share))
    return frames
