"""The truncated domain in log-moneyness x and variance y, and a bound on what truncation costs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.adaptivity.error_estimate import Truncation
from vi_heston.engines.fem.formulation.edge_lines import elasticity
from vi_heston.engines.fem.mesh.kinks import break_even, payoff_kinks
from vi_heston.problem import Problem
from vi_heston.problem.bounds import growth_with_variance, is_knocked_out, price_size
from vi_heston.problem.scales import LEAST_VARIANCE, Scales, SpotTail, Stretch

# These two errors are fractions of the strike. The mesh is graded, so that a wide domain costs few cells.
_LARGEST_TARGET = 1e-8
_ERROR_AT_EDGE_OF_TRUST = 1e-5
# The edges' values leave out what waiting for a random discount rate is worth, so their target is this much lower.
_WITH_RANDOM_DISCOUNT = 1e-2
# The wrong condition on the top edge moves the price there by less than this, unless the payoff grows up to it.
_TOP_EDGE_ERROR = 0.1
# An edge is looked for up to this distance in log spot.
_FARTHEST = 40.0
# The candidates for an edge lie at these fractions of the distance that is searched.
_TRIED_EDGES = np.geomspace(0.05, 1, 60)
# Prices are trusted up to this multiple of the typical variance.
_TRUSTED_VARIANCE = 1.5
# The top edge is at least this multiple of the highest trusted variance.
_LEAST_HEADROOM = 1.2
# Prices are trusted within this many spreads of the strike.
_TRUSTED_SPREADS = 2
# That range is capped at this distance in log spot.
_WIDEST_TRUSTED = 10
# A path that reaches an edge in spot does so at high variance: one that is passed at these log odds.
_ODDS_OF_HIGH_VARIANCE = 2.0
# An exercise boundary is looked for as far as the spot gets with this probability.
_REACH_OF_BOUNDARY = 1e-6


@dataclass(frozen=True, eq=False)
class Domain:
    """Describes the rectangle [x_min, x_max] x [0, y_max], its truncation error and where prices are trusted."""

    x_min: float
    x_max: float
    y_max: float
    on_barrier: tuple[bool, bool]
    """Whether the lower and the upper edge are knock-out barriers."""
    barriers: tuple[float, ...]
    """The barriers of either kind that the domain reaches, as x."""
    horizon: float
    """The time that the domain allows for."""
    kinks: Array
    asked: Array
    """The requested spots that are not knocked out, as x."""
    truncation: Truncation
    spot_range: tuple[float, float]
    variance_range: tuple[float, float]
    core_spread: Callable[[float, float], float]
    """The model's `core_spread`, cached because every grading on this domain asks for it."""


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
    edges = start + far * _TRIED_EDGES
    log_error = outward.log_probability(edges - point) + back.log_probability(edges - kink)
    edge = float(edges[min(np.count_nonzero(log_error > np.log(target)), len(edges) - 1)])
    inside = np.append(np.linspace(start, edge, 40), point)
    return _Edge(
        edge, inside, np.exp(outward.log_probability(edge - inside) + back.log_probability(edge - kink))
    )


def _edge_value_error(problem: Problem, edge: float, side: int) -> float:
    """Estimate the error of the value on an edge at this spot, for a payoff function.

    The edge takes the price to be a power of the spot. The payoff's distance from that counts at each spot by the
    chance that a martingale gets there.
    """
    option = problem.option
    size = price_size(problem, np.array([edge]))[0]
    if problem.second_factor:
        # With a second factor the edges have the value without volatility, which is right only in its size.
        return float(size)
    inwards = np.log(option.strike / edge) * np.linspace(0, 1, 24)
    factors = np.exp(
        np.concatenate([inwards, inwards[-1] - side * np.linspace(0, 3, 7), side * np.arange(1, 3)])
    )
    variances = problem.typical_variance * np.array([[0.25], [4]])
    power = elasticity(problem, edge, side)
    times = np.linspace(min(problem.at.time), option.maturity, 3 if option.payoff_varies_in_time else 1)
    payoffs = np.array([option.payoff_at(time, edge * factors, variances) for time in times])
    gaps = np.abs(payoffs - payoffs[..., :1] * factors**power) * np.minimum(1 / factors, 1)
    return float(gaps.max()) + 1e-30 * option.strike


def _unknown_edge(problem: Problem, outward: SpotTail, point: float, side: int, target: float) -> _Edge:
    """Place an edge whose value is not known, as for a payoff function that need not become straight."""
    strike = problem.option.strike
    for distance in np.geomspace(0.3 * min(outward.reach(target), _FARTHEST), _FARTHEST, 80):
        size = _edge_value_error(problem, strike * np.exp(side * (point + distance)), side) / strike
        if np.log(size) + outward.log_probability(distance) <= np.log(target):
            break
    inside = np.linspace(0, distance, 40)
    return _Edge(point + distance, point + inside, size * np.exp(outward.log_probability(distance - inside)))


def _top_edge(
    problem: Problem, scales: Scales, horizon: float, target: float, wanted: float
) -> tuple[float, float, Array, Array]:
    """Return the highest variance, the highest that is trusted, some variances, and the truncation error at those."""
    y_asked = max(problem.at.variance)
    y_trusted = max(_TRUSTED_VARIANCE * max(problem.typical_variance, LEAST_VARIANCE), wanted)
    at_edge = _TOP_EDGE_ERROR
    for _ in range(3 if callable(problem.option.payoff) else 1):
        odds = np.log(at_edge / np.array([target, _ERROR_AT_EDGE_OF_TRUST]))
        y_max = float(
            max(*scales.variance_reach([y_asked, y_trusted], horizon, odds), _LEAST_HEADROOM * y_trusted)
        )
        y_max = min(y_max, scales.largest_variance)
        growth = growth_with_variance(problem, y_max)
        at_edge = growth if growth > 1 else _TOP_EDGE_ERROR
    variances = np.unique(np.append(np.linspace(0, 1, 21) ** 2 * y_max, y_asked))
    below_top = scales.variance_reach(variances[:, None], horizon, np.arange(0.0, 40.0)) <= y_max * (1 + 1e-9)
    error = at_edge * np.exp(1.0 - below_top.sum(axis=1))
    return y_max, max(y_trusted, variances[error <= _ERROR_AT_EDGE_OF_TRUST].max(initial=0)), variances, error


def _live_spots(problem: Problem) -> Array:
    """Return the requested spots that are not knocked out. If all are, return the first, moved onto the barrier."""
    spots = np.array(problem.at.spot)
    barrier = problem.option.knock_out
    live = spots[~is_knocked_out(problem, spots)]
    return live if len(live) or barrier is None else np.clip(spots[:1], barrier.lower, barrier.upper)


def choose_domain(problem: Problem, is_wide: bool = False, top_variance: float = 0.0) -> Domain:
    """Choose a domain whose truncation error is far below the tolerance, from tail bounds on spot and variance.

    With `is_wide` it reaches as far in spot as an exercise boundary can lie. Prices are trusted at least up to
    `top_variance`.
    """
    model = problem.model
    option = problem.option
    at = problem.at
    strike = problem.option.strike
    size = (
        float(price_size(problem, np.array([strike, *at.spot])).max()) / strike if option.type is None else 1
    )
    target = min(_LARGEST_TARGET, problem.engine.tolerance / 100) / size
    horizon = option.maturity - min(at.time) or option.maturity or 1.0
    scales = problem.scales
    y_max, y_trusted, variances, variance_error = _top_edge(problem, scales, horizon, target, top_variance)

    levels = (option.barrier.lower, option.barrier.upper) if option.barrier else (None, None)
    barriers = [None if level is None else float(np.log(level / strike)) for level in levels]
    kinks = payoff_kinks(problem)
    asked = np.log(_live_spots(problem) / strike)
    cash = sum(amount for _, amount in problem.dividends_due) / strike
    marks = np.array([*kinks, *break_even(problem), *(x for x in barriers if x is not None)] or [0.0])
    width = min(_TRUSTED_SPREADS * scales.spread(max(at.variance), horizon), _WIDEST_TRUSTED)
    points = np.array([min(asked.min(), -width), max(asked.max(), width)])
    drift = model.carry(min(at.time), np.linspace(min(at.time), option.maturity, 9))
    factor = problem.second_factor
    if factor and factor.discounts:
        drift = np.append(drift, np.add([drift.min(), drift.max()], factor.drift_range))
        target *= 1 if option.exercise == "european" else _WITH_RANDOM_DISCOUNT
    y_high = min(float(scales.variance_reach(max(at.variance), horizon, _ODDS_OF_HIGH_VARIANCE)), y_max)
    y_high = max(_TRUSTED_VARIANCE * problem.typical_variance, y_high, top_variance / 2)
    spot_tail = cache(scales.spot_tail)

    def tail(way: int, side: int, position: float, variance: float = y_high) -> SpotTail:
        """Return the tail bound for a move in the direction `way`, beyond a position that grows towards `side`."""
        stretch = Stretch(strike * np.exp(side * position), side) if model.depends_on_spot else None
        return spot_tail(variance, horizon, way > 0, stretch)

    if is_wide:
        backs = tail(1, -1, -marks.min()), tail(-1, 1, marks.max())
        reach = [min(back.reach(_REACH_OF_BOUNDARY), _FARTHEST / 4) for back in backs]
        points = np.array([min(points[0], marks.min() - reach[0]), max(points[1], marks.max() + reach[1])])
    if callable(option.payoff) or (factor and not factor.has_exact_bonds):
        upper, lower = (
            _unknown_edge(problem, tail(side, side, start), start, side, target)
            for side, start in ((1, points[1] + drift.max()), (-1, -points[0] - drift.min()))
        )
    else:
        highest = np.log(np.exp(marks.max()) + cash)
        ends = {
            1: (points[1] + drift.max(), highest - drift.min()),
            -1: (-points[0] - drift.min(), drift.max() - marks.min()),
        }

        def edge_on(side: int, variance: float = y_high) -> _Edge:
            point, kink = ends[side]
            outward = tail(side, side, max(point, kink))
            back = tail(-side, side, kink, variance)
            return _edge(outward, back, point, kink, target)

        upper, lower = edge_on(1), edge_on(-1)
        # On the side that the correlation points to, the variance rises with the spot's move, and undoes it
        # when it falls back.
        if leverage := scales.correlation * scales.roughness / scales.loading**0.5:
            side, edge = (1, upper) if leverage > 0 else (-1, lower)
            for _ in range(2):
                y_edge = min(y_high + abs(leverage) * (edge.position + ends[-side][0]) / 2, y_max)
                edge = edge_on(side, y_edge)
            upper, lower = (edge, lower) if side > 0 else (upper, edge)
    x_min, x_max = -lower.position, upper.position
    if cash:
        # Dividends can take the spot to zero. An edge that close to zero is wrong by no more than its spot.
        x_min = np.log(np.exp(x_min) - cash) if np.exp(x_min) > 4 * cash else min(x_min, np.log(target))

    growth = size * np.exp(max(-float(model.rate_curve.between(min(at.time), option.maturity)), 0))
    x = np.concatenate([-lower.inside - drift.min(), upper.inside - drift.max()])
    reached = (
        barriers[0] is not None and barriers[0] > x_min,
        barriers[1] is not None and barriers[1] < x_max,
    )
    on_barrier = reached if option.knock_out else (False, False)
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
        tuple(b for b in barriers if b is not None and x_min <= b <= x_max),
        horizon,
        kinks,
        asked,
        Truncation(
            strike * np.exp(x[order]), strike * spot_error[order], variances, strike * size * variance_error
        ),
        (float(min(low, live.min())), float(max(high, live.max()))),
        (0.0, float(y_trusted)),
        cache(scales.core_spread),
    )
