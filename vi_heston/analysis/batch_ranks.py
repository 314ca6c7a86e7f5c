"""Independent solves, shared among the ranks, of which any may fail."""

from collections.abc import Callable, Sequence

from vi_heston.engines.run import Progress
from vi_heston.errors import InputError, SolveError
from vi_heston.parallel import Comm, together


def share[T, R](
    jobs: Sequence[T], do: Callable[[T], R], comm: Comm, progress: Progress, stage: str
) -> list[R]:
    """Each job is done on one rank, and every rank gets all outcomes. `progress` follows this rank's jobs."""
    own = jobs[comm.rank :: comm.size]
    stage = stage if comm.size == 1 else f"{stage} on rank {comm.rank} of {comm.size}"
    outcomes: list[R] = []
    with together(comm):
        for job in own:
            progress(stage, len(outcomes), len(own))
            outcomes.append(do(job))
        if own:
            progress(stage, len(own), len(own))
    gathered = comm.allgather(outcomes)
    return [gathered[index % comm.size][index // comm.size] for index in range(len(jobs))]


def status_and_message(error: Exception) -> tuple[str, str]:
    if isinstance(error, InputError):
        return "invalid", str(error)
    return "failed", str(error) if isinstance(error, SolveError) else f"{type(error).__name__}: {error}"
