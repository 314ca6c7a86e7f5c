"""The free boundary's location error: what it costs that the exercise region ends between two nodes.

Along an axis with the spacing h, that is up to h^2 / 8 times the jump in the price's second derivative. Three grids
can be wrong alike in it, so their gap does not show it.
"""

import numpy as np
import scipy

from vi_heston.arrays import Array
from vi_heston.problem import Problem
from vi_heston.results.interpolation import differences, lagrange
from vi_heston.results.snapshot import Snapshot, linear

# Richardson's (4 u_h - u_2h) / 3 magnifies an error that does not follow its order by up to this.
_MAGNIFICATION = 5 / 3
# Half of the error in spot is left when the variance's own variance is this share of its squared mean.
_HALF_MIXED = 0.05
# Planes that a second factor is less likely to reach are left out.
_LEAST_CHANCE = 1e-3


def _chance(distance: Array, deviation: Array | float) -> Array:
    """Return the chance that a Brownian motion with this final deviation gets so far."""
    return np.asarray(scipy.special.erfc(distance / (np.sqrt(2) * deviation + 1e-150)))


def between_spots(problem: Problem, snapshot: Snapshot, spot: Array, variance: Array) -> Array | float:
    """Return gamma h^2 / 8 beside the boundary, as far as the variance's diffusion does not average it over lines."""
    nearness = snapshot.nearness_to_boundary(spot, variance)
    if not nearness.any():
        return 0.0
    scales, fine = problem.scales, snapshot.fine
    horizon = problem.option.maturity - snapshot.time
    level = scales.mean_integrated_variance(variance, horizon) / scales.loading + 1e-300
    mixing = scales.roughness**2 * scales.memory(horizon) * horizon
    width = np.interp(spot, fine.spots, np.gradient(fine.spots))
    gamma = np.abs(linear(fine, snapshot.nodal_derivatives[1], spot, variance))
    return nearness * _MAGNIFICATION * level / (level + mixing / _HALF_MIXED) * gamma * width**2 / 8


def between_planes(problem: Problem, snapshot: Snapshot) -> Array:
    """Return the jump in u_zz times h^2 / 8, times the chance that the second factor z gets there: [variance, spot].

    The jump is read off the prices, where it also shows shortly before exercise is allowed. It counts by the factor's
    share of the diffusion. Where the spot's is the larger, the edge is slanted, and the lines in spot place it.
    """
    field, factor = snapshot.fine, problem.second_factor
    errors = np.zeros(snapshot.raw.shape)
    horizon = problem.option.maturity - snapshot.time
    if not (field.cut and factor and problem.option.exercise != "european"):
        return errors
    nodes, widths = field.cut.axis.nodes, np.gradient(field.cut.axis.nodes)
    distances = np.maximum(np.abs(nodes - field.cut.coordinates[snapshot.kept]) - widths, 0)
    deviation = factor.deviation(horizon)
    chances = _chance(distances, deviation)
    of_spot = problem.scales.mean_integrated_variance(field.variances, horizon)[:, None] * field.spots**2
    in_spot, in_factor = differences(field.spots, 3)[1], differences(nodes, 3)[1].weight
    for plane in 2 + np.flatnonzero(chances[2:-2] > _LEAST_CHANCE):
        values = field.cut.whole.values[snapshot.kept, :, plane - 2 : plane + 3].swapaxes(0, 1)
        bends = np.array([np.tensordot(in_factor[plane + k - 1], values[k : k + 3], 1) for k in range(3)])
        jump = np.abs(np.tensordot(in_factor[plane], bends, 1)) * widths[plane] ** 2
        own = deviation**2 * np.abs(bends).max(axis=0)
        share = own / (own + of_spot * np.abs(in_spot.along_spots(values[1:4])).max(axis=0) + 1e-300)
        errors = np.maximum(errors, share * jump * chances[plane] * widths[plane] ** 2 / 8)
    return np.maximum(errors, _at_barriers(problem, snapshot, horizon))


def _at_barriers(problem: Problem, snapshot: Snapshot, horizon: float) -> Array | float:
    """Return what a knock-in takes over of the error of the option that it becomes."""
    if not ((live := snapshot.knocked_in) and (barrier := problem.option.knock_in)):
        return 0.0
    cut, levels = snapshot.fine, np.array([level for level in (barrier.lower, barrier.upper) if level])
    errors = lagrange(live.fine.spots, levels, 2).along_spots(between_planes(problem, live))
    distances = np.abs(np.log(cut.spots / levels[:, None]))
    spreads = np.array([problem.scales.spread(variance, horizon) for variance in cut.variances])
    return np.asarray((errors[:, :, None] * _chance(distances, spreads[:, None, None])).max(axis=1))
