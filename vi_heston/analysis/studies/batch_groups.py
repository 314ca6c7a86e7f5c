"""Which contracts can share a solve."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vi_heston.engines.support import scales_with_the_strike
from vi_heston.problem import At, Engine, Option, Problem, StochasticVolatility

# Each kept time costs a copy of the grid.
_TIMES_PER_SOLVE = 32
# The tolerance is enforced at every combination of these many spots and variances, at most.
_SPOTS_CHECKED, _VARIANCES_CHECKED = 256, 16


class BatchRow(NamedTuple):
    index_in_batch: int
    strike: float
    spot: float
    variance: float
    time: float


@dataclass(frozen=True)
class Group:
    """Contracts that differ only in their points and, where prices scale with it, in their strikes."""

    model: StochasticVolatility
    option: Option
    engine: Engine
    contracts: list[BatchRow]

    @property
    def strike(self) -> float:
        """The strike that is solved for. Taking one of the group's leaves a lone contract as it is."""
        return min(contract.strike for contract in self.contracts)

    def problem(self) -> Problem:
        strike = self.strike
        spots = sorted({contract.spot * (strike / contract.strike) for contract in self.contracts})
        variances = sorted({contract.variance for contract in self.contracts})
        times = sorted({contract.time for contract in self.contracts})
        if self.engine.name == "fem":
            spots, variances = _sample(spots, _SPOTS_CHECKED), _sample(variances, _VARIANCES_CHECKED)
        at = At(spot=tuple(spots), variance=tuple(variances), time=tuple(times))
        option = self.option.model_copy(update={"strike": strike})
        return Problem(model=self.model, option=option, at=at, engine=self.engine)


def _sample(values: list[float], count: int) -> list[float]:
    """Evenly by rank, with both ends, so that the domain covers them all."""
    ranks = np.linspace(0, len(values) - 1, min(count, len(values))).round()
    return [values[int(rank)] for rank in ranks]


def _region(problem: Problem) -> tuple[float, ...]:
    """Points in one region share a solve. An outlier is kept apart, or it would stretch their grid."""
    (spot,), (variance,), (time,) = problem.at.spot, problem.at.variance, problem.at.time
    distance = int(math.log(spot / problem.option.strike, 20))
    if problem.engine.name != "fem":
        return distance, variance, time  # These engines start afresh from each variance and time.
    return distance, math.ceil(math.log(max(variance, 1), 4))


class Grouping:
    """Collects contracts and keeps only one model and option for each group."""

    def __init__(self) -> None:
        self._members: dict[
            tuple[StochasticVolatility, Option, Engine, tuple[float, ...]], list[BatchRow]
        ] = defaultdict(list)

    def add(self, index: int, problem: Problem) -> None:
        option, at = problem.option, problem.at
        contract = BatchRow(index, option.strike, at.spot[0], at.variance[0], at.time[0])
        if scales_with_the_strike(problem):
            option = option.model_copy(update={"strike": 1.0})
        self._members[problem.model, option, problem.engine, _region(problem)].append(contract)

    def groups(self) -> list[Group]:
        groups = []
        for (model, option, engine, _), contracts in self._members.items():
            ranks = {
                time: rank for rank, time in enumerate(sorted({contract.time for contract in contracts}))
            }
            parts = defaultdict(list)
            for contract in contracts:
                parts[ranks[contract.time] // _TIMES_PER_SOLVE].append(contract)
            groups += [Group(model, option, engine, part) for part in parts.values()]
        return groups
