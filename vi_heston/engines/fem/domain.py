"""The truncated domain in log-moneyness x and variance y, and a bound on what truncation costs."""

from dataclasses import dataclass

import numpy as np

from vi_heston.arrays import Array
from vi_heston.problem import Problem
from vi_heston.problem.tails import SpotTail, spread, variance_reach
from vi_heston.results.surface import Truncation

# Fractions of the strike. The mesh is graded, so that a wide domain costs few cells.
_LARGEST_TARGET = 1e-8
_ERROR_AT_EDGE_OF_TRUST = 1e-5
# The wrong condition on the top edge moves the price there by less than this.
_TOP_EDGE_ERROR = 0.1


@dataclass(frozen=True)
class Domain:
    x_min: float
    x_max: float
    y_max: float
    truncation: Truncation
    spot_range: tuple[float, float]
    variance_range: tuple[float, float]


def break_even(problem: Problem) -> list[float]:
    """Where r K = q S, if the exercise region ends there near maturity: a second strike, in effect."""
    model, option = problem.model, problem.option
    rate, dividend = model._rates.forward(option.maturity), model._yields.forward(option.maturity)
    if option.exercise == "european" or rate * dividend <= 0:
        return []
    x = float(np.clip(np.log(abs(rate)) - np.log(abs(dividend)), -12, 12))
    return [x] if (x > 0) == (option.type == "call") else []


def _edge(
    outward: SpotTail, back: SpotTail, point: float, kink: float, target: float
) -> tuple[float, Array, Array]:
    """One edge, in a coordinate that grows outwards, with the error that it causes at positions inside.

    The value on the edge is exact if the spot never comes back to a kink. So the error is at most the
    chance of reaching the edge times the chance of the return.
    """
    start = max(point, kink)
    far = max(min(outward.reach(target), back.reach(target)), 1e-6)
    edges = start + far * np.geomspace(0.05, 1, 60)
    log_error = outward.log_probability(edges - point) + back.log_probability(edges - kink)
    edge = float(edges[min(np.count_nonzero(log_error > np.log(target)), len(edges) - 1)])
    inside = np.linspace(start, edge, 40)
    error = np.exp(outward.log_probability(edge - inside) + back.log_probability(edge - kink))
    return edge, np.append(inside, point), np.append(error, np.exp(log_error[edges == edge]))


def choose_domain(problem: Problem) -> Domain:
    model, option, at = problem.model, problem.option, problem.at
    target = min(_LARGEST_TARGET, problem.engine._tol / 100)
    horizon = option.maturity - min(at.time) or option.maturity
    y_asked = max(at.variance)
    y_trusted = 1.5 * max(y_asked, model.theta)
    odds = np.log(_TOP_EDGE_ERROR / np.array([target, _ERROR_AT_EDGE_OF_TRUST]))
    y_max = max(*variance_reach(model, [y_asked, y_trusted], horizon, odds), 1.2 * y_trusted)

    variances = np.unique(np.append(np.linspace(0, 1, 41) ** 2 * y_max, y_asked))
    ladder = np.arange(0.0, 40.0)
    below_top = variance_reach(model, variances[:, None], horizon, ladder) <= y_max * (1 + 1e-9)
    variance_error = _TOP_EDGE_ERROR * np.exp(1.0 - below_top.sum(axis=1))

    # A path that reaches an edge does so at high variance.
    y_high = max(y_trusted, float(variance_reach(model, y_asked, horizon, 2.0)))
    drift = model._carry(min(at.time), np.linspace(min(at.time), option.maturity, 9))
    asked = np.log(np.array(at.spot) / option.strike)
    width = 2 * spread(model, y_asked, horizon)
    kinks = np.array([0.0, *break_even(problem)])
    points = np.array([min(asked.min(), -width), max(asked.max(), width)])
    up, down = (SpotTail(model, y_high, horizon, upwards) for upwards in (True, False))
    x_max, upper, upper_error = _edge(up, down, points[1] + drift.max(), kinks.max() - drift.min(), target)
    x_min, lower, lower_error = _edge(down, up, -points[0] - drift.min(), drift.max() - kinks.min(), target)
    x = np.concatenate([-lower - drift.min(), upper - drift.max()])
    order = np.argsort(x)
    growth = np.exp(max(-float(model._rates.between(min(at.time), option.maturity)), 0))
    x, spot_error = x[order], growth * np.concatenate([lower_error, upper_error])[order]

    trusted = np.concatenate([x[spot_error <= _ERROR_AT_EDGE_OF_TRUST], points])
    low, high = option.strike * np.exp([trusted.min(), trusted.max()])
    strike = option.strike
    return Domain(
        -x_min,
        x_max,
        float(y_max),
        Truncation(strike * np.exp(x), strike * spot_error, variances, strike * variance_error),
        (min(float(low), *at.spot), max(float(high), *at.spot)),
        (0.0, max(y_trusted, float(variances[variance_error <= _ERROR_AT_EDGE_OF_TRUST].max(initial=0)))),
    )
