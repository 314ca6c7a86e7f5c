"""What one step of any model has to match. Monte Carlo draws from it, and the bracket branches on it."""

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.kernel_cache import cached_njit
from vi_heston.errors import SolveError
from vi_heston.problem import Problem, StochasticVolatility

# Of log S in one step. A spot that moves this much is as good as absorbed at 0.
_LARGEST_VARIANCE = 100.0
# Between two times at which the generator bends.
_STEPS_IN_A_BEND = 8


def model_dates(problem: Problem, start: float) -> Array:
    """The times after `start` that a simulation has to step on."""
    region = problem.region._replace(start=start)
    jumps, bends = problem.model.jump_times(region), problem.model.bend_times(region)
    knots = np.unique([start, *jumps, *bends, region.end]) if bends else np.array(jumps)
    places = np.arange(0, len(knots), 1 / _STEPS_IN_A_BEND if bends else 1)
    return np.interp(places, np.arange(len(knots)), knots) if len(knots) else knots


def coefficients_on_paths(model: StochasticVolatility, time: float, spot: Array, variance: Array) -> Array:
    """Indexed [coefficient, path]."""
    values = np.empty((4, len(variance)))
    with model.blamed():
        values[0], values[1], values[2], values[3] = model.terms(time, spot, variance)
        if np.isfinite(values.sum()):
            return values
    model.coefficients(time, spot, variance)
    raise SolveError(f"a simulated path overflowed at time {time:g}. Use more steps.")


@cached_njit(nogil=True, error_model="numpy", inline="always")
def step_moments(coefficients: Array, i: int, y: float, dt: float) -> tuple[float, float, float, float]:
    """The next variance's mean and variance, the log spot's variance, and their correlation.

    The mean is Euler's, except that a fall slows down in time to stay above 0.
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
