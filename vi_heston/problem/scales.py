"""How fast and how far a model moves: what the engines size their domains and grids by."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from vi_heston.arrays import Array
from vi_heston.problem.jumps import Jumps
from vi_heston.problem.short_rate import ShortRate, decay_integral

# Grids and bounds are scaled by the spot's spread, so a spot that does not move at all is given this variance.
LEAST_VARIANCE = 1e-18
TIME_FRACTIONS = np.linspace(0, 1, 13) ** 2
_RATES, _POWERS = np.geomspace(1, 1e8, 33), np.linspace(0, 1, 90)


class SpotTail(Protocol):
    """A bound on P(log(S / forward) moves by `distance` in one direction before the horizon)."""

    def log_probability(self, distance: ArrayLike) -> Array: ...

    def reach(self, probability: float) -> float:
        """The distance that is passed with at most this probability."""


class Stretch(NamedTuple):
    """The spots above one (`side` 1) or below it (-1), which a path crosses outwards or back."""

    spot: float
    side: int


@dataclass(frozen=True)
class Scales(ABC):
    """The model seen as dY = reversion (level - Y) dt + roughness sqrt(Y) dW, with d<log S> = loading Y dt.

    That picture only places mesh lines, so it may be rough. The tails go into error bars, and are bounds.
    """

    reversion: float
    level: float
    roughness: float
    correlation: float
    loading: float
    feller_ratio: float
    """Twice the drift over the diffusion's slope, at variance 0. From 1 on, the variance stays above 0."""
    jumps: Jumps | None
    short_rate: ShortRate | None

    @abstractmethod
    def spot_tail(
        self, variance: float, horizon: float, upwards: bool, stretch: Stretch | None = None
    ) -> SpotTail:
        """By default on the way out from the problem's spots."""

    @abstractmethod
    def variance_reach(self, variance: ArrayLike, horizon: float, log_odds: ArrayLike) -> Array:
        """The level that Y passes before `horizon` with probability about e^(-log_odds)."""

    @property
    def largest_variance(self) -> float:
        """Beyond this the tails are not known."""
        return np.inf

    def memory(self, horizon: ArrayLike) -> Array:
        """For how long, within `horizon`, a change of the variance lasts."""
        return decay_integral(self.reversion, horizon)

    def mean_variance(self, variance: ArrayLike, horizon: ArrayLike) -> Array:
        """E[Y] after `horizon`."""
        return self.level + (np.asarray(variance) - self.level) * np.exp(
            -self.reversion * np.asarray(horizon)
        )

    def mean_integrated_variance(self, variance: ArrayLike, horizon: ArrayLike) -> Array:
        """The variance that the log spot's diffusion is expected to add over `horizon`."""
        memory = self.memory(horizon)
        return self.loading * (np.asarray(variance) * memory + self.level * np.maximum(horizon - memory, 0))

    def _moving(self, variance: float, horizon: float) -> float:
        """The starting variance, raised if it and all that follows it would be zero."""
        is_still = self.mean_integrated_variance(variance, horizon) < LEAST_VARIANCE * horizon
        return max(variance, LEAST_VARIANCE) if is_still else variance

    def spread(self, variance: float, horizon: float) -> float:
        """The standard deviation of the log spot, roughly."""
        total = float(self.mean_integrated_variance(self._moving(variance, horizon), horizon))
        if self.jumps:
            total += self.jumps.intensity * self.jumps.mean_square * horizon
        if self.short_rate:
            total += float(self.short_rate.integrated_variance(horizon))
        return float(np.sqrt(total))

    def core_spread(self, variance: float, horizon: float) -> float:
        """The width s of the peak of the log spot's density, from E[exp(-its integrated variance / s^2)] = 1/e.

        It is far below `spread` when the variance tends to collapse to zero.
        """
        variance = self._moving(variance, horizon)
        rates = _RATES / float(self.mean_integrated_variance(variance, horizon))
        decay = -self.affine_exponent(
            -self.loading * rates, np.full(len(rates), self.reversion), variance, horizon
        )
        return max(float(np.exp(-np.interp(0, np.log(decay), np.log(rates)) / 2)), LEAST_VARIANCE**0.5)

    def affine_exponent(self, source: Array, damping: Array, variance: float, horizon: float) -> Array:
        """A + B variance, where B' = roughness^2 B^2 / 2 - damping B + source and A' = reversion level B.

        Infinite where B explodes before `horizon`.
        """
        source, damping = source[:, None], damping[:, None]
        square = damping**2 - 2 * self.roughness**2 * source
        root = np.maximum(np.sqrt(np.abs(square)), 1e-12)
        angle = root * TIME_FRACTIONS * horizon / 2
        top = np.where(square > 0, np.tanh(angle), np.sin(angle))
        bottom = np.where(square > 0, root, root * np.cos(angle)) + damping * top
        exploded = (bottom <= 0).any(axis=1) | ((square <= 0) & (angle >= np.pi)).any(axis=1)
        b = 2 * source * top / np.where(bottom > 0, bottom, 1.0)
        a = self.reversion * self.level * np.trapezoid(b, TIME_FRACTIONS * horizon, axis=1)
        return np.where(exploded, np.inf, a + b[:, -1] * variance)

    def tail_powers(self, variance: float, horizon: float, upwards: bool) -> tuple[Array, Array]:
        """Powers p for Chernoff's bound, and what jumps and the rate add to log E[(S / forward)^p]."""
        beyond = np.concatenate([[0], 1e-3 * (1e6 / self.spread(variance, horizon)) ** _POWERS])
        p = 1 + beyond if upwards else -beyond
        exponent = np.zeros(len(p))
        if jumps := self.jumps:
            lowest, highest = jumps.finite_moments
            finite = (lowest < p) & (p < highest)
            with np.errstate(over="ignore"):
                moment = np.where(finite, jumps.moment(np.where(finite, p, 0)), np.inf)
                exponent += horizon * (jumps.intensity * (moment - 1) - p * jumps.compensator)
        if rate := self.short_rate:
            own = float(rate.integrated_variance(horizon))
            mixed = 2 * max(rate.rho, 0) * np.sqrt(own * self.mean_integrated_variance(variance, horizon))
            exponent += p * (p - 1) * (own + mixed) / 2
        return p, exponent
