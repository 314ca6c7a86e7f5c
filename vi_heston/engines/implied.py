"""Black-Scholes implied volatilities of calls and puts, with the option's own exercise and dividends."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from vi_heston.arrays import Array
from vi_heston.problem import Problem
from vi_heston.problem.bounds import price_bounds
from vi_heston.results import Point

if TYPE_CHECKING:
    from vi_heston.engines.constant_volatility import ConstantVolatility

_LOOSEST = 0.1
"""The largest relative change of volatility that the price's error may hide."""
# The same for the gap between two grids, of which extrapolation removes most.
_LOOSEST_OF_GRID = 0.01
# The ladder runs from a volatility of 0.4% to one of 870%.
_LOWEST, _RUNG, _BISECTIONS = 0.004, 0.03, 8
# Where the carry dominates, grids are refined until their gap is this share of the volatility, or of a price.
_REFINEMENTS, _SETTLED = (1, 2, 4, 8, 16), 1e-3


class Implied(NamedTuple):
    volatility: Array
    vega: Array


def black_time_value(distance: Array, deviation: Array) -> tuple[Array, Array]:
    """Black's price out of the money over sqrt(forward x strike), and its slope in the deviation."""
    from scipy.special import ndtr  # Slow to import, and most contracts do not need it.

    d = -distance / deviation
    value = np.exp(-distance / 2) * ndtr(d + deviation / 2) - np.exp(distance / 2) * ndtr(d - deviation / 2)
    return value, np.exp(-d * d / 2 - deviation**2 / 8) / np.sqrt(2 * np.pi)


def black_deviation(distance: Array, target: Array) -> Array:
    """Newton's method on the log of the price. That is concave, so from below it never overshoots."""
    deviation = np.maximum(np.sqrt(2 * np.pi) * target, distance / np.sqrt(-2 * np.log(target)))
    moving = np.arange(len(target))
    for _ in range(100):
        value, slope = black_time_value(distance[moving], deviation[moving])
        change = np.log(target[moving] / value) * value / slope
        deviation[moving] += change
        if not len(moving := moving[change > 1e-9 * deviation[moving]]):
            break
    return deviation


def _black_terms(problem: Problem, time: float, spot: Array) -> tuple[Array, Array, Array]:
    """The discounted forward's intrinsic value, sqrt(forward x strike) discounted, and the distance from the money."""
    model, option = problem.model, problem.option
    cash = option.strike * np.exp(-model.rate_curve.between(time, option.maturity))
    share = spot * np.exp(-model.yield_curve.between(time, option.maturity))
    intrinsic = np.maximum(share - cash if option.type == "call" else cash - share, 0)
    return intrinsic, np.sqrt(cash * share), np.abs(np.log(share / cash))


def _has_formula(problem: Problem) -> bool:
    return problem.option.exercise == "european" and not problem.dividends_due


def black_prices(problem: Problem, spot: Array, volatility: Array) -> Array:
    """At time 0, with a volatility for each spot."""
    if _has_formula(problem):
        intrinsic, unit, distance = _black_terms(problem, 0.0, spot)
        return intrinsic + unit * black_time_value(distance, volatility * np.sqrt(problem.option.maturity))[0]
    from vi_heston.engines.constant_volatility import ConstantVolatility

    black = ConstantVolatility(problem, 0.0)

    def price(volatility: float, spot: Array) -> float:
        for refinement in _REFINEMENTS:
            coarse, fine = (black.prices(volatility, spot, own)[0] for own in (refinement, 2 * refinement))
            is_settled = abs(fine - coarse) / 3 <= _SETTLED * abs(fine) + 1e-9 * problem.option.strike
            if is_settled or not black.carry_dominates(np.array(volatility)):
                break
        return float(fine + (fine - coarse) / 3)

    return np.array(list(map(price, volatility, spot[:, None])))


def _european(problem: Problem, time: float, spot: Array, price: Array, error: Array) -> Implied:
    intrinsic, unit, distance = _black_terms(problem, time, spot)
    target, noise = (price - intrinsic) / unit, error / unit + 1e-15 * np.exp(distance / 2)
    inside = np.minimum(target, np.exp(-distance / 2) - target) > 2 * noise
    deviation, root = np.full(len(spot), np.nan), np.sqrt(problem.option.maturity - time)
    deviation[inside] = black_deviation(distance[inside], target[inside])
    return Implied(deviation / root, unit * root * black_time_value(distance, deviation)[1])


def _on_the_ladder(black: "ConstantVolatility", spot: Array, price: Array, refinement: int) -> Array:
    """Bisect on a ladder of volatilities, whose solves all spots share, and then lay a parabola through three rungs.

    The rows are the volatility, the vega, and the grids' gap as a share of the volatility.
    """

    def at(rungs: Array, refinement: int) -> Array:
        values = np.empty(len(spot))
        for rung in np.unique(rungs):
            values[rungs == rung] = black.prices(
                _LOWEST * np.exp(_RUNG * rung), spot[rungs == rung], refinement
            )
        return values

    rungs = np.zeros(len(spot), int)
    for bit in 2 ** np.arange(_BISECTIONS)[::-1]:
        rungs += bit * (at(rungs + bit, refinement) < price)
    coarse, fine = (
        np.array([at(rungs + offset, own) for offset in range(3)]) for own in (refinement, 2 * refinement)
    )
    low, middle, high = fine + (fine - coarse) / 3
    slope, bend = (high - low) / 2, high - 2 * middle + low
    at_root = np.sqrt(slope**2 + 2 * bend * (price - middle))
    offset = 2 * (price - middle) / (slope + at_root)
    is_near = (np.abs(offset) < 2) & (at_root > 0)
    volatility = _LOWEST * np.exp(_RUNG * (rungs + 1 + np.where(is_near, offset, 0)))
    gap = np.where(is_near, _RUNG * np.abs(fine - coarse).max(axis=0) / 3 / at_root, np.inf)
    return np.array([volatility, at_root / (_RUNG * volatility), gap])


def _by_differences(problem: Problem, time: float, spot: Array, price: Array, error: Array) -> Implied:
    from vi_heston.engines.constant_volatility import ConstantVolatility

    black, found = ConstantVolatility(problem, time), np.full((3, len(spot)), np.nan)
    volatility, vega, gap = found
    time_value = price - price_bounds(problem, time, spot, 0.0)[0]
    is_open = time_value > 2 * error + 1e-12 * problem.option.strike
    for refinement in _REFINEMENTS:
        if is_open.any():
            found[:, is_open] = _on_the_ladder(black, spot[is_open], price[is_open], refinement)
            is_open &= (gap > _SETTLED) & black.carry_dominates(volatility)
    return Implied(np.where(gap < _LOOSEST_OF_GRID, volatility, np.nan), vega)


def implied(problem: Problem, time: float, spot: Array, price: Array, error: Array) -> Implied:
    """For a call or a put before its maturity. NaN where the price, with this error, determines no volatility."""
    with np.errstate(all="ignore"):
        volatility, vega = (_european if _has_formula(problem) else _by_differences)(
            problem, time, spot, price, error
        )
        return Implied(*np.where(error <= _LOOSEST * volatility * vega, [volatility, vega], np.nan))


def with_implied_volatilities(problem: Problem, points: Sequence[Point]) -> tuple[Point, ...]:
    """A price without an error estimate is taken to be good to the engine's tolerance. A mere bound gets none."""
    option = problem.option
    if not option.is_vanilla:
        return tuple(points)
    assumed = problem.engine.tolerance * option.strike
    rows = [
        (p.spot, np.inf if p.bound else p.time, p.price, assumed if p.error is None else p.error)
        for p in points
    ]
    (spot, times, price, error), found = np.array(rows).reshape(-1, 4).T, np.full(len(rows), np.nan)
    for time in np.unique(times[times < option.maturity - option.date_tolerance]):
        own = times == time
        found[own] = implied(problem, time, spot[own], price[own], error[own]).volatility
    return tuple(
        replace(point, implied_volatility=None if np.isnan(value) else value)
        for point, value in zip(points, found.tolist(), strict=True)
    )
