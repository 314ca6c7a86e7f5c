"""A leverage L with steps or kinks in the spot, averaged so that they may lie anywhere between the mesh lines.

Across a step it is L^2 u_xx that stays continuous. So a node takes the harmonic mean of L^2 under its hat function,
and the mixed term takes mean(1 / L) over mean(1 / L^2). Values at the nodes would cost the second order.
"""

from collections.abc import Callable

import numpy as np

from vi_heston.arrays import Array

_PER_CELL, _PARTS, _ZOOMS = 4, 16, 5
# An interval is looked into if L changes across it by this many times more than across its neighbours.
_SPIKE = 3
_LEAST = 1e-30


def _cut(lefts: Array, rights: Array, parts: int) -> Array:
    return (lefts[:, None] + (rights - lefts)[:, None] * (np.arange(1, parts) / parts)).ravel()


def _samples(leverage: Callable[[Array], Array], lines: Array, knots: Array | None) -> tuple[Array, Array]:
    """Spots that include the lines, and the knots or the two sides of each step; and L at those."""
    spots = np.concatenate([lines, _cut(lines[:-1], lines[1:], _PER_CELL)])
    if knots is not None:
        spots = np.sort(np.append(spots, knots[(knots > lines[0]) & (knots < lines[-1])]))
        return spots, leverage(spots)
    values = leverage(spots := np.sort(spots))
    for _ in range(_ZOOMS):
        slopes = np.abs(np.diff(values)) / np.diff(spots)
        beside = np.minimum(np.append(slopes[1:], np.inf), np.append(np.inf, slopes[:-1]))
        both = np.maximum(np.append(slopes[1:], 0), np.append(0, slopes[:-1]))
        if not len(steps := np.flatnonzero((slopes > _SPIKE * beside) & (slopes > both))):
            break
        values = leverage(spots := np.union1d(spots, _cut(spots[steps], spots[steps + 1], _PARTS)))
    return spots, values


def averaged_leverage(leverage: Callable[[Array], Array], lines: Array, knots: Array | None) -> Array:
    """What stands for L^2 and for L on each line. `knots` are a table's."""
    spots, values = _samples(leverage, lines, knots)
    inverse = np.where(values < 0, -1, 1) / np.maximum(np.abs(values), _LEAST)
    cell = np.minimum(np.searchsorted(lines, spots[:-1], side="right"), len(lines) - 1) - 1
    widths = np.diff(spots)
    share = (spots[:-1] + widths / 2 - lines[cell]) / np.diff(lines)[cell]

    def under_hats(f: Array) -> Array:
        areas = widths * (f[1:] + f[:-1])
        return np.bincount(cell, areas * (1 - share), len(lines)) + np.bincount(
            cell + 1, areas * share, len(lines)
        )

    return np.array([under_hats(np.ones(len(spots))), under_hats(inverse)]) / under_hats(inverse**2)
