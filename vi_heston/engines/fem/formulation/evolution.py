"""The price's equation in time, for the time loop in `obstacle/bdf.py`: discounting, curves, dividends and dates.

In the time left, du/dt = L u - r u + intensity (E[u(S e^Z)] - u) wherever u is above the obstacle.
"""

from collections.abc import Container, Iterator
from typing import Any, Protocol, cast

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.mesh.time_grid import TimeGrid
from vi_heston.obstacle.bdf import Difference, State, StepSolver, march
from vi_heston.obstacle.failures import StepFailure
from vi_heston.obstacle.operator import Equation

# A step's generator is taken this share of the way into it.
_GENERATOR_OFFSET = 1e-7
# The discount rate may take this much of the mass matrix away, where it is negative.
_MOST_GROWTH = 0.9
# The index of the transport matrix among the backend's matrices.
_TRANSPORT = 2


class Data(Protocol):
    """Supplies what the contract adds to the operator. Arrays hold scaled values at owned nodes."""

    def obstacle(self, step: int) -> Array | None: ...
    def edge_values(self, step: int) -> Array: ...
    def source(self, step: int) -> Array | None: ...
    def before_dividend(self, step: int, values: Array, is_price: bool = True) -> Array: ...
    def before_exercise(self, step: int, values: Array) -> Array: ...


class Evolution:
    """Steps the price back from the maturity, through dividends and exercise dates.

    At an event the state holds the value of not exercising, which is smooth where the price has a kink.
    """

    def __init__(self, data: Data, time_grid: TimeGrid, state: State, kept: Container[int] = ()) -> None:
        self.data = data
        self.state = state
        self._events = time_grid.events
        self._kept = kept
        self._times = time_grid.times.tolist()
        self.solved, self.solved_rate = state.values, state.rate
        """The last step's own values, and at an event their rate of change: those after its dividend."""

    def start(self, solver: StepSolver) -> "Evolution":
        """Take the steps with this solver, whose operator has to be a `PricingOperator`."""
        self.solver = solver
        self._operator = cast(Any, solver.operator)
        times = np.array(self._times)
        self._model = self._operator.generator.model
        # Rates enter as the scheme's own difference of their integrals, which stays accurate across a curve's knots.
        self._discounts = (-self._model.rate_curve.integral(times)).tolist()
        self._carries = (-self._model.carry(0, times)).tolist()
        self._assembled_carry = float(self._model.carry(0, 1))
        return self

    def _equation(self, difference: Difference) -> Equation:
        """Return the obstacle problem of one BDF step, divided by the leading coefficient c of u.

            c = a_0 + dt (r + intensity)

        Here a_0 is the BDF formula's first coefficient, and r the step's discount rate.
        """
        step = difference.levels[0]
        dt = difference.dt
        jumps = self._model.active_jumps
        name = f"the time step to t = {self._times[step]:.6g}"
        leading = (
            difference.coefficients[0]
            + difference.of(self._discounts)
            + dt * (jumps.intensity if jumps else 0)
        )
        if leading <= 0 or -dt * self._operator.lowest_discount >= _MOST_GROWTH * leading:
            raise StepFailure(f"{name} is too long for the negative rate. Raise engine.steps.")
        # A generator may jump at this time, and the step lies after it.
        self._operator.move_to(self._times[step] + _GENERATOR_OFFSET * dt)
        source = self.data.source(step)
        obstacle = self.data.obstacle(step)
        on_edge = self.data.edge_values(step)
        if obstacle is not None:
            on_edge = np.maximum(on_edge, obstacle[self._operator.fixed])
        known = difference.past if source is None else difference.past - dt * source
        factors = dt / leading, (difference.of(self._carries) - dt * self._assembled_carry) / leading
        return Equation(name, factors, known / -leading, on_edge, obstacle, is_kept=step in self._kept)

    def _correct_to_forward_rates(self, difference: Difference) -> None:
        """Correct the state's rate of change from the step's mean rates to the forward rates just after its time.

        Theta belongs to the forward rates.
        """
        state = self.state
        operator = self._operator
        model = self._model
        time = self._times[self.state.step]
        rate = model.rate_curve.forward(time)
        rate_correction = rate - difference.of(self._discounts) / difference.dt
        carry_correction = (
            rate - model.yield_curve.forward(time) - difference.of(self._carries) / difference.dt
        )
        change = rate_correction * state.values + carry_correction * operator.backend.times(
            _TRANSPORT, state.values
        )
        state.rate -= change * ~state.contact

    def _exercise(self) -> None:
        """Apply the right to exercise and restart the BDF history, if the state is at an event before the last step."""
        if (step := self.state.step) in self._events and step < len(self._times) - 1:
            self.state.restart(self.data.before_exercise(step, self.state.values))

    def steps(self) -> Iterator[State]:
        """Take the steps from the state's own to the last, and yield the state after each."""
        state = self.state
        state.origin = max((step for step in self._events if step <= state.step), default=0)
        self._exercise()
        for difference in march(self.solver, self._equation, [-time for time in self._times], state):
            if state.step in self._kept and self._model.has_curves:
                self._correct_to_forward_rates(difference)
            self.solved = state.values
            if event := self._events.get(state.step):
                self.solved_rate = state.rate
                state.restart(self.data.before_dividend(state.step, state.values))
                state.rate = self.data.before_dividend(state.step, state.rate, is_price=False)
                state.contact = state.contact & (not any(event))
            yield state
            self._exercise()
