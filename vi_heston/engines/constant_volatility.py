"""Calls and puts at a constant volatility, with early exercise and cash dividends: what a quoted volatility means.

Finite differences in the log forward, with BDF2 in time. Brennan and Schwartz's sweep runs both ways, as in Le
Floc'h's double sweep, so that the exercise region may be any interval.
"""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.kernel_cache import cached_njit
from vi_heston.problem import Problem
from vi_heston.problem.bounds import dividend_at, value_at_maturity
from vi_heston.results.interpolation import lagrange

compiled = cached_njit(nogil=True, error_model="numpy")

# On the coarse grid. The fine one has twice the cells and the steps.
_STEPS, _CELLS_PER_DEVIATION, _MOST_CELLS, _DEVIATIONS = 28, 11, 1200, 6.0


@compiled
def _sweep(right: Array, floor: Array, below: float, above: float, pivots: Array, out: Array) -> None:
    """Eliminates upwards, and substitutes downwards without passing under the floor. The ends stay as they are."""
    size = len(right)
    out[0], ratio = right[0], 0.0
    for i in range(1, size - 1):
        pivot = 1 / (1 + below + above - below * ratio)
        pivots[i] = ratio = above * pivot
        out[i] = (right[i] + below * out[i - 1]) * pivot
    out[-1] = max(right[-1], floor[-1])
    for i in range(size - 2, 0, -1):
        out[i] = max(out[i] + pivots[i] * out[i + 1], floor[i])
    out[0] = max(out[0], floor[0])


@compiled
def _before_dividend(values: Array, forwards: Array, drop: float) -> Array:
    moved, cell = np.empty(len(values)), np.log(forwards[1] / forwards[0])
    for i in range(len(values)):
        target = max(forwards[i] - drop, 0.0)
        if target <= forwards[1]:
            moved[i] = values[0] + (values[1] - values[0]) * (target - forwards[0]) / (
                forwards[1] - forwards[0]
            )
            continue
        place = np.log(target / forwards[0]) / cell
        j = min(max(int(place), 1), len(values) - 3)
        s = place - j
        outer = (values[j + 2] * (s + 1) - values[j - 1] * (s - 2)) * s * (s - 1) / 6
        moved[i] = outer + (values[j] * (s - 1) - values[j + 1] * s) * (s + 1) * (s - 2) / 2
    return moved


@compiled
def _march(values: Array, forwards: Array, sign: float, variance: float, levels: Array) -> Array:
    """Values are compounded to the maturity. `levels` are the rows of `ConstantVolatility._levels`."""
    size, cell = len(values), np.log(forwards[1] / forwards[0])
    earlier, pivots, up, down = values.copy(), np.empty(size), np.empty(size), np.empty(size)
    right, floor, last = np.empty(size), np.empty(size), 0.0
    for step, spot, growth, is_american, drop, may_exercise in levels:
        ratio = step / last if last and step < 4 * last else 0.0
        lead, memory = (1 + ratio) / (1 + 2 * ratio), ratio**2 / (1 + 2 * ratio)
        for i in range(size):
            right[i] = values[i] + memory * (values[i] - earlier[i])
            floor[i] = growth * sign * (spot * forwards[i] - 1) if is_american else -np.inf
        rate = lead * step * variance / (2 * cell**2)
        below, above = rate * np.exp(cell / 2), rate * np.exp(-cell / 2)
        _sweep(right, floor, below, above, pivots, up)
        _sweep(right[::-1], floor[::-1], above, below, pivots, down[::-1])
        earlier, values, last = values, np.maximum(up, down), step
        if drop:
            values, last = _before_dividend(values, forwards, drop / spot), 0.0
        if may_exercise:
            values, last = np.maximum(values, growth * sign * (spot * forwards - 1)), 0.0
    return values


@dataclass(frozen=True, eq=False)
class ConstantVolatility:
    """The problem's option, curves and dividends, seen from one time."""

    problem: Problem
    time: float
    _solved: dict[tuple[float, int], tuple[Array, Array]] = field(default_factory=dict)
    _by_refinement: dict[int, Array] = field(default_factory=dict)

    @cached_property
    def _dividends(self) -> list[tuple[float, float]]:
        return [
            pair
            for pair in self.problem.dividends_due
            if pair[0] >= self.time - self.problem.option.date_tolerance
        ]

    def _levels(self, refinement: int) -> Array:
        """Backwards in time: the step, the spot over the forward, the compounding, and what may happen."""
        model, option = self.problem.model, self.problem.option
        end, slack = option.maturity, option.date_tolerance
        listed = {*(time for time, _ in self._dividends), *option.exercise_times, option.exercise_start or 0}
        dates, parts = (
            [
                end,
                *sorted((t for t in listed if self.time + slack < t < end - slack), reverse=True),
                self.time,
            ],
            [],
        )
        for late, early in pairwise(dates):
            count = refinement * int(np.ceil(_STEPS * np.sqrt((late - early) / (end - self.time))))
            times = late - (late - early) * np.linspace(0, 1, count + 1) ** 2
            part = np.zeros((count, 6))
            part[:, 0], part[:, 1] = -np.diff(times), np.exp(-model.carry(times[1:], end))
            part[:, 2], part[:, 3] = (
                np.exp(model.rate_curve.between(times[1:], end)),
                option.is_american_at((late + early) / 2),
            )
            part[-1, 4] = drop = dividend_at(self.problem, early) / option.strike
            part[-1, 5] = option.may_exercise_early(early) and bool(drop or not part[-1, 3])
            parts.append(part)
        return np.concatenate(parts)

    def carry_dominates(self, volatilities: Array) -> Array:
        """Return whether the strike travels over half a deviation or more through the grid, which follows the forward.

        Early exercise then makes a boundary layer of width volatility^2 / carry, which needs finer grids.
        """
        option, life = self.problem.option, self.problem.option.maturity - self.time
        carry = abs(float(self.problem.model.carry(self.time, option.maturity)))
        return (option.exercise != "european") & (carry > volatilities * np.sqrt(life) / 2)

    def _solve(self, volatility: float, refinement: int) -> tuple[Array, Array]:
        if refinement not in self._by_refinement:
            self._by_refinement[refinement] = self._levels(refinement)
        option, levels = self.problem.option, self._by_refinement[refinement]
        deviation, strikes = volatility * np.sqrt(option.maturity - self.time), -np.log(levels[:, 1])
        reach = min(_DEVIATIONS * deviation + deviation**2 / 2, 25)
        cash = np.log1p(sum(amount for _, amount in self._dividends) / option.strike)
        low, high = min(strikes.min(), 0) - reach, max(strikes.max(), 0) + reach + cash
        cell = max(min(deviation, 1) / _CELLS_PER_DEVIATION, (high - low) / _MOST_CELLS)
        first, last = refinement * int(np.floor(low / cell)), refinement * int(np.ceil(high / cell))
        forwards = np.exp(np.arange(first, last + 1) * cell / refinement)
        final = value_at_maturity(self.problem, option.strike * forwards, 0.0).price / option.strike
        values = _march(final, forwards, 1.0 if option.type == "call" else -1.0, volatility**2, levels)
        return option.strike * forwards * levels[-1, 1], option.strike * values / levels[-1, 2]

    def prices(self, volatility: float, spots: Array, refinement: int) -> Array:
        """Far from the strike they go on straight."""
        if (key := (volatility, refinement)) not in self._solved:
            self._solved[key] = self._solve(*key)
        nodes, values = self._solved[key]
        inside = np.clip(spots, nodes[0], nodes[-1])
        slopes = np.where(
            spots < nodes[0],
            (values[1] - values[0]) / (nodes[1] - nodes[0]),
            (values[-1] - values[-2]) / (nodes[-1] - nodes[-2]),
        )
        return lagrange(nodes, inside, 4).along_spots(values[None])[0] + slopes * (spots - inside)
