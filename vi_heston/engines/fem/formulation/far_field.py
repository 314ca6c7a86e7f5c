"""The value on the two edges in spot."""

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.mesh.time_grid import TimeGrid
from vi_heston.problem import Problem
from vi_heston.problem.bounds import value_at_maturity

_STEPS_AT_ONCE, _EXERCISE_SHARES = 128, np.linspace(1e-12, 1, 33)


class FarField:
    """The value without volatility: the best discounted payoff along the forward.

    It is exact where the payoff is straight. A payoff function has it only on a user's mesh, or with a short rate.
    Values are those just after a time's own event.
    """

    def __init__(
        self,
        problem: Problem,
        time_grid: TimeGrid,
        spots: Array,
        variances: Array,
        rate_offset: float | None = None,
    ) -> None:
        self._rate_offset = rate_offset
        self.problem, self.times, self.spots, self.variances = problem, time_grid.times, spots, variances
        events = sorted(time_grid.events.items(), reverse=True)
        self._dates = np.array([time_grid.times[step] for step, _ in events])
        dividends = np.array([event.dividend for _, event in events])
        self._paid = np.append(0, np.cumsum(dividends * np.exp(-problem.model.carry(0, self._dates))))
        self._exercise_dates = self._dates[[event.exercise for _, event in events]] if events else self._dates
        self._ends, self._end_of_node = np.unique(spots, return_inverse=True)
        self._first, self._block = 0, np.empty((0, 2))

    def more_interest(self, now: Array | float, dates: Array | float) -> Array | float:
        """Than today's curve has, on a plane of the short rate."""
        rate, offset = self.problem.model.short_rate, self._rate_offset
        return (
            0.0 if rate is None or offset is None else rate.more_interest(now, np.maximum(dates, now), offset)
        )

    def _discount(self, now: Array, dates: Array) -> Array:
        return np.exp(-self.problem.model.rate_curve.between(now, dates) - self.more_interest(now, dates))

    def _forward(self, spots: Array, now: Array, dates: Array) -> Array:
        """Before the dividend of a date itself."""
        model, spots = self.problem.model, spots * np.exp(self.more_interest(now, dates))
        if not self._paid[-1]:
            return np.maximum(spots * np.exp(model.carry(now, dates)), 1e-30 * self.problem.option.strike)
        already = np.searchsorted(self._dates, now, side="right")
        paid = self._paid[np.maximum(np.searchsorted(self._dates, dates), already)] - self._paid[already]
        forward = spots * np.exp(model.carry(now, dates)) - paid * np.exp(model.carry(0, dates))
        return np.maximum(forward, 1e-30 * self.problem.option.strike)

    def _at_maturity(self, spots: Array, variances: Array | float, now: Array) -> Array:
        end = np.array(self.problem.option.maturity)
        final = value_at_maturity(
            self.problem,
            self._forward(spots, now, end),
            self.problem.scales.mean_variance(variances, end - now),
        )
        return self._discount(now, end) * final.price

    def _fill(self, first: int) -> None:
        option = self.problem.option
        now = self.times[first : first + _STEPS_AT_ONCE, None]
        self._first, self._block = first, self._at_maturity(self._ends, 0.0, now)
        dates = np.broadcast_to(self._exercise_dates, (len(now), len(self._exercise_dates)))
        if option.exercise == "american":
            just_after, start = (
                dates + option.date_tolerance / 10,
                np.maximum(now, option.exercise_start or 0),
            )
            dates = np.hstack([dates, just_after, start + (option.maturity - start) * _EXERCISE_SHARES])
        if dates.size:
            now, dates = now[..., None], dates[:, None, :]
            payoffs = option.payoff_at(0.0, self._forward(self._ends[:, None], now, dates), 0.0)
            values = np.where(dates > now, self._discount(now, dates) * payoffs, -np.inf)
            self._block = np.maximum(self._block, values.max(axis=2))

    def values(self, step: int) -> Array:
        if callable(self.problem.option.payoff):
            return self._at_maturity(self.spots, self.variances, self.times[step])
        if not 0 <= step - self._first < len(self._block):
            self._fill(step)
        return self._block[step - self._first][self._end_of_node]
