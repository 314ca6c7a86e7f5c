"""The error bar of a finite-element price. It needs only arrays, so that a saved run has its bars too.

With u_h on the finest grid and u_rh on one r times as coarse, Richardson's correction is
c_r = (u_h - u_rh) / (r^2 - 1). The price has c_2, and a third grid gives another. Then

    error = F (3 |c_2 - c_r| + 0.08 |c_2|) + interpolation + location + truncation + solver,

where each size is the largest among the nodes near the point. The safety factor F is 1, 2 or 4, by how irregularly
the problem's grids converge. scripts/studies/bar_terms.py measures what each term earns.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.adaptivity.derivative_errors import DerivativeErrors, nearby
from vi_heston.engines.fem.adaptivity.location_error import between_planes, between_spots
from vi_heston.problem import Problem
from vi_heston.problem.bounds import may_exercise, price_size
from vi_heston.results import Surface
from vi_heston.results.greeks import greek_scales, spot_spread
from vi_heston.results.interpolation import running_max
from vi_heston.results.snapshot import Snapshot, linear

OF_GAP = 3.0
OF_CORRECTION = 0.08
SAFETY_IF_SLANTED = 2.0
SAFETY_IF_IRREGULAR = 4.0
# The correction's neighbourhood reaches this many nodes further along the spot than the gap's.
_FURTHER_NODES = 4
# Where the variance can reach 0, a correlation above the first counts as slanted, and above the second as irregular.
_STRONG_CORRELATION = 0.75
_EXTREME_CORRELATION = 0.9
# With fewer planes on the coarsest grid, a cell spans three or more of a second factor's standard deviations.
_FEWEST_PLANES = 5
# A price this many bars below the payoff is the payoff.
_SURELY_EXERCISED = 2
# A point counts as close to the exercise boundary from this nearness on, before errors are known.
_CLOSE = 0.4
# The fixed error, as a share of the time value, shows in a Greek as this many times that share of its scale.
_IN_A_GREEK = 3.0
# The time value is taken to be at least this share of the strike.
_LEAST_TIME_VALUE = 1e-3


def safety_factor(problem: Problem) -> float:
    """Return F, which is above 1 if the problem's errors follow the order of the scheme only loosely."""
    option, scales = problem.option, problem.scales
    start, table = min(problem.at.time), option.payoff_table
    # After each date or knot a few steps meet a kink or a sweeping boundary. Their error is nearer to first order,
    # and can cancel the mesh's in the correction.
    has_dates = problem.dividends_due or option.exercise_times or (option.exercise_start or 0) > start
    varies = not problem.model.is_smooth(problem.region) or problem.model.sharp_knots(start, option.maturity)
    # Exercise at a peak or a step can end at any time, unmarked by a date.
    has_peaks = option.exercise == "american" and not (table and table.is_convex)
    # A variance that collapses carries each kink unsmoothed across the mesh lines, at the correlation's slant.
    slant = abs(scales.correlation) if scales.feller_ratio < 1 else 0.0
    if has_dates or varies or has_peaks or slant > _EXTREME_CORRELATION:
        return SAFETY_IF_IRREGULAR
    return SAFETY_IF_SLANTED if slant > _STRONG_CORRELATION else 1.0


def _left_after_extrapolation(
    problem: Problem, first: Array, second: Array, is_coarse: bool = False
) -> Array:
    """Return the formula's first term at some nodes, from the two corrections there."""
    safety = SAFETY_IF_IRREGULAR if is_coarse else safety_factor(problem)
    correction = running_max(nearby(first), _FURTHER_NODES, axis=1)
    return safety * (OF_GAP * nearby(first - second) + OF_CORRECTION * correction)


@dataclass(frozen=True, eq=False)
class Truncation:
    """Bounds, in currency, on the error from cutting the domain off in spot and in variance."""

    spots: Array
    spot_error: Array
    variances: Array
    variance_error: Array


@dataclass(frozen=True, eq=False)
class ErrorEstimate:
    """What a solve knows of its errors beside its fields."""

    truncation: Truncation
    solver_error: float
    """The error from the penalty and the iterations, as a fraction of the price's size."""

    def fixed(self, problem: Problem, spot: Array, variance: Array) -> Array:
        """Return the part of the error that a finer grid does not lower: the truncation's and the solver's."""
        cut = self.truncation
        error = np.interp(spot, cut.spots, cut.spot_error) + np.interp(
            variance, cut.variances, cut.variance_error
        )
        return error + self.solver_error * price_size(problem, spot)

    def of(self, problem: Problem, snapshot: Snapshot) -> "_SnapshotError":
        return _SnapshotError(self, problem, snapshot)


@dataclass(eq=False)
class _SnapshotError:
    """Gives the error bars at one time."""

    estimate: ErrorEstimate
    problem: Problem
    snapshot: Snapshot

    @cached_property
    def _on_half_grid(self) -> Array:
        fine, half, third = self.snapshot.fields
        ratio = (len(fine.spots) - 1) / (len(third.spots) - 1)
        second = third.onto(half, self.snapshot.change(2), 4) / (ratio**2 - 1)
        is_coarse = third.cut is not None and len(third.cut.axis.nodes) < _FEWEST_PLANES
        return _left_after_extrapolation(self.problem, self.snapshot.last_change / 3, second, is_coarse)

    @cached_property
    def _between_planes(self) -> Array:
        return between_planes(self.problem, self.snapshot)

    def _discretization(self, spot: Array, variance: Array) -> Array:
        snapshot = self.snapshot
        error = linear(snapshot.fields[1], self._on_half_grid, spot, variance)
        error += snapshot.interpolation_error(spot, variance)
        error += between_spots(self.problem, snapshot, spot, variance)
        if snapshot.fine.cut:
            error += linear(snapshot.fine, self._between_planes, spot, variance)
        if not snapshot.extrapolate:
            error += np.abs(snapshot.correction(spot, variance))
        return np.where(snapshot.is_well_inside(spot, variance), 0.0, error)

    def __call__(self, spot: Array, variance: Array) -> Array:
        problem, snapshot = self.problem, self.snapshot
        if len(snapshot.fields) < 3:
            return np.full(spot.shape, np.nan)
        error = self._discretization(spot, variance)
        if may_exercise(problem, snapshot.time):
            highest = snapshot.price(spot, variance) + _SURELY_EXERCISED * error
            error = np.where(highest < problem.option.payoff_at(snapshot.time, spot, variance), 0.0, error)
        return error + self.estimate.fixed(problem, spot, variance)

    @cached_property
    def _of_derivatives(self) -> DerivativeErrors:
        snapshot = self.snapshot
        plain = [Snapshot([field], snapshot.kept, False).nodal_derivatives for field in snapshot.fields]
        return DerivativeErrors(snapshot, plain)

    def of_greeks(self, spot: Array, variance: Array, to_vega: Array) -> Array:
        problem, time = self.problem, self.snapshot.time
        if len(self.snapshot.fields) < 3:
            return np.full((4, len(spot)), np.nan)
        # The solver's error and the edges' vary on the same scales as the price.
        share = self.estimate.fixed(problem, spot, variance) / problem.option.strike
        share /= np.maximum(spot_spread(problem, time, variance), _LEAST_TIME_VALUE)
        floor = _IN_A_GREEK * share * greek_scales(problem, time, variance, np.zeros(1))
        return to_vega * self._of_derivatives(spot, variance) + floor


def requested_errors(surface: Surface) -> Array:
    """Return the whole error and its fixed part at the problem's points. Every rank has to call this."""
    parts = [
        (
            part.from_whole(time, spot, variance, Surface.error),
            part.estimate.fixed(part.problem, spot, variance),
        )
        for part, time, spot, variance in surface.requested()
    ]
    return np.hstack([np.zeros((2, 1)), *parts])


def errors_along_one_axis(surfaces: Sequence[Surface]) -> Array:
    """Estimate what one axis causes, from grids of 6, 3 and 2 times a base along it, in `requested_errors`'s order."""
    errors, problem = [np.zeros(1)], surfaces[0].problem
    for requests in zip(*(surface.requested() for surface in surfaces), strict=True):
        _, time, spot, variance = requests[0]
        fine, half, third = (part.snapshot(time) for part, *_ in requests)
        values = [snapshot.fine.onto(third.fine, snapshot.raw, 6) for snapshot in (fine, half)]
        error = _left_after_extrapolation(problem, (values[0] - values[1]) / 3, (values[0] - third.raw) / 8)
        errors.append(linear(third.fine, error, spot, variance))
        if fine.fine.cut:
            # This term falls only if the axis is the second factor's.
            finer, coarser = (
                linear(s.fine, between_planes(problem, s), spot, variance) for s in (fine, half)
            )
            errors[-1] += np.abs(coarser - finer) / 3
    return np.concatenate(errors)


def spots_near_boundary(surface: Surface) -> Array:
    """Return the requested spots close to the exercise boundary; if errors are known, those that miss `tol`."""
    allowed = surface.problem.engine.tolerance * surface.problem.option.strike

    def is_near(window: Surface, time: float, spot: Array, variance: Array) -> Array:
        snapshot = window.snapshot(time)
        nearness = snapshot.nearness_to_boundary(spot, variance)
        if len(window.fields) < 3:
            return (nearness > _CLOSE) & ~snapshot.is_well_inside(spot, variance)
        return (nearness > 0) & (window.error(time, spot, variance) > allowed)

    found = [spot[part.from_whole(time, spot, y, is_near)] for part, time, spot, y in surface.requested()]
    return np.unique(np.concatenate([np.empty(0), *found]))
