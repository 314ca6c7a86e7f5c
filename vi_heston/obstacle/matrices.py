"""This module is the backend of assembled matrices, which PETSc holds."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from vi_heston.arrays import Array
from vi_heston.errors import InputError
from vi_heston.obstacle.backend import MASS
from vi_heston.obstacle.resources import Mat, Resources, Vec
from vi_heston.parallel import Comm

_SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
# Lumping by rows needs each basis function's integral to be at least this fraction of that of its square.
# The ratio is 1 or more at degree 1, and 0 at a quadratic triangle's corners.
_LEAST_LUMPING_RATIO = 0.5


@dataclass(frozen=True, eq=False)
class Rows:
    """This holds one rank's compressed rows, with global column numbers: one pattern, and each form's entries."""

    starts: Array
    columns: Array
    entries: list[Array]

    def csr(self, entries: Array) -> tuple[Array, Array, Array]:
        """Return the arrays of the CSR format, with PETSc's type of index."""
        starts, columns = (index.astype(PETSc.IntType, copy=False) for index in (self.starts, self.columns))
        return starts, columns, entries

    def matrix(self, comm: Comm, entries: Array, own_columns: int | None = None) -> Mat:
        """Return a distributed PETSc matrix with this pattern and these entries."""
        size = len(self.starts) - 1
        sizes = (size, None), (size if own_columns is None else own_columns, None)
        matrix = PETSc.Mat().createAIJ(sizes, csr=self.csr(entries), comm=comm)
        matrix.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, True)
        return matrix


class SparseMatrices:
    """This is a `Backend` on compressed rows. For a stationary problem, M is zero but at the fixed nodes."""

    def __init__(
        self,
        comm: Comm,
        rows: Rows,
        fixed: Array,
        resources: Resources,
        scale: Array | None = None,
        is_stationary: bool = False,
    ) -> None:
        """Take the entries out of `rows`, one matrix at a time, to save memory."""
        self.comm = comm
        self.fixed = fixed
        self.resources = resources
        self._is_stationary = is_stationary
        self.scale = np.ones(len(rows.starts) - 1) if scale is None else scale
        self.matrices = [
            resources.keep(rows.matrix(comm, rows.entries.pop(0))) for _ in range(len(rows.entries))
        ]
        self.mass = self.matrices[MASS]
        self.total: int = self.mass.getSize()[0]
        self._terms: list[tuple[Mat, float]] = []
        self._normalize()

    def refill(self, rows: Rows) -> None:
        """Take new entries, on the same pattern."""
        for matrix, entries in zip(self.matrices, rows.entries, strict=True):
            matrix.setValuesCSR(*rows.csr(entries))
            matrix.assemble()
        self._normalize()

    def _lump(self, sums: Array, diagonal: Array) -> None:
        """Lump the mass by rows if that leaves every node a fair mass, and else by the diagonal.

        The latter is the rule of Hinton, Rock and Zienkiewicz.
        """
        self._is_massless = sums < _LEAST_LUMPING_RATIO * diagonal
        own = np.array(
            [np.count_nonzero(~(diagonal > 0)), self._is_massless.sum(), sums.sum(), diagonal.sum()]
        )
        faulty, massless, volume, trace = self.comm.allreduce(own, MPI.SUM) if self.comm.size > 1 else own
        if faulty:
            raise InputError(
                f"the mass form is not positive at {faulty:.0f} nodes: its weight must be above 0."
            )
        self.is_lumped_by_rows = not massless
        self.lumped_mass = diagonal * (volume / trace) if massless else sums.copy()

    def _normalize(self) -> None:
        with Resources() as temporary:
            left, right = map(temporary.keep, self.mass.createVecs())
            self._lump(self.mass.getRowSum(left).array, self.mass.getDiagonal(right).array)
            left.array[:], right.array[:] = 1 / (self.lumped_mass * self.scale), self.scale
            left.array[self.fixed] = 0
            for matrix in self.matrices:
                matrix.diagonalScale(left, right)
            if self._is_stationary:
                self.mass.zeroEntries()
            left.set(0)
            left.array[self.fixed] = 1
            self.mass.setDiagonal(left, PETSc.InsertMode.ADD_VALUES)
            self.mass_diagonal = self.mass.getDiagonal(left).array.astype(np.float32)

    def vector(self) -> Vec:
        return self.resources.keep(self.mass.createVecLeft())

    @cached_property
    def _work(self) -> tuple[Vec, Vec]:
        return self.vector(), self.vector()

    def _product(self, matrix: Mat, values: Array) -> Array:
        given, product = self._work
        given.array[:] = values
        matrix.mult(given, product)
        return product.array_r.copy()

    def times(self, matrix: int, values: Array) -> Array:
        return self._product(self.matrices[matrix], values)

    def combine(self, factors: Sequence[float]) -> None:
        self._terms = list(zip(self.matrices[1:], factors, strict=False))

    def apply(self, values: Array) -> Array:
        # The assembled step matrix is of no use here: it holds the penalty, which drowns the rest in rounding.
        total = self._product(self.mass, values)
        given, product = self._work
        for matrix, factor in self._terms:
            matrix.mult(given, product)
            total += factor * product.array_r
        return total

    def diagonal(self) -> Array:
        work = self._work[0]
        total = self.mass.getDiagonal(work).array_r.copy()
        for matrix, factor in self._terms:
            total += factor * matrix.getDiagonal(work).array_r
        return np.asarray(total)

    @cached_property
    def _step_matrix(self) -> Mat:
        return self.resources.keep(self.mass.duplicate(PETSc.Mat.DuplicateOption.SHARE_NONZERO_PATTERN))

    def assembled(self) -> Mat:
        self.mass.copy(self._step_matrix, _SAME_PATTERN)
        for matrix, factor in self._terms:
            self._step_matrix.axpy(factor, matrix, _SAME_PATTERN)
        return self._step_matrix

    def smoother(self) -> None:
        return None

    @cached_property
    def _neighbours(self) -> Mat:
        starts, columns, _ = self.mass.getValuesCSR()
        return self.resources.keep(Rows(starts, columns, []).matrix(self.comm, np.ones(len(columns))))

    def contact_set(self, active: Array) -> Array:
        """Return the contact set: the active nodes, and the massless nodes that they surround.

        A node without mass feels no force from the obstacle, so it goes with its neighbours that do.
        """
        if self.is_lumped_by_rows:
            return active
        is_free = ~active & ~self._is_massless
        is_free[self.fixed] = False
        is_surrounded = (self._product(self._neighbours, is_free) == 0) & (
            self._product(self._neighbours, active) > 0
        )
        is_surrounded[self.fixed] = False
        return active | (self._is_massless & is_surrounded)
