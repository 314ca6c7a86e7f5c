"""This package checks the thesis's theorems numerically on one problem."""

from dataclasses import dataclass, field, replace
from typing import Any

from vi_heston.analysis.boundary import boundary
from vi_heston.analysis.theorems.check import Check
from vi_heston.engines import importing, make_run
from vi_heston.engines.run import Progress
from vi_heston.errors import InputError, SolveError, invalid
from vi_heston.parallel import Comm, on_first_rank
from vi_heston.problem import Problem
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
        checks = [vars(check).copy() for check in self.checks]
        return document(
            self.problem, checks=checks, stats=dict(self.boundary.result.stats), warnings=list(self.warnings)
        )

    def _summary(self) -> str:
        holding = sum(check.status == "holds" for check in self.checks)
        return f"{counted(len(self.checks), 'check')}: {holding} hold, {len(self.failures)} fail"

    def table(self) -> list[dict[str, Any]]:
        return [vars(check) for check in self.checks]


def verify(problem: Problem, *, comm: Comm | None = None, progress: Progress | None = None) -> Verification:
    """Solve by finite elements, and check each of the thesis's theorems against the raw solution.

    Args:
        problem: What `load` or `Problem` made.
        comm: An mpi4py communicator, by default all ranks. Each of its ranks must call this, and gets the whole
            answer.
        progress: Called with a stage's name, the steps done and the steps in all. A notebook shows a bar by
            default.

    Example:
        ```python
        print(vi_heston.verify(problem).failures)
        ```
    """
    if problem.engine.name != "fem":
        raise InputError(f'engine.name = "{problem.engine.name}" cannot be verified: it must be "fem".')
    if factor := problem.second_factor:
        raise InputError(f"{factor.source} is not allowed here: the thesis's theorems are for one factor.")
    if problem.option.maturity == 0:
        raise invalid("option.maturity", 0, "above 0 for there to be anything to verify")
    if problem.option.has_matured(min(problem.at.time)):
        raise invalid("at.time", problem.at.time, "before the maturity for there to be anything to verify")
    with importing("fem"):
        from vi_heston.analysis.theorems import catalogue, evidence, solver_form
    run = make_run(comm, progress)
    # A wrong bilinear form can keep the solve from converging. So the form is checked first, and if it is wrong the
    # mesh is kept small.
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
    # Each check runs on one rank, and looks at every node.
    surface = solved.result.surface and solved.result.surface.gathered()
    whole = replace(solved, result=replace(solved.result, surface=surface))
    checks = catalogue.check_all(evidence.Evidence(problem, whole), run, is_solver_wrong)
    return Verification(problem, checks, solved, solved.result.warnings)
