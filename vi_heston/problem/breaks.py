"""This module finds the spots and times at which a payoff is not smooth: listed, solved for, or by sampling."""

import numpy as np
import scipy

from vi_heston.arrays import Array
from vi_heston.problem.formula import Formula
from vi_heston.problem.jumps_in_time import jumps_between
from vi_heston.problem.payoff import MAX_KNOTS
from vi_heston.problem.problem import Problem

_MOST_KINKS = 12


def sampled_spots(problem: Problem) -> Array:
    """Return the spots at which to sample a payoff: even in log, and up to eight spreads past those requested."""
    spread = problem.scales.spread(max(problem.at.variance), problem.option.maturity)
    reach = np.exp(min(8 * spread, 10))
    return np.geomspace(min(problem.at.spot) / reach, max(problem.at.spot) * reach, 4001)


def _payoff(problem: Problem, spots: Array) -> Array:
    return problem.option.payoff_at(problem.option.maturity, spots, problem.at.variance[0])


def _on_higher_side(problem: Problem, spots: Array) -> Array:
    """Move each spot just to the side where the payoff is higher.

    At a step, a node belongs where an American holder would take it.
    """
    below, above = spots * (1 - 1e-10), spots * (1 + 1e-10)
    return np.where(_payoff(problem, above) > _payoff(problem, below), above, below)


def _breaks_of_formula(problem: Problem, formula: Formula) -> Array:
    """Return a formula's steps and kinks, strongest first. Those near the requested spots count as stronger."""
    samples = sampled_spots(problem)
    option = problem.option
    spots = formula.switches(option.maturity, samples, problem.at.variance[0])
    size, wider = (
        np.abs(np.diff(_payoff(problem, np.outer(spots, [1 - step, 1, 1 + step])), 2))[:, 0]
        for step in (1e-7, 1e-6)
    )
    # Over a tenth of the width a smooth bend leaves a hundredth, and a kink a tenth.
    is_real = (size > wider / 30) & (size > 1e-13 * option.strike)
    distances = np.abs(np.log(spots[:, None] / problem.at.spot)).min(axis=1) / np.log(
        samples[-1] / samples[0]
    )
    order = np.argsort(np.log(size[is_real]) - 30 * distances[is_real])[::-1]
    return _on_higher_side(problem, spots[is_real][order[:MAX_KNOTS]])


def _breaks_of_function(problem: Problem) -> Array:
    """Return the spikes in the payoff's second differences, strongest first, each located by zooming in."""
    if isinstance(problem.option.payoff, Formula):
        return _breaks_of_formula(problem, problem.option.payoff)

    def bends(spots: Array) -> Array:
        return np.abs(np.diff(_payoff(problem, spots), 2))

    spots = sampled_spots(problem)
    size = bends(spots)
    spikes = (size > 20 * scipy.ndimage.median_filter(size, 11) + 1e-9 * problem.option.strike) & (
        size == scipy.ndimage.maximum_filter1d(size, 5)
    )
    found: list[float] = []
    for index in sorted(np.flatnonzero(spikes), key=lambda i: -size[i])[:_MOST_KINKS]:
        centre, radius = spots[index + 1], 2 * (spots[index + 2] - spots[index + 1])
        while radius > 1e-12 * centre:
            window = np.linspace(centre - radius, centre + radius, 41)
            centre, radius = window[np.argmax(bends(window)) + 1], radius / 10
        centre = _on_higher_side(problem, np.array([centre]))[0]
        if all(abs(centre / other - 1) > 1e-6 for other in found):
            found.append(centre)
    return np.array(found)


def payoff_breaks(problem: Problem) -> Array:
    """Return the spots of the payoff's steps and kinks, strongest first."""
    table = problem.option.payoff_table
    return table.breaks if table else _breaks_of_function(problem)


def lasting_breaks(problem: Problem) -> Array:
    """Return the steps and concave kinks of an American payoff. Exercise there keeps a kink in the price for good."""
    option = problem.option
    if option.exercise != "american":
        return np.empty(0)
    if option.payoff_table:
        return option.payoff_table.peaks
    spots = _breaks_of_function(problem)
    return spots[np.diff(_payoff(problem, np.outer(spots, [1 - 1e-6, 1, 1 + 1e-6])), 2)[:, 0] < 0]


def payoff_jump_times(problem: Problem) -> list[float]:
    """Return the times at which an American payoff function jumps.

    Stepping across one would overshoot by half the jump.
    """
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
