"""The limit of the exercise region at the maturity, from the cost of waiting for an instant."""

from collections.abc import Callable

import numpy as np

from vi_heston.analysis.boundary.edges import Label
from vi_heston.analysis.boundary.scales import coefficients
from vi_heston.arrays import Array
from vi_heston.problem import Problem
from vi_heston.problem.bounds import dividend_at, is_never_negative

# The sign of the cost is sampled at these multiples of the strike, and on both sides of each kink.
_SAMPLES = np.exp(np.sinh(np.linspace(-3.4, 3.4, 1001)))
_BESIDE = 1e-13
_BISECTIONS = 55
# For a rough limit the differences have this relative step, which leaves the next share of the payoff in doubt.
_STEP = 1e-4
_ROUNDING = 1e-6
# It is looked for up to this distance in log spot, and has at most so many edges.
_FARTHEST = 5
_MOST_EDGES = 8


def _gain_from_jumps(problem: Problem, spots: Array) -> Array:
    """Return what jumps add to the convex payoff psi in a year, beyond its tangent.

    intensity E[psi(S e^Z) - psi(S) - psi'(S) S (e^Z - 1)]

    Each kink k adds its change of slope times the option on S e^Z with strike k that is out of the money.
    """
    jumps = problem.model.active_jumps
    table = problem.option.payoff_table
    assert table is not None
    gain = np.zeros(len(spots))
    if jumps is None:
        return gain
    for kink, change in zip(*table.kinks, strict=True):
        cuts = np.stack(np.broadcast_arrays(-np.inf, np.log(kink / spots), np.inf), axis=-1)
        put, call = (
            spots[:, None] * jumps.partial_moments(1, cuts) - kink * jumps.partial_moments(0, cuts)
        ).T
        gain += change * np.where(spots < kink, call, -put)
    return jumps.intensity * gain


def cost_at_maturity(problem: Problem, factor_value: float | None, spots: Array) -> Array:
    """Return what waiting costs a year just before the maturity, for a convex, piecewise-linear payoff psi.

    r (psi - S psi') + q S psi' - the gain from jumps
    """
    model = problem.model
    table = problem.option.payoff_table
    assert table is not None
    end = problem.option.maturity - problem.option.date_tolerance
    rate = float(model.rate_curve.forward(end))
    if factor := problem.second_factor:
        rate += factor.discount(float(factor.coordinate(end, factor_value)))
    shares = spots * table.slope(spots)
    return (
        rate * (table(spots) - shares)
        + model.yield_curve.forward(end) * shares
        - _gain_from_jumps(problem, spots)
    )


def _switch(is_exercised: Callable[[Array], Array], inside: float, outside: float) -> float:
    """Return the spot between these two at which exercise ends, by bisection."""
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if is_exercised(np.array([middle]))[0] else (inside, middle)
    return float(f"{outside:.13g}")


def limit_at_maturity(
    problem: Problem, factor_value: float | None
) -> dict[Label, tuple[float, float]] | None:
    """Return the ends of each region just before the maturity, or None where they are not known.

    The holder exercises where it pays, and where waiting costs. Without jumps that is r K > q S for a put, and
    r K < q S for a call.
    """
    model = problem.model
    option = problem.option
    table = option.payoff_table
    factor = problem.second_factor
    if (
        option.exercise != "american"
        or not (table and table.is_convex)
        or dividend_at(problem, option.maturity)
        or (option.knock_out and model.active_jumps)
        or (factor and not factor.has_exact_bonds)
    ):
        return None

    def is_exercised(spots: Array) -> Array:
        pays = table(spots) > 0 if is_never_negative(problem) else table(spots) != 0
        return pays & (
            cost_at_maturity(problem, factor_value, spots) > 1e-15 * np.maximum(option.strike, spots)
        )

    barrier = option.knock_out
    lowest, highest = (barrier.lower or 0.0, barrier.upper or np.inf) if barrier else (0.0, np.inf)
    kinks = table.kinks[0]
    limits = {}
    # No region holds a convex kink, so each straight piece is searched by itself.
    for side, (start, stop) in enumerate(zip([0.0, *kinks], [*kinks, np.inf], strict=True)):
        start, stop = max(float(start), lowest), min(float(stop), highest)
        spots = np.sort([*option.strike * _SAMPLES, start * (1 + _BESIDE), stop * (1 - _BESIDE)])
        spots = spots[(spots > start) & (spots < stop)]
        changes = np.diff(is_exercised(spots).astype(int), prepend=0, append=0)
        runs = zip(np.flatnonzero(changes == 1), np.flatnonzero(changes == -1) - 1, strict=True)
        for order, (first, last) in enumerate(runs):
            limits[side, order] = (
                start if first == 0 else _switch(is_exercised, spots[first], spots[first - 1]),
                stop if last == len(spots) - 1 else _switch(is_exercised, spots[last], spots[last + 1]),
            )
    return limits


def rough_limit_edges(problem: Problem) -> list[float]:
    """Return some spots near which the region ends at the maturity, for any payoff psi. They only place the mesh.

    There the cost of waiting, r psi - psi_t - L psi, changes its sign. It is taken by differences at a low and a high
    variance, without jumps or a second factor. The spots nearest the strike come first.
    """
    model = problem.model
    option = problem.option
    time = option.maturity * (1 - _STEP)
    spots = option.strike * _SAMPLES[np.abs(np.log(_SAMPLES)) < _FARTHEST]
    rate, dividend = (float(curve.forward(time)) for curve in (model.rate_curve, model.yield_curve))
    edges: list[float] = []
    for variance in problem.typical_variance * np.array([0.4, 2]):
        drift, in_spot, *_ = coefficients(problem, time, spots, np.array(variance))
        below, payoff, above = option.payoff_at(
            time, spots * (1 + _STEP * np.array([[-1], [0], [1]])), variance
        )
        earlier = option.payoff_at(time - _STEP * option.maturity, spots, variance)
        higher = option.payoff_at(time, spots, variance + _STEP)
        gain = in_spot / 2 * (above - 2 * payoff + below) / _STEP**2 + (rate - dividend) * (above - below) / (
            2 * _STEP
        )
        gain = gain + drift * (higher - payoff) / _STEP + (payoff - earlier) / (_STEP * option.maturity)
        is_exercised = (payoff != 0) & (rate * payoff - gain > _ROUNDING * np.abs(payoff))
        edges += np.sqrt(spots[1:] * spots[:-1])[np.diff(is_exercised)].tolist()
    return sorted(set(edges), key=lambda spot: abs(np.log(spot / option.strike)))[:_MOST_EDGES]
