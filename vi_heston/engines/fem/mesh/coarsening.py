"""Coarser tensor grids for multigrid, and the transfers between two grids along one axis."""

from math import prod
from typing import NamedTuple

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation.weight import Weight, lumped_masses

# An axis with no more nodes than these is not coarsened, nor is a grid.
_FEWEST_SPOTS = 16
_FEWEST_IN_A_FACTOR = 4
_FEWEST_NODES = 600


class AxisTransfer(NamedTuple):
    """Along one axis, in the solver's direction. Arrays but `kept` have an entry for each fine node."""

    kept: Array
    """The positions of the fine nodes that the coarse grid keeps."""
    lower: Array
    """The last coarse position up to the node. The next one is the other that it touches."""
    prolongation: Array
    """The weights of those two in the node's value: [2, node]."""
    restriction: Array
    """The weights of the node's residual in theirs."""


def _kept(sizes: list[int], only_spot: bool) -> list[Array]:
    """Keep every second node and the last. A second factor waits its turn, since it may hardly diffuse."""
    fewest = [_FEWEST_SPOTS, _FEWEST_IN_A_FACTOR, max(_FEWEST_IN_A_FACTOR, sizes[1])]
    if only_spot:
        fewest[1:] = sizes[1:]
    return [
        np.union1d(np.arange(0, size, 2), size - 1) if size > least else np.arange(size)
        for size, least in zip(sizes, fewest, strict=False)
    ]


def _transfer(nodes: Array, kept: Array, masses: Array, scale: Array) -> AxisTransfer:
    """Interpolate the price linearly, and sum residuals by the same hats. The unknown is the price over `scale`."""
    lower = np.searchsorted(kept, np.arange(len(nodes)), side="right") - 1
    pair = np.array([lower, np.minimum(lower + 1, len(kept) - 1)])
    left, right = nodes[kept[pair]]
    share = np.divide(nodes - left, right - left, out=np.zeros(len(nodes)), where=right != left)
    hats = np.array([1 - share, share])
    coarse_masses = np.bincount(pair.ravel(), (hats * masses).ravel())
    prolongation = hats * scale[kept[pair]]
    restriction = hats * masses * scale / (coarse_masses * scale[kept])[pair]
    return AxisTransfer(kept, lower, prolongation / prolongation.sum(axis=0), restriction)


def coarsened(
    axes: tuple[Array, ...],
    directions: tuple[int, ...],
    weight: Weight,
    spot_scale: Array,
    only_spot: bool = False,
) -> tuple[tuple[Array, ...], Array, list[AxisTransfer]] | None:
    """Return the next coarser grid's rising axes and spot scale, and the transfers; or None for a small grid."""
    sizes = list(map(len, axes))
    kept = _kept(sizes, only_spot)
    if prod(sizes) <= _FEWEST_NODES or list(map(len, kept)) == sizes:
        return None
    transfers = []
    for axis, (nodes, way) in enumerate(zip(axes, directions, strict=True)):
        scale = np.ones(len(nodes)) if axis else spot_scale
        masses = lumped_masses(nodes, weight.fitted(axis, nodes))
        transfers.append(_transfer(nodes[::way], kept[axis], masses[::way], scale[::way]))
    coarse = tuple(nodes[::way][own][::way] for nodes, way, own in zip(axes, directions, kept, strict=True))
    return coarse, spot_scale[:: directions[0]][kept[0]][:: directions[0]], transfers
