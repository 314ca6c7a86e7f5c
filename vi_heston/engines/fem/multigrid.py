"""Geometric multigrid for large tensor grids. Each coarser grid keeps every second mesh line."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from mpi4py import MPI  # noqa: F401

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from vi_heston.arrays import Array
from vi_heston.engines.fem.mesh.partition import Partition
from vi_heston.engines.fem.mesh.strip import Strip, every_second
from vi_heston.obstacle.linear import incomplete_lu
from vi_heston.obstacle.operator import Mat, Rows
from vi_heston.results.interpolation import lagrange

if TYPE_CHECKING:
    from vi_heston.engines.fem.formulation.operator import PricingOperator

# Unknowns and spots: the fewest on which multigrid pays, and those at which coarsening stops.
_SMALLEST, _NARROWEST, _COARSEST, _COARSEST_WIDTH = 8_000, 64, 2_000, 32


def _interpolation(fine: Strip, coarse: Strip) -> scipy.sparse.csr_array:
    """The fine strip's rows of the bilinear interpolation from the coarse grid."""
    in_x = lagrange(coarse.spot_lines, fine.spot_lines[:: -1 if fine.falling else 1], 2)
    in_y = lagrange(coarse.variance_lines, fine.variance_lines[fine.rows.start : fine.rows.stop], 2)
    weights = in_x.weight[:, None, :, None] * in_y.weight[None, :, None, :]
    columns = coarse.number(in_y.index[None, :, None, :], in_x.index[:, None, :, None])
    rows = (weights.ravel(), columns.ravel(), np.arange(0, weights.size + 1, 4))
    matrix = scipy.sparse.csr_array(rows, shape=(len(fine.numbers), coarse.total))
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return matrix


class _Coarsening:
    """The operator on the next coarser grid, and the transfers to and from it."""

    def __init__(self, fine: "PricingOperator", strip: Strip) -> None:
        comm, keep = fine.comm, fine.resources.keep
        columns, lines = every_second(strip.width), len(strip.variance_lines)
        rows = every_second(lines) if lines > 8 and np.diff(strip.cuts).min() >= 2 else np.arange(lines)
        cuts = np.searchsorted(rows, strip.cuts)
        self.strip = Strip(
            strip.spot_lines[columns], strip.variance_lines[rows], cuts, strip.rank, strip.falling
        )
        scale = self.strip.from_stored(np.tile(strip.by_line(fine.scale)[0, columns], len(self.strip.rows)))
        self.operator = fine.on(self.strip, scale)
        self.jacobian, self.diagonal = self.operator.matrix(), self.operator.vector()
        both = _interpolation(strip, self.strip)
        self.prolongation = keep(
            Rows(both.indptr, both.indices, []).matrix(comm, both.data, len(self.strip.numbers))
        )
        self.restriction = keep(self.prolongation.duplicate(copy=True))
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
    """Coarse to fine, with one incomplete LU sweep on each grid. DOLFINx assembles every grid's operator."""

    @staticmethod
    def suits(partition: Partition) -> bool:
        return isinstance(partition, Strip) and partition.total >= _SMALLEST and partition.width > _NARROWEST

    def __init__(self, operator: "PricingOperator") -> None:
        strip, self.comm, self._finest = operator.partition, operator.comm, operator
        assert isinstance(strip, Strip)
        self.levels: list[_Coarsening] = []
        while not self.levels or (strip.total > _COARSEST and strip.width > _COARSEST_WIDTH):
            self.levels.append(_Coarsening(operator, strip))
            operator, strip = self.levels[-1].operator, self.levels[-1].strip

    def options(self) -> dict[str, str]:
        # Without fill the sweep is unstable at a strong correlation.
        sweep = {**incomplete_lu(self.comm.size, fill=1), "ksp_type": "richardson", "ksp_max_it": "1"}
        options = {"ksp_type": "gmres", "ksp_gmres_restart": "10", "pc_mg_type": "kaskade"}
        options |= {f"mg_levels_{name}": value for name, value in sweep.items()}
        return options | {f"mg_coarse_{name}": value for name, value in {**sweep, "ksp_max_it": "2"}.items()}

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
            level.operator.move_to(self._finest.time)
            level.operator.combine(level.jacobian, factors)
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
