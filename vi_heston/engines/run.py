"""What every engine is given beside the problem, and how each reports on its tolerance."""

from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from vi_heston.arrays import Array
from vi_heston.parallel import Comm
from vi_heston.problem import Problem
from vi_heston.problem.parameters import Shift
from vi_heston.results import Point, Surface
from vi_heston.results.greeks import greek_shares

type Progress = Callable[[str, int, int], None]
"""Called with the name of the current stage, the steps done and the steps in all."""


def silent(stage: str, done: int, total: int) -> None:
    pass


class Saved(NamedTuple):
    """The state of one solve: numbers that all ranks share, and lists of arrays over this rank's nodes."""

    facts: dict[str, Any]
    arrays: dict[str, list[Array]]


class Store(Protocol):
    """Keeps the state of each grid's solve under a key. Every call is collective."""

    plans: list[dict[str, Any]]
    """For each stored state, what its engine needs to solve the same grids again."""
    has_format_1: bool
    """Whether some state has no plan."""

    def watching(self, problem: Problem, comm: Comm) -> AbstractContextManager[None]: ...
    def load(self, comm: Comm, key: str, numbers: range) -> Saved | None: ...
    def is_due(self, comm: Comm, key: str, is_last: bool) -> bool: ...
    def save(self, comm: Comm, key: str, numbers: range, saved: Saved) -> None: ...


@dataclass(frozen=True)
class Run:
    comm: Comm
    progress: Progress = silent
    checkpoints: Store | None = None

    def stored_plan(self, purpose: str) -> dict[str, Any] | None:
        """The one with the largest grid."""
        plans = (
            [plan for plan in self.checkpoints.plans if plan["purpose"] == purpose]
            if self.checkpoints
            else []
        )
        return max(plans, key=lambda plan: plan.get("unknowns", 0), default=None)


class Estimate(NamedTuple):
    """Both in units of the error that is allowed."""

    value: float
    error: float


@dataclass(frozen=True)
class Goal:
    """What a finite-element solve is for, if not just the prices at the problem's points."""

    is_wide: bool = False
    """Reach as far in spot as an exercise boundary can lie."""
    times: tuple[float, ...] = ()
    """Keep these too."""
    spots: tuple[float, ...] = ()
    """Gather mesh lines here."""
    estimates: Callable[[Surface, Collection[Any] | None], dict[Any, Estimate]] | None = None
    """Numbers that drive refinement together with the prices, by keys that every grid shares: some, or all."""
    shifts: tuple[Shift, ...] = ()
    """The model's numbers to differentiate the prices in."""
    keeps_every_step: bool = False
    """On a fixed grid."""

    def error_ratio(self, surface: Surface) -> float:
        """How many times too large the largest of their errors is."""
        return (
            max((e.error for e in self.estimates(surface, None).values()), default=0.0)
            if self.estimates
            else 0.0
        )


def judge(problem: Problem, points: Sequence[Point], advice: str) -> tuple[bool, tuple[str, ...]]:
    """Whether every error is within the tolerance, and the warning to give if not."""
    engine, warnings = problem.engine, []
    if (worst := max(point.error or 0.0 for point in points) / problem.option.strike) > engine.tolerance:
        warnings.append(
            f"engine.tol = {engine.tolerance:g} was not met: the estimated error is {worst:.2g} of the strike. {advice}"
        )
    if engine.greek_tol and engine.name != "fourier":
        share, name, point = max(
            greek_shares(problem, points), key=lambda found: found[0], default=(0, "", points[0])
        )
        if share > engine.greek_tol:
            miss = f"has an estimated error of {share:.2g} of its scale" if share < np.inf else "is withheld"
            warnings.append(
                f"engine.greek_tol = {engine.greek_tol:g} was not met: {name} at spot {point.spot:g} and variance "
                f"{point.variance:g} {miss}. It may jump there, as gamma does on the exercise boundary. {advice}"
            )
    return not warnings, tuple(warnings)
