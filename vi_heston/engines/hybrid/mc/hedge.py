"""Compute the control variates, which are the gains of a rough Black-Scholes hedge in the spot and in the variance.

Any hedge has mean gain zero, so a poor one costs precision but adds no bias. None of it uses a price from
another engine.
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
"""A step in the payoff is hedged as a ramp, whose half-width is this many standard deviations."""
_HEAVY_TAIL = 1 / 4
"""Above this `tail_length`, no sample shows the spot's fourth moment, which the sample variance needs."""


@cached_njit(nogil=True, error_model="numpy")
def _approximate_normal(d: float) -> tuple[float, float]:
    """Evaluate polynomials close to the normal distribution function and density. Both are flat beyond |d| = 3."""
    t = min(max(d * (1 / 3), -1.0), 1.0)
    s = t * t
    return 0.5 + t * (35 - s * (35 - s * (21 - 5 * s))) * (1 / 32), 35 / 96 * (1 - s) ** 3


@cached_njit(nogil=True, error_model="numpy")
def _discounted_moves(
    prices: tuple,
    growth: Array,
    shock: Array,
    yield_discount: float,
    later_yield_discount: float,
    memory: float,
    has_random_rate: bool,
) -> Array:
    """Return the discounted moves of the share, the bond and the variance over a leg, as three rows."""
    discount, bond, later_discount, later_bond = prices
    moves = np.empty((3, len(growth)))
    for i in range(len(growth)):
        moves[0, i] = later_discount[i] * growth[i] * later_yield_discount - discount[i] * yield_discount
        # With a known rate the bond gains nothing but rounding, whose mean is not zero.
        moves[1, i] = later_discount[i] * later_bond[i] - discount[i] * bond[i] if has_random_rate else 0.0
        moves[2, i] = discount[i] * bond[i] * shock[i] * memory
    return moves


@cached_njit(nogil=True, error_model="numpy")
def _add_gains(
    calls: Array,
    holding: tuple,
    is_static: bool,
    log_forward_ratio: Array,
    variance: Array,
    moves: Array,
    spot: Array,
    log_spot: Array,
    weight: Array,
    gains: Array,
) -> None:
    """Add a leg's gains from the Black-Scholes delta and vega hedges of the calls, and from the shares and cash.

    `calls` has rows (strike, amount). A static hedge hedges the calls only against the variance. The variance
    of the log spot up to the maturity is taken as memory Y + other_variance, and `log_forward_ratio` is
    log(forward / spot).
    """
    shares, cash, dividends_left, memory, other_variance = holding
    deviation = np.sqrt(variance * memory + other_variance)
    is_traded = 0.0 if is_static else 1.0
    for row in range(len(spot)):
        s = spot[row]
        x = log_spot[row]
        w = weight[row]
        in_spot = gains[0, row]
        in_variance = gains[1, row]
        for i in range(len(s) if shares or cash else 0):
            in_spot[i] += w[i] * (s[i] * (shares * moves[0, i]) + cash * moves[1, i])
        for k in range(len(calls)):
            strike = calls[k, 0] + dividends_left
            amount = calls[k, 1]
            log_strike = np.log(calls[k, 0] + dividends_left)
            for i in range(len(s)):
                inverse = 1 / deviation[i]
                d = (x[i] + log_forward_ratio[i] - log_strike) * inverse
                delta = _approximate_normal(d + deviation[i] / 2)[0]
                chance, density = _approximate_normal(d - deviation[i] / 2)
                in_spot[i] += (
                    is_traded * w[i] * amount * (delta * s[i] * moves[0, i] - strike * chance * moves[1, i])
                )
                in_variance[i] += w[i] * amount * strike * density * inverse * moves[2, i]


def _payoff_to_hedge(problem: Problem, variance: float, time: float) -> PiecewiseLinear:
    """Return the final payoff, or a table with few kinks that is close to it and has ramps for its steps."""
    scales = problem.scales
    option = problem.option
    table = option.payoff_table
    width = min(scales.spread(variance, option.maturity - time), 1.0)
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
    """A hedge treats the final payoff as cash, shares and calls, and rebalances on each date of the schedule."""

    def __init__(self, problem: Problem, variance: float, schedule: Schedule) -> None:
        model = problem.model
        scales = problem.scales
        option = problem.option
        dates = schedule.dates
        table = _payoff_to_hedge(problem, variance, dates[0])
        left = option.maturity - dates
        self._calls = np.column_stack(table.kinks).reshape(-1, 2)
        self._cash = float(table(0.0))
        self._shares = float(table.slopes[0])
        self._has_random_rate = model.stochastic_rate is not None
        self._yield_discount = np.exp(-model.yield_curve.between(dates, option.maturity))
        self._dividends_left = schedule.dividends.sum() - np.cumsum(schedule.dividends)
        self._memory = scales.loading * scales.memory(left)
        self._other_variance = scales.mean_integrated_variance(0.0, left)
        if rate := model.stochastic_rate:
            self._other_variance += rate.integrated_variance(left)
        unbounded = abs(table.slopes[-1]) > 1e-12 and not (option.knock_out and option.knock_out.upper)
        self.is_whole = bool(unbounded or (model.stochastic_rate and not option.barrier))
        """If true, the spot or the discount may have tails that no sample shows, so the hedge is not rescaled."""
        if jumps := model.active_jumps:
            self._other_variance += jumps.intensity * jumps.mean_square * left
        # In a heavy tail the spot outruns any delta between two dates, so the last slope is held throughout.
        self._is_static = unbounded and tail_length(scales, variance, left[0], upwards=True) > _HEAVY_TAIL
        if self._is_static:
            self._shares = float(table.slopes[-1])

    def add_gains(self, n: int, leg: Leg, spot: Array, log_spot: Array, weight: Array, gains: Array) -> None:
        """Add the discounted gains from date n to the next to `gains`."""
        start = leg.start
        end = leg.end
        yield_discount = self._yield_discount
        memory = self._memory
        log_forward_ratio = (
            np.log(yield_discount[n] / start.bond)
            if self._has_random_rate
            else np.full(len(start.bond), np.log(yield_discount[n] / start.bond[0]))
        )
        moves = _discounted_moves(
            (start.discount, start.bond, end.discount, end.bond),
            leg.growth,
            leg.shock,
            yield_discount[n],
            yield_discount[n + 1],
            (memory[n] + memory[n + 1]) / 2,
            self._has_random_rate,
        )
        holding = (
            self._shares,
            self._cash,
            self._dividends_left[n],
            memory[n],
            self._other_variance[n] + 1e-30,
        )
        _add_gains(
            self._calls,
            holding,
            self._is_static,
            log_forward_ratio,
            start.variance,
            moves,
            spot,
            log_spot,
            weight,
            gains,
        )
