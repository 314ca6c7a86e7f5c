"""Solve the levels for one group of spots: those that the user names, or as many as the tolerance takes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from vi_heston.arrays import Array
from vi_heston.engines.hybrid.tree.extrapolation import ContinuationValue, eliminate, extrapolate, jet
from vi_heston.engines.hybrid.tree.induction import Level, continuation_value
from vi_heston.engines.hybrid.tree.plan import FIRST_LEVELS, HOPELESS_COARSENESS, MAX_WORK, Plan
from vi_heston.engines.run import Progress
from vi_heston.problem import Engine
from vi_heston.problem.bounds import exercise_value, price_size
from vi_heston.problem.scales import LEAST_VARIANCE
from vi_heston.results.greeks import greek_scales

# Extrapolation from the user's grid spans this many levels.
_GIVEN_LEVELS = 3
# Theta and vega are differences over this share of a typical time and variance.
_RELATIVE_BUMP = 1e-4
# Theta and vega lean on the coarsest levels, which overstate their error, so it is scaled by this. See
# scripts/studies/greek_coverage.py.
_THETA_VEGA_ERROR_FACTOR = 0.45


def is_fixed(engine: Engine) -> bool:
    """Return whether the user has fixed the grid, by its steps or its dx."""
    return engine.steps is not None or engine.dx is not None


def wants_error(engine: Engine) -> bool:
    """Return whether to estimate the error: always when refining to a tolerance, and on request on a fixed grid."""
    if not is_fixed(engine):
        return True
    if engine.estimate_error is not None:
        return engine.estimate_error
    return bool(engine.extrapolate) or engine.tol is not None or engine.greek_tol is not None


def largest_certain_levels(plan: Plan) -> list[Level]:
    """Return the finest levels that will be solved whatever their errors."""
    engine = plan.problem.engine
    levels = []
    if is_fixed(engine):
        levels.append(plan.given(_GIVEN_LEVELS - 1 if engine.extrapolate else 0))
    if wants_error(engine) and not (is_fixed(engine) and engine.extrapolate):
        levels.append(plan.chosen(FIRST_LEVELS - 1))
    return levels


@dataclass(frozen=True)
class Refinement:
    """A refinement solves a plan's levels, each only once, and combines them into values with errors."""

    plan: Plan
    progress: Progress
    _solved: dict[tuple[Level, float, float], BSpline] = field(default_factory=dict)

    def _solve(self, level: Level, later: float = 0.0, variance_bump: float = 0.0) -> BSpline:
        """Return a level's continuation value as a quintic spline in the log spot.

        The start is delayed by `later`, and the starting variance is raised by `variance_bump`.
        """
        plan = self.plan
        key = (level, later, variance_bump)
        if key not in self._solved:
            report = partial(self.progress, f"tree: {level.steps} steps, {level.grid.size} spots")
            moved = replace(level, schedule=level.schedule.started_later(later))
            values = continuation_value(plan.problem, plan.domain.variance + variance_bump, moved, report)
            self._solved[key] = make_interp_spline(level.grid.x, values, k=5)
        return self._solved[key]

    def _slopes(self, level: Level) -> list[BSpline]:
        """Return the derivatives in time and in variance, by forward differences.

        Both solves of a difference use the same level, so that its error all but cancels.
        """
        plan = self.plan
        curve = self._solve(level)
        later = _RELATIVE_BUMP * float(np.diff(plan.schedule.dates)[0])
        more = _RELATIVE_BUMP * max(
            plan.domain.variance, plan.domain.core**2 / plan.schedule.horizon, LEAST_VARIANCE
        )
        # Equal steps on both sides of a date need no step to join their trees, so any bump changes the
        # scheme. With dates, both solves are therefore bumped.
        first = later if plan.schedule.events else 0.0
        in_time = (self._solve(level, first + later).c - self._solve(level, first).c) / later
        in_variance = (self._solve(level, 0.0, more).c - curve.c) / more
        return [BSpline(curve.t, slopes, curve.k) for slopes in (in_time, in_variance)]

    def _exercise_value(self, x: Array) -> Array:
        plan = self.plan
        return exercise_value(plan.problem, plan.schedule.dates[0], np.exp(x), plan.domain.variance).price

    def _extrapolate(
        self, curves: Sequence[BSpline], levels: list[Level], floor: Callable[[Array], Array] | None = None
    ) -> Array:
        plan = self.plan
        finest = levels[-1]
        orders = plan.orders(levels[-FIRST_LEVELS:])
        reach = plan.neighbourhood(levels[len(curves) - 1])
        return extrapolate(curves, plan.x, orders, reach, plan.coarseness(finest), plan.next_order, floor)

    def _price(self, levels: list[Level]) -> Array:
        """Return the extrapolated value and its error.

        The error includes the grid's edges, rounding and misplaced peaks.
        """
        plan = self.plan
        finest = levels[-1]
        curves = [self._solve(level) for level in levels]
        best, error = self._extrapolate(curves, levels, self._exercise_value)
        size = price_size(plan.problem, np.exp(plan.x))
        error += finest.loss * plan.problem.option.strike + 1e-14 * finest.steps * size
        if min(plan.orders(levels[-FIRST_LEVELS:])) == 1:
            error += plan.peak_location_error(finest, curves[-1])
        if plan.coarseness(finest) > 4:
            # Not even the finest level resembles the model, so the whole time value is in doubt.
            error = np.maximum(error, min(plan.domain.spread, 1) * size / 2)
        return np.array([best, error])

    def _best(self, levels: list[Level], with_greeks: bool = True) -> ContinuationValue:
        """Return the extrapolated value and its derivatives, with their errors.

        Without Greeks the derivatives are NaN.
        """
        plan = self.plan
        price = self._price(levels)
        if not with_greeks:
            return ContinuationValue(*np.stack([price, *[np.nan * price] * 4], axis=1))
        rows = [
            self._extrapolate([self._solve(level).derivative(n) for level in levels], levels) for n in (1, 2)
        ]
        # Without the finest level, theta and vega add half to the work.
        cheaper = levels if plan.problem.engine.greek_tol or len(levels) < FIRST_LEVELS else levels[:-1]
        rows += [
            self._extrapolate(curves, levels) for curves in zip(*map(self._slopes, cheaper), strict=True)
        ]
        values, errors = np.stack([price, *rows], axis=1)
        # What the levels do not show of the price's error varies over about one spread of the spot.
        width = max(min(plan.domain.core, 1.0), 1e-100)
        horizon = plan.schedule.horizon
        spans = np.array([width, width**2, horizon, width**2 / horizon])[:, None]
        errors[3:] *= _THETA_VEGA_ERROR_FACTOR
        errors[1:] += errors[0] / spans
        return ContinuationValue(values, errors)

    def _refine_until(
        self, is_enough: Callable[[ContinuationValue, BSpline, float], bool]
    ) -> tuple[ContinuationValue, BSpline, Level]:
        """Double the steps until `is_enough(best value, finest curve, work of one more level)`.

        Refinement also stops at the work limit, or if no grid can resolve the model. Return the best value,
        the finest curve and the finest level.
        """
        plan = self.plan
        levels = [plan.chosen(finer) for finer in range(FIRST_LEVELS - 1)]
        while True:
            levels.append(level := plan.chosen(len(levels)))
            best = self._best(levels, with_greeks=bool(plan.problem.engine.greek_tol))
            work = plan.work(plan.chosen(len(levels)))
            is_futile = work > MAX_WORK or plan.coarseness(level) >= HOPELESS_COARSENESS
            if is_futile or is_enough(best, self._solve(level), work):
                return self._best(levels), self._solve(level), level

    def _meets_tolerance(self, best: ContinuationValue) -> bool:
        problem = self.plan.problem
        variance = np.array(self.plan.domain.variance)
        if problem.engine.greek_tol:
            greeks, errors = (rows[1:] for rows in best.in_spot(np.exp(self.plan.x)))
            greeks[-1], errors[-1] = 2 * variance**0.5 * greeks[-1], 2 * variance**0.5 * errors[-1]
            scales = greek_scales(problem, self.plan.schedule.dates[0], variance + 0 * self.plan.x, greeks)
            if (errors > problem.engine.greek_tol * scales).any():
                return False
        return bool(best.error.max() <= problem.engine.tolerance * problem.option.strike)

    def _to_tolerance(self) -> tuple[ContinuationValue, Level]:
        """Refine until the values to be reported meet the tolerance."""

        def reported(best: ContinuationValue, finest: BSpline) -> ContinuationValue:
            is_plain = self.plan.problem.engine.extrapolate is False
            return best.as_reference_for(jet(finest, self.plan.x)) if is_plain else best

        best, finest, level = self._refine_until(
            lambda best, finest, _: self._meets_tolerance(reported(best, finest))
        )
        return reported(best, finest), level

    def _extrapolated(self) -> tuple[ContinuationValue, Level]:
        """Extrapolate from refinements of the user's grid."""
        plan = self.plan
        if wants_error(plan.problem.engine):
            levels = [plan.given(finer) for finer in range(_GIVEN_LEVELS)]
            return self._best(levels), levels[-1]
        # The coarsest level only serves the error.
        levels = [plan.given(finer) for finer in range(1, _GIVEN_LEVELS)]
        jets = np.array([jet(self._solve(level), plan.x) for level in levels])
        return ContinuationValue.unchecked(eliminate(jets, (1,))[0]), levels[-1]

    def _plain(self) -> tuple[ContinuationValue, Level]:
        """Solve on the user's grid alone, and estimate its error if that is wanted."""
        plan = self.plan
        level = self.plan.given(0)
        plain = jet(self._solve(level), plan.x)
        if not wants_error(plan.problem.engine):
            return ContinuationValue.unchecked(plain), level

        def is_enough(best: ContinuationValue, _: BSpline, work: float) -> bool:
            is_sharp = bool(best.error.max() <= np.abs(plain[0] - best.jet[0]).max() / 2)
            return is_sharp or (self._meets_tolerance(best) and work > 4 * plan.work(level))

        # The user's grid may be too coarse to reveal its own error, so levels of our own judge it.
        return self._refine_until(is_enough)[0].as_reference_for(plain), level

    def run(self) -> tuple[ContinuationValue, Level]:
        """Return the values, and the finest level behind them."""
        engine = self.plan.problem.engine
        if not is_fixed(engine):
            return self._to_tolerance()
        return self._extrapolated() if engine.extrapolate else self._plain()
