"""The spots, in log-moneyness, and the times at which the contract is not smooth. The grids follow them."""

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from vi_heston.arrays import Array
from vi_heston.problem import Problem
from vi_heston.problem.tails import spread

_MOST_KINKS = 12


def _kinks_of_function(problem: Problem) -> Array:
    """Spikes in the payoff's second differences, strongest first, each located by zooming in."""
    option, variance = problem.option, problem.at.variance[0]

    def bends(spots: Array) -> Array:
        return np.abs(np.diff(option._payoff(option.maturity, spots, variance), 2))

    reach = np.exp(min(8 * spread(problem.model, max(problem.at.variance), option.maturity), 10))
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
        centre = sides[np.argmax(option._payoff(option.maturity, sides, variance))]
        if all(abs(centre / other - 1) > 1e-6 for other in found):
            found.append(centre)
    return np.array(found)


def payoff_kinks(problem: Problem) -> Array:
    """Strongest first."""
    option = problem.option
    if option.type is not None:
        spots = np.array([option.strike])
    elif table := option._table:
        spots, changes = table.kinks
        spots = spots[np.argsort(-np.abs(changes), kind="stable")]
    else:
        spots = _kinks_of_function(problem)
    return np.log(spots / option.strike)


def payoff_breaks(problem: Problem) -> list[float]:
    """The times at which an American payoff function jumps. Stepping across one would overshoot by half the jump."""
    option, at = problem.option, problem.at
    if not callable(option.payoff) or option.exercise != "american":
        return []
    reach = np.exp(min(4 * spread(problem.model, max(at.variance), option.maturity), 10))
    spots = np.geomspace(min(at.spot) / reach, max(at.spot) * reach, 33)
    variances = np.array([min(at.variance), 2 * max(problem.model.theta, *at.variance)])[:, None]

    def payoff(time: float) -> Array:
        return option._payoff(time, spots, variances).ravel()

    times, breaks = np.linspace(min(at.time), option.maturity, 1001), []
    changes = np.abs(np.diff([payoff(time) for time in times], axis=0))
    spikes = changes - 10 * median_filter(changes, (7, 1), mode="mirror")
    for index in np.flatnonzero(spikes.max(axis=1) > 1e-8 * option.strike):
        early, late, sample = times[index], times[index + 1], np.argmax(spikes[index])
        before, after = payoff(early)[sample], payoff(late)[sample]
        while late - early > 1e-13 * option.maturity:
            middle = (early + late) / 2
            value = payoff(middle)[sample]
            early, late = (middle, late) if abs(value - before) < abs(value - after) else (early, middle)
        if abs(payoff(late)[sample] - payoff(early)[sample]) > 1e-8 * option.strike:
            breaks.append(float(early))
    return breaks


def dividends_due(problem: Problem) -> list[tuple[float, float]]:
    """The cash dividends from the first requested time to the maturity."""
    start, end = min(problem.at.time), problem.option.maturity
    slack = 1e-9 * end
    return [
        (t, amount)
        for t, amount in problem.model.cash_dividends
        if amount and start - slack <= t <= end + slack
    ]


def break_even(problem: Problem) -> list[float]:
    """Where r K = q S, if the exercise region ends there near maturity: a second strike, in effect.

    A table has such a point for each straight piece a + b S, where r a + q b S = 0.
    """
    model, option, table = problem.model, problem.option, problem.option._table
    rate, dividend = model._rates.forward(option.maturity), model._yields.forward(option.maturity)
    if option.exercise == "european" or table is None or rate == 0 or dividend == 0:
        return []
    ends, points = [0.0, *table.spots[1:-1], np.inf], []
    for piece, slope in enumerate(table.slopes):
        level = table.values[piece] - slope * table.spots[piece]
        if np.sign(rate) * np.sign(dividend) * level * slope < 0:
            x = np.log(abs(rate)) - np.log(abs(dividend)) + np.log(abs(level / slope) / option.strike)
            x = float(np.clip(x, -12, 12))
            if ends[piece] < option.strike * np.exp(x) < ends[piece + 1]:
                points.append(x)
    return points
