"""The first release's domain and weight."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.adaptivity.error_estimate import Truncation
from vi_heston.engines.fem.format_1.kinks import break_even, payoff_kinks
from vi_heston.engines.fem.format_1.tails import SpotTail, spread, variance_reach
from vi_heston.engines.fem.formulation.weight import Weight
from vi_heston.problem import Problem
from vi_heston.problem.bounds import is_knocked_out, price_size

# These two errors are fractions of the strike. The mesh is graded, so that a wide domain costs few cells.
_LARGEST_TARGET = 1e-8
_ERROR_AT_EDGE_OF_TRUST = 1e-5
# The wrong condition on the top edge moves the price there by less than this.
_TOP_EDGE_ERROR = 0.1
_FARTHEST = 40.0


@dataclass(frozen=True, eq=False)
class Domain:
    """Describes the rectangle [x_min, x_max] x [0, y_max], its truncation error and where prices are trusted."""

    x_min: float
    x_max: float
    y_max: float
    on_barrier: tuple[bool, bool]
    """Whether the lower and the upper edge are barriers."""
    kinks: Array
    asked: Array
    """The requested spots that are not knocked out, as x."""
    truncation: Truncation
    spot_range: tuple[float, float]
    variance_range: tuple[float, float]


class _Edge(NamedTuple):
    """Holds an edge and the error that it causes at positions inside, in a coordinate that grows outwards."""

    position: float
    inside: Array
    error: Array


def _edge(outward: SpotTail, back: SpotTail, point: float, kink: float, target: float) -> _Edge:
    """Place an edge at the nearest of the tried positions where the truncation error meets the target.

    The value on the edge is exact if the spot never comes back to a kink, so

        error <= P(the spot reaches the edge from `point`) P(it returns from the edge to `kink`).
    """
    start = max(point, kink)
    far = np.clip(min(outward.reach(target), back.reach(target)), 1e-6, _FARTHEST)
    edges = start + far * np.geomspace(0.05, 1, 60)
    log_error = outward.log_probability(edges - point) + back.log_probability(edges - kink)
    edge = float(edges[min(np.count_nonzero(log_error > np.log(target)), len(edges) - 1)])
    inside = np.append(np.linspace(start, edge, 40), point)
    return _Edge(
        edge, inside, np.exp(outward.log_probability(edge - inside) + back.log_probability(edge - kink))
    )


def _unknown_edge(problem: Problem, outward: SpotTail, point: float, side: int, target: float) -> _Edge:
    """Place an edge for a payoff function, whose value on the edge may be wrong by its whole size."""
    strike = problem.option.strike
    distances = np.geomspace(0.3 * min(outward.reach(target), _FARTHEST), _FARTHEST, 80)
    for distance in distances:
        size = price_size(problem, strike * np.exp([side * (point + distance)]))[0] / strike
        if np.log(size) + outward.log_probability(distance) <= np.log(target):
            break
    inside = np.linspace(0, distance, 40)
    return _Edge(point + distance, point + inside, size * np.exp(outward.log_probability(distance - inside)))


def _top_edge(problem: Problem, horizon: float, target: float) -> tuple[float, float, Array, Array]:
    """Return the highest variance, the highest that is trusted, some variances, and the truncation error at those."""
    model = problem.heston
    y_asked = max(problem.at.variance)
    y_trusted = 1.5 * max(y_asked, model.theta)
    odds = np.log(_TOP_EDGE_ERROR / np.array([target, _ERROR_AT_EDGE_OF_TRUST]))
    y_max = float(max(*variance_reach(model, [y_asked, y_trusted], horizon, odds), 1.2 * y_trusted))
    variances = np.unique(np.append(np.linspace(0, 1, 21) ** 2 * y_max, y_asked))
    below_top = variance_reach(model, variances[:, None], horizon, np.arange(0.0, 40.0)) <= y_max * (1 + 1e-9)
    error = _TOP_EDGE_ERROR * np.exp(1.0 - below_top.sum(axis=1))
    return y_max, max(y_trusted, variances[error <= _ERROR_AT_EDGE_OF_TRUST].max(initial=0)), variances, error


def _live_spots(problem: Problem) -> Array:
    """Return the requested spots that are not knocked out. If all are, return the first, moved onto the barrier."""
    spots = np.array(problem.at.spot)
    barrier = problem.option.barrier
    live = spots[~is_knocked_out(problem, spots)]
    return live if len(live) or barrier is None else np.clip(spots[:1], barrier.lower, barrier.upper)


def choose_domain(problem: Problem, is_wide: bool = False) -> Domain:
    """Choose a domain whose truncation error is far below the tolerance, from tail bounds on spot and variance.

    With `is_wide` it reaches as far in spot as an exercise boundary can lie.
    """
    model = problem.heston
    option = problem.option
    at = problem.at
    strike = problem.option.strike
    size = (
        float(price_size(problem, np.array([strike, *at.spot])).max()) / strike if option.type is None else 1
    )
    target = min(_LARGEST_TARGET, problem.engine.tolerance / 100) / size
    horizon = option.maturity - min(at.time) or option.maturity
    y_max, y_trusted, variances, variance_error = _top_edge(problem, horizon, target)

    levels = (option.barrier.lower, option.barrier.upper) if option.barrier else (None, None)
    barriers = [None if level is None else float(np.log(level / strike)) for level in levels]
    kinks = payoff_kinks(problem)
    asked = np.log(_live_spots(problem) / strike)
    cash = sum(amount for _, amount in problem.dividends_due) / strike
    marks = np.array([*kinks, *break_even(problem), *(x for x in barriers if x is not None)] or [0.0])
    width = min(2 * spread(model, max(at.variance), horizon), 10)
    points = np.array([min(asked.min(), -width), max(asked.max(), width)])
    drift = model.carry(min(at.time), np.linspace(min(at.time), option.maturity, 9))
    # A path that reaches an edge does so at high variance.
    y_high = max(
        1.5 * max(*at.variance, model.theta), float(variance_reach(model, max(at.variance), horizon, 2.0))
    )
    up, down = (SpotTail(model, y_high, horizon, upwards) for upwards in (True, False))
    if is_wide:
        reach = [min(tail.reach(1e-6), _FARTHEST / 4) for tail in (up, down)]
        points = np.array([min(points[0], marks.min() - reach[0]), max(points[1], marks.max() + reach[1])])
    if callable(option.payoff):
        upper = _unknown_edge(problem, up, points[1] + drift.max(), 1, target)
        lower = _unknown_edge(problem, down, -points[0] - drift.min(), -1, target)
    else:
        highest = np.log(np.exp(marks.max()) + cash)
        ends = {
            1: (points[1] + drift.max(), highest - drift.min()),
            -1: (-points[0] - drift.min(), drift.max() - marks.min()),
        }
        upper, lower = _edge(up, down, *ends[1], target), _edge(down, up, *ends[-1], target)
        # On the side that the correlation points to, the variance rises with the spot's move, and undoes it
        # when it falls back.
        if model.rho * model.sigma != 0:
            side, outward, edge = (1, up, upper) if model.rho > 0 else (-1, down, lower)
            for _ in range(2):
                y_edge = min(
                    y_high + abs(model.rho) * model.sigma * (edge.position + ends[-side][0]) / 2, y_max
                )
                edge = _edge(outward, SpotTail(model, y_edge, horizon, side < 0), *ends[side], target)
            upper, lower = (edge, lower) if side > 0 else (upper, edge)
    x_min, x_max = -lower.position, upper.position
    if cash:
        # Dividends can take the spot to zero. An edge that close to zero is wrong by no more than its spot.
        x_min = np.log(np.exp(x_min) - cash) if np.exp(x_min) > 4 * cash else min(x_min, np.log(target))

    growth = size * np.exp(max(-float(model.rate_curve.between(min(at.time), option.maturity)), 0))
    x = np.concatenate([-lower.inside - drift.min(), upper.inside - drift.max()])
    on_barrier = (
        barriers[0] is not None and barriers[0] > x_min,
        barriers[1] is not None and barriers[1] < x_max,
    )
    spot_error = growth * np.concatenate(
        [lower.error * (not on_barrier[0]), upper.error * (not on_barrier[1])]
    )
    trusted = np.concatenate([x[spot_error <= size * _ERROR_AT_EDGE_OF_TRUST], points])
    x_min, x_max = (
        b if on and b is not None else e
        for b, on, e in zip(barriers, on_barrier, (x_min, x_max), strict=True)
    )
    low, high = strike * np.exp(np.clip([trusted.min(), trusted.max()], x_min, x_max))
    live = _live_spots(problem)
    order = np.argsort(x)
    return Domain(
        float(x_min),
        float(x_max),
        y_max,
        on_barrier,
        kinks,
        asked,
        Truncation(
            strike * np.exp(x[order]), strike * spot_error[order], variances, strike * size * variance_error
        ),
        (float(min(low, live.min())), float(max(high, live.max()))),
        (0.0, float(y_trusted)),
    )


def choose_weight(problem: Problem, y_max: float) -> Weight:
    """Return the speed measure of the variance, with its power capped at 2 and its decay at e^-10."""
    model = problem.heston
    engine = problem.engine
    if engine.mu is not None:
        return Weight(min(model.beta, max(2.0, engine.mu * model.theta), 30), engine.gamma or 0.0, engine.mu)
    beta = min(model.beta, 2.0)
    return Weight(beta, engine.gamma or 0.0, min(beta / model.theta, 10 / y_max))
