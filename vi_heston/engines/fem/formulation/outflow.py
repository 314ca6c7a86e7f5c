"""Upwinding beside a barrier that the drift leads away from, where the variance is too low to reach it.

The price has a layer there that no mesh resolves. Central elements would turn the barrier's value into a
sawtooth that travels inwards without decay. If a curve then reverses the drift, the sawtooth comes back as the
value that the barrier should have ended, alike on every grid.
"""

from collections.abc import Sequence

import numpy as np

from vi_heston.arrays import Array
from vi_heston.obstacle.backend import MASS, Backend, DiagonalTerm


class Outflow:
    """The least diffusion towards the barrier that keeps its value from counting with the wrong sign."""

    def __init__(self, backend: Backend, matrices: int, on_barrier: Array) -> None:
        """Find the nodes beside a barrier. `on_barrier` marks those of the fixed nodes that lie on one."""
        self._backend = backend
        self._on_barrier = on_barrier
        unit_price = 1 / backend.scale[backend.fixed]
        mass, *others = (backend.scale * self._times(matrix, unit_price) for matrix in range(matrices))
        mass[backend.fixed] = 0
        self._nodes = np.flatnonzero(mass)
        self._mass = mass[self._nodes]
        self._couplings = [other[self._nodes] for other in others]

    def _times(self, matrix: int, on_edge: Array) -> Array:
        given = np.zeros(len(self._backend.scale))
        given[self._backend.fixed] = on_edge * self._on_barrier
        return self._backend.times(matrix, given)

    def term(self, factors: Sequence[float], on_edge: Array) -> DiagonalTerm:
        """Return the term for a step whose matrices have these factors, and whose edges have these values."""
        coupling = sum(factor * part for factor, part in zip(factors, self._couplings, strict=False))
        on_barrier = self._times(MASS, on_edge)[self._nodes] / self._mass
        return DiagonalTerm(self._nodes, np.maximum(coupling, 0), on_barrier)
