"""Watch a barrier between two dates by the Brownian bridge. A path is not killed, but loses weight."""

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.hybrid.mc.paths import Leg
from vi_heston.engines.hybrid.mc.steps import scheme_of
from vi_heston.engines.kernel_cache import cached_njit
from vi_heston.problem import Problem

_LARGEST_EXPONENT = 18.0
"""Probabilities below e^-18 are left out."""
# A side without a barrier gets one at a log spot of this size, which no path reaches.
_NO_BARRIER = 1e4


@cached_njit(nogil=True, error_model="numpy")
def hit_first(before: float, after: float, width: float, variance: float) -> float:
    """Return the probability that a Brownian bridge reaches one barrier before the other, by the method of images.

    `before` and `after` are the distances of its ends from that barrier; `after` is negative beyond it.
    `width` is the distance between the barriers, and `variance` is the Brownian motion's over the step. The
    first term of the series is exp(-2 before max(after, 0) / variance).
    """
    if before * after > _LARGEST_EXPONENT / 2 * variance:
        return 0.0
    if variance > 10 * width**2:
        return 1 - before / width
    chance = 0.0
    sign = 1.0
    distance = before
    while True:
        # This is (distance + |after|)^2 - (after - before)^2, without the rounding that a tiny variance would
        # magnify.
        excess = (distance - before) * (distance + before + 2 * abs(after)) + 4 * before * max(after, 0.0)
        exponent = excess / (2 * variance)
        if not exponent < _LARGEST_EXPONENT:
            return chance
        chance += sign * np.exp(-max(exponent, 0.0))
        distance += 2 * (width - before) if sign > 0 else 2 * before
        sign = -sign


@cached_njit(nogil=True, error_model="numpy")
def _watch_paths(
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
    """Reduce each path's weight by its probability of a hit over the leg, and add what the hit pays to `cash`.

    `levels` are the log barriers. A diffusive hit pays paid[side, path], and a jump across pays `rebate`.
    `skew` is the variance's mean change for each unit of the log spot.
    """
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
            alive = 1.0
            received = 0.0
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
    """Move the weight that hits a barrier over the leg from the living paths into discounted cash.

    An American holder exercises just before the spot drifts into a barrier, but cannot foresee a jump.
    """
    option = problem.option
    barrier = problem.option.barrier
    assert barrier is not None
    levels = np.array([-_NO_BARRIER, _NO_BARRIER])
    paid = np.full((2, len(leg.growth)), barrier.rebate)
    for side, level in enumerate((barrier.lower, barrier.upper)):
        if level:
            levels[side] = np.log(level)
            if option.knock_out and option.is_american_at(leg.start.time):
                payoff = option.payoff_at((leg.start.time + leg.end.time) / 2, level, leg.start.variance)
                paid[side] = np.maximum(payoff, barrier.rebate)
    if scheme_of(problem) == "euler":
        variance = leg.integral / (leg.end.time - leg.start.time)
        skew = 0.0
    else:
        variance = (leg.start.variance + leg.end.variance) / 2
        skew = problem.heston.rho * problem.heston.sigma
    _watch_paths(leg, levels, variance, skew, barrier.rebate, paid, log_spot, weight, cash)
