"""Share numbered jobs among ranks and threads. Their results come back in order, on every rank."""

import os
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

from numba import config

from vi_heston.parallel import Comm, map_over_ranks, world

_JOBS_PER_ROUND = 8


def thread_count(comm: Comm) -> int:
    """Return how many threads each rank should run.

    A core that several ranks may use is divided among them. All ranks take the smallest share, which is at
    least 1 and at most NUMBA_NUM_THREADS.
    """
    if comm.size < world().size:  # The other ranks are busy with work of their own.
        return 1
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    mine = [(os.uname().nodename, core) for core in cores]
    users = Counter(core for theirs in comm.allgather(mine) for core in theirs)
    share = min(int(sum(1 / users[core] for core in mine) + 1e-9), config.NUMBA_NUM_THREADS)
    return max(min(comm.allgather(share)), 1)


def in_order[T](job: Callable[[int], T], count: int, comm: Comm, threads: int) -> Iterator[T]:
    """Yield job(0), job(1), ..., job(count - 1). Only one round of results is held at a time."""
    per_round = _JOBS_PER_ROUND * threads * comm.size
    with ThreadPoolExecutor(threads) as pool:
        for first in range(0, count, per_round):
            numbers = range(first, min(first + per_round, count))
            yield from map_over_ranks(comm, lambda own: (pool.map if threads > 1 else map)(job, own), numbers)
