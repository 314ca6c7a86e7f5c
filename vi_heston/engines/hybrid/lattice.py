"""Build the multiple-jump binomial trees for the variance Y and the short rate r (thesis, section 3.2).

    variances = variance_lattice(model, variance, times)
    rates = rate_lattice(model, times)
    rho_1, rho_2, rho_3 = correlations(model)

The two chains are independent, and both start at node 0. Over a step h the log spot moves by its jumps, and
by

    (r - q - Y/2) h + rho_1 variances.noise + rho_2 sqrt(Y) rates.noise + rho_3 sqrt(Y) dW.
"""

from itertools import accumulate, pairwise

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.hybrid.lattice_jumps import Lattice, grow, single_path
from vi_heston.problem import Model
from vi_heston.problem.pieces import values_after

__all__ = ["Lattice", "correlations", "rate_lattice", "variance_lattice"]

TAIL = 1e-10
"""By default, nodes less likely than this are merged into their neighbours."""
_NEGLIGIBLE_SIGMA = 1e-9


def _parameter_by_step(model: Model, name: str, times: Array) -> Array:
    """Return a parameter's value in each step. Each of its pieces has to begin at one of the times."""
    return values_after(getattr(model, name), (times[1:] + times[:-1]) / 2) + np.zeros(len(times) - 1)


def correlations(model: Model, blur: float = 0.0) -> tuple[float, float, float]:
    """Return the spot's loadings on the variance's noise, on the rate's and on its own, for constant parameters.

    The three squares add up to 1. `blur` moves that share of the first two squares to the third.
    """
    rho_1 = model.rho if model.sigma > _NEGLIGIBLE_SIGMA else 0.0
    rho_2 = model.stochastic_rate.rho if model.stochastic_rate else 0.0
    rho_1, rho_2 = rho_1 * (1 - blur) ** 0.5, rho_2 * (1 - blur) ** 0.5
    return rho_1, rho_2, float(np.sqrt(max(1 - rho_1**2 - rho_2**2, 0)))


def _reversion_fraction(kappa: Array | float, times: Array) -> Array:
    """Return Euler's kappa h for each step, capped at 1 so that a step cannot overshoot the long-run mean."""
    return np.minimum(kappa * np.diff(times), 1.0)


def variance_lattice(
    model: Model, variance: float, times: Array, *, tail: float = TAIL, from_zero: bool = False
) -> Lattice:
    """Build the tree of Y over increasing `times`. Its noise is the integral of sqrt(Y) dW over a step.

        y_(n,k) = (sqrt(m_n) + sigma/2 (2k - n) sqrt(h))_+^2

    These are the nodes, where m is the mean path of Y. That is the thesis's lattice when Y starts at theta;
    otherwise it keeps up with the drift however small sigma is. `from_zero` puts m = 0, so that the nodes
    near zero lie alike at every h and the error is smooth in h. Nodes less likely than `tail` are merged into
    their neighbours. A piecewise constant sigma is treated as a change of clock.
    """
    kappas, thetas, sigmas = (_parameter_by_step(model, name, times) for name in ("kappa", "theta", "sigma"))
    pull = _reversion_fraction(kappas, times)
    sigma = float(sigmas.max())
    moves = zip(pull.tolist(), thetas.tolist(), strict=True)
    mean_path = np.array(
        list(accumulate(moves, lambda m, move: m + move[0] * (move[1] - m), initial=variance))
    )
    if sigma <= _NEGLIGIBLE_SIGMA:
        return single_path(mean_path)
    centre = np.zeros(len(times)) if from_zero else mean_path
    speeds = sigmas / sigma
    root, levels = (variance / sigma, thetas / sigma) if from_zero else (0.0, 0 * thetas)
    lattice = grow(sigma, centre, root, levels, pull, np.diff(times) * speeds**2, tail)
    y = np.repeat(centre, np.diff(lattice.first)) + sigma * lattice.value
    speeds = np.repeat(speeds, np.diff(lattice.first)[:-1])
    return lattice._replace(
        value=np.maximum(y, 0), noise=lattice.noise / speeds[:, None], drift=lattice.drift / speeds
    )


def rate_lattice(model: Model, times: Array, *, tail: float = TAIL) -> Lattice:
    """Build the tree of r = sigma_r R + phi_n, the rate over the step that starts at each node.

    R follows dR = -kappa R dt + dW from 0, and the tree's noise is dW. phi is fitted so that the tree
    reprices the curve exactly. Without Hull-White there is one node at each time.
    """
    steps = np.diff(times)
    forward = model.rate_curve.between(times[:-1], times[1:]) / steps
    if not (hull_white := model.stochastic_rate):
        return single_path(np.append(forward, forward[-1]))
    # Discounting moves the weight towards low rates by up to this many standard deviations.
    tilt = np.sqrt(hull_white.integrated_variance(times[-1] - times[0]))
    tail = max(np.exp(-((np.sqrt(-2 * np.log(tail)) + tilt) ** 2) / 2), 1e-290)
    lattice = grow(
        0.0, np.ones(len(times)), 0.0, 0 * steps, _reversion_fraction(hull_white.kappa, times), steps, tail
    )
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
