"""One step's equation, and its residual without the obstacle."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from vi_heston.arrays import Array
from vi_heston.obstacle.backend import MASS, Backend, DiagonalTerm
from vi_heston.obstacle.resources import Mat, Resources


class Equation(NamedTuple):
    """(M + sum of factors[i] K_i) u + factors[0] (zeta(u) - M J u) = M known + load, with u given at fixed nodes."""

    name: str
    factors: tuple[float, ...]
    known: Array
    fixed_values: Array
    obstacle: Array | None
    load: Array | None = None
    is_kept: bool = True
    """Whether the solution is wanted for its own sake, and not only for the next step's."""


class GridTransfer(NamedTuple):
    """The matrices that take a residual to the next coarser grid, and a correction back."""

    restriction: Mat
    prolongation: Mat


class Operator:
    """A backend's matrices, and what an application may add to them. A subclass overrides the additions."""

    nonlocal_term: Callable[[Array], Array] | None = None
    """Gives the nodal values J u of a dense operator, which stays out of the sparse Jacobian."""
    nonlocal_norm = 0.0
    advice = "Use shorter time steps, or a larger penalty."
    """What to try when the nonlinear solve fails."""

    def __init__(self, backend: Backend, resources: Resources) -> None:
        self.backend = backend
        self.resources = resources
        self.comm = backend.comm
        self.fixed = backend.fixed

    def grid_transfers(self) -> list[GridTransfer]:
        """Return the transfers for geometric multigrid, from the finest grid down, where that pays."""
        return []

    def about_to_leave(self, before: Array, now: Array) -> Array | None:
        """Guess the nodes that the next step frees, from the last two contact sets."""
        return None

    def diagonal_term(self, factors: Sequence[float], fixed_values: Array) -> DiagonalTerm | None:
        """Return the term that stabilizes one step's equation, if it needs one."""
        return None


class Residual:
    """G(u) = A u - M known - load - factors[0] M J u, plus the diagonal term. Making it chooses the backend's A."""

    def __init__(self, operator: Operator, equation: Equation) -> None:
        self._operator = operator
        self._equation = equation
        operator.backend.combine(equation.factors)
        self._load = operator.backend.times(MASS, equation.known)
        if equation.load is not None:
            self._load += equation.load
        self._load[operator.fixed] = equation.fixed_values
        self.diagonal_term = operator.diagonal_term(equation.factors, equation.fixed_values)
        self.last_nonlocal_part: Array | float = 0.0

    def nonlocal_part(self, values: Array) -> Array:
        """Return factors[0] M J u, which is zero at the fixed nodes."""
        operator = self._operator
        assert operator.nonlocal_term is not None
        part = operator.backend.times(MASS, self._equation.factors[0] * operator.nonlocal_term(values))
        part[operator.fixed] = 0
        return part

    def __call__(self, values: Array) -> Array:
        residual = self._operator.backend.apply(values)
        residual -= self._load
        if term := self.diagonal_term:
            residual[term.nodes] += term.strength * (values[term.nodes] - term.target)
        if self._operator.nonlocal_term:
            self.last_nonlocal_part = self.nonlocal_part(values)
            residual -= self.last_nonlocal_part
        return residual

    def diagonal(self) -> Array:
        """Return the diagonal of G's sparse Jacobian."""
        diagonal = self._operator.backend.diagonal()
        if term := self.diagonal_term:
            diagonal[term.nodes] += term.strength
        return diagonal
