"""What the exercise region's edge costs by lying between two planes of constant short rate."""

import numpy as np
import scipy

from vi_heston.arrays import Array
from vi_heston.problem import Problem
from vi_heston.results.interpolation import differences
from vi_heston.results.snapshot import Snapshot


def _bend(nodes: Array, values: Array, index: Array, along: int) -> Array:
    """|u''| along one axis, at the nodes whose indices are the rows of `index`."""
    stencil, around = differences(nodes, 3)[1], list(index[:, :, None])
    around[along] = stencil.index[index[along]]
    return np.abs((values[tuple(around)] * stencil.weight[index[along]]).sum(axis=1))


def rate_misplacement(problem: Problem, snapshot: Snapshot) -> Array:
    """u_rr h^2 / 8 beside the edge, times the chance that the rate gets there: [variance, spot].

    It counts by the rate's share of the diffusion across the edge. Where the spot's is the larger, the edge is
    slanted, and the lines in spot place it.
    """
    cut, rate, errors = snapshot.fine, problem.model.short_rate, np.zeros(snapshot.raw.shape)
    horizon = problem.option.maturity - snapshot.time
    if cut.whole is None or cut.rate_offsets is None or not (rate and rate.sigma and horizon > 0):
        return errors
    offsets, values, contact = (
        cut.whole.offsets,
        cut.whole.values[snapshot.kept],
        cut.whole.contact[snapshot.kept],
    )
    is_beside = ~contact[:, 1:-1] & (contact[:, :-2] | contact[:, 2:])
    line, plane, node = index = np.array(np.nonzero(is_beside)) + np.array([[0], [1], [0]])
    in_rate, in_spot = _bend(offsets, values, index, 1), _bend(cut.spots, values, index, 2)
    of_rate = rate.sigma**2 * in_rate
    of_spot = problem.scales.mean_integrated_variance(cut.variances, horizon)[line] / horizon
    share = of_rate / (of_rate + of_spot * cut.spots[node] ** 2 * in_spot + 1e-300)
    widths = np.gradient(offsets)
    distances = np.maximum(np.abs(offsets - cut.rate_offsets[snapshot.kept]) - widths, 0)
    chances = scipy.special.erfc(distances / np.sqrt(2 * rate.variance(horizon) + 1e-300))
    np.maximum.at(errors, (line, node), share * in_rate * (chances * widths**2 / 8)[plane])
    return errors
