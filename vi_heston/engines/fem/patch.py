"""One rank's share of the mesh, and its rows of a matrix.

A rank owns a strip of whole mesh lines of constant variance, so that the cuts cross the weaker
coupling. It hands DOLFINx every cell that touches its nodes, so its rows are complete without
communication and no rank holds more than its strip.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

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


@dataclass(frozen=True, eq=False)
class Patch:
    """Nodes (S, y) in the order of their global `numbers`; the slice `owned` of them is this rank's."""

    cell: str
    nodes: Array
    cells: Array
    weights: Array
    numbers: Array
    owned: slice
    total: int
    on_edge: Array
    """Which owned nodes lie on the lowest or the highest spot."""


def strip_rows(rows: int, rank: int, size: int) -> range:
    return range(rows * rank // size, rows * (rank + 1) // size)


def strip_patch(spots: Array, variances: Array, weight: Weight, rows: range) -> Patch:
    """The patch that owns these rows of a tensor grid, whose nodes are numbered row by row."""
    first, last, width = max(rows.start - 1, 0), min(rows.stop + 1, len(variances)), len(spots)
    variances, total = variances[first:last], width * len(variances)
    corners = (np.arange(last - first - 1)[:, None] * width + np.arange(width - 1)).reshape(-1, 1)
    in_y, in_x = weight.in_variance(variances), weight.in_spot(spots)
    return Patch(
        "quadrilateral",
        nodes=np.column_stack([np.tile(spots, last - first), np.repeat(variances, width)]),
        cells=corners + np.array([0, 1, width, width + 1]),
        weights=(in_y[:, None, :, None] * in_x[None, :, None, :]).reshape(len(corners), -1),
        numbers=np.arange(first * width, last * width),
        owned=slice((rows.start - first) * width, (rows.stop - first) * width),
        total=total,
        on_edge=np.tile(np.arange(width) % (width - 1) == 0, len(rows)),
    )


def form_parameters(model: Model, weight: Weight, carry: float) -> dict[str, float]:
    dynamics = {name: getattr(model, name) for name in ("kappa", "theta", "sigma", "rho")}
    return {**dynamics, **vars(weight), "carry": carry}


class Assembler:
    """The DOLFINx mesh and spaces of a patch."""

    def __init__(self, patch: Patch) -> None:
        self.patch, self.symbols = patch, symbols(patch.cell)
        domain = ufl.Mesh(self.symbols.coordinate_element)
        self.mesh = mesh.create_mesh(MPI.COMM_SELF, patch.cells, domain, patch.nodes)
        self.space = fem.functionspace(self.mesh, self.symbols.element)
        original_cell = self.mesh.topology.original_cell_index
        weight_space = fem.functionspace(self.mesh, self.symbols.weight_element)
        self.weight = fem.Function(weight_space)
        self.weight.x.array[weight_space.dofmap.list] = patch.weights[original_cell]
        self.dof_of_node = np.empty(len(patch.nodes), dtype=np.int32)
        self.dof_of_node[patch.cells[original_cell]] = self.space.dofmap.list

    def rows(
        self, form: Callable[[Symbols], Expression], parameters: Mapping[str, float]
    ) -> scipy.sparse.csr_array:
        """The owned rows of the form's matrix, with global column numbers. Every form has the same pattern."""
        constant = fem.Constant(self.mesh, np.array([parameters[name] for name in PARAMETERS]))
        bound = fem.create_form(
            compiled(form, self.patch.cell),
            [self.space, self.space],
            self.mesh,
            {},
            {self.symbols.weight: self.weight},
            {self.symbols.parameters: constant},
        )
        local = fem.assemble_matrix(bound).to_scipy()[self.dof_of_node[self.patch.owned]]
        number_of_dof = np.empty_like(self.dof_of_node)
        number_of_dof[self.dof_of_node] = self.patch.numbers
        shape = (local.shape[0], self.patch.total)
        rows = scipy.sparse.csr_array((local.data, number_of_dof[local.indices], local.indptr), shape=shape)
        rows.sort_indices()
        return rows
