"""Estimate the two bounds at a point from simulated paths, with their noise and their bias."""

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

_PATHS_PER_BLOCK = 2048
# This many paths search for the largest deviation of a bound from the guide.
_PILOT_PATHS = 512
# A 95% interval reaches this many standard errors to each side.
_Z_95 = 1.959964
# The coarser run has this many times fewer dates. Their difference then covers a bias of order 1/2 or more.
_REFINEMENT_FACTOR = 4
# Unless the user sets their number, the dates are refined no further than this.
_MOST_CHOSEN_DATES = 20_000
# The dates are refined again if the bias is above this share of the strike and above the noise.
_SMALL_BIAS = 2e-5
# A run with more dates than this is refused.
_MOST_DATES = 2_000_000
# A run with more path-steps than this for each rank is refused.
_MOST_WORK = 1e12
# A step of the coarser run has at most this many jumps on average.
_MOST_JUMPS_PER_STEP = 0.05
# Pilot paths also start at the variances that are reached with probability e^(-these) / paths.
_EXTRA_LOG_ODDS = np.array([0.0, 3, 6, 9])


class Bounds(NamedTuple):
    """Bounds hold the estimates at one point. Each array has the lower bound's entry and then the upper one's."""

    means: Array
    noise: Array
    bias: Array
    dates: int


@dataclass(frozen=True)
class Estimator:
    """An estimator computes the bounds for the points of one time and one variance."""

    problem: Problem
    live: Guide
    waiting: Guide | None
    time: float
    variance: float
    run: Run
    threads: int
    paths: int

    def _simulation(self, refinement: int) -> Simulation:
        """Return the simulation with `refinement` times the dates of the coarsest run, or refuse one too large."""
        problem = self.problem
        jumps = self.problem.model.active_jumps
        given = self.problem.engine.exercise_dates
        steps = (
            given / _REFINEMENT_FACTOR
            if given
            else advised_euler_steps(problem, self.variance, self.time, DEFAULT_PATHS)
        )
        steps = min(steps, _MOST_CHOSEN_DATES / _REFINEMENT_FACTOR)
        if jumps:
            rate = jumps.intensity + abs(jumps.compensator)
            steps = max(steps, rate * (problem.option.maturity - self.time) / _MOST_JUMPS_PER_STEP)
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

    def _largest_deviation(self) -> float:
        """Return the most that either bound deviates from the guide, on paths from all around the contract's levels."""
        region = self.problem.region
        option = self.problem.option
        reach = np.exp(min(2 * self.problem.scales.spread(self.variance, option.maturity - self.time), 3))

        def deviation(variance: float) -> float:
            paths = self._simulation(1).bounds(
                region.spots(_PILOT_PATHS, reach), variance, self._stream(0, 0)
            )
            return float(np.abs(paths[:2] - paths[2]).max())

        # A payoff that grows with the variance may owe much to levels that are rarer than any path.
        scales = self.problem.scales
        odds = np.log(self.paths) + _EXTRA_LOG_ODDS
        levels = scales.variance_reach(self.variance, option.maturity - self.time, odds)
        rare = [
            deviation(level) * np.exp(-further)
            for level, further in zip(levels, _EXTRA_LOG_ODDS, strict=True)
            if level <= scales.largest_variance and growth_with_variance(self.problem, level) > 1
        ]
        return max([deviation(self.variance), *rare])

    def _stream(self, refinement: int, block: int) -> np.random.Generator:
        return stream(self.problem.engine.seed or 0, 2 + refinement, block)

    def _run(self, spot: float, refinement: int) -> Bounds:
        """Average both bounds over the paths from one spot. The bias is left at 0 for the caller to estimate."""
        simulation = self._simulation(refinement)
        blocks = -(-self.paths // _PATHS_PER_BLOCK)
        dates = len(simulation.schedule.times) - 1

        def sums(block: int) -> Array:
            spots = np.full(min(_PATHS_PER_BLOCK, self.paths - block * _PATHS_PER_BLOCK), spot)
            paths = simulation.bounds(spots, self.variance, self._stream(refinement, block))
            deviations = paths[:2] - paths[2]
            return np.array([paths[:2].sum(axis=1), deviations.sum(axis=1), (deviations**2).sum(axis=1)])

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
        """Return the bounds at each spot, and estimate their bias by the change from a run with fewer dates.

        An event that no path met may still have probability 3 / paths, at 95% confidence. The noise allows
        for one.
        """
        found = []
        rare = 3 * self._largest_deviation() / self.paths
        small = _SMALL_BIAS * self.problem.option.strike
        for spot in spots:
            refinement = 1
            fine = self._run(spot, 1)
            while True:
                coarse, fine = fine, self._run(spot, refinement := refinement * _REFINEMENT_FACTOR)
                bias = np.abs(fine.means - coarse.means)
                is_settled = (bias <= np.maximum(small, 2 * np.hypot(fine.noise, coarse.noise))).all()
                if (
                    is_settled
                    or self.problem.engine.exercise_dates
                    or fine.dates * _REFINEMENT_FACTOR > _MOST_CHOSEN_DATES
                ):
                    break
            found.append(fine._replace(noise=np.hypot(fine.noise, rare), bias=bias))
        return found
