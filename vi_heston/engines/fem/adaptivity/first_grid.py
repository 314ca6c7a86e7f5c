"""The size of the first grid in a search for `tol`: cells in spot, cells in variance and steps."""

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.adaptivity.search import FIRST, ORDER, Search

# What meets a tolerance of 1e-5 on a usual problem. Its traits are the maturity, 1 / (1 - rho^2), beta and the
# number of variances. Within their ranges, the error along each axis grows with about these powers of them, as fitted
# to random American problems of seeds 1,000 to 1,129.
_USUAL_SIZE, _USUAL_TRAITS = np.array([120, 35, 29]), np.array([0.3, 1.56, 0.2, 1])
_TRAIT_RANGES = np.array([[0, 1.2, 0.03, 1], [np.inf, 10, 0.6, 2]])
_POWERS = np.array([[0.75, 1.0, -0.15, 1.1], [0.7, 1.7, -0.35, 2.4], [0.5, 0.8, 0.0, 0.7]])
# Bounds on the factor that the problem and `tol` give.
_FOR_PROBLEM, _MOST_FOR_TOLERANCE = (0.55, 1.7), 2.2
# A boundary needs a finer grid than a price.
_HEAD_START = np.array([2.3, 2.4, 1.43])
_LINES_IF_STILL, _PLANES = 30, 12


def first_size(search: Search) -> Array:
    problem, scales = search.problem, search.problem.scales
    horizon = problem.option.maturity - min(problem.at.time)
    traits = horizon, 1 / max(1 - scales.correlation**2, 1e-9), scales.feller_ratio, len(problem.at.variance)
    errors = np.prod((np.clip(traits, *_TRAIT_RANGES) / _USUAL_TRAITS) ** _POWERS, axis=1)
    for_problem = (
        _HEAD_START if search.hierarchy.goal.spots else np.clip(errors ** (1 / ORDER), *_FOR_PROBLEM)
    )
    size = _USUAL_SIZE * for_problem * min((1e-5 / problem.engine.tolerance) ** (1 / 3), _MOST_FOR_TOLERANCE)
    if search.has_one_dimension:
        size[1] = _LINES_IF_STILL
    size = FIRST * search.with_enough_steps(size / FIRST)
    return np.append(size, _PLANES) if problem.has_rate_axis else size
