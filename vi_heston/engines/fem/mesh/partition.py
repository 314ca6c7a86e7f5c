"""One rank's part of a mesh: a `Strip` of a tensor grid, or a `MeshPart` of any other."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation.generator import Form, FormData
from vi_heston.obstacle.operator import Rows
from vi_heston.parallel import Comm


class Partition(Protocol):
    """Arrays are in the solver's order, over the nodes that this rank owns. Spots are fractions of the strike.

    The stored order goes by variance and then by spot, whatever the number of ranks. This rank stores `numbers`.
    Every rank has to call each method.
    """

    @property
    def numbers(self) -> range: ...
    @property
    def spots(self) -> Array: ...
    @property
    def variances(self) -> Array: ...
    @property
    def on_edge(self) -> Array:
        """The places, among the owned nodes, of those on the lowest or the highest spot."""

    def assemble(self, comm: Comm, forms: Sequence[Form], data: FormData) -> Rows: ...
    def to_stored(self, values: Array) -> Array: ...
    def from_stored(self, values: Array) -> Array: ...


def even_cuts(count: int, ranks: int) -> Array:
    return count * np.arange(ranks + 1) // ranks
