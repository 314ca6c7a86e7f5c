"""Semismooth Newton's method for one step: its Jacobian, and the linear solvers that it tries in turn.

The Jacobian of G(u) - strength (psi - u)+ is that of G, with `strength` added to the diagonal at the active nodes.
"""

from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from vi_heston.arrays import Array
from vi_heston.obstacle import linear
from vi_heston.obstacle.operator import GridTransfer, Operator, Residual
from vi_heston.obstacle.resources import Mat, Vec
from vi_heston.obstacle.settings import SolverSettings

# Krylov iterations for each Newton step, beyond which a stronger preconditioner pays.
_MANY_ITERATIONS = 9
# From this many unknowns on the Krylov basis is kept short, for memory.
_LARGE = 2_000_000
# Lagging the nonlocal term converges at the rate dt |J|, and too slowly beyond this.
_SLOWEST_LAGGING = 0.5


class Newton:
    """Sets up SNES's Newton solvers. With `is_pc_chosen`, the user's preconditioner is the only one that is tried."""

    def __init__(
        self, operator: Operator, settings: SolverSettings, steps: Array, is_pc_chosen: bool
    ) -> None:
        self._operator = operator
        self._settings = settings
        self._step_tolerance = settings.tolerance / len(steps)
        self.jacobian = operator.backend.assembled()
        self.full_jacobian = self.jacobian
        """The matrix that Krylov's method sees, which may include the nonlocal term."""
        self._work = operator.resources.keep(self.jacobian.createVecLeft())
        if operator.nonlocal_norm * steps.max() > _SLOWEST_LAGGING:
            self._stop_lagging()
        ranks = operator.comm.size
        is_direct = settings.is_direct and not is_pc_chosen
        self._linear_options = linear.direct(ranks) if is_direct else linear.incomplete_lu(ranks)
        self._fallbacks = (
            [] if is_pc_chosen or is_direct else [linear.incomplete_lu(ranks, 3), linear.direct(ranks)]
        )
        self._may_upgrade = bool(self._fallbacks) and self.full_jacobian is self.jacobian
        self._transfers: list[GridTransfer] = []

    @property
    def is_lagging(self) -> bool:
        """Whether the Jacobian leaves out a nonlocal term."""
        return bool(self._operator.nonlocal_term) and self.full_jacobian is self.jacobian

    def _stop_lagging(self) -> None:
        if self.is_lagging and not self._settings.bound_constrained:
            shell = PETSc.Mat().createPython(self.jacobian.getSizes(), self, comm=self._operator.comm)
            self.full_jacobian = self._operator.resources.keep(shell)

    def mult(self, matrix: Mat, x: Vec, y: Vec) -> None:
        """Multiply by the sparse Jacobian less the nonlocal term. PETSc calls this for the matrix-free Jacobian."""
        self.jacobian.mult(x, y)
        y.array[:] -= self._residual.nonlocal_part(x.array_r)

    def options(self) -> dict[str, str]:
        """Return PETSc's options for the linear solver whose turn it is."""
        settings, total = self._settings, self._operator.backend.total
        return {
            "snes_type": "vinewtonrsls" if settings.bound_constrained else "newtonls",
            "snes_linesearch_type": "basic",
            "snes_max_it": str(settings.most_iterations),
            "ksp_atol": f"{0 if settings.is_relative else self._step_tolerance * np.sqrt(total) / 4:.3e}",
            "ksp_rtol": "1e-10",
            "ksp_max_it": "400",
            "ksp_min_it": "1",  # Or one node that is just out of tolerance could stall Newton.
            # PETSc's default, 1e-8, suits only unknowns of order 1.
            **({"snes_vi_zero_tolerance": "0"} if settings.is_relative else {}),
            **self._linear_options,
            **({"ksp_gmres_restart": "7"} if total > _LARGE else {}),
        }

    def attach_multigrid(self, snes: Any) -> None:
        """Give the grid transfers to the preconditioner, if it is multigrid's turn."""
        if self._transfers:
            pc = snes.getKSP().getPC()
            pc.setType(PETSc.PC.Type.MG)
            pc.setMGLevels(len(self._transfers) + 1)
            for level, transfer in enumerate(reversed(self._transfers), 1):
                pc.setMGInterpolation(level, transfer.prolongation)
                pc.setMGRestriction(level, transfer.restriction)

    def upgrade_if_slow(self, snes: Any) -> bool:
        """Leave incomplete LU once long steps on a fine mesh make its iterations many. Return whether it did."""
        if not (
            self._may_upgrade
            and snes.getLinearSolveIterations() > _MANY_ITERATIONS * snes.getIterationNumber()
        ):
            return False
        self._may_upgrade = False
        self._transfers = [] if self._settings.bound_constrained else self._operator.grid_transfers()
        ranks = self._operator.comm.size
        self._linear_options = linear.multigrid(ranks) if self._transfers else linear.incomplete_lu(ranks, 2)
        return True

    def fall_back(self) -> bool:
        """Turn to a stronger factorization after a failure. Return whether there was one."""
        if not self._fallbacks:
            return False
        self._transfers = []
        self._may_upgrade = False
        self._stop_lagging()
        krylov = {"ksp_type": "gmres"} if self._operator.nonlocal_term else {}
        self._linear_options = self._fallbacks.pop(0) | krylov
        return True

    def start(self, residual: Residual) -> None:
        """Assemble the Jacobian of a step's residual G."""
        self._residual = residual
        self._operator.backend.assembled()
        self._diagonal = residual.diagonal()

    def linearize(self, added: Array | float) -> None:
        """Set the Jacobian's diagonal to that of G, plus what the penalty adds."""
        self._work.array[:] = self._diagonal + added
        self.jacobian.setDiagonal(self._work)
