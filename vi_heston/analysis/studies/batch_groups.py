"""Which contracts can share a solve."""

import math
from collections import defaultdict
from collections.abc import Callable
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
    short_rate: tuple[float, ...] | None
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
        at = At(spot=tuple(spots), variance=tuple(variances), time=tuple(times), short_rate=self.short_rate)
        option = self.option.model_copy(update={"strike": strike})
        return Problem(model=self.model, option=option, at=at, engine=self.engine)


def _sample(values: list[float], count: int) -> list[float]:
    """Evenly by rank, with both ends, so that the domain covers them all."""
    ranks = np.linspace(0, len(values) - 1, min(count, len(values))).round()
    return [values[int(rank)] for rank in ranks]


class Terms:
    """A contract that stands for those with other strikes, spots and variances."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.is_scale_free = problem, scales_with_the_strike(problem)
        option = problem.option.model_copy(update={"strike": 1.0}) if self.is_scale_free else problem.option
        self.key, self.time = (
            (problem.model, option, problem.engine, problem.at.short_rate),
            problem.at.time[0],
        )

    def region(self, strike: float, spot: float, variance: float) -> tuple[float, ...]:
        """Points in one region share a solve. An outlier is kept apart, or it would stretch their grid."""
        distance = int(math.log(spot / strike, 20))
        if self.problem.engine.name != "fem":
            return distance, variance, self.time  # These engines start afresh from each variance and time.
        return distance, math.ceil(math.log(max(variance, 1), 4))


class Grouping:
    """Collects contracts and keeps only one model and option for each group."""

    def __init__(self) -> None:
        self._numbers: dict[tuple[StochasticVolatility, Option, Engine, tuple[float, ...] | None], int] = {}
        self._members: dict[tuple[int, tuple[float, ...]], list[BatchRow]] = defaultdict(list)

    def adder(self, terms: Terms) -> Callable[[int, float, float, float], None]:
        """It takes a row's index, strike, spot and variance."""
        number = self._numbers.setdefault(terms.key, len(self._numbers))

        def add(index: int, strike: float, spot: float, variance: float) -> None:
            self._members[number, terms.region(strike, spot, variance)].append(
                BatchRow(index, strike, spot, variance, terms.time)
            )

        return add

    def groups(self) -> list[Group]:
        groups, keys = [], list(self._numbers)
        for (number, _), contracts in self._members.items():
            ranks = {
                time: rank for rank, time in enumerate(sorted({contract.time for contract in contracts}))
            }
            parts = defaultdict(list)
            for contract in contracts:
                parts[ranks[contract.time] // _TIMES_PER_SOLVE].append(contract)
            groups += [Group(*keys[number], part) for part in parts.values()]
        return groups
