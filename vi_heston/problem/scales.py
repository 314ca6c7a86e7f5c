"""This module measures how fast and how far a model moves. The engines size their domains and grids by that."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from vi_heston.arrays import Array
from vi_heston.problem.decay import decay_integral
from vi_heston.problem.jumps import Jumps

# Grids and bounds are scaled by the spot's spread, so a spot that does not move at all is given this variance.
LEAST_VARIANCE = 1e-18
TIME_FRACTIONS = np.linspace(0, 1, 13) ** 2
# The integrated variance's Laplace transform is sampled at these rates, over its mean.
_RATES = np.geomspace(1, 1e8, 33)
# These exponents space the powers of Chernoff's bound geometrically.
_POWERS = np.linspace(0, 1, 90)


class SpotTail(Protocol):
    """This bounds P(log(S / forward) moves by `distance` in one direction before the horizon)."""

    def log_probability(self, distance: ArrayLike) -> Array: ...

    def reach(self, probability: float) -> float:
        """Return the distance that is passed with at most this probability."""


class RandomDiscount(Protocol):
    """This is a Gaussian discount rate on top of the curve's, which also moves the spot's forward."""

    @property
    def rho(self) -> float:
        """The rate's correlation with the spot."""

    def integrated_variance(self, time: ArrayLike) -> Array:
        """Return the variance of its integral over this much time."""


class Stretch(NamedTuple):
    """A stretch is the spots above `spot` (`side` 1) or below it (-1), which a path crosses outwards or back."""

    spot: float
    side: int


@dataclass(frozen=True)
class Scales(ABC):
    """The scales describe a model by a square-root process that resembles it.

        dY = reversion (level - Y) dt + roughness sqrt(Y) dW,   d<log S> = loading Y dt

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
    discount: RandomDiscount | None

    @abstractmethod
    def spot_tail(
        self, variance: float, horizon: float, upwards: bool, stretch: Stretch | None = None
    ) -> SpotTail:
        """Return a bound on the log spot's tail along `stretch`, by default outwards from the problem's spots."""

    @abstractmethod
    def variance_reach(self, variance: ArrayLike, horizon: float, log_odds: ArrayLike) -> Array:
        """Return the level that Y passes before `horizon` with probability about e^(-log_odds)."""

    @property
    def largest_variance(self) -> float:
        """The variance beyond which the tails are not known."""
        return np.inf

    def memory(self, horizon: ArrayLike) -> Array:
        """Return how long a change of the variance lasts within the horizon T: (1 - e^(-reversion T)) / reversion."""
        return decay_integral(self.reversion, horizon)

    def mean_variance(self, variance: ArrayLike, horizon: ArrayLike) -> Array:
        """Return E[Y_T] = level + (variance - level) e^(-reversion T) at the horizon T."""
        return self.level + (np.asarray(variance) - self.level) * np.exp(
            -self.reversion * np.asarray(horizon)
        )

    def mean_integrated_variance(self, variance: ArrayLike, horizon: ArrayLike) -> Array:
        """Return the variance that the log spot's diffusion is expected to add over the horizon T.

        loading (variance memory(T) + level (T - memory(T)))
        """
        memory = self.memory(horizon)
        return self.loading * (np.asarray(variance) * memory + self.level * np.maximum(horizon - memory, 0))

    def _floored_variance(self, variance: float, horizon: float) -> float:
        """Return the starting variance, raised if it and all that follows it would be zero."""
        is_still = self.mean_integrated_variance(variance, horizon) < LEAST_VARIANCE * horizon
        return max(variance, LEAST_VARIANCE) if is_still else variance

    def spread(self, variance: float, horizon: float) -> float:
        """Return a rough standard deviation of the log spot, with the jumps and the random rate."""
        total = float(self.mean_integrated_variance(self._floored_variance(variance, horizon), horizon))
        if self.jumps:
            total += self.jumps.intensity * self.jumps.mean_square * horizon
        if self.discount:
            total += float(self.discount.integrated_variance(horizon))
        return float(np.sqrt(total))

    def core_spread(self, variance: float, horizon: float) -> float:
        """Return the width s of the peak of the log spot's density, from E[exp(-integrated variance / s^2)] = 1/e.

        It is far below `spread` when the variance tends to collapse to zero.
        """
        variance = self._floored_variance(variance, horizon)
        rates = _RATES / float(self.mean_integrated_variance(variance, horizon))
        decay = -self.affine_exponent(
            -self.loading * rates, np.full(len(rates), self.reversion), variance, horizon
        )
        return max(float(np.exp(-np.interp(0, np.log(decay), np.log(rates)) / 2)), LEAST_VARIANCE**0.5)

    def affine_exponent(self, source: Array, damping: Array, variance: float, horizon: float) -> Array:
        """Return A + B variance at the horizon, where A and B start at 0 and solve the Riccati equations

            B' = roughness^2 B^2 / 2 - damping B + source,   A' = reversion level B

        B is in closed form, and A by the trapezoidal rule. The result is infinite where B explodes before
        `horizon`.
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
        """Return the powers p for Chernoff's bound, and what jumps and the rate add to log E[(S / forward)^p]."""
        beyond = np.concatenate([[0], 1e-3 * (1e6 / self.spread(variance, horizon)) ** _POWERS])
        p = 1 + beyond if upwards else -beyond
        exponent = np.zeros(len(p))
        if jumps := self.jumps:
            lowest, highest = jumps.finite_moments
            finite = (lowest < p) & (p < highest)
            with np.errstate(over="ignore"):
                moment = np.where(finite, jumps.moment(np.where(finite, p, 0)), np.inf)
                exponent += horizon * (jumps.intensity * (moment - 1) - p * jumps.compensator)
        if rate := self.discount:
            own = float(rate.integrated_variance(horizon))
            mixed = 2 * max(rate.rho, 0) * np.sqrt(own * self.mean_integrated_variance(variance, horizon))
            exponent += p * (p - 1) * (own + mixed) / 2
        return p, exponent
