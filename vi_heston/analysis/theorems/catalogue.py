"""This module lists every theorem with its assumptions, and runs the checks."""

from collections.abc import Iterator, Sequence
from itertools import count

from vi_heston.analysis.theorems import assumptions as needs
from vi_heston.analysis.theorems import form, free_boundary, inequality, shape, solver_form, stopping
from vi_heston.analysis.theorems.check import Check, Finding, Theorem
from vi_heston.analysis.theorems.evidence import Evidence
from vi_heston.engines.run import Run
from vi_heston.errors import SolveError
from vi_heston.parallel import map_over_ranks

_OBSTACLE = (needs.diffusion, needs.american)
_PLAIN = (needs.diffusion, needs.american_or_european, needs.call_or_put)
_PLAIN_AMERICAN = (*_OBSTACLE, needs.call_or_put)
_ONE_EDGE = (*_PLAIN_AMERICAN, needs.flat_rates, needs.early_exercise, needs.volatility)
_CONVEX = (*_PLAIN, needs.no_leverage)
_CONVEX_EDGE = (*_ONE_EDGE, needs.no_leverage)

THEOREMS = (
    Theorem("solver-form", solver_form.solver_form, ()),
    Theorem("integration-by-parts", form.integration_by_parts, (needs.thesis_space,)),
    Theorem("continuity", form.continuity, (needs.thesis_space,)),
    Theorem("garding", form.garding, (needs.thesis_space,)),
    Theorem("coercivity", form.coercivity, (needs.thesis_space,)),
    Theorem("complementarity", inequality.complementarity, _OBSTACLE),
    Theorem("bounds", inequality.bounds, _PLAIN),
    Theorem("penalty-bound", inequality.penalty_bound, _OBSTACLE),
    Theorem("comparison-in-obstacle", inequality.comparison_in_obstacle, _OBSTACLE),
    Theorem("comparison-in-source", inequality.comparison_in_source, _OBSTACLE),
    Theorem("decreasing-iteration", inequality.decreasing_iteration, _PLAIN_AMERICAN),
    Theorem("weight-independence", form.weight_independence, ()),
    Theorem("semigroup", form.semigroup, (needs.heston,)),
    Theorem("optimal-stopping", stopping.optimal_stopping, _PLAIN_AMERICAN),
    Theorem("monotone-in-time", shape.monotone_in_time, (*_PLAIN_AMERICAN, needs.steady)),
    Theorem("monotone-in-variance", shape.monotone_in_variance, _CONVEX),
    Theorem("monotone-in-spot", shape.monotone_in_spot, _PLAIN),
    Theorem("convex", shape.convex, _CONVEX),
    Theorem("strictly-convex", shape.strictly_convex, _CONVEX_EDGE),
    Theorem("lipschitz-in-log-spot", shape.lipschitz_in_log_spot, _CONVEX),
    Theorem("holder-in-variance", shape.holder_in_variance, (*_PLAIN, needs.heston)),
    Theorem("boundary-inside", free_boundary.boundary_inside, _CONVEX_EDGE),
    Theorem("boundary-monotone-in-time", free_boundary.boundary_in_time, (*_ONE_EDGE, needs.steady)),
    Theorem("boundary-monotone-in-variance", free_boundary.boundary_in_variance, _CONVEX_EDGE),
    Theorem("early-exercise-premium", stopping.early_exercise_premium, _ONE_EDGE),
    Theorem("smooth-fit-in-spot", free_boundary.smooth_fit_in_spot, _ONE_EDGE),
    Theorem("smooth-fit-in-variance", free_boundary.smooth_fit_in_variance, (*_ONE_EDGE, needs.feller)),
    Theorem("gamma-jump", free_boundary.gamma_jump, _ONE_EDGE),
    Theorem("put-call-symmetry", shape.put_call_symmetry, (*_PLAIN, needs.heston, needs.mirror_image)),
)


def check_all(evidence: Evidence, run: Run, is_solver_wrong: bool) -> tuple[Check, ...]:
    """Run every check. Each module's checks go to one rank, because they share their solves."""

    def check(theorem: Theorem) -> Check:
        try:
            return theorem.check(evidence)
        except SolveError as error:
            if not is_solver_wrong:
                raise
            return theorem.report(Finding("inconclusive", detail=str(error)))

    def work(groups: Sequence[list[Theorem]]) -> Iterator[list[Check]]:
        done = count()
        total = sum(map(len, groups))
        for group in groups:
            checks = []
            for theorem in group:
                run.progress("checks", next(done), total)
                checks.append(check(theorem))
            yield checks

    modules = dict.fromkeys(theorem.measure.__module__ for theorem in THEOREMS)
    parts = map_over_ranks(
        run.comm, work, [[t for t in THEOREMS if t.measure.__module__ == m] for m in modules]
    )
    checks = {found.name: found for part in parts for found in part}
    return tuple(checks[theorem.name] for theorem in THEOREMS)
