"""The thesis's theorems, checked on one problem."""

from dataclasses import dataclass, field
from typing import Any

from vi_heston.analysis.boundary import boundary
from vi_heston.analysis.theorems import assumptions as needs
from vi_heston.analysis.theorems import form, free_boundary, inequality, shape, solver_form, stopping
from vi_heston.analysis.theorems.check import Check, Finding, Theorem
from vi_heston.analysis.theorems.evidence import Evidence
from vi_heston.engines import make_run
from vi_heston.engines.run import Progress, Run
from vi_heston.errors import InputError, SolveError
from vi_heston.parallel import Comm, on_first_rank, together
from vi_heston.problem import Problem
from vi_heston.problem.table import invalid
from vi_heston.results.boundary import Boundary
from vi_heston.results.result import document

_OBSTACLE = (needs.heston, needs.american)
_PLAIN = (needs.heston, needs.american_or_european, needs.call_or_put)
_PLAIN_AMERICAN = (*_OBSTACLE, needs.call_or_put)
_ONE_EDGE = (*_PLAIN_AMERICAN, needs.flat_rates, needs.early_exercise, needs.volatility)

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
    Theorem("semigroup", form.semigroup, ()),
    Theorem("optimal-stopping", stopping.optimal_stopping, _PLAIN_AMERICAN),
    Theorem("monotone-in-time", shape.monotone_in_time, (*_PLAIN_AMERICAN, needs.flat_rates)),
    Theorem("monotone-in-variance", shape.monotone_in_variance, _PLAIN),
    Theorem("monotone-in-spot", shape.monotone_in_spot, _PLAIN),
    Theorem("convex", shape.convex, _PLAIN),
    Theorem("strictly-convex", shape.strictly_convex, _ONE_EDGE),
    Theorem("lipschitz-in-log-spot", shape.lipschitz_in_log_spot, _PLAIN),
    Theorem("holder-in-variance", shape.holder_in_variance, _PLAIN),
    Theorem("boundary-inside", free_boundary.boundary_inside, _ONE_EDGE),
    Theorem("boundary-monotone-in-time", free_boundary.boundary_in_time, _ONE_EDGE),
    Theorem("boundary-monotone-in-variance", free_boundary.boundary_in_variance, _ONE_EDGE),
    Theorem("early-exercise-premium", stopping.early_exercise_premium, _ONE_EDGE),
    Theorem("smooth-fit-in-spot", free_boundary.smooth_fit_in_spot, _ONE_EDGE),
    Theorem("smooth-fit-in-variance", free_boundary.smooth_fit_in_variance, (*_ONE_EDGE, needs.feller)),
    Theorem("gamma-jump", free_boundary.gamma_jump, _ONE_EDGE),
    Theorem("put-call-symmetry", shape.put_call_symmetry, (*_PLAIN, needs.mirror_image)),
)


@dataclass(frozen=True, eq=False)
class Verification:
    problem: Problem
    checks: tuple[Check, ...]
    boundary: Boundary = field(repr=False)
    warnings: tuple[str, ...] = ()

    @property
    def failures(self) -> tuple[Check, ...]:
        return tuple(check for check in self.checks if check.status == "fails")

    def to_dict(self) -> dict[str, Any]:
        checks = [vars(check).copy() for check in self.checks]
        return document(
            self.problem, checks=checks, stats=dict(self.boundary.result.stats), warnings=list(self.warnings)
        )


def _checks(evidence: Evidence, run: Run, is_solver_wrong: bool) -> tuple[Check, ...]:
    """Ranks share the modules, since the checks from one module share their solves."""
    modules = list(dict.fromkeys(theorem.measure.__module__ for theorem in THEOREMS))
    own = [
        theorem
        for theorem in THEOREMS
        if theorem.measure.__module__ in modules[run.comm.rank :: run.comm.size]
    ]
    checks = {}
    with together(run.comm):
        for done, theorem in enumerate(own):
            run.progress("checks", done, len(own))
            try:
                checks[theorem.name] = theorem.check(evidence)
            except SolveError as error:
                if not is_solver_wrong:
                    raise
                checks[theorem.name] = theorem.report(Finding("inconclusive", detail=str(error)))
    checks = {name: check for part in run.comm.allgather(checks) for name, check in part.items()}
    return tuple(checks[theorem.name] for theorem in THEOREMS)


def verify(problem: Problem, *, comm: Comm | None = None, progress: Progress | None = None) -> Verification:
    """Solve the problem by finite elements, and put each theorem to the raw solution. Ranks share the checks."""
    if problem.engine.name != "fem":
        raise InputError(f'engine.name = "{problem.engine.name}" cannot be verified: it must be "fem".')
    if problem.option.maturity == 0:
        raise invalid("option.maturity", 0, "above 0 for there to be anything to verify")
    if min(problem.at.time) >= problem.option.maturity * (1 - 1e-9):
        raise invalid("at.time", problem.at.time, "before the maturity for there to be anything to verify")
    run = make_run(comm, progress)
    # A wrong form can keep the solve from converging, so it is looked for first, and not refined for long.
    general = on_first_rank(run.comm, solver_form.every_term)
    is_solver_wrong = general.status == "fails"
    settings = {"engine.estimate_error": None} | ({"engine.max_unknowns": 2000} if is_solver_wrong else {})
    try:
        solved = boundary(problem.replace(settings), comm=run.comm, progress=run.progress)
    except SolveError as error:
        if not is_solver_wrong:
            raise
        raise SolveError(
            f"the check solver-form fails: the solver's matrices are {general.measured:.2g} of a row away from the "
            "generator's, and the solve broke down. This is a fault in vi-heston, not in the problem."
        ) from error
    checks = _checks(Evidence(problem, solved), run, is_solver_wrong)
    return Verification(problem, checks, solved, solved.result.warnings)
