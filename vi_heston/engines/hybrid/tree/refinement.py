"""Which levels to solve for one group of spots: those the user names, or as many as the tolerance takes."""

from collections.abc import Callable
from dataclasses import dataclass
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

_GIVEN_LEVELS = 3


def is_fixed(engine: Engine) -> bool:
    return engine.steps is not None or engine.dx is not None


def wants_error(engine: Engine) -> bool:
    """Refinement to a tolerance always has an estimate. A fixed grid has one on request."""
    if not is_fixed(engine):
        return True
    if engine.estimate_error is not None:
        return engine.estimate_error
    return bool(engine.extrapolate) or engine.tol is not None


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

    def _solve(self, level: Level) -> BSpline:
        plan = self.plan
        report = partial(self.progress, f"tree: {level.steps} steps, {level.grid.size} spots")
        values = holding_value(plan.problem, plan.domain.variance, level, report)
        return make_interp_spline(level.grid.x, values, k=5)

    def _exercise_value(self, x: Array) -> Array:
        plan = self.plan
        return exercise_value(plan.problem, plan.schedule.dates[0], np.exp(x), plan.domain.variance).price

    def _best(self, curves: list[BSpline], levels: list[Level]) -> Holding:
        plan, finest = self.plan, levels[-1]
        coarseness, orders = plan.coarseness(finest), plan.orders(levels[-FIRST_LEVELS:])
        best = extrapolate(
            curves,
            plan.x,
            orders,
            plan.neighbourhood(finest),
            self._exercise_value,
            coarseness,
            plan.next_order,
        )
        size = price_size(plan.problem, np.exp(plan.x))
        error = best.error + finest.loss * plan.problem.option.strike + 1e-14 * finest.steps * size
        if min(orders) == 1:
            error += plan.misplacement(finest, curves[-1])
        if coarseness > 4:
            # Not even the finest level resembles the model, so the whole time value is in doubt.
            error = np.maximum(error, min(plan.domain.spread, 1) * size / 2)
        return Holding(best.jet, error)

    def _ladder(self, is_enough: Callable[[Holding, BSpline, float], bool]) -> tuple[Holding, BSpline, Level]:
        """Double the steps until `is_enough(best value, finest curve, work of one more level)`."""
        plan = self.plan
        levels = [plan.chosen(finer) for finer in range(FIRST_LEVELS - 1)]
        curves = [self._solve(level) for level in levels]
        while True:
            levels.append(level := plan.chosen(len(curves)))
            curves.append(self._solve(level))
            best, work = self._best(curves, levels), plan.work(plan.chosen(len(curves)))
            is_futile = work > MAX_WORK or plan.coarseness(level) >= HOPELESS_COARSENESS
            if is_futile or is_enough(best, curves[-1], work):
                return best, curves[-1], level

    def _meets_tolerance(self, best: Holding) -> bool:
        problem = self.plan.problem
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
            return self._best([self._solve(level) for level in levels], levels), levels[-1]
        # The coarsest level only serves the error.
        levels = [plan.given(finer) for finer in range(1, _GIVEN_LEVELS)]
        jets = np.array([jet(self._solve(level), plan.x) for level in levels])
        return Holding(eliminate(jets, (1,))[0], np.zeros(len(plan.x))), levels[-1]

    def _plain(self) -> tuple[Holding, Level]:
        plan, level = self.plan, self.plan.given(0)
        plain = jet(self._solve(level), plan.x)
        if not wants_error(plan.problem.engine):
            return Holding(plain, np.zeros(len(plan.x))), level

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
