"""This module evaluates payoffs other than calls and puts: piecewise-linear tables, and the user's functions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vi_heston.arrays import Array
from vi_heston.errors import InputError

MAX_KNOTS = 1_000
# A node that is placed on a step misses it by the rounding of a logarithm.
_ON_A_STEP = 1e-13


@dataclass(frozen=True)
class PiecewiseLinear:
    """This payoff is linear between its knots. The first and last pieces go on beyond them.

    At each knot one piece arrives at `arrivals` and the next leaves from `values`. Where they differ the
    payoff has a step, on which it pays the higher of the two.
    """

    spots: tuple[float, ...]
    values: tuple[float, ...]
    arrivals: tuple[float, ...]

    @classmethod
    def through(cls, pairs: Sequence[tuple[float, float]]) -> "PiecewiseLinear":
        """Return the payoff through pairs (spot, value).

        A spot that stands twice is a step. Beyond a step at either end the payoff is flat.
        """
        (first, low), (last, high) = pairs[0], pairs[-1]
        pairs = [
            *[(first / 2, low)] * (pairs[1][0] == first),
            *pairs,
            *[(2 * last, high)] * (pairs[-2][0] == last),
        ]
        leaving, arriving = dict(pairs), dict(reversed(pairs))
        return cls(tuple(leaving), tuple(leaving.values()), tuple(arriving[spot] for spot in leaving))

    @cached_property
    def slopes(self) -> Array:
        return np.subtract(self.arrivals[1:], self.values[:-1]) / np.diff(self.spots)

    @cached_property
    def kinks(self) -> tuple[Array, Array]:
        """The spots at which the slope changes, and by how much."""
        changes = np.diff(self.slopes)
        real = np.abs(changes) > 1e-12 * np.abs(self.slopes).max()
        return np.array(self.spots[1:-1])[real], changes[real]

    @cached_property
    def steps(self) -> tuple[Array, Array]:
        """The spots at which the value jumps, and by how much."""
        rises = np.subtract(self.values, self.arrivals)
        return np.array(self.spots)[rises != 0], rises[rises != 0]

    @cached_property
    def breaks(self) -> Array:
        """The spots of the steps and then of the kinks, the strongest first."""
        spots = [s[np.argsort(-np.abs(sizes), kind="stable")] for s, sizes in (self.steps, self.kinks)]
        return np.array(list(dict.fromkeys(np.concatenate(spots))))

    @cached_property
    def peaks(self) -> Array:
        """The steps and the concave kinks, the strongest first. An American price keeps a kink there."""
        kinks, changes = self.kinks
        return self.breaks[np.isin(self.breaks, [*self.steps[0], *kinks[changes < 0]])]

    @property
    def is_convex(self) -> bool:
        return not len(self.peaks)

    @property
    def is_never_negative(self) -> bool:
        return bool(np.min([self(0.0), *self.values, *self.arrivals, self.slopes[-1]]) >= 0)

    def _piece(self, spot: ArrayLike) -> Array:
        piece = np.clip(np.searchsorted(self.spots, spot, side="right") - 1, 0, len(self.spots) - 2)
        for step, rise in zip(*self.steps, strict=True):
            is_on_step = np.abs(np.asarray(spot) - step) <= _ON_A_STEP * step
            piece = np.where(is_on_step, self.spots.index(step) - (rise < 0), piece)
        return piece

    def slope(self, spot: ArrayLike) -> Array:
        return self.slopes[self._piece(spot)]

    def __call__(self, spot: ArrayLike) -> Array:
        piece = self._piece(spot)
        return np.array(self.values)[piece] + self.slopes[piece] * (spot - np.array(self.spots)[piece])


def call_payoff_function(function: Callable[..., Any], time: float, spot: Array, variance: Array) -> Array:
    """Call the user's payoff with one time and two arrays, and refuse values that are not finite.

    A function that takes only numbers is called point by point.
    """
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
