"""One rank's share of the mesh. On a tensor grid it is a strip."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Protocol

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.assembly import Patch
from vi_heston.engines.fem.weight import Weight

_CELLS_IN_A_PATCH = 40_000


class Share(Protocol):
    """The rank owns the nodes with the global `numbers`. Spots are fractions of the strike."""

    @property
    def numbers(self) -> range: ...
    @property
    def total(self) -> int: ...
    @property
    def spots(self) -> Array: ...
    @property
    def variances(self) -> Array: ...
    @property
    def on_edge(self) -> Array:
        """The places, among the owned nodes, of those on the lowest or the highest spot."""

    def patches(self, weight: Weight) -> Iterator[Patch]: ...
    def drawing(self) -> tuple[Array, Array, Array]:
        """Nodes, their global numbers, and cells: each cell of the mesh is drawn by one rank."""


def grid_cells(width: int, height: int) -> Array:
    """The cells between width x height nodes that are numbered row by row, in DOLFINx's vertex order."""
    corners = (np.arange(height - 1)[:, None] * width + np.arange(width - 1)).reshape(-1, 1)
    return corners + np.array([0, 1, width, width + 1])


def strip_rows(rows: int, rank: int, size: int) -> range:
    return range(rows * rank // size, rows * (rank + 1) // size)


@dataclass(frozen=True, eq=False)
class Strip:
    """Whole mesh lines of constant variance, so that cuts cross the weaker coupling and jumps stay local."""

    spot_lines: Array
    variance_lines: Array
    rows: range

    @property
    def width(self) -> int:
        return len(self.spot_lines)

    @property
    def numbers(self) -> range:
        return range(self.rows.start * self.width, self.rows.stop * self.width)

    @property
    def total(self) -> int:
        return self.width * len(self.variance_lines)

    @property
    def spots(self) -> Array:
        return np.tile(self.spot_lines, len(self.rows))

    @property
    def variances(self) -> Array:
        return np.repeat(self.variance_lines[self.rows.start : self.rows.stop], self.width)

    @cached_property
    def on_edge(self) -> Array:
        return (np.arange(len(self.rows))[:, None] * self.width + np.array([0, self.width - 1])).ravel()

    def _block(self, first: int, last: int) -> tuple[Array, Array, Array]:
        nodes = np.empty((last - first, self.width, 2))
        nodes[..., 0], nodes[..., 1] = self.spot_lines, self.variance_lines[first:last, None]
        numbers = np.arange(
            first * self.width, last * self.width, dtype=np.int32 if self.total < 2**31 else int
        )
        return nodes.reshape(-1, 2), numbers, grid_cells(self.width, last - first)

    def patches(self, weight: Weight) -> Iterator[Patch]:
        in_x, in_y = weight.in_spot(self.spot_lines), weight.in_variance(self.variance_lines)
        cuts = [*self.rows[:: max(_CELLS_IN_A_PATCH // self.width, 8)], self.rows.stop]
        for start, stop in pairwise(cuts):
            first, last = max(start - 1, 0), min(stop + 1, len(self.variance_lines))
            nodes, numbers, cells = self._block(first, last)
            weights = (in_y[first : last - 1, None, :, None] * in_x[None, :, None, :]).reshape(len(cells), -1)
            owned = slice((start - first) * self.width, (stop - first) * self.width)
            shape = (self.width, last - first, owned.start, owned.stop)
            yield Patch("quadrilateral", nodes, cells, weights, numbers, owned, shape)

    def drawing(self) -> tuple[Array, Array, Array]:
        return self._block(self.rows.start, min(self.rows.stop + 1, len(self.variance_lines)))
