"""One solve on one mesh, by the ranks of one communicator."""

import zlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.contract import Contract
from vi_heston.engines.fem.damping import damping_rate
from vi_heston.engines.fem.knock_in import KnockIn
from vi_heston.engines.fem.newton import SolverSettings, StepSolver
from vi_heston.engines.fem.operator import Operator, Resources
from vi_heston.engines.fem.outflow import Outflow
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


def checkpoint_key(label: str, coordinates: Sequence[Array], timeline: Timeline, kept_times: Array) -> str:
    """Names all that the stored arrays depend on beside the problem, which the store itself compares.

    Single precision keeps the key the same on hosts that round differently.
    """
    numbers = np.concatenate([*coordinates, timeline.times, kept_times]).astype(np.float32)
    return f"{label}-{zlib.crc32(numbers.tobytes()):08x}"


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

    def keep(self, state: State, contract: Contract) -> None:
        stored = contract.share.to_stored
        self.values.append(stored(state.values * contract.unit))
        self.theta.append(stored(state.theta * contract.unit))
        payoff, contact, edge = contract.payoff(state.step), state.contact.copy(), contract.share.on_edge
        is_event = any(contract.timeline.events.get(state.step, ()))
        if contract.is_american_at(contract.timeline.times[state.step]) and state.step and not is_event:
            contact[edge] = state.values[edge] <= payoff[edge] + 1e-11
        # Far out of the money price = payoff = 0, which is not exercise.
        self.contact.append(stored(contact & (payoff != 0)))


@dataclass(eq=False)
class _Layer:
    """One of the prices that are stepped together: the live option's, and a knock-in's while it waits."""

    contract: Contract
    state: State
    frames: Frames
    prefix: str = ""
    """Of its arrays in a checkpoint."""


_COUNTS = ("violation", "newton_iterations", "linear_iterations")
_ARRAYS = ("values", "theta", "contact")


def _payoff_sums(contract: Contract) -> list[float]:
    """A payoff function cannot be stored, so it is recognised by a weighted sum of its values at each step."""
    share = contract.share
    weights = 2 + np.sin(1e3 * (np.log(share.spots) + np.sqrt(share.variances)))
    sums = [weights @ contract.payoff(step) for step in range(contract.timeline.steps + 1)]
    return list(np.sum(contract.comm.allgather(sums), axis=0))


def _pack(layers: list[_Layer], payoff_sums: list[float]) -> Saved:
    state, frames, arrays = layers[0].state, layers[0].frames, {}
    for layer in layers:
        history = [layer.contract.share.to_stored(values) for values in layer.state.history]
        for name, series in {"history": history, **{n: getattr(layer.frames, n) for n in _ARRAYS}}.items():
            arrays[layer.prefix + name] = [layer.contract.on_all_nodes(values) for values in series]
    facts = {"step": state.step, "levels": state.levels, **{name: getattr(frames, name) for name in _COUNTS}}
    return Saved(facts | ({"payoff_sums": payoff_sums} if payoff_sums else {}), arrays)


def _layer(contract: Contract, saved: Saved | None, prefix: str = "") -> _Layer:
    if saved is None:
        return _Layer(contract, State.initial(contract.terminal()), Frames(), prefix)
    history, values, theta, contact = (
        [contract.on_own_nodes(values) for values in saved.arrays[prefix + name]]
        for name in ("history", *_ARRAYS)
    )
    frames = Frames(values, theta, contact, **{name: saved.facts[name] for name in _COUNTS})
    history = [contract.share.from_stored(values) for values in history]
    state = State.initial(history[0])
    state.step, state.history, state.violation = saved.facts["step"], history, frames.violation
    state.levels = saved.facts.get("levels", [state.step - back for back in range(len(history))])
    return _Layer(contract, state, frames, prefix)


def _solver(task: Task, contract: Contract, resources: Resources) -> StepSolver:
    scale = contract.unit / task.problem.option.strike
    operator = Operator(
        contract.comm,
        contract.share,
        task.problem.model,
        task.weight,
        scale,
        resources,
        damping=damping_rate(task.problem),
    )
    outflow = Outflow(operator, contract.on_barrier) if contract.option.barrier else None
    return StepSolver(operator, task.settings, -np.diff(task.timeline.times), contract.jumps, outflow)


def solve_level(task: Task, share: Share, run: Run, start: Saved | None = None) -> Frames:
    """Goes on from the task's checkpoint if there is one, or else from `start`, or else from the maturity."""
    problem, timeline, comm, store = task.problem, task.timeline, run.comm, run.checkpoints
    saved = (store._load(comm, task.key, share.numbers) if store else None) or start
    with together(comm):
        contract = Contract(problem._knocked_in, comm, share, timeline, task.on_barrier)
    sums = _payoff_sums(contract) if store and callable(problem.option.payoff) else []
    if saved and sums and not np.allclose(saved.facts.get("payoff_sums", sums), sums, rtol=1e-11, atol=0):
        saved = None
    with together(comm):
        layers = [_layer(contract, saved)]
        state, frames = layers[0].state, layers[0].frames
        if problem.option._knock_in:
            layers.append(_layer(KnockIn(problem, contract, state), saved, "waiting_"))
            frames.waiting = layers[1].frames

    def keep() -> None:
        for layer in layers if state.step in task.kept else ():
            layer.frames.keep(layer.state, layer.contract)

    if not saved:
        keep()
    if state.step == timeline.steps:
        return frames
    earlier = frames.newton_iterations, frames.linear_iterations
    with Resources() as resources:
        run.progress(task.name, state.step, timeline.steps)
        solvers = [_solver(task, layer.contract, resources) for layer in layers]
        marches = [
            march(solver, layer.contract, timeline, layer.state, task.kept)
            for solver, layer in zip(solvers, layers, strict=True)
        ]
        for _ in zip(*marches, strict=True):
            keep()
            run.progress(task.name, state.step, timeline.steps)
            is_last = state.step == timeline.steps
            is_due = store is not None and store._is_due(comm, task.key, is_last)
            if is_due or is_last:
                frames.violation = comm.allreduce(state.violation, MPI.MAX)
                frames.newton_iterations = earlier[0] + sum(s.newton_iterations for s in solvers)
                frames.linear_iterations = earlier[1] + sum(s.linear_iterations for s in solvers)
            if store and is_due:
                store._save(comm, task.key, share.numbers, _pack(layers, sums))
    return frames
