"""This module applies Feller's test to the variance at 0 and at infinity, and to the spot's martingale property.

An end is reached in finite time if the expected times to pass each stretch on the way there have a finite sum. The
times are those of a birth-and-death chain on log Y, and they have a finite sum if they fall from decade to decade.
"""

from typing import Literal, NamedTuple

import numpy as np

from vi_heston.arrays import Array
from vi_heston.problem.generator import StochasticVolatility
from vi_heston.problem.region import Region

type AtZero = Literal["reflecting", "absorbing", "entrance", "natural"]

MEANINGS: dict[AtZero, str] = {
    "reflecting": "the variance reaches 0, and leaves it at once",
    "absorbing": "the variance reaches 0, and stays there",
    "entrance": "the variance never reaches 0, and leaves it if it starts there",
    "natural": "the variance never reaches 0, and stays there if it starts there",
}
# The chain's nodes are half a decade apart in the variance.
_STEP = np.log(10) / 2
# The chain has this many nodes on the way to each end.
_NODES = 60
# Passage times are compared across this many nodes.
_BLOCK = 10
# They count as falling if their ratio over a block is below this. A Feller ratio of 0.9999 then passes for 1.
_FALL = 0.999
_LARGEST_EXPONENT = 700.0
# A volatility that grows with a larger power of the spot lets the spot lose its mean. One that falls so keeps it.
_LEAST_POWER = 0.01


class Ends(NamedTuple):
    """This classifies the variance's boundaries at 0 and at infinity, and says if the spot may be no martingale."""

    at_zero: AtZero
    explodes: bool
    spot_may_lose_its_mean: bool


def _is_reached(outward_drift: Array, diffusion: Array) -> bool:
    """Return whether log Y reaches an end in finite time, given its coefficients at nodes that lead outwards.

    With the chain's outward and inward rates, the expected time to pass node i is

        T_i = (1 + inward_i T_(i-1)) / outward_i
    """
    with np.errstate(all="ignore"):
        # Exponential fitting keeps the rates positive, and their ratio exact for a power law.
        peclet = np.clip(
            np.nan_to_num(2 * _STEP * outward_drift / diffusion), -_LARGEST_EXPONENT, _LARGEST_EXPONENT
        )
        log_outward = np.where(
            np.abs(peclet) > 1e-9, np.log(outward_drift / -np.expm1(-peclet)), np.log(diffusion / (2 * _STEP))
        )
    # Beyond an overflow nothing is known. A process that stands still gets no further.
    known = int(np.argmin(np.append(log_outward < np.inf, False)))
    if np.isneginf(log_outward[:known]).any():
        return False
    log_times = []
    log_time = -np.inf
    for rate, exponent in zip(log_outward[:known].tolist(), peclet.tolist(), strict=False):
        log_times.append(log_time := float(np.logaddexp(-rate, log_time - exponent)))
    block = min(_BLOCK, known // 2)
    return bool(block and log_times[-1] - log_times[-1 - block] < np.log(_FALL) * block / _BLOCK)


def _ends_at(model: StochasticVolatility, time: float, spot: float, variance: float) -> Ends:
    reached = []
    for way in (-1, 1):
        y = variance * np.exp(way * _STEP * np.arange(_NODES))
        with model.blamed():
            drift, _, mixed, diffusion = np.broadcast_arrays(*model.terms(time, spot, y), y)[:4]
            # With the share as numeraire the drift gains the covariance.
            for b in (drift, drift + mixed)[: 1 + (way > 0)]:
                log_drift = b / y - diffusion / y**2 / 2
                reached.append(_is_reached(way * log_drift, diffusion / y**2))
    with model.blamed():
        leaves = bool(model.terms(time, spot, np.zeros(1))[0] > 1e-200)
        near, far = np.broadcast_to(model.terms(time, spot * np.array([1e10, 1e20]), variance)[1], 2)
        is_steep = not far <= near * 1e10 ** (2 * _LEAST_POWER)
        is_tame = far < near / 1e10 ** (2 * _LEAST_POWER)
    kinds: tuple[AtZero, ...] = ("natural", "entrance", "absorbing", "reflecting")
    return Ends(kinds[2 * reached[0] + leaves], reached[1], is_steep or (reached[2] and not is_tame))


def ends(model: StochasticVolatility, region: Region) -> dict[float, Ends]:
    """Return the outcome of Feller's test at times that are representative of the region."""
    spot = (region.lowest_spot * region.highest_spot) ** 0.5
    variance = max(region.variance, 0.01)
    return {time: _ends_at(model, time, spot, variance) for time in model.representative_times(region, 3)}
