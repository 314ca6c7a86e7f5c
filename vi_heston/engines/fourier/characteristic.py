"""Compute the moment function E[(S_T / forward)^p] of the Heston, Bates and uncorrelated Hull-White models.

The parameters may be piecewise constant in time.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log1p

from vi_heston.arrays import Array
from vi_heston.engines.fourier.dual import Dual, plain
from vi_heston.problem import Model, StochasticVolatility
from vi_heston.problem.decay import decay_integral
from vi_heston.problem.parameters import parameters_of, with_parameters

# With neither mean reversion nor volatility of variance the formulas are 0 / 0, and this gives their limit.
_LEAST_ROOT = 1e-100
# Parameters whose names start with one of these are differentiated by dual numbers.
_DUAL_PARAMETERS = ("kappa", "theta", "sigma", "rho", "jumps.")


class Exponent(NamedTuple):
    """An exponent holds log E[(S_T / forward)^p], and its derivatives in the starting variance and the horizon."""

    value: Array
    in_variance: Array
    in_horizon: Array


def _winding_number(z: Array, decay: Array) -> Array:
    """Count how often 1 + z has wound around 0, on its way from 1 as `decay` grew from 0.

    The count picks the branch of log(1 + z). For a constant G, 1 + z = (1 - G e^-decay) / (1 - G), which
    winds with e^-decay for as long as |G e^-decay| > 1.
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
    """Solve Heston's Riccati equations in closed form. Return what A gains over the horizon, and B at its end.

        B' = sigma^2 B^2 / 2 - (kappa - rho sigma p) B + (p^2 - p) / 2,   A' = kappa theta B

    B begins at `start`, or at 0 if that is None. Nothing is divided by sigma. From B = 0, the logarithm never
    crosses its branch cut for 0 <= Re p <= 1.
    """
    kappa = model.kappa
    theta = model.theta
    sigma = model.sigma
    b = 0 if start is None else start
    source = p * p - p
    damping = kappa - model.rho * sigma * p
    # This is damping^2 - sigma^2 source, expanded because its terms in p^2 would cancel in rounding at a
    # correlation of 1.
    square = kappa**2 + sigma * p * (sigma - 2 * kappa * model.rho - sigma * (1 - model.rho**2) * p)
    root = np.sqrt(square) + _LEAST_ROOT
    grown = -np.expm1(-root * horizon)
    limit = source / (damping + root)
    z = sigma**2 * (limit - b) * grown / (2 * root)
    tiny = np.abs(plain(z)) < 1e-5
    log = (
        log1p(z)
        if start is None
        else log1p(z) + 2j * np.pi * _winding_number(plain(z), plain(root) * horizon)
    )
    # The series also serves the derivatives, which the quotient would lose to rounding.
    memory = grown / root * (tiny * (1 - z * tiny * (1 / 2 - z * tiny / 3)) + ~tiny * log / (z + tiny))
    lasting = root * (2 - grown)
    end = (source * grown + b * (lasting - damping * grown)) / (lasting + (damping - sigma**2 * b) * grown)
    return kappa * theta * (limit * (horizon - memory) + b * memory), end


def exponent(model: Model, p: Array, variance: float, horizon: float, start: float = 0.0) -> Exponent:
    """Return log E[(S_T / forward)^p] = A + B variance, plus the terms of any jumps and random rate.

    A and B solve Riccati's equations from 0, through the model's pieces from last to first.
    """
    value = np.zeros(())
    b = None
    for length, now in reversed(model.pieces(start, horizon)):
        gain, b = _riccati(now, p, length, b)
        value = value + gain
    assert b is not None
    source = p * p - p
    damping = now.kappa - now.rho * now.sigma * p
    value = value + b * variance
    in_horizon = now.kappa * now.theta * b + variance * (now.sigma**2 * b * b / 2 - damping * b + source / 2)
    if jumps := model.jumps:
        per_year = jumps.intensity * (jumps.moment(p) - 1 - p * (jumps.moment(1.0) - 1))
        value = value + per_year * horizon
        in_horizon = in_horizon + per_year
    if rate := model.stochastic_rate:
        # With the bond as numeraire, an uncorrelated rate only adds a normal term to the log forward.
        value = value + source * rate.integrated_variance(horizon) / 2
        in_horizon = in_horizon + source * (rate.sigma * decay_integral(rate.kappa, horizon)) ** 2 / 2
    return Exponent(value, b, in_horizon)


def exponent_slopes(
    model: Model, names: Sequence[str], p: Array, variance: float, horizon: Array | float, start: float = 0.0
) -> tuple[Exponent, Array]:
    """Return the exponent, and its derivatives in the named parameters along a first axis."""
    values = parameters_of(model)
    basis = np.eye(len(names)).reshape(len(names), len(names), *[1] * np.ndim(p))
    seeds = {
        name: Dual(values[name], row)
        for name, row in zip(names, basis, strict=True)
        if name.startswith(_DUAL_PARAMETERS)
    }
    with np.errstate(all="ignore"):
        found = exponent(with_parameters(model, seeds), p, variance, horizon, start)  # type: ignore[arg-type]
    slopes = np.zeros((len(names), *np.shape(p)), complex) + getattr(found.value, "slopes", 0)
    if rate := model.short_rate:
        per_sigma_squared = rate.model_copy(update={"sigma": 1.0}).integrated_variance(horizon)
        own = {
            "sigma": 2 * rate.sigma * per_sigma_squared,
            "kappa": rate.integrated_variance_in_kappa(horizon),
        }
        for row, name in zip(slopes, names, strict=True):
            if name.startswith("short_rate."):
                # Only an uncorrelated rate has a characteristic function.
                row += (p * p - p) / 2 * own.get(name.removeprefix("short_rate."), np.nan)
    return Exponent(*map(plain, found)), slopes


def curve_weights(model: StochasticVolatility, names: Sequence[str], start: float, ends: Array) -> Array:
    """Return the derivatives of the integrated rate and of the log forward in each named parameter.

    Both run from `start` to each of `ends`. The result is indexed [2, name, end].
    """
    values = parameters_of(model)
    weights = np.zeros((2, len(names), len(ends)))
    for row, name in enumerate(names):
        if name.startswith(("rate", "dividend")):
            # Both are linear in the parameter, so a difference over a unit step is exact.
            moved = with_parameters(model, {name: values[name] + 1})
            weights[0, row] = moved.rate_curve.between(start, ends) - model.rate_curve.between(start, ends)
            weights[1, row] = moved.carry(start, ends) - model.carry(start, ends)
    return weights
