"""Compute the moments that a step of any model has to match, for Monte Carlo's draws and the bracket's branches."""

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.kernel_cache import cached_njit
from vi_heston.errors import SolveError
from vi_heston.problem import Problem, StochasticVolatility

# This caps the variance of log S in one step. A spot that moves this much is as good as absorbed at 0.
_LARGEST_VARIANCE = 100.0
# A simulation takes at least this many steps between two times at which the generator bends.
_STEPS_IN_A_BEND = 8


def model_dates(problem: Problem, start: float) -> Array:
    """Return the times from `start` on that a simulation has to step on, because the model changes there."""
    region = problem.region._replace(start=start)
    jumps = problem.model.jump_times(region)
    bends = problem.model.bend_times(region)
    knots = np.unique([start, *jumps, *bends, region.end]) if bends else np.array(jumps)
    places = np.arange(0, len(knots), 1 / _STEPS_IN_A_BEND if bends else 1)
    return np.interp(places, np.arange(len(knots)), knots) if len(knots) else knots


def coefficients_on_paths(model: StochasticVolatility, time: float, spot: Array, variance: Array) -> Array:
    """Return the model's coefficients, indexed [coefficient, path].

    They are the variance's drift, and d<log S>, d<log S, Y> and d<Y> per unit time.
    """
    values = np.empty((4, len(variance)))
    with model.blamed():
        values[0], values[1], values[2], values[3] = model.terms(time, spot, variance)
        if np.isfinite(values.sum()):
            return values
    # The checked call raises an error that names the fault, if the fault is the model's.
    model.coefficients(time, spot, variance)
    raise SolveError(f"a simulated path overflowed at time {time:g}. Use more steps.")


@cached_njit(nogil=True, error_model="numpy", inline="always")
def step_moments(coefficients: Array, i: int, y: float, dt: float) -> tuple[float, float, float, float]:
    """Return the next variance's mean and variance, the log spot's variance, and their correlation, on path i.

    They are Euler's moments, except that a falling mean is y / (1 + f + f^2 / 2), with f = -drift dt / y.
    That stays above 0.
    """
    drift, in_spot, mixed, in_variance = (
        coefficients[0, i],
        coefficients[1, i],
        coefficients[2, i],
        coefficients[3, i],
    )
    fall = -drift * dt / y if drift < 0 and y > 0 else 0.0
    mean = y / (1 + fall * (1 + fall / 2)) + max(drift, 0.0) * dt
    both = np.sqrt(in_spot * in_variance)
    correlation = min(max(mixed / both, -1.0), 1.0) if 0 < both < np.inf else 0.0
    return mean, in_variance * dt if mean > 1e-150 else 0.0, min(in_spot * dt, _LARGEST_VARIANCE), correlation
