"""Apply what happens at the valuation time itself: a knock-out, a dividend, and the choice to exercise."""

from dataclasses import replace

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.hybrid.tree.extrapolation import ContinuationValue
from vi_heston.problem import Problem
from vi_heston.problem.bounds import (
    dividend_at,
    exercise_value,
    is_knocked_in,
    is_knocked_out,
    is_right_spent,
    payoff_greeks,
    price_bounds,
    value_at_maturity,
)
from vi_heston.results import Values
from vi_heston.results.greeks import without_meaningless


class Valuation:
    """A valuation gathers the values of the problem's spots at one time and variance.

    Arrays of rows hold the price, delta, gamma, theta and vega.
    """

    def __init__(self, problem: Problem, time: float, variance: float) -> None:
        problem = problem.model_copy(update={"model": problem.affine.starting_from(variance)})
        self.problem = problem
        self.time = time
        self.variance = variance
        self.spot = np.array(problem.at.spot)
        # The value at maturity accounts for a dividend then.
        self.dividend = 0.0 if problem.option.has_matured(time) else dividend_at(problem, time)
        self.dropped = self.spot - self.dividend
        self.dropped[self.dropped <= 0] = 1e-12 * problem.option.strike
        self.is_alive = np.full(len(self.spot), time < problem.option.maturity)
        if barrier := problem.option.barrier:
            self.is_alive &= ~barrier.is_hit(self.spot) & ~barrier.is_hit(self.dropped)
        self.live = Valuation(problem.knocked_in, time, variance) if problem.option.knock_in else None
        """For a knock-in, this values the spots that have reached a barrier."""
        if self.live:
            self.live.is_alive &= ~self.is_alive
        self._continuation, self._errors = np.zeros((2, 5, len(self.spot)))

    @property
    def _error(self) -> Array:
        return np.asarray(self._errors[0])

    def record(self, indices: Array, continuation: ContinuationValue) -> None:
        """Record the continuation values at the spots `dropped[indices]`, which are after any dividend."""
        values, errors = continuation.in_spot(self.dropped[indices])
        units = np.array([1, 1, 1, 1, 2 * self.variance**0.5])[:, None]
        self._continuation[:, indices], self._errors[:, indices] = values * units, errors * units

    def _exercise(self, rows: Array, spot: Array) -> Array:
        """Return the rows with those of exercise wherever the holder exercises, and update the errors to match."""
        taken = np.zeros(rows.shape)
        taken[:2] = exercise_value(self.problem, self.time, spot, self.variance)
        if callable(self.problem.option.payoff):
            taken[2:] = payoff_greeks(self.problem, self.time, spot, np.full(len(spot), self.variance))[1:]
        price = taken[0]
        error = self._error.copy()
        # In the exercise region extrapolation leaves a trace of time value, of either sign.
        is_exercised = (price > rows[0]) | ((price > error) & (price > rows[0] - error / 4))
        self._errors[0] += np.where(is_exercised, np.maximum(rows[0] - price, 0), 0)
        # Where the choice is in doubt, the Greeks may be those of the other one.
        is_close = np.abs(price - rows[0]) <= error
        self._errors[1:] = np.where(
            is_close, self._errors[1:] + np.abs(taken - rows)[1:], self._errors[1:] * ~is_exercised
        )
        return np.where(is_exercised, taken, rows)

    def _after_dividend(self) -> Array:
        """Return the rows just after any dividend, with exercise and the no-arbitrage bounds applied."""
        problem = self.problem
        option = self.problem.option
        if is_right_spent(problem, self.time):
            rows = self._continuation.copy()
            lowest = np.array(-np.inf)
            highest = np.array(np.inf)
        else:
            rows = self._exercise(self._continuation, self.dropped)
            lowest, highest = price_bounds(problem, self.time, self.dropped, self.variance)
        rows[0] = np.clip(rows[0], lowest, highest)
        self._errors[0] = np.minimum(self._error, highest - lowest)
        if (
            option.payoff_table
            and option.payoff_table.is_convex
            and not (option.barrier or problem.dividends_due)
        ):
            rows[2] = np.maximum(rows[2], 0)
        rows[1:, self.spot <= self.dividend] = 0
        return rows

    def _rows(self) -> Array:
        """Return the rows just before any dividend, including those of spots that have reached a barrier."""
        problem = self.problem
        option = self.problem.option
        rows = self._after_dividend()
        if self.live:
            after = self.live._after_dividend()
            ended = np.where(is_knocked_in(problem, self.spot), self.live._before_dividend(after), after)
            self._errors = np.where(self.is_alive, self._errors, self.live._errors)
            return np.where(self.is_alive, rows, ended)
        rebate = np.array([[option.barrier.rebate if option.barrier else 0.0], *[[0.0]] * 4])
        rows = self._before_dividend(np.where(self.is_alive, rows, rebate))
        return np.where(is_knocked_out(problem, self.spot), rebate, rows)

    def _before_dividend(self, rows: Array) -> Array:
        return self._exercise(rows, self.spot) if self.dividend else rows

    def values(self, with_error: bool) -> Values:
        """Return the prices and Greeks. Without `with_error`, their errors are NaN."""
        problem = self.problem
        if self.time == problem.option.maturity:
            values = Values.at_maturity(*value_at_maturity(problem, self.spot, self.variance))
            return (
                values
                if with_error
                else replace(values, error=np.nan * self.spot, delta_error=np.nan * self.spot)
            )
        rows = self._rows()
        if not with_error:
            rows[3:] = np.nan
            self._errors[:] = np.nan
        if problem.model.stochastic_rate:
            rows[3] = np.nan  # A later tree is fitted to today's curve, and not to that day's.
        values = Values.of(rows[0], self._error, rows[1:], self._errors[1:])
        return without_meaningless(problem, self.time, np.full(len(self.spot), self.variance), values)
