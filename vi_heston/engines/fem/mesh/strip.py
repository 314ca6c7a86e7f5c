"""One rank's part of a tensor grid."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation.generator import Form, FormData
from vi_heston.engines.fem.formulation.weight import Weight
from vi_heston.obstacle.operator import Rows
from vi_heston.parallel import Comm, collective_errors
from vi_heston.results.field import grid_cells

if TYPE_CHECKING:
    from vi_heston.engines.fem.mesh.patches import Patch

_CELLS_IN_A_PATCH = 20_000


def every_second(count: int) -> Array:
    """The mesh lines that a coarser grid keeps. The last is among them."""
    return np.unique(np.append(np.arange(0, count, 2), count - 1))


@dataclass(frozen=True, eq=False)
class Strip:
    """The mesh lines of constant variance between two `cuts`, so that jumps and dividends stay on one rank.

    The solver's order runs through the variances first, and through the spots in the direction of the
    correlation. Incomplete LU then drops far less, and needs up to ten times fewer iterations.
    """

    spot_lines: Array
    variance_lines: Array
    cuts: Array
    rank: int
    falling: bool

    @classmethod
    def whole(cls, spots: Array, variances: Array, falling: bool = False) -> "Strip":
        return cls(spots, variances, np.array([0, len(variances)]), 0, falling)

    @cached_property
    def rows(self) -> range:
        return range(self.cuts[self.rank], self.cuts[self.rank + 1])

    @property
    def width(self) -> int:
        return len(self.spot_lines)

    @property
    def numbers(self) -> range:
        return range(self.rows.start * self.width, self.rows.stop * self.width)

    @cached_property
    def total(self) -> int:
        return self.width * len(self.variance_lines)

    def by_line(self, values: Array) -> Array:
        """A view indexed [line, spot]."""
        return values.reshape(self.width, -1)[:: -1 if self.falling else 1].T

    def from_stored(self, values: Array) -> Array:
        return values.reshape(len(self.rows), self.width).T[:: -1 if self.falling else 1].flatten()

    def to_stored(self, values: Array) -> Array:
        return self.by_line(values).flatten()

    def number(self, rows: Array, columns: Array) -> Array:
        """The solver's global numbers for these nodes, whichever rank owns them."""
        owner = np.searchsorted(self.cuts, rows, side="right") - 1
        first, along = self.cuts[owner], self.width - 1 - columns if self.falling else columns
        return first * self.width + along * (self.cuts[owner + 1] - first) + rows - first

    @property
    def spots(self) -> Array:
        return np.repeat(self.spot_lines[:: -1 if self.falling else 1], len(self.rows))

    @property
    def variances(self) -> Array:
        return np.tile(self.variance_lines[self.rows.start : self.rows.stop], self.width)

    @cached_property
    def on_edge(self) -> Array:
        return np.add.outer([0, (self.width - 1) * len(self.rows)], np.arange(len(self.rows))).ravel()

    def _block(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        nodes = np.empty((len(rows), len(columns), 2))
        nodes[..., 0], nodes[..., 1] = self.spot_lines[columns], self.variance_lines[rows, None]
        return nodes.reshape(-1, 2), grid_cells(len(columns), len(rows))

    def _patches(self, weight: Weight) -> Iterator["Patch"]:
        from vi_heston.engines.fem.mesh.patches import Patch

        own = np.arange(self.rows.start, self.rows.stop)
        rows = np.arange(max(own[0] - 1, 0), min(own[-1] + 2, len(self.variance_lines)))
        in_x, in_y = weight.in_spot(self.spot_lines), weight.in_variance(self.variance_lines[rows])
        in_order, length = (
            np.arange(self.width)[:: -1 if self.falling else 1],
            max(_CELLS_IN_A_PATCH // len(rows), 8),
        )
        for start in range(0, self.width, length):
            chunk = in_order[start : start + length]
            columns = np.arange(max(int(chunk.min()) - 1, 0), min(int(chunk.max()) + 2, self.width))
            nodes, cells = self._block(rows, columns)
            weights = (in_y[:, None, None, :] * in_x[None, columns[:-1], :, None]).reshape(len(cells), -1)
            numbers = (
                self.number(rows[:, None], columns).ravel().astype(np.int32 if self.total < 2**31 else int)
            )
            owned = np.add.outer(chunk - columns[0], (own - rows[0]) * len(columns)).ravel()
            shape = (len(rows), len(columns), len(owned), int(owned[0]), int(owned[-1]), self.falling)
            yield Patch(nodes, cells, weights, numbers, owned, shape)

    def assemble(self, comm: Comm, forms: Sequence[Form], data: FormData) -> Rows:
        # DOLFINx takes long to load, and the stencils do without it.
        from vi_heston.engines.fem.mesh.patches import assemble

        with collective_errors(comm):
            return assemble(self._patches(data.weight), forms, data)
