"""What happens at the valuation time itself: a knock-out, a dividend, and the choice to exercise."""

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.hybrid.tree.extrapolation import Holding
from vi_heston.problem import Problem
from vi_heston.problem.bounds import (
    dividend_at,
    exercise_value,
    is_knocked_in,
    is_knocked_out,
    payoff_greeks,
    price_bounds,
    value_at_maturity,
)
from vi_heston.results import Values


class Valuation:
    """The problem's spots at one time and variance. Arrays of rows hold price, delta and gamma."""

    def __init__(self, problem: Problem, time: float, variance: float) -> None:
        problem = problem.model_copy(update={"model": problem.affine.starting_from(variance)})
        self.problem, self.time, self.variance = problem, time, variance
        self.spot = np.array(problem.at.spot)
        # The value at maturity accounts for a dividend then.
        self.dividend = 0.0 if problem.option.has_matured(time) else dividend_at(problem, time)
        self.dropped = self.spot - self.dividend
        self.dropped[self.dropped <= 0] = 1e-12 * problem.option.strike
        self.is_alive = np.full(len(self.spot), time < problem.option.maturity)
        if barrier := problem.option.barrier:
            self.is_alive &= ~barrier.is_hit(self.spot) & ~barrier.is_hit(self.dropped)
        self.live = Valuation(problem.knocked_in, time, variance) if problem.option.knock_in else None
        """For a knock-in: it values the spots that have reached a barrier."""
        if self.live:
            self.live.is_alive &= ~self.is_alive
        self._holding, self._error = np.zeros((3, len(self.spot))), np.zeros(len(self.spot))

    def record(self, indices: Array, holding: Holding) -> None:
        """Take the values of holding on from `dropped[indices]`."""
        (value, slope, curvature), spot = holding.jet, self.dropped[indices]
        self._holding[:, indices] = value, slope / spot, (curvature - slope) / spot**2
        self._error[indices] = holding.error

    def _exercise(self, rows: Array, spot: Array) -> Array:
        price, delta = exercise_value(self.problem, self.time, spot, self.variance)
        gamma = np.zeros(len(spot))
        if callable(self.problem.option.payoff):
            gamma = payoff_greeks(self.problem, self.time, spot, np.full(len(spot), self.variance))[1]
        # In the exercise region extrapolation leaves a trace of time value, of either sign.
        is_exercised = (price > rows[0]) | ((price > self._error) & (price > rows[0] - self._error / 4))
        self._error += np.where(is_exercised, np.maximum(rows[0] - price, 0), 0)
        return np.where(is_exercised, [price, delta, gamma], rows)

    def _after_dividend(self) -> Array:
        problem, option = self.problem, self.problem.option
        # A Bermudan holder's right comes before the dividend, and is gone after it.
        if self.dividend and option.exercise == "bermudan":
            rows, lowest, highest = self._holding.copy(), np.array(-np.inf), np.array(np.inf)
        else:
            rows = self._exercise(self._holding, self.dropped)
            lowest, highest = price_bounds(problem, self.time, self.dropped, self.variance)
        rows[0], self._error = np.clip(rows[0], lowest, highest), np.minimum(self._error, highest - lowest)
        if (
            option.payoff_table
            and option.payoff_table.is_convex
            and not (option.barrier or problem.dividends_due)
        ):
            rows[2] = np.maximum(rows[2], 0)
        rows[1:, self.spot <= self.dividend] = 0
        return rows

    def _rows(self) -> Array:
        problem, option = self.problem, self.problem.option
        if self.time == option.maturity:
            return np.array([*value_at_maturity(problem, self.spot, self.variance), np.nan * self.spot])
        rows = self._after_dividend()
        if self.live:
            after = self.live._after_dividend()
            ended = np.where(is_knocked_in(problem, self.spot), self.live._before_dividend(after), after)
            self._error = np.where(self.is_alive, self._error, self.live._error)
            return np.where(self.is_alive, rows, ended)
        rebate = np.array([[option.barrier.rebate if option.barrier else 0.0], [0.0], [0.0]])
        rows = self._before_dividend(np.where(self.is_alive, rows, rebate))
        return np.where(is_knocked_out(problem, self.spot), rebate, rows)

    def _before_dividend(self, rows: Array) -> Array:
        return self._exercise(rows, self.spot) if self.dividend else rows

    def values(self, with_error: bool) -> Values:
        price, delta, gamma = self._rows()
        missing = np.full(len(price), np.nan)
        return Values(price, self._error if with_error else missing, delta, gamma, missing, missing)
