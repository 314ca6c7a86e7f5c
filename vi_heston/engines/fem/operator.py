"""The distributed mass and stiffness matrices."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from vi_heston.arrays import Array
from vi_heston.engines.fem import forms
from vi_heston.engines.fem.patch import Assembler, Patch
from vi_heston.parallel import Comm, together

type Mat = Any
type Vec = Any


class Resources(ExitStack):
    """Destroys PETSc objects on exit: left to the garbage collector, they leak over a sweep."""

    def keep(self, petsc_object: Any) -> Any:
        self.callback(petsc_object.destroy)
        return petsc_object


def petsc_matrix(comm: Comm, rows: scipy.sparse.csr_array, owned_columns: int | None = None) -> Mat:
    columns = rows.shape[0] if owned_columns is None else owned_columns
    csr = (
        rows.indptr.astype(PETSc.IntType, copy=False),
        rows.indices.astype(PETSc.IntType, copy=False),
        rows.data,
    )
    matrix = PETSc.Mat().createAIJ(((rows.shape[0], None), (columns, rows.shape[1])), csr=csr, comm=comm)
    matrix.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, True)
    return matrix


class Operator:
    """`mass` is (u, v)_H and `stiffness` is the pricing form, both rescaled.

    Each row is divided by its lumped mass, so that residuals are prices however small the weight is.
    The unknown is the price over `scale`, so that it stays of order 1 where a call grows with the spot.
    A row on the edge is the identity in `mass` and zero in `stiffness`.
    """

    def __init__(
        self,
        comm: Comm,
        patch: Patch,
        parameters: dict[str, float],
        scale: Callable[[Array], Array],
        resources: Resources,
    ) -> None:
        self.comm, self.resources = comm, resources
        self.spots, self.variances = patch.nodes[patch.owned].T.copy()
        self.on_edge, self.numbers = np.flatnonzero(patch.on_edge), patch.numbers[patch.owned]
        self.scale = scale(self.spots)
        with together(comm):
            assembler = Assembler(patch)
            mass, stiffness = (
                assembler.rows(form, parameters) for form in (forms.h_product, forms.pricing_form)
            )
            del assembler
        self.lumped_mass = np.add.reduceat(mass.data, mass.indptr[:-1])
        self.mass, self.stiffness = (resources.keep(petsc_matrix(comm, rows)) for rows in (mass, stiffness))
        left, right = self.vector(), self.vector()
        left.array[:], right.array[:] = ~patch.on_edge / (self.lumped_mass * self.scale), self.scale
        for matrix in (self.mass, self.stiffness):
            matrix.diagonalScale(left, right)
        left.array[:] = patch.on_edge
        self.mass.setDiagonal(left, PETSc.InsertMode.ADD_VALUES)

    def vector(self) -> Vec:
        return self.resources.keep(self.mass.createVecLeft())

    def matrix(self) -> Mat:
        return self.resources.keep(self.mass.duplicate(copy=True))
