"""This module holds the zero curves of the rate and the yield."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from vi_heston.arrays import Array


@dataclass(frozen=True)
class Curve:
    """A curve holds continuously compounded zero rates, linear between the knots and flat outside them."""

    times: tuple[float, ...]
    zero_rates: tuple[float, ...]

    @classmethod
    def of(cls, value: float | tuple[tuple[float, float], ...]) -> "Curve":
        """Return the curve for one flat rate, or for pairs (time, zero rate)."""
        if isinstance(value, tuple):
            return cls(tuple(time for time, _ in value), tuple(rate for _, rate in value))
        return cls((0.0,), (value,))

    @property
    def is_flat(self) -> bool:
        return len(set(self.zero_rates)) == 1

    def integral(self, time: ArrayLike) -> Array:
        """Return the integral of the forward rate from 0 to `time`, which is z(t) t for the zero rate z."""
        time = np.asarray(time, dtype=float)
        return (
            self.zero_rates[0] if len(self.times) == 1 else np.interp(time, self.times, self.zero_rates)
        ) * time

    def between(self, start: ArrayLike, end: ArrayLike) -> Array:
        """Return the integral of the forward rate from `start` to `end`."""
        return self.integral(end) - self.integral(start)

    @property
    def bends(self) -> Array:
        """The swing of the integral at each knot: the forward rate's jump times the gap to the nearest knot."""
        gaps = np.diff([0, *self.times, np.inf])
        slopes = np.concatenate([[0], np.diff(self.zero_rates) / gaps[1:-1], [0]])
        return np.abs(np.diff(slopes)) * self.times * np.minimum(gaps[1:], gaps[:-1])

    def forward(self, time: ArrayLike) -> Array:
        """Return the instantaneous forward rate z(t) + t z'(t) just after `time`."""
        slopes = np.concatenate([[0], np.diff(self.zero_rates) / np.diff(self.times), [0]])
        time = np.asarray(time, dtype=float)
        slope = slopes[np.searchsorted(self.times, time, side="right")]
        return np.interp(time, self.times, self.zero_rates) + slope * time
