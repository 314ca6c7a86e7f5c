"""This module holds an obstacle problem as the user states it, and assembles its matrices and vectors at each time."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from vi_heston.arrays import Array
from vi_heston.errors import InputError
from vi_heston.obstacle.assembly import MatrixAssembler, load_vector, owned
from vi_heston.obstacle.matrices import SparseMatrices
from vi_heston.obstacle.resources import Resources
from vi_heston.parallel import Comm, collective_errors

type Data = Any
"""Data are a number, a Function, a UFL expression, or a Python function of the coordinates x[dimension, point]."""

# Rounding may put the obstacle above a boundary value by this fraction of the obstacle's size.
_ROUNDING = 1e-9


def _require_form(name: str, form: Any, space: Any, rank: int) -> None:
    arguments = form.arguments() if isinstance(form, ufl.Form) else ()
    if len(arguments) != rank or any(argument.ufl_function_space() != space for argument in arguments):
        kind = "bilinear in the trial and test functions" if rank == 2 else "linear in the test function"
        raise InputError(f"{name} must be a UFL form that is {kind} of `space`.")


@dataclass(frozen=True, eq=False)
class ObstacleProblem:
    """This states an obstacle problem in complementarity form.

        m(du/dt, v) + a(u, v) = L(v) + m(multiplier, v)
        u >= obstacle,   multiplier >= 0,   multiplier (u - obstacle) = 0

    `form` is a, `source` is L, and `mass` is m, which by default is the integral of u v. Before each time step the
    Constant `time` is set, and the forms that hold it are assembled again. `update` is for all else that varies:
    it is called with the time before each step, and then everything is assembled again.
    """

    space: Any
    form: Any
    obstacle: Data
    _: KW_ONLY
    source: Any = None
    bcs: Sequence[Any] = ()
    mass: Any = None
    time: Any = None
    update: Callable[[float], None] | None = None

    def __post_init__(self) -> None:
        space = self.space
        is_scalar = isinstance(space, fem.FunctionSpace) and space.value_shape == () and not space.component()
        if not (is_scalar and not space.ufl_element().is_quadrature and space.element.interpolation_ident):
            raise InputError("space must be a scalar Lagrange space from dolfinx.fem.functionspace.")
        _require_form("form", self.form, space, 2)
        for name, form, rank in (("mass", self.mass, 2), ("source", self.source, 1)):
            if form is not None:
                _require_form(name, form, space, rank)
        if not isinstance(self.bcs, Sequence) or not all(
            isinstance(bc, fem.DirichletBC) and space._cpp_object.contains(bc._cpp_object.function_space)
            for bc in self.bcs
        ):
            raise InputError("bcs must be a list of conditions on `space`, from dolfinx.fem.dirichletbc.")
        if self.time is not None and not (isinstance(self.time, fem.Constant) and self.time.ufl_shape == ()):
            raise InputError("time must be a scalar dolfinx.fem.Constant.")


def nodal_values(name: str, data: Data, space: Any) -> Callable[[], Array]:
    """Return a function that interpolates the data as they then are, and gives the values at the owned nodes."""
    function = fem.Function(space)
    if isinstance(data, fem.Function) and data.function_space.mesh is not space.mesh:
        raise InputError(f"{name} is a Function on another mesh: interpolate it into `space` first.")
    if isinstance(data, ufl.constantvalue.ScalarValue | ufl.constantvalue.Zero):
        data = float(data)
    if callable(given := data) and not isinstance(data, ufl.core.expr.Expr):

        def data(x: Array) -> Array:
            return np.broadcast_to(given(x), x.shape[1]).astype(float)

    if isinstance(data, ufl.core.expr.Expr) and not isinstance(data, fem.Function | fem.Constant):
        data = fem.Expression(data, space.element.interpolation_points, space.mesh.comm)
    elif not (isinstance(data, Real | fem.Constant) or callable(data)):
        raise InputError(f"{name} must be a number, a Function, a UFL expression or a function of x.")

    def values() -> Array:
        with collective_errors(space.mesh.comm):
            if isinstance(data, Real | fem.Constant):
                function.x.array[:] = getattr(data, "value", data)
            else:
                function.interpolate(data)
            if not (owned(function) < np.inf).all():
                raise InputError(f"{name} is NaN or infinite at some nodes.")
        return owned(function).copy()

    return values


class Discretization:
    """This holds the problem's matrices, and its vectors at the owned nodes, for the time last moved to."""

    def __init__(self, problem: ObstacleProblem, resources: Resources, time: float | None) -> None:
        """Assemble the matrices. Without a time, the problem is stationary."""
        self.problem = problem
        space = problem.space
        mass = problem.mass
        self.comm: Comm = space.mesh.comm
        mass = ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx if mass is None else mass
        constants = [*mass.constants(), *problem.form.constants()]
        self._matrices_vary = problem.update is not None or any(c is problem.time for c in constants)
        self.assembler = MatrixAssembler(fem.form([mass, problem.form]))
        self._source = None if problem.source is None else fem.form(problem.source)
        self._obstacle = nodal_values("obstacle", problem.obstacle, space)
        self._boundary = fem.Function(space)
        dofs = [indices[:count] for indices, count in (bc.dof_indices() for bc in problem.bcs)]
        self.set_time(time)
        fixed = np.unique(np.concatenate([np.empty(0, dtype=int), *dofs]))
        self.matrices = SparseMatrices(
            self.comm, self.assembler.rows(), fixed, resources, is_stationary=time is None
        )
        if time is None:
            self._assemble_vectors()

    def set_time(self, time: float | None) -> None:
        """Set the problem's time and call its `update`, without assembling anything."""
        if time is not None and self.problem.time is not None:
            self.problem.time.value = time
        if time is not None and self.problem.update:
            self.problem.update(time)

    def move_to(self, time: float) -> None:
        """Set the time, and assemble the vectors and any matrices that vary."""
        self.set_time(time)
        if self._matrices_vary:
            self.matrices.refill(self.assembler.rows())
        self._assemble_vectors()

    def largest(self, values: Array | float) -> float:
        """Return the largest finite absolute value, over all ranks."""
        return float(
            self.comm.allreduce(np.max(np.abs(values), where=np.isfinite(values), initial=0), MPI.MAX)
        )

    def _assemble_vectors(self) -> None:
        fixed = self.matrices.fixed
        for bc in self.problem.bcs:
            bc.set(self._boundary.x.array)
        self.obstacle = self._obstacle()
        self.fixed_values = owned(self._boundary)[fixed]
        self.load = (
            load_vector(self._source) / self.matrices.lumped_mass
            if self._source
            else np.zeros(len(self.obstacle))
        )
        excess = self.largest(np.maximum(self.obstacle[fixed] - self.fixed_values, 0))
        if excess > _ROUNDING * self.largest(self.obstacle):
            raise InputError(
                f"the obstacle is above the boundary values, by up to {excess:.3g}: there is no solution."
            )
        self.obstacle[fixed] = -np.inf
