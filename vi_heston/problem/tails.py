"""How far the spot and the variance can travel: Chernoff bounds that the engines size their domains by."""

import numpy as np
from numpy.typing import ArrayLike

from vi_heston.arrays import Array
from vi_heston.problem.model import Model, decay_integral

_FRACTIONS = np.linspace(0, 1, 13) ** 2
# Grids and bounds are scaled by the spot's spread, so a spot that does not move at all is given this variance.
LEAST_VARIANCE = 1e-18


def _affine_exponent(model: Model, source: Array, damping: Array, variance: float, horizon: float) -> Array:
    """A + B variance, where B' = sigma^2 B^2 / 2 - damping B + source and A' = kappa theta B.

    Infinite where B explodes before `horizon`.
    """
    source, damping = source[:, None], damping[:, None]
    square = damping**2 - 2 * model.sigma**2 * source
    root = np.maximum(np.sqrt(np.abs(square)), 1e-12)
    angle = root * _FRACTIONS * horizon / 2
    top = np.where(square > 0, np.tanh(angle), np.sin(angle))
    bottom = np.where(square > 0, root, root * np.cos(angle)) + damping * top
    exploded = (bottom <= 0).any(axis=1) | ((square <= 0) & (angle >= np.pi)).any(axis=1)
    b = 2 * source * top / np.where(bottom > 0, bottom, 1.0)
    a = model.kappa * model.theta * np.trapezoid(b, _FRACTIONS * horizon, axis=1)
    return np.where(exploded, np.inf, a + b[:, -1] * variance)


def _moving(model: Model, variance: float, horizon: float) -> float:
    """The starting variance, raised if it and all that follows it would be zero."""
    is_still = model._mean_integrated_variance(variance, horizon) < LEAST_VARIANCE * horizon
    return max(variance, LEAST_VARIANCE) if is_still else variance


def spread(model: Model, variance: float, horizon: float) -> float:
    """The standard deviation of the log spot, roughly."""
    total = float(model._mean_integrated_variance(_moving(model, variance, horizon), horizon))
    if model._jumps:
        total += model._jumps.intensity * model._jumps._mean_square * horizon
    if model._short_rate:
        total += float(model._short_rate._integrated_variance(horizon))
    return float(np.sqrt(total))


def core_spread(model: Model, variance: float, horizon: float) -> float:
    """The width s of the peak of the log spot's density, from E[exp(-integral of Y / s^2)] = 1/e.

    It is far below `spread` when the variance tends to collapse to zero.
    """
    variance = _moving(model, variance, horizon)
    rates = np.geomspace(1, 1e8, 33) / float(model._mean_integrated_variance(variance, horizon))
    decay = -_affine_exponent(model, -rates, np.full(len(rates), model.kappa), variance, horizon)
    return max(float(np.exp(-np.interp(0, np.log(decay), np.log(rates)) / 2)), LEAST_VARIANCE**0.5)


class SpotTail:
    """P(log(S / forward) moves by `distance` in one direction before `horizon`), by Doob's inequality."""

    def __init__(self, model: Model, variance: float, horizon: float, upwards: bool) -> None:
        beyond = np.concatenate([[0], np.geomspace(1e-3, 1e3 / spread(model, variance, horizon), 90)])
        p = 1 + beyond if upwards else -beyond
        exponent = _affine_exponent(
            model, p * (p - 1) / 2, model.kappa - model.rho * model.sigma * p, variance, horizon
        )
        if jumps := model._jumps:
            lowest, highest = jumps._finite_moments
            finite = (lowest < p) & (p < highest)
            with np.errstate(over="ignore"):
                moment = np.where(finite, jumps._moment(np.where(finite, p, 0)), np.inf)
                exponent = exponent + horizon * (jumps.intensity * (moment - 1) - p * jumps._compensator)
        if rate := model._short_rate:
            own = float(rate._integrated_variance(horizon))
            mixed = 2 * max(rate.rho, 0) * np.sqrt(own * model._mean_integrated_variance(variance, horizon))
            exponent = exponent + p * (p - 1) * (own + mixed) / 2
        exponent[0] = 0
        finite = exponent < 1e6
        self._exponent, self._power = exponent[finite], np.abs(p)[finite]

    def log_probability(self, distance: ArrayLike) -> Array:
        return np.min(self._exponent - np.maximum(distance, 0)[..., None] * self._power, axis=-1)

    def reach(self, probability: float) -> float:
        """The distance that is passed with at most this probability."""
        return float(np.min((self._exponent - np.log(probability)) / np.maximum(self._power, 1e-9)))


def variance_reach(model: Model, variance: ArrayLike, horizon: float, log_odds: ArrayLike) -> Array:
    """The level that Y passes before `horizon` with probability about e^(-log_odds).

    Y is a scaled non-central chi-square, whose square root has a Gaussian upper tail.
    """
    times = _FRACTIONS * horizon
    mean = model._mean_variance(np.asarray(variance)[..., None], times)
    scale = model.sigma**2 * decay_integral(model.kappa, times) / 2
    return np.max((np.sqrt(mean) + np.sqrt(np.asarray(log_odds)[..., None] * scale)) ** 2, axis=-1)
