"""The moment function E[(S_T / forward)^p] of Heston, Bates and uncorrelated Hull-White models, also in pieces."""

from typing import NamedTuple

import numpy as np
from scipy.special import log1p

from vi_heston.arrays import Array
from vi_heston.problem import Model
from vi_heston.problem.short_rate import decay_integral

# With neither mean reversion nor volatility of variance the formulas are 0 / 0, and this gives their limit.
_LEAST_ROOT = 1e-100


class Exponent(NamedTuple):
    """log E[(S_T / forward)^p], and its derivatives in the starting variance and in the horizon."""

    value: Array
    in_variance: Array
    in_horizon: Array


def _turns(z: Array, decay: Array) -> Array:
    """How often 1 + z has wound around 0, on its way from 1 as the `decay` grew from 0.

    1 + z = (1 - G e^-decay) / (1 - G), which winds with e^-decay for as long as |G e^-decay| > 1.
    """
    with np.errstate(all="ignore"):
        first = 1 / (1 - np.expm1(-decay) / z)
        outside = decay * np.clip(np.log(np.abs(first)) / decay.real, 0, 1)
        middle, last = first * np.exp(-outside), first * np.exp(-decay)
        angle = (
            np.angle((1 - 1 / middle) / (1 - 1 / first)) - outside.imag + np.angle((1 - last) / (1 - middle))
        )
        return np.where(
            np.abs(first) > 1, np.nan_to_num(np.round((angle - np.angle(1 + z)) / (2 * np.pi))), 0
        )


def _riccati(model: Model, p: Array, horizon: float, start: Array | None) -> tuple[Array, Array]:
    """What A gains over the horizon, and B at its end.

    B' = sigma^2 B^2 / 2 - (kappa - rho sigma p) B + (p^2 - p) / 2 and A' = kappa theta B.
    Nothing is divided by sigma. From B = 0, the logarithm never crosses its branch cut for 0 <= Re p <= 1.
    """
    kappa, theta, sigma, b = model.kappa, model.theta, model.sigma, 0 if start is None else start
    source, damping = p * p - p, kappa - model.rho * sigma * p
    # damping^2 - sigma^2 source, whose terms in p^2 would cancel in rounding at a correlation of 1.
    square = kappa**2 + sigma * p * (sigma - 2 * kappa * model.rho - sigma * (1 - model.rho**2) * p)
    root = np.sqrt(square) + _LEAST_ROOT
    grown = -np.expm1(-root * horizon)
    limit = source / (damping + root)
    z = sigma**2 * (limit - b) * grown / (2 * root)
    tiny = np.abs(z) < 1e-12
    log = log1p(z) if start is None else log1p(z) + 2j * np.pi * _turns(z, root * horizon)
    memory = grown / root * np.where(tiny, 1.0, log / np.where(tiny, 1.0, z))
    lasting = root * (2 - grown)
    end = (source * grown + b * (lasting - damping * grown)) / (lasting + (damping - sigma**2 * b) * grown)
    return kappa * theta * (limit * (horizon - memory) + b * memory), end


def exponent(model: Model, p: Array, variance: float, horizon: float, start: float = 0.0) -> Exponent:
    """A + B variance, where A and B solve Riccati's equations from 0, through the pieces from last to first."""
    value, b = np.zeros(()), None
    for length, now in reversed(model.pieces(start, horizon)):
        gain, b = _riccati(now, p, length, b)
        value = value + gain
    assert b is not None
    source, damping = p * p - p, now.kappa - now.rho * now.sigma * p
    value = value + b * variance
    in_horizon = now.kappa * now.theta * b + variance * (now.sigma**2 * b * b / 2 - damping * b + source / 2)
    if jumps := model.active_jumps:
        per_year = jumps.intensity * (jumps.moment(p) - 1) - p * jumps.compensator
        value, in_horizon = value + per_year * horizon, in_horizon + per_year
    if rate := model.stochastic_rate:
        # With the bond as numeraire, an uncorrelated rate only adds a normal term to the log forward.
        value = value + source * rate.integrated_variance(horizon) / 2
        in_horizon = in_horizon + source * (rate.sigma * decay_integral(rate.kappa, horizon)) ** 2 / 2
    return Exponent(value, b, in_horizon)
