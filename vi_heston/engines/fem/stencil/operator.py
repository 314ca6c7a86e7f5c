"""The pricing operator as stencils. It is `formulation/operator.py`'s, without PETSc's matrices."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation.damping import damping_bands
from vi_heston.engines.fem.formulation.generator import FormData, Generator
from vi_heston.engines.fem.formulation.outflow import Outflow
from vi_heston.engines.fem.stencil import kernels
from vi_heston.engines.fem.stencil.assembly import Assembler
from vi_heston.engines.fem.stencil.window import Window
from vi_heston.obstacle.newton import Equation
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
        first = max(window.lines.start - 1, 0)
        self._variances = window.strip.variance_lines[first : window.lines.stop + 1]
        self._lines = slice(window.lines.start - first, window.lines.stop - first)
        data = generator.form_data(time)
        self._assembler = Assembler(window.strip.spot_lines, self._variances, generator.forms, data)
        for form in range(len(generator.forms)):
            self._assemble(form, data)
        self.outflow = None if on_barrier is None else Outflow(self, on_barrier)

    @property
    def scale(self) -> Array:
        strip = self.window.strip
        return strip.from_stored(np.tile(self.spot_scale, len(strip.rows)))

    def _assemble(self, form: int, data: FormData) -> None:
        """The mass comes first, and then the pricing form."""
        window, scale, matrix = self.window, self.spot_scale, self.matrices[form]
        with collective_errors(window.comm):
            stencil, weight = self._assembler.stencil(form, data), window.rising(self.row_weight)
        if form == 0:
            weight[:] = stencil.sum(axis=(0, 1))[:, self._lines] * scale[:, None]
            window.rising(self.mass[4])[[0, -1]] = window.rising(self.mass[kernels.ROW_SUM])[[0, -1]] = 1
        if form == 1 and self.generator.damping:
            bands = self.generator.damping * damping_bands(self._variances)[:, None, self._lines]
            stencil[1, :, :, self._lines] += weight / scale[:, None] * bands
        if form == 1 and self._is_upwind:
            _add_upwinding(stencil)
        kernels.lay_out(stencil, self._lines.start, scale, self.row_weight, *window.layout, matrix)

    def move_to(self, time: float) -> None:
        if self.generator.model.regime(time) != self.generator.model.regime(self.time):
            self.time = time
            self._assemble(1, self.generator.form_data(time))
            self.outflow = self.outflow and Outflow(self, self.outflow.on_barrier)

    def like(self, generator: Generator, jumps: Callable[[Array], Array] | None) -> "StencilOperator":
        """Another generator's, on the same nodes."""
        return StencilOperator(self.window, generator, self.spot_scale, self.time, jumps, self.on_barrier)

    def residual(self, equation: Equation, values: Array) -> Array:
        """Of the equation without its obstacle, in the window's layout."""
        window, factors, known = self.window, np.array(equation.factors), equation.known
        if self.nonlocal_term:
            known = known + factors[0] * self.nonlocal_term(values)
        u, past, work = self._work
        force = window.blank()
        if self.outflow:
            term, spread = self.outflow.term(equation.factors, equation.fixed_values), np.zeros(len(values))
            spread[term.nodes] = term.strength * (values[term.nodes] - term.target)
            window.put(spread, force)
        u, past = window.put(values, u), window.put(known, past)
        kernels.add_residual(self.matrices, factors, u, past, window.height, work, force)
        return force

    @cached_property
    def _work(self) -> Array:
        return np.zeros((3, self.window.size))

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
