"""Multiplies by a sum of Kronecker products X_t (x) F_t, one column at a time and in double precision."""

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.stencil.jit import inlined, kernel

_ONE, _TWO = np.uint64(1), np.uint64(2)


@inlined
def _column_product(
    along: Array, across: Array, is_used: Array, u: Array, column: int, height: int, work: Array
) -> None:
    """Put a column of the product into work[1]. work[0] takes each term's blend of three columns of u."""
    size, neighbours = np.uint64(across.shape[3]), across.shape[1]
    # No row reaches beyond the column, since the outermost ghosts are not swept.
    margin = np.uint64(height * (neighbours // 2) + 1)
    here = np.uint64(column) * size
    for k in range(size):
        work[1, k] = 0
    for t in range(len(across)):
        left, middle, right = along[column, t, 0], along[column, t, 1], along[column, t, 2]
        for k in range(size):
            work[0, k] = left * u[here - size + k] + middle * u[here + k] + right * u[here + size + k]
        for n in range(neighbours):
            if is_used[t, n]:
                shift = np.uint64(n * height)
                for j in range(size - _TWO * margin):
                    node, below = j + margin, j + shift
                    work[1, node] += (
                        across[t, n, 0, node] * work[0, below]
                        + across[t, n, 1, node] * work[0, below + _ONE]
                        + across[t, n, 2, node] * work[0, below + _TWO]
                    )


@kernel
def multiply(
    along: Array,
    across: Array,
    is_used: Array,
    u: Array,
    owned: Array,
    height: int,
    work: Array,
    product: Array,
) -> None:
    """Compute the product at the nodes of the box `owned`, for a ghosted u. It is 0 on the edges in spot."""
    place = np.uint64(0)
    for column in range(owned[0, 0], owned[0, 1]):
        _column_product(along, across, is_used, u, column, height, work)
        for plane in range(owned[1, 0], owned[1, 1]):
            start, count = plane * np.uint64(height) + owned[2, 0], owned[2, 1] - owned[2, 0]
            for k in range(count):
                product[place + k] = work[1, start + k]
            place += count


@kernel
def defect(
    along: Array,
    across: Array,
    is_used: Array,
    added: Array,
    x: Array,
    right: Array,
    swept: Array,
    height: int,
    work: Array,
    residual: Array,
) -> None:
    """Compute right - (matrix + diag(added)) x on the swept columns. An empty `added` stands for 0."""
    size = np.uint64(across.shape[3])
    for column in range(swept[0, 0], swept[0, 1]):
        _column_product(along, across, is_used, x, column, height, work)
        start = column * size
        if len(added):
            for k in range(size):
                work[1, k] += added[start + k] * x[start + k]
        for k in range(size):
            residual[start + k] = right[start + k] - work[1, k]
