"""Apply Richardson's extrapolation to levels whose steps halve, and estimate the error that it leaves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline
from scipy.ndimage import maximum_filter1d

from vi_heston.arrays import Array


@dataclass(frozen=True, eq=False)
class ContinuationValue:
    """This holds the value of not exercising at once, its derivatives, and the errors of both."""

    jet: Array
    """This is indexed [row, spot], and is NaN where nothing was computed.

    The rows are the value, its first two derivatives in the log spot, and those in time and in variance.
    """
    errors: Array

    @classmethod
    def unchecked(cls, jet: Array) -> "ContinuationValue":
        """Wrap values that have no error estimate. Their errors are set to 0."""
        return cls(jet, np.zeros(jet.shape))

    @property
    def error(self) -> Array:
        return np.asarray(self.errors[0])

    def in_spot(self, spot: Array) -> tuple[Array, Array]:
        """Return the same values and errors, with derivatives in the spot instead of its logarithm."""
        values = self.jet.copy()
        errors = self.errors.copy()
        units = np.array([spot, spot**2])
        values[2], errors[2] = values[2] - values[1], errors[2] + errors[1]
        values[1:3], errors[1:3] = values[1:3] / units, errors[1:3] / units
        return values, errors

    def as_reference_for(self, jet: Array) -> "ContinuationValue":
        """Return the less accurate values `jet`, with their distance from these plus these errors as their error."""
        jet = np.where(np.isnan(jet), self.jet, jet)
        return ContinuationValue(jet, np.abs(jet - self.jet) + self.errors)


def jet(curve: BSpline, x: Array) -> Array:
    """Evaluate a curve as the rows of `ContinuationValue.jet`, with NaN for the derivatives in time and variance."""
    return np.array([*(curve(x, derivative) for derivative in range(3)), np.nan * x, np.nan * x])


def eliminate(values: Array, orders: Sequence[float]) -> Array:
    """Remove the error terms h^order from successive levels, which lie along the first axis.

    Each order takes one Richardson step, u_fine + (u_fine - u_coarse) / (2^order - 1), and uses up one level.
    """
    for order in orders:
        values = values[1:] + np.diff(values, axis=0) / (2**order - 1)
    return values


def extrapolate(
    curves: Sequence[BSpline],
    x: Array,
    orders: Sequence[float],
    reach: float,
    coarseness: float,
    next_order: float,
    floor: Callable[[Array], Array] | None = None,
) -> Array:
    """Return the extrapolated value at the log spots x and its estimated error, as two rows.

    Two levels can agree at one spot by accident, so each change is the largest within `reach` of the spot.
    `coarseness` above 1 says by what factor the levels are too coarse for the error to follow its orders.
    `next_order` is the lowest power of h that is left. Below `floor` the holder exercises, so changes there
    do not count.
    """
    low = max(x.min() - reach, *(curve.t[0] for curve in curves))
    high = min(x.max() + reach, *(curve.t[-1] for curve in curves))
    spacing = np.median(np.diff(np.unique(curves[-1].t))) / 2
    probes = np.linspace(low, high, int((high - low) / spacing) + 2)

    def changes(values: Array) -> Array:
        nearby = maximum_filter1d(np.abs(np.diff(values, axis=0)), 2 * int(reach / spacing) + 3, axis=1)
        return np.array([np.interp(x, probes, row) for row in nearby])

    orders = orders[2 - len(curves) :]
    plain = np.array([curve(probes) for curve in curves])
    lowest = floor(probes) if floor else -np.inf
    before, after = (changes(np.maximum(values, lowest)) for values in (plain, eliminate(plain, orders)))
    last, previous = after[-1], after[-2] if len(after) > 1 else after[-1]
    # The error is the rest of a geometric series at the observed rate. Where the variance lingers near zero a
    # term in h^(1 + beta) is left, and the rest is about the last change itself. So at least twice that is taken.
    error = last * np.clip(last / np.maximum(previous - last, 1e-200), 2, 4)
    error = np.maximum.reduce([error, previous / 2**next_order, before[-1] / 20])
    if coarseness > 1:
        error = np.maximum(error, coarseness * before[-2:].sum(axis=0))
    return np.array([eliminate(np.array([curve(x) for curve in curves]), orders)[-1], error])
