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
        self.obstacle, self.strength, self.diagonal = obstacle, strength, diagonal

    def apply(self, u: Array, residual: Array, freed: Array | None = None) -> tuple[Array, Array]:
        """Add the penalty to G(u) in place. Returns the active nodes and each node's distance from its root."""
        gap = u - self.obstacle
        distance = residual / self.diagonal
        active = gap < distance if freed is None else (gap < distance) & ~freed
        held = np.flatnonzero(active)
        residual[held] += self.strength * gap[held]
        distance[held] = residual[held] / (self.diagonal[held] + self.strength)
        return active, distance
