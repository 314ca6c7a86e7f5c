"""One step's penalized equation. Projected sweeps improve the solution, and SNES decides when it has converged."""

from collections.abc import Callable
from enum import Enum
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from vi_heston.arrays import Array
from vi_heston.engines.fem.stencil import kernels
from vi_heston.engines.fem.stencil.level import Level
from vi_heston.engines.fem.stencil.operator import StencilOperator
from vi_heston.obstacle import failures
from vi_heston.obstacle.newton import Equation, NewtonSolver, SolverSettings
from vi_heston.obstacle.operator import Resources

_REASONS = PETSc.SNES.ConvergedReason
_MOST_ITERATIONS, _MOST_ROUNDS, _MOST_GROWTH = 60, 60, 10
_ABSURD = 1e6
# In step tolerances. With it the error of a whole solve is at most about its tolerance.
_ROOM = 2.0
# Single precision takes a round no further than this share of its first change, and may stop it at the second.
_LEAST_REDUCTION, _NOISE = 2e-6, 1e-2
# For the error that is left, the rate of convergence is taken to lie between these, and at first at the middle one.
_FASTEST, _USUAL, _SLOWEST = 0.2, 0.5, 0.95
# Mean rates over this many iterations: those beyond which multigrid pays, and that of an iteration that has stalled.
_WATCHED, _SLOW, _SLOW_IF_SMALL, _STALLED = 4, 0.3, 0.55, 0.75
# On fewer nodes a cycle's fixed costs double its time.
_SMALL = 10_000

_Outcome = Enum("_Outcome", "SETTLED IMPROVED SLOW STALLED DIVERGED")


class StencilSolver:
    """Stands in for `NewtonSolver`, and hands over to the one that `plain` makes if its sweeps fail.

    A round, which counts as a Newton iteration, solves for a correction in single precision. If the contact set
    cycles, each further round of that step freezes it, which is plain semismooth Newton.
    """

    def __init__(
        self,
        operator: StencilOperator,
        settings: SolverSettings,
        steps: Array,
        resources: Resources,
        plain: Callable[[], NewtonSolver],
    ) -> None:
        self.operator, self.settings, self._make_plain = operator, settings, plain
        window = self._window = operator.window
        self._level, self._has_failed, self._is_coarsened = Level(operator), False, False
        self._rounds = self._sweeps = 0
        self._factors = np.zeros(2)
        # Smooth errors add up over the steps.
        self._step_tolerance = settings.tolerance / len(steps)
        self._u, self._known, self._obstacle, self._force, self._stiffness, self._work = np.zeros(
            (6, window.size)
        )
        self._given_obstacle: Array | None = None
        self._active, self._start = window.blank(bool), window.blank(np.float32)
        self._iterates, self._changes = np.zeros((2, kernels.MEMORY, window.size), np.float32)
        self._gram, self._products = np.zeros((kernels.MEMORY, kernels.MEMORY)), np.zeros(kernels.MEMORY)
        self._solution, residual = (
            resources.keep(PETSc.Vec().createWithArray(values, (window.size, None), comm=window.comm))
            for values in (self._u, self._force)
        )
        self._snes: Any = resources.keep(PETSc.SNES().create(window.comm))
        self._snes.setType(PETSc.SNES.Type.NGS)
        self._snes.setFunction(self._evaluate, residual)
        self._snes.setNGS(self._round)
        self._snes.setTolerances(max_it=_MOST_ROUNDS)
        self._snes.setConvergenceTest(self._has_converged)

    @cached_property
    def _plain(self) -> NewtonSolver:
        return self._make_plain()

    @property
    def newton_iterations(self) -> int:
        return self._rounds + (self._plain.newton_iterations if self._has_failed else 0)

    @property
    def linear_iterations(self) -> int:
        """Sweeps of the finest grid."""
        return self._sweeps + (self._plain.linear_iterations if self._has_failed else 0)

    def _prepare(self, equation: Equation, guess: Array) -> None:
        window, operator, level, factors = self._window, self.operator, self._level, equation.factors
        self._equation, self._strength = equation, factors[0] / self.settings.epsilon
        self._allowed, self._is_frozen, self._is_lost = (
            self.settings.allowed_error(equation.is_kept),
            False,
            False,
        )
        if equation.obstacle is None:
            self._obstacle[:] = kernels.UNBOUNDED
        elif equation.obstacle is not self._given_obstacle:
            window.put(equation.obstacle, self._obstacle)
        self._given_obstacle = equation.obstacle
        window.put(guess, self._u)
        window.put(equation.known, self._known)
        level.combine(factors)
        self._factors[:], self._jumps, self._lag = factors, 0.0, 0.0
        # The jumps lag a round behind, which leaves this share of the error.
        self._lag_rate = (
            factors[0] * jumps.intensity if (jumps := operator.generator.model.active_jumps) else 0.0
        )
        self._diagonal_term = None
        if operator.outflow:
            term, spread = operator.outflow.term(factors, equation.fixed_values), np.zeros((2, len(guess)))
            spread[:, term.nodes] = term.strength, term.target
            self._diagonal_term = [window.put(values, window.blank()) for values in spread]
            level.matrix[[4, kernels.ROW_SUM]] += self._diagonal_term[0]
        kernels.begin(self._u, self._obstacle, level.matrix[4], operator.mass[4], self._stiffness)

    def _evaluate(self, snes: Any, solution: Any, residual: Any) -> None:
        """The solution's vector shares the memory of `_u`."""
        window, operator, level, u, known = self._window, self.operator, self._level, self._u, self._known
        force, term = residual.array, self._diagonal_term
        if operator.nonlocal_term:
            jumps = self._factors[0] * operator.nonlocal_term(window.own(u))
            self._lag, self._jumps = float(np.abs(jumps - self._jumps).max()), jumps
            known = known + window.put(jumps, window.blank())
        force[:] = term[0] * (u - term[1]) if term else 0
        kernels.add_residual(operator.matrices, self._factors, u, known, window.height, self._work, force)
        kernels.pose(u, self._obstacle, force, level.right, level.lowest)
        self._misses = kernels.penalize(
            u,
            self._obstacle,
            self._strength,
            self._stiffness,
            window.owned,
            self._allowed,
            force,
            self._active,
        )

    def _iterate(self, tolerance: float) -> _Outcome:
        level, window, products, changes = self._level, self._window, self._products, list[float]()
        level.x[:] = self._start[:] = (
            np.where(level.lowest > kernels.UNBOUNDED, level.lowest, 0) if self._is_frozen else 0
        )
        slow = _SLOW if window.strip.total > _SMALL else _SLOW_IF_SMALL
        for count in range(1, _MOST_ITERATIONS + 1):
            level.improve(count == 1 and not self._is_frozen)
            self._sweeps += 2 if level.coarser else 1
            slot = (count - 1) % kernels.MEMORY
            kernels.record(level.x, self._start, window.owned, slot, self._iterates, self._changes, products)
            if window.comm.size > 1:
                window.comm.Allreduce(MPI.IN_PLACE, products)
            changes.append(change := (float(products[slot]) / window.strip.total) ** 0.5)
            if not change < min(_MOST_GROWTH * changes[0] + tolerance, _ABSURD):
                return _Outcome.DIVERGED
            kernels.mix(products, count, self._gram, self._iterates, level.lowest, level.x, self._start)
            rate = min(max(change / changes[-2], _FASTEST), _SLOWEST) if count > 1 else _USUAL
            if (left := change * rate / (1 - rate)) <= _ROOM * tolerance:
                return _Outcome.SETTLED
            if left <= max(_LEAST_REDUCTION, self._lag_rate / 5) * changes[0]:
                return _Outcome.IMPROVED
            if count > _WATCHED:
                mean_rate = (change / changes[-1 - _WATCHED]) ** (1 / _WATCHED)
                if mean_rate > _STALLED and not self._is_frozen:
                    return _Outcome.STALLED
                if mean_rate > 1 and change < _NOISE * changes[0]:
                    return _Outcome.IMPROVED
                if mean_rate > slow and not self._is_coarsened and change * mean_rate**2 > tolerance:
                    return _Outcome.SLOW
        return _Outcome.STALLED

    def _round(self, snes: Any, solution: Any, unused: Any) -> None:
        level, is_frozen = self._level, self._is_frozen
        if is_frozen:
            kernels.freeze(
                self._force, self._active, self._strength, self._stiffness, level.right, level.lowest
            )
            self._window.share(level.lowest)
        self._outcome, self._rounds = self._iterate(self._step_tolerance), self._rounds + 1
        if self._outcome is not _Outcome.DIVERGED:
            if is_frozen:
                solution.array[:] += level.x
            else:
                kernels.correct(
                    solution.array,
                    self._obstacle,
                    self._strength,
                    self._stiffness,
                    level.x,
                    level.lowest,
                    level.update_residual(),
                )
            self._window.share(self._u)
        if self._outcome is _Outcome.SLOW:
            self._coarsen()
        elif self._outcome in (_Outcome.STALLED, _Outcome.DIVERGED):
            self._is_frozen, self._is_lost = True, is_frozen and not level.give_up_speed()

    def _has_converged(self, snes: Any, iteration: int, norms: tuple[float, float, float]) -> int:
        if not norms[2] < np.inf:
            return failures.NOT_FINITE
        if iteration == 0:
            return _REASONS.ITERATING
        if self._is_lost:
            return _REASONS.DIVERGED_LINEAR_SOLVE
        misses, comm = (
            self._misses + (self._lag > 2 * self._step_tolerance * (1 - self._lag_rate) + 1e-15),
            self._window.comm,
        )
        if self._outcome is _Outcome.SETTLED and not (comm.allreduce(misses) if comm.size > 1 else misses):
            return _REASONS.CONVERGED_FNORM_ABS
        return _REASONS.ITERATING if iteration < _MOST_ROUNDS else _REASONS.DIVERGED_MAX_IT

    def solve(self, equation: Equation, guess: Array, may_leap: bool) -> Array:
        if not self._has_failed:
            self._prepare(equation, guess)
            try:
                self._snes.solve(None, self._solution)
            except PETSc.Error as error:
                raise failures.translated(error, None) from None
            if self._snes.getConvergedReason() > 0:
                return self._window.own(self._u)
            self._has_failed = may_leap = True
        plain = self._plain
        plain.operator.move_to(self.operator.time)
        return plain.solve(equation, guess, may_leap)

    @property
    def current(self) -> "StencilSolver | NewtonSolver":
        """The solver that took the last step."""
        return self._plain if self._has_failed else self

    @property
    def active(self) -> Array:
        return self._window.own(self._active)

    def solve_linearized(self, right: Array, gaps: Array, tolerance: float) -> Array:
        """As `NewtonSolver`'s, for a stiff penalty and no gaps. `right` is in the window's layout."""
        level, self._is_frozen, self._lag_rate = self._level, True, 0.0
        kernels.freeze(self._nothing, self._active, 1.0, self._stiffness, level.right, level.lowest)
        np.copyto(level.right, right + kernels.TINY, where=~self._active, casting="unsafe")
        self._window.share(level.lowest)
        while self._iterate(tolerance) in (_Outcome.STALLED, _Outcome.DIVERGED, _Outcome.SLOW):
            if not self._is_coarsened:
                self._coarsen()
            elif not level.give_up_speed():
                raise failures.StepFailure(
                    f"the tangent of {self._equation.name} did not converge. Raise engine.steps."
                )
        return self._window.own(level.x)

    @cached_property
    def _nothing(self) -> Array:
        return self._window.blank()

    def _coarsen(self) -> None:
        self._is_coarsened = True
        self._level.coarsen()
        self._level.combine_coarser(self._equation.factors)

    def contact(self) -> Array:
        return self._plain.contact() if self._has_failed else self._window.own(self._active)

    def violation(self) -> float:
        if self._has_failed:
            return self._plain.violation()
        return kernels.deepest(self._u, self._obstacle, self._window.owned)
