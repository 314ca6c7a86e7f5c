"""One rank's part of a mesh that DOLFINx distributes."""

import zlib
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation.binding import BoundForms
from vi_heston.engines.fem.formulation.cell_weights import cell_weights
from vi_heston.engines.fem.formulation.forms import Form
from vi_heston.engines.fem.formulation.generator import Generator
from vi_heston.engines.fem.formulation.symbols import Element
from vi_heston.engines.fem.formulation.weight import Weight
from vi_heston.engines.fem.mesh.partition import even_cuts
from vi_heston.obstacle.assembly import MatrixAssembler, as_function
from vi_heston.obstacle.matrices import Rows
from vi_heston.parallel import collective_errors

# The first-order cells between the nodes of a second-order one, in DOLFINx's numbering.
_QUARTERS = {
    "triangle": [[0, 5, 4], [1, 3, 5], [2, 4, 3], [3, 4, 5]],
    "quadrilateral": [[0, 4, 5, 8], [4, 1, 8, 6], [5, 8, 2, 7], [8, 6, 7, 3]],
}


class MeshPart:
    """Holds one rank's nodes and cells of a general mesh, and assembles forms on them.

    `nodes` are (spot over strike, variance): first the owned ones, then the ghosts. `cells` join them.
    """

    dimension = 2

    def __init__(self, mesh: Any, degree: int) -> None:
        element = Element(mesh.topology.cell_name(), degree)
        self.comm = mesh.comm
        self._forms = BoundForms(mesh, element)
        self._assembler: MatrixAssembler | None = None
        self.space = space = self._forms.space
        self.total = space.dofmap.index_map.size_global
        self._size = space.dofmap.index_map.size_local
        self._corners = corners = mesh.geometry.x[mesh.geometry.dofmaps[0], :2]
        self._weight: Weight | None = None
        # The shape functions at the nodes are 0, 1/4, 1/2 or 1, and are rounded to that so that every cell and
        # rank puts a node at the very same place.
        linear = mesh.ufl_domain().ufl_coordinate_element().basix_element
        shapes = np.round(4 * linear.tabulate(0, space.element.interpolation_points)[0, ..., 0]) / 4
        self.nodes = np.empty((self._size + space.dofmap.index_map.num_ghosts, 2))
        self.nodes[space.dofmap.list] = shapes @ corners
        own_cells = space.dofmap.list[: mesh.topology.index_map(2).size_local]
        self.cells = (
            own_cells if degree == 1 else own_cells[:, _QUARTERS[element.cell]].reshape(-1, corners.shape[1])
        )
        self.spots, self.variances = self.nodes[: self._size].T.copy()
        low = self.comm.allreduce(self.spots.min(initial=np.inf), MPI.MIN)
        high = self.comm.allreduce(self.spots.max(initial=0), MPI.MAX)
        self.on_edge = np.flatnonzero((self.spots == low) | (self.spots == high))
        self._plan_the_stored_order()

    def _plan_the_stored_order(self) -> None:
        """Plan the exchange between the mesh's order of nodes and the stored order, by variance and then by spot.

        The first rank sorts the nodes, and keeps only their checksum.
        """
        comm = self.comm
        parts = self.comm.gather(self.nodes[: self._size])
        places = None
        checksum = 0
        if comm.rank == 0:
            order = np.lexsort((nodes := np.concatenate(parts)).T)
            places = np.split(np.argsort(order), np.cumsum([len(part) for part in parts])[:-1])
            checksum = zlib.crc32(nodes[order].astype(np.float32).tobytes())
        own = comm.scatter(places)
        self.checksum = comm.bcast(checksum)
        cuts = even_cuts(self.total, comm.size)
        self.numbers = range(cuts[comm.rank], cuts[comm.rank + 1])
        keeper = np.searchsorted(cuts, own, "right") - 1
        self._sent = [np.flatnonzero(keeper == rank) for rank in range(comm.size)]
        self._received = [
            some - self.numbers.start for some in comm.alltoall([own[some] for some in self._sent])
        ]

    def _exchanged(self, values: Array, sources: list[Array], targets: list[Array]) -> Array:
        """Send the values at `sources[rank]` to each rank, and put those that it sends back at `targets[rank]`."""
        arrived = np.concatenate(self.comm.alltoall([values[some] for some in sources]))
        result = np.empty_like(arrived)
        result[np.concatenate(targets)] = arrived
        return result

    def to_stored(self, values: Array) -> Array:
        """Return this rank's range of the stored order, from the values at the owned nodes."""
        return self._exchanged(values, self._sent, self._received)

    def from_stored(self, values: Array) -> Array:
        """Return the values at the owned nodes, from this rank's range of the stored order."""
        return self._exchanged(values, self._received, self._sent)

    def with_ghosts(self, values: Array) -> Array:
        """Return the owned values followed by the ghosts', after a halo exchange."""
        return as_function(self.space, values).x.array.astype(values.dtype)

    def coordinates(self, axis: int) -> Array:
        return self.variances if axis else self.spots

    def assemble(self, forms: Sequence[Form], generator: Generator, time: float) -> Rows:
        """Return this rank's rows of the forms, which have to be the same ones each time."""
        with collective_errors(self.comm):
            bound = [self._forms[form] for form in forms]
            if generator.weight != self._weight:
                self._weight = generator.weight
                values = cell_weights(generator.weight, self._corners, self._forms.element)
                self._forms.weight.x.array[self._forms.weight.function_space.dofmap.list] = values
            self._forms.set(generator.constants, generator.at_points(time, *self.nodes.T))
        self._assembler = self._assembler or MatrixAssembler(bound)
        return self._assembler.rows()
