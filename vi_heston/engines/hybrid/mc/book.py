"""Follow the contract along the paths of a block, for several starting spots at once."""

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
    """A simulation holds all that the points of one time and one variance share."""

    problem: Problem
    schedule: Schedule
    market: Paths
    hedge: Hedge


class Settlement(NamedTuple):
    """A settlement is the outcome of one date's dividend and exercise right."""

    spot: Array
    """This is the spot after the dividend."""
    offer: Array
    """This is the most that the holder can take now, or minus infinity if there is nothing to take."""
    ended: Array
    """This is true where the dividend knocks the option out, so that the offer has to be taken."""


def settle(problem: Problem, schedule: Schedule, n: int, spot: Array, variance: Array | float) -> Settlement:
    """Settle date n, on which a holder with the right may exercise, and then the dividend is paid.

    After the dividend only an American holder may still exercise, or any holder at the maturity.
    """
    option = problem.option
    time = schedule.times[schedule.stops[n]]
    dividend = schedule.dividends[n]
    dropped = np.maximum(spot - dividend, 1e-30 * option.strike) if dividend else spot
    is_american = option.is_american_at(time)
    is_last = n == len(schedule.stops) - 1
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
    """A choice describes an early exercise date. `spot` is before any dividend, and `offer` is not discounted."""

    state: State
    spot: Array
    offer: Array


@cached_njit(nogil=True)
def _advance_spots(growth: Array, move: Array, spot: Array, log_spot: Array) -> None:
    for row in range(len(spot)):
        for i in range(len(move)):
            spot[row, i] *= growth[i]
            log_spot[row, i] += move[i]


class Book:
    """A book keeps the accounts of a block of paths, in arrays indexed [starting spot, path].

    `weight` is the probability that the option is alive, and `waiting` that it has yet to be knocked in.
    `cash` is the discounted amount paid so far. `gains` holds two such arrays: the discounted gains of the
    hedges in the spot and in the variance.
    """

    def __init__(
        self, simulation: Simulation, spots: Array, size: int, is_waiting: Array | bool = False
    ) -> None:
        self._simulation = simulation
        self._spots = spots
        self.waiting = np.outer(np.broadcast_to(is_waiting, len(spots)), np.ones(size))
        self.weight = 1 - self.waiting
        self.cash = np.zeros((len(spots), size))
        self.gains = np.zeros((2, len(spots), size))

    def pay(self, where: Array, discounted: Array) -> None:
        """Pay the discounted amounts on the paths that `where` marks, and end the option there."""
        self.cash += np.where(where, self.weight * discounted, 0.0)
        self.weight *= ~where

    def _watch(self, leg: Leg, log_spot: Array) -> None:
        """Apply the barrier over a leg. A knock-in gains the weight that a knock-out would lose."""
        problem = self._simulation.problem
        if problem.option.knock_out:
            watch(problem, leg, log_spot, self.weight, self.cash)
        elif problem.option.knock_in:
            before = self.waiting.copy()
            watch(problem, leg, log_spot, self.waiting, np.zeros(self.cash.shape))
            self.weight += before - self.waiting

    def choices(self, rng: np.random.Generator) -> Iterator[Choice]:
        """Run the paths to the maturity, and yield on each date on which the holder may exercise early."""
        simulation = self._simulation
        size = self.weight.shape[1]
        problem = simulation.problem
        schedule = simulation.schedule
        spot = np.repeat(self._spots[:, None], size, axis=1)
        log_spot = np.log(spot)

        def spot_now() -> Array:
            return spot[0]

        for n, leg in enumerate(simulation.market.legs(rng, size, spot_now), 1):
            simulation.hedge.add_gains(n - 1, leg, spot, log_spot, self.weight, self.gains)
            self._watch(leg, log_spot)
            _advance_spots(leg.growth, leg.move, spot, log_spot)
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
                spot = dropped
                log_spot = np.log(dropped)
                knocked_in = self.waiting * is_knocked_in(problem, spot)
                self.weight += knocked_in
                self.waiting -= knocked_in
