"""Multiple-jump binomial trees for the variance Y and the short rate r (thesis, section 3.2).

    variances = variance_lattice(model, variance, times)
    rates = rate_lattice(model, times)
    rho_1, rho_2, rho_3 = correlations(model)

The two chains are independent, and both start at node 0. Over a step h the log spot moves by
(r - q - Y/2) h + rho_1 variances.noise + rho_2 sqrt(Y) rates.noise + rho_3 sqrt(Y) dW, and by its jumps.
"""

from itertools import pairwise

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.hybrid.lattice_jumps import Lattice, grow, single_path
from vi_heston.problem import Model

__all__ = ["Lattice", "correlations", "rate_lattice", "variance_lattice"]

TAIL = 1e-10
_NEGLIGIBLE_SIGMA = 1e-9


def correlations(model: Model, blur: float = 0.0) -> tuple[float, float, float]:
    """The spot's loadings on the variance's noise, on the rate's and on its own.

    `blur` moves that share of the first two's variance to the third.
    """
    rho_1 = model.rho if model.sigma > _NEGLIGIBLE_SIGMA else 0.0
    rho_2 = model.stochastic_rate.rho if model.stochastic_rate else 0.0
    rho_1, rho_2 = rho_1 * (1 - blur) ** 0.5, rho_2 * (1 - blur) ** 0.5
    return rho_1, rho_2, float(np.sqrt(max(1 - rho_1**2 - rho_2**2, 0)))


def _pull(kappa: float, times: Array) -> Array:
    """Euler's kappa h, short of overshooting the long-run mean."""
    return np.minimum(kappa * np.diff(times), 1.0)


def variance_lattice(
    model: Model, variance: float, times: Array, *, tail: float = TAIL, from_zero: bool = False
) -> Lattice:
    """The tree of Y over increasing `times`. Its noise is the integral of sqrt(Y) dW over a step.

    The nodes are (sqrt(m_n) + sigma/2 (2k - n) sqrt(h))_+^2, where m is the mean path of Y. That is the
    thesis's lattice when Y starts at theta; otherwise it keeps up with the drift however small sigma is.
    `from_zero` puts m = 0, so that the nodes near zero lie alike at every h and the error is smooth in h.
    Nodes less likely than `tail` are merged into their neighbours.
    """
    pull = _pull(model.kappa, times)
    gone = np.concatenate([[0], 1 - np.cumprod(1 - pull)])
    mean_path = variance + (model.theta - variance) * gone
    if model.sigma <= _NEGLIGIBLE_SIGMA:
        return single_path(mean_path)
    sigma, centre = model.sigma, np.zeros(len(times)) if from_zero else mean_path
    root, level = (variance / sigma, model.theta / sigma) if from_zero else (0.0, 0.0)
    lattice = grow(sigma, centre, root, level, pull, times, tail)
    y = np.repeat(centre, np.diff(lattice.first)) + sigma * lattice.value
    return lattice._replace(value=np.maximum(y, 0))


def rate_lattice(model: Model, times: Array, *, tail: float = TAIL) -> Lattice:
    """The tree of r = sigma_r R + phi_n, the rate over the step that starts at each node. Its noise is dW.

    phi is fitted so that the tree reprices the curve exactly. Without Hull-White there is one node a time.
    """
    steps = np.diff(times)
    forward = model.rate_curve.between(times[:-1], times[1:]) / steps
    if not (hull_white := model.stochastic_rate):
        return single_path(np.append(forward, forward[-1]))
    # Discounting moves the weight towards low rates by up to this many standard deviations.
    tilt = np.sqrt(hull_white.integrated_variance(times[-1] - times[0]))
    tail = max(np.exp(-((np.sqrt(-2 * np.log(tail)) + tilt) ** 2) / 2), 1e-290)
    lattice = grow(0.0, np.ones(len(times)), 0.0, 0.0, _pull(hull_white.kappa, times), times, tail)
    rate = hull_white.sigma * lattice.value
    state_prices = np.ones(1)
    for n, (now, then) in enumerate(pairwise(map(lattice.nodes, range(len(times))))):
        state_prices = state_prices * np.exp(-rate[now] * steps[n])
        phi = forward[n] + np.log(state_prices.sum()) / steps[n]
        rate[now] += phi
        state_prices = lattice.carry_forward(n, state_prices / state_prices.sum())
        if n == len(steps) - 1:
            rate[then] += phi
    return lattice._replace(value=rate)
