"""The DOLFINx backend: a generator's forms, compiled by FFCx and assembled into PETSc's matrices."""

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation.damping import damping_bands
from vi_heston.engines.fem.formulation.generator import Generator
from vi_heston.engines.fem.mesh import patches
from vi_heston.engines.fem.mesh.axis_order import spread
from vi_heston.engines.fem.mesh.general import MeshPart
from vi_heston.engines.fem.mesh.layout import Layout
from vi_heston.engines.fem.mesh.partition import Partition
from vi_heston.obstacle.matrices import Rows, SparseMatrices
from vi_heston.obstacle.resources import Resources


def _add_damping(rows: Rows, layout: Layout, rate: float) -> None:
    """Add the bands of `damping.py` to the pricing form, times each row's lumped mass."""
    masses, lengths = np.add.reduceat(rows.entries[0], rows.starts[:-1]), np.diff(rows.starts)
    positions = [spread(np.array(own), axis, layout.dimension) for axis, own in enumerate(layout.box)]
    inner = np.clip(positions[1], 1, layout.sizes[1] - 2)
    for offset, band in enumerate(damping_bands(layout.axes[1])[:: layout.directions[1]], -1):
        numbers = layout.ownership.numbers([positions[0], inner + offset, *positions[2:]]).ravel()
        places = np.flatnonzero(rows.columns == np.repeat(numbers, lengths))
        own_rows = np.searchsorted(rows.starts, places, side="right") - 1
        rows.entries[1][places] += (rate * masses * layout.at_nodes(1, band))[own_rows]


class DolfinxBackend(SparseMatrices):
    """A `Backend` for a generator on any mesh. `scale` is the unknown's unit at the owned nodes."""

    def __init__(
        self, partition: Partition, generator: Generator, scale: Array, resources: Resources, time: float
    ) -> None:
        self._partition = partition
        self._generator = generator
        self._time = time
        super().__init__(partition.comm, self._rows(), partition.on_edge, resources, scale)

    def _rows(self) -> Rows:
        generator, partition = self._generator, self._partition
        if isinstance(partition, MeshPart):
            return partition.assemble(generator.forms, generator, self._time)
        assert isinstance(partition, Layout)
        rows = patches.assemble(partition, generator.forms, generator, self._time)
        if generator.damping:
            _add_damping(rows, partition, generator.damping)
        return rows

    def move_to(self, time: float) -> bool:
        has_changed = self._generator.regime(time) != self._generator.regime(self._time)
        if has_changed:
            self._time = time
            self.refill(self._rows())
        return bool(has_changed)
