"""A leverage L with steps or kinks in the spot, averaged so that they may lie anywhere between the mesh lines.

Across a step it is L^2 u_xx that stays continuous. So a node takes the harmonic mean of L^2 under its hat function,
and the mixed term takes mean(1 / L) over mean(1 / L^2). Values at the nodes would cost the second order.
"""

from collections.abc import Callable

import numpy as np

from vi_heston.arrays import Array

# Each cell is sampled in this many intervals at first.
_PER_CELL = 4
# An interval that may hold a step is divided into this many parts.
_PARTS = 16
# The subdivision is repeated at most this many times.
_ZOOMS = 5
# An interval is looked into if L changes across it by this many times more than across its neighbours.
_SPIKE = 3
# This floor on the size of L keeps 1 / L finite.
_LEAST_LEVERAGE = 1e-30


def _subdivision_points(lefts: Array, rights: Array, parts: int) -> Array:
    """Return the inner points that divide each interval into this many equal parts."""
    return (lefts[:, None] + (rights - lefts)[:, None] * (np.arange(1, parts) / parts)).ravel()


def _samples(leverage: Callable[[Array], Array], lines: Array, knots: Array | None) -> tuple[Array, Array]:
    """Return spots that include the lines, and the knots or the two sides of each step; and L at those spots.

    Without knots, the steps are found by repeatedly subdividing the intervals where the slope of L has a spike.
    """
    spots = np.concatenate([lines, _subdivision_points(lines[:-1], lines[1:], _PER_CELL)])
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
        values = leverage(
            spots := np.union1d(spots, _subdivision_points(spots[steps], spots[steps + 1], _PARTS))
        )
    return spots, values


def averaged_leverage(leverage: Callable[[Array], Array], lines: Array, knots: Array | None) -> Array:
    """Return the effective L^2 and L on each line: 1 / mean(1 / L^2) and mean(1 / L) / mean(1 / L^2).

    The means are taken under the line's hat function, by the trapezoidal rule. `knots` are those of a table.
    """
    spots, values = _samples(leverage, lines, knots)
    inverse = np.where(values < 0, -1, 1) / np.maximum(np.abs(values), _LEAST_LEVERAGE)
    cell = np.minimum(np.searchsorted(lines, spots[:-1], side="right"), len(lines) - 1) - 1
    widths = np.diff(spots)
    share = (spots[:-1] + widths / 2 - lines[cell]) / np.diff(lines)[cell]

    def under_hats(f: Array) -> Array:
        areas = widths * (f[1:] + f[:-1])
        return np.bincount(cell, areas * (1 - share), len(lines)) + np.bincount(
            cell + 1, areas * share, len(lines)
        )

    return np.array([under_hats(np.ones(len(spots))), under_hats(inverse)]) / under_hats(inverse**2)
