"""This module reads a Gmsh file in (log-moneyness, variance), and checks that it is a mesh of a rectangle."""

import contextlib
import io
import re
import tempfile
from dataclasses import dataclass
from pathlib import Path

import meshio
import numpy as np

from vi_heston.arrays import Array
from vi_heston.errors import InputError

_LARGEST_FILE = 2 * 10**9
_ENTITIES = re.compile(
    rb"\$(PhysicalNames|Entities|PartitionedEntities|GhostElements|Periodic)\r?\n.*?\$End\1\r?\n?", re.DOTALL
)
# DOLFINx lists a quadrilateral's corners row by row; Gmsh goes round it.
ROUND = {3: [0, 1, 2], 4: [0, 1, 3, 2]}


@dataclass(frozen=True, eq=False)
class Mesh:
    """Holds nodes (x, y), in order of rising variance, and cells that are all triangles or all quadrilaterals."""

    nodes: Array
    cells: Array

    @property
    def cell(self) -> str:
        return "triangle" if self.cells.shape[1] == 3 else "quadrilateral"

    @property
    def in_spot(self) -> Array:
        """The nodes as (spot over strike, y), in which the solver's cells have straight sides."""
        return np.column_stack([np.exp(self.nodes[:, 0]), self.nodes[:, 1]])


def refusal(path: str, fault: str) -> InputError:
    """Return the error that names the mesh file and its fault."""
    return InputError(f"engine.mesh = {path!r} {fault}.")


def halves(quadrilaterals: Array) -> Array:
    """Split each quadrilateral, whose corners go round it, into two triangles."""
    return np.vstack([quadrilaterals[:, [0, 1, 2]], quadrilaterals[:, [0, 2, 3]]])


def _read_without_entities(path: str) -> meshio.Mesh:
    """Read a Gmsh file without its entities and their groups.

    They mean nothing here, and meshio fails on partitioned entities and on those in no group.
    """
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stdout(log := io.StringIO()),
        contextlib.redirect_stderr(log),
    ):
        Path(folder, "plain.msh").write_bytes(_ENTITIES.sub(b"", Path(path).read_bytes()))
        return meshio.gmsh.read(Path(folder, "plain.msh"))


def _parse(path: str) -> tuple[Array, Array]:
    """Return a file's points and distinct cells. If it mixes the two kinds, the quadrilaterals are split."""
    if not Path(path).is_file():
        raise refusal(path, "is not a file")
    if Path(path).stat().st_size > _LARGEST_FILE:
        raise refusal(path, f"is larger than the limit, {_LARGEST_FILE // 10**9} GB")
    try:
        mesh = _read_without_entities(path)
    except Exception as error:
        raise refusal(
            path, f"cannot be read as a Gmsh file of format 2.2 or 4.1 ({error or type(error).__name__})"
        ) from None
    if others := {block.type for block in mesh.cells if block.dim >= 2} - {"triangle", "quad"}:
        raise refusal(
            path, f"has cells of type {min(others)}: they must be first-order triangles or quadrilaterals"
        )
    triangles, quadrilaterals = (
        [block.data for block in mesh.cells if block.type == kind] for kind in ("triangle", "quad")
    )
    if not (triangles or quadrilaterals):
        raise refusal(path, "has no triangles or quadrilaterals")
    cells = np.vstack([*triangles, *map(halves, quadrilaterals)] if triangles else quadrilaterals)
    if cells.min() < 0 or cells.max() >= len(mesh.points) or not np.isfinite(mesh.points).all():
        raise refusal(path, "has a cell with a missing node, or a coordinate that is not a number")
    # Format 2.2 repeats a cell for each physical group that holds it.
    return mesh.points[:, :2], cells[np.sort(np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1])]


def _corner_cross_products(nodes: Array, cells: Array) -> Array:
    """Return the cross product of the two sides at each corner of each cell, which is twice their signed area."""
    ahead, behind = (nodes[np.roll(cells, shift, axis=1)] - nodes[cells] for shift in (-1, 1))
    return ahead[..., 0] * behind[..., 1] - ahead[..., 1] * behind[..., 0]


def _require_rectangle(path: str, mesh: Mesh) -> None:
    """Raise an error unless the cells are convex and fill a rectangle without overlaps.

    Every side that only one cell has must lie on the rectangle; else there is a hole, a crack or a notch.
    """
    sides = np.sort(np.stack([mesh.cells, np.roll(mesh.cells, -1, axis=1)], axis=-1).reshape(-1, 2), axis=1)
    codes, counts = np.unique(sides[:, 0] * len(mesh.nodes) + sides[:, 1], return_counts=True)
    ends = mesh.nodes[np.column_stack(np.divmod(codes, len(mesh.nodes)))]
    limits = np.array([mesh.nodes.min(axis=0), mesh.nodes.max(axis=0)])
    on_rectangle = (ends[:, :, None] == limits).all(axis=1).any(axis=(1, 2))
    if (bad := np.flatnonzero(counts != 2 - on_rectangle)).size:
        x, y = ends[bad[0]].mean(axis=0)
        raise refusal(
            path,
            f"must fill a rectangle without holes, cracks or overlaps, and does not at ({x:.4g}, {y:.4g})",
        )
    turns = _corner_cross_products(mesh.nodes, mesh.cells)
    orientation = np.sign(turns.sum(axis=1, keepdims=True))
    is_sound = (turns * orientation > 0).all(axis=1) & (
        _corner_cross_products(mesh.in_spot, mesh.cells) * orientation > 0
    ).all(axis=1)
    if not is_sound.all():
        x, y = mesh.nodes[mesh.cells[np.argmin(is_sound)]].mean(axis=0)
        raise refusal(
            path, f"has a cell at ({x:.4g}, {y:.4g}) that is flat or not convex, in log-moneyness or in spot"
        )
    if (
        abs(
            np.abs(turns).mean(axis=1).sum() * (mesh.cells.shape[1] - 2) / 2 / np.ptp(limits, axis=0).prod()
            - 1
        )
        > 1e-6
    ):
        raise refusal(path, "has cells that overlap")


def read_mesh(path: str) -> Mesh:
    """Read and check a mesh. Drop its unused nodes, sort the others, and order the corners as DOLFINx does."""
    points, cells = _parse(path)
    used = np.unique(cells)
    low, high = points[used].min(axis=0), points[used].max(axis=0)
    if not (high > low).all() or max(-low[0], high[0]) > 50:
        raise refusal(
            path,
            f"spans x = {low[0]:g} to {high[0]:g} and y = {low[1]:g} to {high[1]:g}: "
            "x must be log(spot / strike), and y the variance",
        )
    if abs(low[1]) > 1e-9 * high[1]:
        raise refusal(path, f"starts at variance {low[1]:g}: it must start at 0")
    # Meshers leave rounding on straight sides.
    for limit, exact in ((low, [low[0], 0.0]), (high, high)):
        points = np.where(np.abs(points - limit) <= 1e-9 * (high - low), exact, points)
    used = used[np.lexsort(points[used].T)]
    number = np.empty(len(points), dtype=np.int64)
    number[used] = np.arange(len(used))
    _require_rectangle(path, Mesh(points[used], number[cells]))
    return Mesh(points[used], number[cells][:, ROUND[cells.shape[1]]])
