"""Graded nodes on an interval, with chosen points among them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vi_heston.arrays import Array

_OFFSETS = np.sinh(np.linspace(-25, 25, 201))[:, None]


class Count(NamedTuple):
    """Counts cells as `base` x `refinement`. Counts with the same base give nested nodes."""

    base: int
    refinement: int

    @classmethod
    def of(cls, cells: int) -> "Count":
        """Return a count of exactly this many cells, with a base that lets them be halved twice where they can be."""
        refinement = next(r for r in (4, 2, 1) if cells % r == 0)
        return cls(cells // refinement, refinement)

    @property
    def cells(self) -> int:
        return self.base * self.refinement

    def halved(self) -> "Count":
        """Return a count of half the cells, rounded up. Its nodes are nested in these if the refinement is even."""
        if self.refinement % 2 == 0:
            return Count(self.base, self.refinement // 2)
        return Count((self.cells + 1) // 2, 1)


@dataclass(frozen=True)
class Grading:
    """Maps an interval to a coordinate in which the nodes are equally spaced.

    `stretch` is an increasing function, and `unstretch` its inverse.
    """

    stretch: Callable[[Array], Array]
    unstretch: Callable[[Array], Array]


def sinh_grading(centres: Array, widths: Array, shares: Array, low: float, high: float) -> Grading:
    """Return the grading whose node density is the sum of share / sqrt(width^2 + (x - centre)^2).

        stretch(x) = sum of share asinh((x - centre) / width)

    Newton's method inverts it, starting from a table.
    """

    def stretch(x: Array) -> Array:
        return np.arcsinh((x[:, None] - centres) / widths) @ shares

    guesses = centres + widths * _OFFSETS
    table = np.unique(np.clip(np.append(guesses, [low, high]), low, high))
    stretched = stretch(table)

    def unstretch(target: Array) -> Array:
        x = np.interp(target, stretched, table)
        for _ in range(4):
            x -= (stretch(x) - target) / (1 / np.hypot(widths, x[:, None] - centres) @ shares)
        return x

    return Grading(stretch, unstretch)


def apportion(shares: Array, total: int) -> Array:
    """Return whole numbers, each at least 1, in proportion to `shares`. They sum to `total` if they can.

    The quotas are rounded down, and then corrected one at a time by the Huntington-Hill priorities.
    """
    if len(shares) == 1:
        return np.array([max(total, 1)])
    exact = shares / shares.sum() * total
    counts = np.maximum(np.floor(exact), 1).astype(int)
    while counts.sum() < total:
        counts[np.argmax(exact**2 / (counts * (counts + 1.0)))] += 1
    while counts.sum() > total and counts.max() > 1:
        counts[np.argmin(np.where(counts > 1, exact**2 / (counts * (counts - 1.0) + 1e-300), np.inf))] -= 1
    return counts


def spaced_pins(grading: Grading, ends: Array, wishes: Iterable[float], cells: int) -> Array:
    """Return `ends` and those wishes that are at least half a cell from every earlier pin, sorted."""
    pins = list(ends)
    half_cell = np.ptp(grading.stretch(ends)) / cells / 2
    for wish in wishes:
        distances = np.abs(grading.stretch(np.array(pins)) - grading.stretch(np.array([wish])))
        if ends[0] < wish < ends[-1] and distances.min() >= half_cell and len(pins) <= cells // 2 + 1:
            pins.append(wish)
    return np.sort(pins)


def graded_nodes(grading: Grading, pins: Array, cells: int, refinement: int) -> Array:
    """Return nodes from the first pin to the last, through all of them, with `cells` x `refinement` cells.

    The nodes for one refinement are among those for any multiple of it. A monotone cubic bends the
    spacing to meet the pins, since a jump in spacing would reflect waves and spoil extrapolation.
    """
    marks = grading.stretch(pins)
    counts = apportion(lengths := marks[1:] - marks[:-1], cells)
    secants = lengths / counts
    slopes = np.concatenate([secants[:1], 2 / (1 / secants[1:] + 1 / secants[:-1]), secants[-1:]])
    first = np.concatenate([[0], np.cumsum(counts)]) * refinement
    piece = np.repeat(np.arange(len(counts)), counts * refinement)
    s = (np.arange(first[-1]) - first[piece]) / (counts[piece] * refinement)
    bend = (1 - s) * (slopes[piece] - secants[piece]) - s * (slopes[piece + 1] - secants[piece])
    stretched = marks[piece] + counts[piece] * s * (secants[piece] + (1 - s) * bend)
    nodes = np.append(grading.unstretch(stretched), pins[-1])
    nodes[first] = pins
    return nodes
