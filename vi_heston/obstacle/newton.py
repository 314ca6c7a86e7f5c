"""One discrete obstacle problem: semismooth Newton on the penalized equation, or SNES's bound-constrained solver."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from vi_heston.arrays import Array
from vi_heston.errors import invalid
from vi_heston.obstacle import failures, linear
from vi_heston.obstacle.operator import Mat, Multigrid, Operator, Vec
from vi_heston.obstacle.penalty import Penalty
from vi_heston.obstacle.user_options import parse_options

_REASONS = PETSc.SNES.ConvergedReason
# Krylov iterations for each Newton step, beyond which a stronger preconditioner pays.
_MANY_ITERATIONS = 9
# A node that is misjudged at the free boundary leaves a local error, which the next step smooths away:
# its later effect is under a hundredth of its size. So steps that are not kept may stop sooner.
_SLACK = 30
# From this many unknowns on the Krylov basis is kept short, for memory.
_LARGE = 2_000_000
# Lagging the nonlocal term converges at the rate dt |J|, and too slowly beyond this.
_SLOWEST_LAGGING = 0.5
_RIGID = 1e30


@dataclass(frozen=True)
class SolverSettings:
    """`tolerance` is for the whole solve: in the unknown's units, or if `is_relative` over its largest value."""

    tolerance: float
    epsilon: float
    bound_constrained: bool = False
    petsc_options: str = ""
    prefix: str = ""
    """Of the settings' names in messages."""
    is_relative: bool = False
    is_direct: bool = False
    most_iterations: int = 200

    def allowed_error(self, is_kept: bool) -> float:
        """At any one node, in one step."""
        return self.tolerance * (1 if is_kept else _SLACK)


class Equation(NamedTuple):
    """(M + sum of factors[i] K_i) u + factors[0] (zeta(u) - M J u) = M known + load, with u given at fixed nodes."""

    name: str
    factors: tuple[float, ...]
    known: Array
    fixed_values: Array
    obstacle: Array | None
    load: Array | float = 0.0
    is_kept: bool = True
    """Whether the solution is wanted for its own sake, and not only for the next step's."""


class NewtonSolver:
    """Solves one equation after another on an operator. `steps` are the time steps that it will be used for."""

    def __init__(self, operator: Operator, settings: SolverSettings, steps: Array) -> None:
        self.operator, self.settings, self.comm = operator, settings, operator.comm
        self.newton_iterations = self.linear_iterations = 0
        self.active = self._penalized = self._active_before = np.zeros(len(operator.scale), dtype=bool)
        self._freed: Array | None = None
        self._last_term: Array = np.zeros(1)
        self._full_jacobian = self._jacobian = operator.matrix()
        self._u, self._residual, self._load, self._work = (operator.vector() for _ in range(4))
        # Smooth errors add up over the steps.
        self._step_tolerance = settings.tolerance / len(steps)
        self._user_options = parse_options(settings.petsc_options, settings.prefix)
        self._options_key = f"{settings.prefix}petsc_options"
        if operator.nonlocal_norm * steps.max() > _SLOWEST_LAGGING:
            self._stop_lagging()
        ranks, is_chosen = self.comm.size, "pc_type" in self._user_options
        self._fallbacks = (
            [] if is_chosen or settings.is_direct else [linear.incomplete_lu(ranks, 3), linear.direct(ranks)]
        )
        self._may_upgrade = bool(self._fallbacks) and self._full_jacobian is self._jacobian
        self._multigrid: Multigrid | None = None
        self._configure(
            linear.direct(ranks) if settings.is_direct and not is_chosen else linear.incomplete_lu(ranks)
        )

    def _stop_lagging(self) -> None:
        """Put the nonlocal term into the Jacobian that Krylov's method sees."""
        is_lagged = self.operator.nonlocal_term and self._full_jacobian is self._jacobian
        if is_lagged and not self.settings.bound_constrained:
            shell = PETSc.Mat().createPython(self._jacobian.getSizes(), _FullJacobian(self), comm=self.comm)
            self._full_jacobian = self.operator.resources.keep(shell)

    def _upgrade(self) -> None:
        """Incomplete LU is cheapest until long steps on a fine mesh make its iterations many."""
        self._may_upgrade = False
        self._snes.destroy()
        self._multigrid = None if self.settings.bound_constrained else self.operator.multigrid()
        self._configure(
            self._multigrid.options() if self._multigrid else linear.incomplete_lu(self.comm.size, 2)
        )

    def _configure(self, linear_options: dict[str, str]) -> None:
        settings, resources, total = self.settings, self.operator.resources, self.operator.total
        options = {
            "snes_type": "vinewtonrsls" if settings.bound_constrained else "newtonls",
            "snes_linesearch_type": "basic",
            "snes_max_it": str(settings.most_iterations),
            "ksp_atol": f"{0 if settings.is_relative else self._step_tolerance * np.sqrt(total) / 4:.3e}",
            "ksp_rtol": "1e-10",
            "ksp_max_it": "400",
            "ksp_min_it": "1",  # Or one node that is just out of tolerance could stall Newton.
            # PETSc's default, 1e-8, suits only unknowns of order 1.
            **({"snes_vi_zero_tolerance": "0"} if settings.is_relative else {}),
            **linear_options,
            **({"ksp_gmres_restart": "7"} if total > _LARGE else {}),
            **self._user_options,
        }
        self._snes: Any = resources.keep(PETSc.SNES().create(self.comm))
        self._snes.setOptionsPrefix(resources.enter_context(linear.prefixed(options)))
        self._snes.setFunction(self._evaluate, self._residual)
        self._snes.setJacobian(self._linearize, self._full_jacobian, self._jacobian)
        if self._multigrid:
            self._multigrid.attach(self._snes.getKSP().getPC(), self._jacobian)
        try:
            self._snes.setFromOptions()
        except PETSc.Error as error:
            if error.ierr == failures.OUT_OF_MEMORY or not self._user_options:
                raise failures.translated(error, None) from None
            allowed = f"options that PETSc knows ({failures.last_word(error)})"
            raise invalid(self._options_key, settings.petsc_options, allowed) from None
        self._snes.setConvergenceTest(self._has_converged)

    def _nonlocal_term(self, values: Array) -> Array:
        """factors[0] M J u, which is zero at the fixed nodes."""
        operator = self.operator
        assert operator.nonlocal_term is not None
        term = operator.times(operator.mass, self._equation.factors[0] * operator.nonlocal_term(values))
        term[operator.fixed] = 0
        return term

    def _unconstrained_residual(self, u: Vec, residual: Vec) -> Array:
        # The Jacobian holds the penalty, whose size would drown the rest in rounding.
        self.operator.mass.multAdd(u, self._load, residual)
        for matrix, factor in zip(self.operator.matrices[1:], self._equation.factors, strict=False):
            matrix.mult(u, self._work)
            residual.axpy(factor, self._work)
        values = residual.array
        if extra := self._diagonal_term:
            values[extra.nodes] += extra.strength * (u.array_r[extra.nodes] - extra.target)
        if self.operator.nonlocal_term:
            term = self._nonlocal_term(u.array_r)
            values -= term
            self._lag, self._last_term = term - self._last_term, term
        return values

    def _evaluate(self, snes: Any, u: Vec, residual: Vec) -> None:
        values = self._unconstrained_residual(u, residual)
        if self._penalty is None:
            self._distance = values / self._stiffness
        else:
            penalized = values.copy() if self.settings.bound_constrained else values
            self.active, self._distance = self._penalty.apply(u.array_r, penalized, self._freed)
            self._freed = None

    def _linearize(self, snes: Any, u: Vec, jacobian: Mat, preconditioner: Mat) -> None:
        if self._penalty is not None and not self.settings.bound_constrained:
            self._work.array[:] = self._diagonal + self._penalty.strength * self.active
            self._jacobian.setDiagonal(self._work)
            self._penalized = self.active
            if self._multigrid:
                self._multigrid.hold(self.active, self._penalty.strength)

    def _has_converged(self, snes: Any, iteration: int, norms: tuple[float, float, float]) -> int:
        if not np.isfinite(norms[2]):
            return failures.NOT_FINITE
        if norms[2] == 0:
            return _REASONS.CONVERGED_FNORM_ABS
        if iteration == 0:
            return _REASONS.ITERATING
        allowed = self.settings.allowed_error(self._equation.is_kept)
        excess = float(np.abs(self._distance).max(initial=0)) / allowed
        if self.operator.nonlocal_term and self._full_jacobian is self._jacobian:
            excess = max(excess, float(np.abs(self._lag).max()) / (2 * self._step_tolerance + 1e-15))
        size = self._u.norm(PETSc.NormType.INFINITY) if self.settings.is_relative else 1
        if (self.comm.allreduce(excess, MPI.MAX) if self.comm.size > 1 else excess) <= size:
            return _REASONS.CONVERGED_FNORM_ABS
        return _REASONS.ITERATING if iteration < snes.max_it else _REASONS.DIVERGED_MAX_IT

    def _attempt(self, guess: Array) -> bool:
        self._u.array[:], self._last_term = guess, np.zeros(1)
        if self.settings.bound_constrained:
            lower, upper = self._bounds
            lower.array[:] = np.maximum(self._penalty.obstacle if self._penalty else -np.inf, PETSc.NINFINITY)
            upper.set(PETSc.INFINITY)
            self._snes.setVariableBounds(lower, upper)
        try:
            self._snes.solve(None, self._u)
        except PETSc.Error as error:
            raise failures.translated(error, self._options_key if self._user_options else None) from None
        self.newton_iterations += self._snes.getIterationNumber()
        self.linear_iterations += self._snes.getLinearSolveIterations()
        if (reason := self._snes.getConvergedReason()) < 0:
            failures.require_room_to_factor(self._snes, self._options_key)
        if self._snes.getIterationNumber() == 0:
            # The guess is the solution, and its contact set is still to be found.
            self._evaluate(self._snes, self._u, self._residual)
        if reason > 0 and reason != _REASONS.CONVERGED_FNORM_ABS:
            # Options such as -snes_type ksponly stop without asking our test.
            self._evaluate(self._snes, self._u, self._residual)
            return self._has_converged(self._snes, 1, (0, 0, self._residual.norm())) > 0
        return bool(reason > 0)

    @cached_property
    def _bounds(self) -> tuple[Vec, Vec]:
        return self.operator.vector(), self.operator.vector()

    def _prepare(self, equation: Equation) -> None:
        self._equation, operator, factors = equation, self.operator, equation.factors
        operator.combine(self._jacobian, factors)
        if self._multigrid:
            self._multigrid.combine(factors)
        self._work.array[:] = -equation.known
        operator.mass.mult(self._work, self._load)
        load = self._load.array
        load -= equation.load
        load[operator.fixed] = -equation.fixed_values
        self._jacobian.getDiagonal(self._work)
        self._diagonal_term = operator.diagonal_term(factors, equation.fixed_values)
        if self._diagonal_term:
            self._work.array[self._diagonal_term.nodes] += self._diagonal_term.strength
            self._jacobian.setDiagonal(self._work)
        self._diagonal = self._work.array_r.copy()
        # A residual over this is a node's distance from its root. A drift alone can cancel the diagonal.
        self._stiffness = np.maximum(np.abs(self._diagonal), operator.mass_diagonal)
        strength = _RIGID if self.settings.bound_constrained else factors[0] / self.settings.epsilon
        self._penalty = (
            None if equation.obstacle is None else Penalty(equation.obstacle, strength, self._stiffness)
        )

    def solve(self, equation: Equation, guess: Array, may_leap: bool) -> Array:
        """If the free boundary `may_leap` from where the guess has it, a step without the obstacle looks for it."""
        snes = self._snes
        if (
            self._may_upgrade
            and snes.getLinearSolveIterations() > _MANY_ITERATIONS * snes.getIterationNumber()
        ):
            self._upgrade()
        self._prepare(equation)
        if equation.obstacle is None:
            self._freed, self._active_before = None, self.active
        elif may_leap:
            self._freed, self._active_before = np.ones_like(self.active), guess <= equation.obstacle
        else:
            self._freed = self.operator.about_to_leave(self._active_before, self.active)
            self._active_before = self.active
        while not self._attempt(guess):
            if not self._fallbacks:
                advice = (
                    f"Remove or relax {self._options_key}." if self._user_options else self.operator.advice
                )
                reason = failures.why_it_stopped(self._snes)
                raise failures.StepFailure(f"{equation.name} did not converge ({reason}). {advice}")
            self._multigrid, self._may_upgrade = None, False
            self._snes.destroy()
            self._stop_lagging()
            self._configure(
                self._fallbacks.pop(0) | ({"ksp_type": "gmres"} if self.operator.nonlocal_term else {})
            )
        return self._u.array_r.copy()

    def solve_linearized(self, right: Array, gaps: Array, tolerance: float) -> Array:
        """x from the last solution's Jacobian. The penalty pulls it towards -`gaps` at the active nodes."""
        ksp, load, x = self._snes.getKSP(), *self._bounds
        self._linearize(self._snes, self._u, self._full_jacobian, self._jacobian)
        held = self._penalty.strength * self.active if self._penalty else 0.0
        # The Krylov tolerance is set for the solution's own size.
        scale = self._step_tolerance / tolerance
        load.array[:] = scale * (right - held * gaps)
        ksp.setOperators(self._full_jacobian, self._jacobian)
        ksp.solve(load, x)
        if ksp.getConvergedReason() < 0:
            raise failures.StepFailure(
                f"the tangent of {self._equation.name} did not converge. {self.operator.advice}"
            )
        return x.array_r / scale

    def contact(self) -> Array:
        """The nodes that the obstacle holds in the last solution."""
        return self.operator.contact_set(self.active)

    def violation(self) -> float:
        """Its largest (psi - u)+ on this rank."""
        assert self._equation.obstacle is not None
        return float((self._equation.obstacle - self._u.array_r)[self._penalized].max(initial=0))

    def reaction(self) -> Array:
        """The force -zeta(u) with which the obstacle holds each node of the last solution, over its lumped mass."""
        residual = self._unconstrained_residual(self._u, self._residual)
        return np.where(self.active, residual / self._equation.factors[0], 0.0)


class _FullJacobian:
    """The sparse Jacobian less the nonlocal term, as a matrix-free operator."""

    def __init__(self, solver: NewtonSolver) -> None:
        self.solver = solver

    def mult(self, matrix: Mat, x: Vec, y: Vec) -> None:
        self.solver._jacobian.mult(x, y)
        y.array[:] -= self.solver._nonlocal_term(x.array_r)
