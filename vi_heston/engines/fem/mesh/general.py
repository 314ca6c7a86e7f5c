"""One rank's part of a mesh that DOLFINx distributes."""

import zlib
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation.binding import BoundForms
from vi_heston.engines.fem.formulation.cell_weights import cell_weights
from vi_heston.engines.fem.formulation.generator import Form, FormData
from vi_heston.engines.fem.formulation.symbols import Element
from vi_heston.engines.fem.formulation.weight import Weight
from vi_heston.engines.fem.mesh.partition import even_cuts
from vi_heston.obstacle.assembly import MatrixAssembler, as_function
from vi_heston.obstacle.operator import Rows
from vi_heston.parallel import Comm, collective_errors

# The first-order cells between the nodes of a second-order one, in DOLFINx's numbering.
_QUARTERS = {
    "triangle": [[0, 5, 4], [1, 3, 5], [2, 4, 3], [3, 4, 5]],
    "quadrilateral": [[0, 4, 5, 8], [4, 1, 8, 6], [5, 8, 2, 7], [8, 6, 7, 3]],
}


class MeshPart:
    """`nodes` are (spot over strike, variance): first the owned ones, then the ghosts. `cells` join them."""

    def __init__(self, mesh: Any, degree: int) -> None:
        element, self.comm = Element(mesh.topology.cell_name(), degree), mesh.comm
        self._forms, self._assemblers = BoundForms(mesh, element), dict[tuple[Form, ...], MatrixAssembler]()
        self.space = space = self._forms.space
        self.total, self._size = space.dofmap.index_map.size_global, space.dofmap.index_map.size_local
        self._corners = corners = mesh.geometry.x[mesh.geometry.dofmaps[0], :2]
        self._weight: Weight | None = None
        # These are 0, 1/4, 1/2 or 1, so that every cell and rank puts a node at the very same place.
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
        """The first rank sorts the nodes, and keeps only their checksum."""
        comm, parts, places, checksum = self.comm, self.comm.gather(self.nodes[: self._size]), None, 0
        if comm.rank == 0:
            order = np.lexsort((nodes := np.concatenate(parts)).T)
            places = np.split(np.argsort(order), np.cumsum([len(part) for part in parts])[:-1])
            checksum = zlib.crc32(nodes[order].astype(np.float32).tobytes())
        own, self.checksum, cuts = (
            comm.scatter(places),
            comm.bcast(checksum),
            even_cuts(self.total, comm.size),
        )
        self.numbers, keeper = (
            range(cuts[comm.rank], cuts[comm.rank + 1]),
            np.searchsorted(cuts, own, "right") - 1,
        )
        self._sent = [np.flatnonzero(keeper == rank) for rank in range(comm.size)]
        self._received = [
            some - self.numbers.start for some in comm.alltoall([own[some] for some in self._sent])
        ]

    def _exchanged(self, values: Array, sources: list[Array], targets: list[Array]) -> Array:
        arrived = np.concatenate(self.comm.alltoall([values[some] for some in sources]))
        result = np.empty_like(arrived)
        result[np.concatenate(targets)] = arrived
        return result

    def to_stored(self, values: Array) -> Array:
        return self._exchanged(values, self._sent, self._received)

    def from_stored(self, values: Array) -> Array:
        return self._exchanged(values, self._received, self._sent)

    def with_ghosts(self, values: Array) -> Array:
        return as_function(self.space, values).x.array.astype(values.dtype)

    def assemble(self, comm: Comm, forms: Sequence[Form], data: FormData) -> Rows:
        with collective_errors(comm):
            bound = [self._forms[form] for form in forms]
            if data.weight != self._weight:
                self._weight, function = data.weight, self._forms.weight
                values = cell_weights(data.weight, self._corners, self._forms.element)
                function.x.array[function.function_space.dofmap.list] = values
            self._forms.set(data, self.nodes)
        if (key := tuple(forms)) not in self._assemblers:
            self._assemblers[key] = MatrixAssembler(bound)
        return self._assemblers[key].rows()
