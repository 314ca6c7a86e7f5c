"""This module gives the scale against which a Greek's error is judged, and withholds unresolved Greeks."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from vi_heston.arrays import Array
from vi_heston.problem import Problem
from vi_heston.problem.scales import LEAST_VARIANCE
from vi_heston.results.points import GREEKS, Point, Values

# This is about the peak of the standard normal density, 1 / sqrt(2 pi).
_DENSITY = 0.4
# On the exercise boundary gamma is its value or 0, and its bar a little over one scale. That still tells something.
_MOST_SCALES = 2.0


def spot_spread(problem: Problem, time: float, variance: Array) -> Array:
    """Return a rough standard deviation of the log spot up to the maturity, capped at 1."""
    scales = problem.scales
    left = max(problem.option.maturity - time, 1e-300)
    total = scales.mean_integrated_variance(variance, left) + LEAST_VARIANCE * left
    if jumps := scales.jumps:
        total = total + jumps.intensity * jumps.mean_square * left
    return np.minimum(np.sqrt(total), 1.0)


def greek_scales(problem: Problem, time: float, variance: Array, greeks: Array) -> Array:
    """Return the scales of delta, gamma, theta and vega: the larger of each one's size and its size at the money.

    With the strike K, the spread s, the time left T and the normal density's peak n, the latter are about

        1,   n / (K s),   n K s / (2 T),   n K sqrt(T)
    """
    strike = problem.option.strike
    left = max(problem.option.maturity - time, 1e-300)
    spread = spot_spread(problem, time, variance)
    usual = (
        1.0,
        _DENSITY / (strike * spread),
        _DENSITY * strike * spread / (2 * left),
        _DENSITY * strike * left**0.5,
    )
    return np.fmax(np.abs(greeks), np.array(np.broadcast_arrays(*usual)))


def greek_shares(problem: Problem, points: Iterable[Point]) -> Iterator[tuple[float, str, Point]]:
    """Yield each Greek's error over its scale, with its name and its point, before the maturity.

    The ratio is infinite for a Greek that is withheld.
    """
    for point in (point for point in points if not problem.option.has_matured(point.time)):
        greeks, errors = (
            np.array([getattr(point, name + end) for name in GREEKS], float) for end in ("", "_error")
        )
        shares = errors / greek_scales(problem, point.time, np.array(point.variance), greeks)
        yield from zip(np.nan_to_num(shares, nan=np.inf).tolist(), GREEKS, [point] * 4, strict=True)


def without_meaningless(problem: Problem, time: float, variance: Array, values: Values) -> Values:
    """Return the values with NaN for each Greek whose error bar is wider than `_MOST_SCALES` scales.

    Such a Greek tells nothing: it does not exist there, or the grid does not resolve it.
    """
    greeks, errors = values.greeks, values.greek_errors
    is_void = (errors > _MOST_SCALES * greek_scales(problem, time, variance, greeks)) | np.isnan(greeks)
    names = (*GREEKS, *(f"{name}_error" for name in GREEKS))
    return replace(
        values, **dict(zip(names, np.where(is_void, np.nan, [greeks, errors]).reshape(8, -1), strict=True))
    )


def with_exercise(
    values: Array, errors: Array, of_payoff: Array, is_taken: Array, is_open: Array
) -> tuple[Array, Array]:
    """Return derivatives and their errors, with the payoff's derivatives where exercise is taken.

    Where exercise is in doubt, the error spans both answers.
    """
    errors = np.where(is_taken & ~is_open, 0 * errors, errors) + is_open * np.abs(values - of_payoff)
    return np.where(is_taken, of_payoff, values), errors
