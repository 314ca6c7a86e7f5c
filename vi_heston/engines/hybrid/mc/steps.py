"""How many time steps keep a scheme's bias well inside the half-width, and where they fall."""

from itertools import pairwise

import numpy as np

from vi_heston.arrays import Array
from vi_heston.problem import Barrier, Model

DEFAULT_PATHS = 100_000
FEWEST_STEPS, MOST_STEPS = 32, 10_000
"""Unless the user asks for another number."""
_ORDER = {"alfonsi": 2, "hybrid": 1}


def advised_steps(
    model: Model, variance: float, horizon: float, paths: int, scheme: str, barrier: Barrier | None = None
) -> float:
    """The steps at which the bias is a quarter of the half-width or less.

    The bias grows with the mean reversion over the horizon, and with the roughness: how far the variance
    moves beside the level at which it spends its time. A correlation near 1 leaves no noise to smooth
    over either. The constants come from comparisons with Fourier prices, as in scripts/studies/mc_coverage.py.
    """
    roughness = (
        model.starting_from(variance).scales.roughness * horizon / model.scales.core_spread(variance, horizon)
    )
    reversion = model.scales.reversion * horizon
    if scheme == "alfonsi":
        steps = 32 + (8 * roughness + 4 * reversion) * (1 + model.rho**8)
    else:
        rate_reversion = model.stochastic_rate.kappa * horizon if model.stochastic_rate else 0
        steps = 256 + 50 * roughness + (100 + 700 * model.rho**2) * reversion + 100 * rate_reversion
    if barrier:
        steps += 32 + 8 * horizon * (model.active_jumps.intensity if model.active_jumps else 0)
    return steps * (paths / DEFAULT_PATHS) ** (0.5 / _ORDER[scheme])


def step_bias(steps: int, advised: float, scheme: str) -> float:
    """A rough bound on the bias of the time steps, in half-widths."""
    return (advised / steps) ** _ORDER[scheme] / 4


def divide(dates: Array, steps: int) -> tuple[Array, Array]:
    """Times that cut each gap between the dates evenly, none longer than one of `steps` equal steps.

    Also the place of each date among them.
    """
    counts = np.maximum(np.ceil(steps * np.diff(dates) / (dates[-1] - dates[0]) - 1e-6), 1).astype(int)
    pieces = (
        np.linspace(*gap, count, endpoint=False) for gap, count in zip(pairwise(dates), counts, strict=True)
    )
    return np.concatenate([*pieces, dates[-1:]]), np.concatenate([[0], np.cumsum(counts)])
