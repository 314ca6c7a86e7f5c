"""The grid transfers for PETSc's geometric multigrid, which preconditions Newton's method on large tensor grids."""

from functools import reduce
from math import prod

import numpy as np
import scipy.sparse

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation.weight import Weight
from vi_heston.engines.fem.mesh.axis_order import reordered
from vi_heston.engines.fem.mesh.coarsening import AxisTransfer, coarsened
from vi_heston.engines.fem.mesh.layout import Layout, Ownership
from vi_heston.obstacle.matrices import Rows
from vi_heston.obstacle.operator import GridTransfer
from vi_heston.obstacle.resources import Mat, Resources
from vi_heston.parallel import Comm

# Multigrid pays from this many unknowns and spots on.
_SMALLEST = 8_000
_NARROWEST = 64
_COARSEST = 2_000


def _along_axis(transfer: AxisTransfer, weights: Array) -> scipy.sparse.csr_array:
    """Return the weights as a matrix indexed [fine node, coarse node]."""
    count = len(transfer.kept)
    columns = np.minimum(transfer.lower + np.arange(2)[:, None], count - 1)
    rows = np.broadcast_to(np.arange(len(transfer.lower)), columns.shape)
    matrix = scipy.sparse.csr_array(
        (weights.ravel(), (rows.ravel(), columns.ravel())), (rows.shape[1], count)
    )
    matrix.eliminate_zeros()
    return matrix


def _tensor_product(
    comm: Comm, factors: list[scipy.sparse.csr_array], fine: Ownership, coarse: Ownership
) -> Mat:
    """Return the Kronecker product of one matrix for each axis, from the coarse grid's nodes to the fine grid's."""
    parts = [matrix[own.start : own.stop] for matrix, own in zip(factors, fine.box(comm.rank), strict=True)]
    product = reduce(lambda a, b: scipy.sparse.kron(a, b, "csr"), reordered(parts))
    positions = np.unravel_index(product.indices, reordered([matrix.shape[1] for matrix in factors]))
    rows = scipy.sparse.csr_array(
        (product.data, coarse.numbers(reordered(positions)), product.indptr), product.shape
    )
    rows.sort_indices()
    return Rows(rows.indptr, rows.indices, []).matrix(comm, rows.data, prod(map(len, coarse.box(comm.rank))))


def grid_transfers(
    layout: Layout, weight: Weight, spot_scale: Array, resources: Resources
) -> list[GridTransfer]:
    """Return the transfers from the finest grid down. A coarse node stays with the rank that owns it on the finest."""
    axes, fine, comm = layout.axes, layout.ownership, layout.comm
    found: list[GridTransfer] = []
    if layout.total < _SMALLEST or layout.sizes[0] <= _NARROWEST:
        return found
    while prod(map(len, axes)) > _COARSEST and (
        coarser := coarsened(axes, layout.directions, weight, spot_scale)
    ):
        axes, spot_scale, transfers = coarser
        coarse = Ownership(
            [np.searchsorted(own.kept, cuts) for own, cuts in zip(transfers, fine.cuts, strict=True)]
        )
        weights = [own.restriction.copy() for own in transfers]
        # The edges in spot have equations of their own, which only the coarse edges take.
        in_spot = transfers[0]
        weights[0][0, 1:-1] *= in_spot.lower[1:-1] > 0
        weights[0][1] *= in_spot.lower < len(in_spot.kept) - 2
        prolongation = _tensor_product(
            comm, [_along_axis(own, own.prolongation) for own in transfers], fine, coarse
        )
        restriction = _tensor_product(comm, list(map(_along_axis, transfers, weights)), fine, coarse)
        found.append(GridTransfer(resources.keep(restriction.transpose()), resources.keep(prolongation)))
        fine = coarse
    return found
