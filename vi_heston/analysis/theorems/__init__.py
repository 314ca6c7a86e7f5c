"""This package checks the thesis's theorems, and the user's claims, numerically on one problem."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from vi_heston.analysis.boundary import find_boundary
from vi_heston.analysis.claims.claim import OF_BOUNDARY, Claim, parse_claims
from vi_heston.analysis.theorems.check import Check
from vi_heston.engines import importing, make_run
from vi_heston.engines.run import Progress, Run
from vi_heston.errors import InputError, SolveError, invalid
from vi_heston.parallel import Comm, on_first_rank
from vi_heston.problem import Problem
from vi_heston.problem.parameters import TIME
from vi_heston.results.boundary import Boundary
from vi_heston.results.display import Tabular, counted
from vi_heston.results.result import document


@dataclass(frozen=True, eq=False, repr=False)
class Verification(Tabular):
    problem: Problem
    checks: tuple[Check, ...]
    boundary: Boundary = field(repr=False)
    warnings: tuple[str, ...] = ()

    @property
    def failures(self) -> tuple[Check, ...]:
        return tuple(check for check in self.checks if check.status == "fails")

    def to_dict(self) -> dict[str, Any]:
        checks = [check.to_dict() for check in self.checks]
        return document(
            self.problem, checks=checks, stats=dict(self.boundary.result.stats), warnings=list(self.warnings)
        )

    def _summary(self) -> str:
        holding = sum(check.status == "holds" for check in self.checks)
        return f"{counted(len(self.checks), 'check')}: {holding} hold, {len(self.failures)} fail"

    def table(self) -> list[dict[str, Any]]:
        return [check.to_row() for check in self.checks]


def verify(
    problem: Problem,
    *,
    claims: Iterable[str] | str = (),
    theorems: bool = True,
    comm: Comm | None = None,
    progress: Progress | None = None,
) -> Verification:
    """Solve by finite elements, and check the thesis's theorems and your own claims against the raw solution.

    Args:
        problem: What `load` or `Problem` made.
        claims: Inequalities in the price, its derivatives, the European price and the boundary, as in "u_yy <= 0".
        theorems: Whether to check the thesis's theorems too.
        comm: An mpi4py communicator, by default all ranks. Each of its ranks must call this, and gets the whole
            answer.
        progress: Called with a stage's name, the steps done and the steps in all. A notebook shows a bar by
            default.

    Example:
        ```python
        print(vi_heston.verify(problem, claims=["u >= european"]).failures)
        ```
    """
    require_verifiable(problem)
    return run_checks(problem, parse_claims(claims, problem, theorems), theorems, make_run(comm, progress))


def require_verifiable(problem: Problem) -> None:
    """Refuse a problem that has nothing to check."""
    if problem.engine.name != "fem":
        raise InputError(f'engine.name = "{problem.engine.name}" cannot be verified: it must be "fem".')
    if factor := problem.second_factor:
        raise InputError(f"{factor.source} is not allowed here: the thesis's theorems are for one factor.")
    if problem.option.maturity == 0:
        raise invalid("option.maturity", 0, "above 0 for there to be anything to verify")
    if problem.option.has_matured(min(problem.at.time)):
        raise invalid("at.time", problem.at.time, "before the maturity for there to be anything to verify")


def run_checks(problem: Problem, claims: Sequence[Claim], theorems: bool, run: Run) -> Verification:
    """Solve the problem, and check the theorems if they are wanted, and then the claims."""
    with importing("fem"):
        from vi_heston.analysis.claims.verdict import check_claims
        from vi_heston.analysis.theorems import catalogue, evidence, solver_form
    # A wrong bilinear form can keep the solve from converging. So the form is checked first, and if it is wrong the
    # mesh is kept small.
    general = on_first_rank(run.comm, solver_form.every_term) if theorems else None
    is_solver_wrong = general is not None and general.status == "fails"
    names = {name for claim in claims for name in claim.names}
    settings = {"engine.estimate_error": None} | ({"engine.max_unknowns": 2000} if is_solver_wrong else {})
    try:
        solved = find_boundary(
            problem.replace(settings),
            run,
            [TIME] * ("b_t" in names),
            theorems or not names.isdisjoint(OF_BOUNDARY),
        )
    except SolveError as error:
        if not (general and is_solver_wrong):
            raise
        raise SolveError(
            f"the check solver-form fails: the solver's matrices are {general.measured:.2g} of a row away from the "
            "generator's, and the solve broke down. This is a fault in vi-heston, not in the problem."
        ) from error
    # Each check runs on one rank, and looks at every node.
    surface = solved.result.surface and solved.result.surface.gathered()
    whole = replace(solved, result=replace(solved.result, surface=surface))
    found = evidence.Evidence(problem, whole)
    checks = catalogue.check_all(found, run, is_solver_wrong) if theorems else ()
    return Verification(problem, (*checks, *check_claims(claims, found, run)), solved, solved.result.warnings)
