"""A large solution's nodal values as NumPy's .npy files, which all ranks write at once and readers map into memory."""

import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from vi_heston.arrays import Array
from vi_heston.errors import InputError
from vi_heston.io.atomic import writing
from vi_heston.parallel import collective_errors
from vi_heston.results.shards import Shard

FOLDER = "fields"
SERIES = {"values": np.dtype(np.float64), "theta": np.dtype(np.float64), "contact": np.dtype(bool)}
# MPI counts the bytes of one write in 32 bits.
_BYTES_AT_ONCE = 2**30


def _header(shard: Shard, dtype: np.dtype) -> bytes:
    spots, variances, planes = shard.sizes
    shape = (len(shard.times), variances, *[planes] * bool(shard.second), spots)
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": dtype.str, "fortran_order": False, "shape": shape})
    return header.getvalue()


def _blocks(shard: Shard, number: int, dtype: np.dtype) -> Iterator[tuple[int, Array]]:
    """Yield this rank's bytes of one series, each block with its place in the file."""
    header, (spots, variances, planes) = _header(shard, dtype), shard.sizes
    if shard.comm is None or shard.comm.rank == 0:
        yield 0, np.frombuffer(header, np.uint8)
    for frame, values in enumerate(shard.series[number] if shard.series else ()):
        start = len(header) + (frame * variances * planes + shard.lines.start) * spots * dtype.itemsize
        raw = np.ascontiguousarray(values).reshape(-1).view(np.uint8)
        for first in range(0, len(raw), _BYTES_AT_ONCE):
            yield start + first, raw[first : first + _BYTES_AT_ONCE]


def _write_together(path: Path, shard: Shard, blocks: Iterator[tuple[int, Array]]) -> None:
    """Write by MPI-IO, which keeps ranks on a shared file system from spoiling each other's pages."""
    from mpi4py import MPI

    failures = []
    try:
        file = MPI.File.Open(shard.comm, str(path), MPI.MODE_WRONLY | MPI.MODE_CREATE)
    except MPI.Exception as error:
        raise InputError(f"cannot write {path}: {error}.") from None
    try:
        for place, block in blocks:
            file.Write_at(place, block, status := MPI.Status())
            if status.Get_count(MPI.BYTE) != len(block):
                failures.append("it was cut short, as on a full disk")
    except MPI.Exception as error:
        failures.append(str(error))
    for finish in (file.Sync, file.Close):
        try:
            finish()
        except MPI.Exception as error:
            failures.append(str(error))
    with collective_errors(shard.comm):
        if failures:
            raise InputError(f"cannot write {path}: {failures[0]}.")


def write_shards(directory: Path, shards: dict[str, Shard]) -> None:
    """Write each grid's series under its prefix. Every rank that holds a part has to call this."""
    for prefix, shard in shards.items():
        with collective_errors(shard.comm), writing(directory):
            (directory / FOLDER).mkdir(exist_ok=True)
        for number, (name, dtype) in enumerate(SERIES.items()):
            path, blocks = directory / FOLDER / f"{prefix}{name}.npy", _blocks(shard, number, dtype)
            if shard.ranks > 1:
                _write_together(path, shard, blocks)
                continue
            with writing(path), path.open("wb") as file:
                for _, block in blocks:
                    file.write(block.data)


def mapped_arrays(directory: Path, names: list[str]) -> dict[str, Array]:
    """Map the named files into memory, so that each process reads only the parts that it uses."""
    arrays = {}
    for name in names:
        path = directory / FOLDER / f"{Path(name).name}.npy"
        try:
            arrays[name] = np.load(path, mmap_mode="r")
        except (OSError, ValueError, EOFError) as error:
            raise InputError(f"{path} is missing or damaged ({error}).") from None
    return arrays
