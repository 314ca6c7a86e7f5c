"""Rows of a tensor grid's matrices from DOLFINx, one patch of cells at a time.

A patch holds every cell that touches the nodes whose rows it gives. So the rows are complete without
communication, and no rank holds more of the mesh than its own patches.
"""

from collections import OrderedDict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, mesh

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation.binding import BoundForms
from vi_heston.engines.fem.formulation.generator import Form, FormData
from vi_heston.engines.fem.formulation.symbols import Element, symbols
from vi_heston.obstacle.operator import Rows

_CACHED_CELLS, _CACHED_SHAPES = 90_000, 16


@dataclass(frozen=True, eq=False)
class Patch:
    """Nodes (S, y) with their global `numbers`. The patch gives the rows of the nodes `owned`, in that order."""

    nodes: Array
    cells: Array
    weights: Array
    numbers: Array
    owned: Array
    shape: tuple[int, ...]
    """Patches of one shape differ only in where their nodes are."""


class _Assembler:
    """The DOLFINx mesh and forms for patches of one shape."""

    def __init__(self, patch: Patch) -> None:
        self.size, domain = len(patch.cells), ufl.Mesh(symbols(Element()).coordinate_element)
        self.mesh = mesh.create_mesh(MPI.COMM_SELF, patch.cells, domain, patch.nodes)
        self.forms, original_cell = BoundForms(self.mesh, Element()), self.mesh.topology.original_cell_index
        self.weight_dofs = self.forms.weight.function_space.dofmap.list[np.argsort(original_cell)]
        self.node_of_dof = np.empty(len(patch.nodes), dtype=np.int32)
        self.node_of_dof[self.forms.space.dofmap.list] = patch.cells[original_cell]
        self.matrix: Any = None

    def _allocate(self, bound: Any, patch: Patch) -> None:
        """DOLFINx numbers the unknowns its own way: find where each entry of the owned rows lies."""
        self.matrix = fem.create_matrix(bound)
        size, places = len(self.node_of_dof), np.arange(len(self.matrix.data), dtype=np.int32)
        # PETSc takes rows fastest with their columns in order.
        self.node_by_rank = np.argsort(patch.numbers).astype(np.int32)
        ranks = np.argsort(self.node_by_rank)[self.node_of_dof[self.matrix.indices]].astype(np.int32)
        whole = scipy.sparse.csr_array((places, ranks, self.matrix.indptr), shape=(size, size))
        self.pattern = whole[np.argsort(self.node_of_dof)[patch.owned]]
        self.pattern.sort_indices()

    def entries(self, patch: Patch, forms: Sequence[Form], data: FormData) -> list[Array]:
        self.mesh.geometry.x[:, :2] = patch.nodes[self.mesh.geometry.input_global_indices]
        self.forms.weight.x.array[self.weight_dofs] = patch.weights
        self.forms.set(data, patch.nodes[self.node_of_dof])
        entries = []
        for bound in (self.forms[form] for form in forms):
            if self.matrix is None:
                self._allocate(bound, patch)
            self.matrix.data[:] = 0
            entries.append(fem.assemble_matrix(self.matrix, bound).data[self.pattern.data])
        return entries


_assemblers: OrderedDict[tuple[int, ...], _Assembler] = OrderedDict()


def _assembler_for(patch: Patch) -> _Assembler:
    """Building a mesh costs more than a small solve, so the most recent ones are kept and their nodes moved."""
    assembler = _assemblers[patch.shape] = _assemblers.get(patch.shape) or _Assembler(patch)
    _assemblers.move_to_end(patch.shape)
    while len(_assemblers) > _CACHED_SHAPES or sum(a.size for a in _assemblers.values()) > _CACHED_CELLS:
        _assemblers.popitem(last=False)
    return assembler


def assemble(patches: Iterable[Patch], forms: Sequence[Form], data: FormData) -> Rows:
    lengths, columns, entries = [np.zeros(1, dtype=int)], [], []
    for patch in patches:
        assembler = _assembler_for(patch)
        entries.append(assembler.entries(patch, forms, data))
        lengths.append(np.diff(assembler.pattern.indptr))
        columns.append(patch.numbers[assembler.node_by_rank][assembler.pattern.indices])
    return Rows(
        np.cumsum(np.concatenate(lengths)),
        np.concatenate(columns),
        [np.concatenate(parts) for parts in zip(*entries, strict=True)],
    )
