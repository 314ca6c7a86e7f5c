"""The L2 projection on the hat functions of an axis that degenerates at 0.

The covariance of a second factor with the spot or the variance goes like sqrt(y). With its values at the nodes, the
order in y would fall to beta + 1/2. Its projection has the same integrals against the hats, and keeps order 2.
"""

import numpy as np
import scipy

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation.weight import Weight

# A cell's effect on the projection falls fourfold with each cell, so those further away are left out.
_REACH = 24


class Projection:
    """Takes a function's values at the `samples` to its projection's values at the nodes `indices`."""

    def __init__(self, weight: Weight, nodes: Array, indices: Array) -> None:
        first = max(int(indices.min()) - _REACH, 0)
        near = nodes[first : indices.max() + _REACH + 1]
        self._wanted = indices - first
        # Under a steeper weight a projection swings. Another smooth factor changes it only at second order.
        shares, masses = weight.tempered(nodes[-1]).rule_for_roots(near)
        self.samples = (near[:-1, None] + np.diff(near)[:, None] * shares).ravel()
        self._hats = np.array([1 - shares, shares]) * masses
        bands = np.zeros((2, len(near)))
        bands[0, 1:] = (self._hats[0] * shares).sum(axis=1)
        bands[1, :-1] = (self._hats[0] * (1 - shares)).sum(axis=1)
        bands[1, 1:] += (self._hats[1] * shares).sum(axis=1)
        self._factored_mass = scipy.linalg.cholesky_banded(bands)

    def __call__(self, values: Array, axis: int) -> Array:
        """Project along one axis of the array. A function that does not vary along it stays as it is."""
        if values.shape[axis] == 1:
            return values
        by_sample = values.swapaxes(0, axis)
        on_lower, on_upper = np.einsum(
            "hcp,cpn->hcn", self._hats, by_sample.reshape(*self._hats.shape[1:], -1)
        )
        loads = np.zeros((len(on_lower) + 1, on_lower.shape[1]))
        loads[:-1] = on_lower
        loads[1:] += on_upper
        nodal = scipy.linalg.cho_solve_banded((self._factored_mass, False), loads, check_finite=False)
        return np.asarray(nodal[self._wanted].reshape(-1, *by_sample.shape[1:]).swapaxes(0, axis))
