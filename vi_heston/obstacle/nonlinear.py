"""The nonlinear solve of one step: one penalized residual and one stopping test, in PETSc's SNES, for any backend.

A backend's projected sweeps are that SNES's nonlinear Gauss-Seidel. So `-snes_type ngs` iterates on them alone,
which is the default, and `-npc_snes_type ngs` makes them the nonlinear preconditioner of any other SNES.
"""

from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from vi_heston.arrays import Array
from vi_heston.errors import invalid
from vi_heston.obstacle import failures, linear
from vi_heston.obstacle.newton import Newton
from vi_heston.obstacle.operator import Equation, Operator, Residual
from vi_heston.obstacle.penalty import Penalty
from vi_heston.obstacle.resources import Mat, Vec
from vi_heston.obstacle.settings import SolverSettings
from vi_heston.obstacle.user_options import asks_for_newton, asks_for_sweeps, parse_options

_REASONS = PETSc.SNES.ConvergedReason
_MOST_ROUNDS = 60
# The strength that stands for the limit epsilon -> 0.
_RIGID = 1e30
# With more than this dt |J|, lagging the nonlocal term takes longer than Krylov's method on the whole Jacobian.
_MOST_LAG_FOR_SWEEPS = 2.0


def suits_sweeps(settings: SolverSettings, largest_lag: float) -> bool:
    """Return whether sweeps are the method to start with, where the backend has them. The lag is dt |J|."""
    options = parse_options(settings.petsc_options, settings.prefix)
    if settings.bound_constrained or "snes_type" in options:
        return options.get("snes_type") == "ngs" and not settings.bound_constrained
    # Sweeps hold nodes on the obstacle, so they solve for a penalty only if it is stiff.
    is_stiff = settings.epsilon <= settings.tolerance
    return is_stiff and largest_lag <= _MOST_LAG_FOR_SWEEPS and not asks_for_newton(options)


class NonlinearSolver:
    """Solves one equation after another on an operator. `steps` are the time steps that it will be used for.

    If the sweeps fail on a step, Newton's method takes that step and all later ones.
    """

    def __init__(self, operator: Operator, settings: SolverSettings, steps: Array) -> None:
        backend = operator.backend
        self.operator = operator
        self.settings = settings
        self._steps = steps
        # Smooth errors add up over the steps.
        self._step_tolerance = settings.tolerance / len(steps)
        self._user_options = parse_options(settings.petsc_options, settings.prefix)
        self.newton_iterations = 0
        self._krylov_iterations = 0
        self.active = np.zeros(len(backend.scale), dtype=bool)
        self._active_before = self.active
        self._freed: Array | None = None
        self._u, self._f = self._vector(), self._vector()
        starts_with_sweeps = suits_sweeps(settings, operator.nonlocal_norm * steps.max())
        is_asked = asks_for_sweeps(self._user_options)
        self._smoother = backend.smoother() if starts_with_sweeps or is_asked else None
        if is_asked and self._smoother is None:
            allowed = "free of ngs, since only the stencil backend has the projected sweeps"
            raise invalid(settings.options_key, settings.petsc_options, allowed)
        self._newton: Newton | None = None
        self._snes: Any = None
        if starts_with_sweeps and self._smoother:
            self._configure()
        else:
            self._turn_to_newton()

    @property
    def linear_iterations(self) -> int:
        """The Krylov iterations and the sweeps of the finest grid so far."""
        return self._krylov_iterations + (self._smoother.sweeps if self._smoother else 0)

    def _vector(self) -> Vec:
        backend = self.operator.backend
        vector = PETSc.Vec().createMPI((len(backend.scale), backend.total), comm=backend.comm)
        return self.operator.resources.keep(vector)

    def _turn_to_newton(self) -> None:
        self._newton = Newton(self.operator, self.settings, self._steps, "pc_type" in self._user_options)
        self._configure()

    def _configure(self) -> None:
        """Make the SNES for the method whose turn it is, with the user's options on top of ours."""
        resources, newton = self.operator.resources, self._newton
        if self._snes:
            self._snes.destroy()
        snes = self._snes = resources.keep(PETSc.SNES().create(self.operator.comm))
        snes.setFunction(self._evaluate, self._f)
        if self._smoother:
            snes.setNGS(self._sweep)
        if newton:
            snes.setJacobian(self._linearize, newton.full_jacobian, newton.jacobian)
        else:
            snes.setType(PETSc.SNES.Type.NGS)
            snes.setTolerances(max_it=_MOST_ROUNDS)
        if options := (newton.options() if newton else {}) | self._user_options:
            snes.setOptionsPrefix(resources.enter_context(linear.prefixed(options)))
            if newton:
                newton.attach_multigrid(snes)
            self._read_options()
        snes.setConvergenceTest(self._has_converged)

    def _read_options(self) -> None:
        try:
            self._snes.setFromOptions()
        except PETSc.Error as error:
            if error.ierr == failures.OUT_OF_MEMORY or not self._user_options:
                raise failures.translated(error, None) from None
            allowed = f"options that PETSc knows ({failures.last_word(error)})"
            raise invalid(self.settings.options_key, self.settings.petsc_options, allowed) from None

    def _evaluate(self, snes: Any, u: Vec, f: Vec) -> None:
        """Compute the penalized residual F(u) = G(u) - strength (psi - u)+."""
        values, before = u.array_r, self.residual.last_nonlocal_part
        self._unconstrained: Array | None = self.residual(values)
        self._lag = self.residual.last_nonlocal_part - before
        penalized = f.array
        penalized[:] = self._unconstrained
        if self._penalty:
            # SNES's bound-constrained solver takes G itself, and only our test takes F.
            self._bounded = penalized.copy() if self.settings.bound_constrained else None
            self.active = self._penalty.apply(
                values, penalized if self._bounded is None else self._bounded, self._freed
            )
            self._freed = None

    def _sweep(self, snes: Any, u: Vec, unused: Vec | None) -> None:
        assert self._smoother is not None
        # An outer SNES may have moved u since the last evaluation.
        is_current = self._unconstrained is not None and self._newton is None
        residual = self._unconstrained if is_current else self.residual(u.array_r)
        self._unconstrained = None
        self._smoother.improve(u.array, residual, self._penalty, self._step_tolerance)  # type: ignore[arg-type]

    def _linearize(self, snes: Any, u: Vec, jacobian: Mat, preconditioner: Mat) -> None:
        assert self._newton is not None
        is_penalized = self._penalty and not self.settings.bound_constrained
        self._newton.linearize(
            self._penalty.strength * self.active if self._penalty and is_penalized else 0.0
        )

    def _is_within_tolerance(self) -> bool:
        """Test that each node is near its own root, and that a lagged nonlocal term has stopped changing."""
        if self._smoother and not self._smoother.is_settled:
            return False
        distance = np.abs(self._f.array_r if self._bounded is None else self._bounded)
        distance /= self._penalty.jacobian_diagonal(self.active) if self._penalty else self._diagonal
        excess = float(distance.max(initial=0)) / self.settings.allowed_error(self._equation.is_kept)
        if self._newton.is_lagging if self._newton else self.operator.nonlocal_term:
            # The changes still to come fall by the lag's rate, and add up.
            allowed = 2 * self._step_tolerance * (1 - self._lag_rate) + 1e-15
            excess = max(excess, float(np.abs(self._lag).max()) / allowed)
        size = self._u.norm(PETSc.NormType.INFINITY) if self.settings.is_relative else 1
        comm = self.operator.comm
        return bool((comm.allreduce(excess, MPI.MAX) if comm.size > 1 else excess) <= size)

    def _has_converged(self, snes: Any, iteration: int, norms: tuple[float, float, float]) -> int:
        if not norms[2] < np.inf:
            return failures.NOT_FINITE
        if norms[2] == 0:
            return _REASONS.CONVERGED_FNORM_ABS
        if iteration == 0:
            return _REASONS.ITERATING
        if self._newton is None and self._smoother and self._smoother.has_failed:
            return _REASONS.DIVERGED_LINEAR_SOLVE
        if self._is_within_tolerance():
            return _REASONS.CONVERGED_FNORM_ABS
        return _REASONS.ITERATING if iteration < snes.max_it else _REASONS.DIVERGED_MAX_IT

    @cached_property
    def _spare_vectors(self) -> tuple[Vec, Vec]:
        return self._vector(), self._vector()

    def _start_from(self, guess: Array) -> None:
        penalty = self._penalty
        self._unconstrained = None
        self._bounded = None
        self.residual.last_nonlocal_part = 0.0
        if self._smoother:
            self._smoother.start(self.residual.diagonal_term, self._lag_rate)
        if penalty and not self._newton:
            np.maximum(guess, penalty.obstacle, out=self._u.array)
        else:
            self._u.array[:] = guess
        if self.settings.bound_constrained:
            lower, upper = self._spare_vectors
            lower.array[:] = np.maximum(penalty.obstacle if penalty else -np.inf, PETSc.NINFINITY)
            upper.set(PETSc.INFINITY)
            self._snes.setVariableBounds(lower, upper)

    def _attempt(self, guess: Array) -> bool:
        snes, options_key = self._snes, self.settings.options_key
        self._start_from(guess)
        try:
            snes.solve(None, self._u)
        except PETSc.Error as error:
            raise failures.translated(error, options_key if self._user_options else None) from None
        iterations, reason = snes.getIterationNumber(), snes.getConvergedReason()
        self.newton_iterations += iterations
        if self._newton:
            self._krylov_iterations += snes.getLinearSolveIterations()
            if reason < 0:
                failures.require_room_to_factor(snes, options_key)
        # Options such as -snes_type ksponly stop without asking our test.
        is_untested = reason > 0 and reason != _REASONS.CONVERGED_FNORM_ABS
        if iterations == 0 or is_untested:
            # A guess that is the solution has its contact set still to be found.
            self._evaluate(snes, self._u, self._f)
        return self._has_converged(snes, 1, (0, 0, self._f.norm())) > 0 if is_untested else bool(reason > 0)

    def _prepare(self, equation: Equation) -> None:
        self._equation = equation
        self.residual = Residual(self.operator, equation)
        self._lag_rate = equation.factors[0] * self.operator.nonlocal_norm
        # A residual over this is a node's distance from its root. A drift alone can cancel the diagonal.
        diagonal = self.residual.diagonal()
        self._diagonal = np.maximum(
            np.abs(diagonal, out=diagonal), self.operator.backend.mass_diagonal, out=diagonal
        )
        strength = _RIGID if self.settings.bound_constrained else equation.factors[0] / self.settings.epsilon
        self._penalty = (
            None if equation.obstacle is None else Penalty(equation.obstacle, strength, self._diagonal)
        )

    def _start_newton(self, guess: Array, cold_start: bool) -> None:
        """Assemble the Jacobian, and free the nodes that are expected to leave: Newton frees few in an iteration."""
        assert self._newton is not None
        self._newton.start(self.residual)
        before, self._active_before = self._active_before, self.active
        if self._penalty is None:
            self._freed = None
        elif cold_start:
            self._freed = np.ones_like(self.active)
            self._active_before = guess <= self._penalty.obstacle
        else:
            self._freed = self.operator.about_to_leave(before, self.active)

    def solve(self, equation: Equation, guess: Array, cold_start: bool) -> Array:
        """Return the equation's solution. On a `cold_start` the guess says little of where the free boundary is."""
        if self._newton and self._newton.upgrade_if_slow(self._snes):
            self._configure()
        self._prepare(equation)
        if self._newton:
            self._start_newton(guess, cold_start)
        while not self._attempt(guess):
            if self._newton is None and "snes_type" not in self._user_options:
                self._turn_to_newton()
                self._start_newton(guess, cold_start=True)
            elif self._newton and self._newton.fall_back():
                self._configure()
            else:
                advice = (
                    f"Remove or relax {self.settings.options_key}."
                    if self._user_options
                    else self.operator.advice
                )
                reason = failures.why_it_stopped(self._snes)
                raise failures.StepFailure(f"{equation.name} did not converge ({reason}). {advice}")
        return self._u.array_r.copy()

    def last_residual(self) -> Array:
        """Return G at the last solution."""
        is_current = self._unconstrained is not None and self._newton is None
        return self._unconstrained if is_current else self.residual(self._u.array_r)  # type: ignore[return-value]

    def solve_linearized(self, right: Array, gaps: Array, tolerance: float) -> Array:
        """Solve for x with the last solution's Jacobian. The penalty pulls x towards -`gaps` at the active nodes."""
        if self._newton is None and self._smoother:
            active = self.active if self._penalty else np.zeros_like(self.active)
            if (x := self._smoother.solve_linearized(right, active, tolerance)) is not None:
                return x
            self._turn_to_newton()
            self._start_newton(self._u.array_r, cold_start=False)
        assert self._newton is not None
        ksp, (load, solution) = self._snes.getKSP(), self._spare_vectors
        held = self._penalty.strength * self.active if self._penalty else 0.0
        self._newton.linearize(held)
        # The Krylov tolerance is set for the solution's own size.
        scale = self._step_tolerance / tolerance
        load.array[:] = scale * (right - held * gaps)
        ksp.setOperators(self._newton.full_jacobian, self._newton.jacobian)
        ksp.solve(load, solution)
        if ksp.getConvergedReason() < 0:
            name = self._equation.name
            raise failures.StepFailure(f"the tangent of {name} did not converge. {self.operator.advice}")
        return solution.array_r / scale

    def contact(self) -> Array:
        """Return the mask of the nodes that the obstacle holds in the last solution."""
        return self.operator.backend.contact_set(self.active)

    def violation(self) -> float:
        """Return the last solution's largest (psi - u)+ on this rank."""
        assert self._equation.obstacle is not None
        return float((self._equation.obstacle - self._u.array_r).max(initial=0))

    def reaction(self) -> Array:
        """Return the force -zeta(u) with which the obstacle holds each node, over the node's lumped mass."""
        return np.where(self.active, self.last_residual() / self._equation.factors[0], 0.0)
