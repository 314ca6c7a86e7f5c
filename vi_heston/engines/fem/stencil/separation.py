"""Writes a coefficient as a sum of products p(spot) q(factors), by cross approximation with full pivoting."""

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.stencil.jit import allocating_kernel

# What an entry may lose, once every row and column has been scaled to a largest entry of 1.
_TOLERANCE = 2e-14


@allocating_kernel
def _crosses(table: Array) -> list[tuple[Array, Array, bool]]:
    """Subtract the cross through the largest entry until nothing is left. Also say whether each p varies."""
    rows, columns = table.shape
    # A leverage spans many decades, and so does a variance.
    row_sizes, column_sizes = np.full(rows, 1e-300), np.full(columns, 1e-300)
    rest = np.empty((rows, columns))
    for i in range(rows):
        for k in range(columns):
            row_sizes[i] = max(row_sizes[i], abs(table[i, k]))
        for k in range(columns):
            rest[i, k] = table[i, k] / row_sizes[i]
            column_sizes[k] = max(column_sizes[k], abs(rest[i, k]))
    p, q, inverse = np.zeros(rows), np.zeros(columns), 1 / column_sizes
    crosses = []  # type: ignore[var-annotated]
    while True:
        largest, row = 0.0, 0
        for i in range(rows):
            own = 0.0
            for k in range(columns):
                rest[i, k] -= p[i] * q[k]
                own = max(own, abs(rest[i, k]) * inverse[k])
            if own > largest:
                largest, row = own, i
        if largest <= _TOLERANCE * (1 + len(crosses)):
            return crosses
        column = np.argmax(np.abs(rest[row]) * inverse)
        p, q = rest[:, column] / rest[row, column], rest[row].copy()
        of_spot = p * (row_sizes / row_sizes[row])
        crosses.append((of_spot, q * row_sizes[row], np.ptp(of_spot) > 0))


def separated(values: Array) -> list[tuple[Array | None, Array]]:
    """Return the products (p, q) for values whose first axis is the spot. A p of None is 1 at every spot."""
    if len(values) == 1:
        return [(None, values[0])]
    crosses = _crosses(np.ascontiguousarray(values).reshape(len(values), -1))
    return [(p if varies else None, q.reshape(values.shape[1:])) for p, q, varies in crosses]
