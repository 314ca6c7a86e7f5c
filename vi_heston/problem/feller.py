"""Feller's test: what the variance does at 0 and at infinity, and whether the spot is a true martingale.

An end is reached in finite time if the expected times to pass each stretch on the way there have a finite sum. The
times are those of a birth-and-death chain on log Y, and they have a finite sum if they fall from decade to decade.
"""

from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from vi_heston.arrays import Array

if TYPE_CHECKING:
    from vi_heston.problem.generator import Region, StochasticVolatility

type AtZero = Literal["reflecting", "absorbing", "entrance", "natural"]

MEANINGS: dict[AtZero, str] = {
    "reflecting": "the variance reaches 0, and leaves it at once",
    "absorbing": "the variance reaches 0, and stays there",
    "entrance": "the variance never reaches 0, and leaves it if it starts there",
    "natural": "the variance never reaches 0, and stays there if it starts there",
}
_STEP, _NODES, _BLOCK = np.log(10) / 2, 60, 10
# The least fall over a block that counts. A Feller ratio of 0.9999 then passes for 1.
_FALL = 0.999
_LARGEST_EXPONENT = 700.0
# A volatility that grows with a larger power of the spot lets the spot lose its mean. One that falls so keeps it.
_LEAST_POWER = 0.01


class Ends(NamedTuple):
    at_zero: AtZero
    explodes: bool
    spot_may_lose_its_mean: bool


def _is_reached(outward_drift: Array, diffusion: Array) -> bool:
    """For coefficients of the log, at nodes that lead outwards."""
    with np.errstate(all="ignore"):
        # Exponential fitting keeps the rates positive, and their ratio exact for a power law.
        pull = np.clip(
            np.nan_to_num(2 * _STEP * outward_drift / diffusion), -_LARGEST_EXPONENT, _LARGEST_EXPONENT
        )
        log_outward = np.where(
            np.abs(pull) > 1e-9, np.log(outward_drift / -np.expm1(-pull)), np.log(diffusion / (2 * _STEP))
        )
    # Beyond an overflow nothing is known. A process that stands still gets no further.
    known = int(np.argmin(np.append(log_outward < np.inf, False)))
    if np.isneginf(log_outward[:known]).any():
        return False
    log_times, log_time = [], -np.inf
    for rate, exponent in zip(log_outward[:known].tolist(), pull.tolist(), strict=False):
        log_times.append(log_time := float(np.logaddexp(-rate, log_time - exponent)))
    block = min(_BLOCK, known // 2)
    return bool(block and log_times[-1] - log_times[-1 - block] < np.log(_FALL) * block / _BLOCK)


def _ends_at(model: "StochasticVolatility", time: float, spot: float, variance: float) -> Ends:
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
        is_steep, is_tame = (
            not far <= near * 1e10 ** (2 * _LEAST_POWER),
            far < near / 1e10 ** (2 * _LEAST_POWER),
        )
    kinds: tuple[AtZero, ...] = ("natural", "entrance", "absorbing", "reflecting")
    return Ends(kinds[2 * reached[0] + leaves], reached[1], is_steep or (reached[2] and not is_tame))


def ends(model: "StochasticVolatility", region: "Region") -> dict[float, Ends]:
    """At times that stand for the region's."""
    spot, variance = (region.lowest_spot * region.highest_spot) ** 0.5, max(region.variance, 0.01)
    return {time: _ends_at(model, time, spot, variance) for time in model.representative_times(region, 3)}
