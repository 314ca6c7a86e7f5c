"""The option on the grid: its value at maturity, its obstacle, and what dividends and exercise dates do."""

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.hybrid.tree.grid import Grid
from vi_heston.engines.hybrid.tree.kernels import cubic_weights
from vi_heston.engines.hybrid.tree.schedule import Event
from vi_heston.problem import Problem
from vi_heston.problem.bounds import is_never_negative, value_at_maturity

_ROUGH_CELLS = 32


def _exercise(values: Array, payoff: Array) -> Array:
    """max(values, payoff), with the Euler-Maclaurin term that hides where in its cell each new kink falls."""
    gain = payoff - values
    best = np.maximum(values, payoff)
    *rows, cell = np.nonzero((gain[..., :-1] > 0) != (gain[..., 1:] > 0))
    left, right = gain[*rows, cell], gain[*rows, cell + 1]
    f = left / (left - right)
    missing = np.abs(left - right) * (f * f - f + 1 / 6) / 2
    best[*rows, cell] += (1 - f) * missing
    best[*rows, cell + 1] += f * missing
    return best


class Contract:
    """Values are [variance node, rate node, spot]. What no variance changes has a single row."""

    def __init__(self, problem: Problem, grid: Grid) -> None:
        self.problem, self.option, self.grid = problem, problem.option, grid
        self.rebate = self.option.barrier.rebate if self.option.barrier else 0.0
        self._fixed = None
        if self.option._table:
            self._fixed = self.option._payoff(0.0, grid.spots[None, :], 0.0)
            # Such a price is positive unaided, and holding it at zero would rectify ripples into a bias.
            worthless = is_never_negative(problem) & (self._fixed <= 0)
            self._fixed_obstacle = np.where(worthless, -np.inf, self._fixed)

    def _payoff(self, time: float, variances: Array) -> Array:
        if self._fixed is not None:
            return self._fixed
        return np.ascontiguousarray(self.option._payoff(time, self.grid.spots, variances[:, None]))

    def obstacle(self, time: float, variances: Array) -> Array:
        """[variance node, spot], with no rows unless the option is American."""
        if self.option.exercise != "american":
            return np.empty((0, self.grid.size))
        return self._payoff(time, variances) if self._fixed is None else self._fixed_obstacle

    def _set_walls(self, values: Array, time: float, variances: Array) -> Array:
        """At a barrier the holder gets the rebate, or an American one the payoff just before the hit."""
        for edge, is_wall in zip((0, -1), self.grid.walls, strict=True):
            if is_wall:
                values[..., edge] = self.rebate
                if self.option.exercise == "american":
                    values[..., edge] = np.maximum(self._payoff(time, variances)[:, None, edge], self.rebate)
        return values

    def _cell_means(self, x: Array, variance: float, pieces: int) -> Array:
        gauss = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
        within = self.grid.dx * (np.add.outer(np.arange(pieces), gauss).ravel() / pieces - 0.5)
        return value_at_maturity(self.problem, np.exp(x[:, None] + within), variance).price.mean(axis=1)

    def _smoothed(self, variance: float) -> Array:
        """Cell means hide where in a cell a kink falls. Their second difference undoes the blur elsewhere."""
        grid = self.grid
        x = grid.start + grid.dx * np.arange(-1, grid.size + 1)
        means = self._cell_means(x, variance, 4)
        roughness = np.abs(np.diff(means, 2)) / np.maximum(grid.spots, self.option.strike)
        rough = 1 + np.argsort(roughness)[-_ROUGH_CELLS:]
        means[rough] = self._cell_means(x[rough], variance, 256)
        blur = np.diff(means, 2) / 24
        # A barrier's own cell is half knocked out, so the blur beside it is read further in.
        if grid.walls[0]:
            blur[1] = blur[2]
        if grid.walls[1]:
            blur[-2] = blur[-3]
        return means[1:-1] - blur

    def at_maturity(self, variances: Array, rate_nodes: int) -> Array:
        distinct = variances if self._fixed is None else variances[:1]
        rows = np.array([self._smoothed(variance) for variance in distinct])
        values = np.broadcast_to(rows[:, None], (len(variances), rate_nodes, self.grid.size)).copy()
        return self._set_walls(values, self.option.maturity, variances)

    def _after_drop(self, values: Array, dividend: float) -> Array:
        """The values at max(S - dividend, 0), barriers aside."""
        grid = self.grid
        dropped = np.maximum(grid.spots - dividend, 0)
        position = np.maximum(np.log(np.maximum(dropped, grid.spots[0])) - grid.start, 0) / grid.dx
        cell = np.clip(position.astype(int), 1, grid.size - 3)
        weights = cubic_weights.py_func(position - cell)
        result = np.sum([weight * values[..., cell + i] for i, weight in enumerate(weights, -1)], axis=0)
        if grid.walls[0]:
            return result
        below = np.minimum(dropped - grid.spots[0], 0) / (grid.spots[grid.baseline] - grid.spots[0])
        return result + below * (values[..., [grid.baseline]] - values[..., [0]])

    def before(self, event: Event, values: Array, time: float, variances: Array) -> Array:
        """The values just before an event, from those just after it."""
        payoff = self._payoff(time, variances)[:, None]
        may_exercise = event.exercise or self.option.exercise == "american"
        if event.dividend:
            values = self._after_drop(values, event.dividend)
        if may_exercise:
            values = _exercise(values, payoff)
        if event.dividend and self.grid.walls[0]:
            # The part of each cell from which the drop knocks the option out.
            limit = np.log(self.grid.spots[0] + event.dividend)
            out = np.clip((limit - self.grid.x) / self.grid.dx + 0.5, 0, 1)
            values += out * ((np.maximum(payoff, self.rebate) if may_exercise else self.rebate) - values)
        return self._set_walls(values, time, variances)
