"""One step in three dimensions: each plane of constant short rate is a step in two, and they iterate together."""

from typing import Any

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation.rate_planes import RatePlanes
from vi_heston.engines.fem.formulation.rate_terms import RateTerms
from vi_heston.obstacle.bdf import StepSolver
from vi_heston.obstacle.failures import StepFailure
from vi_heston.obstacle.newton import Equation, SolverSettings

_MOST_PASSES, _PLAIN_PASSES, _MEMORY, _SETBACK = 300, 2, 5, 1.5
# For the error that is left, the rate of convergence is taken to lie between these, and at first at the middle one.
_FASTEST, _USUAL, _SLOWEST = 0.1, 0.5, 0.9
# In step tolerances. The planes' own solves leave two.
_ROOM = 6.0


class _Operator:
    """A plane's, as far as the time loop uses it."""

    def __init__(self, plane: Any, data: RatePlanes, terms: RateTerms) -> None:
        self._plane, self._stack, self._terms = plane, data.partition, terms
        self.generator, self.matrices, self.fixed = plane.generator, plane.matrices, data.partition.on_edge

    def move_to(self, time: float) -> None:
        self._plane.move_to(time)
        self._terms.move_to(time)

    def times(self, matrix: Any, values: Array) -> Array:
        return np.concatenate([self._plane.times(matrix, plane) for plane in self._stack.split(values)])


class RateSolver:
    """A pass solves every plane's obstacle problem with the other planes' terms lagged, on one shared solver.

    A tridiagonal solve along the rate then spreads the change, as in Douglas's splitting, so that long steps converge
    too. The passes' limit is the implicit step itself, with no splitting error.
    """

    def __init__(self, plane: StepSolver, data: RatePlanes, settings: SolverSettings) -> None:
        strip = data.partition.strip
        self._plane, self._data, self._shape = plane, data, (len(data.offsets), strip.width, len(strip.rows))
        self._terms = RateTerms(
            data.problem, data.comm, strip, data.offsets, data.plane.unit, plane.operator.generator.weight
        )
        self.operator = _Operator(plane.operator, data, self._terms)
        self._tolerance = _ROOM * settings.tolerance / data.time_grid.steps
        self._contact, self._violation = np.zeros((self._shape[0], len(data.plane.unit)), bool), 0.0

    @property
    def newton_iterations(self) -> int:
        return self._plane.newton_iterations

    @property
    def linear_iterations(self) -> int:
        return self._plane.linear_iterations

    def _pass(self, equation: Equation, values: Array, holds: Array, sizes: Array, may_leap: bool) -> Array:
        """A plane's discount and carry are higher by its offset. It is solved for over its size."""
        split, (step, carry) = self._data.partition.split, equation.factors
        known, solved = (
            split(equation.known + step * self._terms(values.reshape(self._shape)).ravel()),
            np.empty(values.shape),
        )
        obstacle, self._violation = None if equation.obstacle is None else split(equation.obstacle)[0], 0.0
        for plane, (offset, hold, size) in enumerate(zip(self._data.offsets, holds, sizes, strict=True)):
            lead = 1 + step * offset + hold
            own = equation._replace(
                factors=(step / lead, (carry + step * offset) / lead),
                known=(known[plane] + hold * values[plane] if hold else known[plane]) / (lead * size),
                fixed_values=split(equation.fixed_values)[plane] / size,
                obstacle=obstacle if obstacle is None or size == 1 else obstacle / size,
            )
            solved[plane] = size * self._plane.solve(own, values[plane] / size, may_leap)
            self._contact[plane] = obstacle is not None and self._plane.contact()
            if obstacle is not None:
                self._violation = max(self._violation, self._plane.violation())
        return solved

    def _mixed(self, history: list[tuple[Array, Array]], sizes: Array) -> Array:
        """Anderson's: the combination of the latest iterates whose changes cancel best."""
        products = np.array(
            [[np.einsum("ij,ij->i", a, b) @ sizes**-2 for _, a in history] for _, b in history]
        )
        gram = self._data.comm.allreduce(products)
        weights = np.linalg.solve(gram + 1e-8 * np.diag(np.diag(gram)), np.ones(len(history)))
        return np.asarray(
            sum(
                weight / weights.sum() * iterate
                for weight, (iterate, _) in zip(weights, history, strict=True)
            )
        )

    def solve(self, equation: Equation, guess: Array, may_leap: bool) -> Array:
        data, step, changes, history = (
            self._data,
            equation.factors[0],
            list[float](),
            list[tuple[Array, Array]](),
        )
        if (leading := 1 + step * data.offsets).min() <= 0.1:
            raise StepFailure(f"{equation.name} is too long for the lowest short rates. Raise engine.steps.")
        values, sizes = data.partition.split(guess), np.maximum(np.floor(self._terms.bonds), 1)
        # Where the rate's terms are stiff, a pass holds each plane towards its last values, or they would overshoot.
        holds = np.maximum(np.sqrt(step * np.abs(self._terms.weights).sum(axis=0)) - 1, 0)
        for number in range(_MOST_PASSES):
            solved = self._pass(equation, values, holds, sizes, may_leap)
            change = solved - values
            squares = float(np.einsum("ij,ij->i", change, change) @ sizes**-2)
            changes.append((data.comm.allreduce(squares) / data.partition.strip.total / len(sizes)) ** 0.5)
            rate = np.clip(changes[-1] / changes[-2], _FASTEST, _SLOWEST) if changes[1:] else _USUAL
            if changes[-1] * max(rate / (1 - rate), holds.mean()) <= self._tolerance:
                return solved.ravel()
            if not np.isfinite(changes[-1]):
                break
            if len(changes) > _MEMORY and changes[-1] > min(changes[-1 - _MEMORY : -1]) * _SETBACK:
                # A drift across the exercise boundary can make the passes cycle.
                holds, history, changes = 2 * holds + 1, [], []
            change = self._terms.spread(change, step / (leading + holds), ~self._contact)
            values = values + change
            if number >= _PLAIN_PASSES:
                history = [*history[1 - _MEMORY :], (values, change)]
                values = self._mixed(history, sizes)
            values.reshape(-1)[self.operator.fixed] = equation.fixed_values
        raise StepFailure(
            f"{equation.name} did not converge across the short rates. Use more steps, or fewer short rates."
        )

    def contact(self) -> Array:
        return self._contact.flatten()

    def violation(self) -> float:
        return self._violation
