"""The distributed mass and stiffness matrices."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from vi_heston.arrays import Array
from vi_heston.engines.fem import forms
from vi_heston.engines.fem.assembly import assemble, form_parameters
from vi_heston.engines.fem.damping import add_damping
from vi_heston.engines.fem.share import Share, Strip
from vi_heston.engines.fem.weight import Weight
from vi_heston.parallel import Comm, together
from vi_heston.problem import Model

type Mat = Any
type Vec = Any

SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


class Resources(ExitStack):
    """Destroys PETSc objects on exit: left to the garbage collector, they leak over a sweep."""

    def keep(self, petsc_object: Any) -> Any:
        self.callback(petsc_object.destroy)
        return petsc_object


def petsc_matrix(comm: Comm, starts: Array, columns: Array, entries: Array, width: tuple[int, int]) -> Mat:
    """A matrix from this rank's compressed rows. `width` counts this rank's columns and all of them."""
    csr = (starts.astype(PETSc.IntType, copy=False), columns.astype(PETSc.IntType, copy=False), entries)
    matrix = PETSc.Mat().createAIJ(((len(starts) - 1, None), width), csr=csr, comm=comm)
    matrix.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, True)
    return matrix


def combine(target: Mat, matrices: Sequence[Mat], factors: Sequence[float]) -> None:
    """target = the first matrix + the sum of the others times their factors."""
    matrices[0].copy(target, SAME_PATTERN)
    for matrix, factor in zip(matrices[1:], factors, strict=False):
        target.axpy(factor, matrix, SAME_PATTERN)


class Operator:
    """`matrices` are the mass (u, v)_H, the pricing form at a fixed `carry`, and with curves its slope in r - q.

    Each row is divided by its lumped mass, so that residuals are prices however small the weight is.
    The unknown is the price over `scale`, so that it stays of order 1 where a call grows with the spot.
    A row on the edge is the identity in the mass and zero in the others.
    """

    def __init__(
        self,
        comm: Comm,
        share: Share,
        model: Model,
        weight: Weight,
        scale: Array,
        resources: Resources,
        reaction: float = 0.0,
        damping: float = 0.0,
    ) -> None:
        self.comm, self.share, self.scale, self.resources = comm, share, scale, resources
        self.model, self.weight, self.reaction, self.damping = model, weight, reaction, damping
        self.carry = float(model._carry(0, 1)) - (model._jumps._compensator if model._jumps else 0.0)
        wanted = [forms.h_product, forms.pricing_form]
        if not (model._rates.is_flat and model._yields.is_flat):
            wanted.append(forms.transport_form)
        with together(comm):
            rows = assemble(
                share.patches(weight), wanted, form_parameters(model, weight, self.carry, reaction)
            )
        self.lumped_mass = np.add.reduceat(rows.entries[0], rows.starts[:-1])
        if damping and isinstance(share, Strip):
            add_damping(rows.entries[1], rows, share, damping * self.lumped_mass)
        self.matrices = []
        while rows.entries:
            width = (len(share.numbers), share.total)
            self.matrices.append(
                resources.keep(petsc_matrix(comm, rows.starts, rows.columns, rows.entries.pop(0), width))
            )
        self.mass = self.matrices[0]
        left, right = self.mass.createVecs()
        left.array[:], right.array[:] = 1 / (self.lumped_mass * scale), scale
        left.array[share.on_edge] = 0
        for matrix in self.matrices:
            matrix.diagonalScale(left, right)
        left.set(0)
        left.array[share.on_edge] = 1
        self.mass.setDiagonal(left, PETSc.InsertMode.ADD_VALUES)
        left.destroy()
        right.destroy()

    def vector(self) -> Vec:
        return self.resources.keep(self.mass.createVecLeft())

    def matrix(self) -> Mat:
        return self.resources.keep(self.mass.duplicate(PETSc.Mat.DuplicateOption.SHARE_NONZERO_PATTERN))
