"""This module defines what every engine is given beside the problem, and how each reports on its tolerance."""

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
"""This is called with the name of the current stage, the steps done and the steps in all."""


def silent(stage: str, done: int, total: int) -> None:
    """Ignore a report of progress."""
    pass


class Saved(NamedTuple):
    """This holds the state of one solve: numbers that all ranks share, and lists of arrays over this rank's nodes."""

    facts: dict[str, Any]
    arrays: dict[str, list[Array]]


class Store(Protocol):
    """A store keeps the state of each grid's solve under a key. Every call is collective."""

    plans: list[dict[str, Any]]
    """Each stored state has a plan, which holds what its engine needs to solve the same grids again."""
    unplanned: dict[str, dict[str, Any]]
    """The manifest of each state of an older format, by its key. It is not loaded until a migration adds its plan."""

    def watching(self, problem: Problem, comm: Comm) -> AbstractContextManager[None]: ...
    def load(self, comm: Comm, key: str, numbers: range) -> Saved | None: ...
    def read(self, comm: Comm, key: str, numbers: range) -> Saved: ...
    def add_plan(self, comm: Comm, key: str, facts: dict[str, Any]) -> None: ...
    def is_due(self, comm: Comm, key: str, is_last: bool) -> bool: ...
    def save(self, comm: Comm, key: str, numbers: range, saved: Saved) -> None: ...


@dataclass(frozen=True)
class Run:
    """A run holds the ranks that solve, the callback for progress, and the store for checkpoints."""

    comm: Comm
    progress: Progress = silent
    checkpoints: Store | None = None

    def stored_plan(self, purpose: str) -> dict[str, Any] | None:
        """Return the stored plan for this purpose that has the largest grid, or None."""
        plans = (
            [plan for plan in self.checkpoints.plans if plan["purpose"] == purpose]
            if self.checkpoints
            else []
        )
        return max(plans, key=lambda plan: plan.get("unknowns", 0), default=None)


class Estimate(NamedTuple):
    """An estimate is a value and its error, both in units of the error that is allowed."""

    value: float
    error: float


@dataclass(frozen=True)
class Goal:
    """A goal says what a finite-element solve is for, beyond the prices at the problem's points."""

    is_wide: bool = False
    """Whether the mesh reaches as far in spot as an exercise boundary can lie."""
    times: tuple[float, ...] = ()
    """The times at which the solution is kept, beside the requested ones."""
    spots: tuple[float, ...] = ()
    """The spots at which mesh lines are concentrated."""
    estimates: Callable[[Surface, Collection[Any] | None], dict[Any, Estimate]] | None = None
    """This gives numbers that drive refinement beside the prices, for some or all keys that every grid shares."""
    shifts: tuple[Shift, ...] = ()
    """The model's numbers to differentiate the prices in."""
    keeps_every_step: bool = False
    """Whether the solution is kept at every time step, on a fixed grid."""
    top_variance: float = 0.0
    """The solution is wanted at least up to this variance, at whatever accuracy."""
    name: str = ""
    """This tells the solve's checkpoints from those of other solves of the same problem."""
    follow_up: Callable[[Any, Any], None] | None = None
    """This makes further solves under the same checkpoints and PETSc options.

    It gets the `Solution`, and the one on tensor grids, which is another only with a user's mesh.
    """

    def error_ratio(self, surface: Surface) -> float:
        """Return the largest ratio of an estimate's error to the error that is allowed."""
        return (
            max((e.error for e in self.estimates(surface, None).values()), default=0.0)
            if self.estimates
            else 0.0
        )


def judge(problem: Problem, points: Sequence[Point], advice: str) -> tuple[bool, tuple[str, ...]]:
    """Return whether every error is within the tolerance, and the warnings to give if not."""
    engine = problem.engine
    warnings = []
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
