"""This module steps in time by backward differences of order 2 (BDF2) or 1 (implicit Euler), with variable steps."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod, sumprod
from typing import NamedTuple, Protocol

import numpy as np

from vi_heston.arrays import Array
from vi_heston.obstacle.operator import Equation, Operator

# After a far shorter step, BDF2 would amplify the solver's rounding, and Euler's scheme takes one step.
_LARGEST_RATIO = 1e4
# So a far shorter step replaces the last level instead of joining it.
_SMALLEST_RATIO = 0.02
# A step more than this many times the oldest step in the history starts from the last solution, unextrapolated.
_FARTHEST_PREDICTION = 20


class StepSolver(Protocol):
    """This is the part of `NonlinearSolver` that the time loop needs."""

    @property
    def operator(self) -> Operator: ...
    @property
    def newton_iterations(self) -> int: ...
    @property
    def linear_iterations(self) -> int: ...
    def solve(self, equation: Equation, guess: Array, cold_start: bool) -> Array: ...
    def contact(self) -> Array: ...
    def violation(self) -> float: ...


class Difference(NamedTuple):
    """A backward difference approximates dt du/dt by coefficients[0] u + past.

    The coefficients belong to the steps `levels`, newest first.
    """

    coefficients: tuple[float, ...]
    levels: list[int]
    dt: float
    past: Array

    def of(self, by_step: Sequence[float]) -> float:
        """Return dt times the derivative of a quantity that is known at every step."""
        return sumprod(self.coefficients, [by_step[level] for level in self.levels[: len(self.coefficients)]])


@dataclass
class State:
    """A state holds the solution after `step` steps.

    `history` holds it at up to three `levels` since `origin`, newest first.
    """

    history: list[Array]
    levels: list[int]
    origin: int = 0
    violation: float = 0.0
    """The largest (psi - u)+ so far on this rank, which bounds the penalty's error."""
    last: tuple[Difference, Array, StepSolver | None] | None = None
    """The last step, its solution, and its solver if it had an obstacle."""

    @cached_property
    def rate(self) -> Array:
        """The time derivative du/dt, by the last step's backward difference."""
        if self.last is None:
            return np.zeros_like(self.values)
        difference, values, _ = self.last
        return (difference.coefficients[0] * values + difference.past) / difference.dt

    @cached_property
    def contact(self) -> Array:
        """A mask of the nodes that the obstacle held in the last step."""
        return (
            self.last[2].contact() if self.last and self.last[2] else np.zeros(self.values.shape, dtype=bool)
        )

    def note(self, difference: Difference, solver: StepSolver | None) -> None:
        """Record the step just taken, and update the largest violation of the obstacle."""
        self.last = difference, self.values, solver
        for name in ("rate", "contact"):
            self.__dict__.pop(name, None)
        if solver:
            self.violation = max(self.violation, solver.violation())

    @property
    def step(self) -> int:
        return self.levels[0]

    @property
    def values(self) -> Array:
        return self.history[0]

    def restart(self, values: Array) -> None:
        """Go on from other values, as from an initial condition."""
        self.history, self.levels, self.origin = [values], [self.step], self.step


def bdf_coefficients(dt: float, earlier: float | None) -> tuple[float, ...]:
    """Return the BDF2 coefficients for a step dt that follows a step `earlier`. With w = dt / earlier,

        dt du/dt = (1 + 2 w) / (1 + w) u_n - (1 + w) u_(n-1) + w^2 / (1 + w) u_(n-2)

    They are implicit Euler's (1, -1) if there is no earlier step, or if it is far shorter.
    """
    if earlier is None or dt >= _LARGEST_RATIO * earlier:
        return 1.0, -1.0
    ratio = dt / earlier
    return (1 + 2 * ratio) / (1 + ratio), -(1 + ratio), ratio**2 / (1 + ratio)


def _predicted(state: State, times: Sequence[float], step: int) -> Array:
    """Predict the next solution by Lagrange extrapolation of the history in sqrt(t - t_origin).

    After a kink the solution is smoother in the root of the time than in the time.
    """
    new, *old = [(times[level] - times[state.origin]) ** 0.5 for level in (step, *state.levels)]
    weights = [prod([(new - other) / (level - other) for other in old if other != level]) for level in old]
    guess = weights[0] * state.values
    for weight, values in zip(weights[1:], state.history[1:], strict=True):
        guess += weight * values
    return guess


def march(
    solver: StepSolver,
    equation_for: Callable[[Difference], Equation],
    times: Sequence[float],
    state: State,
    order: int = 2,
) -> Iterator[Difference]:
    """Advance `state` through the increasing `times`, and pause after each step."""
    for step in range(state.step + 1, len(times)):
        history = state.history
        levels = [step, *state.levels]
        dt, *earlier = (times[a] - times[b] for a, b in zip(levels, state.levels, strict=False))
        c = bdf_coefficients(dt, earlier[0] if earlier and order == 2 else None)
        past = c[1] * history[0] + c[2] * history[1] if len(c) == 3 else -history[0]
        equation = equation_for(difference := Difference(c, levels, dt, past))
        is_far = earlier and dt > _FARTHEST_PREDICTION * earlier[-1]
        guess = history[0].copy() if is_far else _predicted(state, times, step)
        if equation.obstacle is not None:
            np.maximum(guess, np.minimum(equation.obstacle, history[0]), out=guess)
        guess[solver.operator.fixed] = equation.fixed_values
        values = solver.solve(equation, guess, cold_start=step == state.origin + 1)
        older = slice(1, 3) if earlier and dt < _SMALLEST_RATIO * earlier[0] else slice(2)
        state.history, state.levels = [values, *history[older]], [step, *state.levels[older]]
        state.note(difference, None if equation.obstacle is None else solver)
        yield difference
