"""One implicit time step: semismooth Newton on the penalized problem, or SNES's bound-constrained solver."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from vi_heston.arrays import Array
from vi_heston.engines.fem import linear, lines
from vi_heston.engines.fem.multigrid import Multigrid
from vi_heston.engines.fem.operator import Mat, Operator, Vec, combine
from vi_heston.engines.fem.outflow import Outflow
from vi_heston.engines.fem.penalty import Penalty
from vi_heston.engines.fem.petsc_scope import OutOfMemory
from vi_heston.engines.fem.share import Strip
from vi_heston.engines.fem.user_options import parse_options
from vi_heston.errors import InputError, SolveError
from vi_heston.problem.table import invalid

_REASONS = PETSc.SNES.ConvergedReason
_MAX_NEWTON_ITERATIONS, _MANY_ITERATIONS = 200, 9
# A node that is misjudged at the free boundary leaves a local error, which the next step smooths away:
# its effect on prices is under a hundredth of its size. So steps that are not kept may stop sooner.
_SLACK = 30
# From here on the Krylov basis is kept short, for memory.
_LARGE = 2_000_000
# On fewer nodes the boundary seldom passes more than one in a step.
_WIDTH_FOR_PREDICTION = 140


class StepFailure(SolveError):
    """A failure that shorter time steps may cure."""


@dataclass(frozen=True)
class SolverSettings:
    """`tolerance` is for the whole solve, as a fraction of the price's size."""

    tolerance: float
    epsilon: float
    bound_constrained: bool = False
    petsc_options: str = ""


class Step(NamedTuple):
    """(shift M + dt K + carry T) u - dt M J u + dt zeta(u) = M known, with u given on the edge."""

    time: float
    dt: float
    shift: float
    carry: float
    known: Array
    on_edge: Array
    obstacle: Array | None
    is_first: bool
    is_kept: bool


def _reason_name(reasons: Any, code: int) -> str:
    return next(
        (name for name, value in vars(reasons).items() if value == code and name.isupper()), str(code)
    )


class StepSolver:
    """The equations are divided by `shift`. The dense jump integral J stays out of the sparse Jacobian."""

    def __init__(
        self,
        operator: Operator,
        settings: SolverSettings,
        steps: Array,
        jumps: Callable[[Array], Array] | None = None,
        outflow: Outflow | None = None,
    ) -> None:
        self._outflow = outflow
        self.operator, self.settings, self.comm, self._jumps = operator, settings, operator.comm, jumps
        self.newton_iterations = self.linear_iterations = 0
        self.active = self.penalized = self._active_before = np.zeros(len(operator.scale), dtype=bool)
        self._factors = (0.0, 0.0)
        self._freed: Array | None = None
        self._last_term: Array = np.zeros(1)
        self._jacobian = operator.matrix()
        self._u, self._residual, self._load, self._work = (operator.vector() for _ in range(4))
        # Smooth errors add up over the steps.
        self._step_tolerance = settings.tolerance / len(steps)
        self._user_options = parse_options(settings.petsc_options)
        self._full_jacobian = self._jacobian
        if operator.model._jumps and operator.model._jumps.intensity * steps.max() > 0.5:
            self._stop_lagging_jumps()
        ranks, is_own_choice = self.comm.size, "pc_type" not in self._user_options
        self._fallbacks = [linear.incomplete_lu(ranks, 3), linear.direct(ranks)] if is_own_choice else []
        self._may_upgrade = is_own_choice and self._full_jacobian is self._jacobian
        self._multigrid: Multigrid | None = None
        self._snes: Any = None
        self._configure(linear.incomplete_lu(ranks))

    def _stop_lagging_jumps(self) -> None:
        """Lagging converges slowly when a step holds many jumps, or when nothing diffuses."""
        if self._jumps and self._full_jacobian is self._jacobian and not self.settings.bound_constrained:
            shell = PETSc.Mat().createPython(self._jacobian.getSizes(), _WithJumps(self), comm=self.comm)
            self._full_jacobian = self.operator.resources.keep(shell)

    def _upgrade(self) -> None:
        """Incomplete LU is cheapest until long steps on a fine mesh make its iterations many."""
        self._may_upgrade = False
        self._snes.destroy()
        if Multigrid.suits(self.operator) and not self.settings.bound_constrained:
            self._multigrid = Multigrid(self.operator)
        self._configure(
            self._multigrid.options() if self._multigrid else linear.incomplete_lu(self.comm.size, 2)
        )

    def _configure(self, linear_options: dict[str, str]) -> None:
        options = {
            "snes_type": "vinewtonrsls" if self.settings.bound_constrained else "newtonls",
            "snes_linesearch_type": "basic",
            "snes_max_it": str(_MAX_NEWTON_ITERATIONS),
            "ksp_atol": f"{self._step_tolerance * np.sqrt(self.operator.share.total) / 4:.3e}",
            "ksp_rtol": "1e-10",
            "ksp_max_it": "400",
            "ksp_min_it": "1",  # Or one node that is just out of tolerance could stall Newton.
            **linear_options,
            **({"ksp_gmres_restart": "7"} if self.operator.share.total > _LARGE else {}),
            **self._user_options,
        }
        resources = self.operator.resources
        self._snes = resources.keep(PETSc.SNES().create(self.comm))
        self._snes.setOptionsPrefix(resources.enter_context(linear.prefixed(options)))
        self._snes.setFunction(self._evaluate, self._residual)
        self._snes.setJacobian(self._linearize, self._full_jacobian, self._jacobian)
        if self._multigrid:
            self._multigrid.attach(self._snes.getKSP().getPC(), self._jacobian)
        try:
            self._snes.setFromOptions()
        except PETSc.Error as error:
            if error.ierr == linear.OUT_OF_MEMORY or not self._user_options:
                raise self._failure(error) from None
            allowed = f"options that PETSc knows ({linear.reason(error)})"
            raise invalid("engine.petsc_options", self.settings.petsc_options, allowed) from None
        self._snes.setConvergenceTest(self._has_converged)

    def _failure(self, error: PETSc.Error) -> Exception:
        if error.ierr == linear.OUT_OF_MEMORY:
            return OutOfMemory()
        if error.ierr == linear.NO_SUCH_FACTORIZATION and self._user_options:
            packages = " and ".join(linear.parallel_lu_packages()) or "only -pc_type redundant"
            return InputError(
                f"engine.petsc_options asks for a factorization that this PETSc lacks: {linear.reason(error)}. "
                f"For LU on several ranks it has {packages}."
            )
        advice = " Check engine.petsc_options." if self._user_options else ""
        return SolveError(f"PETSc failed: {linear.reason(error)}.{advice}")

    def _jump_term(self, values: Array) -> Array:
        """dt M J u, which is zero on the edge."""
        assert self._jumps is not None
        self._work.array[:] = self._step.dt / self._step.shift * self._jumps(values)
        self.operator.mass.mult(self._work, self._jump_load)
        term = self._jump_load.array.copy()
        term[self.operator.share.on_edge] = 0
        return term

    def _evaluate(self, snes: Any, u: Vec, residual: Vec) -> None:
        # The Jacobian holds the penalty, whose size would drown the rest in rounding.
        self.operator.mass.multAdd(u, self._load, residual)
        for matrix, factor in zip(self.operator.matrices[1:], self._factors, strict=False):
            matrix.mult(u, self._work)
            residual.axpy(factor, self._work)
        values, current = residual.array, u.array_r
        if self._outflow:
            values[self._outflow.nodes] += self._upwinding * current[self._outflow.nodes]
        if self._jumps:
            term = self._jump_term(current)
            values -= term
            self._lag, self._last_term = term - self._last_term, term
        if self._penalty is None:
            self._distance = values / self._diagonal
        else:
            penalized = values.copy() if self.settings.bound_constrained else values
            self.active, self._distance = self._penalty.apply(current, penalized, self._freed)
            self._freed = None

    def _linearize(self, snes: Any, u: Vec, jacobian: Mat, preconditioner: Mat) -> None:
        if self._penalty is not None and not self.settings.bound_constrained:
            self._work.array[:] = self._diagonal + self._penalty.strength * self.active
            self._jacobian.setDiagonal(self._work)
            self.penalized = self.active
            if self._multigrid:
                self._multigrid.hold(self.active, self._penalty.strength)

    def _has_converged(self, snes: Any, iteration: int, norms: tuple[float, float, float]) -> int:
        if not np.isfinite(norms[2]):
            return _REASONS.DIVERGED_FUNCTION_NANORINF
        if norms[2] == 0:
            return _REASONS.CONVERGED_FNORM_ABS
        if iteration == 0:
            return _REASONS.ITERATING
        excess = (
            float(np.abs(self._distance).max())
            / self.settings.tolerance
            / (1 if self._step.is_kept else _SLACK)
        )
        if self._jumps and self._full_jacobian is self._jacobian:
            excess = max(excess, float(np.abs(self._lag).max()) / (2 * self._step_tolerance + 1e-15))
        if (self.comm.allreduce(excess, MPI.MAX) if self.comm.size > 1 else excess) <= 1:
            return _REASONS.CONVERGED_FNORM_ABS
        return _REASONS.ITERATING if iteration < snes.max_it else _REASONS.DIVERGED_MAX_IT

    def _attempt(self, guess: Array) -> bool:
        self._u.array[:], self._last_term = guess, np.zeros(1)
        if self.settings.bound_constrained:
            lower, upper = self._bounds
            lower.array[:] = PETSc.NINFINITY if self._penalty is None else self._penalty.obstacle
            upper.set(PETSc.INFINITY)
            self._snes.setVariableBounds(lower, upper)
        try:
            self._snes.solve(None, self._u)
        except PETSc.Error as error:
            raise self._failure(error) from None
        self.newton_iterations += self._snes.getIterationNumber()
        self.linear_iterations += self._snes.getLinearSolveIterations()
        reason = self._snes.getConvergedReason()
        if reason < 0 and self._factorization_lacked_memory():
            raise OutOfMemory(
                "PETSc's factorization ran out of memory. Use a smaller grid, more memory or more hosts; "
                "for MUMPS, a larger -mat_mumps_icntl_14 in engine.petsc_options may do."
            )
        if reason > 0 and reason != _REASONS.CONVERGED_FNORM_ABS:
            # Options such as -snes_type ksponly stop without asking the engine's test.
            self._evaluate(self._snes, self._u, self._residual)
            return self._has_converged(self._snes, 1, (0, 0, self._residual.norm())) > 0
        return bool(reason > 0)

    def _factorization_lacked_memory(self) -> bool:
        """MUMPS and SuperLU_DIST raise no error for it."""
        return self._snes.getKSP().getPC().getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY

    @cached_property
    def _bounds(self) -> tuple[Vec, Vec]:
        return self.operator.vector(), self.operator.vector()

    @cached_property
    def _jump_load(self) -> Vec:
        return self.operator.vector()

    def _prepare(self, step: Step) -> None:
        self._step, factors = step, (step.dt / step.shift, step.carry / step.shift)
        combine(self._jacobian, self.operator.matrices, factors)
        self._factors = factors
        if self._multigrid:
            self._multigrid.combine(factors)
        self._jacobian.getDiagonal(self._work)
        self._diagonal = self._work.array_r.copy()
        self._work.array[:] = step.known / -step.shift
        self.operator.mass.mult(self._work, self._load)
        self._load.array[self.operator.share.on_edge] = -step.on_edge
        if self._outflow:
            self._upwinding, on_barrier = self._outflow.term(factors, step.on_edge)
            self._load.array[self._outflow.nodes] -= self._upwinding * on_barrier
            self._diagonal[self._outflow.nodes] += self._upwinding
            self._work.array[:] = self._diagonal
            self._jacobian.setDiagonal(self._work)
        strength = 1e30 if self.settings.bound_constrained else factors[0] / self.settings.epsilon
        self._penalty = (
            None if step.obstacle is None else Penalty(step.obstacle, strength, np.abs(self._diagonal))
        )

    def _about_to_be_freed(self) -> Array | None:
        strip = self.operator.share
        if self._penalty is None or not isinstance(strip, Strip) or strip.width < _WIDTH_FOR_PREDICTION:
            return None
        freed = strip.from_stored(
            lines.retreat(strip.by_line(self._active_before), strip.by_line(self.active))
        )
        freed[strip.on_edge] = False
        return freed

    def solve(self, step: Step, guess: Array) -> Array:
        if step.shift <= 0:
            raise StepFailure(
                f"the time step to t = {step.time:.6g} is too long for the negative rate. Raise engine.steps."
            )
        if (
            self._may_upgrade
            and self._snes.getLinearSolveIterations() > _MANY_ITERATIONS * self._snes.getIterationNumber()
        ):
            self._upgrade()
        self._prepare(step)
        if step.is_first and step.obstacle is not None:
            # The boundary leaps from the payoff's kink. A step without the obstacle finds it nearly at once.
            self._freed, self._active_before = np.ones_like(self.active), guess <= step.obstacle
        else:
            self._freed, self._active_before = self._about_to_be_freed(), self.active
        while not self._attempt(guess):
            if not self._fallbacks:
                raise StepFailure(self._explain_failure(step.time))
            self._multigrid, self._may_upgrade = None, False
            self._snes.destroy()
            self._stop_lagging_jumps()
            self._configure(self._fallbacks.pop(0) | ({"ksp_type": "gmres"} if self._jumps else {}))
        return self._u.array_r.copy()

    def _explain_failure(self, time: float) -> str:
        reason = _reason_name(_REASONS, self._snes.getConvergedReason())
        if (code := self._snes.getKSP().getConvergedReason()) < 0:
            reason += ", " + _reason_name(PETSc.KSP.ConvergedReason, code)
        advice = "Raise engine.steps, or use a larger engine.penalty."
        if self.operator.weight.gamma:
            advice = "Lower engine.gamma, or raise engine.steps."
        if self._snes.getConvergedReason() > 0:
            reason += ", but short of the engine's tolerance"
        if self._user_options:
            advice = "Remove or relax engine.petsc_options, or raise engine.steps."
        return f"the time step to t = {time:.6g} did not converge ({reason}). {advice}"


class _WithJumps:
    """The sparse Jacobian less the jump term, as a matrix-free operator."""

    def __init__(self, solver: StepSolver) -> None:
        self.solver = solver

    def mult(self, matrix: Mat, x: Vec, y: Vec) -> None:
        self.solver._jacobian.mult(x, y)
        y.array[:] -= self.solver._jump_term(x.array_r)
