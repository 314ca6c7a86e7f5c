"""Control variates: the gains of a rough Black-Scholes hedge, in the spot and in the variance.

Any hedge has mean gain zero, so a poor one costs precision but adds no bias. None of it uses a price
from another engine.
"""

import numpy as np
from numba import njit

from vi_heston.arrays import Array
from vi_heston.engines.hybrid.mc.estimate import tail_length
from vi_heston.engines.hybrid.mc.paths import Leg
from vi_heston.engines.hybrid.mc.schedule import Schedule
from vi_heston.problem import Problem
from vi_heston.problem.payoff import PiecewiseLinear

_MOST_KINKS = 12
_RAMP = 0.1
"""Half the width of the ramp that hedges a step, in standard deviations."""
_HEAVY_TAIL = 1 / 4
"""The spot's fourth moment, which the sample variance needs, is then out of a sample's reach."""


@njit(cache=True, nogil=True, error_model="numpy")
def _bell(d: float) -> tuple[float, float]:
    """Polynomials close to the normal distribution function and density, and flat beyond 3."""
    t = min(max(d * (1 / 3), -1.0), 1.0)
    s = t * t
    return 0.5 + t * (35 - s * (35 - s * (21 - 5 * s))) * (1 / 32), 35 / 96 * (1 - s) ** 3


@njit(cache=True, nogil=True, error_model="numpy")
def _add_calls(
    calls: Array,
    lean: Array,
    deviation: Array,
    moves: Array,
    spot: Array,
    log_spot: Array,
    weight: Array,
    gains: Array,
) -> None:
    """`calls` has rows (strike, amount); `moves` those of the share, the bond and the variance."""
    for row in range(len(spot)):
        s, x, w, in_spot, in_variance = spot[row], log_spot[row], weight[row], gains[0, row], gains[1, row]
        for k in range(len(calls)):
            strike, amount, log_strike = calls[k, 0], calls[k, 1], np.log(calls[k, 0])
            for i in range(len(s)):
                inverse = 1 / deviation[i]
                d = (x[i] + lean[i] - log_strike) * inverse
                delta = _bell(d + deviation[i] / 2)[0]
                chance, density = _bell(d - deviation[i] / 2)
                in_spot[i] += w[i] * amount * (delta * s[i] * moves[0, i] - strike * chance * moves[1, i])
                in_variance[i] += w[i] * amount * strike * density * inverse * moves[2, i]


def _outline(problem: Problem, variance: float, time: float) -> PiecewiseLinear:
    """The final payoff, or a table of few kinks near it, with ramps for its steps."""
    model, option = problem.heston, problem.option
    table, width = option.payoff_table, min(model.scales.spread(variance, option.maturity - time), 1.0)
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
    values = option.payoff_at(
        option.maturity, spots, model.scales.mean_variance(variance, option.maturity - time)
    )
    return PiecewiseLinear.through(list(zip(spots.tolist(), values.tolist(), strict=True)))


class Hedge:
    def __init__(self, problem: Problem, variance: float, schedule: Schedule) -> None:
        model, option, dates = problem.heston, problem.option, schedule.dates
        table, left = _outline(problem, variance, dates[0]), option.maturity - dates
        self._calls = np.column_stack(table.kinks).reshape(-1, 2)
        self._cash, self._shares = float(table(0.0)), float(table.slopes[0])
        self._has_random_rate = model.stochastic_rate is not None
        self._kept = np.exp(-model.yield_curve.between(dates, option.maturity))
        self._to_pay = schedule.dividends.sum() - np.cumsum(schedule.dividends)
        self._memory = model.scales.memory(left)
        self._other_variance = model.scales.mean_integrated_variance(0.0, left)
        if rate := model.stochastic_rate:
            self._other_variance += rate.integrated_variance(left)
        unbounded = abs(table.slopes[-1]) > 1e-12 and not (option.knock_out and option.knock_out.upper)
        self.is_whole = bool(unbounded or (model.stochastic_rate and not option.barrier))
        """The spot or the discount may have tails that no sample shows, so the hedge is not rescaled."""
        if jumps := model.active_jumps:
            self._other_variance += jumps.intensity * jumps.mean_square * left
        # In a heavy tail the spot outruns any delta between two dates, so the last slope is held throughout.
        self._is_static = unbounded and tail_length(model, variance, left[0], upwards=True) > _HEAVY_TAIL
        if self._is_static:
            self._shares = float(table.slopes[-1])

    def add_gains(self, n: int, leg: Leg, spot: Array, log_spot: Array, weight: Array, gains: Array) -> None:
        """The discounted gains from date n to the next."""
        start, end = leg.start, leg.end
        bond = start.discount * start.bond
        moves = np.empty((3, len(bond)))
        moves[0] = end.discount * leg.growth * self._kept[n + 1] - start.discount * self._kept[n]
        # With a known rate the bond gains nothing but rounding, whose mean is not zero.
        moves[1] = end.discount * end.bond - bond if self._has_random_rate else 0.0
        moves[2] = bond * leg.shock * ((self._memory[n] + self._memory[n + 1]) / 2)
        if self._shares or self._cash:
            gains[0] += weight * (spot * (self._shares * moves[0]) + self._cash * moves[1])
        if self._is_static:
            moves[:2] = 0
        deviation = np.sqrt(start.variance * self._memory[n] + (self._other_variance[n] + 1e-30))
        calls = self._calls + np.array([self._to_pay[n], 0])
        _add_calls(calls, np.log(self._kept[n] / start.bond), deviation, moves, spot, log_spot, weight, gains)
