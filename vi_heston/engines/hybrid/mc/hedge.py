"""Control variates: the gains of a rough Black-Scholes hedge, in the spot and in the variance.

Any hedge has mean gain zero, so a poor one costs precision but adds no bias. None of it uses a price
from another engine.
"""

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.hybrid.mc.estimate import tail_length
from vi_heston.engines.hybrid.mc.paths import Leg
from vi_heston.engines.hybrid.mc.schedule import Schedule
from vi_heston.engines.kernel_cache import cached_njit
from vi_heston.problem import Problem
from vi_heston.problem.payoff import PiecewiseLinear

_MOST_KINKS = 12
_RAMP = 0.1
"""Half the width of the ramp that hedges a step, in standard deviations."""
_HEAVY_TAIL = 1 / 4
"""The spot's fourth moment, which the sample variance needs, is then out of a sample's reach."""


@cached_njit(nogil=True, error_model="numpy")
def _bell(d: float) -> tuple[float, float]:
    """Polynomials close to the normal distribution function and density, and flat beyond 3."""
    t = min(max(d * (1 / 3), -1.0), 1.0)
    s = t * t
    return 0.5 + t * (35 - s * (35 - s * (21 - 5 * s))) * (1 / 32), 35 / 96 * (1 - s) ** 3


@cached_njit(nogil=True, error_model="numpy")
def _moves(
    prices: tuple,
    growth: Array,
    shock: Array,
    kept: float,
    kept_later: float,
    memory: float,
    has_random_rate: bool,
) -> Array:
    """The discounted moves of the share, the bond and the variance."""
    (discount, bond, later_discount, later_bond), moves = prices, np.empty((3, len(growth)))
    for i in range(len(growth)):
        moves[0, i] = later_discount[i] * growth[i] * kept_later - discount[i] * kept
        # With a known rate the bond gains nothing but rounding, whose mean is not zero.
        moves[1, i] = later_discount[i] * later_bond[i] - discount[i] * bond[i] if has_random_rate else 0.0
        moves[2, i] = discount[i] * bond[i] * shock[i] * memory
    return moves


@cached_njit(nogil=True, error_model="numpy")
def _add_gains(
    calls: Array,
    holding: tuple,
    is_static: bool,
    lean: Array,
    variance: Array,
    moves: Array,
    spot: Array,
    log_spot: Array,
    weight: Array,
    gains: Array,
) -> None:
    """`calls` has rows (strike, amount). A static hedge holds them only against the variance."""
    shares, cash, to_pay, memory, other_variance = holding
    deviation, is_traded = np.sqrt(variance * memory + other_variance), 0.0 if is_static else 1.0
    for row in range(len(spot)):
        s, x, w, in_spot, in_variance = spot[row], log_spot[row], weight[row], gains[0, row], gains[1, row]
        for i in range(len(s) if shares or cash else 0):
            in_spot[i] += w[i] * (s[i] * (shares * moves[0, i]) + cash * moves[1, i])
        for k in range(len(calls)):
            strike, amount, log_strike = calls[k, 0] + to_pay, calls[k, 1], np.log(calls[k, 0] + to_pay)
            for i in range(len(s)):
                inverse = 1 / deviation[i]
                d = (x[i] + lean[i] - log_strike) * inverse
                delta = _bell(d + deviation[i] / 2)[0]
                chance, density = _bell(d - deviation[i] / 2)
                in_spot[i] += (
                    is_traded * w[i] * amount * (delta * s[i] * moves[0, i] - strike * chance * moves[1, i])
                )
                in_variance[i] += w[i] * amount * strike * density * inverse * moves[2, i]


def _outline(problem: Problem, variance: float, time: float) -> PiecewiseLinear:
    """The final payoff, or a table of few kinks near it, with ramps for its steps."""
    scales, option = problem.scales, problem.option
    table, width = option.payoff_table, min(scales.spread(variance, option.maturity - time), 1.0)
    if table and len(table.kinks[0]) <= _MOST_KINKS and not len(table.steps[0]):
        return table
    if table:
        kinks = np.union1d(
            table.kinks[0], np.outer(table.steps[0], np.exp(_RAMP * width * np.array([-1, 1])))
        )
        if len(kinks) > _MOST_KINKS:
            kinks = np.quantile(kinks, np.linspace(0, 1, _MOST_KINKS))
        spots = np.r_[0, kinks, 2 * kinks[-1]]
    else:
        spots = option.strike * np.exp(width * np.r_[-4, np.linspace(-2.5, 2.5, _MOST_KINKS - 1), 4])
    values = option.payoff_at(option.maturity, spots, scales.mean_variance(variance, option.maturity - time))
    return PiecewiseLinear.through(list(zip(spots.tolist(), values.tolist(), strict=True)))


class Hedge:
    def __init__(self, problem: Problem, variance: float, schedule: Schedule) -> None:
        model, scales, option, dates = problem.model, problem.scales, problem.option, schedule.dates
        table, left = _outline(problem, variance, dates[0]), option.maturity - dates
        self._calls = np.column_stack(table.kinks).reshape(-1, 2)
        self._cash, self._shares = float(table(0.0)), float(table.slopes[0])
        self._has_random_rate = model.stochastic_rate is not None
        self._kept = np.exp(-model.yield_curve.between(dates, option.maturity))
        self._to_pay = schedule.dividends.sum() - np.cumsum(schedule.dividends)
        self._memory = scales.loading * scales.memory(left)
        self._other_variance = scales.mean_integrated_variance(0.0, left)
        if rate := model.stochastic_rate:
            self._other_variance += rate.integrated_variance(left)
        unbounded = abs(table.slopes[-1]) > 1e-12 and not (option.knock_out and option.knock_out.upper)
        self.is_whole = bool(unbounded or (model.stochastic_rate and not option.barrier))
        """The spot or the discount may have tails that no sample shows, so the hedge is not rescaled."""
        if jumps := model.active_jumps:
            self._other_variance += jumps.intensity * jumps.mean_square * left
        # In a heavy tail the spot outruns any delta between two dates, so the last slope is held throughout.
        self._is_static = unbounded and tail_length(scales, variance, left[0], upwards=True) > _HEAVY_TAIL
        if self._is_static:
            self._shares = float(table.slopes[-1])

    def add_gains(self, n: int, leg: Leg, spot: Array, log_spot: Array, weight: Array, gains: Array) -> None:
        """The discounted gains from date n to the next."""
        start, end, kept, memory = leg.start, leg.end, self._kept, self._memory
        lean = (
            np.log(kept[n] / start.bond)
            if self._has_random_rate
            else np.full(len(start.bond), np.log(kept[n] / start.bond[0]))
        )
        moves = _moves(
            (start.discount, start.bond, end.discount, end.bond),
            leg.growth,
            leg.shock,
            kept[n],
            kept[n + 1],
            (memory[n] + memory[n + 1]) / 2,
            self._has_random_rate,
        )
        holding = self._shares, self._cash, self._to_pay[n], memory[n], self._other_variance[n] + 1e-30
        _add_gains(
            self._calls, holding, self._is_static, lean, start.variance, moves, spot, log_spot, weight, gains
        )
