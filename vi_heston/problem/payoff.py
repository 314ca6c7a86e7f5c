"""Payoffs other than calls and puts: piecewise-linear tables, and the user's functions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vi_heston.arrays import Array
from vi_heston.errors import InputError

MAX_KNOTS = 1_000


@dataclass(frozen=True)
class PiecewiseLinear:
    """Straight between the knots. The first and last pieces go on beyond them."""

    spots: tuple[float, ...]
    values: tuple[float, ...]

    @classmethod
    def through(cls, pairs: Sequence[tuple[float, float]]) -> "PiecewiseLinear":
        return cls(tuple(spot for spot, _ in pairs), tuple(value for _, value in pairs))

    @property
    def slopes(self) -> Array:
        return np.diff(self.values) / np.diff(self.spots)

    @property
    def kinks(self) -> tuple[Array, Array]:
        """The spots at which the slope changes, and by how much."""
        changes = np.diff(self.slopes)
        real = np.abs(changes) > 1e-12 * np.abs(self.slopes).max()
        return np.array(self.spots[1:-1])[real], changes[real]

    @property
    def is_convex(self) -> bool:
        return bool((self.kinks[1] > 0).all())

    def _piece(self, spot: ArrayLike) -> Array:
        return np.clip(np.searchsorted(self.spots, spot, side="right") - 1, 0, len(self.spots) - 2)

    def slope(self, spot: ArrayLike) -> Array:
        return self.slopes[self._piece(spot)]

    def __call__(self, spot: ArrayLike) -> Array:
        piece = self._piece(spot)
        return np.array(self.values)[piece] + self.slopes[piece] * (spot - np.array(self.spots)[piece])


def call_payoff_function(function: Callable[..., Any], time: float, spot: Array, variance: Array) -> Array:
    """The function is given one time and two arrays. One that takes only numbers is called point by point."""
    spot, variance = np.array(spot, dtype=float), np.array(variance, dtype=float)
    try:
        try:
            values = function(float(time), spot, variance)
        except (TypeError, ValueError):
            values = np.vectorize(function, otypes=[float])(float(time), spot, variance)
        values = np.array(np.broadcast_to(values, spot.shape), dtype=float)
    except Exception as error:
        raise InputError(
            f"option.payoff(time, spot, variance) failed with {type(error).__name__}: {error}"
        ) from error
    if (bad := ~np.isfinite(values)).any():
        raise InputError(
            f"option.payoff is {values[bad][0]} at time {time:g}, spot {spot[bad][0]:g} and variance "
            f"{variance[bad][0]:g}: it must be a finite number."
        )
    return values
