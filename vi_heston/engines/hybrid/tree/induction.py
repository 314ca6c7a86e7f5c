"""Backward induction on one grid: the hybrid tree/finite-difference scheme (thesis, section 3.3).

At the node (y, r), one step is  u_n = e^(-r h) A^-1 B E[u_(n+1)(x + rho_1 dY / sigma + rho_2 sqrt(y) dR)],
where B holds the jumps and A the drift and the diffusion rho_3^2 y / 2.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.hybrid.lattice import Lattice, correlations, rate_lattice, variance_lattice
from vi_heston.engines.hybrid.tree import kernels
from vi_heston.engines.hybrid.tree.contract import Contract
from vi_heston.engines.hybrid.tree.grid import Grid
from vi_heston.engines.hybrid.tree.jump_integral import JumpIntegral
from vi_heston.engines.hybrid.tree.schedule import Schedule
from vi_heston.errors import SolveError
from vi_heston.problem import Problem


@dataclass(frozen=True, eq=False)
class Level:
    """One discretization, with `counts` steps between the dates of the schedule."""

    schedule: Schedule
    counts: Array
    grid: Grid
    tail: float
    """Nodes less likely than this are left out."""
    jump_repeats: int
    from_zero: bool = False
    """See `variance_lattice`."""
    exact_forward: bool = False
    """Move each node's drift by O(h), so that the step keeps the discounted spot a martingale exactly."""

    @property
    def steps(self) -> int:
        return int(self.counts.sum())


def _branches(lattice: Lattice, n: int) -> tuple[Array, Array, Array]:
    """Successors counted within their time, probabilities, and moves, without a third branch if unused."""
    now = lattice.nodes(n)
    used = now, slice(3 if lattice.probability[now, 2].any() else 2)
    move = lattice.noise[used] + lattice.drift[now, None]
    return lattice.successor[used] - lattice.first[n + 1], lattice.probability[used], move


class Induction:
    def __init__(self, problem: Problem, variance: float, level: Level) -> None:
        model = problem.model
        self.problem, self.level, self.grid = problem, level, level.grid
        self.times = level.schedule.times(level.counts)
        self.variances = variance_lattice(
            model, variance, self.times, tail=level.tail, from_zero=level.from_zero
        )
        self.rates = rate_lattice(model, self.times, tail=level.tail)
        self.contract = Contract(problem, level.grid)
        self._rho = correlations(model)
        self._yields = model._yields.between(self.times[:-1], self.times[1:])
        self._jumps, self._compensator = None, 0.0
        if jumps := model._jumps:
            longest = np.diff(self.times).max()
            self._jumps = JumpIntegral(jumps, level.grid, self.contract.rebate, level.jump_repeats, longest)
            self._compensator = jumps._compensator

    def _variances_at(self, n: int) -> Array:
        return self.variances.value[self.variances.nodes(n)]

    def _expectation(self, values: Array, n: int, volatility: Array) -> tuple[Array, Array]:
        """The mean over the trees' branches, one row a node, and the factor by which it multiplies e^x."""
        grid, (rho_1, rho_2, _) = self.grid, self._rho
        k, p_y, move_y = (column[:, None, :, None] for column in _branches(self.variances, n))
        j, p_r, move_r = (column[None, :, None, :] for column in _branches(self.rates, n))
        shift = (rho_1 * move_y + rho_2 * volatility[:, :, None, None] * move_r) / grid.dx
        successor, probability, shift = (
            np.ascontiguousarray(column.reshape(len(k) * j.shape[1], -1))
            for column in (k * values.shape[1] + j, p_y * p_r, shift.clip(-grid.size, grid.size))
        )
        margin = int(np.abs(shift).max()) + 3
        rows = values.reshape(-1, grid.size)
        wide = kernels.extend(rows, margin, grid.size + 2 * margin, grid.dx, grid.baseline, grid.walls)
        return kernels.average(wide, margin, successor, probability, shift, grid.dx)

    def _matrix(self, n: int, volatility: Array, carry: Array, growth: Array) -> tuple[Array, Array]:
        """A has beta - alpha below its diagonal and beta + alpha above it, both negated."""
        dx, h, (rho_1, rho_2, rho_3) = self.grid.dx, self.times[n + 1] - self.times[n], self._rho
        # The shifts have already moved the spot by the trees' own drifts.
        shifted = rho_1 * self.variances.drift[self.variances.nodes(n), None]
        shifted = shifted + rho_2 * volatility * self.rates.drift[self.rates.nodes(n)]
        alpha = (carry - (volatility**2 / 2 + self._compensator) * h - shifted) / (2 * dx)
        beta = h * (rho_3 * volatility / dx) ** 2 / 2
        if self.problem.engine.scheme == "upwind":
            beta = beta + np.abs(alpha)
        if self.level.exact_forward:
            unmatched = 1 - growth.reshape(alpha.shape) * np.exp(-carry) - beta * (2 * np.sinh(dx / 2)) ** 2
            alpha = unmatched / (2 * np.sinh(dx))
        return (beta - alpha).ravel(), (beta + alpha).ravel()

    def _edges(self, values: Array, lower: Array, upper: Array, discount: Array) -> Array:
        """The new values at both ends. On an open edge the row is a + b S, on which A is known exactly."""
        grid = self.grid
        on_spot = 1 - lower * np.expm1(-grid.dx) - upper * np.expm1(grid.dx)
        if not self.level.exact_forward and on_spot.min() < 0.1:
            raise SolveError(
                f"{self.level.steps} steps are too few for the drift of this model. Raise engine.steps."
            )
        edges = np.full((len(values), 2), self.contract.rebate)
        for side, (edge, inwards) in enumerate(((0, grid.baseline), (-1, -grid.baseline))):
            if not grid.walls[side]:
                share_part = (values[:, edge + inwards] - values[:, edge]) / np.expm1(inwards * grid.dx)
                edges[:, side] = discount * (values[:, edge] + share_part * (1 / on_spot - 1))
        return edges

    def _step(self, values: Array, n: int) -> Array:
        """The values at time n from those at time n + 1. At time 0 they are those of holding on."""
        h, variances = self.times[n + 1] - self.times[n], self._variances_at(n)
        volatility, interest = np.sqrt(variances)[:, None], self.rates.value[self.rates.nodes(n)] * h
        values, growth = self._expectation(values, n, volatility)
        if self._jumps:
            self._jumps.apply(values, h)
            growth *= self._jumps.growth(h)
        lower, upper = self._matrix(n, volatility, interest - self._yields[n], growth)
        discount = np.tile(np.exp(-interest), len(variances))
        obstacle = self.contract.obstacle(self.times[n], variances)
        if n == 0 and len(obstacle):
            obstacle = obstacle.copy()
            obstacle[:, 1:-1] = -np.inf
        kernels.solve_implicit(
            values, lower, upper, discount, self._edges(values, lower, upper, discount), obstacle
        )
        return values.reshape(len(variances), len(interest), -1)

    def run(self, progress: Callable[[int, int], None]) -> Array:
        """The value on the grid of not exercising at the valuation time."""
        steps, events = self.level.steps, self.level.schedule.events_by_step(self.level.counts)
        values = self.contract.at_maturity(self._variances_at(steps), np.diff(self.rates.first)[-1])
        for n in reversed(range(steps)):
            values = self._step(values, n)
            if n in events:
                before = self.contract.before(events[n], values, self.times[n], self._variances_at(n))
                values = np.ascontiguousarray(before)
            progress(steps - n, steps)
        if not np.isfinite(values).all():
            raise SolveError(f"the tree overflowed with {steps} steps. Raise engine.steps.")
        return values[0, 0]
