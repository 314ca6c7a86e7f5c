"""The raw solution as a time series for ParaView. Each rank writes its own piece of each time."""

from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np

from vi_heston.arrays import Array
from vi_heston.io.atomic import writing
from vi_heston.parallel import Comm, together
from vi_heston.results import Field, Result
from vi_heston.results.field import Piece, grid_cells

_ARRAYS = {"price": "Float64", "payoff": "Float64", "spot": "Float64", "exercise": "UInt8"}


def _piece_of(field: Field, strike: float, rank: int, ranks: int) -> Piece | None:
    width, cuts = len(field.spots), (len(field.variances) - 1) * np.arange(ranks + 1) // ranks
    rows = slice(cuts[rank], cuts[rank + 1] + 1)
    if cuts[rank] == cuts[rank + 1]:
        return None
    nodes = np.stack(np.meshgrid(field.spots / strike, field.variances[rows]), axis=-1).reshape(-1, 2)
    drawing = nodes, np.arange(len(nodes)), grid_cells(width, len(nodes) // width)
    values, contact = ([frame[rows].ravel() for frame in frames] for frames in (field.values, field.contact))
    return Piece(range(len(nodes)), values, contact, lambda: drawing)


def _borrowed(comm: Comm, piece: Piece | None, places: Array) -> tuple[Array, Array]:
    """The places of this rank's nodes that others own, and their values and contact: [node, 2, time]."""
    own = piece.numbers if piece else range(0)
    answers = []
    for wanted in comm.allgather(places[(places < own.start) | (places >= own.stop)]):
        mine = wanted[(wanted >= own.start) & (wanted < own.stop)]
        series = (piece.values, piece.contact) if piece else ()
        answers.append((mine, np.array([[frame[mine - own.start] for frame in frames] for frames in series])))
    parts = [part for part in (comm.alltoall(answers) if comm.size > 1 else answers) if len(part[0])]
    if not parts:
        return np.empty(0, dtype=int), np.empty(0)
    return np.concatenate([where for where, _ in parts]), np.concatenate(
        [values for _, values in parts], axis=-1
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
    """Coordinates are log-moneyness and variance."""
    assert result.surface is not None
    option, times = result.problem.option, result.surface.times
    held = sum(comm.allgather(len(result._piece.numbers) if result._piece else 0))
    piece = (
        result._piece
        if held == result.stats["unknowns"]
        else _piece_of(result.surface.fields[0], option.strike, comm.rank, comm.size)
    )
    nodes, places, cells = (
        piece.drawing() if piece else (np.empty((0, 2)), np.empty(0, dtype=int), np.empty((0, 4)))
    )
    borrowed, theirs = _borrowed(comm, piece, places)
    writers = [rank for rank, count in enumerate(comm.allgather(len(cells))) if count]
    with together(comm), writing(directory):
        directory.mkdir(exist_ok=True)
        points = np.column_stack([np.log(nodes[:, 0]), nodes[:, 1], np.zeros(len(nodes))])
        blocks = [
            ("triangle", cells) if cells.shape[1] == 3 else ("quad", cells[:, [0, 1, 3, 2]].astype(np.int32))
        ]
        for frame, time in enumerate(times if len(cells) else ()):
            assert piece is not None
            own = np.clip(places - piece.numbers.start, 0, len(piece.numbers) - 1)
            price, contact = piece.values[frame][own], piece.contact[frame][own].astype(np.uint8)
            if len(borrowed):
                price[np.searchsorted(places, borrowed)], contact[np.searchsorted(places, borrowed)] = theirs[
                    :, frame
                ]
            spots = option.strike * nodes[:, 0]
            data = dict(
                zip(_ARRAYS, (price, option._payoff(time, spots, nodes[:, 1]), spots, contact), strict=True)
            )
            meshio.vtu.write(
                directory / f"time{frame}_rank{comm.rank}.vtu",
                meshio.Mesh(points, blocks, data),
                compression=None,
            )
        if comm.rank == 0:
            _write_index(directory, times, writers)
