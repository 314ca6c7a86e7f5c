"""Put a function with kinks and steps on the grid, so that their effect does not depend on where in a cell they fall.

Plain samples would leave an error of the scheme's own order that changes erratically from level to level, and
that no extrapolation removes. So what cubic interpolation of the samples misses is spread over the nearby
points by the same cubic weights, which keeps its first four moments.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from vi_heston.arrays import Array
from vi_heston.engines.hybrid.tree.grid import Grid
from vi_heston.engines.hybrid.tree.kernels import cubic_weights

type SpotFunction = Callable[[Array], Array]
"""Such a function maps spots to values, along the last axis."""

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
# The search for breaks splits a rough interval into this many parts.
_PARTS = 8
# It splits for at most this many rounds.
_ROUNDS = 10
# It splits at most this many intervals in a round.
_MOST_SPLIT = 64
_NEGLIGIBLE_AREA = 1e-9
"""An interval is smooth if its misfit is below this share of one cell's width times the size of the values."""


def _cubic_rows(position: Array, cell: Array, size: int) -> scipy.sparse.csr_array:
    """Return the matrix that interpolates at each position, in cells, from the four points around its `cell`."""
    weights = np.column_stack(cubic_weights.py_func(position - cell))
    columns = cell[:, None] + np.arange(-1, 3)
    return scipy.sparse.csr_array(
        (weights.ravel(), columns.ravel(), 4 * np.arange(len(cell) + 1)), (len(cell), size)
    )


def interpolate(grid: Grid, values: Array, spots: Array) -> Array:
    """Interpolate values indexed [row, point] at spots within the grid, by cubics in the log spot."""
    position = (np.log(spots) - grid.start) / grid.dx
    return values @ _cubic_rows(position, np.clip(position.astype(int), 1, grid.size - 3), grid.size).T


def find_breaks(grid: Grid, function: SpotFunction, scale: float) -> Array:
    """Return spots that crowd around a function's kinks and steps, by splitting where fourth differences are large."""
    starts = grid.x[:-1]
    width = grid.dx
    found = [np.empty(0)]
    for _ in range(_ROUNDS):
        samples = function(np.exp(starts[:, None] + width * np.linspace(0, 1, 5)).ravel()).reshape(-1, 5)
        areas = width * np.abs(np.diff(samples, 4)[:, 0]) / np.maximum(np.abs(samples).max(axis=1), scale)
        rough = np.argsort(areas)[-_MOST_SPLIT:]
        if not len(rough := rough[areas[rough] > _NEGLIGIBLE_AREA * grid.dx]):
            break
        width /= _PARTS
        found.append(starts := (starts[rough, None] + width * np.arange(_PARTS)).ravel())
    return np.exp(np.concatenate(found))


def smoothed(grid: Grid, function: SpotFunction, breaks: Array) -> Array:
    """Return the function's smoothed values on the grid, indexed [row, point].

    What the samples miss is integrated by Gauss's rule on half cells, which are cut at the `breaks`. The
    areas are exact at the `breaks`, and good to a few percent at other kinks.
    """
    last = grid.size - 1
    cuts = np.union1d(np.arange(2 * last + 1) / 2, np.clip((np.log(breaks) - grid.start) / grid.dx, 0, last))
    radii = np.diff(cuts)[:, None] / 2
    position = (cuts[:-1, None] + radii * (1 + _NODES)).ravel()
    weights = (radii * _WEIGHTS).ravel()
    # On a barrier the sample is the limit from inside.
    samples = function(np.clip(grid.spots, grid.spots[0] * (1 + 1e-12), grid.spots[-1] * (1 - 1e-12)))
    spots = np.exp(grid.start + grid.dx * position)
    missed = weights * (function(spots) - interpolate(grid, samples, spots))
    spread = missed @ _cubic_rows(position + 1, np.minimum(position.astype(int), last - 1) + 1, grid.size + 2)
    for is_wall, beyond, image in zip(grid.walls, (0, -1), (2, -3), strict=True):
        if is_wall:
            spread[:, image] -= spread[:, beyond]
    return samples + spread[:, 1:-1]
