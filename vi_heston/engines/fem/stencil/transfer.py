"""Takes a residual and its bounds to the next coarser grid, and the correction back. PETSc moves them between ranks."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.mesh.axis_order import spread
from vi_heston.engines.fem.mesh.coarsening import AxisTransfer
from vi_heston.engines.fem.mesh.layout import Ownership
from vi_heston.engines.fem.stencil.jit import kernel
from vi_heston.engines.fem.stencil.subdomain import Subdomain, star_forest, three_axes
from vi_heston.obstacle.resources import Resources

UNBOUNDED = np.float32(-1e30)
_ONE = np.uint64(1)


class _Axis(NamedTuple):
    """An `AxisTransfer` over a subdomain's ghosted nodes. `lower` counts within the coarse box that they touch."""

    lower: Array
    prolongation: Array
    restriction: Array


_ONE_PLANE = _Axis(np.zeros(1, np.uint64), np.array([[1], [0]], np.float32), np.array([[1], [0]], np.float32))


@kernel
def _restrict(
    residual: Array, lowest: Array, x: Array, box: Array, axes: tuple, work: Array, right: Array, bound: Array
) -> None:
    """Form the coarse problem for a correction. A node's bound is the tightest fine one that it touches (Mandel)."""
    (columns, column_hats, column_weights), (planes, plane_hats, plane_weights), (nodes, hats, weights) = axes
    sums, tightest = work[0], work[1]
    for i in range(box[0, 0], box[0, 1]):
        for p in range(box[1, 0], box[1, 1]):
            for k in range(len(sums)):
                sums[k], tightest[k] = 0, UNBOUNDED
            for k in range(box[2, 0], box[2, 1]):
                lower, room = nodes[k], lowest[i, p, k] - x[i, p, k]
                upper = lower + np.uint64(hats[1, k] > 0)
                sums[lower] += weights[0, k] * residual[i, p, k]
                sums[upper] += weights[1, k] * residual[i, p, k]
                tightest[lower], tightest[upper] = max(tightest[lower], room), max(tightest[upper], room)
            for a in range(np.uint64(1 + (column_hats[1, i] > 0))):
                for b in range(np.uint64(1 + (plane_hats[1, p] > 0))):
                    weight, column, plane = (
                        column_weights[a, i] * plane_weights[b, p],
                        columns[i] + a,
                        planes[p] + b,
                    )
                    for k in range(right.shape[2]):
                        right[column, plane, k] += weight * sums[k]
                        bound[column, plane, k] = max(bound[column, plane, k], tightest[k])


@kernel
def _prolong(coarse: Array, box: Array, axes: tuple, work: Array, lowest: Array, x: Array) -> None:
    """Add the interpolated correction to x, and keep x above its bound."""
    (columns, column_hats, _), (planes, plane_hats, _), (nodes, hats, _) = axes
    blend = work[0]
    for i in range(box[0, 0], box[0, 1]):
        for p in range(box[1, 0], box[1, 1]):
            for k in range(len(blend)):
                blend[k] = 0
            for a in range(np.uint64(1 + (column_hats[1, i] > 0))):
                for b in range(np.uint64(1 + (plane_hats[1, p] > 0))):
                    weight, column, plane = (
                        column_hats[a, i] * plane_hats[b, p],
                        columns[i] + a,
                        planes[p] + b,
                    )
                    for k in range(coarse.shape[2]):
                        blend[k] += weight * coarse[column, plane, k]
            for k in range(box[2, 0], box[2, 1]):
                step = hats[0, k] * blend[nodes[k]] + hats[1, k] * blend[nodes[k] + _ONE]
                x[i, p, k] = max(x[i, p, k] + step, lowest[i, p, k])


class Transfer:
    """Each rank restricts its own nodes into the box of coarse nodes that it touches, and prolongs from that box.

    A star forest ties the box to the coarse nodes' owners, which may be fewer ranks. A rank that owns none has no
    `coarse` subdomain. `margins` is the coarse grid's ghost width.
    """

    def __init__(
        self,
        fine: Subdomain,
        transfers: list[AxisTransfer],
        ownership: Ownership,
        margins: int,
        coarse: Subdomain | None,
        resources: Resources,
    ) -> None:
        self._fine = fine
        axes, touched = [], []
        for axis, (transfer, positions) in enumerate(zip(transfers, fine.positions, strict=True)):
            own, length = fine.layout.box[axis], fine.lengths[axis]
            lower, within = transfer.lower[positions], positions - fine.origins[axis]
            touched.append(np.arange(lower[0], min(lower[-1] + 2, len(transfer.kept))))
            weights = _Axis(np.zeros(length, np.uint64), *np.zeros((2, 2, length), np.float32))
            weights.lower[within] = lower - lower[0]
            weights.prolongation[:, within] = transfer.prolongation[:, positions]
            is_owned = (positions >= own.start) & (positions < own.stop)
            weights.restriction[:, within] = transfer.restriction[:, positions] * is_owned
            axes.append(weights)
        self._axes = tuple(map(tuple, three_axes(axes, _ONE_PLANE)))
        self._values, self._bounds = np.zeros((2, *three_axes(list(map(len, touched)), 1)), np.float32)
        self._work = np.zeros((2, len(touched[1]) + 1), np.float32)
        # The edges in spot keep their values.
        self._corrected = fine.in_grid.copy()
        self._corrected[0] += np.array([fine.positions[0][0] == 0, 0], np.uint64)
        self._corrected[0] -= np.array([0, fine.positions[0][-1] == fine.layout.sizes[0] - 1], np.uint64)
        owners = ownership.locate(
            [spread(own, axis, len(touched)) for axis, own in enumerate(touched)], margins
        )
        self._forest = resources.keep(star_forest(fine.comm, coarse.size if coarse else 0, None, *owners))

    def restrict(self, residual: Array, lowest: Array, x: Array, right: Array, bound: Array) -> None:
        """Fill the coarse `right` and `bound` at the owned nodes."""
        self._values[:] = right[:] = 0
        self._bounds[:] = bound[:] = UNBOUNDED
        arrays = (values.reshape(self._fine.shape) for values in (residual, lowest, x))
        _restrict(*arrays, self._fine.in_grid, self._axes, self._work, self._values, self._bounds)
        for leaves, roots, operation in ((self._values, right, MPI.SUM), (self._bounds, bound, MPI.MAX)):
            self._forest.reduceBegin(MPI.FLOAT, leaves, roots, operation)
            self._forest.reduceEnd(MPI.FLOAT, leaves, roots, operation)

    def prolong(self, correction: Array, lowest: Array, x: Array) -> None:
        """Correct x, at the ghosts too."""
        self._forest.bcastBegin(MPI.FLOAT, correction, self._values, MPI.REPLACE)
        self._forest.bcastEnd(MPI.FLOAT, correction, self._values, MPI.REPLACE)
        shape = self._fine.shape
        _prolong(
            self._values, self._corrected, self._axes, self._work, lowest.reshape(shape), x.reshape(shape)
        )
