"""This module defines Heston's model, and the exact tails that its affine form gives."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from vi_heston.arrays import Array
from vi_heston.errors import invalid
from vi_heston.problem.generator import StochasticVolatility
from vi_heston.problem.pieces import PIECES, values_of
from vi_heston.problem.region import Region
from vi_heston.problem.scales import TIME_FRACTIONS, Scales, Stretch
from vi_heston.problem.table import CORRELATION, Number

RANGES = {"kappa": (0, 1e3), "theta": (0, 100), "sigma": (0, 100), "rho": (-1, 1)}
ALLOWED = {
    name: f"{one}, or {PIECES}"
    for name, one in zip(
        RANGES,
        ("a number from 0 to 1,000", "a variance from 0 to 100", "a number from 0 to 100", CORRELATION),
        strict=True,
    )
}


def _constant(name: str) -> Any:
    return Field(ge=RANGES[name][0], le=RANGES[name][1], description=ALLOWED[name])


class Model(StochasticVolatility):
    """This is Heston's model.

        dS/S = (rate - dividend) dt + sqrt(Y) dB,  dY = kappa (theta - Y) dt + sigma sqrt(Y) dW

    It also takes the other keys of a `[model]` table: pieces, `leverage`, `variance_process` and `parameters`.
    """

    _general_form: ClassVar[type["Model"]]
    """The subclass that takes those other keys. It sets this as it is defined."""

    kappa: Number = _constant("kappa")
    theta: Number = _constant("theta")
    sigma: Number = _constant("sigma")
    rho: Number = _constant("rho")

    def __new__(cls, /, **values: Any) -> Self:
        has_pieces = any(isinstance(values.get(name), list | tuple | np.ndarray) for name in RANGES)
        if cls is Model and (has_pieces or values.keys() - cls.model_fields.keys()):
            return super().__new__(cls._general_form)  # type: ignore[return-value]
        return super().__new__(cls)

    @property
    def is_code(self) -> bool:
        # A subclass may have another generator.
        return type(self) is not Model

    @property
    def is_heston(self) -> bool:
        return not self.is_code

    @property
    def is_affine(self) -> bool:
        return not self.is_code

    @property
    def depends_on_spot(self) -> bool:
        return self.is_code

    def pieces(self, start: float, horizon: float) -> list[tuple[float, "Model"]]:
        """Return the lengths of time over which an affine model is constant, each with Heston's model for it."""
        return [(horizon, self)]

    def variance_drift(self, time: float, variance: Any) -> Any:
        return self.kappa * (self.theta - variance)

    def covariance(self, time: float, spot: Any, variance: Any) -> tuple[Any, Any, Any]:
        return variance, self.rho * self.sigma * variance, self.sigma**2 * variance

    def coefficients(self, time: float, spot: Array, variance: Array) -> Array:
        if not self.is_heston:
            return super().coefficients(time, spot, variance)
        # Its parameters have been checked.
        variance = variance + 0 * spot
        return np.array([self.variance_drift(time, variance), *self.covariance(time, spot, variance)])

    def weight(self) -> tuple[float, float]:
        return (self.beta, self.theta) if self.is_heston else super().weight()

    def scales_in(self, region: Region) -> Scales:
        return self.scales if self.is_heston else super().scales_in(region)

    @property
    def scales(self) -> Scales:
        numbers = self.kappa, self.theta, self.sigma, self.rho, 1.0, self.beta
        return _AffineScales(*numbers, self.active_jumps, self.stochastic_rate)

    @property
    def beta(self) -> float:
        """The Feller ratio 2 kappa theta / sigma^2. The Feller condition is beta >= 1."""
        return 2 * self.kappa * self.theta / self.sigma**2 if self.sigma > 1e-100 else np.inf

    def starting_from(self, variance: float) -> "Model":
        """Return the model, with sigma = 0 if the variance starts at zero without drift, and so never moves."""
        return (
            self
            if variance or not self.is_heston or self.kappa * self.theta
            else self.model_copy(update={"sigma": 0.0})
        )

    @model_validator(mode="after")
    def _has_correlations_that_fit(self) -> Self:
        if not (rate := self.short_rate):
            return self
        other = rate.rho_variance or 0.0
        for rho in (rho for rho in values_of(self.rho) if abs(rho) <= 1):
            middle, room = rho * other, np.sqrt((1 - rho**2) * (1 - other**2))
            if abs(rate.rho - middle) > room + 1e-15:
                allowed = (
                    f"from {middle - room:.4g} to {middle + room:.4g}, so that with model.rho and "
                    "model.short_rate.rho_variance the correlation matrix is positive semidefinite"
                    if other
                    else f"at most {room:.4g} in size, so that its square and that of model.rho sum to 1 or less"
                )
                raise invalid("model.short_rate.rho", rate.rho, allowed)
        return self


@dataclass(frozen=True)
class _ChernoffTail:
    """This bounds a tail by Chernoff's method and Doob's inequality, with the best of several powers p.

    log P(distance is passed) <= min over p of (log E[(S / forward)^p] - |p| distance)
    """

    exponents: Array
    powers: Array

    def log_probability(self, distance: ArrayLike) -> Array:
        return np.min(self.exponents - np.maximum(distance, 0)[..., None] * self.powers, axis=-1)

    def reach(self, probability: float) -> float:
        return float(np.min((self.exponents - np.log(probability)) / np.maximum(self.powers, 1e-9)))


class _AffineScales(Scales):
    def spot_tail(
        self, variance: float, horizon: float, upwards: bool, stretch: Stretch | None = None
    ) -> _ChernoffTail:
        p, exponent = self.tail_powers(variance, horizon, upwards)
        damping = self.reversion - self.correlation * self.roughness * p
        exponent += self.affine_exponent(p * (p - 1) / 2, damping, variance, horizon)
        exponent[0] = 0
        finite = exponent < 1e6
        return _ChernoffTail(exponent[finite], np.abs(p)[finite])

    def variance_reach(self, variance: ArrayLike, horizon: float, log_odds: ArrayLike) -> Array:
        """Return the largest (sqrt(E[Y_t]) + sqrt(log_odds sigma^2 memory(t) / 2))^2 up to the horizon.

        Y is a scaled non-central chi-square, whose square root has a Gaussian upper tail.
        """
        times = TIME_FRACTIONS * horizon
        mean = self.mean_variance(np.asarray(variance)[..., None], times)
        scale = self.roughness**2 * self.memory(times) / 2
        return np.max((np.sqrt(mean) + np.sqrt(np.asarray(log_odds)[..., None] * scale)) ** 2, axis=-1)
