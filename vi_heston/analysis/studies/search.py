"""This module searches a range of parameters for cases in which a theorem or a claim fails."""

import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from vi_heston.analysis.claims.claim import Claim, parse_claims
from vi_heston.analysis.studies.failures import map_with_progress, status_and_message
from vi_heston.analysis.studies.sweep import CaseFailure, Vary, case_label, case_problem
from vi_heston.analysis.theorems import Check, require_verifiable, run_checks
from vi_heston.engines.run import Run
from vi_heston.errors import InputError
from vi_heston.parallel import alone
from vi_heston.problem import Problem
from vi_heston.results.display import Tabular, counted
from vi_heston.results.result import document

_SEVERITY = ("not-applicable", "holds", "inconclusive", "fails")


@dataclass(frozen=True)
class VerifiedCase:
    """Holds the checks on one case of a search. A case that could not be solved has none, and `message` says why."""

    case: int
    changes: Mapping[str, Any]
    checks: tuple[Check, ...]
    status: str = "ok"
    message: str | None = None
    files: Mapping[str, str] = field(default_factory=dict)
    """The problem file of each counterexample that was written, by the name of its check."""

    def to_dict(self) -> dict[str, Any]:
        checks = [check.to_dict() for check in self.checks]
        return vars(self) | {"changes": dict(self.changes), "checks": checks, "files": dict(self.files)}


@dataclass(frozen=True)
class Counterexample:
    """Holds a check that fails, and the problem on which it does. For a claim, that asks for the worst point."""

    case: int
    check: Check
    problem: Problem


@dataclass(frozen=True, eq=False, repr=False)
class Search(Tabular):
    """A search holds the checks on every combination of some values."""

    problem: Problem
    vary: Vary
    cases: tuple[VerifiedCase, ...]
    stats: Mapping[str, Any]
    warnings: tuple[str, ...] = ()

    @property
    def counterexamples(self) -> tuple[Counterexample, ...]:
        return tuple(
            Counterexample(
                own.case,
                check,
                case_problem(self.problem, own.changes).replace(
                    {f"at.{name}": value for name, value in (check.where or {}).items()}
                ),
            )
            for own in self.cases
            for check in own.checks
            if check.status == "fails"
        )

    @property
    def unsolved(self) -> tuple[CaseFailure, ...]:
        return tuple(
            CaseFailure(own.case, own.changes, own.status, own.message or "")
            for own in self.cases
            if not own.checks
        )

    def worst(self) -> list[tuple[VerifiedCase, Check]]:
        """Return, for each theorem and claim, the case in which it fares worst."""

        def badness(pair: tuple[VerifiedCase, Check]) -> tuple[int, float]:
            check = pair[1]
            return _SEVERITY.index(check.status), (check.measured or 0) / (
                abs(check.threshold or 0) or 1e-300
            )

        by_name: dict[str, list[tuple[VerifiedCase, Check]]] = {}
        for own in self.cases:
            for check in own.checks:
                by_name.setdefault(check.name, []).append((own, check))
        return [max(pairs, key=badness) for pairs in by_name.values()]

    def to_dict(self) -> dict[str, Any]:
        return document(
            self.problem,
            vary={key: list(values) for key, values in self.vary.items()},
            checks=[check.to_dict() | {"case": own.case} for own, check in self.worst()],
            cases=[own.to_dict() for own in self.cases],
            stats=dict(self.stats),
            warnings=list(self.warnings),
        )

    def _summary(self) -> str:
        failing = sum(check.status == "fails" for own in self.cases for check in own.checks)
        return f"{counted(len(self.cases), 'case')} over {', '.join(self.vary)}; {counted(failing, 'counterexample')}"

    def table(self) -> list[dict[str, Any]]:
        """Return a row for each case and check, and one for a case that could not be solved."""
        return [
            {"case": own.case, **own.changes, **row}
            for own in self.cases
            for row in [check.to_row() for check in own.checks]
            or [{"status": own.status, "detail": own.message}]
        ]


def claims_for(
    problem: Problem, cases: list[dict[str, Any]], texts: Iterable[str] | str, theorems: bool
) -> list[Claim]:
    """Return the claims. Refuse them, or the problem, if no case at all could be verified."""
    listed = [texts] if isinstance(texts, str) else list(texts)
    faults = []
    for changes in cases:
        try:
            require_verifiable(case := case_problem(problem, changes))
            return parse_claims(listed, case, theorems)
        except InputError as error:
            faults.append(error)
    raise faults[0]


def _verify_case(
    problem: Problem, number: int, changes: Mapping[str, Any], claims: Sequence[Claim], theorems: bool
) -> VerifiedCase:
    try:
        case = case_problem(problem, changes)
        require_verifiable(case)
        own = parse_claims([claim.text for claim in claims], case, theorems)
        found = run_checks(case, own, theorems, Run(alone()))
    except Exception as error:
        return VerifiedCase(number, changes, (), *status_and_message(error))
    return VerifiedCase(
        number, changes, found.checks, "warning" if found.warnings else "ok", " ".join(found.warnings) or None
    )


def run_search(
    problem: Problem,
    vary: Vary,
    cases: list[dict[str, Any]],
    claims: Sequence[Claim],
    theorems: bool,
    run: Run,
) -> Search:
    """Verify each case on one rank."""
    start = time.perf_counter()
    found = map_with_progress(
        range(len(cases)),
        lambda index: _verify_case(problem, index + 1, cases[index], claims, theorems),
        run.comm,
        run.progress,
        "cases",
    )
    notes = [
        f"{case_label(own.case, own.changes)}: {own.message}" for own in found if own.status == "warning"
    ]
    warnings = [
        note + f" ({len(notes):,} cases in all have warnings.)" * bool(notes[1:]) for note in notes[:1]
    ]
    stats = {
        "seconds": run.comm.bcast(time.perf_counter() - start),
        "ranks": run.comm.size,
        "cases": len(cases),
    }
    return Search(problem, vary, tuple(found), stats, tuple(warnings))
