"""The weighted finite-element engine: the only importer of DOLFINx and PETSc."""

from mpi4py import MPI

import petsc4py

# PETSc would otherwise take over SIGTERM, which has to write a checkpoint, and wait here for ranks that
# have no solve to do. Every PETSc object is given its communicator.
petsc4py.init(["vi-heston", "-no_signal_handler"], comm=MPI.COMM_SELF)

from vi_heston.engines.fem.driver import solve  # noqa: E402

__all__ = ["solve"]
