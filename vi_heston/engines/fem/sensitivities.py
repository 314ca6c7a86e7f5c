"""Compute the sensitivities at the requested points, and their errors, from the tangents on each grid."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import prod

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.adaptivity.derivative_errors import DerivativeErrors
from vi_heston.engines.fem.adaptivity.hierarchy import Solution
from vi_heston.engines.fem.tangent import solver_tolerance
from vi_heston.problem import Problem
from vi_heston.problem.bounds import (
    dividend_at,
    exercise_value,
    is_knocked_out,
    may_exercise,
    value_at_maturity,
)
from vi_heston.problem.parameters import Shift
from vi_heston.results import Point, Surface
from vi_heston.results.greeks import with_exercise
from vi_heston.results.interpolation import at_points, running_max
from vi_heston.results.snapshot import linear

# The solver's error at a point scales with the largest tangent within this fraction of the spot nodes around it.
_SOLVER_ERROR_RADIUS = 1 / 8
# The solver's error is this multiple of its tolerance times that largest tangent.
_SOLVER_ERROR_FACTOR = 0.3


def _payoff_sensitivities(
    problem: Problem, shifts: Sequence[Shift], time: float, spot: Array, variance: Array
) -> Array:
    """Return the payoff's forward difference (psi(p + h) - psi(p)) / h for each shift h of a parameter p."""

    def payoff(variant: Problem) -> Array:
        if variant.option.has_matured(time):
            return value_at_maturity(variant, spot, variance).price
        return variant.option.payoff_at(time, spot, variance)

    return np.array([(payoff(shift.problem) - payoff(problem)) / shift.step for shift in shifts])


def _sensitivities_at(
    shifts: Sequence[Shift],
    half_nodes: int,
    surface: Surface,
    time: float,
    spot: Array,
    variance: Array,
    *nodal: Array,
) -> Array:
    """Return sensitivities and errors [value or error, shift, point] from each grid's tangents w.

    If the surface is extrapolated, so are the tangents [shift, variance, spot], by Richardson's rule:

        w = w_h + (1 - b) (w_h - w_2h) / 3

    b is 1 beside the exercise region and falls to 0 away from it. Where the holder exercises, the sensitivity is
    the payoff's, and where the option is knocked out it is 0. The error is that of the grids plus that of the
    iterative solver. `half_nodes` counts all nodes of the second grid, which set its solver's tolerance.
    """
    problem = surface.problem
    snapshot = surface.snapshot(time)
    fine = surface.fields[0]
    values = at_points(nodal[0], *fine.stencils(spot, variance, 4))
    errors = np.full((len(shifts), len(spot)), np.nan)
    if surface.extrapolate:
        half = surface.fields[1]
        correction = at_points(fine.onto(half, nodal[0], 6) - nodal[1], *half.stencils(spot, variance, 4)) / 3
        values += (1 - snapshot.nearness_to_boundary(spot, variance)) * correction
    if len(surface.fields) == 3:
        largest_tangent = running_max(
            np.abs(nodal[1][..., ::2]), int(_SOLVER_ERROR_RADIUS * nodal[1].shape[-1] / 2), -1
        )
        largest_tangent = np.repeat(running_max(largest_tangent, 2, -2), 2, -1)[..., : nodal[1].shape[-1]]
        errors = DerivativeErrors(snapshot, nodal)(spot, variance)
        errors += (
            _SOLVER_ERROR_FACTOR
            * solver_tolerance(half_nodes)
            * linear(surface.fields[1], largest_tangent, spot, variance)
        )
    if may_exercise(problem, time):
        solved = surface.before_withholding(time, spot, variance)
        of_payoff = _payoff_sensitivities(problem, shifts, time, spot, variance)
        is_exercised = (solved.price == exercise_value(problem, time, spot, variance).price) & (
            solved.price != 0
        )
        is_in_doubt = surface.may_be_either(time, spot, variance, solved.error)
        values, errors = with_exercise(values, errors, of_payoff, is_exercised, is_in_doubt)
    is_out = is_knocked_out(problem, spot - dividend_at(problem, time))
    return np.where(is_out, 0, [values, errors])


def _half_nodes(surface: Surface) -> int:
    """Return the number of nodes, over all ranks, of the half grid, or of the only grid if there is just one."""
    return prod(surface.shards[:2][-1].sizes[:2]) if surface.shards else surface.fields[:2][-1].values[0].size


def with_factor_deltas(points: Sequence[Point], surface: Surface) -> tuple[Point, ...]:
    """Return the points with the derivative in the second factor added.

    It is the slope of the interpolant across that factor's planes. Its error is estimated as for a sensitivity.
    """
    factor = surface.problem.second_factor
    assert factor is not None

    def slopes(half_nodes: int, window: Surface, time: float, spot: Array, variance: Array) -> Array:
        frame = window.frame_at(time)
        cuts = [field.cut for field in window.fields if field.cut]
        nodal = [cut.interpolated(cut.whole.values, frame, is_slope=True)[None] for cut in cuts]
        return _sensitivities_at(
            [Shift("", 1.0, window.problem)], half_nodes, window, time, spot, variance, *nodal
        )[:, 0]

    found: dict[tuple[float | None, ...], list[float]] = {}
    for part, time, spot, variance in surface.requested():
        pairs = part.from_whole(time, spot, variance, partial(slopes, _half_nodes(part))).T.tolist()
        found |= {
            (part.factor_value, time, s, y): pair for s, y, pair in zip(spot, variance, pairs, strict=True)
        }

    def completed(point: Point) -> Point:
        value, error = found.get((factor.value_of(point), point.time, point.spot, point.variance), (0.0, 0.0))
        return replace(point, **factor.slope_labels(value + 0.0, error if np.isfinite(error) else None))

    return tuple(map(completed, points))


def with_sensitivities(
    points: Sequence[Point], solution: Solution, shifts: Sequence[Shift]
) -> tuple[Point, ...]:
    """Return the points with the derivatives in the model's parameters added.

    They come from the tangents on the two grids that are extrapolated.
    """
    whole = solution.surface
    problem = whole.problem
    by_grid = solution.tangents(np.unique(problem.at.time), shifts, grids=2)
    found: dict[tuple[float, ...], tuple[list[float], list[float]]] = {}
    for part, time, spot, variance in whole.requested():
        tangents = [layers[part is not whole.live] for layers in by_grid]
        tables = part.from_whole(
            time, spot, variance, partial(_sensitivities_at, shifts, _half_nodes(part)), tangents
        )
        values, errors = (table.T.tolist() for table in tables)
        places = ((time, s, y) for s, y in zip(spot.tolist(), variance.tolist(), strict=True))
        found |= dict(zip(places, zip(values, errors, strict=True), strict=True))

    def completed(point: Point) -> Point:
        values, errors = found.get((point.time, point.spot, point.variance), ([0.0] * len(shifts),) * 2)
        if problem.option.has_matured(point.time):
            values = _payoff_sensitivities(
                problem, shifts, point.time, np.array([point.spot]), np.array([point.variance])
            )[:, 0].tolist()
        return point.with_sensitivities([shift.name for shift in shifts], values, errors)

    return tuple(map(completed, points))
