"""Hull and White's short rate."""

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from vi_heston.arrays import Array
from vi_heston.problem.table import CORRELATION, Number, Table


def decay_integral(speed: float, time: ArrayLike) -> Array:
    """(1 - e^(-speed time)) / speed, also at speed 0."""
    time = np.asarray(time, dtype=float)
    return time if abs(speed) < 1e-100 else -np.expm1(-speed * time) / speed


class ShortRate(Table):
    """Hull-White: r = sigma R + phi(t) with dR = -kappa R dt + dW, and phi fitted to the model's `rate`."""

    prefix = "model.short_rate."

    kappa: Number = Field(ge=0, le=100, description="a number from 0 to 100")
    sigma: Number = Field(ge=0, le=2, description="a number from 0 to 2")
    rho: Number = Field(0.0, ge=-1, le=1, description=CORRELATION)
    rho_variance: Number | None = Field(default=None, ge=-1, le=1, description=CORRELATION)

    def duration(self, time: ArrayLike) -> Array:
        """B: how much the log of a bond with this much time left falls as the short rate rises."""
        return decay_integral(self.kappa, time)

    def variance(self, time: ArrayLike) -> Array:
        """Of r, after this much time."""
        return self.sigma**2 * decay_integral(2 * self.kappa, time)

    def more_interest(self, time: ArrayLike, end: ArrayLike, offset: ArrayLike) -> Array:
        """Minus the log of a bond over its forward price, if r at `time` is `offset` above today's forward rate."""
        duration = self.duration(np.subtract(end, time))
        return duration * offset + duration**2 * self.variance(time) / 2

    def integrated_variance(self, time: ArrayLike) -> Array:
        """The variance of the integral of r from 0 to `time`."""
        time = np.asarray(time, dtype=float)
        z = self.kappa * time
        safe = np.maximum(z, 1e-2)
        closed = (safe + 2 * np.expm1(-safe) - np.expm1(-2 * safe) / 2) / safe**3
        series = 1 / 3 - z / 4 + 7 * z**2 / 60 - z**3 / 24 + 31 * z**4 / 2520
        return self.sigma**2 * time**3 * np.where(z > 1e-2, closed, series)

    def integrated_variance_in_kappa(self, time: ArrayLike) -> Array:
        """Its derivative in kappa."""
        time = np.asarray(time, dtype=float)
        z = self.kappa * time
        safe = np.maximum(z, 1e-2)
        closed = (
            np.expm1(-safe) ** 2 / safe**3
            - 3 * (safe + 2 * np.expm1(-safe) - np.expm1(-2 * safe) / 2) / safe**4
        )
        series = -1 / 4 + 7 * z / 30 - z**2 / 8 + 31 * z**3 / 630
        return self.sigma**2 * time**4 * np.where(z > 1e-2, closed, series)
