"""Rows of a tensor grid's matrices from DOLFINx, one patch of cells at a time.

A patch holds every cell that touches the nodes whose rows it gives. So the rows are complete without
communication, and no rank holds more of the mesh than its own patches.
"""

from collections import OrderedDict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from math import prod
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, mesh

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation.binding import BoundForms
from vi_heston.engines.fem.formulation.forms import Form
from vi_heston.engines.fem.formulation.generator import Coefficients, Generator, GridCoefficients
from vi_heston.engines.fem.formulation.symbols import Element, symbols
from vi_heston.engines.fem.mesh.axis_order import reordered, spread
from vi_heston.engines.fem.mesh.layout import Layout
from vi_heston.obstacle.matrices import Rows
from vi_heston.parallel import collective_errors

_CELLS = {2: "quadrilateral", 3: "hexahedron"}
# These count quadrature points, of which a cell has 16 in two dimensions and 64 in three.
_POINTS_IN_A_PATCH = 320_000
_CACHED_POINTS = 1_500_000
_CACHED_SHAPES = 16


@dataclass(frozen=True, eq=False)
class Patch:
    """A box of nodes with their global `numbers`. The patch gives the rows of the nodes `owned`, in that order."""

    nodes: Array
    weights: Array
    coefficients: Coefficients
    numbers: Array
    owned: Array
    shape: tuple[int, ...]
    """How many nodes it has along each axis, in the solver's order."""

    @property
    def kind(self) -> tuple[object, ...]:
        """Patches of one kind have the same cells, and differ only in where their nodes are."""
        return self.shape, self.owned.tobytes()

    def cells(self) -> Array:
        """Return each cell's corners in DOLFINx's order, in which the spot changes fastest."""
        places = np.arange(len(self.nodes)).reshape(self.shape)
        corners = [reordered(corner[::-1]) for corner in np.ndindex((2,) * len(self.shape))]
        ends = (slice(None, -1), slice(1, None))
        return np.column_stack([places[*(ends[end] for end in corner)].ravel() for corner in corners])


def _patches(layout: Layout, generator: Generator, time: float) -> Iterator[Patch]:
    """Cut the owned nodes into runs of spots, and surround each with one layer of nodes."""
    dimension, own_spots = layout.dimension, layout.box[0]
    of_factors = [layout.positions(axis, 1) for axis in range(1, dimension)]
    length = max(_POINTS_IN_A_PATCH // prod(4 * len(own) for own in of_factors) // 4, 4)
    for start in own_spots[::length]:
        box = [range(start, min(start + length, own_spots.stop)), *layout.box[1:]]
        positions = [np.arange(max(start - 1, 0), min(box[0].stop + 1, layout.sizes[0])), *of_factors]
        indices = [layout.index(axis, own) for axis, own in enumerate(positions)]
        shape = tuple(map(len, reordered(positions)))
        coordinates, weights, is_owned = [], [], []
        for axis, way in enumerate(layout.directions):
            nodes = layout.axes[axis][indices[axis]]
            coordinates.append(np.broadcast_to(spread(nodes, axis, dimension), shape).ravel())
            # Cells come in the solver's order of axes, and a cell's points in the model's.
            density = generator.weight.fitted(axis, nodes[::way])[::way, ::way]
            points = [4 if other == axis else 1 for other in range(dimension)]
            weights.append(density.reshape(*spread(nodes[1:], axis, dimension).shape, *points))
            is_owned.append(spread(np.isin(positions[axis], box[axis]), axis, dimension))
        coefficients = GridCoefficients(generator, layout.axes, indices).at(time)
        yield Patch(
            np.column_stack(coordinates),
            reduce(np.multiply, weights).reshape(-1, 4**dimension),
            {name: np.broadcast_to(values, shape).ravel() for name, values in coefficients.items()},
            layout.ownership.numbers(
                [spread(own, axis, dimension) for axis, own in enumerate(positions)]
            ).ravel(),
            np.flatnonzero(reduce(np.logical_and, is_owned)),
            shape,
        )


class _Assembler:
    """The DOLFINx mesh and forms for patches of one kind."""

    def __init__(self, patch: Patch) -> None:
        element, cells = Element(_CELLS[len(patch.shape)]), patch.cells()
        self.size = patch.weights.size
        self.mesh = mesh.create_mesh(
            MPI.COMM_SELF, cells, ufl.Mesh(symbols(element).coordinate_element), patch.nodes
        )
        self.forms = BoundForms(self.mesh, element)
        original_cell = self.mesh.topology.original_cell_index
        self.weight_dofs = self.forms.weight.function_space.dofmap.list[np.argsort(original_cell)]
        self.node_of_dof = np.empty(len(patch.nodes), dtype=np.int32)
        self.node_of_dof[self.forms.space.dofmap.list] = cells[original_cell]
        self.matrix: Any = None

    def _allocate(self, bound: Any, patch: Patch) -> None:
        """DOLFINx numbers the unknowns its own way: find where each entry of the owned rows lies."""
        self.matrix = fem.create_matrix(bound)
        size, places = len(self.node_of_dof), np.arange(len(self.matrix.data), dtype=np.int32)
        nodes = self.node_of_dof[self.matrix.indices]
        whole = scipy.sparse.csr_array((places, nodes, self.matrix.indptr), shape=(size, size))
        self.pattern = whole[np.argsort(self.node_of_dof)[patch.owned]]
        self.pattern.sort_indices()

    def entries(self, patch: Patch, forms: Sequence[Form], constants: dict[str, float]) -> list[Array]:
        geometry = self.mesh.geometry
        geometry.x[:, : len(patch.shape)] = patch.nodes[geometry.input_global_indices]
        self.forms.weight.x.array[self.weight_dofs] = patch.weights
        self.forms.set(
            constants, {name: values[self.node_of_dof] for name, values in patch.coefficients.items()}
        )
        entries = []
        for bound in (self.forms[form] for form in forms):
            if self.matrix is None:
                self._allocate(bound, patch)
            self.matrix.data[:] = 0
            entries.append(fem.assemble_matrix(self.matrix, bound).data[self.pattern.data])
        return entries


_assemblers: OrderedDict[tuple[object, ...], _Assembler] = OrderedDict()


def _assembler_for(patch: Patch) -> _Assembler:
    """Building a mesh costs more than a small solve, so the most recent ones are kept and their nodes moved."""
    assembler = _assemblers[patch.kind] = _assemblers.get(patch.kind) or _Assembler(patch)
    _assemblers.move_to_end(patch.kind)
    while len(_assemblers) > _CACHED_SHAPES or sum(a.size for a in _assemblers.values()) > _CACHED_POINTS:
        _assemblers.popitem(last=False)
    return assembler


def assemble(layout: Layout, forms: Sequence[Form], generator: Generator, time: float) -> Rows:
    """Return this rank's rows of the forms."""
    lengths, columns, entries = [np.zeros(1, dtype=int)], [], []
    with collective_errors(layout.comm):
        for patch in _patches(layout, generator, time):
            assembler = _assembler_for(patch)
            own_entries = assembler.entries(patch, forms, generator.constants)
            lengths.append(np.diff(assembler.pattern.indptr))
            numbers = patch.numbers[assembler.pattern.indices]
            # PETSc takes rows only with their columns in order, which those of other ranks upset.
            order = np.argsort(np.repeat(layout.total * patch.owned, lengths[-1]) + numbers, kind="stable")
            columns.append(numbers[order].astype(np.int32 if layout.total < 2**31 else int))
            entries.append([own[order] for own in own_entries])
    return Rows(
        np.cumsum(np.concatenate(lengths)),
        np.concatenate(columns),
        [np.concatenate(parts) for parts in zip(*entries, strict=True)],
    )
