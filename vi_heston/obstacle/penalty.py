"""The penalty operator zeta(u) = -(psi - u)+ / epsilon, applied at the nodes."""

import numpy as np

from vi_heston.arrays import Array


class Penalty:
    """One step solves G(u) - strength (psi - u)+ = 0, where G is linear and strength = dt / epsilon.

    That is min(G, G + strength (u - psi)) = 0. Dividing each branch by its own diagonal leaves the
    root alone, and makes the choice of branch safe against inexact linear solves, which cannot resolve
    the sign of u - psi when it is of the size of epsilon.
    """

    def __init__(self, obstacle: Array, strength: float, diagonal: Array) -> None:
        self.obstacle = obstacle
        self.strength = strength
        self.diagonal = diagonal

    def apply(self, u: Array, residual: Array, freed: Array | None = None) -> Array:
        """Add the penalty to G(u) in place, except at the `freed` nodes. Return the mask of the active nodes."""
        gap = u - self.obstacle
        active = gap * self.diagonal < residual
        if freed is not None:
            active &= ~freed
        np.putmask(gap, ~active, 0.0)
        gap *= self.strength
        residual += gap
        return active

    def jacobian_diagonal(self, active: Array) -> Array:
        """Return the diagonal of the penalized equation's Jacobian."""
        return self.diagonal + self.strength * active
