"""Second-order backward differences (BDF2), from the maturity back in time."""

from collections.abc import Container, Iterator
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.newton import Step, StepSolver
from vi_heston.engines.fem.operator import Operator
from vi_heston.engines.fem.timeline import Timeline

# After a far shorter step, BDF2 would amplify the solver's rounding, and Euler's scheme takes one step.
_LARGEST_RATIO = 1e4
# So a far shorter step, between two close times, replaces the last level instead of joining it.
_SMALLEST_RATIO = 0.02


class Data(Protocol):
    """What a parabolic obstacle problem adds to its operator. Arrays hold scaled values at owned nodes."""

    def obstacle(self, step: int) -> Array | None: ...
    def edge_values(self, step: int) -> Array: ...
    def source(self, step: int) -> Array | None: ...
    def before_dividend(self, step: int, values: Array, is_price: bool = True) -> Array: ...
    def before_exercise(self, step: int, values: Array) -> Array: ...


@dataclass
class State:
    """The solution after `step` steps. `history` holds up to three levels since the last event, newest first.

    At an event it holds the value of not exercising, which is smooth where the price has a kink.
    """

    step: int
    history: list[Array]
    levels: list[int]
    """The steps at which the history stands."""
    theta: Array
    contact: Array
    violation: float = 0.0
    """The largest (psi - u)+ so far on this rank, which bounds the penalty's error."""
    solved: Array = field(init=False)
    solved_theta: Array = field(init=False)
    """The last step's own values and their rate of change: those after its dividend."""

    @classmethod
    def initial(cls, values: Array) -> "State":
        return cls(0, [values], [0], np.zeros_like(values), np.zeros(values.shape, dtype=bool))

    @property
    def values(self) -> Array:
        return self.history[0]


def bdf_coefficients(times: list[float]) -> tuple[float, ...]:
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


def _weighted(coefficients: tuple[float, ...], values: list[float], levels: list[int]) -> float:
    return sum(c * values[level] for c, level in zip(coefficients, levels, strict=False))


def _curve_correction(operator: Operator, values: Array, time: float, rate: float, carry: float) -> Array:
    """What theta gains from the forward rates just after `time`, over the step's own `rate` and `carry`."""
    forward = operator.model._rates.forward(time)
    given, transport = operator.mass.createVecs()
    given.array[:] = values
    operator.matrices[2].mult(given, transport)
    correction = (forward - rate) * values + (
        forward - operator.model._yields.forward(time) - carry
    ) * transport.array_r
    given.destroy()
    transport.destroy()
    return correction


def march(
    solver: StepSolver, data: Data, timeline: Timeline, state: State, kept: Container[int]
) -> Iterator[State]:
    """Advance `state` through the timeline, and yield it after each step."""
    operator = solver.operator
    model, edge = operator.model, operator.share.on_edge
    times = timeline.times.tolist()
    # Rates enter as the scheme's own difference of their integrals, which stays accurate across a curve's knots.
    discounts, carries = (-model._rates.integral(times)).tolist(), (-model._carry(0, times)).tolist()
    intensity, fixed_carry = model._jumps.intensity if model._jumps else 0.0, float(model._carry(0, 1))
    origin = max((step for step in timeline.events if step <= state.step), default=0)
    for step in range(state.step + 1, len(times)):
        if step - 1 in timeline.events:
            origin, state.history = step - 1, [data.before_exercise(step - 1, state.values)]
        history, levels = state.history, [step, *state.levels]
        level_times = [times[level] for level in levels]
        dt, *earlier = np.diff(level_times).tolist()
        is_gradual = bool(earlier) and dt < _LARGEST_RATIO * earlier[0]
        c = bdf_coefficients(level_times[: 3 if is_gradual else 2])
        past = c[1] * history[0] + c[2] * history[1] if is_gradual else -history[0]
        shift = c[0] + _weighted(c, discounts, levels) + dt * intensity
        source, obstacle, on_edge = data.source(step), data.obstacle(step), data.edge_values(step)
        # The solution is smoother in the root of the time since the last event than in time.
        guess = _predict([(times[origin] - t) ** 0.5 for t in level_times], history)
        if earlier and dt > 20 * earlier[-1]:
            guess = history[0].copy()
        if obstacle is not None:
            np.maximum(guess, np.minimum(obstacle, history[0]), out=guess)
            on_edge = np.maximum(on_edge, obstacle[edge])
        guess[edge] = on_edge
        known = -past if source is None else dt * source - past
        extra_carry = _weighted(c, carries, levels) - dt * fixed_carry
        values = solver.solve(
            Step(
                times[step],
                dt,
                shift,
                extra_carry,
                known,
                on_edge,
                obstacle,
                step == origin + 1,
                step in kept,
            ),
            guess,
        )
        state.step, state.theta = step, (c[0] * values + past) / -dt
        older = slice(1, 3) if earlier and dt < _SMALLEST_RATIO * earlier[0] else slice(2)
        state.history, state.levels = [values, *history[older]], [step, *state.levels[older]]
        state.contact = solver.active if obstacle is not None else np.zeros_like(state.contact)
        if step in kept and len(operator.matrices) > 2:
            rate, carry = _weighted(c, discounts, levels) / dt, _weighted(c, carries, levels) / dt
            state.theta += _curve_correction(operator, values, times[step], rate, carry) * ~state.contact
        if obstacle is not None:
            state.violation = float((obstacle - values)[solver.penalized].max(initial=state.violation))
        state.solved, state.solved_theta = values, state.theta
        if step in timeline.events:
            state.history, state.levels = [data.before_dividend(step, values)], [step]
            state.theta = data.before_dividend(step, state.theta, is_price=False)
        if any(timeline.events.get(step, ())):
            state.contact = np.zeros_like(state.contact)
        yield state
