"""This module derives the scales and the tails of any model from its generator alone."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from vi_heston.arrays import Array
from vi_heston.problem.jumps import Jumps
from vi_heston.problem.region import Region
from vi_heston.problem.scales import LEAST_VARIANCE, RandomDiscount, Scales, Stretch

# The generator is sampled at these variances, as multiples of the requested one.
_VARIANCES = np.geomspace(1e-6, 1e4, 600)
_RATES_TIMES_HORIZON = np.geomspace(0.3, 3000, 24)
_LOG_ODDS = np.arange(1.0, 42.0, 1.5)
_FARTHEST = 100.0
_DISTANCES = 120
_SAMPLED_TIMES = 17
_SPOTS_WITHIN = 33


class OneFactorModel(Protocol):
    """These are the methods of `StochasticVolatility` that its scales are measured by."""

    def variance_drift(self, time: float, variance: Any) -> Any: ...
    def covariance(self, time: float, spot: Any, variance: Any) -> tuple[Any, Any, Any]: ...
    def coefficients(self, time: float, spot: Array, variance: Array) -> Array: ...
    def largest_spot_variance(self, times: list[float], spots: Array, variances: Array) -> Array: ...
    def weight_in(self, region: Region) -> tuple[float, float]: ...
    def sampled_times(self, region: Region, count: int) -> list[float]: ...
    def representative_times(self, region: Region) -> list[float]: ...
    def blamed(self) -> AbstractContextManager[None]: ...


@dataclass(frozen=True)
class _TabulatedTail:
    distances: Array
    log_probabilities: Array

    def log_probability(self, distance: ArrayLike) -> Array:
        return np.asarray(np.interp(np.asarray(distance), self.distances, self.log_probabilities, left=0.0))

    def reach(self, probability: float) -> float:
        return float(np.interp(-np.log(probability), -self.log_probabilities, self.distances))


@dataclass(frozen=True)
class GeneratorScales(Scales):
    """These are the scales of any model, measured from samples of its generator."""

    model: OneFactorModel
    region: Region
    _growths: dict[float, Array] = field(default_factory=dict, repr=False)

    @classmethod
    def of(
        cls, model: OneFactorModel, region: Region, jumps: Jumps | None, discount: RandomDiscount | None
    ) -> "GeneratorScales":
        """Match a square-root process to the generator, at the largest variance that is asked for or expected."""
        times = model.sampled_times(region, _SAMPLED_TIMES)
        feller_ratio, level = model.weight_in(region)
        y = max(region.variance, level, LEAST_VARIANCE)
        spot = np.sqrt(region.lowest_spot * region.highest_spot)
        slope = np.mean(
            [(model.variance_drift(t, 0.99 * y) - model.variance_drift(t, 1.01 * y)) for t in times]
        )
        in_spot, mixed, in_variance = np.mean([model.covariance(t, spot, y) for t in times], axis=0).tolist()
        return cls(
            reversion=max(float(slope) / (0.02 * y), 0.0),
            level=float(level),
            roughness=float(np.sqrt(in_variance / y)),
            correlation=float(mixed / (np.sqrt(in_spot * in_variance) + 1e-300)),
            loading=max(in_spot / y, 1e-12),
            feller_ratio=float(feller_ratio),
            jumps=jumps,
            discount=discount,
            model=model,
            region=region,
        )

    @cached_property
    def _variances(self) -> Array:
        return max(self.region.variance, self.level, LEAST_VARIANCE) * _VARIANCES

    @cached_property
    def _times(self) -> list[float]:
        return self.model.representative_times(self.region)

    @property
    def largest_variance(self) -> float:
        return float(self._variances[-1])

    def _log_growth(self, horizon: float) -> Array:
        """Return log f, indexed [variance, rate], for increasing functions f with L f <= rate f at every time.

        Then e^(-rate t) f(Y) is a supermartingale, and P(Y reaches z) <= e^(rate horizon) f(Y_0) / f(z).
        """
        if horizon not in self._growths:
            y = self._variances
            times = self._times
            spot = np.array(self.region.lowest_spot)
            drift, *_, diffusion = np.stack([self.model.coefficients(t, spot, y) for t in times], axis=-1)
            below, above = (y * (1 - y[0] / y[1]))[:, None], (y * (y[1] / y[0] - 1))[:, None]
            # A birth-and-death chain, which has to diffuse enough to keep its rates positive.
            diffusion = np.maximum.reduce([diffusion, drift * above, -drift * below])
            ups = np.maximum(diffusion + drift * below, 1e-200) / (above * (below + above))
            downs = (diffusion - drift * above) / (below * (below + above))
            rates = _RATES_TIMES_HORIZON[:, None] / horizon
            rises = [np.zeros(len(_RATES_TIMES_HORIZON))]
            for up, down in zip(ups[:-1], downs[:-1], strict=True):
                fall = (rises[-1] / (1 + rises[-1]))[:, None]
                rises.append(np.minimum(((rates + down * fall) / up).min(axis=1), 1e6))
            self._growths[horizon] = np.cumsum(np.log1p(rises), axis=0)
        return self._growths[horizon]

    def variance_reach(self, variance: ArrayLike, horizon: float, log_odds: ArrayLike) -> Array:
        y = self._variances
        start = np.asarray(variance)
        reaches = [
            np.interp(np.interp(start, y, growth) + rate + log_odds, growth, y, right=np.inf)
            for rate, growth in zip(_RATES_TIMES_HORIZON, self._log_growth(horizon).T, strict=True)
        ]
        return np.asarray(np.min(reaches, axis=0))

    def _variance_rates(self, stretch: Stretch, distances: Array, levels: Array) -> Array:
        """Return the largest d<log S> / dt from the region to each distance on the stretch, as [distance, level]."""
        spots = self.region.spots(_SPOTS_WITHIN, 1)
        spots = np.append(spots, np.geomspace(spots[0], stretch.spot, _SPOTS_WITHIN))
        with self.model.blamed():
            beyond = stretch.spot * np.exp(stretch.side * distances)
            speeds = self.model.largest_spot_variance(self._times, np.append(spots, beyond), levels)
        speeds = np.maximum.accumulate(np.where(np.isnan(speeds), np.inf, speeds), axis=0)
        return np.maximum.accumulate(speeds[len(spots) :], axis=1)

    def spot_tail(
        self, variance: float, horizon: float, upwards: bool, stretch: Stretch | None = None
    ) -> _TabulatedTail:
        """Tabulate a bound on the log spot's tail, by a union bound over two events.

        Either the variance passes some level, or the spot travels on a clock that the level bounds.

        In Chernoff's bound the power of the spot falls where its volatility is higher, so that the moment grows
        at one rate throughout.
        """
        region = self.region
        p, other = self.tail_powers(variance, horizon, upwards)
        stretch = stretch or (Stretch(region.highest_spot, 1) if upwards else Stretch(region.lowest_spot, -1))
        distances = np.geomspace(self.spread(variance, horizon) / 10, _FARTHEST, _DISTANCES)
        levels = self.variance_reach(variance, horizon, _LOG_ODDS)
        levels, odds = (
            np.append(variance, levels[np.isfinite(levels)]),
            np.append(0, _LOG_ODDS[np.isfinite(levels)]),
        )
        speeds = self._variance_rates(stretch, distances, levels)
        convexity = p[1:, None] * (p[1:, None] - 1)
        with np.errstate(all="ignore"):
            slowing = np.nan_to_num(speeds[0] / speeds, nan=1.0).min(axis=1)
            powers = np.sqrt(0.25 + convexity * slowing) + (0.5 if upwards else -0.5)
            falls = other[1:, None] - np.cumsum(powers * np.diff(distances, prepend=0), axis=1)
            travel = (falls[..., None] + (convexity / 2 * horizon * speeds[0])[:, None]).min(axis=0)
        # A speed that overflows bounds nothing.
        travel = np.where(np.isnan(travel), np.inf, travel)
        # The discounted spot is a martingale, which bounds a rise whatever the variance does.
        bound = np.minimum(np.logaddexp(travel, -odds).min(axis=1), -distances * upwards)
        return _TabulatedTail(distances, np.minimum.accumulate(bound))
