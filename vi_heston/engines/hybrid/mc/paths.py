"""Simulate the market from one date to the next: the spot's growth, the variance and the discount."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.hybrid.mc.alfonsi import Alfonsi
from vi_heston.engines.hybrid.mc.factors import Scheme
from vi_heston.engines.hybrid.mc.jumps import jump_sums
from vi_heston.engines.hybrid.mc.steps import FEWEST_STEPS, MOST_STEPS, advised_steps, divide
from vi_heston.engines.kernel_cache import cached_njit
from vi_heston.problem import Model, StochasticVolatility


class State(NamedTuple):
    """A state holds the market on a date, except for the spot. `discount` runs from the first date."""

    time: float
    variance: Array
    rate: Array
    bond: Array
    discount: Array


class Leg(NamedTuple):
    """A leg is the market's move between two dates.

    The log spot moves by the first half's jumps, then by the diffusion, then by the second half's jumps.
    `move` is their sum, and `growth` is e^move.
    """

    start: State
    end: State
    early_jump: Array
    diffusion: Array
    late_jump: Array
    move: Array
    growth: Array
    shock: Array
    """This is proportional to the variance's noise."""
    integral: Array
    """This is the variance that the log spot's diffusion added."""


class Paths(Protocol):
    def legs(self, rng: np.random.Generator, size: int, spot_now: Callable[[], Array]) -> Iterator[Leg]:
        """Yield the legs of `size` paths in order. `spot_now` gives the spots at which the next leg starts."""


def first_state(model: StochasticVolatility, variance: float, times: Array, size: int) -> State:
    bond = np.exp(-model.rate_curve.between(times[0], times[-1]))
    return State(times[0], np.full(size, variance), np.zeros(size), np.full(size, bond), np.ones(size))


def stream(seed: int, purpose: int, block: int) -> np.random.Generator:
    """Return a block's random stream. Philox is counter-based, so it depends on nothing but these three numbers."""
    return np.random.Generator(np.random.Philox(key=seed, counter=[0, 0, purpose, block]))


@cached_njit(nogil=True)
def _log_spot_moves(
    own: Array,
    interest: Array,
    integral: Array,
    shock: Array,
    rate_shock: Array,
    drain: float,
    rho_1: float,
    rho_2: float,
    early: Array,
    late: Array,
    diffusion: Array,
    move: Array,
) -> None:
    """Turn the normal draws Z in `diffusion` into the log spot's diffusive move, and put its whole move in `move`.

        diffusion = interest - drain - integral / 2 + rho_1 shock + rho_2 rate_shock + sqrt(own) Z

    `drain` is the dividend yield plus the jump compensator, integrated over the leg. `own` is the variance
    that the shocks leave unexplained.
    """
    for i in range(len(move)):
        drift = interest[i] - drain - integral[i] / 2 + rho_1 * shock[i] + rho_2 * rate_shock[i]
        diffusion[i] = np.sqrt(own[i]) * diffusion[i] + drift
        move[i] = early[i] + diffusion[i] + late[i]


@dataclass(frozen=True)
class Market:
    """A market simulates Heston's model. The scheme steps through `times`, and the paths are seen at times[stops]."""

    model: Model
    variance: float
    scheme: Scheme
    times: Array
    stops: Array

    def legs(self, rng: np.random.Generator, size: int, spot_now: object = None) -> Iterator[Leg]:
        model = self.model
        dates = self.times[self.stops]
        rho_1, rho_2 = self.scheme.correlations
        jumps = model.active_jumps
        drains = np.diff(model.yield_curve.integral(dates)) + np.diff(dates) * (
            jumps.compensator if jumps else 0
        )
        early = late = np.zeros(size)
        start = first_state(model, self.variance, dates, size)
        legs = zip(pairwise(dates.tolist()), drains, self.scheme.legs(self.stops, rng, size), strict=True)
        for (then, now), drain, (f, own) in legs:
            diffusion = rng.standard_normal(size)
            move = np.empty(size)
            if jumps:
                early, late = jump_sums(jumps, now - then, rng, size)
            _log_spot_moves(
                own,
                f.interest,
                f.integral,
                f.shock,
                f.rate_shock,
                drain,
                rho_1,
                rho_2,
                early,
                late,
                diffusion,
                move,
            )
            discount = start.discount * (
                np.exp(-f.interest) if model.stochastic_rate else float(np.exp(-f.interest[0]))
            )
            end = State(now, f.variance, f.rate, f.bond, discount)
            yield Leg(start, end, early, diffusion, late, move, np.exp(move), f.shock, f.integral)
            start = end


def simulate(
    model: Model, variance: float, times: Array, paths: int, seed: int
) -> Iterator[tuple[Array, Array]]:
    """Yield (S_t / S_start, Y_t) at each of the increasing `times`, the first included. Cash dividends are ignored.

    Alfonsi's scheme takes as many steps between the times as the model needs.
    """
    dates = np.asarray(times, dtype=float)
    growth = np.ones(paths)
    yield growth, np.full(paths, float(variance))
    if len(dates) > 1:
        steps = advised_steps(model, variance, dates[-1] - dates[0], paths, "alfonsi")
        times, stops = divide(dates, int(np.clip(steps, FEWEST_STEPS, MOST_STEPS)))
        market = Market(model, float(variance), Alfonsi(model, float(variance), times), times, stops)
        for leg in market.legs(stream(seed, 0, 0), paths):
            growth = growth * leg.growth
            yield growth, leg.end.variance
