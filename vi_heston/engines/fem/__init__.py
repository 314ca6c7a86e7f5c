"""The weighted finite-element engine: the only importer of DOLFINx and PETSc."""

import sys

from mpi4py import MPI

import numpy as np
import petsc4py

_is_started_here = "petsc4py.PETSc" not in sys.modules
# PETSc would otherwise take over SIGTERM, which has to write a checkpoint, and wait here for ranks that
# have no solve to do. Every PETSc object is given its communicator.
petsc4py.init(["vi-heston", "-no_signal_handler"], comm=MPI.COMM_SELF)

from petsc4py import PETSc  # noqa: E402

if (_scalar := np.dtype(PETSc.ScalarType)) != np.float64:
    raise ImportError(
        f"this PETSc computes in {_scalar}, and vi-heston needs one that is built for real numbers in double "
        "precision, such as pip's dolfinx-solver-real or conda's petsc=*=*real*"
    )

from vi_heston.engines.fem import profile  # noqa: E402
from vi_heston.engines.fem.driver import solve  # noqa: E402

if _is_started_here:
    profile.take_over_from_environment()

__all__ = ["solve"]
