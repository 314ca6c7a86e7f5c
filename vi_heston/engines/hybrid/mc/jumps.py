"""The sum of the log jumps over a period, drawn exactly."""

import numpy as np

from vi_heston.arrays import Array
from vi_heston.problem import Jumps


def _counts(mean: float, rng: np.random.Generator, size: int) -> Array:
    """Poisson numbers. Rare jumps are drawn for all paths at once, and dealt out."""
    if mean > 1:
        return rng.poisson(mean, size)
    return np.bincount(rng.integers(size, size=rng.poisson(mean * size)), minlength=size)


def jump_sums(jumps: Jumps, period: float, rng: np.random.Generator, size: int) -> Array:
    counts = _counts(jumps.intensity * period, rng, size)
    jumped = np.flatnonzero(counts > 0)
    counts, sums = counts[jumped], np.zeros(size)
    if jumps.law == "merton":
        mean, std = jumps.parameters
        sums[jumped] = counts * mean + np.sqrt(counts) * std * rng.standard_normal(len(counts))
    else:
        p_up, up, down = jumps.parameters
        ups = rng.binomial(counts, p_up)
        sums[jumped] = rng.standard_gamma(ups) / up - rng.standard_gamma(counts - ups) / down
    return sums
