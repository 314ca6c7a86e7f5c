"""One grid's obstacle problem for a correction, and the multigrid cycle through coarser grids."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.mesh.strip import every_second
from vi_heston.engines.fem.stencil import kernels
from vi_heston.engines.fem.stencil.operator import StencilOperator
from vi_heston.engines.fem.stencil.window import Window

# The share of the dropped fill that goes to the diagonal. Alone, a sweep has to treat smooth errors too.
_LUMPING_ALONE, _LUMPING_IN_A_CYCLE = 0.95, 0.5
# An axis with no more nodes than these is not coarsened, nor a grid.
_FEWEST_SPOTS, _FEWEST_LINES, _FEWEST_NODES = 16, 4, 600


def _kept(count: int, fewest: int) -> Array:
    return every_second(count) if count > fewest else np.arange(count)


def _between(fine: Array, coarse: Array) -> tuple[Array, Array]:
    """For each fine position: the place of the last coarse one up to it, and its share of the way to the next."""
    way = np.sign(coarse[-1] - coarse[0])
    place = np.interp(way * fine, way * coarse, np.arange(len(coarse)))
    return place.astype(np.uint32), (place % 1).astype(np.float32)


def _way(window: Window) -> int:
    """-1 if the spots fall along the window's arrays."""
    return -1 if window.backwards != window.strip.falling else 1


def _positions(window: Window) -> tuple[Array, Array]:
    """Those of the columns and of the lines, frame included, in the arrays' order."""
    strip, way = window.strip, -1 if window.backwards else 1
    spots, variances = (
        np.pad(lines, 1, "reflect", reflect_type="odd") for lines in (strip.spot_lines, strip.variance_lines)
    )
    return spots[:: _way(window)], variances[window.lines.start : window.lines.stop + 2][::way]


class _Transfer:
    """Takes a residual to the next coarser grid, and its correction back."""

    def __init__(self, fine: "Level", coarse: "Level") -> None:
        window = coarse.window
        self._along, self._across = map(_between, _positions(fine.window), _positions(window))
        # It is the price that is linear between two columns, and not the unknown.
        places, shares = self._along
        scale = np.pad(coarse.operator.spot_scale, 2, "edge")[:: _way(window)]
        left, right = (1 - shares) * scale[places + 1], shares * scale[places + 2]
        self._back_along = places, (right / (left + right)).astype(np.float32)
        self._forces, self._inverse_weight = window.blank(), window.blank()
        window.rising(self._inverse_weight)[1:-1] = 1 / window.rising(coarse.operator.row_weight)[1:-1]

    def restrict(self, fine: "Level", coarse: "Level") -> None:
        forces, lowest = (flat.reshape(-1, coarse.window.height) for flat in (self._forces, coarse.lowest))
        residual, weight = fine.update_residual(), fine.operator.row_weight
        kernels.restrict(residual, fine.lowest, fine.x, weight, self._along, self._across, forces, lowest)
        np.multiply(self._forces, self._inverse_weight, out=coarse.right)
        coarse.window.share(coarse.right, coarse.lowest)
        coarse.x[:] = 0

    def prolong(self, fine: "Level", coarse: "Level") -> None:
        correction = coarse.x.reshape(-1, coarse.window.height)
        kernels.prolong(correction, self._back_along, self._across, fine.lowest, fine.x)


class Level:
    """matrix x >= right and x >= lowest, with one of them an equality at each node. All is in single precision."""

    def __init__(self, operator: StencilOperator) -> None:
        self.operator, self.window = operator, operator.window
        size = self.window.size
        self.matrix, self._factors = (
            np.zeros((kernels.ROW_SUM + 1, size), np.float32),
            np.zeros((kernels.FACTORS, size), np.float32),
        )
        self.right, self.lowest, self.x, self.residual = np.zeros((4, size), np.float32)
        self.coarser: Level | None = None
        self._lumping = _LUMPING_ALONE

    def coarsen(self) -> None:
        """Add grids that keep every second line, for as long as that pays."""
        window, operator, strip = self.window, self.operator, self.window.strip
        columns, lines = _kept(strip.width, _FEWEST_SPOTS), _kept(len(strip.variance_lines), _FEWEST_LINES)
        if strip.total <= _FEWEST_NODES:
            return
        coarse = replace(
            strip,
            spot_lines=strip.spot_lines[columns],
            variance_lines=strip.variance_lines[lines],
            cuts=np.searchsorted(lines, strip.cuts),
        )
        self.coarser = Level(
            StencilOperator(
                Window(window.comm, coarse, window.backwards),
                operator.generator,
                operator.spot_scale[columns],
                operator.time,
                is_upwind=True,
            )
        )
        self._transfer, self._lumping = _Transfer(self, self.coarser), _LUMPING_IN_A_CYCLE
        self.coarser.coarsen()

    def give_up_speed(self) -> bool:
        """Go on without coarser grids and without lumping, which a strong drift can upset. False if it does already."""
        was_fast = bool(self.coarser or self._lumping)
        self.coarser, self._lumping, self._is_new = None, 0.0, True
        return was_fast

    def combine(self, factors: Sequence[float]) -> None:
        self.operator.combine(self.matrix, factors)
        self._is_new = True
        self.combine_coarser(factors)

    def combine_coarser(self, factors: Sequence[float]) -> None:
        if self.coarser:
            self.coarser.operator.move_to(self.operator.time)
            self.coarser.combine(factors)

    def update_residual(self) -> Array:
        kernels.defect(self.matrix, self.right, self.x, self.window.height, self.residual)
        return self.residual

    def _sweep(self, residual: Array) -> None:
        kernels.sweep(
            self.matrix,
            residual,
            self.lowest,
            self.x,
            self.window.height,
            self._lumping,
            self._is_new,
            self._factors,
        )
        self._is_new = False
        self.window.share(self.x)

    def improve(self, is_zero: bool) -> None:
        """One sweep, or one V-cycle if there are coarser grids. `is_zero` says that x is."""
        self._sweep(self.right if is_zero else self.update_residual())
        if coarse := self.coarser:
            self._transfer.restrict(self, coarse)
            coarse.improve(True)
            self._transfer.prolong(self, coarse)
            self._sweep(self.update_residual())
