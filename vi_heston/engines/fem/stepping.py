"""Second-order backward differences (BDF2), from the maturity back in time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.newton import StepSolver


class Data(Protocol):
    """What a parabolic obstacle problem adds to its operator. Arrays hold scaled values at owned nodes."""

    rate: float

    def terminal(self) -> Array: ...
    def obstacle(self, step: int) -> Array | None: ...
    def edge_values(self, step: int) -> Array: ...
    def source(self, step: int) -> Array | None: ...


@dataclass
class State:
    """The solution after `step` steps. `history` holds the last three levels, newest first."""

    step: int
    history: list[Array]
    theta: Array
    contact: Array
    violation: float = 0.0
    """The largest (psi - u)+ so far on this rank, which bounds the penalty's error."""

    @property
    def values(self) -> Array:
        return self.history[0]


def bdf_coefficients(times: Array) -> tuple[float, ...]:
    """dt du/dtau = sum of c[k] u[k], for the two or three time levels given, newest first."""
    if len(times) == 2:
        return 1.0, -1.0
    ratio = (times[1] - times[0]) / (times[2] - times[1])
    return (1 + 2 * ratio) / (1 + ratio), -(1 + ratio), ratio**2 / (1 + ratio)


def _predict(levels: list[float], history: list[Array]) -> Array:
    """Extrapolate the history, which stands at levels[1:], to levels[0]."""
    new, *old = levels
    guess = np.zeros_like(history[0])
    for level, values in zip(old, history, strict=True):
        weight = 1.0
        for other in old:
            if other != level:
                weight *= (new - other) / (level - other)
        guess += weight * values
    return guess


def initial_state(data: Data) -> State:
    values = data.terminal()
    return State(0, [values], np.zeros_like(values), np.zeros(values.shape, dtype=bool))


def march(solver: StepSolver, data: Data, times: Array, state: State) -> Iterator[State]:
    """Advance `state` through `times`, and yield it after each step."""
    operator = solver.operator
    known, load = operator.vector(), operator.vector()
    # The solution is smoother in the root of the time to maturity than in time.
    roots = np.sqrt(times[0] - times).tolist()
    for step in range(state.step + 1, len(times)):
        dt = times[step - 1] - times[step]
        leading, *others = bdf_coefficients(times[step - min(len(state.history), 2) : step + 1][::-1])
        past = sum(c * values for c, values in zip(others, state.history, strict=False))
        shift = leading + dt * data.rate
        source = data.source(step)
        known.array[:] = -past if source is None else dt * source - past
        operator.mass.mult(known, load)
        edge = data.edge_values(step)
        load.array[operator.on_edge] = shift * edge
        obstacle = data.obstacle(step)
        guess = _predict(roots[step - len(state.history) : step + 1][::-1], state.history)
        if obstacle is not None:
            np.maximum(guess, np.minimum(obstacle, state.values), out=guess)
        guess[operator.on_edge] = edge
        values = solver.solve(shift, dt, load.array_r, obstacle, guess, times[step])
        state.step, state.history = step, [values, *state.history[:2]]
        state.theta = (leading * values + past) / -dt
        if obstacle is not None:
            state.contact = solver.active
            state.violation = max(state.violation, float((obstacle - values).max()))
        yield state
