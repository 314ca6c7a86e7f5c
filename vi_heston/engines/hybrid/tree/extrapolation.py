"""Richardson's extrapolation over levels whose steps halve, and the estimate of what it leaves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline
from scipy.ndimage import maximum_filter1d

from vi_heston.arrays import Array


@dataclass(frozen=True, eq=False)
class Holding:
    """The value of not exercising at once, and its derivatives: two in the log spot, one in time, one in variance."""

    jet: Array
    """[derivative, spot]. NaN: not computed."""
    errors: Array

    @classmethod
    def unchecked(cls, jet: Array) -> "Holding":
        return cls(jet, np.zeros(jet.shape))

    @property
    def error(self) -> Array:
        return np.asarray(self.errors[0])

    def in_spot(self, spot: Array) -> tuple[Array, Array]:
        """The same values and errors, with derivatives in the spot itself."""
        values, errors, units = self.jet.copy(), self.errors.copy(), np.array([spot, spot**2])
        values[2], errors[2] = values[2] - values[1], errors[2] + errors[1]
        values[1:3], errors[1:3] = values[1:3] / units, errors[1:3] / units
        return values, errors

    def judging(self, jet: Array) -> "Holding":
        """Other values, with the error that these better ones imply."""
        jet = np.where(np.isnan(jet), self.jet, jet)
        return Holding(jet, np.abs(jet - self.jet) + self.errors)


def jet(curve: BSpline, x: Array) -> Array:
    return np.array([*(curve(x, derivative) for derivative in range(3)), np.nan * x, np.nan * x])


def eliminate(values: Array, orders: Sequence[float]) -> Array:
    """Remove the error terms h^order from successive levels, which lie along the first axis."""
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
    """The best value at the log spots x, and its error. Below `floor` the holder exercises, and changes do not count.

    Two levels can agree at one spot by accident, so each change is the largest within `reach` of the spot.
    `coarseness` above 1 says by what factor the levels are too coarse for the error to follow its orders.
    `next_order` is the lowest power of h that is left.
    """
    low = max(x.min() - reach, *(curve.t[0] for curve in curves))
    high = min(x.max() + reach, *(curve.t[-1] for curve in curves))
    spacing = np.median(np.diff(np.unique(curves[-1].t))) / 2
    probes = np.linspace(low, high, int((high - low) / spacing) + 2)

    def changes(values: Array) -> Array:
        nearby = maximum_filter1d(np.abs(np.diff(values, axis=0)), 2 * int(reach / spacing) + 3, axis=1)
        return np.array([np.interp(x, probes, row) for row in nearby])

    orders = orders[2 - len(curves) :]
    plain, lowest = np.array([curve(probes) for curve in curves]), floor(probes) if floor else -np.inf
    before, after = (changes(np.maximum(values, lowest)) for values in (plain, eliminate(plain, orders)))
    last, previous = after[-1], after[-2] if len(after) > 1 else after[-1]
    # The rest of a geometric series at the observed rate. Where the variance lingers near zero a term in
    # h^(1 + beta) is left, and the rest is about the last change itself; hence no less than twice that.
    error = last * np.clip(last / np.maximum(previous - last, 1e-200), 2, 4)
    error = np.maximum.reduce([error, previous / 2**next_order, before[-1] / 20])
    if coarseness > 1:
        error = np.maximum(error, coarseness * before[-2:].sum(axis=0))
    return np.array([eliminate(np.array([curve(x) for curve in curves]), orders)[-1], error])
