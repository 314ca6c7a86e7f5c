"""The error bar of a finite-element price. It needs only arrays, so that a saved run has its bars too.

Its constants come from scripts/studies/error_coverage.py, on the seeds below its default first one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.adaptivity.derivative_errors import NEAR, DerivativeErrors, nearby
from vi_heston.engines.fem.adaptivity.rate_misplacement import rate_misplacement
from vi_heston.problem import Problem
from vi_heston.problem.bounds import may_exercise, price_size
from vi_heston.results import Surface
from vi_heston.results.greeks import greek_scales, spot_spread
from vi_heston.results.interpolation import running_max
from vi_heston.results.snapshot import Snapshot, linear

# What is left after extrapolation is taken to fall at order 2.5 if the grids converge regularly, and at order 1 if
# not. The irregularity is that rest over the correction.
_ORDERS, _IRREGULARITIES = (2.5, 1.0), (0.4, 1.0)
# How far a node's error counts: in nodes along the spot, at the widest, and the share that the next line gets.
_WIDE, _NEXT_LINE = 6, 0.25
# The share of the interpolation's estimate that counts where the price is smooth.
_SMOOTH_INTERPOLATION = 0.5
# Without extrapolation the error is the correction that it would make, and a tenth more.
_PLAIN_MARGIN = 1.1
# Richardson's (4 u_h - u_2h) / 3 magnifies an error that does not follow its order by up to this.
_MAGNIFICATION = 5 / 3
# The variance of Y over its squared mean at which half of the misplacement is left.
_HALF_MIXED = 0.05
# The roughness from which a point counts as close to the exercise boundary, before errors are known.
_CLOSE = 0.4
# A price this many bars below the payoff is the payoff.
_SURELY_EXERCISED = 2
# The fixed error as a share of the time value, times this, is its share of a Greek. Small spreads count as the second.
_IN_A_GREEK, _LEAST_SPREAD = 3.0, 1e-3


class _Margins(NamedTuple):
    """What the estimate allows for two extrapolations that share an error by chance."""

    of_correction: float
    """A share of the correction at the point."""
    of_wide_correction: float
    of_wide_gap: float
    """Shares of the largest correction, and of the largest gap, in the wide neighbourhood."""
    most_corrections: float
    """Noise swells the gap, but grids that converge at all leave no more than this many corrections."""


_REGULAR, _ERRATIC = _Margins(0.04, 0.0, 0.25, 1.5), _Margins(0.04, 0.2, 1.0, 8.0)
_STRONG_CORRELATION = 0.75
# With fewer on the coarsest grid, a cell spans three or more of the short rate's standard deviations.
_FEWEST_PLANES = 5


def _margins(problem: Problem) -> _Margins:
    option, start, table, scales = (
        problem.option,
        min(problem.at.time),
        problem.option.payoff_table,
        problem.scales,
    )
    # After each date or knot a few steps meet a kink or a sweeping boundary. Their error is nearer to first order,
    # and can cancel the mesh's in the correction.
    has_dates = problem.dividends_due or option.exercise_times or (option.exercise_start or 0) > start
    varies = not problem.model.is_smooth(problem.region) or problem.model.sharp_knots(start, option.maturity)
    # Exercise at a peak or a step can end at any time, unmarked by a date.
    has_peaks = option.exercise == "american" and not (table and table.is_convex)
    # A variance that collapses carries each kink unsmoothed across the mesh lines, at the correlation's slant.
    is_slanted = abs(scales.correlation) > _STRONG_CORRELATION and scales.feller_ratio < 1
    return _ERRATIC if has_dates or varies or has_peaks or is_slanted else _REGULAR


_nearby = partial(nearby, next_line=_NEXT_LINE)


@dataclass(frozen=True, eq=False)
class Truncation:
    """Bounds, in currency, on the error from cutting the domain off in spot and in variance."""

    spots: Array
    spot_error: Array
    variances: Array
    variance_error: Array


@dataclass(frozen=True, eq=False)
class ErrorEstimate:
    truncation: Truncation
    solver_error: float
    """From the penalty and the iterations, as a fraction of the price's size."""

    def fixed(self, problem: Problem, spot: Array, variance: Array) -> Array:
        """The part of the error that a finer grid does not lower."""
        cut = self.truncation
        error = np.interp(spot, cut.spots, cut.spot_error) + np.interp(
            variance, cut.variances, cut.variance_error
        )
        return error + self.solver_error * price_size(problem, spot)

    def of(self, problem: Problem, snapshot: Snapshot) -> "_SnapshotError":
        return _SnapshotError(self, problem, snapshot)


@dataclass(eq=False)
class _SnapshotError:
    estimate: ErrorEstimate
    problem: Problem
    snapshot: Snapshot

    @cached_property
    def _after_extrapolation(self) -> Array:
        """The error that is left, at the half grid's nodes.

        The third grid gives a second extrapolation. If what is left falls as h^p, the first one's error
        is a known multiple of the gap between the two.
        """
        (fine, half, third), margins = self.snapshot.fields, _margins(self.problem)
        if third.whole and len(third.whole.offsets) < _FEWEST_PLANES:
            margins = _ERRATIC
        coarseness = (len(fine.spots) - 1) / (len(third.spots) - 1)
        first = self.snapshot.last_change / 3
        second = third.onto(half, self.snapshot.change(2), 4) / (coarseness**2 - 1)

        def left_at(order: float, ratio: float) -> float:
            return 1 - (ratio**order - 1) / (ratio**2 - 1)

        factors = [abs(left_at(p, 2) / (left_at(p, 2) - left_at(p, coarseness))) for p in _ORDERS]
        gap, correction = _nearby(first - second), _nearby(first)
        estimate = gap * np.interp(factors[0] * gap / (correction + 1e-300), _IRREGULARITIES, factors)
        estimate += margins.of_correction * running_max(correction, 1, axis=0)
        estimate += margins.of_wide_gap * running_max(running_max(gap, _WIDE, axis=1), NEAR, axis=0)
        most = margins.most_corrections * np.maximum(correction, _nearby(second))
        return np.minimum(estimate, most) + margins.of_wide_correction * running_max(
            correction, _WIDE, axis=1
        )

    def _misplacement(self, spot: Array, variance: Array) -> Array:
        """Gamma h^2 / 8: what the exercise region's edge costs by lying up to half a cell from a node.

        Three grids can be wrong alike in that, unless the variance diffuses and averages it over the lines.
        """
        snapshot, scales, fine = self.snapshot, self.problem.scales, self.snapshot.fine
        horizon = self.problem.option.maturity - snapshot.time
        level = scales.mean_integrated_variance(variance, horizon) / scales.loading + 1e-300
        mixing = scales.roughness**2 * scales.memory(horizon) * horizon
        width = np.interp(spot, fine.spots, np.gradient(fine.spots))
        gamma = np.abs(linear(fine, snapshot.nodal_derivatives[1], spot, variance))
        return _MAGNIFICATION * level / (level + mixing / _HALF_MIXED) * gamma * width**2 / 8

    @cached_property
    def _between_planes(self) -> Array:
        return rate_misplacement(self.problem, self.snapshot)

    def _discretization(self, spot: Array, variance: Array) -> Array:
        snapshot, roughness = self.snapshot, self.snapshot.roughness(spot, variance)
        error = linear(snapshot.fields[1], self._after_extrapolation, spot, variance)
        error += (_SMOOTH_INTERPOLATION + roughness) * snapshot.interpolation_error(spot, variance)
        if roughness.any():
            error += roughness * self._misplacement(spot, variance)
        if snapshot.fine.whole:
            error += linear(snapshot.fine, self._between_planes, spot, variance)
        if not snapshot.extrapolate:
            error += _PLAIN_MARGIN * np.abs(snapshot.correction(spot, variance))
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
        share /= np.maximum(spot_spread(problem, time, variance), _LEAST_SPREAD)
        floor = _IN_A_GREEK * share * greek_scales(problem, time, variance, np.zeros(1))
        return to_vega * self._of_derivatives(spot, variance) + floor


def requested_errors(surface: Surface) -> Array:
    """The whole error and its fixed part, at the problem's points."""
    parts = [
        (part.error(time, spot, variance), part.estimate.fixed(part.problem, spot, variance))
        for part, time, spot, variance in surface.requested()
    ]
    return np.hstack([np.zeros((2, 1)), *parts])


def errors_along_one_axis(surfaces: Sequence[Surface]) -> Array:
    """The estimate, roughly, from grids of 6, 3 and 2 times a base along one axis, in `requested_errors`'s order."""
    errors, margins = [np.zeros(1)], _margins(problem := surfaces[0].problem)
    for requests in zip(*(surface.requested() for surface in surfaces), strict=True):
        _, time, spot, variance = requests[0]
        fine, half, third = (part.snapshot(time) for part, *_ in requests)
        values = [snapshot.fine.onto(third.fine, snapshot.raw, 6) for snapshot in (fine, half)]
        first, second = (values[0] - values[1]) / 3, (values[0] - third.raw) / 8
        error = 2 * _nearby(first - second) + (margins.of_correction + margins.of_wide_correction) * _nearby(
            first
        )
        errors.append(linear(third.fine, error, spot, variance))
        if fine.fine.whole:
            # It falls only if this axis is the rate's.
            finer, coarser = (
                linear(s.fine, rate_misplacement(problem, s), spot, variance) for s in (fine, half)
            )
            errors[-1] += np.abs(coarser - finer) / 3
    return np.concatenate(errors)


def rough_spots(surface: Surface) -> Array:
    """The requested spots close to the exercise boundary; if errors are known, those that miss the tolerance."""
    allowed, found = surface.problem.engine.tolerance * surface.problem.option.strike, [np.empty(0)]
    for part, time, spot, variance in surface.requested():
        snapshot = part.snapshot(time)
        if len(surface.fields) < 3:
            is_close = snapshot.roughness(spot, variance) > _CLOSE
            found.append(spot[is_close & ~snapshot.is_well_inside(spot, variance)])
        else:
            found.append(
                spot[(snapshot.roughness(spot, variance) > 0) & (part.error(time, spot, variance) > allowed)]
            )
    return np.unique(np.concatenate(found))
