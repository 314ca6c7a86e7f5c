"""Build the uniform grid in log spot, and decide how far it has to reach."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vi_heston.arrays import Array
from vi_heston.problem import Problem
from vi_heston.problem.breaks import lasting_breaks
from vi_heston.problem.scales import SpotTail

MIN_CELLS = 12
CELLS_BETWEEN_ANCHORS = 5
"""Two anchors need at least this many cells between them.

From 5, the nearest whole numbers 7, 10, 14, ... keep dx^2 halving to within 2%.
"""
ON_A_POINT = 1e-6
"""A spot within this many cells of a grid point counts as lying on it."""
# The search for an edge goes no further than this in log spot.
_LARGEST_REACH = 40.0


@dataclass(frozen=True)
class Grid:
    """A grid has the points log S = start + i dx. An edge is a barrier where `walls` says so, and open otherwise."""

    start: float
    dx: float
    size: int
    walls: tuple[bool, bool]
    baseline: int
    """Past an open edge, values follow the line in S through the edge and the point this many cells in."""
    loss: float
    """This bounds the truncation error that the open edges cause, as a share of the strike."""

    def cells_to(self, spots: Array) -> Array:
        """Return the distance of each spot from the grid's start, in cells."""
        return (np.log(spots) - self.start) / self.dx

    def inside(self, spots: Array) -> Array:
        """Return those of the spots that lie strictly between the grid's edges."""
        cells = self.cells_to(spots)
        return spots[(cells > ON_A_POINT) & (cells < self.size - 1 - ON_A_POINT)]

    @cached_property
    def x(self) -> Array:
        return self.start + self.dx * np.arange(self.size)

    @cached_property
    def spots(self) -> Array:
        return np.exp(self.x)


class Domain:
    """A domain bounds where the spot can go from `time` to the maturity, and the error of truncating the grid.

    A `side` is -1 for downwards and 1 for upwards. A `loss` is a truncation error, as a share of the strike.
    """

    def __init__(self, problem: Problem, time: float, variance: float) -> None:
        model = problem.affine
        end = problem.option.maturity
        self.scales = scales = model.scales_in(problem.region._replace(start=time))
        self.problem = problem
        self._time = time
        self.variance = variance
        # The bounds divide by the spread, which must not round to zero.
        variance = max(variance, 1e-14 / (end - time))
        horizon = end - time
        self.spread = scales.spread(variance, horizon)
        self.core = min(scales.core_spread(variance, horizon), self.spread)
        self._tails = {side: scales.spot_tail(variance, horizon, side > 0) for side in (-1, 1)}
        # A spot that has gone far may have done so on a variance just as rare, which then carries it back.
        high = float(scales.variance_reach(variance, horizon, -np.log(problem.engine.tolerance / 20)))
        self._return_tails = {side: scales.spot_tail(high, horizon, side > 0) for side in (-1, 1)}
        carry = model.carry(time, np.linspace(time, end, 33))
        self._drift = {
            side: float(np.ptp(carry) if (side * np.diff(carry)).max() > 0 else 0) for side in (-1, 1)
        }
        compensation = abs(model.active_jumps.compensator) * horizon if model.active_jumps else 0.0
        self.is_carried = model.has_curves or bool(np.ptp(carry) + compensation > 10 * self.core)
        self._dividends = [cash for date, cash in problem.dividends_due if time < date]
        # Far from any kink, exercise or a dividend still bends the price by about the carry at stake.
        self._premium = sum(self._dividends) / problem.option.strike
        if problem.option.exercise != "european":
            self._premium += 0.01 + sum(
                abs(float(c.between(time, end))) for c in (model.rate_curve, model.yield_curve)
            )
        self._edges: dict[tuple[int, float, float], tuple[float, bool, float]] = {}
        self.peaks = lasting_breaks(problem)
        self._distances = np.geomspace(min(self.spread, 1.0), _LARGEST_REACH, 200)
        self._chances = {side: self._chance(self._tails, side, self._distances) for side in (-1, 1)}

    @cached_property
    def live(self) -> "Domain":
        """Return the domain of the option that a knock-in becomes."""
        return Domain(self.problem.knocked_in, self._time, self.variance)

    def _chance(self, tails: dict[int, SpotTail], side: int, distance: Array) -> Array:
        """Bound the probability that the log spot moves this far down (-1) or up (1), by Chernoff's inequality."""
        return np.exp(tails[side].log_probability(distance - self._drift[side]))

    def chance_to_reach(self, x: Array, level: float) -> Array:
        """Bound the probability that the log spot gets from x to `level` before the maturity."""
        up, down = (self._chance(self._tails, side, np.abs(level - x)) for side in (1, -1))
        return np.where(level > x, up, down)

    def _nonlinearity(self, side: int, x: Array) -> Array:
        """Estimate how far the price at an edge x may be from linear in S, as a share of the strike."""
        option = self.problem.option
        spot = np.exp(x)
        if not (table := option.payoff_table):
            low, middle, high = (
                option.payoff_at(option.maturity, spot * f, self.variance) for f in (0.5, 1, 2)
            )
            return np.maximum(np.abs(2 * low - 3 * middle + high) / option.strike, 1)
        bend = np.minimum(spot / option.strike, 1) * min(self._premium, 1)
        if len(breaks := table.breaks):
            nearest = breaks.max() + sum(self._dividends) if side > 0 else breaks.min()
            bends, rises = (np.abs(sizes).sum() for _, sizes in (table.kinks, table.steps))
            size = (np.minimum(spot, breaks.max()) * bends + rises) / option.strike
            bend += size * self._chance(self._return_tails, -side, side * (x - np.log(nearest)))
        if level := self._barrier(-side):
            gap = side * (x - np.log(level + (side > 0) * sum(self._dividends)))
            bend += self._knock_out_exposure(level) * self._chance(self._return_tails, -side, gap)
        return bend

    def _barrier(self, side: int) -> float | None:
        barrier = self.problem.option.barrier
        return (barrier.upper if side > 0 else barrier.lower) if barrier else None

    def _knock_out_exposure(self, level: float) -> float:
        """Estimate how much a knock-out at this level can change the price, as a share of the strike."""
        option = self.problem.option
        payoff = float(np.abs(option.payoff_at(option.maturity, level, self.variance)))
        if table := option.payoff_table:
            payoff += np.abs(table(table.breaks)).max(initial=0)
        return 1 + (payoff + (option.barrier.rebate if option.barrier else 0)) / option.strike

    def edge(self, side: int, x: float, loss: float) -> tuple[float, bool, float]:
        """Return the edge on one side of the log spot x, whether it is a barrier, and the error that it may cause."""
        if (side, x, loss) not in self._edges:
            self._edges[side, x, loss] = self._find_edge(side, x, loss)
        return self._edges[side, x, loss]

    def _find_edge(self, side: int, x: float, loss: float) -> tuple[float, bool, float]:
        """Find the nearest edge whose error is at most `loss`, or the barrier if that is nearer or matters.

        The error is the probability of reaching the edge, times the price's distance from linear there.
        """
        chance = self._chances[side]
        edges = x + side * self._distances
        if side < 0 and self._dividends:
            # Below a small part of a dividend the price is linear again.
            floor = np.minimum(np.exp(edges), min(self._dividends) * loss**0.25)
            edges = np.log(np.maximum(np.exp(edges) - sum(self._dividends), floor))
        # Values past the edge follow a line that is drawn from further in, and a kink must stay clear of that.
        line = max(self._drift.values()) / 4
        losses = np.maximum.accumulate((chance * self._nonlinearity(side, edges - side * line))[::-1])[::-1]
        losses[self._distances < line] = np.inf
        # Even where nothing bends, the shifts need room.
        losses = np.maximum(losses, chance * loss * 100 * (self._distances < 4 * self.spread))
        index = min(int(np.count_nonzero(losses > loss)), len(edges) - 1)
        if level := self._barrier(side):
            inside = int(np.count_nonzero(side * (edges - np.log(level)) < 0))
            if inside <= index or chance[inside - 1] * self._knock_out_exposure(level) > loss:
                return float(np.log(level)), True, 0.0
        return float(edges[index]), False, float(losses[index])

    def anchors(self, x: Array, loss: float) -> list[float]:
        """Return up to two log spots to put on the grid: barriers first, then the payoff's peaks nearest to x."""
        low, low_wall, _ = self.edge(-1, x.min(), loss)
        high, high_wall, _ = self.edge(1, x.max(), loss)
        peaks = [peak for peak in np.log(self.peaks) if low + 1e-9 < peak < high - 1e-9]
        nearest = sorted(peaks, key=lambda peak: np.abs(x - peak).min())
        return [*[low] * low_wall, *[high] * high_wall, *nearest][:2]

    def grid(self, x: Array, dx: float, loss: float) -> Grid:
        """Return a grid for the log spots x, each of whose edges causes an error of at most `loss` if it can."""
        low, low_wall, low_loss = self.edge(-1, x.min(), loss)
        high, high_wall, high_loss = self.edge(1, x.max(), loss)
        if low_wall and high_wall:
            cells = max(round((high - low) / dx), MIN_CELLS)
            dx = (high - low) / cells
        else:
            anchors = self.anchors(x, loss) or [np.log(self.problem.option.strike)]
            anchor = anchors[0]
            gap = np.ptp(anchors)
            if round(gap / dx) >= CELLS_BETWEEN_ANCHORS:
                dx = gap / round(gap / dx)
            room = MIN_CELLS // 2 * dx
            first = 0 if low_wall else np.floor((min(low, x.min() - room * (1 + high_wall)) - anchor) / dx)
            last = 0 if high_wall else np.ceil((max(high, x.max() + room * (1 + low_wall)) - anchor) / dx)
            low = anchor + first * dx
            cells = int(last - first)
        baseline = self._baseline(dx, cells)
        return Grid(float(low), float(dx), cells + 1, (low_wall, high_wall), baseline, low_loss + high_loss)

    def around(self, inner: Grid, x: Array, loss: float) -> Grid:
        """Extend the grid of a knock-in past its barriers, for the option that it becomes."""
        low, _, low_loss = self.edge(-1, x.min(), loss)
        high, _, high_loss = self.edge(1, x.max(), loss)
        below, above = (
            max(int(np.ceil(distance / inner.dx)), MIN_CELLS // 2 * is_wall)
            for distance, is_wall in zip((inner.x[0] - low, high - inner.x[-1]), inner.walls, strict=True)
        )
        start = inner.start - below * inner.dx
        size = below + inner.size + above
        return Grid(
            start, inner.dx, size, (False, False), self._baseline(inner.dx, size - 1), low_loss + high_loss
        )

    def _baseline(self, dx: float, cells: int) -> int:
        """Return `Grid.baseline`, the number of cells over which an open edge measures its slope."""
        # An edge moves explicitly along its line, which is stable only over more than one step's drift.
        length = max(self.spread / 2, max(self._drift.values()) / 8)
        return max(min(round(length / dx), cells // 8), 1)

    def clusters(self, x: Array, loss: float) -> list[Array]:
        """Group the indices of log spots that are close enough to share a grid."""
        reach = sum(min(tail.reach(loss), _LARGEST_REACH) for tail in self._tails.values())
        order = np.argsort(x)
        return np.split(order, np.flatnonzero(np.diff(x[order]) > min(reach, 4.0)) + 1)
