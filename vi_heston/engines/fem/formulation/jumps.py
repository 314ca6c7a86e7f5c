"""The jump integral E[u(S e^Z)]. It is one dense matrix along a mesh line, the same for every variance."""

from functools import partial

import numpy as np
import scipy

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation.row_blocks import RowBlocks
from vi_heston.engines.fem.mesh.layout import Layout
from vi_heston.problem import Jumps

# A cell counts as narrow only below this relative width.
_NARROW = 0.01


def _cell_curvature(spots: Array) -> "scipy.sparse.csr_array":
    """Return the matrix that gives u'' on each cell, as the mean of the second differences at the cell's ends."""
    widths = np.diff(spots)
    cells = len(spots) - 1
    slopes = scipy.sparse.diags_array([-1 / widths, 1 / widths], offsets=[0, 1], shape=(cells, cells + 1))
    spans = 2 / (widths[1:] + widths[:-1])
    bends = scipy.sparse.diags_array([-spans, spans], offsets=[0, 1], shape=(cells - 1, cells))
    # On cells that grow fast, far from the strike, the correction would amplify noise and is left out.
    gentle = np.where(spots[1:] < 1.5 * spots[:-1], 0.5, 0.0)
    means = scipy.sparse.diags_array([gentle[1:], gentle[:-1]], offsets=[-1, 0], shape=(cells, cells - 1))
    return (means @ bends @ slopes).tocsr()


class JumpIntegral:
    """Integrates u, taken as quadratic on each cell, exactly against the law of the jump.

    Beyond an edge u goes on as a straight line, or is the rebate if that edge is a barrier.
    """

    def __init__(self, jumps: Jumps, layout: Layout, scale: Array, on_barrier: tuple[bool, bool]) -> None:
        self.intensity = jumps.intensity
        self._layout = layout
        spots = layout.axes[0]
        self.knocked_out = np.zeros(len(spots))
        curvature = _cell_curvature(spots)
        self.matrix = RowBlocks(
            partial(self._rows, jumps, spots, curvature, on_barrier), np.log(spots), scale
        )
        self.knocked_out /= scale

    def _rows(
        self,
        jumps: Jumps,
        spots: Array,
        curvature: "scipy.sparse.csr_array",
        on_barrier: tuple[bool, bool],
        rows: slice,
    ) -> Array:
        """Return these rows of the matrix, and add their chances of jumping across a barrier to `knocked_out`.

        On a cell [a, b], u is its linear interpolant less u'' (S - a) (b - S) / 2. The expectation of that follows
        from the partial moments of order 0, 1 and 2.
        """
        origin = spots[rows, None]
        cuts = np.pad(np.log(spots / origin), ((0, 0), (1, 1)), constant_values=((0, 0), (-np.inf, np.inf)))
        chance, mean = jumps.partial_moments(0, cuts), origin * jumps.partial_moments(1, cuts)
        square = origin**2 * jumps.partial_moments(2, cuts[:, 1:-1])
        left, right = spots[:-1], spots[1:]
        bubble = (left + right) * mean[:, 1:-1] - left * right * chance[:, 1:-1] - square
        # On a narrow cell the bubble's moment is mostly rounding, and the law is as good as uniform.
        law_width = jumps.parameters[1] if jumps.law == "merton" else 1 / max(jumps.parameters[1:])
        is_narrow = right / left - 1 < min(_NARROW, law_width / 10)
        bubble = np.where(is_narrow, chance[:, 1:-1] * (right - left) ** 2 / 6, bubble)
        block = np.maximum(bubble, 0) / -2 @ curvature
        for outside, cell, is_barrier in ((0, 1, on_barrier[0]), (-1, -2, on_barrier[1])):
            if is_barrier:
                self.knocked_out[rows] += chance[:, outside]
            else:
                chance[:, cell] += chance[:, outside]
                mean[:, cell] += mean[:, outside]
        towards_right = (mean[:, 1:-1] - left * chance[:, 1:-1]) / (right - left)
        block[:, 1:] += towards_right
        block[:, :-1] += chance[:, 1:-1] - towards_right
        return block

    def __call__(self, values: Array) -> Array:
        """Return intensity x E[u(S e^Z); not knocked out] at the owned nodes."""
        by_spot = np.ascontiguousarray(self._layout.by_line(values).T)
        return self.intensity * self._layout.from_lines((self.matrix @ by_spot).T)
