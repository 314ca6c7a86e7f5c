"""This module samples a general mesh's solution on a tensor grid, on which prices, boundaries and checks work."""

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

# The tensor grid has at most this many cells in the spot and in the variance.
_MOST_LINES = (1500, 200)
# Smaller cells count more by this power of their area, which keeps the mean gradient centred on a graded mesh.
_CENTRING_POWER = 0.75


def _lines(positions: Array, sizes: Array, most: int, pins: Sequence[float]) -> Array:
    """Return lines as close together as the smallest cells at each position, so that no refinement is lost.

    There are at most `most` cells between them, and the line nearest to each pin is moved onto it.
    """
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
    """Interpolates values on a general mesh to a tensor grid.

    Each rank samples its own cells. The methods take values at the part's nodes, ghosts too.
    """

    def __init__(self, part: MeshPart, strike: float, variances: Sequence[float]) -> None:
        self._part = part
        self._strike = strike
        self._is_quadratic = part.space.ufl_element().degree == 2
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
        self._total_weight = summed_over_ranks(part.space, self._to_nodes.sum(axis=1))
        sizes = self._nodal_means(np.ptp(corners, axis=1))
        self._spots, self._variances = (
            self._lines_along(axis, sizes, pins) for axis, pins in enumerate(([1.0], variances[:8]))
        )
        self._locate(corners)
        self._cell_sizes = np.array([strike * self._linear(sizes[:, 0]), self._linear(sizes[:, 1])])

    def _nodal_means(self, by_triangle: Array) -> Array:
        """Return at each node the weighted mean of the values on the triangles around it."""
        sums = [summed_over_ranks(self._part.space, self._to_nodes @ column) for column in by_triangle.T]
        return np.column_stack(sums) / self._total_weight[:, None]

    def _lines_along(self, axis: int, sizes: Array, pins: Sequence[float]) -> Array:
        """Choose the tensor grid's lines along one axis on the first rank, and return them on all."""
        part = self._part
        own = slice(len(self._part.spots))
        gathered = part.comm.gather([part.nodes[own, axis], sizes[own, axis]])
        return on_first_rank(part.comm, lambda: _lines(*np.hstack(gathered), _MOST_LINES[axis], pins))  # type: ignore[call-arg]

    def _locate(self, corners: Array) -> None:
        """Find the grid's points that lie in this rank's triangles, and their barycentric coordinates."""
        nodes = self._part.nodes
        points = np.stack(np.meshgrid(self._spots, self._variances), axis=-1)
        low, high = points[0, 0], points[-1, -1]
        inside = np.clip(points, low + 1e-12 * np.array([low[0], high[1]]), high * (1 - 1e-12))
        found = np.full(points.shape[:2], -1)
        if len(corners):
            finder = Triangulation(nodes[:, 0], nodes[:, 1], self._triangles).get_trifinder()
            found = np.asarray(finder(inside[..., 0], inside[..., 1]))
        self._is_own = found >= 0
        self._count = np.ones(1)
        self._points = points[self._is_own]
        self._found = found[self._is_own]
        # A point on a side may be found by two ranks.
        self._count = self._gathered(np.ones(len(self._found)))
        self._vertices = self._triangles[self._found]
        self._from_vertices = self._points[:, None] - corners[self._found]
        far = np.einsum("pd,pdk->pk", self._from_vertices[:, 0], self._inverses[self._found])
        self._barycentric = np.column_stack([1 - far.sum(axis=1), far])

    def _gathered(self, at_own_points: Array) -> Array:
        """Return the values on the whole grid, as the mean over the ranks that found each point."""
        values = np.zeros(self._is_own.shape)
        values[self._is_own] = at_own_points
        self._part.comm.Allreduce(MPI.IN_PLACE, values)
        return values / self._count

    def _linear(self, values: Array) -> Array:
        """Interpolate nodal values linearly to the grid's points."""
        return self._gathered((self._barycentric * values[self._vertices]).sum(axis=1))

    def _prices(self, values: Array, contact: Array) -> Array:
        """Interpolate prices to the grid's points.

        At degree 1, recovered gradients g_i correct the interpolation so that it follows the price's curvature:

            u(p) = sum of lambda_i (u_i + g_i . (p - p_i) / 2)

        Here lambda_i are the barycentric coordinates. A triangle that is all in contact gets no correction.
        """
        if self._is_quadratic:
            function = fem.Function(self._part.space)
            function.x.array[:] = values
            cells = (self._found % max(len(self._part.cells), 1) // 4).astype(np.int32)
            return self._gathered(function.eval(np.pad(self._points, ((0, 0), (0, 1))), cells).ravel())
        rises = values[self._triangles[:, 1:]] - values[self._triangles[:, :1]]
        gradients = self._nodal_means(np.einsum("cdk,ck->cd", self._inverses, rises))
        bend = (
            np.einsum("pv,pvd,pvd->p", self._barycentric, gradients[self._vertices], self._from_vertices) / 2
        )
        return self._linear(values) + self._gathered(np.where(contact[self._vertices].all(axis=1), 0, bend))

    def field(
        self, times: Array, values: Sequence[Array], theta: Sequence[Array], contact: Sequence[Array]
    ) -> Field:
        """Return the prices, theta and contact set at these times as a field on the tensor grid."""
        return Field(
            self._strike * self._spots,
            self._variances,
            times,
            np.array([self._prices(*frame) for frame in zip(values, contact, strict=True)]),
            np.array([self._linear(frame) for frame in theta]),
            np.array([self._linear(1.0 * frame) > 1 - 1e-6 for frame in contact]),
            self._cell_sizes,
        )
