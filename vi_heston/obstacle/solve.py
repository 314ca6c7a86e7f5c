"""This module solves stationary and parabolic obstacle problems, from DOLFINx's forms to its functions."""

import time as clock
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc

from vi_heston.arrays import Array
from vi_heston.errors import InputError, SolveError, invalid
from vi_heston.obstacle.assembly import as_function
from vi_heston.obstacle.bdf import Difference, State, march
from vi_heston.obstacle.matrices import SparseMatrices
from vi_heston.obstacle.nonlinear import NonlinearSolver
from vi_heston.obstacle.operator import Equation, Operator
from vi_heston.obstacle.petsc_scope import petsc_scope
from vi_heston.obstacle.problem import Data, Discretization, ObstacleProblem, nodal_values
from vi_heston.obstacle.resources import Resources
from vi_heston.obstacle.settings import SolverSettings

_ORDERS = {"bdf2": 2, "euler": 1}
# A solution that is this much larger than its data is the rounding error of a singular matrix.
_SINGULAR = 1e13


@dataclass(frozen=True, eq=False)
class Solution:
    """A solution holds the Functions `u`, `contact` and `multiplier`.

    `contact` is 1 at the nodes that the obstacle holds, and else 0.
    """

    u: Any
    contact: Any
    multiplier: Any
    time: float | None
    stats: Mapping[str, Any]


class _Solve:
    def __init__(
        self,
        discrete: Discretization,
        steps: Array,
        method: str,
        penalty: float | None,
        tol: float,
        options: str,
    ) -> None:
        matrices = discrete.matrices
        self.discrete = discrete
        self._start = clock.perf_counter()
        self._is_penalty_chosen = penalty is None
        self._diagonal = matrices.vector()
        # Each iteration frees at least one layer of nodes.
        layers = int(matrices.total ** (1 / discrete.problem.space.mesh.topology.dim))
        settings = SolverSettings(
            tol,
            penalty or 1.0,
            method == "vi",
            options,
            is_relative=True,
            is_direct=True,
            most_iterations=200 + 2 * layers,
        )
        self.solver = NonlinearSolver(
            Operator(matrices, matrices.resources), settings, steps if len(steps) else np.ones(1)
        )

    def size_penalty(self, start: Array, dt: float = np.inf) -> float:
        """Choose the penalty's epsilon, unless it was given, and return the size of the data.

            epsilon = tol / (max |A_ii| + 1 / dt + max |f| / max |u|)

        The violation (psi - u)+ is epsilon times the multiplier, and is to stay within `tol`.
        """
        discrete = self.discrete
        settings = self.solver.settings
        largest_diagonal = (
            discrete.largest(discrete.matrices.matrices[1].getDiagonal(self._diagonal).array) + 1 / dt or 1.0
        )
        size = max(map(discrete.largest, (start, discrete.obstacle, discrete.fixed_values)))
        load = discrete.largest(discrete.load)
        if self._is_penalty_chosen:
            self.solver.settings = replace(
                settings, epsilon=settings.tolerance / (largest_diagonal + (size and load / size))
            )
        diagonal = np.abs(self._diagonal.array)
        return max(size, discrete.largest(discrete.load / np.where(diagonal > 0, diagonal, largest_diagonal)))

    def _multiplier(self, matrices: SparseMatrices) -> Array:
        """Return the nodal values of the Lagrange multiplier.

        Where the mass cannot be lumped by rows, it is the function whose products with the basis are the contact
        forces: M multiplier = force.
        """
        if matrices.is_lumped_by_rows:
            return self.solver.reaction()
        with Resources() as resources:
            mass = SparseMatrices(matrices.comm, self.discrete.assembler.rows(), matrices.fixed, resources)
            force = mass.vector()
            multiplier = mass.vector()
            krylov = resources.keep(PETSc.KSP().create(mass.comm))
            force.array[:] = self.solver.reaction()
            krylov.setOperators(mass.mass)
            krylov.setTolerances(rtol=1e-12)
            krylov.solve(force, multiplier)
            return multiplier.array_r.copy()

    def solution(self, values: Array, time: float | None, steps: int, violation: float) -> Solution:
        solver = self.solver
        matrices = self.discrete.matrices
        space = self.discrete.problem.space
        stats = {
            "unknowns": matrices.total,
            "steps": steps,
            "newton_iterations": solver.newton_iterations,
            "linear_iterations": solver.linear_iterations,
            "penalty": None if solver.settings.bound_constrained else solver.settings.epsilon,
            "violation": matrices.comm.allreduce(violation, MPI.MAX),
            "seconds": matrices.comm.bcast(clock.perf_counter() - self._start),
        }
        fields = {
            "u": values,
            "contact": matrices.contact_set(solver.active),
            "multiplier": self._multiplier(matrices),
        }
        u, contact, multiplier = (as_function(space, nodal, name) for name, nodal in fields.items())
        return Solution(u, contact, multiplier, time, stats)


@contextmanager
def _solving(
    problem: ObstacleProblem,
    times: Array | None,
    method: str,
    penalty: float | None,
    tol: float,
    options: str,
) -> Iterator[_Solve]:
    if method not in ("penalty", "vi"):
        raise invalid("method", method, '"penalty" or "vi"')
    if penalty is not None and not (
        isinstance(penalty, Real) and 0 < penalty < np.inf and method == "penalty"
    ):
        raise invalid("penalty", penalty, 'an epsilon above 0, and left out with method "vi"')
    if not (isinstance(tol, Real) and 1e-14 <= tol < 1):
        raise invalid("tol", tol, "a fraction of the solution's size, from 1e-14 to below 1")
    if not isinstance(options, str):
        raise invalid("petsc_options", options, 'a string such as "-pc_type gamg -snes_monitor"')
    with petsc_scope(options, problem.space.mesh.comm) as unused, Resources() as resources:
        discrete = Discretization(problem, resources, None if times is None else float(times[0]))
        yield _Solve(
            discrete, np.empty(0) if times is None else np.diff(times), method, penalty, tol, options
        )
    for warning in unused:
        warnings.warn(warning, stacklevel=4)


def solve_stationary(
    problem: ObstacleProblem,
    *,
    guess: Data | None = None,
    method: Literal["penalty", "vi"] = "penalty",
    penalty: float | None = None,
    tol: float = 1e-10,
    petsc_options: str = "",
) -> Solution:
    """Find u >= psi with a(u, v - u) >= L(v - u) for all v >= psi. Every rank of the mesh must call this."""
    with _solving(problem, None, method, penalty, tol, petsc_options) as solve:
        discrete = solve.discrete
        solve.solver.operator.advice = (
            'Check that the form is coercive; or give a guess, a larger penalty or method "vi".'
        )
        start = np.where(np.isfinite(discrete.obstacle), discrete.obstacle, 0.0)
        if guess is not None:
            start = np.maximum(nodal_values("guess", guess, problem.space)(), discrete.obstacle)
        start[discrete.matrices.fixed] = discrete.fixed_values
        equation = Equation(
            "the solve", (1.0,), 0 * start, discrete.fixed_values, discrete.obstacle, discrete.load
        )
        data = solve.size_penalty(start)
        # Without boundary values, the problem may have no solution but for the obstacle.
        values = solve.solver.solve(equation, start, cold_start=guess is None and bool(problem.bcs))
        if discrete.largest(values) > _SINGULAR * data:
            raise SolveError(
                "the form is singular, and the obstacle does not hold the solution: add a boundary condition."
            )
        return solve.solution(values, None, 0, float((discrete.obstacle - values).max(initial=0)))


def solve_parabolic(
    problem: ObstacleProblem,
    initial: Data,
    times: ArrayLike,
    *,
    scheme: Literal["bdf2", "euler"] = "bdf2",
    monitor: Callable[[Solution], object] | None = None,
    method: Literal["penalty", "vi"] = "penalty",
    penalty: float | None = None,
    tol: float = 1e-10,
    petsc_options: str = "",
) -> Solution:
    """Step from `initial` at times[0] to the last time. `monitor` gets the solution after each step."""
    times = np.asarray(times, dtype=float)
    if times.ndim != 1 or len(times) < 2 or not (np.isfinite(times).all() and (np.diff(times) > 0).all()):
        raise invalid("times", times.tolist(), "two or more increasing numbers")
    if scheme not in _ORDERS:
        raise invalid("scheme", scheme, '"bdf2" or "euler"')
    levels = times.tolist()
    with _solving(problem, times, method, penalty, tol, petsc_options) as solve:
        discrete = solve.discrete
        state = State([nodal_values("initial", initial, problem.space)()], [0])
        if discrete.largest(1.0 * np.isinf(state.values)):
            raise InputError("initial is NaN or infinite at some nodes.")

        def equation_for(difference: Difference) -> Equation:
            discrete.move_to(time := levels[difference.levels[0]])
            solve.size_penalty(state.values, difference.dt)
            leading = difference.coefficients[0]
            name = f"the time step to t = {time:.6g}"
            factor, known = difference.dt / leading, -difference.past / leading
            return Equation(
                name, (factor,), known, discrete.fixed_values, discrete.obstacle, factor * discrete.load
            )

        def solution() -> Solution:
            return solve.solution(state.values, levels[state.step], state.step, state.violation)

        for _ in march(solve.solver, equation_for, levels, state, _ORDERS[scheme]):
            if monitor:
                monitor(solution())
        return solution()
