"""The weighted finite-element engine. `solve.py` is its entry, and `start_petsc` has to come before that."""

import sys
from functools import cache


@cache
def start_petsc() -> None:
    """Initialise PETSc once, on this rank alone and without its signal handlers."""
    from mpi4py import MPI

    import petsc4py

    is_started_here = "petsc4py.PETSc" not in sys.modules
    # PETSc would otherwise take over SIGTERM, which has to write a checkpoint, and wait here for ranks that
    # have no solve to do. Every PETSc object is given its communicator.
    petsc4py.init(["vi-heston", "-no_signal_handler"], comm=MPI.COMM_SELF)

    from vi_heston.obstacle import profile

    if is_started_here:
        profile.take_over_from_environment()
