"""Put the option on the grid: its value at maturity, its obstacle, and the effect of dividends and exercise dates."""

from collections.abc import Callable
from functools import partial

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.hybrid.tree.grid import Grid
from vi_heston.engines.hybrid.tree.schedule import Event
from vi_heston.engines.hybrid.tree.smoothing import find_breaks, interpolate, smoothed
from vi_heston.problem import Problem
from vi_heston.problem.bounds import breaks_at_maturity, is_never_negative, value_at_maturity
from vi_heston.problem.breaks import lasting_breaks

# Each value is sampled several times, so rows are smoothed in blocks of about this many values.
_BLOCK = 2**16


class GridPayoff:
    """This applies the contract to values indexed [variance node, rate node, spot].

    An obstacle that does not depend on the variance has a single row.
    """

    def __init__(self, problem: Problem, grid: Grid) -> None:
        self.problem = problem
        self.option = problem.option
        self.grid = grid
        self.rebate = self.option.barrier.rebate if self.option.barrier else 0.0
        self._is_never_negative = is_never_negative(problem)
        self._peaks = grid.inside(lasting_breaks(problem))
        self._constant_obstacle = self._offer_on_grid(0.0, np.zeros(1)) if self.option.payoff_table else None

    def _offer(self, time: float, spots: Array, variances: Array | float) -> Array:
        """Return the payoff of exercise, or minus infinity where it pays nothing and the price cannot be negative."""
        payoff = self.option.payoff_at(time, spots, variances)
        # Such a price is positive unaided, and holding it at zero would rectify ripples into a bias.
        return np.where(self._is_never_negative & (payoff <= 0), -np.inf, payoff)

    def _offer_on_grid(self, time: float, variances: Array) -> Array:
        """Return the payoff of exercise at the grid's points, indexed [variance node, spot].

        A peak between two points counts at the nearer one, or a narrow one would be missed.
        """
        offer = np.ascontiguousarray(self._offer(time, self.grid.spots, variances[:, None]))
        if len(self._peaks):
            nearest = self.grid.cells_to(self._peaks).round().astype(int)
            np.maximum.at(offer.T, nearest, self._offer(time, self._peaks, variances[:, None]).T)
        return offer

    def obstacle(self, time: float, variances: Array) -> Array:
        """Return the obstacle, indexed [variance node, spot].

        It has no rows unless exercise is American at this time.
        """
        if not self.option.is_american_at(time):
            return np.empty((0, self.grid.size))
        if self._constant_obstacle is not None:
            return self._constant_obstacle
        return self._offer_on_grid(time, variances)

    def _set_walls(self, values: Array, time: float, variances: Array) -> Array:
        """Set the values on each barrier to the rebate.

        An American holder takes the payoff just before the hit if that is more.
        """
        obstacle = self.obstacle(time - 2 * self.option.date_tolerance, variances)
        for edge, is_wall in zip((0, -1), self.grid.walls, strict=True):
            if is_wall:
                values[..., edge] = (
                    np.maximum(obstacle[:, None, edge], self.rebate) if len(obstacle) else self.rebate
                )
        return values

    def _breaks(self, function: Callable[[Array], Array], known: Array) -> Array:
        """Return the known kinks and steps, and for a payoff that is not a table also those that a search finds."""
        if self._constant_obstacle is not None:
            return known
        return np.append(known, find_breaks(self.grid, function, self.option.strike))

    def at_maturity(self, variances: Array, rate_nodes: int) -> Array:
        """Return the smoothed values at maturity on every node of the trees."""

        def final(variance: float, spots: Array) -> Array:
            return value_at_maturity(self.problem, spots, variance).price[None]

        functions = [
            partial(final, variance)
            for variance in variances[: None if self._constant_obstacle is None else 1]
        ]
        rows = [smoothed(self.grid, f, self._breaks(f, breaks_at_maturity(self.problem))) for f in functions]
        values = np.broadcast_to(np.array(rows), (len(variances), rate_nodes, self.grid.size)).copy()
        return self._set_walls(values, self.option.maturity, variances)

    def _after_drop(self, rows: Array, dividend: float, spots: Array) -> Array:
        """Interpolate the rows at max(S - dividend, 0). Below the grid they are linear in S, or a barrier's rebate."""
        grid = self.grid
        dropped = np.maximum(spots - dividend, 0)
        inside = interpolate(grid, rows, np.maximum(dropped, grid.spots[0]))
        if grid.walls[0]:
            return np.where(dropped <= grid.spots[0], self.rebate, inside)
        below = np.minimum(dropped - grid.spots[0], 0) / (grid.spots[grid.baseline] - grid.spots[0])
        return inside + below * (rows[:, [grid.baseline]] - rows[:, [0]])

    def _rows_before(self, event: Event, rows: Array, time: float, variance: float) -> Array:
        """Apply an event's dividend and exercise right to some rows, and smooth the kinks that this leaves."""

        def value(spots: Array) -> Array:
            held = self._after_drop(rows, event.dividend, spots)
            return np.maximum(held, self._offer(time, spots, variance)) if event.exercise else held

        breaks = np.array([event.dividend + self.grid.spots[0] * self.grid.walls[0] or self.grid.spots[0]])
        if event.exercise:
            known = np.append(breaks, self.option.payoff_table.breaks if self.option.payoff_table else ())
            breaks = self._breaks(lambda spots: self.option.payoff_at(time, spots, variance), known)
        return smoothed(self.grid, value, breaks)

    def before(self, event: Event, values: Array, time: float, variances: Array) -> Array:
        """Return the values just before an event, given those just after it."""
        values = values.copy()
        count = 1 if self._constant_obstacle is None else max(_BLOCK // values[0].size, 1)
        for first in range(0, len(values), count) if event.dividend or event.exercise else ():
            block = values[first : first + count].reshape(-1, self.grid.size)
            block[:] = self._rows_before(event, block, time, variances[first])
        return self._set_walls(values, time, variances)
