"""Estimate the errors of Greeks and sensitivities from their values on two or three grids.

The constants come from scripts/studies/greek_coverage.py, on the seeds below its default first one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vi_heston.arrays import Array
from vi_heston.results.interpolation import at_points, running_max
from vi_heston.results.snapshot import Snapshot, linear

# Where the price is smooth, the error includes this multiple of the gap between the two extrapolations.
_GAP_FACTOR = 6.0
# Where the price is smooth, the error also includes this multiple of the Richardson correction.
_CORRECTION_FACTOR = 0.2
# Grids that converge at all leave an error of at most this many Richardson corrections.
_MAX_CORRECTIONS = 6.0
# With only two grids, the error is this multiple of the correction where the price is smooth.
_TWO_GRID_FACTOR = 2.8
# With only two grids, this multiple of the correction stands for the change beside the exercise region.
_TWO_GRID_BOUNDARY_FACTOR = 4.5
# Beside the exercise region a derivative converges erratically and at first order, so its error is at least this
# multiple of the change between the grids.
_CHANGE_FACTOR = 1.0
# A node's error also counts at this many nodes on each side in spot.
NEAR = 2
# A node's error counts with this weight on the adjacent variance lines.
_NEXT_LINE = 0.5


def nearby(values: Array, next_line: float = _NEXT_LINE) -> Array:
    """Return the largest magnitude near each node, since the error may change sign at the node itself.

    The maximum spans `NEAR` nodes each way in spot, and the adjacent variance lines with the weight `next_line`.
    """
    along = running_max(np.abs(values), NEAR, axis=-1)
    return np.maximum(along, next_line * running_max(along, 1, axis=-2))


@dataclass(eq=False)
class DerivativeErrors:
    """Estimate the errors of derivatives by comparing their Richardson corrections.

    `nodal` holds an array [quantity, variance, spot] for each of the snapshot's first two or three grids.
    """

    snapshot: Snapshot
    nodal: Sequence[Array]

    @cached_property
    def _on_half_grid(self) -> Array:
        """Return the error estimate at the nodes of the half grid.

        A quantity q on the grids of spacing h, 2h and r h gives two Richardson corrections:

            c1 = (q_h - q_2h) / 3,   c2 = (q_h - q_rh) / (r^2 - 1)
            error = min(a |c1 - c2|, b max(|c1|, |c2|)) + c |c1|

        Here |.| is `nearby`, and a, b and c are `_GAP_FACTOR`, `_MAX_CORRECTIONS` and `_CORRECTION_FACTOR`. With two
        grids the error is a multiple of |c1|. Without extrapolation it grows by |c1|. Beside the exercise region it is
        at least a first-order estimate from the change between the grids.
        """
        fine, half, third = self.snapshot.fields
        nodal = self.nodal
        first = (fine.onto(half, nodal[0]) - nodal[1]) / 3
        correction = nearby(first)
        error = _TWO_GRID_FACTOR * correction
        change = _TWO_GRID_BOUNDARY_FACTOR * correction
        if len(nodal) == 3:
            spacing_ratio = (len(fine.spots) - 1) / (len(third.spots) - 1)
            second = third.onto(half, fine.onto(third, nodal[0]) - nodal[2]) / (spacing_ratio**2 - 1)
            gap, other = nearby(np.array([first - second, second]))
            error = np.minimum(_GAP_FACTOR * gap, _MAX_CORRECTIONS * np.maximum(correction, other))
            error = error + _CORRECTION_FACTOR * correction
            change = np.maximum(3 * correction, (spacing_ratio + 1) * other)
        if not self.snapshot.extrapolate:
            error += correction
        if half.contact[self.snapshot.kept].any():
            is_near_boundary = Snapshot([half], self.snapshot.kept, False).smoothness < 1
            # A change as large as the value indicates an unresolved layer, so the estimate is up to doubled.
            change *= 1 + change / np.maximum(nearby(nodal[1]), change + 1e-300)
            error = np.where(is_near_boundary, np.maximum(error, _CHANGE_FACTOR * change), error)
        return error

    def __call__(self, spot: Array, variance: Array) -> Array:
        """Return the grid error at the points, plus the interpolation error |quintic - cubic|."""
        fine, half, _ = self.snapshot.fields
        quintic, cubic = (at_points(self.nodal[0], *fine.stencils(spot, variance, width)) for width in (6, 4))
        return linear(half, self._on_half_grid, spot, variance) + np.abs(quintic - cubic)
