"""What the exercise region's edge costs by lying between two planes of constant short rate."""

import numpy as np
import scipy

from vi_heston.arrays import Array
from vi_heston.problem import Problem
from vi_heston.results.interpolation import differences, lagrange
from vi_heston.results.snapshot import Snapshot

# Planes that the rate is less likely to reach are left out.
_LEAST_CHANCE = 1e-3


def _chance(distance: Array, deviation: Array | float) -> Array:
    """That a Brownian motion gets so far."""
    return np.asarray(scipy.special.erfc(distance / (np.sqrt(2) * deviation + 1e-150)))


def rate_misplacement(problem: Problem, snapshot: Snapshot) -> Array:
    """The jump in u_rr times h^2 / 8, times the chance that the rate gets there: [variance, spot].

    The jump is read off the prices, where it also shows shortly before exercise is allowed. It counts by the rate's
    share of the diffusion. Where the spot's is the larger, the edge is slanted, and the lines in spot place it.
    """
    cut, rate, errors = snapshot.fine, problem.model.short_rate, np.zeros(snapshot.raw.shape)
    horizon = problem.option.maturity - snapshot.time
    if not (cut.whole and cut.rate_offsets is not None and rate and problem.option.exercise != "european"):
        return errors
    offsets, widths = cut.whole.offsets, np.gradient(cut.whole.offsets)
    distances = np.maximum(np.abs(offsets - cut.rate_offsets[snapshot.kept]) - widths, 0)
    chances = _chance(distances, np.sqrt(rate.variance(horizon)))
    of_spot = problem.scales.mean_integrated_variance(cut.variances, horizon)[:, None] * cut.spots**2
    in_spot, in_rate = differences(cut.spots, 3)[1], differences(offsets, 3)[1].weight
    for plane in 2 + np.flatnonzero(chances[2:-2] > _LEAST_CHANCE):
        values = cut.whole.values[snapshot.kept, :, plane - 2 : plane + 3].swapaxes(0, 1)
        bends = np.array([np.tensordot(in_rate[plane + k - 1], values[k : k + 3], 1) for k in range(3)])
        jump = np.abs(np.tensordot(in_rate[plane], bends, 1)) * widths[plane] ** 2
        own = rate.sigma**2 * horizon * np.abs(bends).max(axis=0)
        share = own / (own + of_spot * np.abs(in_spot.along_spots(values[1:4])).max(axis=0) + 1e-300)
        errors = np.maximum(errors, share * jump * chances[plane] * widths[plane] ** 2 / 8)
    return np.maximum(errors, _at_barriers(problem, snapshot, horizon))


def _at_barriers(problem: Problem, snapshot: Snapshot, horizon: float) -> Array | float:
    """A knock-in takes over the error of the option that it becomes."""
    if not ((live := snapshot.knocked_in) and (barrier := problem.option.knock_in)):
        return 0.0
    cut, levels = snapshot.fine, np.array([level for level in (barrier.lower, barrier.upper) if level])
    errors = lagrange(live.fine.spots, levels, 2).along_spots(rate_misplacement(problem, live))
    distances = np.abs(np.log(cut.spots / levels[:, None]))
    spreads = np.array([problem.scales.spread(variance, horizon) for variance in cut.variances])
    return np.asarray((errors[:, :, None] * _chance(distances, spreads[:, None, None])).max(axis=1))
