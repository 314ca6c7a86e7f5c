"""What surrounds one solve's use of PETSc: the user's options, the profile, and running out of memory."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI  # noqa: F401

from petsc4py import PETSc

from vi_heston.engines.fem import linear, profile, user_options
from vi_heston.errors import SolveError
from vi_heston.memory import OUT_OF_MEMORY_ADVICE
from vi_heston.parallel import Comm


class OutOfMemory(SolveError, MemoryError):
    """Unlike other failures of a solve, it may strike one rank while the rest wait for it."""

    def __init__(self, message: str = f"PETSc ran out of memory. {OUT_OF_MEMORY_ADVICE}") -> None:
        super().__init__(message)


@contextmanager
def petsc_scope(petsc_options: str, comm: Comm) -> Iterator[list[str]]:
    """Gives a list, which holds the warnings about the options once the block has ended."""
    options, warnings = user_options.parse_options(petsc_options), list[str]()
    try:
        with (
            profile.profiled(options.pop(profile.OPTION, None), comm),
            user_options.watching(list(options)) as usage,
        ):
            yield warnings
    except PETSc.Error as error:
        if error.ierr == linear.OUT_OF_MEMORY:
            raise OutOfMemory from error
        raise
    warnings += usage.warnings(comm)
