"""A rank's nodes with the ghosts around them, laid out as a local vector of the DMDA, and their halo exchange."""

from functools import cached_property
from math import prod
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from vi_heston.arrays import Array
from vi_heston.engines.fem.mesh.axis_order import reordered, spread
from vi_heston.engines.fem.mesh.layout import Layout
from vi_heston.engines.fem.stencil.jit import kernel
from vi_heston.parallel import Comm

MPI_TYPES = {np.dtype(np.float32): MPI.FLOAT, np.dtype(np.float64): MPI.DOUBLE}


@kernel
def _scatter(values: Array, places: Array, ghosted: Array) -> None:
    for k in range(len(places)):
        ghosted[places[k]] = values[k]


def three_axes[T](by_axis: list[T], missing: T) -> list[T]:
    """Take a list from the model's order to the kernels': spot, second factor and variance, whatever the grid."""
    return [by_axis[0], by_axis[2] if by_axis[2:] else missing, by_axis[1]]


def star_forest(comm: Comm, roots: int, leaves: Array | None, ranks: Array, places: Array) -> Any:
    """Return PETSc's graph that ties each leaf, or each entry of an array, to a place in some rank's roots."""
    forest = PETSc.SF().create(comm)
    remote = np.stack(np.broadcast_arrays(ranks, places), axis=-1).astype(PETSc.IntType).ravel()
    forest.setGraph(roots, None if leaves is None else leaves.astype(PETSc.IntType), remote)
    return forest


class Subdomain:
    """Ghosted arrays are flat, and have the `shape` [column, plane, node]. A column is one spot, and a line is one
    column's nodes on one plane of the second factor. A grid without that factor has one plane.

    The kernels sweep the ghosts too, as in restricted additive Schwarz, except the outermost and the edges in spot.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.comm = layout.comm
        width, axes = layout.ghost_width, range(layout.dimension)
        self.origins = [own.start - width for own in layout.box]
        """For each axis, the position of the arrays' first node, which may lie outside the grid."""
        self.lengths = [len(own) + 2 * width for own in layout.box]
        self.shape = tuple(three_axes(self.lengths, 1))
        self.size = prod(self.shape)
        self.positions = [layout.positions(axis, width) for axis in axes]
        """For each axis, the positions of the arrays' nodes that lie in the grid."""
        self.in_grid = self._box([(own[0], own[-1] + 1) for own in self.positions])
        swept = [layout.positions(axis, width - 1) for axis in axes]
        inner_spots = max(swept[0][0], 1), min(swept[0][-1] + 1, layout.sizes[0] - 1)
        self.swept = self._box([inner_spots, *((own[0], own[-1] + 1) for own in swept[1:])])
        self.owned = self._box([(own.start, own.stop) for own in layout.box])
        owned = (slice(width, -width),) * layout.dimension
        self.places = np.arange(self.size, dtype=np.uint32).reshape(reordered(self.lengths))[owned].ravel()
        """Where the owned nodes lie in a ghosted array."""

    def _box(self, ranges: list[tuple[int, int]]) -> Array:
        """Return ranges of positions as the kernels take them: [axis, start or stop], counted within the arrays."""
        shifted = [
            (start - origin, stop - origin)
            for (start, stop), origin in zip(ranges, self.origins, strict=True)
        ]
        return np.array(three_axes(shifted, (0, 1)), np.uint64)

    def blank(self, dtype: type = np.float64) -> Array:
        return np.zeros(self.size, dtype)

    @cached_property
    def _halo(self) -> Any:
        """The DMDA's ghosts alone. Its own scatters also copy every owned node, which takes a tenth of a sweep."""
        layout = self.layout
        is_ghost = layout.dm.getLGMap().getIndices() >= 0
        is_ghost[self.places] = False
        ghosts = np.flatnonzero(is_ghost)
        within = reordered(np.unravel_index(ghosts, reordered(self.lengths)))
        positions = [own + origin for own, origin in zip(within, self.origins, strict=True)]
        owners = layout.ownership.locate(positions, layout.ghost_width)
        return layout.keep(star_forest(self.comm, self.size, ghosts, *owners))

    def exchange(self, *arrays: Array) -> None:
        """Fill the ghosts from the ranks that own them. Every rank has to call this."""
        for values in arrays if self.comm.size > 1 else ():
            self._halo.bcastBegin(MPI_TYPES[values.dtype], values, values, MPI.REPLACE)
            self._halo.bcastEnd(MPI_TYPES[values.dtype], values, values, MPI.REPLACE)

    def put(self, values: Array, ghosted: Array) -> Array:
        """Write the owned values into a ghosted array, and fill its ghosts."""
        _scatter(values, self.places, ghosted)
        self.exchange(ghosted)
        return ghosted

    def neighbour_numbers(self) -> Array:
        """Return PETSc's numbers [owned node, neighbour] of each node's neighbours, or -1 outside the grid."""
        dimension = self.layout.dimension
        strides = np.cumprod([1, *reordered(self.lengths)[:0:-1]])[::-1]
        steps = sum(
            spread(np.arange(-1, 2) * stride, axis, dimension)
            for axis, stride in enumerate(reordered(list(strides)))
        )
        return np.asarray(self.layout.dm.getLGMap().getIndices()[self.places[:, None] + np.ravel(steps)])
