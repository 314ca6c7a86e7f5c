"""The raw finite-element solution on one grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from vi_heston.arrays import Array
from vi_heston.results.interpolation import Stencil, lagrange

if TYPE_CHECKING:
    from vi_heston.results.rate_field import RateField

_REMEMBERED, _FEW_POINTS = 16, 1_000


def grid_cells(width: int, height: int) -> Array:
    """The cells between width x height nodes that are numbered row by row, in DOLFINx's vertex order."""
    corners = (np.arange(height - 1)[:, None] * width + np.arange(width - 1)).reshape(-1, 1)
    return corners + np.array([0, 1, width, width + 1])


@dataclass(frozen=True, eq=False)
class Piece:
    """One rank's cells and nodal values at the kept times, where the surface does not hold the solver's whole mesh."""

    unknowns: int
    """Those of the nodes that this rank owns."""
    nodes: Array
    """(spot over strike, variance)."""
    cells: Array
    values: Sequence[Array]
    contact: Sequence[Array]
    space: Any = None
    """For a general mesh: the DOLFINx space that the values belong to."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"space": None}


def grid_piece(
    spots: Array, variances: Array, unknowns: int, values: Sequence[Array], contact: Sequence[Array]
) -> Piece:
    nodes = np.stack(np.meshgrid(spots, variances), axis=-1).reshape(-1, 2)
    return Piece(unknowns, nodes, grid_cells(len(spots), len(variances)).astype(np.int32), values, contact)


@dataclass(frozen=True, eq=False)
class Field:
    """Nodal values exactly as the solver left them, in currency, indexed [time, variance, spot].

    `contact` marks the nodes that the obstacle holds up.
    """

    spots: Array
    variances: Array
    times: Array
    values: Array
    theta: Array
    contact: Array
    cell_sizes: Array | None = None
    """For values sampled from a user's mesh: the extent of its cells in spot and in variance at each node."""
    rate_offsets: Array | None = None
    """For a cut through three dimensions: at each time, the short rate less today's forward rate."""
    whole: "RateField | None" = None
    """For such a cut: all the planes."""

    @cached_property
    def _stencils(self) -> dict[tuple[bytes, bytes, int], tuple[Stencil, Stencil]]:
        return {}

    def stencils(self, spot: Array, variance: Array, width: int) -> tuple[Stencil, Stencil]:
        """For interpolation in spot and in variance. A price and its error ask for the same ones many times."""
        known, key = self._stencils, (spot.tobytes(), variance.tobytes(), width)
        if key not in known:
            if len(known) >= _REMEMBERED or len(spot) > _FEW_POINTS:
                known.clear()
            known[key] = lagrange(self.spots, spot, width), lagrange(self.variances, variance, width)
        return known[key] if len(spot) <= _FEW_POINTS else known.pop(key)

    def onto(self, other: "Field", values: Array, width: int = 4) -> Array:
        """Values on this grid, interpolated to the nodes of another."""
        rows = lagrange(self.variances, other.variances, width).along_variances(values)
        return lagrange(self.spots, other.spots, width).along_spots(rows)
