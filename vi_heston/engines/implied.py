"""Black-Scholes implied volatilities of European calls and puts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vi_heston.arrays import Array
from vi_heston.problem import Problem
from vi_heston.results import Point

_LOOSEST = 0.1
"""The largest relative change of volatility that the price's error may hide."""


def _time_value(distance: Array, deviation: Array) -> tuple[Array, Array]:
    """Black's price out of the money over sqrt(forward x strike), and its slope in the deviation."""
    from scipy.special import ndtr  # Slow to import, and most contracts do not need it.

    d = -distance / deviation
    value = np.exp(-distance / 2) * ndtr(d + deviation / 2) - np.exp(distance / 2) * ndtr(d - deviation / 2)
    return value, np.exp(-d * d / 2 - deviation**2 / 8) / np.sqrt(2 * np.pi)


def _deviation(distance: Array, target: Array) -> Array:
    """Newton's method on the log of the price. That is concave, so from below it never overshoots."""
    deviation = np.maximum(np.sqrt(2 * np.pi) * target, distance / np.sqrt(-2 * np.log(target)))
    moving = np.arange(len(target))
    for _ in range(100):
        value, slope = _time_value(distance[moving], deviation[moving])
        change = np.log(target[moving] / value) * value / slope
        deviation[moving] += change
        if not len(moving := moving[change > 1e-9 * deviation[moving]]):
            break
    return deviation


def with_implied_volatilities(problem: Problem, points: Sequence[Point]) -> tuple[Point, ...]:
    """The points, with a volatility wherever the price determines one despite its error.

    A price without an error estimate is taken to be good to the engine's tolerance.
    """
    model, option = problem.model, problem.option
    if option.exercise != "european" or not option.is_vanilla or problem.dividends_due:
        return tuple(points)
    assumed = problem.engine.tolerance * option.strike
    rows = [(p.spot, p.time, p.price, assumed if p.error is None else p.error) for p in points]
    spot, time, price, error = np.array(rows).reshape(-1, 4).T
    with np.errstate(all="ignore"):
        cash = option.strike * np.exp(-model.rate_curve.between(time, option.maturity))
        share = spot * np.exp(-model.yield_curve.between(time, option.maturity))
        intrinsic = np.maximum(share - cash if option.type == "call" else cash - share, 0)
        unit, distance = np.sqrt(cash * share), np.abs(np.log(share / cash))
        target, noise = (price - intrinsic) / unit, (error + 1e-15 * np.maximum(cash, share)) / unit
        room = np.minimum(target, np.exp(-distance / 2) - target)
        inside = np.flatnonzero((room > 2 * noise) & (time < option.maturity))
        deviation = _deviation(distance[inside], target[inside])
        sharp = noise[inside] <= _LOOSEST * deviation * _time_value(distance[inside], deviation)[1]
    volatility = deviation / np.sqrt(option.maturity - time[inside])
    found = dict(zip(inside[sharp].tolist(), volatility[sharp].tolist(), strict=True))
    return tuple(replace(point, implied_volatility=found.get(index)) for index, point in enumerate(points))
