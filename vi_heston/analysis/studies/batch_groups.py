"""This module groups the contracts of a batch that can share one solve."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vi_heston.engines.support import scales_with_the_strike
from vi_heston.problem import At, Engine, Option, Problem, StochasticVolatility

# The times of one solve are limited, because each kept time costs a copy of the grid.
_TIMES_PER_SOLVE = 32
# The tolerance is enforced at no more than this many spots of a group.
_SPOTS_CHECKED = 256
# At each of those spots, it is enforced at no more than this many variances.
_VARIANCES_CHECKED = 16


class BatchRow(NamedTuple):
    index_in_batch: int
    strike: float
    spot: float
    variance: float
    time: float


@dataclass(frozen=True)
class Group:
    """A group holds contracts that differ only in their points and, if prices scale with it, their strike."""

    model: StochasticVolatility
    option: Option
    engine: Engine
    short_rate: tuple[float, ...] | None
    contracts: list[BatchRow]

    @property
    def strike(self) -> float:
        """Return the strike to solve for. It is one of the group's, so a lone contract is not rescaled."""
        return min(contract.strike for contract in self.contracts)

    def problem(self) -> Problem:
        """Return the one problem that prices the group, with each spot rescaled to the group's strike."""
        strike = self.strike
        spots = sorted({contract.spot * (strike / contract.strike) for contract in self.contracts})
        variances = sorted({contract.variance for contract in self.contracts})
        times = sorted({contract.time for contract in self.contracts})
        if self.engine.name == "fem":
            spots, variances = _subsample(spots, _SPOTS_CHECKED), _subsample(variances, _VARIANCES_CHECKED)
        at = At(spot=tuple(spots), variance=tuple(variances), time=tuple(times), short_rate=self.short_rate)
        option = self.option.model_copy(update={"strike": strike})
        return Problem(model=self.model, option=option, at=at, engine=self.engine)


def _subsample(values: list[float], count: int) -> list[float]:
    """Return up to `count` of the sorted values, evenly spaced by rank.

    Both ends are included, so that the solver's domain covers all the values.
    """
    ranks = np.linspace(0, len(values) - 1, min(count, len(values))).round()
    return [values[int(rank)] for rank in ranks]


class Terms:
    """The terms represent all contracts that differ from one problem only in strike, spot and variance."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.is_scale_free = scales_with_the_strike(problem)
        option = problem.option.model_copy(update={"strike": 1.0}) if self.is_scale_free else problem.option
        self.key, self.time = (
            (problem.model, option, problem.engine, problem.at.short_rate),
            problem.at.time[0],
        )

    def region(self, strike: float, spot: float, variance: float) -> tuple[float, ...]:
        """Return a label that is equal for points that may share a solve.

        Moneyness is binned by factors of 20, and for finite elements a variance above 1 by factors of 4. This
        keeps an outlier apart, since it would stretch the grid of the other points.
        """
        distance = int(math.log(spot / strike, 20))
        if self.problem.engine.name != "fem":
            return distance, variance, self.time  # These engines start afresh from each variance and time.
        return distance, math.ceil(math.log(max(variance, 1), 4))


class Grouping:
    """A grouping collects contracts, and stores only one model and one option for each group."""

    def __init__(self) -> None:
        self._numbers: dict[tuple[StochasticVolatility, Option, Engine, tuple[float, ...] | None], int] = {}
        self._members: dict[tuple[int, tuple[float, ...]], list[BatchRow]] = defaultdict(list)

    def adder(self, terms: Terms) -> Callable[[int, float, float, float], None]:
        """Return a function that adds a row with these terms, given its index, strike, spot and variance."""
        number = self._numbers.setdefault(terms.key, len(self._numbers))

        def add(index: int, strike: float, spot: float, variance: float) -> None:
            self._members[number, terms.region(strike, spot, variance)].append(
                BatchRow(index, strike, spot, variance, terms.time)
            )

        return add

    def groups(self) -> list[Group]:
        """Return the groups, split so that none has more than `_TIMES_PER_SOLVE` distinct times."""
        groups = []
        keys = list(self._numbers)
        for (number, _), contracts in self._members.items():
            ranks = {
                time: rank for rank, time in enumerate(sorted({contract.time for contract in contracts}))
            }
            parts = defaultdict(list)
            for contract in contracts:
                parts[ranks[contract.time] // _TIMES_PER_SOLVE].append(contract)
            groups += [Group(*keys[number], part) for part in parts.values()]
        return groups
