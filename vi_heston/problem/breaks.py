"""The spots and times at which a payoff is not smooth: listed by a table, or found by sampling a function."""

import numpy as np
import scipy

from vi_heston.arrays import Array
from vi_heston.problem.jumps_in_time import jumps_between
from vi_heston.problem.problem import Problem

_MOST_KINKS = 12


def _breaks_of_function(problem: Problem) -> Array:
    """Spikes in the payoff's second differences, strongest first, each located by zooming in."""
    option, variance = problem.option, problem.at.variance[0]

    def bends(spots: Array) -> Array:
        return np.abs(np.diff(option.payoff_at(option.maturity, spots, variance), 2))

    reach = np.exp(min(8 * problem.scales.spread(max(problem.at.variance), option.maturity), 10))
    spots = np.geomspace(min(problem.at.spot) / reach, max(problem.at.spot) * reach, 4001)
    size = bends(spots)
    spikes = (size > 20 * scipy.ndimage.median_filter(size, 11) + 1e-9 * option.strike) & (
        size == scipy.ndimage.maximum_filter1d(size, 5)
    )
    found: list[float] = []
    for index in sorted(np.flatnonzero(spikes), key=lambda i: -size[i])[:_MOST_KINKS]:
        centre, radius = spots[index + 1], 2 * (spots[index + 2] - spots[index + 1])
        while radius > 1e-12 * centre:
            window = np.linspace(centre - radius, centre + radius, 41)
            centre, radius = window[np.argmax(bends(window)) + 1], radius / 10
        # At a step the node belongs on the higher side, where an American holder would take it.
        sides = centre * np.array([1 - 1e-10, 1 + 1e-10])
        centre = sides[np.argmax(option.payoff_at(option.maturity, sides, variance))]
        if all(abs(centre / other - 1) > 1e-6 for other in found):
            found.append(centre)
    return np.array(found)


def payoff_breaks(problem: Problem) -> Array:
    """The steps and kinks, strongest first."""
    table = problem.option.payoff_table
    return table.breaks if table else _breaks_of_function(problem)


def lasting_breaks(problem: Problem) -> Array:
    """The steps and concave kinks of an American payoff. Exercise there keeps a kink in the price for good."""
    option = problem.option
    if option.exercise != "american":
        return np.empty(0)
    if option.payoff_table:
        return option.payoff_table.peaks
    spots = _breaks_of_function(problem)
    around = option.payoff_at(
        option.maturity, np.outer(spots, [1 - 1e-6, 1, 1 + 1e-6]), problem.at.variance[0]
    )
    return spots[np.diff(around, 2)[:, 0] < 0]


def payoff_jump_times(problem: Problem) -> list[float]:
    """The times at which an American payoff function jumps. Stepping across one would overshoot by half the jump."""
    option, at = problem.option, problem.at
    start = max(min(at.time), option.exercise_start or 0)
    if not option.payoff_varies_in_time or option.exercise != "american" or start >= option.maturity:
        return []
    reach = np.exp(min(4 * problem.scales.spread(max(at.variance), option.maturity), 10))
    spots = np.geomspace(min(at.spot) / reach, max(at.spot) * reach, 33)
    variances = np.array([min(at.variance), 2 * problem.typical_variance])[:, None]

    def payoff(time: float) -> Array:
        return option.payoff_at(time, spots, variances).ravel()

    return jumps_between(payoff, start, option.maturity, 1e-8 * option.strike)
