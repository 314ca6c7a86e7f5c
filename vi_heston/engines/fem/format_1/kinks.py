"""The first release's search for the spots and times at which a contract is not smooth."""

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from vi_heston.arrays import Array
from vi_heston.engines.fem.format_1.tails import spread
from vi_heston.problem import Problem

_MOST_KINKS = 12


def _kinks_of_function(problem: Problem) -> Array:
    """Return the spots of the spikes in the payoff's second differences, strongest first, located by zooming in."""
    option = problem.option
    variance = problem.at.variance[0]

    def bends(spots: Array) -> Array:
        return np.abs(np.diff(option.payoff_at(option.maturity, spots, variance), 2))

    reach = np.exp(min(8 * spread(problem.heston, max(problem.at.variance), option.maturity), 10))
    spots = np.geomspace(min(problem.at.spot) / reach, max(problem.at.spot) * reach, 4001)
    size = bends(spots)
    spikes = (size > 20 * median_filter(size, 11) + 1e-9 * option.strike) & (
        size == maximum_filter1d(size, 5)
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


def payoff_kinks(problem: Problem) -> Array:
    """Return the payoff's kinks in log-moneyness, strongest first."""
    option = problem.option
    if option.type is not None:
        spots = np.array([option.strike])
    elif table := option.payoff_table:
        spots, changes = table.kinks
        spots = spots[np.argsort(-np.abs(changes), kind="stable")]
    else:
        spots = _kinks_of_function(problem)
    return np.log(spots / option.strike)


def payoff_breaks(problem: Problem) -> list[float]:
    """Return the times at which an American payoff function jumps, located by bisection.

    Stepping across one would overshoot by half the jump.
    """
    option = problem.option
    at = problem.at
    if not callable(option.payoff) or option.exercise != "american":
        return []
    reach = np.exp(min(4 * spread(problem.heston, max(at.variance), option.maturity), 10))
    spots = np.geomspace(min(at.spot) / reach, max(at.spot) * reach, 33)
    variances = np.array([min(at.variance), 2 * max(problem.heston.theta, *at.variance)])[:, None]

    def payoff(time: float) -> Array:
        return option.payoff_at(time, spots, variances).ravel()

    times = np.linspace(min(at.time), option.maturity, 1001)
    breaks = []
    changes = np.abs(np.diff([payoff(time) for time in times], axis=0))
    spikes = changes - 10 * median_filter(changes, (7, 1), mode="mirror")
    for index in np.flatnonzero(spikes.max(axis=1) > 1e-8 * option.strike):
        early = times[index]
        late = times[index + 1]
        sample = np.argmax(spikes[index])
        before, after = payoff(early)[sample], payoff(late)[sample]
        while late - early > 1e-13 * option.maturity:
            middle = (early + late) / 2
            value = payoff(middle)[sample]
            early, late = (middle, late) if abs(value - before) < abs(value - after) else (early, middle)
        if abs(payoff(late)[sample] - payoff(early)[sample]) > 1e-8 * option.strike:
            breaks.append(float(early))
    return breaks


def break_even(problem: Problem) -> list[float]:
    """Return the log-moneyness where r K = q S, if the exercise region ends there near maturity.

    That point is a second strike, in effect. A table has one for each straight piece a + b S, where r a + q b S = 0.
    """
    model = problem.heston
    option = problem.option
    table = problem.option.payoff_table
    rate, dividend = model.rate_curve.forward(option.maturity), model.yield_curve.forward(option.maturity)
    if option.exercise == "european" or table is None or rate == 0 or dividend == 0:
        return []
    ends = [0.0, *table.spots[1:-1], np.inf]
    points = []
    for piece, slope in enumerate(table.slopes):
        level = table.values[piece] - slope * table.spots[piece]
        if np.sign(rate) * np.sign(dividend) * level * slope < 0:
            x = np.log(abs(rate)) - np.log(abs(dividend)) + np.log(abs(level / slope) / option.strike)
            x = float(np.clip(x, -12, 12))
            if ends[piece] < option.strike * np.exp(x) < ends[piece + 1]:
                points.append(x)
    return points
