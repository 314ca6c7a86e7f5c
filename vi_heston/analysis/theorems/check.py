"""A theorem as a check: a measured value, and the most that it may be if the theorem holds."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from vi_heston.problem import Problem

if TYPE_CHECKING:
    from vi_heston.analysis.theorems.evidence import Evidence

type Status = Literal["holds", "fails", "inconclusive", "not-applicable"]

# A threshold rests on an estimated error, so only a clear excess refutes a theorem.
_CLEAR_EXCESS = 3.0
_OUTSIDE = "outside the thesis's assumptions"


@dataclass(frozen=True)
class Check:
    """It holds when `measured` <= `threshold`. Under a model other than Heston's it is not the thesis's claim."""

    name: str
    status: Status
    measured: float | None
    threshold: float | None
    statement: str
    detail: str
    is_outside_thesis: bool = False


class Finding(NamedTuple):
    status: Status
    measured: float | None = None
    threshold: float | None = None
    detail: str = ""


def within_error(violation: ArrayLike, error: ArrayLike, detail: str = "") -> Finding:
    """Judges the place where a violation is largest beside its error."""
    violations, errors = (np.ravel(part) for part in np.broadcast_arrays(violation, error))
    is_known = ~np.isnan(violations) & np.isfinite(errors)
    if not is_known.any():
        return Finding("inconclusive", detail="the grid leaves nothing to measure")
    worst = np.argmax(np.where(is_known, violations / np.maximum(errors, 1e-300), -np.inf))
    measured, threshold = max(float(violations[worst]), 0.0), float(errors[worst])
    status: Status = (
        "holds"
        if measured <= threshold
        else "fails"
        if measured > _CLEAR_EXCESS * threshold
        else "inconclusive"
    )
    return Finding(status, measured, threshold, detail)


def below_limit(measured: float, limit: float, error: float, detail: str = "") -> Finding:
    """Judges a value against a limit that the theorem gives."""
    status: Status = (
        "holds"
        if measured <= limit + error
        else "fails"
        if measured > limit + _CLEAR_EXCESS * error
        else "inconclusive"
    )
    return Finding(status, float(measured), float(limit + error), detail)


type Assumption = Callable[[Problem], str | None]
"""Says what a problem lacks, if anything."""


class Theorem(NamedTuple):
    name: str
    measure: Callable[["Evidence"], Finding]
    assumptions: tuple[Assumption, ...]

    def check(self, evidence: "Evidence") -> Check:
        lack = next(filter(None, (assumption(evidence.problem) for assumption in self.assumptions)), None)
        check = self.report(
            Finding("not-applicable", detail=f"needs {lack}") if lack else self.measure(evidence)
        )
        if evidence.problem.is_heston:
            return check
        detail = check.detail if lack else "; ".join(filter(None, (_OUTSIDE, check.detail)))
        return replace(check, detail=detail, is_outside_thesis=True)

    def report(self, finding: Finding) -> Check:
        status, *numbers, detail = finding
        measured, threshold = (
            float(n) + 0.0 if isinstance(n, float) and np.isfinite(n) else None for n in numbers
        )
        return Check(
            self.name, status, measured, threshold, (self.measure.__doc__ or "").partition("\n")[0], detail
        )
