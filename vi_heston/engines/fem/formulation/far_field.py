"""The value on the two edges in spot."""

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.mesh.time_grid import TimeGrid
from vi_heston.problem import Problem
from vi_heston.problem.bounds import value_at_maturity

_STEPS_AT_ONCE = 128
# The shares of the time left after which an American holder is taken to be able to exercise.
_EXERCISE_SHARES = np.linspace(1e-12, 1, 33)


class FarField:
    """The value without volatility: the best discounted payoff along the forward.

    It is exact where the payoff is straight. A payoff function has it only on a user's mesh, or with a second factor.
    Values are those just after a time's own event, at nodes with these spots and these values of each factor.
    """

    def __init__(
        self, problem: Problem, time_grid: TimeGrid, spots: Array, variances: Array, *second: Array
    ) -> None:
        self.problem = problem
        self.times = time_grid.times
        self._factor = problem.second_factor
        self._spots, self._variances = spots, variances
        self._coordinates = second[0] if second else np.zeros(len(spots))
        events = sorted(time_grid.events.items(), reverse=True)
        self._dates = np.array([time_grid.times[step] for step, _ in events])
        dividends = np.array([event.dividend for _, event in events])
        self._paid = np.append(0, np.cumsum(dividends * np.exp(-problem.model.carry(0, self._dates))))
        self._exercise_dates = self._dates[[event.exercise for _, event in events]] if events else self._dates
        # A table's value is the same at every variance. Complex numbers make the pairs quick to sort.
        ends, self._end_of_node = np.unique(spots + 1j * self._coordinates, return_inverse=True)
        self._end_spots, self._end_coordinates = ends.real, ends.imag
        self._first = 0
        self._block = np.empty((0, len(ends)))

    def _adjustment(self, now: Array, dates: Array, coordinates: Array) -> Array | float:
        return self._factor.discount_adjustment(now, dates, coordinates) if self._factor else 0.0

    def _discount(self, now: Array, dates: Array, coordinates: Array) -> Array:
        return np.exp(
            -self.problem.model.rate_curve.between(now, dates) - self._adjustment(now, dates, coordinates)
        )

    def bonds(self, step: int) -> Array:
        """Return the value at each node of 1 that is paid at the maturity."""
        return self._discount(self.times[step], np.array(self.problem.option.maturity), self._coordinates)

    def _forward(self, spots: Array, now: Array, dates: Array, coordinates: Array) -> Array:
        """Return the forward of the spots for the dates, before the dividend of a date itself."""
        model = self.problem.model
        forward = spots * np.exp(model.carry(now, dates) + self._adjustment(now, dates, coordinates))
        if self._paid[-1]:
            already = np.searchsorted(self._dates, now, side="right")
            paid = self._paid[np.maximum(np.searchsorted(self._dates, dates), already)] - self._paid[already]
            forward = forward - paid * np.exp(model.carry(0, dates))
        return np.maximum(forward, 1e-30 * self.problem.option.strike)

    def _at_maturity(self, spots: Array, variances: Array | float, coordinates: Array, now: Array) -> Array:
        end = np.array(self.problem.option.maturity)
        if callable(self.problem.option.payoff):
            variances = self.problem.scales.mean_variance(variances, end - now)
        final = value_at_maturity(self.problem, self._forward(spots, now, end, coordinates), variances)
        return self._discount(now, end, coordinates) * final.price

    def _fill(self, first: int) -> None:
        """Compute the values of many steps at once, from the step `first` on."""
        option = self.problem.option
        now = self.times[first : first + _STEPS_AT_ONCE, None]
        self._first = first
        self._block = self._at_maturity(self._end_spots, 0.0, self._end_coordinates, now)
        dates = np.broadcast_to(self._exercise_dates, (len(now), len(self._exercise_dates)))
        if option.exercise == "american":
            just_after = dates + option.date_tolerance / 10
            start = np.maximum(now, option.exercise_start or 0)
            dates = np.hstack([dates, just_after, start + (option.maturity - start) * _EXERCISE_SHARES])
        if dates.size:
            at = now[..., None], dates[:, None, :], self._end_coordinates[:, None]
            payoffs = option.payoff_at(0.0, self._forward(self._end_spots[:, None], *at), 0.0)
            values = np.where(at[1] > at[0], self._discount(*at) * payoffs, -np.inf)
            self._block = np.maximum(self._block, values.max(axis=2))

    def values(self, step: int) -> Array:
        if not len(self._spots):
            return np.empty(0)
        if callable(self.problem.option.payoff):
            return self._at_maturity(self._spots, self._variances, self._coordinates, self.times[step])
        if not 0 <= step - self._first < len(self._block):
            self._fill(step)
        return self._block[step - self._first][self._end_of_node]
