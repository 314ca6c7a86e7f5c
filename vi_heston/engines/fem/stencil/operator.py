"""The pricing operator as stencils. It is `formulation/operator.py`'s, without PETSc's matrices."""

from collections.abc import Callable, Sequence

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation.damping import damping_bands
from vi_heston.engines.fem.formulation.generator import Generator
from vi_heston.engines.fem.formulation.outflow import Outflow
from vi_heston.engines.fem.stencil import kernels
from vi_heston.engines.fem.stencil.assembly import assemble
from vi_heston.engines.fem.stencil.window import Window
from vi_heston.parallel import collective_errors


def _add_upwinding(stencil: Array) -> None:
    """The least diffusion along each axis that outweighs the drift. Coarse corrections are unstable without it."""
    for along in (stencil, stencil.swapaxes(0, 1)):
        excess = np.maximum(along[::2].sum(axis=1).max(axis=0), 0) * (along[::2, 1] != 0)
        along[::2, 1] -= excess
        along[1, 1] += excess.sum(axis=0)


class StencilOperator:
    """`matrices` act on the price over `spot_scale`, and each row is divided by its lumped mass."""

    def __init__(
        self,
        window: Window,
        generator: Generator,
        spot_scale: Array,
        time: float,
        jumps: Callable[[Array], Array] | None = None,
        on_barrier: Array | None = None,
        is_upwind: bool = False,
    ) -> None:
        self.window, self.generator, self.spot_scale, self.time = window, generator, spot_scale, time
        self.nonlocal_term, self.on_barrier, self.fixed = jumps, on_barrier, window.strip.on_edge
        self._is_upwind = is_upwind
        self.matrices = np.zeros((len(generator.forms), kernels.ROW_SUM + 1, window.size))
        self.mass = self.matrices[0]
        self.row_weight = window.blank()
        """What each row was divided by."""
        self._assemble()

    @property
    def scale(self) -> Array:
        strip = self.window.strip
        return strip.from_stored(np.tile(self.spot_scale, len(strip.rows)))

    def _assemble(self) -> None:
        window, generator, strip, scale = self.window, self.generator, self.window.strip, self.spot_scale
        first = max(window.lines.start - 1, 0)
        variances = strip.variance_lines[first : window.lines.stop + 1]
        lines = slice(window.lines.start - first, window.lines.stop - first)
        with collective_errors(window.comm):
            stencils = assemble(strip.spot_lines, variances, generator.forms, generator.form_data(self.time))
        lumped_mass = stencils[0].sum(axis=(0, 1))
        if generator.damping:
            stencils[1][1] += generator.damping * lumped_mass * damping_bands(variances)[:, None]
        if self._is_upwind:
            _add_upwinding(stencils[1])
        weight = window.rising(self.row_weight)
        weight[:] = lumped_mass[:, lines] * scale[:, None]
        neighbours = np.array([scale[:-2], scale[1:-1], scale[2:]])[:, None, :, None] / weight[1:-1]
        for matrix in self.matrices:
            np.multiply(
                stencils.pop(0)[:, :, 1:-1, lines],
                neighbours,
                out=window.rising_stencil(matrix[:9])[:, :, 1:-1],
            )
        window.rising(self.mass[4])[[0, -1]] = 1
        self.matrices[:, kernels.ROW_SUM] = self.matrices[:, :9].sum(axis=1)
        self.outflow = None if self.on_barrier is None else Outflow(self, self.on_barrier)

    def move_to(self, time: float) -> None:
        if time != self.time and self.generator.model.varies_in_time:
            self.time = time
            self._assemble()

    def combine(self, target: Array, factors: Sequence[float]) -> None:
        """target = M + the sum of factors[i] K_i."""
        kernels.combine(self.mass, self.matrices[1], factors[0], target)
        if len(self.matrices) > 2:
            kernels.combine(target, self.matrices[2], factors[1], target)

    def times(self, matrix: Array, values: Array) -> Array:
        window = self.window
        kernels.add_product(
            matrix, window.put(values, window.blank()), 1.0, window.height, product := window.blank()
        )
        return window.own(product)
