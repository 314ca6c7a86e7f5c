"""The spots, in log-moneyness, at which the contract is not smooth. The mesh and the domain follow them."""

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
