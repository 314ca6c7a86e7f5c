"""Samples a solution on a user's mesh onto a tensor grid, on which prices, boundaries and checks work."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from matplotlib.tri import Triangulation

from vi_heston.arrays import Array
from vi_heston.engines.fem.mesh_file import ROUND, Mesh, halves
from vi_heston.results import Field

_MOST_LINES = (1500, 200)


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
    """Linear interpolation, corrected by recovered gradients so that it follows the price's curvature."""

    def __init__(self, mesh: Mesh, strike: float, variances: Sequence[float]) -> None:
        self.nodes, self.strike = mesh.in_spot, strike
        self.triangles = mesh.cells if mesh.cell == "triangle" else halves(mesh.cells[:, ROUND[4]])
        corners = self.nodes[self.triangles]
        self.inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        owners = self.triangles.ravel(), np.repeat(np.arange(len(corners)), 3)
        # Smaller cells count more, which keeps the mean of the gradients centred on a graded mesh.
        means = scipy.sparse.csr_array((np.repeat(np.abs(np.linalg.det(self.inverses)), 3) ** 0.75, owners))
        self.to_nodes = means / means.sum(axis=1)[:, None]
        sizes = self.to_nodes @ np.ptp(corners, axis=1)
        self.spots = _lines(self.nodes[:, 0], sizes[:, 0], _MOST_LINES[0], [1.0])
        self.variances = _lines(self.nodes[:, 1], sizes[:, 1], _MOST_LINES[1], variances[:8])
        points = np.stack(np.meshgrid(self.spots, self.variances), axis=-1)
        low, high = self.nodes.min(axis=0), self.nodes.max(axis=0)
        inside = np.clip(points, low + 1e-12 * np.array([low[0], high[1]]), high * (1 - 1e-12))
        finder = Triangulation(self.nodes[:, 0], self.nodes[:, 1], self.triangles).get_trifinder()
        cell = np.asarray(finder(inside[..., 0], inside[..., 1]))
        self.vertices, self.arms = self.triangles[cell], points[..., None, :] - corners[cell]
        far = np.einsum("...d,...dk->...k", self.arms[..., 0, :], self.inverses[cell])
        self.shares = np.concatenate([1 - far.sum(axis=-1, keepdims=True), far], axis=-1)
        self.cell_sizes = np.array([strike * self._linear(sizes[:, 0]), self._linear(sizes[:, 1])])

    def _linear(self, values: Array) -> Array:
        return (self.shares * values[self.vertices]).sum(axis=-1)

    def _curved(self, values: Array, contact: Array) -> Array:
        rises = values[self.triangles[:, 1:]] - values[self.triangles[:, :1]]
        gradients = self.to_nodes @ np.einsum("cdk,ck->cd", self.inverses, rises)
        bend = np.einsum("...v,...vd,...vd->...", self.shares, gradients[self.vertices], self.arms) / 2
        return self._linear(values) + np.where(contact[self.vertices].all(axis=-1), 0, bend)

    def field(self, times: Array, values: Array, theta: Array, contact: Array) -> Field:
        return Field(
            self.strike * self.spots,
            self.variances,
            times,
            np.array([self._curved(*frame) for frame in zip(values, contact, strict=True)]),
            np.array([self._linear(frame) for frame in theta]),
            np.array([self._linear(1.0 * frame) > 1 - 1e-6 for frame in contact]),
            self.cell_sizes,
        )
