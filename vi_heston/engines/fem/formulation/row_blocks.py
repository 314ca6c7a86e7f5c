"""A dense matrix whose columns are smooth down each block of rows, except for a band. Products then cost n^1.5."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from vi_heston.arrays import Array

# The number of Chebyshev polynomials in the basis of a block.
_RANK = 16
# A matrix with no more rows than this stays dense.
_FEWEST_ROWS = 256
# The compression may change an entry by this much. The error falls off fast away from the band.
_TOLERANCE = 1e-11


class RowBlocks:
    """Compresses a dense matrix by blocks of rows, each of low rank outside a band of columns.

    Each block is a polynomial in the rows' `positions`, fitted by least squares, and dense in the columns where that
    is not enough. `rows` makes one block. The matrix acts on values of the size `scale`, and returns such.
    """

    def __init__(self, rows: Callable[[slice], Array], positions: Array, scale: Array) -> None:
        size = len(positions)
        height = size if size <= _FEWEST_ROWS else int(np.sqrt(_RANK * size))
        self._scale = scale[:, None]
        self._blocks = []
        moments = list[Array]()
        for start in range(0, size, height):
            block = rows(own := slice(start, start + height))
            basis = np.zeros((len(block), 0))
            band = slice(0, size)
            if _RANK < len(block) < size:
                x = positions[own]
                basis = np.linalg.qr(chebvander(2 * (x - x[0]) / np.ptp(x) - 1, _RANK - 1))[0]
                lost = (np.abs(block - basis @ (basis.T @ block)) / self._scale[own]).max(axis=0) * scale
                rough = np.flatnonzero(lost > _TOLERANCE)
                band = slice(rough[0], rough[-1] + 1) if len(rough) else slice(0, 0)
            dense = block[:, band].copy()
            block[:, band] = 0
            first = sum(map(len, moments))
            moments.append(basis.T @ block)
            self._blocks.append(
                (own, band, _flush_to_zero(dense), basis, slice(first, first + basis.shape[1]))
            )
        self._moments = _flush_to_zero(np.concatenate(moments))

    def __matmul__(self, values: Array) -> Array:
        values = values * self._scale
        moments = self._moments @ values
        product = np.empty(values.shape)
        for own, band, dense, basis, own_moments in self._blocks:
            product[own] = dense @ values[band] + basis @ moments[own_moments]
        return product / self._scale


def _flush_to_zero(matrix: Array) -> Array:
    """Set tiny entries to zero, since subnormal numbers would slow the products a hundredfold."""
    return np.where(np.abs(matrix) < 1e-100, 0.0, matrix)
