"""The thesis's theorems, checked on one problem."""

from dataclasses import dataclass, field
from typing import Any

from vi_heston.analysis.boundary import boundary
from vi_heston.analysis.theorems import assumptions as needs
from vi_heston.analysis.theorems import form, free_boundary, inequality, shape, stopping
from vi_heston.analysis.theorems.check import Check, Theorem
from vi_heston.analysis.theorems.evidence import Evidence
from vi_heston.engines import make_run
from vi_heston.engines.run import Progress
from vi_heston.errors import InputError
from vi_heston.parallel import Comm, together
from vi_heston.problem import Problem
from vi_heston.problem.table import invalid
from vi_heston.results.boundary import Boundary
from vi_heston.results.result import document

_OBSTACLE = (needs.heston, needs.american)
_PLAIN = (needs.heston, needs.not_bermudan, needs.call_or_put)
_PLAIN_AMERICAN = (*_OBSTACLE, needs.call_or_put)
_ONE_EDGE = (*_PLAIN_AMERICAN, needs.flat_rates, needs.early_exercise)

THEOREMS = (
    Theorem("integration-by-parts", form.integration_by_parts, (needs.vol_of_vol,)),
    Theorem("continuity", form.continuity, (needs.vol_of_vol,)),
    Theorem("garding", form.garding, (needs.vol_of_vol,)),
    Theorem("coercivity", form.coercivity, (needs.vol_of_vol,)),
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


def verify(problem: Problem, *, comm: Comm | None = None, progress: Progress | None = None) -> Verification:
    """Solve the problem by finite elements, and put each theorem to the raw solution. Ranks share the checks."""
    if problem.engine.name != "fem":
        raise InputError(f'engine.name = "{problem.engine.name}" cannot be verified: it must be "fem".')
    if min(problem.at.time) >= problem.option.maturity * (1 - 1e-9):
        raise invalid("at.time", problem.at.time, "before the maturity for there to be anything to verify")
    run, checks = make_run(comm, progress), {}
    solved = boundary(problem.replace({"engine.estimate_error": None}), comm=run.comm, progress=run.progress)
    evidence = Evidence(problem, solved)
    # Checks from one module share their solves.
    modules = list(dict.fromkeys(theorem.measure.__module__ for theorem in THEOREMS))[
        run.comm.rank :: run.comm.size
    ]
    own = [theorem for theorem in THEOREMS if theorem.measure.__module__ in modules]
    with together(run.comm):
        for done, theorem in enumerate(own):
            run.progress("checks", done, len(own))
            checks[theorem.name] = theorem.check(evidence)
    checks = {name: check for part in run.comm.allgather(checks) for name, check in part.items()}
    return Verification(
        problem, tuple(checks[theorem.name] for theorem in THEOREMS), solved, solved.result.warnings
    )
