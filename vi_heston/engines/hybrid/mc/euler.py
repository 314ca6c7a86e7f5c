"""Simulate any model with Euler's moments, drawn from a law that keeps the variance at 0 or above.

The law is the quadratic-exponential one of L. Andersen, Simple and efficient simulation of the Heston
stochastic volatility model, Journal of Computational Finance 11, 2008.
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

# Up to this ratio of its variance to its squared mean, the law is a squared normal.
_CRITICAL_RATIO = 1.5
# The log spot moves at most this far within a leg, so that the model's coefficients stay finite.
_LARGEST_LOG_MOVE = 60.0
_TINY_SPOT = 1e-60


@cached_njit(nogil=True, error_model="numpy", inline="always")
def _quadratic_exponential(ratio: float, normal: float) -> float:
    """Turn a normal draw into one of Andersen's law, standardized to mean 0 and variance 1.

    `ratio` is the law's variance over its squared mean. The law is a squared normal for a small ratio, and
    otherwise an exponential with an atom at 0. The result is never below -1 / sqrt(ratio).
    """
    if ratio <= _CRITICAL_RATIO:
        central = np.sqrt(1 - ratio / 2)
        share = np.sqrt(ratio) / (2 * (1 + central))
        return normal * np.sqrt(2 * central / (1 + central)) + share * (normal * normal - 1)
    leaves = 2 / (ratio + 1)
    above = max(erfc(normal / np.sqrt(2)) / 2, 1e-300)
    return (max(np.log(leaves / above), 0.0) / leaves - 1) / np.sqrt(ratio)


@cached_njit(nogil=True, error_model="numpy")
def _advance(coefficients: Array, dt: float, normals: Array, y: Array, integral: Array, sums: Array) -> None:
    """Advance the variances y in place by one step, and put the log spot's variance over it in `integral`.

    The first four rows of `sums` gain the log spot's move with the variance, the part of its variance that
    this move explains, the variance's shock, and the log spot's whole variance.
    """
    for i in range(len(y)):
        mean, variance_of_y, variance_of_x, correlation = step_moments(coefficients, i, y[i], dt)
        draw = _quadratic_exponential(variance_of_y / (mean * mean) if variance_of_y > 0 else 0.0, normals[i])
        shock = np.sqrt(variance_of_y) * draw
        y[i] = max(mean + shock, 0.0)
        integral[i] = variance_of_x
        sums[0, i] += correlation * np.sqrt(variance_of_x) * draw
        sums[1, i] += correlation * correlation * variance_of_x
        sums[2, i] += shock
        sums[3, i] += variance_of_x


@dataclass(frozen=True)
class EulerMarket:
    """This takes the place of `paths.Market` for any model.

    If the model depends on the spot, it serves one starting spot at a time.
    """

    model: StochasticVolatility
    variance: float
    times: Array
    stops: Array

    @cached_property
    def _rate(self) -> ExactRate:
        return ExactRate(self.model, self.times)

    def _rate_loadings(self, time: float, spot: float) -> tuple[float, float]:
        """Return the rate's correlation with the variance, and the spot's loading on the rest of the rate's noise."""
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

    def _steps_at_frozen_spot(
        self, steps: range, rng: np.random.Generator, spot: Array, variance: Array, rate: Array
    ) -> Array:
        """Advance the variance and the rate in place, over steps in which the coefficients see a frozen spot.

        The rows returned are the log spot's diffusive move, its explained variance, the variance's shock, the
        log spot's whole variance, the interest, the early and the late jumps, and the rate's last shock.
        """
        model = self.model
        times = self.times
        size = len(variance)
        sums = np.zeros((8, size))
        integral = np.empty((1, size))
        move, explained, _, total, interest, early, late, rate_shock = sums
        for n in steps:
            coefficients = coefficients_on_paths(model, (times[n] + times[n + 1]) / 2, spot, variance)
            normals = rng.standard_normal(size)
            dt = times[n + 1] - times[n]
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
        own = total - explained
        drain = float(model.yield_curve.between(start, end))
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
        model = self.model
        start = first_state(self.model, self.variance, self.times, size)
        for first, last in pairwise(self.stops.tolist()):
            variance = start.variance.copy()
            rate = start.rate.copy()
            spot = np.maximum(spot_now(), _TINY_SPOT)
            stride = 1 if model.depends_on_spot else last - first
            sums = np.zeros((8, size))
            diffusion, _, shock, integral, interest, early, late, _ = sums
            growth = np.ones(size)
            for n in range(first, last, stride):
                sums += self._steps_at_frozen_spot(range(n, n + stride), rng, spot * growth, variance, rate)
                growth = np.exp(
                    move := np.clip(early + diffusion + late, -_LARGEST_LOG_MOVE, _LARGEST_LOG_MOVE)
                )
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
    """Yield (S_t / S_start, Y_t) at each date as `paths.simulate` does, for any model and the problem's first spot."""
    growth = np.ones(paths)
    events = np.union1d(dates, model_dates(problem, dates[0]))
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
