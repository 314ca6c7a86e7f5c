"""Exponential fitting along a second factor z whose elements are lumped, so that they make three-point differences.

Prices go like exp(-B z) where z is a discount rate. The nodal drift and covariances are changed at second order, so
that the differences are exact for 1, exp(-B z / 2) and exp(-B z): hence for both legs of a forward.
"""

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.mesh.axis_order import spread
from vi_heston.problem.axes import Dynamics
from vi_heston.problem.decay import decay_integral

_AXIS, _DIMENSION = 2, 3


def fitted_to_decay(dynamics: Dynamics, decay: float, nodes: Array, indices: Array) -> Dynamics:
    """Fit the dynamics, which are given at the `indices` of the `nodes`, to B = `decay`.

    On the two end nodes the price is taken to be linear in exp(-B z), and the mixed terms are left out.
    """
    gaps = np.diff(nodes)
    below, above = gaps[np.maximum(indices - 1, 0)], gaps[np.minimum(indices, len(gaps) - 1)]
    is_first, is_last = indices == 0, indices == len(gaps)
    is_inner = ~(is_first | is_last)
    # Differences that are exact for quadratics in exp(-B z / 2): the weights of the two neighbours in u' and u''.
    down, up = decay_integral(-decay / 2, below), decay_integral(decay / 2, above)
    first = is_inner * np.array([-up / down, down / up]) / (down + up)
    second = is_inner * 2 / (down + up) / np.array([down, up]) - decay / 2 * first
    one_sided = np.array(
        [-1 / decay_integral(-decay, below) * is_last, is_first / decay_integral(decay, above)]
    )
    first, second = first + one_sided, second - decay * one_sided

    def as_drift(weights: Array) -> Array:
        """Lumped elements give the neighbours the weights (a / h -+ b) / (h_below + h_above). Solve that for b."""
        return spread(weights[1] * above - weights[0] * below, _AXIS, _DIMENSION)

    def as_diffusion(weights: Array) -> Array:
        return spread(is_inner * below * above * weights.sum(axis=0), _AXIS, _DIMENSION)

    # The true slope of exp(-B z) over that of its chord between the neighbours.
    of_chord = is_inner * (below + above) / (decay_integral(-decay, below) + decay_integral(decay, above))
    b, a = dynamics.drift[_AXIS], dynamics.covariance[_AXIS, _AXIS]
    covariance = {
        (i, j): values * spread(of_chord, _AXIS, _DIMENSION) if j == _AXIS else values
        for (i, j), values in dynamics.covariance.items()
    }
    covariance[_AXIS, _AXIS] = b * as_diffusion(first) + a / 2 * as_diffusion(second)
    drift = dynamics.drift | {_AXIS: b * as_drift(first) + a / 2 * as_drift(second)}
    return Dynamics(drift, covariance, dynamics.discount)
