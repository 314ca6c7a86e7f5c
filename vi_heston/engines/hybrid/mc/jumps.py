"""Draw the sum of the log jumps over a period exactly."""

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.kernel_cache import cached_njit
from vi_heston.problem import Jumps


@cached_njit(nogil=True, error_model="numpy")
def _draw(rng: np.random.Generator, mean_count: float, is_merton: bool, law: Array, halves: Array) -> None:
    """Fill each row of `halves`, which starts at 0, with compound Poisson sums of `mean_count` jumps on average.

    `law` holds Merton's mean and standard deviation, or Kou's probability of a rise and two decay rates.
    """
    size = halves.shape[1]
    for sums in halves:
        counts = np.zeros(size, np.int64)
        if mean_count > 1:
            for i in range(size):
                counts[i] = rng.poisson(mean_count)
        else:
            # Rare jumps are drawn for all paths at once, and dealt out.
            for _ in range(rng.poisson(mean_count * size)):
                counts[rng.integers(0, size)] += 1
        jumped = [i for i in range(size) if counts[i]]
        if is_merton:
            for i in jumped:
                sums[i] = counts[i] * law[0] + np.sqrt(counts[i]) * law[1] * rng.standard_normal()
            continue
        ups = [rng.binomial(counts[i], law[0]) for i in jumped]
        for k in range(len(jumped)):
            sums[jumped[k]] = rng.standard_gamma(float(ups[k])) / law[1]
        for k in range(len(jumped)):
            sums[jumped[k]] -= rng.standard_gamma(float(counts[jumped[k]] - ups[k])) / law[2]


def jump_sums(jumps: Jumps, period: float, rng: np.random.Generator, size: int) -> Array:
    """Return two rows: the sums of the log jumps over the period's first half, and over its second."""
    halves = np.zeros((2, size))
    _draw(
        rng,
        jumps.intensity * (period / 2),
        jumps.law == "merton",
        np.array(jumps.parameters, dtype=float),
        halves,
    )
    return halves
