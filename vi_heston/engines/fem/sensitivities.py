"""From the tangents on each grid to the sensitivities at the points, with their errors."""

from collections.abc import Sequence
from dataclasses import replace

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

# The iterations' error at a point follows the tangent's size within this share of the nodes around it.
_REACH_OF_SOLVER, _SOLVER_SHARE = 1 / 8, 0.3


def _of_payoff(problem: Problem, shifts: Sequence[Shift], time: float, spot: Array, variance: Array) -> Array:
    def paid(own: Problem) -> Array:
        if own.option.has_matured(time):
            return value_at_maturity(own, spot, variance).price
        return own.option.payoff_at(time, spot, variance)

    return np.array([(paid(shift.problem) - paid(problem)) / shift.step for shift in shifts])


def _at(
    surface: Surface, nodal: list[Array], shifts: Sequence[Shift], time: float, spot: Array, variance: Array
) -> tuple[Array, Array]:
    """Values and errors, indexed [shift, point], from each grid's tangents [shift, variance, spot]."""
    problem, snapshot, fine = surface.problem, surface.snapshot(time), surface.fields[0]
    values, errors = (
        at_points(nodal[0], *fine.stencils(spot, variance, 4)),
        np.full((len(shifts), len(spot)), np.nan),
    )
    if surface.extrapolate:
        half = surface.fields[1]
        correction = at_points(fine.onto(half, nodal[0], 6) - nodal[1], *half.stencils(spot, variance, 4)) / 3
        values += (1 - snapshot.roughness(spot, variance)) * correction
    if len(surface.fields) == 3:
        around = running_max(np.abs(nodal[1][..., ::2]), int(_REACH_OF_SOLVER * nodal[1].shape[-1] / 2), -1)
        around = np.repeat(running_max(around, 2, -2), 2, -1)[..., : nodal[1].shape[-1]]
        errors = DerivativeErrors(snapshot, nodal)(spot, variance)
        errors += (
            _SOLVER_SHARE
            * solver_tolerance(nodal[1][0].size)
            * linear(surface.fields[1], around, spot, variance)
        )
    if may_exercise(problem, time):
        own, of_payoff = (
            surface.before_withholding(time, spot, variance),
            _of_payoff(problem, shifts, time, spot, variance),
        )
        is_taken = (own.price == exercise_value(problem, time, spot, variance).price) & (own.price != 0)
        is_open = surface.may_be_either(time, spot, variance, own.error)
        values, errors = with_exercise(values, errors, of_payoff, is_taken, is_open)
    is_out = is_knocked_out(problem, spot - dividend_at(problem, time))
    return np.where(is_out, 0, values), np.where(is_out, 0, errors)


def with_rate_deltas(points: Sequence[Point], surface: Surface) -> tuple[Point, ...]:
    """The derivative in the short rate is read off the planes, and judged as a sensitivity is."""
    found: dict[tuple[float | None, ...], list[float]] = {}
    for part, time, spot, variance in surface.requested():
        frame, offset = part.frame_at(time), float(part.problem.rate_offset(time, part.short_rate))
        nodal = [whole.slope(frame, offset)[None] for whole in part.rate_fields]
        pairs = np.concatenate(
            _at(part, nodal, [Shift("", 1.0, part.problem)], time, spot, variance)
        ).T.tolist()
        found |= {
            (part.short_rate, time, s, y): pair for s, y, pair in zip(spot, variance, pairs, strict=True)
        }

    def completed(point: Point) -> Point:
        value, error = found.get((point.short_rate, point.time, point.spot, point.variance), (0.0, 0.0))
        return replace(point, rate_delta=value + 0.0, rate_delta_error=error if np.isfinite(error) else None)

    return tuple(map(completed, points))


def with_sensitivities(
    points: Sequence[Point], solution: Solution, shifts: Sequence[Shift]
) -> tuple[Point, ...]:
    assert solution.origin is not None
    (hierarchy, grids), whole = solution.origin, solution.surface
    problem, times = whole.problem, np.unique(whole.problem.at.time)
    by_grid = [hierarchy.tangents(replace(grid, kept=times), shifts) for grid in grids[:2]]
    found: dict[tuple[float, ...], tuple[list[float], list[float]]] = {}
    for part, time, spot, variance in whole.requested():
        layer, frame = int(part is not whole.live), int(np.searchsorted(times, time))
        nodal = [
            layers[layer][frame][:, np.isin(grid.variances, field.variances)]
            for layers, grid, field in zip(by_grid, grids, part.fields, strict=False)
        ]
        values, errors = (table.T.tolist() for table in _at(part, nodal, shifts, time, spot, variance))
        places = ((time, s, y) for s, y in zip(spot.tolist(), variance.tolist(), strict=True))
        found |= dict(zip(places, zip(values, errors, strict=True), strict=True))

    def completed(point: Point) -> Point:
        values, errors = found.get((point.time, point.spot, point.variance), ([0.0] * len(shifts),) * 2)
        if problem.option.has_matured(point.time):
            values = _of_payoff(
                problem, shifts, point.time, np.array([point.spot]), np.array([point.variance])
            )[:, 0].tolist()
        return point.with_sensitivities([shift.name for shift in shifts], values, errors)

    return tuple(map(completed, points))
