"""MPI helpers that every engine shares. Without mpi4py they run on one rank."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from vi_heston.errors import InputError, SolveError

type Comm = Any

_LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")


class _OneRank:
    """The part of a communicator that the engines other than fem need."""

    rank = 0
    size = 1

    def bcast(self, value: Any) -> Any:
        return value

    def allgather(self, value: Any) -> list[Any]:
        return [value]


@cache
def world() -> Comm:
    """All ranks of this run. Refuses to go on as one of several unconnected copies."""
    if int(os.environ.get("MPI_LOCALNRANKS", 1)) > (os.cpu_count() or 1):
        # With more ranks than cores, MPICH's busy waiting would starve the rank that has work.
        os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
    try:
        from mpi4py import MPI

        comm = MPI.COMM_WORLD
    except (ImportError, RuntimeError):
        comm = _OneRank()
    for name in _LAUNCHER_SIZES:
        launched = os.environ.get(name, "")
        if comm.size == 1 and launched.isdigit() and int(launched) > 1:
            raise InputError(
                f"the launcher started {launched} processes ({name}), but MPI sees only one: this mpirun "
                "belongs to another MPI library. Use the mpirun that is installed beside vi-heston."
            )
    if comm.size > 1:
        from threadpoolctl import threadpool_limits

        threadpool_limits(1, user_api="blas")
    return comm


def alone() -> Comm:
    """This rank by itself."""
    if isinstance(world(), _OneRank):
        return world()
    from mpi4py import MPI

    return MPI.COMM_SELF


@contextmanager
def together(comm: Comm) -> Iterator[None]:
    """Raise on every rank what any rank raised in the block, which must not communicate."""
    if comm.size == 1:
        yield
        return
    failure: Exception | None = None
    try:
        yield
    except (InputError, SolveError) as error:
        failure = error
    except Exception as error:
        failure = SolveError(f"rank {comm.rank} failed: {type(error).__name__}: {error}")
    for shared in comm.allgather(failure):
        if shared is not None:
            raise shared


def on_first_rank[T](comm: Comm, action: Callable[[], T]) -> T:
    """Run `action` once and give every rank its value or its exception."""
    with together(comm):
        value = action() if comm.rank == 0 else None
    return comm.bcast(value)


def ranks_on_this_host(comm: Comm) -> int:
    host = os.uname().nodename
    return comm.allgather(host).count(host) if comm.size > 1 else 1


@cache
def host_memory() -> int:
    """Bytes that this host has, or that its control group allows."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        path = Path("/sys/fs/cgroup", name)
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def require_memory(comm: Comm, bytes_per_rank: float, setting: str) -> None:
    """Refuse, on every rank, a `setting` that needs more memory than some host has."""
    needed = bytes_per_rank * ranks_on_this_host(comm)
    with together(comm):
        if needed > host_memory():
            raise InputError(
                f"{setting} needs about {needed / 1e9:,.0f} GB of memory on this host, which has "
                f"{host_memory() / 1e9:,.0f} GB. Use a smaller grid."
            )
