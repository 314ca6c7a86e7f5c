"""Artificial diffusion in the variance, of second order, for a variance that hardly diffuses.

A free boundary or a barrier starts a sawtooth across the mesh lines. Mean reversion carries it to theta and
magnifies it on the way, and the error then changes erratically with the mesh. The term kappa h^2 / 2 u_yy damps
the sawtooth faster than it travels. It is zero on what is linear in y, and extrapolation removes the rest.
"""

import numpy as np

from vi_heston.arrays import Array
from vi_heston.problem import Problem

# Below this 2 kappa y / sigma^2, the variance's own diffusion does as much on cells up to 0.45 y high.
_LEAST_DRIFT_RATIO = 10.0


def damping_rate(problem: Problem) -> float:
    """Return the multiple of h^2 u_yy to add."""
    scales = problem.scales
    option = problem.option
    is_smooth = option.exercise == "european" and not option.barrier
    drift = 2 * scales.reversion * problem.typical_variance
    return 0.0 if is_smooth or drift <= _LEAST_DRIFT_RATIO * scales.roughness**2 else scales.reversion / 2


def damping_bands(variances: Array) -> Array:
    """Return the three-point finite differences for -h^2 u_yy, where h^2 is the product of the two cells' heights.

    They are indexed [the line below, itself or the one above, line].
    """
    below, above = np.diff(variances)[:-1], np.diff(variances)[1:]
    return np.pad(2 * np.array([-above, below + above, -below]) / (below + above), ((0, 0), (1, 1)))
