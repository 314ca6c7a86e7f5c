"""This module surrounds one solve's use of PETSc: it handles the user's options, the profile and lack of memory."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI  # noqa: F401

from petsc4py import PETSc

from vi_heston.obstacle import profile, user_options
from vi_heston.obstacle.failures import OUT_OF_MEMORY, OutOfMemory
from vi_heston.parallel import Comm


@contextmanager
def petsc_scope(petsc_options: str, comm: Comm, prefix: str = "") -> Iterator[list[str]]:
    """Surround one solve, and yield a list that holds the warnings about the options once the block has ended."""
    options = user_options.parse_options(petsc_options, prefix)
    warnings = list[str]()
    try:
        with (
            profile.profiled(options.pop(profile.OPTION, None), comm, prefix),
            user_options.watching(list(options)) as usage,
        ):
            yield warnings
    except PETSc.Error as error:
        if error.ierr == OUT_OF_MEMORY:
            raise OutOfMemory from error
        raise
    warnings += usage.warnings(comm, prefix)
