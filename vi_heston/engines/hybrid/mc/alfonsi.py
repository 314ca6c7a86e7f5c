"""Simulate the variance by Alfonsi's third-order step, and the rate by an exact step.

The source is A. Alfonsi, High order discretization schemes for the CIR process, Mathematics of Computation
79, 2010.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.hybrid.mc.factors import Factors, batches, on_every_path, random_words
from vi_heston.engines.hybrid.mc.short_rate import ExactRate
from vi_heston.engines.kernel_cache import cached_njit
from vi_heston.problem import Model
from vi_heston.problem.decay import decay_integral

# A draw takes these two values and their negatives, and matches the first seven moments of the normal law.
_OUTER_NODE, _INNER_NODE = np.sqrt(3 + np.sqrt(6)), np.sqrt(3 - np.sqrt(6))
# Each of the two outer values has this probability.
_P_OUTER = (np.sqrt(6) - 2) / (4 * np.sqrt(6))
# Sums of such draws lie near a lattice. If the spot has less than this share of its noise to itself, a step
# in the payoff would see that, so normal draws take their place wherever the variance has room for them.
_LEAST_OWN_SHARE = 0.05
# Those normal draws are clipped to this size.
_LARGEST_NORMAL = 5.0
# This caps kappa h, so that e^(kappa h) stays moderate.
_LONGEST_DECAY = 30.0
# Below this kappa h, the formulas that divide by kappa take their limits.
_LEAST_DECAY = 1e-100


@cached_njit(nogil=True, error_model="numpy")
def _threshold(a: float, sigma: float, largest: float = _OUTER_NODE) -> float:
    """Return Alfonsi's threshold K_3(t) / t, for draws no larger than `largest`.

    From above K_3(t), the splitting cannot take the variance below zero in a time t.
    """
    drift = a - sigma**2 / 4
    kick = sigma * np.sqrt(abs(drift) / 2)
    if drift < 0:
        return (np.sqrt(kick) + sigma * largest / 2) ** 2 - drift
    return kick if kick <= drift else (np.sqrt(kick - drift) + sigma * largest / 2) ** 2


@cached_njit(nogil=True, error_model="numpy")
def _compose_flows(y: float, a: float, sigma: float, time: float, word: int, draw: float) -> float:
    """Advance dY = a dt + sigma sqrt(Y) dW over t = `time` by composing three flows in random order.

        noise:  sqrt(y) -> sqrt(y) + sigma sqrt(t) draw / 2
        drift:  y -> y + (a - sigma^2 / 4) t
        kick:   y -> y +- sigma t sqrt(|a - sigma^2 / 4| / 2)

    The low 16 bits of the random `word` choose the kick's sign and the order.
    """
    noise = draw * sigma * np.sqrt(time) / 2
    low = (word & 0xFFFF) - 32767.5
    drift = (a - sigma**2 / 4) * time
    kick = sigma * np.sqrt(abs(drift) * time / 2) * (1.0 if low > 0 else -1.0)
    one_in_three = abs(low) < 32768 / 3
    before = min(drift, 0.0) + (kick if one_in_three == (drift >= 0) else 0.0)
    return (np.sqrt(max(y + before, 0.0)) + noise) ** 2 + drift + kick - before


@cached_njit(nogil=True, error_model="numpy")
def _splitting_step(y: float, a: float, sigma: float, time: float, word: int) -> float:
    """Take the splitting step with the four-valued draw that the random 32-bit `word` selects."""
    u = (word + 0.5) / 2**32
    size = _OUTER_NODE if abs(u - 0.5) > 0.5 - _P_OUTER else _INNER_NODE
    return _compose_flows(y, a, sigma, time, word, size if u > 0.5 else -size)


@cached_njit(nogil=True, error_model="numpy")
def _two_point_step(y: float, a: float, sigma: float, time: float, word: int) -> float:
    """Draw one of two values that match the first three moments of dY = a dt + sigma sqrt(Y) dW.

    This step serves near zero, where the splitting could turn negative.
    """
    mean = y + a * time
    second = sigma**2 * time * (y + a * time / 2)
    if second <= 0:
        return mean
    lean = sigma**2 * time * (3 * y + a * time) / (4 * y + 2 * a * time)
    radius = np.sqrt(lean**2 + second)
    down = second / (radius + lean)
    return mean + (lean + radius if (word + 0.5) / 2**32 * 2 * radius < down else -down)


@cached_njit(nogil=True, error_model="numpy")
def _advance(
    kappa: float,
    theta: float,
    sigma: float,
    steps: Array,
    words: Array,
    normals: Array | None,
    y: Array,
    own_share: float,
    sums: Array,
    integrals: Array | None,
) -> None:
    """Advance the variances y in place through the steps.

    Each step's integral of Y is the best linear estimate from its two ends, which is exact at sigma = 0:

        w (Y_start + Y_end) + theta (h - 2 w),   w = tanh(kappa h / 2) / kappa

    The first three rows of `sums` gain the integral of sqrt(Y) dW, the integral of Y, and `own_share` times
    the latter. `integrals`, if given, gets each step's integral of Y.
    """
    a = kappa * theta
    shock = sums[0]
    total = sums[1]
    own = sums[2]
    for n in range(len(steps)):
        # e^(kappa t) Y has no mean reversion, and runs on this clock.
        pull = min(kappa * steps[n], _LONGEST_DECAY)
        time, ends = (
            (np.expm1(pull) / kappa, np.tanh(pull / 2) / kappa)
            if pull > _LEAST_DECAY
            else (steps[n], steps[n] / 2)
        )
        decay = np.exp(-pull)
        threshold = _threshold(a, sigma, _OUTER_NODE) * time
        room = _threshold(a, sigma, _LARGEST_NORMAL) * time
        middle = theta * max(steps[n] - 2 * ends, 0.0)
        to_shock = decay * (1 + kappa * ends) / sigma if sigma > 0 else 0.0
        for i in range(len(y)):
            start = y[i]
            word = words[n, i]
            high = _splitting_step(start, a, sigma, time, word)
            low = _two_point_step(start, a, sigma, time, word)
            if normals is not None and start >= room:
                high = _compose_flows(start, a, sigma, time, word, normals[n, i])
            end = max(high if start >= threshold else low, 0.0)
            y[i] = decay * end
            shock[i] += to_shock * (end - start - a * time)
            integral = ends * (start + decay * end) + middle
            total[i] += integral
            own[i] += own_share * integral
            if integrals is not None:
                integrals[n, i] = integral


class Alfonsi:
    """This `Scheme` takes Alfonsi's step for the variance and the exact step for the rate."""

    def __init__(self, model: Model, variance: float, times: Array) -> None:
        self._model = model
        self._variance = variance
        self._steps = np.diff(times)
        self._rate = ExactRate(model, times)
        # The shock is a change of Y over sigma, so rounding would swamp it at a tiny sigma. That counts as 0.
        moves = model.sigma * np.sqrt(decay_integral(model.kappa, times[-1] - times[0]))
        self._sigma = model.sigma if moves > 1e-8 * np.sqrt(max(variance, model.theta)) else 0.0
        rho = model.rho if self._sigma else 0.0
        self.correlations = rho, model.stochastic_rate.rho if model.stochastic_rate else 0.0
        # The part of the variance's noise that the ends of a step do not reveal joins the spot's own.
        half_pull = np.maximum(model.kappa * self._steps / 2, _LEAST_DECAY)
        self._own = np.maximum(
            1 - rho**2 * np.tanh(half_pull) / half_pull - self.correlations[1] ** 2, 0
        ).tolist()

    def legs(self, stops: Array, rng: np.random.Generator, size: int) -> Iterator[tuple[Factors, Array]]:
        kappa = self._model.kappa
        theta = self._model.theta
        variance = np.full(size, self._variance)
        rate = np.zeros(size)
        is_random = self._model.stochastic_rate
        for start, stop in pairwise(stops.tolist()):
            variance = variance.copy()
            rate = rate.copy() if is_random else rate
            sums = np.zeros((5, size))
            shock, integral, own, interest, rate_shock = sums
            for steps in batches(start, stop):
                words = random_words(rng, steps, size)
                integrals = np.empty(words.shape) if is_random else None
                normals = None
                if 1 - self.correlations[0] ** 2 - self.correlations[1] ** 2 < _LEAST_OWN_SHARE:
                    normals = rng.standard_normal(words.shape).clip(-_LARGEST_NORMAL, _LARGEST_NORMAL)
                own_share = sum(self._own[steps]) / len(words)
                _advance(
                    kappa,
                    theta,
                    self._sigma,
                    self._steps[steps],
                    words,
                    normals,
                    variance,
                    own_share,
                    sums,
                    integrals,
                )
                if integrals is not None:
                    self._rate.advance(steps, rng, integrals, rate, interest, rate_shock)
            if is_random:
                bond = self._rate.bond(stop, rate)
            else:
                bond, interest = on_every_path(self._rate.known(start, stop), size)
            yield Factors(variance, rate, bond, interest, integral, shock, rate_shock), own
