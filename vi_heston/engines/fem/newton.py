"""One implicit time step: semismooth Newton on the penalized problem, or SNES's bound-constrained solver."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from vi_heston.arrays import Array
from vi_heston.engines.fem import linear
from vi_heston.engines.fem.operator import Mat, Operator, Vec
from vi_heston.engines.fem.penalty import Penalty
from vi_heston.errors import SolveError
from vi_heston.problem.table import invalid

_SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
_REASONS = PETSc.SNES.ConvergedReason
_MAX_NEWTON_ITERATIONS = 200
L = dict(fill=0)


@dataclass(frozen=True)
class SolverSettings:
    """`tolerance` is for the whole solve, as a fraction of the strike."""

    tolerance: float
    epsilon: float
    bound_constrained: bool = False
    petsc_options: str = ""


def _reason_name(reasons: Any, code: int) -> str:
    return next(
        (name for name, value in vars(reasons).items() if value == code and name.isupper()), str(code)
    )


class StepSolver:
    """Solves (shift M + dt K) u + dt zeta(u) = load."""

    def __init__(self, operator: Operator, settings: SolverSettings, steps: int) -> None:
        self.operator, self.settings, self.comm = operator, settings, operator.comm
        self.newton_iterations = self.linear_iterations = 0
        self.active = np.zeros(len(operator.spots), dtype=bool)
        self._system, self._jacobian = operator.matrix(), operator.matrix()
        self._u, self._residual, self._diagonal, self._work = (operator.vector() for _ in range(4))
        # Errors of the linear solver add up over the steps, and PETSc measures them in the 2-norm.
        self._linear_tolerance = settings.tolerance / steps * np.sqrt(self._u.getSize()) / 4
        self._user_options = linear.parse_options(settings.petsc_options)
        self._fallbacks = (
            []
            if "pc_type" in self._user_options
            else [linear.incomplete_lu(self.comm.size, 3), linear.direct(self.comm.size)]
        )
        self._configure(linear.incomplete_lu(self.comm.size, L["fill"]))

    def _configure(self, linear_options: dict[str, str]) -> None:
        options = {
            "snes_type": "vinewtonrsls" if self.settings.bound_constrained else "newtonls",
            "snes_linesearch_type": "basic",
            "snes_max_it": str(_MAX_NEWTON_ITERATIONS),
            "ksp_atol": f"{self._linear_tolerance:.3e}",
            "ksp_rtol": "1e-10",
            "ksp_max_it": "400",
            **linear_options,
            **self._user_options,
        }
        resources = self.operator.resources
        self._snes = resources.keep(PETSc.SNES().create(self.comm))
        self._snes.setOptionsPrefix(resources.enter_context(linear.prefixed(options)))
        self._snes.setFunction(self._evaluate, self._residual)
        self._snes.setJacobian(self._linearize, self._jacobian)
        try:
            self._snes.setFromOptions()
        except PETSc.Error:
            raise invalid(
                "engine.petsc_options", self.settings.petsc_options, "options that PETSc knows"
            ) from None
        self._snes.setConvergenceTest(self._has_converged)

    def _evaluate(self, snes: Any, u: Vec, residual: Vec) -> None:
        self._system.mult(u, residual)
        values = residual.array
        values -= self._load
        if self._penalty is None:
            self._distance = values / self._diagonal.array_r
        elif self.settings.bound_constrained:
            self.active, self._distance = self._penalty.apply(u.array_r, values.copy())
        else:
            self.active, self._distance = self._penalty.apply(u.array_r, values)

    def _linearize(self, snes: Any, u: Vec, jacobian: Mat, preconditioner: Mat) -> None:
        if self._penalty is not None and not self.settings.bound_constrained:
            self._work.array[:] = self._diagonal.array_r + self._penalty.strength * self.active
            self._jacobian.setDiagonal(self._work)

    def _has_converged(self, snes: Any, iteration: int, norms: tuple[float, float, float]) -> int:
        if not np.isfinite(norms[2]):
            return _REASONS.DIVERGED_FUNCTION_NANORINF
        if norms[2] == 0:
            return _REASONS.CONVERGED_FNORM_ABS
        if iteration == 0:
            return _REASONS.ITERATING
        distance = self.comm.allreduce(float(np.abs(self._distance).max()), MPI.MAX)
        if distance <= self.settings.tolerance:
            return _REASONS.CONVERGED_FNORM_ABS
        return _REASONS.ITERATING if iteration < snes.max_it else _REASONS.DIVERGED_MAX_IT

    def _constrain(self, obstacle: Array | None, dt: float) -> None:
        strength = 1e30 if self.settings.bound_constrained else dt / self.settings.epsilon
        self._penalty = (
            None if obstacle is None else Penalty(obstacle, strength, np.abs(self._diagonal.array_r))
        )

    def _attempt(self, guess: Array) -> bool:
        self._u.array[:] = guess
        if self.settings.bound_constrained:
            lower, upper = self._bounds
            lower.array[:] = PETSc.NINFINITY if self._penalty is None else self._penalty.obstacle
            upper.set(PETSc.INFINITY)
            self._snes.setVariableBounds(lower, upper)
        try:
            self._snes.solve(None, self._u)
        except PETSc.Error as error:
            raise SolveError(f"PETSc failed; check engine.petsc_options. {error}") from None
        self.newton_iterations += self._snes.getIterationNumber()
        self.linear_iterations += self._snes.getLinearSolveIterations()
        return bool(self._snes.getConvergedReason() > 0)

    @cached_property
    def _bounds(self) -> tuple[Vec, Vec]:
        return self.operator.vector(), self.operator.vector()

    def solve(
        self, shift: float, dt: float, load: Array, obstacle: Array | None, guess: Array, time: float
    ) -> Array:
        self.operator.stiffness.copy(self._system, _SAME)
        self._system.scale(dt)
        self._system.axpy(shift, self.operator.mass, _SAME)
        self._system.getDiagonal(self._diagonal)
        self._system.copy(self._jacobian, _SAME)
        self._load = load
        self._constrain(obstacle, dt)
        while not self._attempt(guess):
            if not self._fallbacks:
                raise SolveError(self._explain_failure(time))
            self._configure(self._fallbacks.pop(0))
        return self._u.array_r.copy()

    def _explain_failure(self, time: float) -> str:
        reason = _reason_name(_REASONS, self._snes.getConvergedReason())
        if (code := self._snes.getKSP().getConvergedReason()) < 0:
            reason += ", " + _reason_name(PETSc.KSP.ConvergedReason, code)
        advice = "Raise engine.steps, or use a larger engine.penalty."
        if self._user_options:
            advice = "Remove or relax engine.petsc_options, or raise engine.steps."
        return f"the time step to t = {time:.6g} did not converge ({reason}). {advice}"
