"""The weighted finite-element engine: the only importer of DOLFINx and PETSc."""

from mpi4py import MPI  # noqa: F401

import petsc4py

# PETSc would otherwise take over SIGTERM, which has to write a checkpoint.
petsc4py.init(["vi-heston", "-no_signal_handler"])

from vi_heston.engines.fem.driver import solve  # noqa: E402

__all__ = ["solve"]
