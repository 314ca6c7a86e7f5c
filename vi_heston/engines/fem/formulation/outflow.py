"""Upwinding beside a barrier that the drift leads away from, where the variance is too low to reach it.

The price has a layer there that no mesh resolves. Central elements would turn the barrier's value into a
sawtooth that travels inwards without decay. If a curve then reverses the drift, the sawtooth comes back as the
value that the barrier should have ended, alike on every grid.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from vi_heston.arrays import Array
from vi_heston.obstacle.operator import DiagonalTerm, Mat


class Outflow:
    """The least diffusion towards the barrier that keeps its value from counting with the wrong sign."""

    def __init__(self, operator: Any, on_barrier: Array) -> None:
        """`on_barrier` marks those of the operator's fixed nodes that lie on one. It may hold matrices or stencils."""
        self._operator, self.on_barrier = operator, on_barrier
        unit_price = 1 / operator.scale[operator.fixed]
        mass, *others = (operator.scale * self._times(matrix, unit_price) for matrix in operator.matrices)
        mass[operator.fixed] = 0
        self.nodes = np.flatnonzero(mass)
        """The owned nodes next to a barrier."""
        self._mass, self._couplings = mass[self.nodes], [other[self.nodes] for other in others]

    def _times(self, matrix: Mat, on_edge: Array) -> Array:
        given = np.zeros(len(self._operator.scale))
        given[self._operator.fixed] = on_edge * self.on_barrier
        return self._operator.times(matrix, given)

    def term(self, factors: Sequence[float], on_edge: Array) -> DiagonalTerm:
        """For a step whose matrices have these factors."""
        coupling = sum(factor * part for factor, part in zip(factors, self._couplings, strict=False))
        on_barrier = self._times(self._operator.mass, on_edge)[self.nodes] / self._mass
        return DiagonalTerm(self.nodes, np.maximum(coupling, 0), on_barrier)
