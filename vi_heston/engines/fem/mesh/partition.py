"""One rank's part of a mesh: a `Layout` of a tensor grid, or a `MeshPart` of any other."""

from typing import Protocol

import numpy as np

from vi_heston.arrays import Array
from vi_heston.parallel import Comm


class Partition(Protocol):
    """Arrays are in the solver's order, over the nodes that this rank owns. Spots are fractions of the strike.

    The stored order goes by the factors and then by the spot, whatever the number of ranks. Every rank has to call
    the two methods that change the order.
    """

    comm: Comm
    total: int
    dimension: int

    @property
    def numbers(self) -> range:
        """The nodes that this rank stores, in the stored order."""

    @property
    def on_edge(self) -> Array:
        """The places, among the owned nodes, of those on the lowest or the highest spot."""

    def coordinates(self, axis: int) -> Array: ...
    def to_stored(self, values: Array) -> Array: ...
    def from_stored(self, values: Array) -> Array: ...


def even_cuts(count: int, ranks: int) -> Array:
    """Return where to cut `count` things so that each rank gets about as many."""
    return count * np.arange(ranks + 1) // ranks
