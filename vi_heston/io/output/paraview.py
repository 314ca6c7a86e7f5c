"""The raw solution as a time series for ParaView. Each rank writes its own piece of each time."""

from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np

from vi_heston.arrays import Array
from vi_heston.io.atomic import writing
from vi_heston.parallel import Comm, collective_errors
from vi_heston.results import Field, Result, Surface
from vi_heston.results.field import Piece, grid_cells
from vi_heston.results.shards import Shard

_ARRAYS = {"price": "Float64", "payoff": "Float64", "spot": "Float64", "exercise": "UInt8"}
_SHAPES = {3: ("triangle", [0, 1, 2]), 4: ("quad", [0, 1, 3, 2]), 8: ("hexahedron", list(range(8)))}


def _slab(surface: Surface, frame: int, comm: Comm) -> Field | None:
    """Return this rank's share of the cells between the finest grid's variances, at one kept time."""
    shard = surface.shards[0] if surface.shards else Shard.of((surface.whole_fields or surface.fields)[0])
    first, last = (len(shard.variances) - 1) * np.array([comm.rank, comm.rank + 1]) // comm.size
    selection = shard.thinned()._replace(frames=np.array([frame]), variances=np.arange(first, last + 1))
    return shard.field(selection if first < last else None)


def _as_piece(slab: Field, strike: float) -> Piece:
    """List a slab's nodes and its cells, which with a second factor are hexahedra."""
    width = len(slab.spots)
    planes = [slab.second.nodes] if slab.second else []
    variances, *second, spots = np.meshgrid(slab.variances, *planes, slab.spots / strike, indexing="ij")
    if planes:
        faces, layer = grid_cells(width, len(planes[0]))[:, [2, 3, 1, 0]], spots[0].size
        cells = (
            np.hstack([faces, faces + layer]) + layer * np.arange(len(spots) - 1)[:, None, None]
        ).reshape(-1, 8)
    else:
        cells = grid_cells(width, len(slab.variances))
    nodes = np.stack([spots, variances, *second], axis=-1).reshape(spots.size, -1)
    return Piece(0, nodes, cells, [slab.values.ravel()], [slab.contact.ravel()])


def _write_piece(result: Result, time: float, piece: Piece, frame: int, path: Path) -> None:
    option, nodes = result.problem.option, piece.nodes
    factor = result.problem.second_factor
    third = factor.value_at(time, nodes[:, 2]) if factor else np.zeros(len(nodes))
    points = np.column_stack([np.log(nodes[:, 0]), nodes[:, 1], third])
    kind, corners = _SHAPES[piece.cells.shape[1]]
    spots = option.strike * nodes[:, 0]
    arrays = (
        piece.values[frame],
        option.payoff_at(time, spots, nodes[:, 1]),
        spots,
        piece.contact[frame].astype(np.uint8),
    )
    cells = [(kind, piece.cells[:, corners].astype(np.int32))]
    meshio.vtu.write(
        path, meshio.Mesh(points, cells, dict(zip(_ARRAYS, arrays, strict=True))), compression=None
    )


def _write_index(directory: Path, times: Array, ranks: list[int]) -> None:
    def save(root: ElementTree.Element, name: str) -> None:
        ElementTree.indent(root)
        ElementTree.ElementTree(root).write(directory / name, xml_declaration=True, encoding="utf-8")

    series = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(series, "Collection")
    for frame, time in enumerate(times.tolist()):
        root = ElementTree.Element("VTKFile", type="PUnstructuredGrid", version="0.1")
        grid = ElementTree.SubElement(root, "PUnstructuredGrid", GhostLevel="0")
        ElementTree.SubElement(
            ElementTree.SubElement(grid, "PPoints"), "PDataArray", type="Float64", NumberOfComponents="3"
        )
        data = ElementTree.SubElement(grid, "PPointData", Scalars="price")
        for name, kind in _ARRAYS.items():
            ElementTree.SubElement(data, "PDataArray", type=kind, Name=name)
        for rank in ranks:
            ElementTree.SubElement(grid, "Piece", Source=f"time{frame}_rank{rank}.vtu")
        save(root, f"time{frame}.pvtu")
        ElementTree.SubElement(collection, "DataSet", timestep=repr(time), file=f"time{frame}.pvtu")
    save(series, "solution.pvd")


def write_series(result: Result, directory: Path, comm: Comm) -> None:
    """Write the finest grid's solution. Its coordinates are log-moneyness, the variance, and any second factor."""
    surface = result.surface
    assert surface is not None
    has_mesh = sum(comm.allgather(result.piece.unknowns if result.piece else 0)) == result.stats["unknowns"]
    piece = result.piece
    for frame, time in enumerate(surface.times.tolist()):
        slab = None if has_mesh else _slab(surface, frame, comm)
        with collective_errors(comm), writing(directory):
            directory.mkdir(exist_ok=True)
            if not has_mesh:
                piece = _as_piece(slab, result.problem.option.strike) if slab else None
            if piece and len(piece.cells):
                path = directory / f"time{frame}_rank{comm.rank}.vtu"
                _write_piece(result, time, piece, frame if has_mesh else 0, path)
    writers = np.flatnonzero(comm.allgather(bool(piece and len(piece.cells)))).tolist()
    with collective_errors(comm), writing(directory):
        if comm.rank == 0:
            _write_index(directory, surface.times, writers)
