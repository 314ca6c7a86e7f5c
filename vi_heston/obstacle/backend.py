"""The interface between the nonlinear solve and a backend, which holds the matrices of a discrete problem.

All arrays are over the nodes that this rank owns, and every rank has to call each method.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from vi_heston.arrays import Array
from vi_heston.obstacle.penalty import Penalty
from vi_heston.obstacle.resources import Mat
from vi_heston.parallel import Comm

if (_scalar := np.dtype(PETSc.ScalarType)) != np.float64:
    raise ImportError(
        f"this PETSc computes in {_scalar}, and vi-heston needs one that is built for real numbers in double "
        "precision, such as pip's dolfinx-solver-real or conda's petsc=*=*real*"
    )

MASS = 0
"""The place of the mass matrix among a backend's matrices."""


class DiagonalTerm(NamedTuple):
    """The term strength (u - target), at some nodes."""

    nodes: Array
    strength: Array
    target: Array


class Smoother(Protocol):
    """Projected sweeps on a backend's step matrix A. They solve for a penalty only if it is stiff."""

    sweeps: int
    """How many sweeps of the finest grid it has made."""
    is_settled: bool
    """Whether the last round ended with its estimated error within the tolerance."""
    has_failed: bool
    """Whether it has given up on this step."""

    def start(self, term: DiagonalTerm | None, lag_rate: float) -> None:
        """Begin a step, in which A gains the `term`. A lagged term undoes the share `lag_rate` of each round."""

    def improve(self, u: Array, residual: Array, penalty: Penalty | None, tolerance: float) -> None:
        """Make one round of sweeps on `u`, whose unconstrained residual is given, to a root mean square error."""

    def solve_linearized(self, right: Array, active: Array, tolerance: float) -> Array | None:
        """Solve A x = right with x = 0 at the active nodes. Return None if the sweeps fail."""


class Backend(Protocol):
    """The mass M and the stiffness matrices K_i, and the step matrix A = M + the sum of factors[i] K_i.

    They act on the solution over `scale`. Each row is divided by its lumped mass, so that residuals have the
    solution's units however small a weight is. At the `fixed` nodes, whose values are given, a row is the identity
    in M and zero in the others.
    """

    comm: Comm
    total: int
    """The number of nodes on all ranks."""
    fixed: Array
    scale: Array
    mass_diagonal: Array

    def times(self, matrix: int, values: Array) -> Array:
        """Multiply by M, or by K_i if `matrix` is i from 1 on."""

    def combine(self, factors: Sequence[float]) -> None:
        """Choose the step matrix A. Factors beyond the last K_i are ignored."""

    def apply(self, values: Array) -> Array:
        """Multiply by A."""

    def diagonal(self) -> Array:
        """Return the diagonal of A."""

    def assembled(self) -> Mat:
        """Fill a PETSc matrix with A. It is the same object each time, and the caller may change its diagonal."""

    def smoother(self) -> Smoother | None:
        """Make the backend's own sweeps, if it has any."""

    def contact_set(self, active: Array) -> Array:
        """Return the nodes in contact with the obstacle, given those on which the penalty acts."""
