"""The error bars of Greeks and sensitivities, from their values on each of the three grids.

The constants come from scripts/studies/greek_coverage.py, on the seeds below its default first one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vi_heston.arrays import Array
from vi_heston.results.interpolation import at_points, running_max
from vi_heston.results.snapshot import Snapshot, linear

# Where the price is smooth: multiples of the gap between the two extrapolations, and of the correction; and the
# most corrections that grids which converge at all leave.
_OF_GAP, _OF_CORRECTION, _MOST_CORRECTIONS = 6.0, 0.2, 6.0
# Without the third grid's values.
_OF_CORRECTION_ALONE, _ROUGH_ALONE = 2.8, 4.5
# Beside the exercise region a derivative converges at first order, and erratically.
_OF_CHANGE = 1.0
# How far a node's error counts along the spot, and the share that the next line gets.
NEAR, _NEXT_LINE = 2, 0.5


def nearby(values: Array, next_line: float = _NEXT_LINE) -> Array:
    """One node may sit where the error changes sign, so its neighbours have a say."""
    along = running_max(np.abs(values), NEAR, axis=-1)
    return np.maximum(along, next_line * running_max(along, 1, axis=-2))


@dataclass(eq=False)
class DerivativeErrors:
    """`nodal` has, for the snapshot's first two or three grids, the quantities [quantity, variance, spot]."""

    snapshot: Snapshot
    nodal: Sequence[Array]

    @cached_property
    def _on_half_grid(self) -> Array:
        (fine, half, third), nodal = self.snapshot.fields, self.nodal
        first = (fine.onto(half, nodal[0]) - nodal[1]) / 3
        correction = nearby(first)
        error, change = _OF_CORRECTION_ALONE * correction, _ROUGH_ALONE * correction
        if len(nodal) == 3:
            coarseness = (len(fine.spots) - 1) / (len(third.spots) - 1)
            second = third.onto(half, fine.onto(third, nodal[0]) - nodal[2]) / (coarseness**2 - 1)
            gap, other = nearby(np.array([first - second, second]))
            error = np.minimum(_OF_GAP * gap, _MOST_CORRECTIONS * np.maximum(correction, other))
            error, change = (
                error + _OF_CORRECTION * correction,
                np.maximum(3 * correction, (coarseness + 1) * other),
            )
        if not self.snapshot.extrapolate:
            error += correction
        if half.contact[self.snapshot.kept].any():
            is_rough = Snapshot([half], self.snapshot.kept, False).smoothness < 1
            # A change as large as the value shows a layer that the grids do not resolve, and says less of the rest.
            change *= 1 + change / np.maximum(nearby(nodal[1]), change + 1e-300)
            error = np.where(is_rough, np.maximum(error, _OF_CHANGE * change), error)
        return error

    def __call__(self, spot: Array, variance: Array) -> Array:
        fine, half, _ = self.snapshot.fields
        quintic, cubic = (at_points(self.nodal[0], *fine.stencils(spot, variance, width)) for width in (6, 4))
        return linear(half, self._on_half_grid, spot, variance) + np.abs(quintic - cubic)
