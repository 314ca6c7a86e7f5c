"""This module finds Black-Scholes implied volatilities of calls and puts, with their own exercise and dividends."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from vi_heston.arrays import Array
from vi_heston.problem import Problem
from vi_heston.problem.bounds import price_bounds
from vi_heston.results import Point

if TYPE_CHECKING:
    from vi_heston.engines.constant_volatility import ConstantVolatility

_MAX_RELATIVE_ERROR = 0.1
"""The largest relative change of volatility that the price's error may hide."""
# The gap between two grids, of which extrapolation removes most, may hide this relative change of volatility.
_MAX_GRID_GAP = 0.01
# The ladder runs from a volatility of 0.4% to one of 870%.
_LOWEST_VOLATILITY = 0.004
# Its rungs are this far apart in the log of the volatility.
_LOG_SPACING = 0.03
_RUNGS = 256
_ALL = slice(None)
# Where the carry dominates, grids are refined by these factors in turn.
_REFINEMENTS = (1, 2, 4, 8, 16)
# Refinement stops once the gap between two grids is this fraction of the volatility, or of a price.
_GRID_TOLERANCE = 1e-3


class Implied(NamedTuple):
    """This holds implied volatilities, and the Black-Scholes vega at each."""

    volatility: Array
    vega: Array


def black_time_value(distance: Array, deviation: Array) -> tuple[Array, Array]:
    """Return Black's out-of-the-money price over sqrt(F K), and its derivative in the deviation s.

        value = e^(-k / 2) N(s / 2 - k / s) - e^(k / 2) N(-s / 2 - k / s)

    F is the forward, K the strike, and k = |log(F / K)| the `distance`.
    """
    from scipy.special import ndtr  # Slow to import, and most contracts do not need it.

    d = -distance / deviation
    value = np.exp(-distance / 2) * ndtr(d + deviation / 2) - np.exp(distance / 2) * ndtr(d - deviation / 2)
    return value, np.exp(-d * d / 2 - deviation**2 / 8) / np.sqrt(2 * np.pi)


def black_deviation(distance: Array, target: Array) -> Array:
    """Return the deviation s at which `black_time_value` is `target`, by Newton's method on its logarithm.

        s <- s + log(target / value(s)) value(s) / value'(s)

    The logarithm is concave, so from below the iteration never overshoots.
    """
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
    """Return the forward's intrinsic value and sqrt(F K), both discounted, and the distance |log(F / K)|."""
    model, option = problem.model, problem.option
    cash = option.strike * np.exp(-model.rate_curve.between(time, option.maturity))
    share = spot * np.exp(-model.yield_curve.between(time, option.maturity))
    intrinsic = np.maximum(share - cash if option.type == "call" else cash - share, 0)
    return intrinsic, np.sqrt(cash * share), np.abs(np.log(share / cash))


def _has_formula(problem: Problem) -> bool:
    return problem.option.exercise == "european" and not problem.dividends_due


def black_prices(problem: Problem, spot: Array, volatility: Array) -> Array:
    """Return the Black-Scholes prices at time 0, with a volatility for each spot."""
    if _has_formula(problem):
        intrinsic, unit, distance = _black_terms(problem, 0.0, spot)
        return intrinsic + unit * black_time_value(distance, volatility * np.sqrt(problem.option.maturity))[0]
    from vi_heston.engines.constant_volatility import ConstantVolatility

    black = ConstantVolatility(problem, 0.0)

    def price(volatility: float, spot: Array) -> float:
        for refinement in _REFINEMENTS:
            coarse, fine = (black.prices(volatility, spot, own)[0] for own in (refinement, 2 * refinement))
            is_settled = abs(fine - coarse) / 3 <= _GRID_TOLERANCE * abs(fine) + 1e-9 * problem.option.strike
            if is_settled or not black.carry_dominates(np.array(volatility)):
                break
        return float(fine + (fine - coarse) / 3)

    return np.array(list(map(price, volatility, spot[:, None])))


def _european(problem: Problem, time: float, spot: Array, price: Array, error: Array) -> Implied:
    intrinsic, unit, distance = _black_terms(problem, time, spot)
    target = (price - intrinsic) / unit
    noise = error / unit + 1e-15 * np.exp(distance / 2)
    inside = np.minimum(target, np.exp(-distance / 2) - target) > 2 * noise
    deviation = np.full(len(spot), np.nan)
    root = np.sqrt(problem.option.maturity - time)
    deviation[inside] = black_deviation(distance[inside], target[inside])
    return Implied(deviation / root, unit * root * black_time_value(distance, deviation)[1])


def _last_rung_below(is_below: Callable[[Array, Array], Array], guess: Array) -> Array:
    """Search the ladder outwards from guessed volatilities in doubling steps, and then bisect.

    `is_below` says of some rungs, and the places of their spots, whether they give too low a price.
    """
    low, high = np.zeros(len(guess), int), np.full(len(guess), _RUNGS)
    probe = np.clip(
        np.nan_to_num(np.log(guess / _LOWEST_VOLATILITY) / _LOG_SPACING, nan=_RUNGS / 2), 1, _RUNGS - 1
    ).astype(int)
    step = np.where(np.isnan(guess), _RUNGS, 1)
    while len(own := np.flatnonzero(high - low > 1)):
        below = is_below(probe[own], own)
        low[own], high[own] = np.where(below, [probe[own], high[own]], [low[own], probe[own]])
        middle = (low[own] + high[own]) // 2
        probe[own] = np.where(
            below, np.minimum(low[own] + step[own], middle), np.maximum(high[own] - step[own], middle)
        )
        step *= 2
    return low


def _invert_by_table_search(
    black: "ConstantVolatility", spot: Array, price: Array, guess: Array, refinement: int
) -> Array:
    """Search a ladder of volatilities, whose solves all spots share, and fit a parabola through three rungs.

    The rows are the volatility, the vega, and the grids' gap as a share of the volatility.
    """

    def at(rungs: Array, refinement: int, places: Array | slice = _ALL) -> Array:
        values = np.empty(len(rungs))
        for rung in np.unique(rungs):
            values[rungs == rung] = black.prices(
                _LOWEST_VOLATILITY * np.exp(_LOG_SPACING * rung), spot[places][rungs == rung], refinement
            )
        return values

    rungs = _last_rung_below(lambda own, places: at(own, refinement, places) < price[places], guess)
    coarse, fine = (
        np.array([at(rungs + offset, own) for offset in range(3)]) for own in (refinement, 2 * refinement)
    )
    low, middle, high = fine + (fine - coarse) / 3
    slope, bend = (high - low) / 2, high - 2 * middle + low
    at_root = np.sqrt(slope**2 + 2 * bend * (price - middle))
    offset = 2 * (price - middle) / (slope + at_root)
    is_near = (np.abs(offset) < 2) & (at_root > 0)
    volatility = _LOWEST_VOLATILITY * np.exp(_LOG_SPACING * (rungs + 1 + np.where(is_near, offset, 0)))
    price_gap = np.abs(fine - coarse).max(axis=0)
    gap = np.where(is_near, _LOG_SPACING * price_gap / 3 / at_root, np.inf)
    # A price well below that of the lowest rung has no volatility, on any grid.
    gap[(rungs == 0) & (low - price > price_gap)] = np.nan
    return np.array([volatility, at_root / (_LOG_SPACING * volatility), gap])


def _by_differences(problem: Problem, time: float, spot: Array, price: Array, error: Array) -> Implied:
    from vi_heston.engines.constant_volatility import ConstantVolatility

    black = ConstantVolatility(problem, time)
    found = np.full((3, len(spot)), np.nan)
    volatility, vega, gap = found
    time_value = price - price_bounds(problem, time, spot, 0.0)[0]
    is_open = time_value > 2 * error + 1e-12 * problem.option.strike
    guess = _european(problem, time, spot, price, error).volatility
    for refinement in _REFINEMENTS:
        if is_open.any():
            found[:, is_open] = _invert_by_table_search(
                black, spot[is_open], price[is_open], guess[is_open], refinement
            )
            is_open &= (gap > _GRID_TOLERANCE) & black.carry_dominates(volatility)
    return Implied(np.where(gap < _MAX_GRID_GAP, volatility, np.nan), vega)


def implied(problem: Problem, time: float, spot: Array, price: Array, error: Array) -> Implied:
    """Return the implied volatilities and vegas of a call or a put before its maturity.

    They are NaN where the price, with this error, determines no volatility.
    """
    with np.errstate(all="ignore"):
        volatility, vega = (_european if _has_formula(problem) else _by_differences)(
            problem, time, spot, price, error
        )
        return Implied(
            *np.where(error <= _MAX_RELATIVE_ERROR * volatility * vega, [volatility, vega], np.nan)
        )


def with_implied_volatilities(problem: Problem, points: Sequence[Point]) -> tuple[Point, ...]:
    """Return the points with their implied volatilities.

    A price without an error estimate is taken to be good to the engine's tolerance. A mere bound gets none.
    """
    option = problem.option
    if not option.is_vanilla:
        return tuple(points)
    assumed = problem.engine.tolerance * option.strike
    rows = [
        (p.spot, np.inf if p.bound else p.time, p.price, assumed if p.error is None else p.error)
        for p in points
    ]
    spot, times, price, error = np.array(rows).reshape(-1, 4).T
    found = np.full(len(rows), np.nan)
    for time in np.unique(times[times < option.maturity - option.date_tolerance]):
        own = times == time
        found[own] = implied(problem, time, spot[own], price[own], error[own]).volatility
    return tuple(
        replace(point, implied_volatility=None if np.isnan(value) else value)
        for point, value in zip(points, found.tolist(), strict=True)
    )
