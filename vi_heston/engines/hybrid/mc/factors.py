"""What a scheme simulates: the variance and the rate, one leg of several steps at a time."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from vi_heston.arrays import Array

STEPS_PER_CALL = 8


class Factors(NamedTuple):
    """One entry a path. The first three are values at the end of the leg; the rest are sums over it."""

    variance: Array
    rate: Array
    """The short rate, up to a scale and a shift that are the same on every path."""
    bond: Array
    """The price of the zero-coupon bond that matures at the last time."""
    interest: Array
    """The integral of r dt."""
    integral: Array
    """The integral of Y dt."""
    shock: Array
    """The integral of sqrt(Y) dW, with W the variance's noise."""
    rate_shock: Array
    """The same with the rate's noise."""


class Scheme(Protocol):
    correlations: tuple[float, float]
    """The spot's loadings on `shock` and on `rate_shock`."""

    def legs(self, stops: Array, rng: np.random.Generator, size: int) -> Iterator[tuple[Factors, Array]]:
        """The factors between consecutive step numbers, and the variance of log S that they leave over."""


def batches(start: int, stop: int) -> Iterator[slice]:
    """The steps of a leg, few enough at a time for their random numbers to stay in the cache."""
    return (slice(first, min(first + STEPS_PER_CALL, stop)) for first in range(start, stop, STEPS_PER_CALL))


def random_words(rng: np.random.Generator, steps: slice, size: int) -> Array:
    """Uniform 32-bit integers, indexed [step, path]."""
    count = (steps.stop - steps.start) * size
    return rng.bit_generator.random_raw((count + 1) // 2).view(np.uint32)[:count].reshape(-1, size)


def on_every_path(numbers: tuple[float, ...], size: int) -> Array:
    """One row for each number. Threads wait for each other at every call of NumPy, so the calls are few."""
    return np.array(numbers).repeat(size).reshape(-1, size)
