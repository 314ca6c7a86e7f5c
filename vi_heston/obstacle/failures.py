"""This module translates PETSc's failures into messages that name the cause."""

import re
from typing import Any

from mpi4py import MPI  # noqa: F401

from petsc4py import PETSc

from vi_heston.errors import InputError, SolveError
from vi_heston.memory import OUT_OF_MEMORY_ADVICE
from vi_heston.obstacle.linear import parallel_lu_packages

# The error codes are from petscerror.h, since petsc4py has no names for them. This one is PETSC_ERR_MEM.
OUT_OF_MEMORY = 55
# PETSc gives this code when it lacks the factorization that is asked for.
_NO_SUCH_FACTORIZATION = 92
# This is SNES's reason for a residual that is not finite. PETSc's releases differ in its name, but not its number.
NOT_FINITE = -4


class OutOfMemory(SolveError, MemoryError):
    """A solve ran out of memory. Unlike its other failures, this may strike one rank while the rest wait for it."""

    def __init__(self, message: str = f"PETSc ran out of memory. {OUT_OF_MEMORY_ADVICE}") -> None:
        super().__init__(message)


class StepFailure(SolveError):
    """A step failed in a way that shorter time steps may cure."""


def last_word(error: PETSc.Error) -> str:
    """Return PETSc's message for an error, without the calls that led to it."""
    return re.sub(r"^\[\d+\] ", "", str(error).strip().splitlines()[-1]).rstrip(". ")


def translated(error: PETSc.Error, suspect: str | None) -> BaseException:
    """Return the exception to raise for an error of PETSc. What one of our callbacks raised stays as it is.

    `suspect` names the user's options, if they gave any.
    """
    if error.__cause__ is not None:
        return error.__cause__
    if error.ierr == OUT_OF_MEMORY:
        return OutOfMemory()
    if error.ierr == _NO_SUCH_FACTORIZATION and suspect:
        packages = " and ".join(parallel_lu_packages()) or "only -pc_type redundant"
        return InputError(
            f"{suspect} asks for a factorization that this PETSc lacks: {last_word(error)}. "
            f"For LU on several ranks it has {packages}."
        )
    return SolveError(f"PETSc failed: {last_word(error)}.{f' Check {suspect}.' if suspect else ''}")


def require_room_to_factor(snes: Any, options_key: str) -> None:
    """Raise `OutOfMemory` if the factorization lacked memory, for which MUMPS and SuperLU_DIST raise no error."""
    if snes.getKSP().getPC().getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
        raise OutOfMemory(
            "PETSc's factorization ran out of memory. Use a smaller grid, more memory or more hosts; "
            f"for MUMPS, a larger -mat_mumps_icntl_14 in {options_key} may do."
        )


def _reason_name(reasons: Any, code: int) -> str:
    return next(
        (name for name, value in vars(reasons).items() if value == code and name.isupper()), str(code)
    )


def why_it_stopped(snes: Any) -> str:
    """Return the name of SNES's reason for stopping, and that of KSP's if the linear solve failed."""
    reason = _reason_name(PETSc.SNES.ConvergedReason, snes.getConvergedReason())
    if (code := snes.getKSP().getConvergedReason()) < 0:
        reason += ", " + _reason_name(PETSc.KSP.ConvergedReason, code)
    return reason + ", but short of the solver's tolerance" * (snes.getConvergedReason() > 0)
