"""This module handles numbers that are constant in pieces [[until, value], ...], of which the last goes on."""

from bisect import bisect_right

import numpy as np

from vi_heston.arrays import Array
from vi_heston.problem.table import increasing

MAX_PIECES = 1_000
PIECES = f"up to {MAX_PIECES:,} pieces [[until, value], ...] of such, with increasing times above 0"

type Piecewise = float | tuple[tuple[float, float], ...]


def are_pieces(value: Piecewise) -> bool:
    """Return whether the value is one number, or an allowed count of pieces with increasing times above 0."""
    if not isinstance(value, tuple):
        return True
    return 0 < len(value) <= MAX_PIECES and increasing([0, *(until for until, _ in value)])


def values_of(value: Piecewise) -> list[float]:
    """Return the value of each piece, or the one number, as a list."""
    return [number for _, number in value] if isinstance(value, tuple) else [value]


def value_after(value: Piecewise, time: float) -> float:
    """Return the value of the piece that goes on from this time."""
    if not isinstance(value, tuple):
        return value
    return value[min(bisect_right(value, time, key=lambda piece: piece[0]), len(value) - 1)][1]


def values_after(value: Piecewise, times: Array) -> Array | float:
    """Return `value_after` for an array of times."""
    if not isinstance(value, tuple):
        return value
    untils, values = np.array(value).T
    return values[np.searchsorted(untils[:-1], times, side="right")]


def changes_of(value: Piecewise) -> list[float]:
    """Return the times between pieces, even between equal ones, since each has a sensitivity of its own."""
    return [until for until, _ in value[:-1]] if isinstance(value, tuple) else []
