"""The distributed matrices of a discrete obstacle problem."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from vi_heston.arrays import Array
from vi_heston.errors import InputError
from vi_heston.parallel import Comm

if (_scalar := np.dtype(PETSc.ScalarType)) != np.float64:
    raise ImportError(
        f"this PETSc computes in {_scalar}, and vi-heston needs one that is built for real numbers in double "
        "precision, such as pip's dolfinx-solver-real or conda's petsc=*=*real*"
    )

type Mat = Any
type Vec = Any

_SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
# A basis function's integral over that of its square: 1 or more at degree 1, and 0 at a quadratic triangle's corners.
_LEAST_LUMPING_RATIO = 0.5


class Resources(ExitStack):
    """Destroys PETSc objects on exit: left to the garbage collector, they leak over many solves."""

    def keep(self, petsc_object: Any) -> Any:
        self.callback(petsc_object.destroy)
        return petsc_object


@dataclass(frozen=True, eq=False)
class Rows:
    """One rank's compressed rows, with global column numbers: one pattern, and the entries of each form."""

    starts: Array
    columns: Array
    entries: list[Array]

    def csr(self, entries: Array) -> tuple[Array, Array, Array]:
        starts, columns = (index.astype(PETSc.IntType, copy=False) for index in (self.starts, self.columns))
        return starts, columns, entries

    def matrix(self, comm: Comm, entries: Array, own_columns: int | None = None) -> Mat:
        size = len(self.starts) - 1
        sizes = (size, None), (size if own_columns is None else own_columns, None)
        matrix = PETSc.Mat().createAIJ(sizes, csr=self.csr(entries), comm=comm)
        matrix.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, True)
        return matrix


class Multigrid(Protocol):
    """A preconditioner that follows the Jacobian on coarser grids."""

    def options(self) -> dict[str, str]: ...
    def attach(self, pc: Any, finest: Mat) -> None: ...
    def combine(self, factors: Sequence[float]) -> None: ...
    def hold(self, active: Array, strength: float) -> None: ...


class DiagonalTerm(NamedTuple):
    """strength (u - target), at some nodes."""

    nodes: Array
    strength: Array
    target: Array


class Operator:
    """`matrices` are the mass M and the stiffness matrices K_i, which act on the solution over `scale`.

    Each row is divided by its lumped mass, so that residuals have the solution's units however small a weight is.
    At the `fixed` nodes, whose values are given, a row is the identity in M and zero in the others.
    """

    nonlocal_term: Callable[[Array], Array] | None = None
    """The nodal values J u of a dense operator, which stays out of the sparse Jacobian."""
    nonlocal_norm = 0.0
    advice = "Use shorter time steps, or a larger penalty."
    """What to try when Newton's method fails."""

    def __init__(
        self,
        comm: Comm,
        rows: Rows,
        fixed: Array,
        resources: Resources,
        scale: Array | None = None,
        is_stationary: bool = False,
    ) -> None:
        """Takes the entries out of `rows`, one matrix at a time, to save memory."""
        self.comm, self.fixed, self.resources, self._is_stationary = comm, fixed, resources, is_stationary
        self.scale = np.ones(len(rows.starts) - 1) if scale is None else scale
        self.matrices = [
            resources.keep(rows.matrix(comm, rows.entries.pop(0))) for _ in range(len(rows.entries))
        ]
        self.mass = self.matrices[0]
        self.total: int = self.mass.getSize()[0]
        self._normalize()

    def refill(self, rows: Rows) -> None:
        """Take new entries, on the same pattern."""
        for matrix, entries in zip(self.matrices, rows.entries, strict=True):
            matrix.setValuesCSR(*rows.csr(entries))
            matrix.assemble()
        self._normalize()

    def _lump(self, sums: Array, diagonal: Array) -> None:
        """By rows if that leaves every node a fair mass, and else by the diagonal (Hinton, Rock and Zienkiewicz)."""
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

    def matrix(self) -> Mat:
        return self.resources.keep(self.mass.duplicate(PETSc.Mat.DuplicateOption.SHARE_NONZERO_PATTERN))

    def times(self, matrix: Mat, values: Array) -> Array:
        given, product = self._work
        given.array[:] = values
        matrix.mult(given, product)
        return product.array_r.copy()

    @cached_property
    def _work(self) -> tuple[Vec, Vec]:
        return self.vector(), self.vector()

    def combine(self, target: Mat, factors: Sequence[float]) -> None:
        """target = M + the sum of factors[i] K_i."""
        self.mass.copy(target, _SAME_PATTERN)
        for matrix, factor in zip(self.matrices[1:], factors, strict=False):
            target.axpy(factor, matrix, _SAME_PATTERN)

    @cached_property
    def _neighbours(self) -> Mat:
        starts, columns, _ = self.mass.getValuesCSR()
        return self.resources.keep(Rows(starts, columns, []).matrix(self.comm, np.ones(len(columns))))

    def contact_set(self, active: Array) -> Array:
        """A node without mass feels no force from the obstacle, so it goes with its neighbours that do."""
        if self.is_lumped_by_rows:
            return active
        is_free = ~active & ~self._is_massless
        is_free[self.fixed] = False
        is_surrounded = (self.times(self._neighbours, is_free) == 0) & (
            self.times(self._neighbours, active) > 0
        )
        is_surrounded[self.fixed] = False
        return active | (self._is_massless & is_surrounded)

    def move_to(self, time: float) -> None:
        """For an operator that varies in time."""

    def multigrid(self) -> Multigrid | None:
        return None

    def about_to_leave(self, before: Array, now: Array) -> Array | None:
        """A guess of the nodes that the next step frees, from the last two contact sets."""
        return None

    def diagonal_term(self, factors: Sequence[float], fixed_values: Array) -> DiagonalTerm | None:
        """What stabilizes one step's equation."""
        return None
