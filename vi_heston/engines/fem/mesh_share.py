"""One rank's share of a user's mesh: a band of nodes in order of variance, and the cells that touch them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.assembly import Patch
from vi_heston.engines.fem.mesh_file import Mesh
from vi_heston.engines.fem.weight import SPOT_POINTS, VARIANCE_POINTS, Weight, gauss_rule, lagrange_basis

_POINTS, _CELLS_AT_ONCE = 10, 20_000


def _fitted_weights(weight: Weight, corners: Array, power: float, is_flipped: bool) -> Array:
    """The measure, fitted as on a tensor grid. It is singular like t^power, or (1 - t)^power if flipped."""
    (s, s_weights), (t, t_weights) = gauss_rule(_POINTS), gauss_rule(_POINTS, power)
    t_weights, t = t_weights / t**power, 1 - t if is_flipped else t
    # A triangle is a square whose top side has collapsed.
    is_triangle = corners.shape[1] == 3
    shapes = np.einsum("aj,bi->abji", [1 - t, t], [1 - s, s]).reshape(4, len(t), len(s))
    spot, y = np.einsum("cvd,vji->dcji", corners[:, [0, 1, 2, 2]] if is_triangle else corners, shapes)
    masses = weight.density(y) * np.exp(-weight.gamma * np.abs(np.log(spot))) / spot
    in_t = lagrange_basis(VARIANCE_POINTS, t) * t_weights[:, None]
    if is_triangle:
        in_t *= (1 - t)[:, None] / (1 - gauss_rule(VARIANCE_POINTS)[0])
    return (in_t.T @ masses @ (lagrange_basis(SPOT_POINTS, s) * s_weights[:, None])).reshape(len(corners), -1)


def cell_weights(weight: Weight, corners: Array) -> Array:
    touches = corners[..., 1] == 0
    on_side, on_corner = touches[:, 0] & touches[:, 1], touches[:, 2] & (corners.shape[1] == 3)
    weights = np.empty((len(corners), SPOT_POINTS * VARIANCE_POINTS))
    for chosen, power, is_flipped in (
        (on_side, weight.beta - 1, False),
        (on_corner, weight.beta, True),
        (~(on_side | on_corner), 0.0, False),
    ):
        cells = np.flatnonzero(chosen)
        for start in range(0, len(cells), _CELLS_AT_ONCE):
            part = cells[start : start + _CELLS_AT_ONCE]
            weights[part] = _fitted_weights(weight, corners[part], power, is_flipped)
    return weights


@dataclass(frozen=True, eq=False)
class Band:
    """`places` are the nodes' places in the stored order, and `solver_numbers` their numbers in the solver's."""

    cell: str
    nodes: Array
    cells: Array
    places: Array
    solver_numbers: Array
    numbers: range
    total: int
    owned: Array
    on_edge: Array

    @property
    def spots(self) -> Array:
        return self.nodes[self.owned, 0]

    @property
    def variances(self) -> Array:
        return self.nodes[self.owned, 1]

    def patches(self, weight: Weight) -> Iterator[Patch]:
        yield Patch(
            self.cell,
            self.nodes,
            self.cells,
            cell_weights(weight, self.nodes[self.cells]),
            self.solver_numbers,
            self.owned,
        )

    def to_stored(self, values: Array) -> Array:
        return values[np.argsort(self.owned)]

    def from_stored(self, values: Array) -> Array:
        return values[self.places[self.owned] - self.numbers.start]

    def drawing(self) -> tuple[Array, Array, Array]:
        return self.nodes, self.places, self.cells[self.places[self.cells].min(axis=1) >= self.numbers.start]


def split_mesh(mesh: Mesh, cuts: Array, falling: bool) -> list[Band]:
    """Within a band the solver's order runs along the spot, as on a strip."""
    nodes, places = mesh.in_spot, np.arange(len(mesh.nodes))
    owner = np.searchsorted(cuts, places, side="right") - 1
    in_order = np.lexsort((places, -nodes[:, 0] if falling else nodes[:, 0], owner))
    solver_numbers, is_edge = (
        np.argsort(in_order),
        np.isin(nodes[:, 0], [nodes[:, 0].min(), nodes[:, 0].max()]),
    )
    bands = []
    for rank in range(len(cuts) - 1):
        cells, own = (
            mesh.cells[(owner[mesh.cells] == rank).any(axis=1)],
            in_order[cuts[rank] : cuts[rank + 1]],
        )
        local, numbers = np.unique(cells), range(cuts[rank], cuts[rank + 1])
        shape = (mesh.cell, nodes[local], np.searchsorted(local, cells), local, solver_numbers[local])
        bands.append(
            Band(*shape, numbers, len(nodes), np.searchsorted(local, own), np.flatnonzero(is_edge[own]))
        )
    return bands
