"""This module defines compound Poisson jumps Z in the log spot, with Merton's or Kou's law."""

from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from vi_heston.arrays import Array
from vi_heston.errors import InputError
from vi_heston.problem.table import Number, Table

_PARAMETERS = {"merton": ("mean", "std"), "kou": ("p_up", "decay_up", "decay_down")}


def _exponential_integral(rate: float, low: Array, high: Array) -> Array:
    """Return the integral of e^(rate z) from `low` to `high`."""
    if abs(rate) < 1e-9:
        return high - low
    top = high if rate > 0 else low
    return -np.exp(rate * top) * np.expm1(-abs(rate) * (high - low)) / abs(rate)


class Jumps(Table):
    """The log spot jumps by Z at the rate `intensity`.

    Under Merton's law Z is normal. Under Kou's it is exponential: upwards with probability `p_up`, else downwards.
    """

    prefix = "model.jumps."

    law: Literal["merton", "kou"] = Field("merton", description='"merton" or "kou"')
    intensity: Number = Field(ge=0, le=1e4, description="a number from 0 to 10,000 jumps a year")
    mean: Number | None = Field(None, ge=-5, le=5, description="a number from -5 to 5")
    std: Number | None = Field(None, ge=0, le=3, description="a number from 0 to 3")
    p_up: Number | None = Field(None, ge=0, le=1, description="a probability, from 0 to 1")
    decay_up: Number | None = Field(None, gt=1, description="a number above 1, for a finite mean spot")
    decay_down: Number | None = Field(None, gt=0, description="a number above 0")

    @model_validator(mode="after")
    def _has_the_parameters_of_its_law(self) -> Self:
        for law, names in _PARAMETERS.items():
            for name in names:
                if (getattr(self, name) is None) == (law == self.law):
                    fault = "is missing" if law == self.law else f"= {getattr(self, name)} is not allowed"
                    raise InputError(
                        f'model.jumps.{name} {fault}: law = "{self.law}" takes '
                        f"{', '.join(_PARAMETERS[self.law])}."
                    )
        return self

    @property
    def parameters(self) -> tuple[float, ...]:
        return tuple(getattr(self, name) for name in _PARAMETERS[self.law])

    @property
    def is_empty(self) -> bool:
        """Whether the jumps never come, or have size 0."""
        return self.intensity == 0 or (self.law == "merton" and self.parameters == (0, 0))

    @property
    def compensator(self) -> float:
        """The compensator intensity E[e^Z - 1], which the drift loses so that the discounted spot is a martingale."""
        return self.intensity * float(self.moment(1.0) - 1)

    @property
    def mean_square(self) -> float:
        """The second moment E[Z^2]."""
        if self.law == "merton":
            mean, std = self.parameters
            return mean**2 + std**2
        p_up, up, down = self.parameters
        return 2 * p_up / up**2 + 2 * (1 - p_up) / down**2

    @property
    def finite_moments(self) -> tuple[float, float]:
        """The open range of p in which E[e^(pZ)] is finite."""
        if self.law == "merton":
            return -np.inf, np.inf
        p_up, up, down = self.parameters
        return -down if p_up < 1 else -np.inf, up if p_up > 0 else np.inf

    def moment(self, p: ArrayLike) -> Array:
        """Return the moment generating function E[e^(pZ)], for real or complex p."""
        p = np.asarray(p)
        if self.law == "merton":
            mean, std = self.parameters
            return np.exp(p * mean + (p * std) ** 2 / 2)
        p_up, up, down = self.parameters
        return p_up * up / (up - p) + (1 - p_up) * down / (down + p)

    def partial_moments(self, power: int, cuts: Array) -> Array:
        """Return E[e^(power Z); Z between two neighbouring cuts], along the last axis. The end cuts may be infinite."""
        if self.law == "merton":
            from scipy.special import ndtr  # Slow to import.

            mean, std = self.parameters
            z = (cuts - mean - power * std**2) / max(std, 1e-100)
            # The chances are taken from the nearer tail, so that small ones keep their digits.
            tail = np.where(z > 0, -1, 1) * ndtr(-np.abs(z))
            return float(self.moment(float(power))) * (np.diff(tail) + np.diff(z > 0))
        p_up, up, down = self.parameters
        above, below = np.maximum(cuts, 0), np.minimum(cuts, 0)
        rises = p_up * up * _exponential_integral(power - up, above[..., :-1], above[..., 1:])
        return rises + (1 - p_up) * down * _exponential_integral(
            power + down, below[..., :-1], below[..., 1:]
        )
