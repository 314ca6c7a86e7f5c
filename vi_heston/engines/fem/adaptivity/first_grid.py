"""The size of the first grid in a search for `tol`: cells in spot, cells in variance and steps."""

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.adaptivity.search import FIRST, ORDER, Search
from vi_heston.problem import Problem

# This size meets a tolerance of 1e-5 on a problem with the usual traits.
_USUAL_SIZE = np.array([120, 35, 29])
# The traits are the maturity, 1 / (1 - rho^2), beta and the number of variances.
_USUAL_TRAITS = np.array([0.3, 1.56, 0.2, 1])
_TRAIT_RANGES = np.array([[0, 1.2, 0.03, 1], [np.inf, 10, 0.6, 2]])
# Within those ranges, the error along each axis grows with about these powers of the traits, as fitted to random
# American problems of seeds 1,000 to 1,129.
_POWERS = np.array([[0.75, 1.0, -0.15, 1.1], [0.7, 1.7, -0.35, 2.4], [0.5, 0.8, 0.0, 0.7]])
# The traits change the size by a factor within this range, and the tolerance by at most the next.
_FOR_TRAITS = (0.55, 1.7)
_MOST_FOR_TOLERANCE = 2.2
# A boundary needs a finer grid than a price, by these factors.
_FOR_BOUNDARY = np.array([2.3, 2.4, 1.43])
_LINES_IF_STILL = 30


def _is_variance_still(problem: Problem) -> bool:
    """Return whether the variance stands still at the requested points."""
    scales = problem.scales
    return not scales.roughness and (not scales.reversion or set(problem.at.variance) == {scales.level})


def first_size(search: Search) -> Array:
    """Guess the size that meets the tolerance, from the problem's traits."""
    problem, hierarchy = search.problem, search.hierarchy
    scales, times = problem.scales, hierarchy.time_grading
    horizon = problem.option.maturity - min(problem.at.time)
    traits = horizon, 1 / max(1 - scales.correlation**2, 1e-9), scales.feller_ratio, len(problem.at.variance)
    errors = np.prod((np.clip(traits, *_TRAIT_RANGES) / _USUAL_TRAITS) ** _POWERS, axis=1)
    for_problem = _FOR_BOUNDARY if hierarchy.goal.spots else np.clip(errors ** (1 / ORDER), *_FOR_TRAITS)
    size = _USUAL_SIZE * for_problem * min((1e-5 / problem.engine.tolerance) ** (1 / 3), _MOST_FOR_TOLERANCE)
    if _is_variance_still(problem):
        size[1] = _LINES_IF_STILL
    # A short interval between two requested times or knots takes a step away from the long ones.
    size[2] = size[2] * times.stretches + (0 if hierarchy.goal.times else FIRST * (len(times.pins) - 1))
    return np.append(size, hierarchy.planes.first_cells) if hierarchy.planes else size
