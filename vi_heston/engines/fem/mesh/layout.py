"""One rank's part of a tensor grid. A PETSc DMDA holds the partition and the ghosts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from vi_heston.arrays import Array
from vi_heston.engines.fem.mesh.axis_order import array_axis, reordered, spread
from vi_heston.engines.fem.mesh.partition import even_cuts
from vi_heston.engines.fem.mesh.process_grid import ghost_width
from vi_heston.obstacle.resources import Resources
from vi_heston.parallel import Comm


@dataclass(frozen=True, eq=False)
class Ownership:
    """Which rank owns which box of a grid. `cuts` has, for each axis, the positions at which the boxes meet.

    A position counts along an axis in the solver's direction. Ranks and nodes are numbered as a DMDA does.
    """

    cuts: Sequence[Array]

    @property
    def process_grid(self) -> list[int]:
        return [len(cuts) - 1 for cuts in self.cuts]

    def box(self, rank: int) -> list[range]:
        """Return the positions that a rank owns along each axis."""
        places = reordered(list(map(int, np.unravel_index(rank, reordered(self.process_grid)))))
        return [range(cuts[place], cuts[place + 1]) for cuts, place in zip(self.cuts, places, strict=True)]

    def locate(self, positions: Sequence[Array], margins: int = 0) -> tuple[Array, Array]:
        """Return each node's owner, and its place in that rank's array if `margins` layers of ghosts surround it."""
        rank = place = np.zeros((), int)
        for cuts, position in zip(reordered(self.cuts), reordered(positions), strict=True):
            part = np.searchsorted(cuts, position, side="right") - 1
            rank = rank * (len(cuts) - 1) + part
            place = place * (np.diff(cuts)[part] + 2 * margins) + position - cuts[part] + margins
        return rank, place

    def numbers(self, positions: Sequence[Array]) -> Array:
        """Return PETSc's global numbers of the nodes at these positions, which broadcast."""
        sizes = np.ravel(prod(np.ix_(*map(np.diff, reordered(self.cuts)))))
        rank, place = self.locate(positions)
        return np.asarray((np.cumsum(sizes) - sizes)[rank] + place)


class Layout(Resources):
    """A `Partition` of the grid with the rising nodes `axes`, among all ranks of `comm`. Use it in a `with` block.

    The solver runs along each axis in its direction, 1 or -1. Its arrays are flat, in the order of `axis_order.py`.
    Stored arrays hold whole lines in spot, since checkpoints and results do not depend on the ranks.
    """

    def __init__(
        self,
        comm: Comm,
        axes: Sequence[Array],
        directions: Sequence[int] | None = None,
        process_grid: Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        self.comm = comm
        self.axes = tuple(axes)
        self.dimension = len(axes)
        self.directions = tuple(directions or [1] * self.dimension)
        self.process_grid = tuple(process_grid or [1] * self.dimension)
        self.sizes = [len(nodes) for nodes in axes]
        self.total = prod(self.sizes)
        self.ghost_width = ghost_width(self.sizes, self.process_grid)
        # One rank owns all, and a small solve would notice the time that a DMDA takes to say so.
        shares = reordered(self.dm.getOwnershipRanges()[::-1]) if comm.size > 1 else [[n] for n in self.sizes]
        self.ownership = Ownership([np.cumsum([0, *counts]) for counts in shares])
        self.box = self.ownership.box(comm.rank)
        self.shape = tuple(map(len, reordered(self.box)))
        self.indices = [self.index(axis, np.arange(own.start, own.stop)) for axis, own in enumerate(self.box)]
        """For each axis, the indices among its rising nodes of those that this rank owns."""

    @cached_property
    def dm(self) -> Any:
        """The DMDA, which lists the axes from the fastest index to the slowest."""
        dm = PETSc.DMDA().create(
            dim=self.dimension,
            sizes=reordered(self.sizes)[::-1],
            proc_sizes=reordered(self.process_grid)[::-1],
            boundary_type=[PETSc.DM.BoundaryType.GHOSTED] * self.dimension,
            stencil_type=PETSc.DMDA.StencilType.BOX,
            stencil_width=self.ghost_width,
            comm=self.comm,
        )
        return self.keep(dm)

    def narrowed(self, columns: slice) -> "Layout":
        """Return the layout of some of the spots, with the same lines on each rank. The spot must not be split."""
        axes = (self.axes[0][columns], *self.axes[1:])
        return self.enter_context(Layout(self.comm, axes, self.directions, self.process_grid))

    def index(self, axis: int, positions: Array) -> Array:
        """Turn positions along an axis into indices among its rising nodes, or back."""
        return positions if self.directions[axis] > 0 else self.sizes[axis] - 1 - positions

    def positions(self, axis: int, layers: int) -> Array:
        """Return the positions of the owned nodes, and of as many layers around them as the grid has."""
        own = self.box[axis]
        return np.arange(max(own.start - layers, 0), min(own.stop + layers, self.sizes[axis]))

    def at_nodes(self, axis: int, values: Array) -> Array:
        """Take values at all rising nodes of one axis to the owned nodes of the grid."""
        result = np.empty(self.shape, values.dtype)
        result[...] = spread(values[self.indices[axis]], axis, self.dimension)
        return result.ravel()

    def coordinates(self, axis: int) -> Array:
        return self.at_nodes(axis, self.axes[axis])

    def along_edge(self, axis: int, values: Array) -> Array:
        """Take values at all rising nodes of one axis to the nodes `on_edge`."""
        place = np.unravel_index(self.on_edge, self.shape)[array_axis(axis, self.dimension)]
        return np.asarray(values[self.indices[axis][place]])

    @cached_property
    def on_edge(self) -> Array:
        columns = np.flatnonzero((self.indices[0] == 0) | (self.indices[0] == self.sizes[0] - 1))
        size = prod(self.shape[1:])
        return np.add.outer(size * columns, np.arange(size)).ravel()

    @property
    def _stores_own_nodes(self) -> bool:
        """Whether only the variance is split, so that each rank's nodes are consecutive in the stored order."""
        return self.process_grid[1] == self.comm.size

    @cached_property
    def lines(self) -> range:
        """The lines in spot that this rank stores, counted by variance and then by the second factor."""
        if self._stores_own_nodes:
            planes = prod(self.sizes[2:])
            return range(planes * int(self.indices[1].min()), planes * (int(self.indices[1].max()) + 1))
        return range(*even_cuts(prod(self.sizes[1:]), self.comm.size)[self.comm.rank :][:2].tolist())

    @property
    def numbers(self) -> range:
        return range(self.lines.start * self.sizes[0], self.lines.stop * self.sizes[0])

    def _rising(self, values: Array) -> Array:
        """Return a view of the owned values with the axes in the stored order, each of them rising."""
        return values.reshape(self.shape)[*(slice(None, None, way) for way in reordered(self.directions))].T

    @cached_property
    def _scatter(self) -> tuple[Any, Any, Any]:
        """PETSc's scatter from the solver's order to the stored one, and a vector in each."""
        of_lines = np.unravel_index(np.arange(self.lines.start, self.lines.stop)[:, None], self.sizes[1:])
        positions = [self.index(axis, own) for axis, own in enumerate((np.arange(self.sizes[0]), *of_lines))]
        numbers = self.ownership.numbers(positions).ravel().astype(PETSc.IntType)
        solver, stored = self.keep(self.dm.createGlobalVec()), self.keep(PETSc.Vec().createSeq(len(numbers)))
        with Resources() as temporary:
            wanted = temporary.keep(PETSc.IS().createGeneral(numbers, comm=PETSc.COMM_SELF))
            return self.keep(PETSc.Scatter().create(solver, wanted, stored, None)), solver, stored

    def to_stored(self, values: Array) -> Array:
        if self._stores_own_nodes:
            return self._rising(values).flatten()
        scatter, solver, stored = self._scatter
        solver.array[:] = values
        scatter.scatter(solver, stored)
        return np.asarray(stored.array_r.astype(values.dtype))

    def _from_rising(self, values: Array) -> Array:
        result = np.empty(values.size, values.dtype)
        self._rising(result)[...] = values.reshape(self.shape[::-1])
        return result

    def from_stored(self, values: Array) -> Array:
        if self._stores_own_nodes:
            return self._from_rising(values)
        scatter, solver, stored = self._scatter
        stored.array[:] = values.ravel()
        scatter.scatter(stored, solver, mode=PETSc.ScatterMode.REVERSE)
        return np.asarray(solver.array_r.astype(values.dtype))

    def by_line(self, values: Array) -> Array:
        """Return whole lines, indexed [line, spot]: the rank's own, or if the spot is split those that it stores."""
        lines = self._rising(values) if self.process_grid[0] == 1 else self.to_stored(values)
        return lines.reshape(-1, self.sizes[0])

    def from_lines(self, values: Array) -> Array:
        """Undo `by_line`."""
        return self._from_rising(values) if self.process_grid[0] == 1 else self.from_stored(values)
