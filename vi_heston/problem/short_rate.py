"""Hull and White's short rate, and the axis that it adds to a model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from vi_heston.arrays import Array
from vi_heston.problem.axes import Dynamics, SecondFactor
from vi_heston.problem.curve import Curve
from vi_heston.problem.decay import decay_integral
from vi_heston.problem.table import CORRELATION, Number, Table

# The mesh's edges lie this many standard deviations beyond where the rate is expected.
_DEVIATIONS = 4.5
_LEAST_MARGIN = 1e-3
# Prices are given within this share of the way from the requested rates to the edges.
_TRUSTED = 0.35


class ShortRate(Table):
    """Hull-White: r = sigma R + phi(t) with dR = -kappa R dt + dW, and phi fitted to the model's `rate`."""

    prefix = "model.short_rate."

    kappa: Number = Field(ge=0, le=100, description="a number from 0 to 100")
    sigma: Number = Field(ge=0, le=2, description="a number from 0 to 2")
    rho: Number = Field(0.0, ge=-1, le=1, description=CORRELATION)
    rho_variance: Number | None = Field(default=None, ge=-1, le=1, description=CORRELATION)

    def duration(self, time: ArrayLike) -> Array:
        """Return B, by which the log of a bond with this much time left falls as the short rate rises."""
        return decay_integral(self.kappa, time)

    def variance(self, time: ArrayLike) -> Array:
        """Return the variance of r after this much time."""
        return self.sigma**2 * decay_integral(2 * self.kappa, time)

    def discount_adjustment(self, time: ArrayLike, end: ArrayLike, offset: ArrayLike) -> Array:
        """Return minus the log of a bond over its forward price, if r is `offset` above today's forward rate."""
        duration = self.duration(np.subtract(end, time))
        return duration * offset + duration**2 * self.variance(time) / 2

    def integrated_variance(self, time: ArrayLike) -> Array:
        """Return the variance of the integral of r from 0 to `time`."""
        time = np.asarray(time, dtype=float)
        z = self.kappa * time
        safe = np.maximum(z, 1e-2)
        closed = (safe + 2 * np.expm1(-safe) - np.expm1(-2 * safe) / 2) / safe**3
        series = 1 / 3 - z / 4 + 7 * z**2 / 60 - z**3 / 24 + 31 * z**4 / 2520
        return self.sigma**2 * time**3 * np.where(z > 1e-2, closed, series)

    def integrated_variance_in_kappa(self, time: ArrayLike) -> Array:
        """Return the derivative of `integrated_variance` in kappa."""
        time = np.asarray(time, dtype=float)
        z = self.kappa * time
        safe = np.maximum(z, 1e-2)
        closed = (
            np.expm1(-safe) ** 2 / safe**3
            - 3 * (safe + 2 * np.expm1(-safe) - np.expm1(-2 * safe) / 2) / safe**4
        )
        series = -1 / 4 + 7 * z / 30 - z**2 / 8 + 31 * z**3 / 630
        return self.sigma**2 * time**4 * np.where(z > 1e-2, closed, series)

    def joined(self, others: Dynamics, time: float, offset: Array) -> Dynamics:
        """Add the rate to the dynamics of a spot and its variance, as the offset z from today's forward rate.

        dz = (Var r(t) - kappa z) dt + sigma dW fits the curve exactly, and z is the discount rate on top of it.
        """
        covariance = others.covariance | {(2, 2): self.sigma**2}
        for axis, rho in enumerate((self.rho, self.rho_variance)):
            if rho and self.sigma:
                covariance[axis, 2] = rho * self.sigma * np.sqrt(others.covariance[axis, axis])
        return Dynamics(others.drift | {2: self.variance(time) - self.kappa * offset}, covariance, offset)


@dataclass(frozen=True, eq=False)
class RateAxis(SecondFactor):
    """The short rate as a third axis. Its coordinate is the offset from today's forward rate for the same time."""

    rate: ShortRate
    curve: Curve
    times: tuple[float, ...]
    """The times at which prices are requested."""

    def coordinate(self, time: ArrayLike, value: float | None) -> Array:
        forward = self.curve.forward(time)
        return 0 * forward if value is None else value - forward

    @property
    def source(self) -> str:
        return "model.short_rate"

    @property
    def key(self) -> str:
        return "at.short_rate"

    def labels(self, value: float | None) -> dict[str, Any]:
        return {"short_rate": value}

    def value_of(self, entry: Any) -> float | None:
        return entry.short_rate

    def slope_labels(self, slope: float, error: float | None) -> dict[str, Any]:
        return {"rate_delta": slope, "rate_delta_error": error}

    @property
    def correlation(self) -> float:
        return self.rate.rho

    def trusted_range(self, planes: Array, times: Array) -> tuple[float, float]:
        asked = np.array([self.coordinate(times, value) for value in self.reported])
        low, high = asked.min(), asked.max()
        return float(low + _TRUSTED * (planes[0] - low)), float(high + _TRUSTED * (planes[-1] - high))

    def value_at(self, time: float, coordinates: Array) -> Array:
        return coordinates + self.curve.forward(time)

    def discount(self, coordinate: float) -> float:
        return coordinate

    def deviation(self, horizon: float) -> float:
        return float(np.sqrt(self.rate.variance(horizon)))

    @cached_property
    def _requested_range(self) -> tuple[float, float]:
        """The range of 0 and of the requested rates' offsets, which are extreme at the curve's knots."""
        knots = np.array(self.curve.times)
        times = np.clip([*self.times, *knots, *knots * (1 - 1e-12), self.end], self.start, self.end)
        offsets = np.array([self.coordinate(times, value) for value in self.reported])
        return min(float(offsets.min()), 0.0), max(float(offsets.max()), 0.0)

    @property
    def extent(self) -> tuple[float, float]:
        low, high = self._requested_range
        horizon = self.end - self.start
        # The offset drifts upwards, and discounting moves the weight downwards by as much.
        shift = float(self.rate.variance(self.end) * self.rate.duration(horizon)) / 2
        margin = max(_DEVIATIONS * self.deviation(horizon) + shift, (high - low) / 4, _LEAST_MARGIN)
        return low - margin, high + margin

    @property
    def varies_in_time(self) -> bool:
        return True

    def decay(self, time: float) -> float:
        return float(self.rate.duration(self.end - time))

    @property
    def has_exact_bonds(self) -> bool:
        return True

    @property
    def drift_range(self) -> tuple[float, float]:
        low, high = self._requested_range
        return low * self.decay(self.start), high * self.decay(self.start)

    def discount_adjustment(self, now: ArrayLike, dates: ArrayLike, coordinate: ArrayLike) -> Array:
        return self.rate.discount_adjustment(now, np.maximum(dates, now), coordinate)
