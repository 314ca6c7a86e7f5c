"""Anderson's acceleration of a projected iteration: the mean of the last iterates whose changes cancel best."""

from mpi4py import MPI

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.stencil.jit import kernel
from vi_heston.engines.fem.stencil.subdomain import Subdomain

_MEMORY = 3


@kernel
def _record(
    x: Array, start: Array, owned: Array, slot: int, iterates: Array, changes: Array, products: Array
) -> None:
    """Keep the newest iterate and its change, and compute that change's products with all that are kept."""
    iterate, change = iterates[slot], changes[slot]
    for k in range(len(x)):
        iterate[k], change[k] = x[k], (x[k] - start[k]) * owned[k]
    first = second = third = 0.0
    for k in range(len(x)):
        new = np.float64(change[k])
        first += new * changes[0, k]
        second += new * changes[1, k]
        third += new * changes[2, k]
    products[0], products[1], products[2] = first, second, third


@kernel
def _mix(
    products: Array, count: int, gram: Array, iterates: Array, lowest: Array, x: Array, start: Array
) -> None:
    """Solve the least-squares problem for the weights by its normal equations, and project the mean on the bound."""
    new, one, two = (count - 1) % _MEMORY, (count - 2) % _MEMORY, (count - 3) % _MEMORY
    for other in range(_MEMORY):
        gram[new, other] = gram[other, new] = products[other]
    first = second = 0.0
    r1, r2 = gram[new, new] - gram[new, one], gram[new, new] - gram[new, two]
    a11, a22 = r1 - gram[new, one] + gram[one, one], r2 - gram[new, two] + gram[two, two]
    a12 = r1 - gram[new, two] + gram[one, two]
    determinant = a11 * a22 - a12 * a12
    if count > 2 and determinant > 1e-8 * a11 * a22:
        first, second = (r1 * a22 - r2 * a12) / determinant, (r2 * a11 - r1 * a12) / determinant
    elif count > 1 and a11 > 0:
        first = r1 / a11
    older, oldest = iterates[one], iterates[two]
    c1, c2 = np.float32(first), np.float32(second)
    for k in range(len(x)):
        value = x[k] + c1 * (older[k] - x[k]) + c2 * (oldest[k] - x[k])
        x[k] = start[k] = value if value > lowest[k] else lowest[k]


class Anderson:
    """Accelerates the iterates in the ghosted array `x`, and keeps them above `lowest`."""

    def __init__(self, subdomain: Subdomain, x: Array, lowest: Array) -> None:
        self._comm = subdomain.comm
        self._total = subdomain.layout.total
        self._x, self._lowest = x, lowest
        self._start, self._owned = np.zeros((2, subdomain.size), np.float32)
        self._owned[subdomain.places] = 1
        self._iterates, self._changes = np.zeros((2, _MEMORY, subdomain.size), np.float32)
        self._gram = np.zeros((_MEMORY, _MEMORY))
        self._products = np.zeros(_MEMORY)

    def restart(self) -> None:
        """Take x as the first guess."""
        self._start[:] = self._x
        self._count = 0

    def record(self) -> float:
        """Take x as the next iterate. Return the root mean square of its change over all ranks."""
        slot = self._count % _MEMORY
        self._count += 1
        _record(self._x, self._start, self._owned, slot, self._iterates, self._changes, self._products)
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, self._products)
        return float((float(self._products[slot]) / self._total) ** 0.5)

    def mix(self) -> None:
        """Replace x by the accelerated iterate."""
        _mix(self._products, self._count, self._gram, self._iterates, self._lowest, self._x, self._start)
