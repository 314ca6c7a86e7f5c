"""The volatilities that multiply the short rate's mixed derivatives, integrated against the hats in variance.

They go like sqrt(y). With their values at the nodes, the order in variance would fall to beta + 1/2.
"""

from mpi4py import MPI

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation.weight import Weight
from vi_heston.engines.fem.mesh.strip import Strip
from vi_heston.parallel import Comm


def _to_lines(on_lower: Array, on_upper: Array) -> Array:
    """The sums over the two cells of each line, along the first axis."""
    others = [(0, 0)] * (on_lower.ndim - 1)
    return np.pad(on_lower, [(0, 1), *others]) + np.pad(on_upper, [(1, 0), *others])


class VarianceHats:
    """Functions are given at the `samples`, indexed [cell, point, spot]. Answers are on the rank's own lines."""

    def __init__(self, comm: Comm, strip: Strip, weight: Weight) -> None:
        lines, self._comm, self._own = strip.variance_lines, comm, slice(strip.rows.start, strip.rows.stop)
        self._below, self._above = (
            rank if 0 <= rank < comm.size else MPI.PROC_NULL for rank in (comm.rank - 1, comm.rank + 1)
        )
        # Under a steeper weight a projection swings. Another smooth factor changes it only at second order.
        (shares, masses), self._heights = (
            weight.tempered(lines[-1]).rule_for_roots(lines),
            np.diff(lines)[:, None],
        )
        self.samples = (lines[:-1, None] + self._heights * shares)[:, :, None]
        self._hats = np.array([1 - shares, shares]) * masses
        overlaps, pivots = (
            (self._hats[0] * shares).sum(axis=1),
            _to_lines(*(self._hats * [1 - shares, shares]).sum(axis=2)),
        )
        for line, overlap in enumerate(overlaps):
            pivots[line + 1] -= overlap * (overlap / pivots[line])
        self._pivots = pivots[:, None]
        self._upwards, self._downwards = (
            -(np.pad(overlaps, padding) / pivots)[self._own] for padding in ((1, 0), (0, 1))
        )

    def _integrals(self, values: Array) -> Array:
        """Against each cell's lower and upper hat."""
        return np.asarray(np.einsum("hcp,cps->hcs", self._hats, values))

    def _sweep(self, values: Array, factors: Array, source: int, target: int) -> None:
        """Each line gains its factor times the line before. A rank waits only to pass on its last line."""
        for line in range(1, len(values)):
            values[line] += factors[line] * values[line - 1]
        if self._comm.size > 1:
            reach, before = np.cumprod(factors), np.zeros(values.shape[1:])
            self._comm.Recv(before, source)
            self._comm.Send(np.ascontiguousarray(values[-1] + reach[-1] * before), target)
            values += np.multiply.outer(reach, before)

    def _over_mass(self, loads: Array) -> Array:
        """Thomas's algorithm, in place, for loads that are already divided by its pivots."""
        self._sweep(loads, self._upwards, self._below, self._above)
        self._sweep(loads[::-1], self._downwards[::-1], self._above, self._below)
        return loads

    def projected(self, values: Array) -> Array:
        """The nearest piecewise linear function in the weight's norm: [line, spot]."""
        return self._over_mass((_to_lines(*self._integrals(values)) / self._pivots)[self._own])

    def slope_weights(self, values: Array) -> Array:
        """For `projected_slope`: those of the rises from the line below and to the line above."""
        on_lower, on_upper = self._integrals(values) / self._heights
        weights = np.array([_to_lines(0 * on_upper, on_upper), _to_lines(on_lower, 0 * on_lower)])
        return (weights / self._pivots)[:, self._own, None]

    def projected_slope(self, weights: Array, u: Array) -> Array:
        """The projection of a function times u_y, from the function's `slope_weights`: [line, plane, spot]."""
        lines = np.zeros((len(u) + 2, *u.shape[1:]))
        lines[1:-1] = u
        self._comm.Sendrecv(lines[1], self._below, recvbuf=lines[-1], source=self._above)
        self._comm.Sendrecv(lines[-2], self._above, recvbuf=lines[0], source=self._below)
        rises = np.diff(lines, axis=0)
        return self._over_mass(weights[0] * rises[:-1] + weights[1] * rises[1:])
