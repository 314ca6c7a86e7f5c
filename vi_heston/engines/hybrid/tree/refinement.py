"""Which levels to solve for one group of spots: those the user names, or as many as the tolerance takes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from vi_heston.arrays import Array
from vi_heston.engines.hybrid.tree.extrapolation import Holding, eliminate, extrapolate, jet
from vi_heston.engines.hybrid.tree.induction import Level, holding_value
from vi_heston.engines.hybrid.tree.plan import FIRST_LEVELS, HOPELESS_COARSENESS, MAX_WORK, Plan
from vi_heston.engines.run import Progress
from vi_heston.problem import Engine
from vi_heston.problem.bounds import exercise_value, price_size
from vi_heston.problem.scales import LEAST_VARIANCE
from vi_heston.results.greeks import greek_scales

_GIVEN_LEVELS = 3
_NUDGE = 1e-4
# The coarsest levels, on which theta and vega lean, overstate their error. See scripts/studies/greek_coverage.py.
_OF_SLOPES_CHANGE = 0.45


def is_fixed(engine: Engine) -> bool:
    return engine.steps is not None or engine.dx is not None


def wants_error(engine: Engine) -> bool:
    """Refinement to a tolerance always has an estimate. A fixed grid has one on request."""
    if not is_fixed(engine):
        return True
    if engine.estimate_error is not None:
        return engine.estimate_error
    return bool(engine.extrapolate) or engine.tol is not None or engine.greek_tol is not None


def largest_certain_levels(plan: Plan) -> list[Level]:
    """The finest levels that will be solved whatever their errors."""
    engine, levels = plan.problem.engine, []
    if is_fixed(engine):
        levels.append(plan.given(_GIVEN_LEVELS - 1 if engine.extrapolate else 0))
    if wants_error(engine) and not (is_fixed(engine) and engine.extrapolate):
        levels.append(plan.chosen(FIRST_LEVELS - 1))
    return levels


@dataclass(frozen=True)
class Refinement:
    plan: Plan
    progress: Progress
    _solved: dict[tuple[Level, float, float], BSpline] = field(default_factory=dict)

    def _solve(self, level: Level, later: float = 0.0, more_variance: float = 0.0) -> BSpline:
        plan, key = self.plan, (level, later, more_variance)
        if key not in self._solved:
            report = partial(self.progress, f"tree: {level.steps} steps, {level.grid.size} spots")
            moved = replace(level, schedule=level.schedule.started_later(later))
            values = holding_value(plan.problem, plan.domain.variance + more_variance, moved, report)
            self._solved[key] = make_interp_spline(level.grid.x, values, k=5)
        return self._solved[key]

    def _slopes(self, level: Level) -> list[BSpline]:
        """In time and in variance. The level is kept, so that its error all but cancels in the difference."""
        plan, curve = self.plan, self._solve(level)
        later = _NUDGE * float(np.diff(plan.schedule.dates)[0])
        more = _NUDGE * max(plan.domain.variance, plan.domain.core**2 / plan.schedule.horizon, LEAST_VARIANCE)
        # Equal steps on both sides of a date need no step to join their trees, so any nudge changes the scheme.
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
        plan, finest = self.plan, levels[-1]
        orders, reach = plan.orders(levels[-FIRST_LEVELS:]), plan.neighbourhood(levels[len(curves) - 1])
        return extrapolate(curves, plan.x, orders, reach, plan.coarseness(finest), plan.next_order, floor)

    def _price(self, levels: list[Level]) -> Array:
        """The best value and its error."""
        plan, finest, curves = self.plan, levels[-1], [self._solve(level) for level in levels]
        best, error = self._extrapolate(curves, levels, self._exercise_value)
        size = price_size(plan.problem, np.exp(plan.x))
        error += finest.loss * plan.problem.option.strike + 1e-14 * finest.steps * size
        if min(plan.orders(levels[-FIRST_LEVELS:])) == 1:
            error += plan.misplacement(finest, curves[-1])
        if plan.coarseness(finest) > 4:
            # Not even the finest level resembles the model, so the whole time value is in doubt.
            error = np.maximum(error, min(plan.domain.spread, 1) * size / 2)
        return np.array([best, error])

    def _best(self, levels: list[Level], with_greeks: bool = True) -> Holding:
        plan, price = self.plan, self._price(levels)
        if not with_greeks:
            return Holding(*np.stack([price, *[np.nan * price] * 4], axis=1))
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
        width, horizon = max(min(plan.domain.core, 1.0), 1e-100), plan.schedule.horizon
        spans = np.array([width, width**2, horizon, width**2 / horizon])[:, None]
        errors[3:] *= _OF_SLOPES_CHANGE
        errors[1:] += errors[0] / spans
        return Holding(values, errors)

    def _ladder(self, is_enough: Callable[[Holding, BSpline, float], bool]) -> tuple[Holding, BSpline, Level]:
        """Double the steps until `is_enough(best value, finest curve, work of one more level)`."""
        plan = self.plan
        levels = [plan.chosen(finer) for finer in range(FIRST_LEVELS - 1)]
        while True:
            levels.append(level := plan.chosen(len(levels)))
            best = self._best(levels, with_greeks=bool(plan.problem.engine.greek_tol))
            work = plan.work(plan.chosen(len(levels)))
            is_futile = work > MAX_WORK or plan.coarseness(level) >= HOPELESS_COARSENESS
            if is_futile or is_enough(best, self._solve(level), work):
                return self._best(levels), self._solve(level), level

    def _meets_tolerance(self, best: Holding) -> bool:
        problem, variance = self.plan.problem, np.array(self.plan.domain.variance)
        if problem.engine.greek_tol:
            greeks, errors = (rows[1:] for rows in best.in_spot(np.exp(self.plan.x)))
            greeks[-1], errors[-1] = 2 * variance**0.5 * greeks[-1], 2 * variance**0.5 * errors[-1]
            scales = greek_scales(problem, self.plan.schedule.dates[0], variance + 0 * self.plan.x, greeks)
            if (errors > problem.engine.greek_tol * scales).any():
                return False
        return bool(best.error.max() <= problem.engine.tolerance * problem.option.strike)

    def _to_tolerance(self) -> tuple[Holding, Level]:
        def reported(best: Holding, finest: BSpline) -> Holding:
            is_plain = self.plan.problem.engine.extrapolate is False
            return best.judging(jet(finest, self.plan.x)) if is_plain else best

        best, finest, level = self._ladder(
            lambda best, finest, _: self._meets_tolerance(reported(best, finest))
        )
        return reported(best, finest), level

    def _extrapolated(self) -> tuple[Holding, Level]:
        plan = self.plan
        if wants_error(plan.problem.engine):
            levels = [plan.given(finer) for finer in range(_GIVEN_LEVELS)]
            return self._best(levels), levels[-1]
        # The coarsest level only serves the error.
        levels = [plan.given(finer) for finer in range(1, _GIVEN_LEVELS)]
        jets = np.array([jet(self._solve(level), plan.x) for level in levels])
        return Holding.unchecked(eliminate(jets, (1,))[0]), levels[-1]

    def _plain(self) -> tuple[Holding, Level]:
        plan, level = self.plan, self.plan.given(0)
        plain = jet(self._solve(level), plan.x)
        if not wants_error(plan.problem.engine):
            return Holding.unchecked(plain), level

        def is_enough(best: Holding, _: BSpline, work: float) -> bool:
            is_sharp = bool(best.error.max() <= np.abs(plain[0] - best.jet[0]).max() / 2)
            return is_sharp or (self._meets_tolerance(best) and work > 4 * plan.work(level))

        # The user's grid may be too coarse to reveal its own error, so levels of our own judge it.
        return self._ladder(is_enough)[0].judging(plain), level

    def run(self) -> tuple[Holding, Level]:
        """The values, and the finest level behind them."""
        engine = self.plan.problem.engine
        if not is_fixed(engine):
            return self._to_tolerance()
        return self._extrapolated() if engine.extrapolate else self._plain()
