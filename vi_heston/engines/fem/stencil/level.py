"""One grid's obstacle problem for a correction, and the monotone multigrid cycle through coarser grids."""

from collections.abc import Sequence
from math import prod

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.mesh.coarsening import coarsened
from vi_heston.engines.fem.mesh.layout import Layout
from vi_heston.engines.fem.mesh.process_grid import process_grid
from vi_heston.engines.fem.stencil import incomplete_lu
from vi_heston.engines.fem.stencil.matrices import KroneckerMatrices
from vi_heston.engines.fem.stencil.subdomain import Subdomain
from vi_heston.engines.fem.stencil.transfer import Transfer
from vi_heston.obstacle.resources import Resources
from vi_heston.parallel import collective_errors, first_ranks

# The relaxation of modified ILU, by dimension. Without coarser grids, a sweep has to treat smooth errors too. In three
# dimensions much more fill is dropped, and a larger share of it makes the sweep unstable.
_RELAXATION_ALONE = {2: 0.95, 3: 0.3}
_RELAXATION_IN_A_CYCLE = {2: 0.5, 3: 0.3}
# A coarse grid goes to fewer ranks once each would have fewer nodes than these.
_NODES_PER_RANK = 4_000
# A sweep takes the step beyond a seam to be this share of the step beside it, as in optimized Schwarz methods.
_ROBIN = np.float32(0.6)
_NOTHING = np.zeros(0, np.float32)


def _fold_seams(across: Array, subdomain: Subdomain) -> None:
    """Give the sweep Robin conditions at the seams in the factors. `across` is [plane, term, line, entry, node]."""
    layout = subdomain.layout
    for axis, by_position in enumerate((across.transpose(4, 3, 0, 1, 2), across.swapaxes(1, 2)), 1):
        if axis < layout.dimension and layout.process_grid[axis] > 1:
            first, stop = subdomain.swept[-axis].tolist()
            if subdomain.in_grid[-axis, 0] < first:
                by_position[first, 1] += _ROBIN * by_position[first, 0]
            if subdomain.in_grid[-axis, 1] > stop:
                by_position[stop - 1, 1] += _ROBIN * by_position[stop - 1, 2]


class Level:
    """A x >= right and x >= lowest, with one of them an equality at each node. The arrays are in single precision."""

    def __init__(self, matrices: KroneckerMatrices) -> None:
        self.matrices = matrices
        self.subdomain = subdomain = matrices.subdomain
        self.right, self.lowest, self.x, self.residual = np.zeros((4, subdomain.size), np.float32)
        self._factors = tuple(incomplete_lu.blank_factors(subdomain.shape, subdomain.layout.dimension))
        self._added = _NOTHING
        self._relaxation = _RELAXATION_ALONE[subdomain.layout.dimension]
        self.transfer: Transfer | None = None
        self._coarser: Level | None = None
        """The next coarser grid, if there is one and this rank has a part of it."""

    def coarsen(self, resources: Resources) -> None:
        """Add coarser grids, for as long as that pays."""
        matrices, layout = self.matrices, self.subdomain.layout
        # Across a seam in the spot, a sweep leaves errors that are smooth in the spot alone. The next grid then keeps
        # all lines, and has each of them on one rank.
        has_seam = layout.process_grid[0] > 1
        coarser = coarsened(
            layout.axes, layout.directions, matrices.generator.weight, matrices.spot_scale, has_seam
        )
        if coarser is None:
            return
        axes, spot_scale, transfers = coarser
        sizes = list(map(len, axes))
        ranks = process_grid(sizes, min(layout.comm.size, max(prod(sizes) // _NODES_PER_RANK, 1)), False)
        shared = None
        with collective_errors(layout.comm):
            if comm := resources.enter_context(first_ranks(layout.comm, prod(ranks))):
                coarse = resources.enter_context(Layout(comm, axes, layout.directions, ranks))
                self._coarser = Level(
                    KroneckerMatrices(
                        Subdomain(coarse), matrices.generator, spot_scale, matrices.time, is_upwind=True
                    )
                )
                self._coarser.coarsen(resources)
                shared = coarse.ownership, coarse.ghost_width
        ownership, ghost_width = layout.comm.bcast(shared)
        below = self._coarser.subdomain if self._coarser else None
        self.transfer = Transfer(self.subdomain, transfers, ownership, ghost_width, below, resources)
        self._relaxation = _RELAXATION_IN_A_CYCLE[layout.dimension]

    def fall_back_on_single_grid(self) -> bool:
        """Drop the coarser grids and the relaxation, which a strong drift can upset. Return whether it had either."""
        had_either = bool(self.transfer or self._relaxation)
        self.transfer = self._coarser = None
        self._relaxation = 0.0
        self._is_new = True
        return had_either

    def start(self, added: Array | None = None) -> None:
        """Begin a step, whose matrix has been combined. The ghosted array `added` joins its diagonal."""
        step = self.matrices.step
        by_plane = step.reshape(*step.shape[:3], *self.subdomain.shape[1:]).transpose(3, 0, 1, 2, 4)
        across = by_plane.astype(np.float32, order="C")
        if self.subdomain.comm.size > 1:
            _fold_seams(across, self.subdomain)
        self._across = across.reshape(*across.shape[:2], -1)
        self._added = _NOTHING if added is None else added
        self._is_new = True
        self.start_coarser(self.matrices.time, self.matrices.factors)

    def start_coarser(self, time: float, factors: Sequence[float]) -> None:
        if self._coarser:
            self._coarser.matrices.move_to(time)
            self._coarser.matrices.combine(factors)
            self._coarser.start()

    def update_residual(self) -> Array:
        return self.matrices.defect(self._added, self.x, self.right, self.residual)

    def _sweep(self, residual: Array) -> None:
        arrays = self.matrices.single_along, self._across, self._added, residual, self.lowest, self.x
        incomplete_lu.sweep(*arrays, self.subdomain.swept, self._relaxation, self._is_new, *self._factors)
        self.last_defect = residual
        self._is_new = False
        self.subdomain.exchange(self.x)

    def improve(self, is_zero: bool) -> None:
        """Make one sweep, or one V-cycle if there are coarser grids. `is_zero` says that x is."""
        self._sweep(self.right if is_zero else self.update_residual())
        if self.transfer is None:
            return
        coarse = self._coarser
        right, lowest, correction = (coarse.right, coarse.lowest, coarse.x) if coarse else (_NOTHING,) * 3
        self.transfer.restrict(self.update_residual(), self.lowest, self.x, right, lowest)
        if coarse:
            coarse.subdomain.exchange(right, lowest)
            correction[:] = 0
            coarse.improve(True)
        self.transfer.prolong(correction, self.lowest, self.x)
        self._sweep(self.update_residual())
