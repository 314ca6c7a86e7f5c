"""A barrier between two dates, by the Brownian bridge. A path is not killed: it loses weight."""

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.hybrid.mc.paths import Leg
from vi_heston.engines.hybrid.mc.steps import scheme_of
from vi_heston.engines.kernel_cache import cached_njit
from vi_heston.problem import Problem

_UNLIKELY = 18.0
"""Probabilities below e^-18 are left out."""
_NO_BARRIER = 1e4


@cached_njit(nogil=True, error_model="numpy")
def hit_first(before: float, after: float, width: float, variance: float) -> float:
    """The chance that a bridge reaches one barrier, and before the other, by the method of images.

    `before` and `after` are the distances of its ends from that barrier; `after` is negative beyond it.
    """
    if before * after > _UNLIKELY / 2 * variance:
        return 0.0
    if variance > 10 * width**2:
        return 1 - before / width
    chance, sign, distance = 0.0, 1.0, before
    while True:
        # (distance + |after|)^2 - (after - before)^2, without the rounding that a tiny variance would magnify.
        excess = (distance - before) * (distance + before + 2 * abs(after)) + 4 * before * max(after, 0.0)
        exponent = excess / (2 * variance)
        if not exponent < _UNLIKELY:
            return chance
        chance += sign * np.exp(-max(exponent, 0.0))
        distance += 2 * (width - before) if sign > 0 else 2 * before
        sign = -sign


@cached_njit(nogil=True, error_model="numpy")
def _watch(
    leg: Leg,
    levels: Array,
    variance: Array,
    skew: float,
    rebate: float,
    paid: Array,
    log_spot: Array,
    weight: Array,
    cash: Array,
) -> None:
    low, high = levels
    period = leg.end.time - leg.start.time
    for row in range(len(weight)):
        for i in range(weight.shape[1]):
            if weight[row, i] == 0:
                continue
            first, last = leg.start.discount[i], leg.end.discount[i]
            start = log_spot[row, i] + leg.early_jump[i]
            end = start + leg.diffusion[i]
            if not low < start < high:
                cash[row, i] += weight[row, i] * rebate * first
                weight[row, i] = 0.0
                continue
            mean = max(variance[i], 1e-100)
            alive, received = 1.0, 0.0
            for side, sign in ((0, -1.0), (1, 1.0)):
                before, after = sign * (levels[side] - start), sign * (levels[side] - end)
                # On the way to the barrier and back, the variance moves with the spot.
                local = mean + min(max(sign * skew * (before + max(after, 0.0)) / 4, -mean / 2), mean)
                chance = hit_first(before, after, high - low, local * period)
                if chance > 0:
                    when = before / (before + abs(after))
                    received += chance * paid[side, i] * (first + when * (last - first))
                    alive -= chance
            if alive < 0 or not low < end < high:
                alive, received = 0.0, received / (1 - alive)
            elif not low < end + leg.late_jump[i] < high:
                alive, received = 0.0, received + alive * rebate * last
            cash[row, i] += weight[row, i] * received
            weight[row, i] *= alive


def watch(problem: Problem, leg: Leg, log_spot: Array, weight: Array, cash: Array) -> None:
    """Moves weight from the living paths into discounted cash.

    An American holder exercises just before the spot drifts into a barrier, but cannot foresee a jump.
    """
    option, barrier = problem.option, problem.option.barrier
    assert barrier is not None
    levels, paid = np.array([-_NO_BARRIER, _NO_BARRIER]), np.full((2, len(leg.growth)), barrier.rebate)
    for side, level in enumerate((barrier.lower, barrier.upper)):
        if level:
            levels[side] = np.log(level)
            if option.knock_out and option.is_american_at(leg.start.time):
                payoff = option.payoff_at((leg.start.time + leg.end.time) / 2, level, leg.start.variance)
                paid[side] = np.maximum(payoff, barrier.rebate)
    if scheme_of(problem) == "euler":
        variance, skew = leg.integral / (leg.end.time - leg.start.time), 0.0
    else:
        variance, skew = (
            (leg.start.variance + leg.end.variance) / 2,
            problem.heston.rho * problem.heston.sigma,
        )
    _watch(leg, levels, variance, skew, barrier.rebate, paid, log_spot, weight, cash)
