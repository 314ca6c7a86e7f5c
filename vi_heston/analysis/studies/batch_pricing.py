"""This module prices many contracts from few solves."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from vi_heston.analysis.studies.batch_groups import BatchRow, Group
from vi_heston.analysis.studies.failures import map_with_progress, status_and_message
from vi_heston.engines import solve
from vi_heston.engines.run import Progress
from vi_heston.engines.seen_from import with_volatilities
from vi_heston.parallel import Comm, alone, on_first_rank
from vi_heston.problem.unit_warnings import unit_warnings
from vi_heston.results import Point, Result
from vi_heston.results.points import DEGREES


class Outcome(NamedTuple):
    """An outcome is the result for one contract.

    `status` is "ok", "inexact", "invalid" or "failed". The last two have no point.
    """

    point: Point | None
    status: str
    messages: tuple[str, ...]


class Priced(NamedTuple):
    outcomes: dict[BatchRow, Outcome]
    solves: int


class Store(Protocol):
    """A store keeps the finished groups, so that an interrupted batch can resume."""

    def get(self, group: Group) -> Priced | None: ...

    def put(self, group: Group, priced: Priced) -> None: ...

    def notes_on_resuming(self, groups: list[Group]) -> list[str]: ...


def _rescaled(point: Point, contract: BatchRow, solved_strike: float) -> Point:
    """Rescale a point from the solved strike K0 to the contract's strike K, by homogeneity.

    A quantity of degree d in (spot, strike) is multiplied by (K / K0)^d, and so is its error.
    """
    scale = contract.strike / solved_strike
    degrees = {"price": 1, "error": 1} | {
        name + end: degree for name, degree in DEGREES.items() for end in ("", "_error")
    }
    scaled = {
        name: value * scale**degree
        for name, degree in degrees.items()
        if (value := getattr(point, name)) is not None
    }
    return replace(point, spot=contract.spot, **scaled)


def _points(result: Result, contracts: list[BatchRow]) -> Iterator[tuple[BatchRow, Point]]:
    """Yield each contract with its point at the solved strike, interpolated if the solve did not list it."""
    strike = result.problem.option.strike
    listed = {(point.spot, point.variance, point.time): point for point in result.points}
    between: dict[float, list[tuple[BatchRow, float]]] = {}
    for contract in contracts:
        spot = contract.spot * (strike / contract.strike)
        if point := listed.get((spot, contract.variance, contract.time)):
            yield contract, point
        else:
            between.setdefault(contract.time, []).append((contract, spot))
    for time, members in between.items():
        assert result.surface is not None  # Only an engine with a surface has its points sampled.
        spots = np.array([spot for _, spot in members])
        values = result.surface.evaluate(spots, [contract.variance for contract, _ in members], time)
        points = with_volatilities(
            result.problem,
            [replace(point, **result.surface.labels) for point in values.as_points(spots, 0.0, time)],
        )
        for (contract, _), point in zip(members, points, strict=True):
            yield contract, replace(point, variance=contract.variance)


def _outcomes(result: Result, contracts: list[BatchRow]) -> dict[BatchRow, Outcome]:
    """Return each contract's rescaled point, with its status judged by its own error estimate."""
    problem = result.problem
    strike = problem.option.strike
    tol = problem.engine.tolerance
    # Units and the tolerance are judged for each contract; what else the engine says holds for them all.
    unit_messages = unit_warnings(problem)
    missed = tuple(warning for warning in result.warnings if warning.startswith("engine.tol = "))
    common = tuple(warning for warning in result.warnings if warning not in (*unit_messages, *missed))
    advice = "".join(warning.partition("strike.")[2] for warning in missed)
    outcomes = {}
    for contract, point in _points(result, contracts):
        status = "ok"
        messages = common
        if result.tolerance_met is not None and (error := (point.error or 0) / strike) > tol:
            miss = f"engine.tol = {tol:g} was not met: the estimated error is {error:.2g} of the strike."
            status = "inexact"
            messages = (miss + advice, *common)
        outcomes[contract] = Outcome(_rescaled(point, contract, strike), status, messages)
    return outcomes


def _solve(group: Group) -> tuple[dict[BatchRow, Outcome], bool]:
    """Solve a group, and return the outcomes and whether the tolerance was met wherever it was enforced."""
    try:
        result = solve(group.problem(), comm=alone())
        return _outcomes(result, group.contracts), bool(result.tolerance_met)
    except Exception as error:
        status, message = status_and_message(error)
        return dict.fromkeys(group.contracts, Outcome(None, status, (message,))), False


def _price_halves(group: Group) -> Priced:
    """Split a refused group in two by moneyness, and price each half.

    The refusal may concern only a few points, such as those outside a user's mesh, and it costs little to
    repeat.
    """
    ordered = sorted(
        group.contracts, key=lambda contract: (contract.spot / contract.strike, contract.variance)
    )
    middle = len(ordered) // 2
    low, high = (
        _price_group(replace(group, contracts=half)) for half in (ordered[:middle], ordered[middle:])
    )
    return Priced(low.outcomes | high.outcomes, low.solves + high.solves)


def _price_group(group: Group) -> Priced:
    """Price a group, with a second solve for contracts that miss the tolerance between the sampled points."""
    outcomes, is_met = _solve(group)
    if outcomes[group.contracts[0]].status == "invalid":
        return _price_halves(group) if len(group.contracts) > 1 else Priced(outcomes, 0)
    overlooked = [contract for contract, outcome in outcomes.items() if outcome.status == "inexact"]
    if not (is_met and overlooked):
        return Priced(outcomes, 1)
    # These contracts lie between the sampled points. A solve of their own enforces the tolerance there.
    again, _ = _solve(replace(group, contracts=overlooked))
    improved = {contract: outcome for contract, outcome in again.items() if outcome.status == "ok"}
    return Priced(outcomes | improved, 2)


def _price_and_store(group: Group, store: Store | None) -> Priced:
    priced = _price_group(group)
    # A failure may be caused by the machine, so it is not stored and a rerun tries it again.
    if store and all(outcome.point for outcome in priced.outcomes.values()):
        store.put(group, priced)
    return priced


def price_groups(
    groups: list[Group], store: Store | None, comm: Comm, progress: Progress
) -> tuple[dict[int, Outcome], dict[str, int]]:
    """Price the groups on all ranks, and return the outcome for each contract's index.

    The second result counts the solves, and how many of them came from the store.
    """
    # Neighbours in this order cost about the same, and go to different ranks.
    groups = sorted(
        groups, key=lambda group: (group.engine.name, group.option.exercise, group.option.maturity)
    )
    stored = on_first_rank(comm, lambda: [store.get(group) if store else None for group in groups])
    left = [group for group, priced in zip(groups, stored, strict=True) if priced is None]
    reused = [priced for priced in stored if priced]
    done = reused + map_with_progress(
        left, lambda group: _price_and_store(group, store), comm, progress, "solves"
    )
    by_index = {contract.index_in_batch: outcome for part, _ in done for contract, outcome in part.items()}
    return by_index, {
        "solves": sum(part.solves for part in done),
        "reused": sum(part.solves for part in reused),
    }
