"""From simulated paths to the two bounds at one point, with their errors."""

from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

import numpy as np

from vi_heston.analysis.studies.bracket.bounds import Simulation, simulated_dates
from vi_heston.analysis.studies.bracket.guide import Guide
from vi_heston.arrays import Array
from vi_heston.engines.hybrid.mc.paths import stream
from vi_heston.engines.hybrid.mc.steps import DEFAULT_PATHS, advised_euler_steps
from vi_heston.engines.hybrid.mc.workers import in_order
from vi_heston.engines.run import Run
from vi_heston.errors import InputError, SolveError
from vi_heston.problem import Problem
from vi_heston.problem.bounds import growth_with_variance

_BLOCK, _SCOUTS, _Z_95 = 2048, 512, 1.959964
# The coarser run has this many times fewer dates. Their difference then covers a bias of order 1/2 or more.
_COARSENESS = 4
# The dates are refined again, up to this number, if the bias is above this share of the strike and above the noise.
_MOST_CHOSEN_DATES, _SMALL_BIAS = 20_000, 2e-5
_MOST_DATES, _MOST_WORK = 2_000_000, 1e12
# In a step of the coarser run.
_MOST_JUMPS = 0.05
_FURTHER_ODDS = np.array([0.0, 3, 6, 9])


class Bounds(NamedTuple):
    """Each array holds the lower bound's and the upper one's."""

    means: Array
    noise: Array
    bias: Array
    dates: int


@dataclass(frozen=True)
class Estimator:
    """For the points of one time and one variance."""

    problem: Problem
    live: Guide
    waiting: Guide | None
    time: float
    variance: float
    run: Run
    threads: int
    paths: int

    def _simulation(self, refinement: int) -> Simulation:
        problem, jumps, given = (
            self.problem,
            self.problem.model.active_jumps,
            self.problem.engine.exercise_dates,
        )
        steps = (
            given / _COARSENESS
            if given
            else advised_euler_steps(problem, self.variance, self.time, DEFAULT_PATHS)
        )
        steps = min(steps, _MOST_CHOSEN_DATES / _COARSENESS)
        if jumps:
            rate = jumps.intensity + abs(jumps.compensator)
            steps = max(steps, rate * (problem.option.maturity - self.time) / _MOST_JUMPS)
        if (
            steps * refinement > _MOST_DATES
            or steps * refinement * self.paths > _MOST_WORK * self.run.comm.size
        ):
            raise InputError(
                f"the bracket would need {steps * refinement:,.0f} dates on each of {self.paths:,} paths, which is "
                "too many. Lower engine.paths or model.jumps.intensity."
            )
        schedule = simulated_dates(problem, self.time, ceil(steps), refinement)
        return Simulation(problem, self.live, self.waiting, schedule)

    def _largest_surprise(self) -> float:
        """The most that either bound strays from the guide on paths from anywhere near the contract's levels."""
        region, option = self.problem.region, self.problem.option
        reach = np.exp(min(2 * self.problem.scales.spread(self.variance, option.maturity - self.time), 3))

        def surprise(variance: float) -> float:
            paths = self._simulation(1).bounds(region.spots(_SCOUTS, reach), variance, self._stream(0, 0))
            return float(np.abs(paths[:2] - paths[2]).max())

        # A payoff that grows with the variance may owe much to levels that are rarer than any path.
        scales, odds = self.problem.scales, np.log(self.paths) + _FURTHER_ODDS
        levels = scales.variance_reach(self.variance, option.maturity - self.time, odds)
        rare = [
            surprise(level) * np.exp(-further)
            for level, further in zip(levels, _FURTHER_ODDS, strict=True)
            if level <= scales.largest_variance and growth_with_variance(self.problem, level) > 1
        ]
        return max([surprise(self.variance), *rare])

    def _stream(self, refinement: int, block: int) -> np.random.Generator:
        return stream(self.problem.engine.seed or 0, 2 + refinement, block)

    def _run(self, spot: float, refinement: int) -> Bounds:
        simulation, blocks = self._simulation(refinement), -(-self.paths // _BLOCK)
        dates = len(simulation.schedule.times) - 1

        def sums(block: int) -> Array:
            spots = np.full(min(_BLOCK, self.paths - block * _BLOCK), spot)
            paths = simulation.bounds(spots, self.variance, self._stream(refinement, block))
            strays = paths[:2] - paths[2]
            return np.array([paths[:2].sum(axis=1), strays.sum(axis=1), (strays**2).sum(axis=1)])

        total = np.zeros((3, 2))
        for done, part in enumerate(in_order(sums, blocks, self.run.comm, self.threads), 1):
            total += part / self.paths
            self.run.progress(f"spot {spot:g}, variance {self.variance:g}: {dates:,} dates", done, blocks)
        if not np.isfinite(total).all():
            raise SolveError(
                f"the bounds at spot {spot:g} and variance {self.variance:g} are not finite numbers."
            )
        noise = _Z_95 * np.sqrt(np.maximum(total[2] - total[1] ** 2, 0) / (self.paths - 1))
        return Bounds(total[0], noise, np.zeros(2), dates)

    def bounds(self, spots: tuple[float, ...]) -> list[Bounds]:
        """An event that no path met may still have probability 3 / paths, at 95%. The noise allows for one."""
        found, rare, small = (
            [],
            3 * self._largest_surprise() / self.paths,
            _SMALL_BIAS * self.problem.option.strike,
        )
        for spot in spots:
            refinement, fine = 1, self._run(spot, 1)
            while True:
                coarse, fine = fine, self._run(spot, refinement := refinement * _COARSENESS)
                bias = np.abs(fine.means - coarse.means)
                is_settled = (bias <= np.maximum(small, 2 * np.hypot(fine.noise, coarse.noise))).all()
                if (
                    is_settled
                    or self.problem.engine.exercise_dates
                    or fine.dates * _COARSENESS > _MOST_CHOSEN_DATES
                ):
                    break
            found.append(fine._replace(noise=np.hypot(fine.noise, rare), bias=bias))
        return found
