"""The first release's Chernoff bounds on how far Heston's spot and variance travel."""

import numpy as np
from numpy.typing import ArrayLike

from vi_heston.arrays import Array
from vi_heston.problem import Model
from vi_heston.problem.decay import decay_integral

_FRACTIONS = np.linspace(0, 1, 13) ** 2


def _affine_exponent(model: Model, source: Array, damping: Array, variance: float, horizon: float) -> Array:
    """Return A + B variance at the horizon, for the Riccati equations of Heston's affine transform.

        B' = sigma^2 B^2 / 2 - damping B + source,   A' = kappa theta B,   A(0) = B(0) = 0

    B is in closed form, and A by the trapezoidal rule. The result is infinite where B explodes before `horizon`.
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


def spread(model: Model, variance: float, horizon: float) -> float:
    """Return the log spot's standard deviation, roughly: sqrt(E[integral of Y] + intensity E[Z^2] horizon)."""
    total = float(model.scales.mean_integrated_variance(variance, horizon))
    if model.active_jumps:
        total += model.active_jumps.intensity * model.active_jumps.mean_square * horizon
    return float(np.sqrt(total))


def core_spread(model: Model, variance: float, horizon: float) -> float:
    """Return the width s of the peak of the log spot's density, from E[exp(-integral of Y / s^2)] = 1/e.

    It is far below `spread` when the variance tends to collapse to zero.
    """
    rates = np.geomspace(1, 1e8, 33) / float(model.scales.mean_integrated_variance(variance, horizon))
    decay = -_affine_exponent(model, -rates, np.full(len(rates), model.kappa), variance, horizon)
    return float(np.exp(-np.interp(0, np.log(decay), np.log(rates)) / 2))


class SpotTail:
    """Bounds P(log(S / forward) moves by `distance` in one direction before `horizon`), by Doob's inequality."""

    def __init__(self, model: Model, variance: float, horizon: float, upwards: bool) -> None:
        beyond = np.concatenate([[0], np.geomspace(1e-3, 1e3 / spread(model, variance, horizon), 90)])
        p = 1 + beyond if upwards else -beyond
        exponent = _affine_exponent(
            model, p * (p - 1) / 2, model.kappa - model.rho * model.sigma * p, variance, horizon
        )
        if jumps := model.active_jumps:
            lowest, highest = jumps.finite_moments
            finite = (lowest < p) & (p < highest)
            with np.errstate(over="ignore"):
                moment = np.where(finite, jumps.moment(np.where(finite, p, 0)), np.inf)
                exponent = exponent + horizon * (jumps.intensity * (moment - 1) - p * jumps.compensator)
        exponent[0] = 0
        finite = exponent < 1e6
        self._exponent = exponent[finite]
        self._power = np.abs(p)[finite]

    def log_probability(self, distance: ArrayLike) -> Array:
        """Return the Chernoff bound on log P: the least over p of log E[(S / forward)^p] - abs(p) distance."""
        return np.min(self._exponent - np.maximum(distance, 0)[..., None] * self._power, axis=-1)

    def reach(self, probability: float) -> float:
        """Return the distance that is passed with at most this probability."""
        return float(np.min((self._exponent - np.log(probability)) / np.maximum(self._power, 1e-9)))


def variance_reach(model: Model, variance: ArrayLike, horizon: float, log_odds: ArrayLike) -> Array:
    """Return the level that Y passes before `horizon` with probability about e^(-log_odds).

    Y is a scaled non-central chi-square, whose square root has a Gaussian upper tail.
    """
    times = _FRACTIONS * horizon
    mean = model.scales.mean_variance(np.asarray(variance)[..., None], times)
    scale = model.sigma**2 * decay_integral(model.kappa, times) / 2
    return np.max((np.sqrt(mean) + np.sqrt(np.asarray(log_odds)[..., None] * scale)) ** 2, axis=-1)
