"""This module shares independent solves among the ranks, and classifies those that fail."""

from collections.abc import Callable, Iterator, Sequence

from vi_heston.engines.run import Progress
from vi_heston.errors import InputError, SolveError
from vi_heston.parallel import Comm, map_over_ranks


def map_with_progress[T, R](
    jobs: Sequence[T], do: Callable[[T], R], comm: Comm, progress: Progress, stage: str
) -> list[R]:
    """Do each job on one rank, and return all outcomes on every rank. `progress` follows this rank's jobs."""
    stage = stage if comm.size == 1 else f"{stage} on rank {comm.rank} of {comm.size}"

    def work(own: Sequence[T]) -> Iterator[R]:
        for done, job in enumerate(own):
            progress(stage, done, len(own))
            yield do(job)
        if own:
            progress(stage, len(own), len(own))

    return map_over_ranks(comm, work, jobs)


def status_and_message(error: Exception) -> tuple[str, str]:
    if isinstance(error, InputError):
        return "invalid", str(error)
    return "failed", str(error) if isinstance(error, SolveError) else f"{type(error).__name__}: {error}"
