"""Heston's model, with optional jumps, Hull-White rate, curves and cash dividends."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from vi_heston.arrays import Array
from vi_heston.problem.curve import Curve
from vi_heston.problem.jumps import Jumps
from vi_heston.problem.table import Number, Pairs, Table, increasing, invalid

MAX_DATES = 10_000
# A swing of the log discount factor. Its effect on a price is of its square, or of itself at an exercise date.
_SHARP_BEND = 2e-5
_CURVE = "a number from -10 to 10, or a zero curve [[time, zero_rate], ...] with increasing times >= 0"
_CORRELATION = "a correlation between -1 and 1"
_DIVIDENDS = f"up to {MAX_DATES:,} pairs [time, amount] with increasing times >= 0 and amounts >= 0"


def decay_integral(speed: float, time: ArrayLike) -> Array:
    """(1 - e^(-speed time)) / speed, also at speed 0."""
    time = np.asarray(time, dtype=float)
    return time if abs(speed) < 1e-100 else -np.expm1(-speed * time) / speed


class ShortRate(Table):
    """Hull-White: r = sigma R + phi(t) with dR = -kappa R dt + dW, and phi fitted to the model's `rate`."""

    _prefix = "model.short_rate."

    kappa: Number = Field(ge=0, le=100, description="a number from 0 to 100")
    sigma: Number = Field(ge=0, le=2, description="a number from 0 to 2")
    rho: Number = Field(0.0, ge=-1, le=1, description=_CORRELATION)

    def _integrated_variance(self, time: ArrayLike) -> Array:
        """The variance of the integral of r from 0 to `time`."""
        time = np.asarray(time, dtype=float)
        z = self.kappa * time
        safe = np.maximum(z, 1e-2)
        closed = (safe + 2 * np.expm1(-safe) - np.expm1(-2 * safe) / 2) / safe**3
        series = 1 / 3 - z / 4 + 7 * z**2 / 60 - z**3 / 24 + 31 * z**4 / 2520
        return self.sigma**2 * time**3 * np.where(z > 1e-2, closed, series)


class Model(Table):
    """dS/S = (rate - dividend) dt + sqrt(Y) dB,  dY = kappa (theta - Y) dt + sigma sqrt(Y) dW."""

    _prefix = "model."

    rate: Number | Pairs = Field(description=_CURVE)
    dividend: Number | Pairs = Field(0.0, description=_CURVE)
    kappa: Number = Field(ge=0, le=1e3, description="a number from 0 to 1,000")
    theta: Number = Field(ge=0, le=100, description="a variance from 0 to 100")
    sigma: Number = Field(ge=0, le=100, description="a number from 0 to 100")
    rho: Number = Field(ge=-1, le=1, description=_CORRELATION)
    cash_dividends: Pairs = Field((), max_length=MAX_DATES, description=_DIVIDENDS)
    jumps: Jumps | None = None
    short_rate: ShortRate | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for name in ("rate", "dividend"):
            curve = Curve.of(getattr(self, name))
            ordered = 0 < len(curve.times) <= MAX_DATES and curve.times[0] >= 0 and increasing(curve.times)
            if not ordered or max(map(abs, curve.zero_rates)) > 10:
                raise invalid(f"model.{name}", getattr(self, name), _CURVE)
        times = [time for time, _ in self.cash_dividends]
        if not increasing(times) or any(min(pair) < 0 for pair in self.cash_dividends):
            raise invalid("model.cash_dividends", self.cash_dividends, _DIVIDENDS)
        if self.short_rate and self.rho**2 + self.short_rate.rho**2 > 1 + 1e-15:
            bound = np.sqrt(1 - self.rho**2)
            allowed = (
                f"at most {bound:.4g} in size, so that its square and that of model.rho sum to 1 or less"
            )
            raise invalid("model.short_rate.rho", self.short_rate.rho, allowed)
        return self

    @property
    def beta(self) -> float:
        """2 kappa theta / sigma^2. The Feller condition is beta >= 1."""
        return 2 * self.kappa * self.theta / self.sigma**2 if self.sigma > 1e-100 else np.inf

    @property
    def _rates(self) -> Curve:
        return Curve.of(self.rate)

    @property
    def _yields(self) -> Curve:
        return Curve.of(self.dividend)

    @property
    def _jumps(self) -> Jumps | None:
        """The jumps, unless they change nothing."""
        return None if self.jumps is None or self.jumps._is_empty else self.jumps

    @property
    def _short_rate(self) -> ShortRate | None:
        """The Hull-White rate, unless it is deterministic."""
        return self.short_rate if self.short_rate and self.short_rate.sigma > 0 else None

    def _carry(self, start: ArrayLike, end: ArrayLike) -> Array:
        """The log of the forward's growth from `start` to `end`, cash dividends aside."""
        return self._rates.between(start, end) - self._yields.between(start, end)

    def _sharp_knots(self, start: float, end: float) -> list[float]:
        """The times at which a forward rate jumps by too much for a time step to pass over."""
        knots = (
            pair
            for curve in (self._rates, self._yields)
            for pair in zip(curve.times, curve.bends, strict=True)
        )
        return sorted({time for time, bend in knots if start < time < end and bend > _SHARP_BEND})

    def _starting_from(self, variance: float) -> "Model":
        """Without its sigma if the variance starts at zero and has no drift there, so that it never moves."""
        return self if variance or self.kappa * self.theta else self.model_copy(update={"sigma": 0.0})

    def _mean_variance(self, variance: ArrayLike, horizon: ArrayLike) -> Array:
        """E[Y] after `horizon`."""
        return self.theta + (np.asarray(variance) - self.theta) * np.exp(-self.kappa * np.asarray(horizon))

    def _mean_integrated_variance(self, variance: ArrayLike, horizon: ArrayLike) -> Array:
        """E of the integral of Y over `horizon`."""
        memory = decay_integral(self.kappa, horizon)
        return np.asarray(variance) * memory + self.theta * np.maximum(horizon - memory, 0)
