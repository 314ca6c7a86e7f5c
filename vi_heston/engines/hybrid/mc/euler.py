"""Paths of any model: Euler's moments, drawn from a law that keeps the variance at 0 or above.

The law is the quadratic-exponential one of L. Andersen, Simple and efficient simulation of the Heston stochastic
volatility model, Journal of Computational Finance 11, 2008.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from math import erfc

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.hybrid.mc.factors import on_every_path
from vi_heston.engines.hybrid.mc.jumps import jump_sums
from vi_heston.engines.hybrid.mc.paths import Leg, State, first_state, stream
from vi_heston.engines.hybrid.mc.short_rate import ExactRate
from vi_heston.engines.hybrid.mc.steps import MOST_STEPS, advised_euler_steps, divide
from vi_heston.engines.hybrid.moments import coefficients_on_paths, model_dates, step_moments
from vi_heston.engines.kernel_cache import cached_njit
from vi_heston.errors import InputError
from vi_heston.problem import Problem, StochasticVolatility

# The variance over the squared mean up to which the law is a squared normal.
_SWITCH = 1.5
# How far the log spot gets from where a leg began, for the model's coefficients.
_FARTHEST = 60.0
_TINY_SPOT = 1e-60


@cached_njit(nogil=True, error_model="numpy", inline="always")
def _standardized(ratio: float, normal: float) -> float:
    """A draw with mean 0 and variance 1 that is never below -1 / sqrt(ratio)."""
    if ratio <= _SWITCH:
        central = np.sqrt(1 - ratio / 2)
        share = np.sqrt(ratio) / (2 * (1 + central))
        return normal * np.sqrt(2 * central / (1 + central)) + share * (normal * normal - 1)
    leaves = 2 / (ratio + 1)
    above = max(erfc(normal / np.sqrt(2)) / 2, 1e-300)
    return (max(np.log(leaves / above), 0.0) / leaves - 1) / np.sqrt(ratio)


@cached_njit(nogil=True, error_model="numpy")
def _advance(coefficients: Array, dt: float, normals: Array, y: Array, integral: Array, sums: Array) -> None:
    """`sums` gains the log spot's move with the variance, its variance that this explains, and the variance's shock."""
    for i in range(len(y)):
        mean, spread, in_spot, correlation = step_moments(coefficients, i, y[i], dt)
        draw = _standardized(spread / (mean * mean) if spread > 0 else 0.0, normals[i])
        shock = np.sqrt(spread) * draw
        y[i], integral[i] = max(mean + shock, 0.0), in_spot
        sums[0, i] += correlation * np.sqrt(in_spot) * draw
        sums[1, i] += correlation * correlation * in_spot
        sums[2, i] += shock
        sums[3, i] += in_spot


@dataclass(frozen=True)
class EulerMarket:
    """Stands in for `paths.Market`. If the model depends on the spot, it serves one starting spot at a time."""

    model: StochasticVolatility
    variance: float
    times: Array
    stops: Array

    @cached_property
    def _rate(self) -> ExactRate:
        return ExactRate(self.model, self.times)

    def _rate_loadings(self, time: float, spot: float) -> tuple[float, float]:
        """The rate's correlation with the variance, and the spot's loading on the rest of the rate's noise."""
        rate = self.model.stochastic_rate
        assert rate is not None
        if not rate.rho_variance:
            return 0.0, rate.rho
        _, in_spot, mixed, in_variance = self.model.coefficients(time, np.array([spot]), np.array([0.04]))[
            :, 0
        ]
        if not in_spot * in_variance:
            return 0.0, rate.rho
        rest = rate.rho - rate.rho_variance * mixed / np.sqrt(in_spot * in_variance)
        return rate.rho_variance, float(rest / np.sqrt(1 - rate.rho_variance**2 + 1e-14))

    def _stretch(
        self, steps: range, rng: np.random.Generator, spot: Array, variance: Array, rate: Array
    ) -> Array:
        """Steps over which the spot can be held. Moves the variance and the rate, and gives some fields of `Leg`."""
        model, times, size = self.model, self.times, len(variance)
        sums, integral = np.zeros((8, size)), np.empty((1, size))
        move, explained, _, total, interest, early, late, rate_shock = sums
        for n in steps:
            coefficients = coefficients_on_paths(model, (times[n] + times[n + 1]) / 2, spot, variance)
            normals, dt = rng.standard_normal(size), times[n + 1] - times[n]
            _advance(coefficients, dt, normals, variance, integral[0], sums)
            if model.stochastic_rate:
                with_variance, loading = self._rate_loadings(times[n] + dt / 2, float(spot[0]))
                rate_shock[:] = 0
                self._rate.advance(
                    slice(n, n + 1), rng, integral, rate, interest, rate_shock, (with_variance, normals)
                )
                move += loading * rate_shock
                explained += loading**2 * integral[0]
        start, end = times[steps.start], times[steps.stop]
        own, drain = total - explained, float(model.yield_curve.between(start, end))
        if not model.stochastic_rate:
            interest += self._rate.known(steps.start, steps.stop)[1]
        elif (own < -1e-9 * total).any():
            raise InputError("model.short_rate.rho is too large beside the model's own correlation.")
        move += np.sqrt(np.maximum(own, 0)) * rng.standard_normal(size)
        if jumps := model.active_jumps:
            early[:], late[:] = jump_sums(jumps, end - start, rng, size)
            drain += jumps.compensator * (end - start)
        move += interest - total / 2 - drain
        return sums

    def legs(self, rng: np.random.Generator, size: int, spot_now: Callable[[], Array]) -> Iterator[Leg]:
        model, start = self.model, first_state(self.model, self.variance, self.times, size)
        for first, last in pairwise(self.stops.tolist()):
            variance, rate, spot = (
                start.variance.copy(),
                start.rate.copy(),
                np.maximum(spot_now(), _TINY_SPOT),
            )
            stride, sums = 1 if model.depends_on_spot else last - first, np.zeros((8, size))
            diffusion, _, shock, integral, interest, early, late, _ = sums
            growth = np.ones(size)
            for n in range(first, last, stride):
                sums += self._stretch(range(n, n + stride), rng, spot * growth, variance, rate)
                growth = np.exp(move := np.clip(early + diffusion + late, -_FARTHEST, _FARTHEST))
            if model.stochastic_rate:
                bond = self._rate.bond(last, rate)
            else:
                (bond,) = on_every_path(self._rate.known(first, last)[:1], size)
            end = State(float(self.times[last]), variance, rate, bond, start.discount * np.exp(-interest))
            yield Leg(start, end, early, diffusion, late, move, growth, shock, integral)
            start = end


def simulate_any(
    problem: Problem, variance: float, dates: Array, paths: int, seed: int
) -> Iterator[tuple[Array, Array]]:
    """As `paths.simulate`, for any model and the problem's first spot."""
    growth, events = np.ones(paths), np.union1d(dates, model_dates(problem, dates[0]))
    yield growth, np.full(paths, variance)
    times, places = divide(
        events, int(min(advised_euler_steps(problem, variance, dates[0], paths), MOST_STEPS))
    )
    market = EulerMarket(problem.model, variance, times, places[np.searchsorted(events, dates)])

    def spot_now() -> Array:
        return problem.at.spot[0] * growth

    for leg in market.legs(stream(seed, 0, 0), paths, spot_now):
        growth = growth * leg.growth
        yield growth, leg.end.variance
