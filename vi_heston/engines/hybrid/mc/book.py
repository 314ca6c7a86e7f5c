"""The contract along the paths of a block, for several starting spots at once."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.hybrid.mc.barrier import watch
from vi_heston.engines.hybrid.mc.hedge import Hedge
from vi_heston.engines.hybrid.mc.paths import Leg, Paths, State
from vi_heston.engines.hybrid.mc.schedule import Schedule
from vi_heston.engines.kernel_cache import cached_njit
from vi_heston.problem import Problem
from vi_heston.problem.bounds import is_knocked_in, is_knocked_out, value_at_maturity


@dataclass(frozen=True)
class Simulation:
    """All that is shared by the points of one time and one variance."""

    problem: Problem
    schedule: Schedule
    market: Paths
    hedge: Hedge


class Settlement(NamedTuple):
    spot: Array
    """After the dividend."""
    offer: Array
    """The most that the holder can take now; minus infinity if nothing."""
    ended: Array
    """Where the dividend knocks the option out, so that the offer has to be taken."""


def settle(problem: Problem, schedule: Schedule, n: int, spot: Array, variance: Array | float) -> Settlement:
    """Date n: a holder with the right may exercise, and the dividend is paid.

    After it only an American holder may still exercise, or any holder at the maturity.
    """
    option, time, dividend = problem.option, schedule.times[schedule.stops[n]], schedule.dividends[n]
    dropped = np.maximum(spot - dividend, 1e-30 * option.strike) if dividend else spot
    is_american, is_last = option.is_american_at(time), n == len(schedule.stops) - 1
    may_follow = schedule.may_exercise[n] and (is_american or is_last or not dividend)
    offer = option.payoff_at(time, dropped, variance) if may_follow else np.full(spot.shape, -np.inf)
    ended = np.zeros(spot.shape, dtype=bool)
    if dividend and option.knock_out:
        ended = is_knocked_out(problem, dropped)
        offer = np.where(ended, option.knock_out.rebate, offer)
    if dividend and option.may_exercise_early(time):
        offer = np.maximum(offer, option.payoff_at(time, spot, variance))
    return Settlement(dropped, offer, ended)


class Choice(NamedTuple):
    """An early exercise date. `spot` is before any dividend, and `offer` is not discounted."""

    state: State
    spot: Array
    offer: Array


@cached_njit(nogil=True)
def _follow(growth: Array, move: Array, spot: Array, log_spot: Array) -> None:
    for row in range(len(spot)):
        for i in range(len(move)):
            spot[row, i] *= growth[i]
            log_spot[row, i] += move[i]


class Book:
    """Arrays are indexed [starting spot, path]. `weight` is the chance that the option is alive.

    `waiting` is the chance that it has yet to be knocked in.
    """

    def __init__(
        self, simulation: Simulation, spots: Array, size: int, is_waiting: Array | bool = False
    ) -> None:
        self._simulation, self._spots = simulation, spots
        self.waiting = np.outer(np.broadcast_to(is_waiting, len(spots)), np.ones(size))
        self.weight = 1 - self.waiting
        self.cash = np.zeros((len(spots), size))
        self.gains = np.zeros((2, len(spots), size))

    def pay(self, where: Array, discounted: Array) -> None:
        self.cash += np.where(where, self.weight * discounted, 0.0)
        self.weight *= ~where

    def _watch(self, leg: Leg, log_spot: Array) -> None:
        problem = self._simulation.problem
        if problem.option.knock_out:
            watch(problem, leg, log_spot, self.weight, self.cash)
        elif problem.option.knock_in:
            before = self.waiting.copy()
            watch(problem, leg, log_spot, self.waiting, np.zeros(self.cash.shape))
            self.weight += before - self.waiting

    def choices(self, rng: np.random.Generator) -> Iterator[Choice]:
        """Runs to the maturity, and pauses wherever the holder may stop early."""
        simulation, size = self._simulation, self.weight.shape[1]
        problem, schedule = simulation.problem, simulation.schedule
        spot = np.repeat(self._spots[:, None], size, axis=1)
        log_spot = np.log(spot)

        def spot_now() -> Array:
            return spot[0]

        for n, leg in enumerate(simulation.market.legs(rng, size, spot_now), 1):
            simulation.hedge.add_gains(n - 1, leg, spot, log_spot, self.weight, self.gains)
            self._watch(leg, log_spot)
            _follow(leg.growth, leg.move, spot, log_spot)
            if not (schedule.may_exercise[n] or schedule.dividends[n]):
                continue
            dropped, offer, ended = settle(problem, schedule, n, spot, leg.end.variance)
            if n == len(schedule.stops) - 1:
                self.cash += self.weight * offer * leg.end.discount
                if problem.option.knock_in:
                    final = value_at_maturity(problem, spot, leg.end.variance).price
                    self.cash += self.waiting * final * leg.end.discount
                return
            if schedule.dividends[n] and ended.any():
                self.pay(ended, np.where(ended, offer, 0.0) * leg.end.discount)
            if schedule.may_exercise[n]:
                yield Choice(leg.end, spot, offer)
            if schedule.dividends[n]:
                spot, log_spot = dropped, np.log(dropped)
                knocked_in = self.waiting * is_knocked_in(problem, spot)
                self.weight += knocked_in
                self.waiting -= knocked_in
