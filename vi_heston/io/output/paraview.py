"""The raw solution as a time series for ParaView. Each rank writes its own piece of each time."""

from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np

from vi_heston.arrays import Array
from vi_heston.io.atomic import writing
from vi_heston.parallel import Comm, collective_errors
from vi_heston.results import Field, Result
from vi_heston.results.field import Piece, grid_cells, grid_piece
from vi_heston.results.rate_field import RateField

_ARRAYS = {"price": "Float64", "payoff": "Float64", "spot": "Float64", "exercise": "UInt8"}
_SHAPES = {3: ("triangle", [0, 1, 2]), 4: ("quad", [0, 1, 3, 2]), 8: ("hexahedron", list(range(8)))}


def _piece_of(field: Field, strike: float, rank: int, ranks: int) -> Piece:
    cuts = (len(field.variances) - 1) * np.arange(ranks + 1) // ranks
    rows = slice(cuts[rank], cuts[rank + 1] + 1)
    values, contact = ([frame[rows].ravel() for frame in frames] for frames in (field.values, field.contact))
    return grid_piece(field.spots / strike, field.variances[rows], 0, values, contact)


def _block_of(whole: RateField, strike: float, rank: int, ranks: int) -> Piece:
    """Its cells are hexahedra, and its nodes have the rate's offset as a third coordinate."""
    cuts, width = (len(whole.variances) - 1) * np.arange(ranks + 1) // ranks, len(whole.spots)
    rows, layer = slice(cuts[rank], cuts[rank + 1] + 1), width * len(whole.offsets)
    variances, offsets, spots = np.meshgrid(
        whole.variances[rows], whole.offsets, whole.spots / strike, indexing="ij"
    )
    faces = grid_cells(width, len(whole.offsets))[:, [2, 3, 1, 0]]
    cells = (np.hstack([faces, faces + layer]) + layer * np.arange(len(spots) - 1)[:, None, None]).reshape(
        -1, 8
    )
    values, contact = ([frame[rows].ravel() for frame in frames] for frames in (whole.values, whole.contact))
    return Piece(
        0,
        np.stack([spots, variances, offsets], axis=-1).reshape(-1, 3),
        cells.astype(np.int32),
        values,
        contact,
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
    """Coordinates are log-moneyness, variance, and the short rate if there is one."""
    assert result.surface is not None
    option, times = result.problem.option, result.surface.times
    held = sum(comm.allgather(result.piece.unknowns if result.piece else 0))
    piece, share = result.piece, (option.strike, comm.rank, comm.size)
    if result.surface.rate_fields:
        piece = _block_of(result.surface.rate_fields[0], *share)
    elif held != result.stats["unknowns"]:
        piece = _piece_of(result.surface.fields[0], *share)
    nodes, cells = (piece.nodes, piece.cells) if piece else (np.empty((0, 2)), np.empty((0, 4)))
    writers = [rank for rank, count in enumerate(comm.allgather(len(cells))) if count]
    with collective_errors(comm), writing(directory):
        directory.mkdir(exist_ok=True)
        points = np.column_stack([np.log(nodes[:, 0]), nodes[:, 1], np.zeros(len(nodes))])
        kind, corners = _SHAPES[cells.shape[1]]
        blocks = [(kind, cells[:, corners].astype(np.int32))]
        for frame, time in enumerate(times if len(cells) else ()):
            assert piece is not None
            price, contact = piece.values[frame], piece.contact[frame].astype(np.uint8)
            if nodes.shape[1] == 3:
                points[:, 2] = nodes[:, 2] + result.problem.model.rate_curve.forward(time)
            spots = option.strike * nodes[:, 0]
            data = dict(
                zip(_ARRAYS, (price, option.payoff_at(time, spots, nodes[:, 1]), spots, contact), strict=True)
            )
            meshio.vtu.write(
                directory / f"time{frame}_rank{comm.rank}.vtu",
                meshio.Mesh(points, blocks, data),
                compression=None,
            )
        if comm.rank == 0:
            _write_index(directory, times, writers)
