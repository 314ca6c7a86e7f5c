"""Alfonsi's third-order step for the variance, with an exact step for the rate.

A. Alfonsi, High order discretization schemes for the CIR process, Mathematics of Computation 79, 2010.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.hybrid.mc.factors import Factors, batches, on_every_path, random_words
from vi_heston.engines.hybrid.mc.short_rate import ExactRate
from vi_heston.engines.kernel_cache import cached_njit
from vi_heston.problem import Model
from vi_heston.problem.short_rate import decay_integral

# Four values that share the first seven moments of the normal law.
_FAR, _NEAR = np.sqrt(3 + np.sqrt(6)), np.sqrt(3 - np.sqrt(6))
_P_FAR = (np.sqrt(6) - 2) / (4 * np.sqrt(6))
# Sums of those lie near a lattice. If the spot has less than this share of its noise to itself, a step in the payoff
# would see that, so normal draws up to the second number take their place wherever the variance has room for them.
_LEAST_OWN_SHARE, _LARGEST_NORMAL = 0.05, 5.0
_LONGEST_DECAY, _NO_PULL = 30.0, 1e-100


@cached_njit(nogil=True, error_model="numpy")
def _threshold(a: float, sigma: float, largest: float = _FAR) -> float:
    """K_3 over the time: from above it, the splitting cannot take the variance below zero."""
    drift = a - sigma**2 / 4
    kick = sigma * np.sqrt(abs(drift) / 2)
    if drift < 0:
        return (np.sqrt(kick) + sigma * largest / 2) ** 2 - drift
    return kick if kick <= drift else (np.sqrt(kick - drift) + sigma * largest / 2) ** 2


@cached_njit(nogil=True, error_model="numpy")
def _composed(y: float, a: float, sigma: float, time: float, word: int, draw: float) -> float:
    """dY = a dt + sigma sqrt(Y) dW as its noise, its drift and a kick, composed in random order."""
    noise, low = draw * sigma * np.sqrt(time) / 2, (word & 0xFFFF) - 32767.5
    drift = (a - sigma**2 / 4) * time
    kick = sigma * np.sqrt(abs(drift) * time / 2) * (1.0 if low > 0 else -1.0)
    one_in_three = abs(low) < 32768 / 3
    before = min(drift, 0.0) + (kick if one_in_three == (drift >= 0) else 0.0)
    return (np.sqrt(max(y + before, 0.0)) + noise) ** 2 + drift + kick - before


@cached_njit(nogil=True, error_model="numpy")
def _split(y: float, a: float, sigma: float, time: float, word: int) -> float:
    u = (word + 0.5) / 2**32
    size = _FAR if abs(u - 0.5) > 0.5 - _P_FAR else _NEAR
    return _composed(y, a, sigma, time, word, size if u > 0.5 else -size)


@cached_njit(nogil=True, error_model="numpy")
def _two_points(y: float, a: float, sigma: float, time: float, word: int) -> float:
    """Near zero: one of two values that share the first three moments of the same equation."""
    mean, second = y + a * time, sigma**2 * time * (y + a * time / 2)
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
    """Each step's integral of Y is the best linear guess from its two ends, which is exact at sigma = 0.

    `sums` gains the shock, the integral, and its `own_share`.
    """
    a, shock, total, own = kappa * theta, sums[0], sums[1], sums[2]
    for n in range(len(steps)):
        # e^(kappa t) Y has no mean reversion, and runs on this clock.
        pull = min(kappa * steps[n], _LONGEST_DECAY)
        time, ends = (
            (np.expm1(pull) / kappa, np.tanh(pull / 2) / kappa)
            if pull > _NO_PULL
            else (steps[n], steps[n] / 2)
        )
        decay = np.exp(-pull)
        threshold, room = _threshold(a, sigma, _FAR) * time, _threshold(a, sigma, _LARGEST_NORMAL) * time
        middle = theta * max(steps[n] - 2 * ends, 0.0)
        to_shock = decay * (1 + kappa * ends) / sigma if sigma > 0 else 0.0
        for i in range(len(y)):
            start, word = y[i], words[n, i]
            high, low = _split(start, a, sigma, time, word), _two_points(start, a, sigma, time, word)
            if normals is not None and start >= room:
                high = _composed(start, a, sigma, time, word, normals[n, i])
            end = max(high if start >= threshold else low, 0.0)
            y[i] = decay * end
            shock[i] += to_shock * (end - start - a * time)
            integral = ends * (start + decay * end) + middle
            total[i] += integral
            own[i] += own_share * integral
            if integrals is not None:
                integrals[n, i] = integral


class Alfonsi:
    def __init__(self, model: Model, variance: float, times: Array) -> None:
        self._model, self._variance, self._steps = model, variance, np.diff(times)
        self._rate = ExactRate(model, times)
        # The shock is a change of Y over sigma: below this, rounding would swamp it.
        moves = model.sigma * np.sqrt(decay_integral(model.kappa, times[-1] - times[0]))
        self._sigma = model.sigma if moves > 1e-8 * np.sqrt(max(variance, model.theta)) else 0.0
        rho = model.rho if self._sigma else 0.0
        self.correlations = rho, model.stochastic_rate.rho if model.stochastic_rate else 0.0
        # The part of the variance's noise that the ends of a step do not reveal joins the spot's own.
        half_pull = np.maximum(model.kappa * self._steps / 2, _NO_PULL)
        self._own = np.maximum(
            1 - rho**2 * np.tanh(half_pull) / half_pull - self.correlations[1] ** 2, 0
        ).tolist()

    def legs(self, stops: Array, rng: np.random.Generator, size: int) -> Iterator[tuple[Factors, Array]]:
        kappa, theta = self._model.kappa, self._model.theta
        variance, rate, is_random = np.full(size, self._variance), np.zeros(size), self._model.stochastic_rate
        for start, stop in pairwise(stops.tolist()):
            variance, rate, sums = variance.copy(), rate.copy() if is_random else rate, np.zeros((5, size))
            shock, integral, own, interest, rate_shock = sums
            for steps in batches(start, stop):
                words = random_words(rng, steps, size)
                integrals, normals = np.empty(words.shape) if is_random else None, None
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
