"""Choose how many time steps keep a scheme's bias well inside the half-width, and where they fall."""

from itertools import pairwise

import numpy as np

from vi_heston.arrays import Array
from vi_heston.errors import invalid
from vi_heston.problem import Barrier, Model, Problem
from vi_heston.problem.formula import Formula
from vi_heston.problem.scales import LEAST_VARIANCE

DEFAULT_PATHS = 100_000
FEWEST_STEPS, MOST_STEPS = 32, 10_000
"""The number of steps lies between these, unless the user asks for another."""
# Each scheme's bias has this order in the time step.
_ORDER = {"alfonsi": 2, "hybrid": 1, "euler": 1}


def scheme_of(problem: Problem) -> str:
    """Return the user's scheme or the model's default, and refuse one that cannot simulate the model."""
    is_linked = bool((rate := problem.model.stochastic_rate) and rate.rho_variance)
    scheme = problem.engine.scheme or ("alfonsi" if problem.is_heston and not is_linked else "euler")
    if scheme != "euler" and is_linked:
        raise invalid("engine.scheme", scheme, '"euler" with model.short_rate.rho_variance')
    if scheme != "euler" and not problem.is_heston:
        raise invalid("engine.scheme", scheme, '"euler" for any model but Heston\'s with constant parameters')
    return scheme


def advised_euler_steps(problem: Problem, variance: float, time: float, paths: int) -> float:
    """Return the steps that Euler's scheme needs, with the same aim as `advised_steps`.

    The model is judged where it moves fastest, which may be at a high variance or at any of a range of spots.
    """
    model = problem.model
    scales = problem.scales
    horizon = problem.option.maturity - time
    region = problem.region._replace(start=time, variance=variance)
    usual = max(variance, scales.level, LEAST_VARIANCE)
    high = np.clip(scales.variance_reach(usual, horizon, 2.0), usual, 30 * usual)
    y = np.array([[usual], [1.01 * usual], [high]])
    spots = region.spots(9, np.exp(min(scales.spread(variance, horizon), 1)))
    terms = np.array([model.coefficients(t, spots, y) for t in model.representative_times(region, 5)])
    drift, in_spot, _, in_variance = terms.swapaxes(0, 1)
    reversion = horizon * np.abs(drift[:, 1] - drift[:, 0]).max() / (0.01 * usual)
    core = scales.core_spread(variance, horizon) / scales.loading**0.5
    vol_of_variance = (
        horizon * np.sqrt(in_variance[:, 0].max() / usual) / core * bool(variance or drift[:, 0].any())
    )
    # Where the diffusion grows faster than the variance, the tail moves fastest.
    in_tail = horizon * max(in_variance[:, 2].max() / high**2 - in_variance[:, 0].max() / usual**2, 0)
    leverage_range = min(np.ptp(np.log(in_spot[:, 0] + 1e-300), axis=1).max(), 2)
    is_stepped = isinstance(leverage := getattr(model, "leverage", None), Formula) and leverage.may_step_in(
        "spot"
    )
    steps = 200 + (40 + 100 * scales.correlation**4) * vol_of_variance + 40 * (reversion + in_tail)
    steps += leverage_range * (2000 if is_stepped else 150)
    if problem.option.barrier:
        steps += 8 * horizon * (model.active_jumps.intensity if model.active_jumps else 0)
    return steps * (paths / DEFAULT_PATHS) ** 0.5


def advised_steps(
    model: Model, variance: float, horizon: float, paths: int, scheme: str, barrier: Barrier | None = None
) -> float:
    """Return the number of steps at which the bias is a quarter of the half-width or less.

    The bias grows with the mean reversion over the horizon, and with the relative volatility of variance: how
    far the variance moves beside the level at which it spends its time. A correlation near 1 leaves no noise
    to smooth over either. The constants come from comparisons with Fourier prices, as in
    scripts/studies/mc_coverage.py.
    """
    vol_of_variance = (
        model.starting_from(variance).scales.roughness * horizon / model.scales.core_spread(variance, horizon)
    )
    reversion = model.scales.reversion * horizon
    if scheme == "alfonsi":
        steps = 32 + (8 * vol_of_variance + 4 * reversion) * (1 + model.rho**8)
    else:
        rate_reversion = model.stochastic_rate.kappa * horizon if model.stochastic_rate else 0
        steps = 256 + 50 * vol_of_variance + (100 + 700 * model.rho**2) * reversion + 100 * rate_reversion
    if barrier:
        steps += 32 + 8 * horizon * (model.active_jumps.intensity if model.active_jumps else 0)
    return steps * (paths / DEFAULT_PATHS) ** (0.5 / _ORDER[scheme])


def step_bias(steps: int, advised: float, scheme: str) -> float:
    """Return a rough bound on the bias of the time steps, in half-widths."""
    return (advised / steps) ** _ORDER[scheme] / 4


def divide(dates: Array, steps: int) -> tuple[Array, Array]:
    """Cut each gap between the dates evenly, into steps no longer than one of `steps` equal ones.

    Return the times, and the index of each date among them.
    """
    counts = np.maximum(np.ceil(steps * np.diff(dates) / (dates[-1] - dates[0]) - 1e-6), 1).astype(int)
    pieces = (
        np.linspace(*gap, count, endpoint=False) for gap, count in zip(pairwise(dates), counts, strict=True)
    )
    return np.concatenate([*pieces, dates[-1:]]), np.concatenate([[0], np.cumsum(counts)])
