"""The moment function E[(S_T / forward)^p] of Heston, Bates and uncorrelated Hull-White models."""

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


def exponent(model: Model, p: Array, variance: float, horizon: float) -> Exponent:
    """A + B variance, where A and B solve Riccati's equations from 0.

    B' = sigma^2 B^2 / 2 - (kappa - rho sigma p) B + (p^2 - p) / 2 and A' = kappa theta B.
    Nothing is divided by sigma, and the logarithm never crosses its branch cut for 0 <= Re p <= 1.
    """
    kappa, theta, sigma = model.kappa, model.theta, model.sigma
    source, damping = p * p - p, kappa - model.rho * sigma * p
    # damping^2 - sigma^2 source, whose terms in p^2 would cancel in rounding at a correlation of 1.
    square = kappa**2 + sigma * p * (sigma - 2 * kappa * model.rho - sigma * (1 - model.rho**2) * p)
    root = np.sqrt(square) + _LEAST_ROOT
    grown = -np.expm1(-root * horizon)
    limit = source / (damping + root)
    b = source * grown / (damping * grown + root * (2 - grown))
    z = sigma**2 * limit * grown / (2 * root)
    tiny = np.abs(z) < 1e-12
    log_ratio = np.where(tiny, 1.0, log1p(z) / np.where(tiny, 1.0, z))
    value = kappa * theta * limit * (horizon - grown / root * log_ratio) + b * variance
    in_horizon = kappa * theta * b + variance * (sigma**2 * b * b / 2 - damping * b + source / 2)
    if jumps := model.active_jumps:
        per_year = jumps.intensity * (jumps.moment(p) - 1) - p * jumps.compensator
        value, in_horizon = value + per_year * horizon, in_horizon + per_year
    if rate := model.stochastic_rate:
        # With the bond as numeraire, an uncorrelated rate only adds a normal term to the log forward.
        value = value + source * rate.integrated_variance(horizon) / 2
        in_horizon = in_horizon + source * (rate.sigma * decay_integral(rate.kappa, horizon)) ** 2 / 2
    return Exponent(value, b, in_horizon)
