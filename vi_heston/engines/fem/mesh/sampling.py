"""Samples a solution on a general mesh onto a tensor grid, on which prices, boundaries and checks work."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import scipy.sparse
from dolfinx import fem
from matplotlib.tri import Triangulation

from vi_heston.arrays import Array
from vi_heston.engines.fem.mesh.general import MeshPart
from vi_heston.engines.fem.mesh.gmsh_file import ROUND, halves
from vi_heston.obstacle.assembly import summed_over_ranks
from vi_heston.parallel import on_first_rank
from vi_heston.results import Field

_MOST_LINES = (1500, 200)
# Smaller cells count more by this power of their area, which keeps the mean gradient centred on a graded mesh.
_CENTRING_POWER = 0.75


def _lines(positions: Array, sizes: Array, most: int, pins: Sequence[float]) -> Array:
    """As close together as the smallest cells at each position, so that no refinement is lost."""
    knots = np.unique([positions.min(), *np.quantile(positions, np.linspace(0, 1, 201)), positions.max()])
    stretch = np.clip(np.searchsorted(knots, positions) - 1, 0, len(knots) - 2)
    smallest = np.full(len(knots) - 1, np.inf)
    np.minimum.at(smallest, stretch, sizes)
    count = np.append(0, np.cumsum(np.diff(knots) / np.minimum(smallest, sizes.max())))
    lines = np.interp(np.linspace(0, count[-1], int(np.clip(count[-1], 16, most)) + 1), count, knots)
    for pin in pins:
        if lines[0] < pin < lines[-1] and 0 < (nearest := np.argmin(np.abs(lines - pin))) < len(lines) - 1:
            lines[nearest] = pin
    return lines


class Sampler:
    """Each rank samples its own cells. Its methods take values at the part's nodes, ghosts too."""

    def __init__(self, part: MeshPart, strike: float, variances: Sequence[float]) -> None:
        self._part, self._strike, self._is_quadratic = part, strike, part.space.ufl_element().degree == 2
        self._triangles = part.cells if part.cells.shape[1] == 3 else halves(part.cells[:, ROUND[4]])
        corners = part.nodes[self._triangles]
        self._inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        self._to_nodes = scipy.sparse.csr_array(
            (
                np.repeat(np.abs(np.linalg.det(self._inverses)), 3) ** _CENTRING_POWER,
                (self._triangles.ravel(), np.repeat(np.arange(len(corners)), 3)),
            ),
            shape=(len(part.nodes), len(corners)),
        )
        self._total_share = summed_over_ranks(part.space, self._to_nodes.sum(axis=1))
        sizes = self._nodal_means(np.ptp(corners, axis=1))
        self._spots, self._variances = (
            self._lines_along(axis, sizes, pins) for axis, pins in enumerate(([1.0], variances[:8]))
        )
        self._locate(corners)
        self._cell_sizes = np.array([strike * self._linear(sizes[:, 0]), self._linear(sizes[:, 1])])

    def _nodal_means(self, by_triangle: Array) -> Array:
        sums = [summed_over_ranks(self._part.space, self._to_nodes @ column) for column in by_triangle.T]
        return np.column_stack(sums) / self._total_share[:, None]

    def _lines_along(self, axis: int, sizes: Array, pins: Sequence[float]) -> Array:
        part, own = self._part, slice(len(self._part.spots))
        gathered = part.comm.gather([part.nodes[own, axis], sizes[own, axis]])
        return on_first_rank(part.comm, lambda: _lines(*np.hstack(gathered), _MOST_LINES[axis], pins))  # type: ignore[call-arg]

    def _locate(self, corners: Array) -> None:
        nodes, points = self._part.nodes, np.stack(np.meshgrid(self._spots, self._variances), axis=-1)
        low, high = points[0, 0], points[-1, -1]
        inside = np.clip(points, low + 1e-12 * np.array([low[0], high[1]]), high * (1 - 1e-12))
        found = np.full(points.shape[:2], -1)
        if len(corners):
            finder = Triangulation(nodes[:, 0], nodes[:, 1], self._triangles).get_trifinder()
            found = np.asarray(finder(inside[..., 0], inside[..., 1]))
        self._is_own, self._count = found >= 0, np.ones(1)
        self._points, self._found = points[self._is_own], found[self._is_own]
        # A point on a side may be found by two ranks.
        self._count = self._gathered(np.ones(len(self._found)))
        self._vertices, self._arms = (
            self._triangles[self._found],
            self._points[:, None] - corners[self._found],
        )
        far = np.einsum("pd,pdk->pk", self._arms[:, 0], self._inverses[self._found])
        self._shares = np.column_stack([1 - far.sum(axis=1), far])

    def _gathered(self, at_own_points: Array) -> Array:
        values = np.zeros(self._is_own.shape)
        values[self._is_own] = at_own_points
        self._part.comm.Allreduce(MPI.IN_PLACE, values)
        return values / self._count

    def _linear(self, values: Array) -> Array:
        return self._gathered((self._shares * values[self._vertices]).sum(axis=1))

    def _prices(self, values: Array, contact: Array) -> Array:
        """At degree 1, recovered gradients correct the interpolation so that it follows the price's curvature."""
        if self._is_quadratic:
            function = fem.Function(self._part.space)
            function.x.array[:] = values
            cells = (self._found % max(len(self._part.cells), 1) // 4).astype(np.int32)
            return self._gathered(function.eval(np.pad(self._points, ((0, 0), (0, 1))), cells).ravel())
        rises = values[self._triangles[:, 1:]] - values[self._triangles[:, :1]]
        gradients = self._nodal_means(np.einsum("cdk,ck->cd", self._inverses, rises))
        bend = np.einsum("pv,pvd,pvd->p", self._shares, gradients[self._vertices], self._arms) / 2
        return self._linear(values) + self._gathered(np.where(contact[self._vertices].all(axis=1), 0, bend))

    def field(
        self, times: Array, values: Sequence[Array], theta: Sequence[Array], contact: Sequence[Array]
    ) -> Field:
        return Field(
            self._strike * self._spots,
            self._variances,
            times,
            np.array([self._prices(*frame) for frame in zip(values, contact, strict=True)]),
            np.array([self._linear(frame) for frame in theta]),
            np.array([self._linear(1.0 * frame) > 1 - 1e-6 for frame in contact]),
            self._cell_sizes,
        )
