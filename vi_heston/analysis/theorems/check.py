"""This module turns a theorem into a check: a measured value, and the most it may be if the theorem holds."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from vi_heston.problem import Problem

if TYPE_CHECKING:
    from vi_heston.analysis.theorems.evidence import Evidence

type Status = Literal["holds", "fails", "inconclusive", "not-applicable"]

# A threshold rests on an estimated error, so only a clear excess refutes a theorem.
SAFETY_FACTOR = 3.0
_OUTSIDE = "outside the thesis's assumptions"


@dataclass(frozen=True)
class Check:
    """A check reports on one theorem, which holds when `measured` <= `threshold`.

    Under a model other than Heston's, the statement is not one that the thesis claims.
    """

    name: str
    status: Status
    measured: float | None
    threshold: float | None
    statement: str
    detail: str
    is_outside_thesis: bool = False
    where: dict[str, float] | None = field(default=None, hash=False)
    """For a claim: the time, the spot and the variance of its worst point."""

    def to_dict(self) -> dict[str, Any]:
        """Return the fields. Only a claim has `where`, which is None if there was nothing to measure."""
        return {name: value for name, value in vars(self).items() if name != "where" or self.is_claim}

    def to_row(self) -> dict[str, Any]:
        """Return the same, but flat, for a table."""
        return {name: value for name, value in vars(self).items() if name != "where"} | (self.where or {})

    @property
    def is_claim(self) -> bool:
        return self.statement == self.name


class Finding(NamedTuple):
    status: Status
    measured: float | None = None
    threshold: float | None = None
    detail: str = ""


def within_error(violation: ArrayLike, error: ArrayLike, detail: str = "") -> Finding:
    """Judge a violation at the place where its ratio to its error is largest.

    The theorem holds if the ratio is at most 1, and fails if it exceeds the safety factor. In between, the
    check is inconclusive.
    """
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
        if measured > SAFETY_FACTOR * threshold
        else "inconclusive"
    )
    return Finding(status, measured, threshold, detail)


def below_limit(measured: float, limit: float, error: float, detail: str = "") -> Finding:
    """Judge whether a value is at most the limit that the theorem gives, allowing for `error`."""
    status: Status = (
        "holds"
        if measured <= limit + error
        else "fails"
        if measured > limit + SAFETY_FACTOR * error
        else "inconclusive"
    )
    return Finding(status, float(measured), float(limit + error), detail)


type Assumption = Callable[[Problem], str | None]
"""An assumption returns what a problem lacks, or None if it is met."""


class Theorem(NamedTuple):
    name: str
    measure: Callable[["Evidence"], Finding]
    assumptions: tuple[Assumption, ...]

    def check(self, evidence: "Evidence") -> Check:
        """Measure the theorem if its assumptions hold, and mark the check if the model is not Heston's."""
        lack = next(filter(None, (assumption(evidence.problem) for assumption in self.assumptions)), None)
        check = self.report(
            Finding("not-applicable", detail=f"needs {lack}") if lack else self.measure(evidence)
        )
        if evidence.problem.is_heston:
            return check
        detail = check.detail if lack else "; ".join(filter(None, (_OUTSIDE, check.detail)))
        return replace(check, detail=detail, is_outside_thesis=True)

    def report(self, finding: Finding) -> Check:
        """Return the finding as a check, whose statement is the first line of the docstring of `measure`."""
        status, *numbers, detail = finding
        measured, threshold = (
            float(n) + 0.0 if isinstance(n, float) and np.isfinite(n) else None for n in numbers
        )
        return Check(
            self.name, status, measured, threshold, (self.measure.__doc__ or "").partition("\n")[0], detail
        )
