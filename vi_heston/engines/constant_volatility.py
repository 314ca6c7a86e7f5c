"""Price calls and puts at a constant volatility, with early exercise and cash dividends.

These prices define what a quoted volatility means. The method is finite differences in the log forward, with
BDF2 in time. Brennan and Schwartz's sweep runs both ways, as in Le Floc'h's double sweep, so that the
exercise region may be any interval.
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

# An option without dates takes this many time steps at refinement 1. Refinement n has n times the steps and
# the cells.
_STEPS = 28
# At refinement 1, a standard deviation of the log spot spans this many cells.
_CELLS_PER_DEVIATION = 11
# At refinement 1, the cells are widened if there would be more than this many.
_MOST_CELLS = 1200
# The grid reaches this many standard deviations beyond the strike.
_DEVIATIONS = 6.0


@compiled
def _brennan_schwartz_sweep(
    right: Array, floor: Array, below: float, above: float, pivots: Array, out: Array
) -> None:
    """Run one Brennan-Schwartz sweep for the tridiagonal obstacle problem, and write u to `out`.

        (1 + below + above) u_i - below u_(i-1) - above u_(i+1) = right_i,   u_i >= floor_i

    It eliminates upwards, and substitutes downwards without passing under the floor. The ends keep their
    values in `right`, or the floor if that is higher. `pivots` is work space.
    """
    size = len(right)
    out[0] = right[0]
    ratio = 0.0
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
    """Return the values at max(forward - drop, 0), by cubic interpolation in the log forward.

    Below the second node the values are taken as linear in the forward.
    """
    moved = np.empty(len(values))
    cell = np.log(forwards[1] / forwards[0])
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
def _march(values: Array, forwards: Array, sign: float, variance: float, step_table: Array) -> Array:
    """Step the values back from the maturity by BDF2 with variable steps.

        du/dtau = variance / 2 (u_xx - u_x),   x = log(forward / strike)

    tau is the time to maturity, and u is the price over the strike, compounded to the maturity. `sign` is 1
    for a call and -1 for a put. `step_table` comes from `ConstantVolatility._step_table`. The scheme restarts
    with an implicit Euler step after a dividend or an exercise date, and where the step grows fourfold.
    """
    size = len(values)
    cell = np.log(forwards[1] / forwards[0])
    earlier = values.copy()
    pivots = np.empty(size)
    up = np.empty(size)
    down = np.empty(size)
    right = np.empty(size)
    floor = np.empty(size)
    last = 0.0
    for step, spot, growth, is_american, drop, may_exercise in step_table:
        ratio = step / last if last and step < 4 * last else 0.0
        lead = (1 + ratio) / (1 + 2 * ratio)
        memory = ratio**2 / (1 + 2 * ratio)
        for i in range(size):
            right[i] = values[i] + memory * (values[i] - earlier[i])
            floor[i] = growth * sign * (spot * forwards[i] - 1) if is_american else -np.inf
        rate = lead * step * variance / (2 * cell**2)
        below, above = rate * np.exp(cell / 2), rate * np.exp(-cell / 2)
        _brennan_schwartz_sweep(right, floor, below, above, pivots, up)
        _brennan_schwartz_sweep(right[::-1], floor[::-1], above, below, pivots, down[::-1])
        earlier = values
        values = np.maximum(up, down)
        last = step
        if drop:
            values = _before_dividend(values, forwards, drop / spot)
            last = 0.0
        if may_exercise:
            values = np.maximum(values, growth * sign * (spot * forwards - 1))
            last = 0.0
    return values


@dataclass(frozen=True, eq=False)
class ConstantVolatility:
    """This prices the problem's option from one time, with the problem's curves and dividends."""

    problem: Problem
    time: float
    _solved: dict[tuple[float, int], tuple[Array, Array]] = field(default_factory=dict)
    _step_tables: dict[int, Array] = field(default_factory=dict)

    @cached_property
    def _dividends(self) -> list[tuple[float, float]]:
        return [
            pair
            for pair in self.problem.dividends_due
            if pair[0] >= self.time - self.problem.option.date_tolerance
        ]

    def _step_table(self, refinement: int) -> Array:
        """Return a row for each time step, from the maturity backwards. The steps shorten towards each later date.

        The columns are the step's length, the spot over the forward, the compounding factor to the maturity,
        whether exercise is American, the dividend over the strike, and whether to exercise at the step's
        earlier end.
        """
        model = self.problem.model
        option = self.problem.option
        end = option.maturity
        slack = option.date_tolerance
        listed = {*(time for time, _ in self._dividends), *option.exercise_times, option.exercise_start or 0}
        dates = [
            end,
            *sorted((t for t in listed if self.time + slack < t < end - slack), reverse=True),
            self.time,
        ]
        parts = []
        for late, early in pairwise(dates):
            count = refinement * int(np.ceil(_STEPS * np.sqrt((late - early) / (end - self.time))))
            times = late - (late - early) * np.linspace(0, 1, count + 1) ** 2
            part = np.zeros((count, 6))
            part[:, 0] = -np.diff(times)
            part[:, 1] = np.exp(-model.carry(times[1:], end))
            part[:, 2] = np.exp(model.rate_curve.between(times[1:], end))
            part[:, 3] = option.is_american_at((late + early) / 2)
            part[-1, 4] = drop = dividend_at(self.problem, early) / option.strike
            part[-1, 5] = option.may_exercise_early(early) and bool(drop or not part[-1, 3])
            parts.append(part)
        return np.concatenate(parts)

    def carry_dominates(self, volatilities: Array) -> Array:
        """Return whether the strike travels over half a deviation or more through the grid, which follows the forward.

        Early exercise then makes a boundary layer of width volatility^2 / carry, which needs finer grids.
        """
        option = self.problem.option
        life = self.problem.option.maturity - self.time
        carry = abs(float(self.problem.model.carry(self.time, option.maturity)))
        return (option.exercise != "european") & (carry > volatilities * np.sqrt(life) / 2)

    def _solve(self, volatility: float, refinement: int) -> tuple[Array, Array]:
        """Return the spots of the grid at the valuation time, and the prices there."""
        if refinement not in self._step_tables:
            self._step_tables[refinement] = self._step_table(refinement)
        option = self.problem.option
        step_table = self._step_tables[refinement]
        deviation = volatility * np.sqrt(option.maturity - self.time)
        strikes = -np.log(step_table[:, 1])
        reach = min(_DEVIATIONS * deviation + deviation**2 / 2, 25)
        cash = np.log1p(sum(amount for _, amount in self._dividends) / option.strike)
        low, high = min(strikes.min(), 0) - reach, max(strikes.max(), 0) + reach + cash
        cell = max(min(deviation, 1) / _CELLS_PER_DEVIATION, (high - low) / _MOST_CELLS)
        first, last = refinement * int(np.floor(low / cell)), refinement * int(np.ceil(high / cell))
        forwards = np.exp(np.arange(first, last + 1) * cell / refinement)
        final = value_at_maturity(self.problem, option.strike * forwards, 0.0).price / option.strike
        values = _march(final, forwards, 1.0 if option.type == "call" else -1.0, volatility**2, step_table)
        return option.strike * forwards * step_table[-1, 1], option.strike * values / step_table[-1, 2]

    def prices(self, volatility: float, spots: Array, refinement: int) -> Array:
        """Interpolate the prices at the spots. Beyond the grid, far from the strike, they are linear in the spot."""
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
