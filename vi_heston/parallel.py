"""This module holds the MPI helpers that every engine shares. Without mpi4py they run on one rank."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

from vi_heston.errors import InputError, SolveError
from vi_heston.launcher import hide_launcher, is_task_farm, require_single_process
from vi_heston.memory import OUT_OF_MEMORY_ADVICE, Limit, gigabytes, memory_limits

type Comm = Any


class _OneRank:
    """This stands in for the part of a communicator that the engines other than fem need."""

    rank = 0
    size = 1

    def bcast(self, value: Any) -> Any:
        return value

    def allgather(self, value: Any) -> list[Any]:
        return [value]


@cache
def _connected() -> Comm:
    """Return the communicator of the ranks that MPI has joined this process to."""
    if is_task_farm():
        hide_launcher()
    if int(os.environ.get("MPI_LOCALNRANKS", 1)) > (os.cpu_count() or 1):
        # With more ranks than cores, MPICH's busy waiting would starve the rank that has work.
        os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return _OneRank()
    if MPI.COMM_WORLD.size > 1:
        from threadpoolctl import threadpool_limits

        threadpool_limits(1, user_api="blas")
    return MPI.COMM_SELF if is_task_farm() else MPI.COMM_WORLD


@cache
def world() -> Comm:
    """Return the communicator of all ranks of this run.

    Refuse to go on as one of several unconnected copies, except in a task farm.
    """
    comm = _connected()
    if comm.size == 1 and not is_task_farm():
        require_single_process()
    return comm


def alone() -> Comm:
    """Return a communicator of this rank alone."""
    if isinstance(_connected(), _OneRank):
        return _connected()
    from mpi4py import MPI

    return MPI.COMM_SELF


@contextmanager
def collective_errors(comm: Comm | None) -> Iterator[None]:
    """Raise on every rank what any rank raised in the block, which must not communicate."""
    if comm is None or comm.size == 1:
        yield
        return
    failure: Exception | None = None
    try:
        yield
    except (InputError, SolveError) as error:
        failure = error
    except MemoryError:
        failure = SolveError(f"rank {comm.rank} ran out of memory. {OUT_OF_MEMORY_ADVICE}")
    except Exception as error:
        failure = SolveError(f"rank {comm.rank} failed: {type(error).__name__}: {error}")
    for shared in comm.allgather(failure):
        if shared is not None:
            raise shared


@contextmanager
def first_ranks(comm: Comm, count: int) -> Iterator[Comm | None]:
    """Give the first `count` ranks a communicator of their own, and the others None. Every rank has to call this."""
    if count == comm.size:
        yield comm
        return
    part = comm.Split(int(comm.rank >= count))
    try:
        yield part if comm.rank < count else None
    finally:
        part.Free()


def on_first_rank[T](comm: Comm, action: Callable[[], T]) -> T:
    """Run `action` once and give every rank its value or its exception."""
    with collective_errors(comm):
        value = action() if comm.rank == 0 else None
    return comm.bcast(value)


def map_over_ranks[T, R](
    comm: Comm, work: Callable[[Sequence[T]], Iterable[R]], jobs: Sequence[T]
) -> list[R]:
    """Deal the jobs to the ranks round-robin, and return all outcomes, in order, on every rank.

    `work` does one rank's share of the jobs.
    """
    with collective_errors(comm):
        own = list(work(jobs[comm.rank :: comm.size]))
    gathered = comm.allgather(own)
    return [gathered[index % comm.size][index // comm.size] for index in range(len(jobs))]


class Room(NamedTuple):
    """The room is what the tightest limit on memory leaves for each of the `ranks` that share it."""

    bytes_per_rank: float
    limit: Limit
    ranks: int
    host: str

    def __str__(self) -> str:
        sharing = f" for {self.ranks} ranks" if self.ranks > 1 else ""
        return (
            f"{self.limit.name} allows {gigabytes(self.limit.size)}{sharing} on {self.host}, "
            f"which leaves {gigabytes(self.bytes_per_rank)}{' each' if sharing else ''}"
        )


def memory_room(comm: Comm) -> Room:
    """Return the least room that any rank has. Every rank gets the same answer."""
    sharers: defaultdict[tuple[str, str, int], list[Limit]] = defaultdict(list)
    for rank, (host, limits) in enumerate(comm.allgather((os.uname().nodename, memory_limits()))):
        for limit in limits:
            sharers[host, limit.name, rank if limit.per_process else 0].append(limit)
    rooms = (
        Room(max(same[0].size - sum(limit.taken for limit in same), 0) / len(same), same[0], len(same), host)
        for (host, *_), same in sharers.items()
    )
    return min(rooms, key=lambda room: room.bytes_per_rank)


def require_memory(comm: Comm, bytes_per_rank: float, setting: str) -> None:
    """Refuse, on every rank, a `setting` that needs more memory than some rank may have."""
    room = memory_room(comm)
    with collective_errors(comm):
        if bytes_per_rank > room.bytes_per_rank:
            raise InputError(
                f"{setting} needs about {gigabytes(bytes_per_rank)} of memory"
                f"{' on each rank' if comm.size > 1 else ''}, but {room}. Use a smaller grid, or more memory."
            )
