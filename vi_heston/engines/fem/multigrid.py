"""Geometric multigrid for large tensor grids. Each coarser grid keeps every second mesh line."""

import os
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from vi_heston.arrays import Array
from vi_heston.engines.fem.operator import Mat, Operator, combine, petsc_matrix
from vi_heston.engines.fem.share import Strip
from vi_heston.results.interpolation import lagrange

_SMALLEST = int(os.environ.get("MGMIN", 30_000))
_COARSEST = int(os.environ.get("MGC", 5_000))


def _every_second(count: int) -> Array:
    return np.unique(np.append(np.arange(0, count, 2), count - 1))


def _interpolation(fine: Array, coarse: Array) -> scipy.sparse.csr_array:
    stencil = lagrange(coarse, fine, 2)
    rows = (stencil.weight.ravel(), stencil.index.ravel(), np.arange(0, stencil.index.size + 1, 2))
    matrix = scipy.sparse.csr_array(rows, shape=(len(fine), len(coarse)))
    matrix.eliminate_zeros()
    return matrix


class _Coarsening:
    """The operator on the next coarser grid, and the transfers to and from it."""

    def __init__(self, fine: Operator, strip: Strip, coarsen_variance: bool) -> None:
        comm, keep = fine.comm, fine.resources.keep
        columns = _every_second(strip.width)
        lines = len(strip.variance_lines)
        rows = _every_second(lines) if coarsen_variance else np.arange(lines)
        own = range(*np.searchsorted(rows, [strip.rows.start, strip.rows.stop]).tolist())
        self.strip = Strip(strip.spot_lines[columns], strip.variance_lines[rows], own)
        self.injection = (
            (rows[own.start : own.stop, None] - strip.rows.start) * strip.width + columns
        ).ravel()
        self.operator = Operator(
            comm, self.strip, fine.model, fine.weight, fine.scale[self.injection], fine.resources
        )
        self.jacobian, self.diagonal = self.operator.matrix(), self.operator.vector()

        in_variance = _interpolation(strip.variance_lines, self.strip.variance_lines)[
            strip.rows.start : strip.rows.stop
        ]
        both = scipy.sparse.kron(
            in_variance, _interpolation(strip.spot_lines, self.strip.spot_lines), format="csr"
        )
        width = (len(self.strip.numbers), self.strip.total)
        self.prolongation, self.restriction = (
            keep(petsc_matrix(comm, both.indptr, both.indices, both.data, width)) for _ in range(2)
        )
        on_fine, on_coarse = fine.mass.createVecLeft(), self.diagonal
        on_fine.array[:], on_coarse.array[:] = 1 / fine.scale, self.operator.scale
        self.prolongation.diagonalScale(on_fine, on_coarse)
        # Stored as its transpose. It undoes one grid's row scaling and applies the other's.
        on_fine.array[:] = fine.lumped_mass * fine.scale
        on_coarse.array[:] = 1 / (self.operator.lumped_mass * self.operator.scale)
        on_fine.array[strip.on_edge] = on_coarse.array[self.strip.on_edge] = 0
        self.restriction.diagonalScale(on_fine, on_coarse)
        self.held = keep(on_fine)


class Multigrid:
    """V-cycles with incomplete LU smoothing, on operators that DOLFINx assembles on each grid."""

    @staticmethod
    def suits(operator: Operator, steps: Array) -> bool:
        return (
            isinstance(operator.share, Strip)
            and operator.share.total >= _SMALLEST
            and operator.share.width > 64
        )

    def __init__(self, operator: Operator) -> None:
        strip, self.comm = operator.share, operator.comm
        assert isinstance(strip, Strip)
        self.levels: list[_Coarsening] = []
        while not self.levels or (strip.total > _COARSEST and strip.width > 32):
            coarsen_variance = len(strip.variance_lines) >= max(16, 4 * self.comm.size)
            self.levels.append(_Coarsening(operator, strip, coarsen_variance))
            operator, strip = self.levels[-1].operator, self.levels[-1].strip

    def options(self) -> dict[str, str]:
        smoother = {"pc_type": "ilu"} if self.comm.size == 1 else {"pc_type": "bjacobi", "sub_pc_type": "ilu"}
        options = {"ksp_type": "gmres", "ksp_gmres_restart": "12"}
        options |= {
            f"mg_levels_{k}": v for k, v in {"ksp_type": "richardson", "ksp_max_it": "1", **smoother}.items()
        }
        options |= {
            f"mg_coarse_{k}": v for k, v in {"ksp_type": "richardson", "ksp_max_it": "2", **smoother}.items()
        }
        return options

    def attach(self, pc: Any, finest: Mat) -> None:
        pc.setType(PETSc.PC.Type.MG)
        pc.setMGLevels(len(self.levels) + 1)
        pc.getMGSmoother(len(self.levels)).setOperators(finest)
        for number, level in enumerate(reversed(self.levels)):
            pc.getMGSmoother(number).setOperators(level.jacobian)
            pc.setMGInterpolation(number + 1, level.prolongation)
            pc.setMGRestriction(number + 1, level.restriction)

    def combine(self, factors: Sequence[float]) -> None:
        self._diagonals = []
        for level in self.levels:
            combine(level.jacobian, level.operator.matrices, factors)
            level.jacobian.getDiagonal(level.diagonal)
            self._diagonals.append(level.diagonal.array_r.copy())

    def hold(self, active: Array, strength: float) -> None:
        """A coarse node is penalized by its share of the active fine nodes."""
        penalty = active * strength
        for level, diagonal in zip(self.levels, self._diagonals, strict=True):
            level.held.array[:] = penalty
            level.restriction.multTranspose(level.held, level.diagonal)
            penalty = level.diagonal.array_r.copy()
            level.diagonal.array[:] += diagonal
            level.jacobian.setDiagonal(level.diagonal)
