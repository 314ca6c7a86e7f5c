"""Rows of a matrix from DOLFINx, one patch of cells at a time.

A patch holds every cell that touches the nodes whose rows it gives. So the rows are complete without
communication, and no rank holds more of the mesh than its own patches.
"""

from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, mesh

from vi_heston.arrays import Array
from vi_heston.engines.fem.compiler import compiled
from vi_heston.engines.fem.forms import PARAMETERS, Expression, Symbols, symbols
from vi_heston.engines.fem.weight import Weight
from vi_heston.problem import Model

type Form = Callable[[Symbols], Expression]

_CACHED_CELLS, _CACHED_SHAPES = 90_000, 16


@dataclass(frozen=True, eq=False)
class Patch:
    """Nodes (S, y) with their global `numbers`. The patch gives the rows of the nodes `owned`, in that order."""

    cell: str
    nodes: Array
    cells: Array
    weights: Array
    numbers: Array
    owned: Array
    shape: tuple[int, ...] | None = None
    """Patches of one shape differ only in where their nodes are."""


def form_parameters(model: Model, weight: Weight, carry: float, reaction: float = 0.0) -> dict[str, float]:
    dynamics = {name: getattr(model, name) for name in ("kappa", "theta", "sigma", "rho")}
    return {**dynamics, **weight.to_dict(), "carry": carry, "reaction": reaction}


class _Assembler:
    """The DOLFINx mesh, spaces and forms for patches of one shape."""

    def __init__(self, patch: Patch) -> None:
        self.cell, self.symbols, self.size = patch.cell, symbols(patch.cell), len(patch.cells)
        domain = ufl.Mesh(self.symbols.coordinate_element)
        self.mesh = mesh.create_mesh(MPI.COMM_SELF, patch.cells, domain, patch.nodes)
        self.space = fem.functionspace(self.mesh, self.symbols.element)
        original_cell = self.mesh.topology.original_cell_index
        weight_space = fem.functionspace(self.mesh, self.symbols.weight_element)
        self.weight = fem.Function(weight_space)
        self.weight_dofs = weight_space.dofmap.list[np.argsort(original_cell)]
        self.constant = fem.Constant(self.mesh, np.zeros(len(PARAMETERS)))
        self.node_of_dof = np.empty(len(patch.nodes), dtype=np.int32)
        self.node_of_dof[self.space.dofmap.list] = patch.cells[original_cell]
        self.forms: dict[Form, Any] = {}
        self.matrix: Any = None

    def _bound(self, form: Form) -> Any:
        if form not in self.forms:
            coefficients = {self.symbols.weight: self.weight}
            constants = {self.symbols.parameters: self.constant}
            spaces = [self.space, self.space]
            self.forms[form] = fem.create_form(
                compiled(form, self.cell), spaces, self.mesh, {}, coefficients, constants
            )
        return self.forms[form]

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

    def entries(self, patch: Patch, forms: Sequence[Form], parameters: Mapping[str, float]) -> list[Array]:
        self.mesh.geometry.x[:, :2] = patch.nodes[self.mesh.geometry.input_global_indices]
        self.weight.x.array[self.weight_dofs] = patch.weights
        self.constant.value[:] = [parameters[name] for name in PARAMETERS]
        entries = []
        for bound in map(self._bound, forms):
            if self.matrix is None:
                self._allocate(bound, patch)
            self.matrix.data[:] = 0
            entries.append(fem.assemble_matrix(self.matrix, bound).data[self.pattern.data])
        return entries


_assemblers: OrderedDict[tuple[int, ...], _Assembler] = OrderedDict()


def _assembler_for(patch: Patch) -> _Assembler:
    """Building a mesh costs more than a small solve, so the most recent ones are kept and their nodes moved."""
    if patch.shape is None:
        return _Assembler(patch)
    assembler = _assemblers[patch.shape] = _assemblers.get(patch.shape) or _Assembler(patch)
    _assemblers.move_to_end(patch.shape)
    while len(_assemblers) > _CACHED_SHAPES or sum(a.size for a in _assemblers.values()) > _CACHED_CELLS:
        _assemblers.popitem(last=False)
    return assembler


@dataclass(frozen=True, eq=False)
class Rows:
    """Compressed rows with global column numbers: one pattern, and the entries of each form."""

    starts: Array
    columns: Array
    entries: list[Array]


def assemble(patches: Iterable[Patch], forms: Sequence[Form], parameters: Mapping[str, float]) -> Rows:
    lengths, columns, entries = [np.zeros(1, dtype=int)], [], []
    for patch in patches:
        assembler = _assembler_for(patch)
        entries.append(assembler.entries(patch, forms, parameters))
        lengths.append(np.diff(assembler.pattern.indptr))
        columns.append(patch.numbers[assembler.node_by_rank][assembler.pattern.indices])
    return Rows(
        np.cumsum(np.concatenate(lengths)),
        np.concatenate(columns),
        [np.concatenate(parts) for parts in zip(*entries, strict=True)],
    )
