"""The lengths, in log spot, over which the price bends beside the exercise boundary."""

import numpy as np

from vi_heston.arrays import Array
from vi_heston.problem import Problem

# A kink of the payoff steepens the price at a boundary that is up to about this many deviations away.
_REACH_OF_A_KINK = 8
# At least this share of the spot's variance is taken to act across the boundary.
_LEAST_SHARE_ACROSS = 0.05


def coefficients(problem: Problem, time: float, spots: Array, variances: Array) -> list[Array]:
    """Return the variance's drift and the covariances a_xx, a_xy and a_yy, on the first cut."""
    factor = problem.second_factor
    second = [np.asarray(factor.coordinate(time, factor.reported[0]))] if factor else []
    drift, covariance, _ = problem.model.checked_dynamics(time, spots, variances, *second)
    return [drift.get(1, 0.0), *(covariance.get(pair, 0.0) for pair in ((0, 0), (0, 1), (1, 1)))]


def deviation(problem: Problem, time: float, variances: Array, spots: Array) -> Array:
    """Return the standard deviation that diffusion gives the log spot from these points up to the maturity."""
    scales = problem.scales
    variance = scales.mean_integrated_variance(variances, problem.option.maturity - time)
    if problem.model.depends_on_spot and (typical := problem.typical_variance):
        local = coefficients(problem, time, spots, np.array(typical))[1]
        variance = variance * local / max(scales.loading * typical, 1e-300)
    return np.sqrt(variance + 1e-30)


def depth_in_tail(problem: Problem, spots: Array, deviations: Array) -> Array:
    """Return how many deviations the spots lie from a kink of the payoff. It fades to 0 where the kink is not felt."""
    table = problem.option.payoff_table
    kinks = table.breaks if table and len(table.breaks) else np.array([problem.option.strike])
    distance = np.abs(np.log(spots[:, None] / kinks)).min(axis=1) / deviations
    return distance * np.exp(-(np.minimum(distance / _REACH_OF_A_KINK, 10) ** 4))


def layer(problem: Problem, time: float, variances: Array, spots: Array, slopes: Array) -> Array:
    """Return the width of the layer in which price less payoff is close to a parabola, beside a boundary b(y).

        1 / layer = (1 + n) / deviation + 2 |drift across the boundary| / diffusion across it

    The first term is the decay of a normal tail, n deviations from a kink of the payoff. It is steeper where
    correlation makes the diffusion run along the boundary. The second is the inverse of Peclet's length, which rules
    at low variances. `slopes` are db/dy.
    """
    model = problem.model
    spread = deviation(problem, time, variances, spots)
    tilt = slopes / spots
    in_variance, a_xx, a_xy, a_yy = coefficients(problem, time, spots, variances)
    carry = model.rate_curve.forward(time) - model.yield_curve.forward(time)
    drift = np.abs(carry - a_xx / 2) + np.abs(in_variance * tilt)
    diffusion = np.maximum(a_xx - 2 * a_xy * tilt + a_yy * tilt**2, 1e-30)
    across = spread * np.sqrt(np.clip(diffusion / np.maximum(a_xx, 1e-30), _LEAST_SHARE_ACROSS, 1))
    return 1 / ((1 + depth_in_tail(problem, spots, spread)) / across + 2 * drift / diffusion)
