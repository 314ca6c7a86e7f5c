"""Define what a scheme simulates: the variance and the rate, one leg of several steps at a time."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from vi_heston.arrays import Array

STEPS_PER_CALL = 8


class Factors(NamedTuple):
    """Factors hold one entry for each path. The first three are values at the leg's end; the rest are sums over it."""

    variance: Array
    rate: Array
    """This is the short rate, up to a scale and a shift that are the same on every path."""
    bond: Array
    """This is the price of the zero-coupon bond that matures at the last time."""
    interest: Array
    """This is the integral of r dt."""
    integral: Array
    """This is the integral of Y dt."""
    shock: Array
    """This is the integral of sqrt(Y) dW, where W is the variance's noise."""
    rate_shock: Array
    """This is the integral of sqrt(Y) dW, where W is the rate's noise."""


class Scheme(Protocol):
    correlations: tuple[float, float]
    """These are the spot's loadings on `shock` and on `rate_shock`."""

    def legs(self, stops: Array, rng: np.random.Generator, size: int) -> Iterator[tuple[Factors, Array]]:
        """Yield the factors between consecutive step numbers, and the variance of log S that they leave unexplained."""


def batches(start: int, stop: int) -> Iterator[slice]:
    """Cut a leg into batches of steps, each small enough for its random numbers to stay in the cache."""
    return (slice(first, min(first + STEPS_PER_CALL, stop)) for first in range(start, stop, STEPS_PER_CALL))


def random_words(rng: np.random.Generator, steps: slice, size: int) -> Array:
    """Draw uniform 32-bit integers, indexed [step, path]."""
    count = (steps.stop - steps.start) * size
    return rng.bit_generator.random_raw((count + 1) // 2).view(np.uint32)[:count].reshape(-1, size)


def on_every_path(numbers: tuple[float, ...], size: int) -> Array:
    """Return a row of `size` copies of each number.

    Threads wait for each other at every call of NumPy, so all the rows are made together.
    """
    return np.array(numbers).repeat(size).reshape(-1, size)
