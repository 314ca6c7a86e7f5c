"""This module gives PETSc's default options for the linear solver, and lets the user's go on top."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI  # noqa: F401

from petsc4py import PETSc

from vi_heston.obstacle import user_options

_PREFIXES = (f"vi_heston_{number}_" for number in itertools.count())
_PARALLEL_LU_PACKAGES = ("mumps", "superlu_dist")


def incomplete_lu(ranks: int, fill: int = 0) -> dict[str, str]:
    """Return the options for GMRES with ILU(fill), inside block Jacobi on several ranks."""
    if ranks == 1:
        return {"ksp_type": "gmres", "pc_type": "ilu", "pc_factor_levels": str(fill)}
    return {
        "ksp_type": "gmres",
        "pc_type": "bjacobi",
        "sub_pc_type": "ilu",
        "sub_pc_factor_levels": str(fill),
    }


def parallel_lu_packages() -> list[str]:
    """Return the names of the parallel LU packages that this PETSc has."""
    return [name for name in _PARALLEL_LU_PACKAGES if PETSc.Sys.hasExternalPackage(name)]


def direct(ranks: int) -> dict[str, str]:
    """Return the options for a direct solve by LU factorization."""
    if ranks == 1:
        return {"ksp_type": "preonly", "pc_type": "lu"}
    if packages := parallel_lu_packages():
        return {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": packages[0]}
    # PETSc's own LU is serial, so each rank factors a copy of the whole matrix.
    return {"ksp_type": "preonly", "pc_type": "redundant", "redundant_pc_type": "lu"}


@contextmanager
def prefixed(options: dict[str, str]) -> Iterator[str]:
    """Put the options into PETSc's database under a prefix of their own, for the length of the block."""
    prefix = next(_PREFIXES)
    database = PETSc.Options(prefix)
    for name, value in options.items():
        database[name] = value or None
    try:
        yield prefix
    finally:
        user_options.note_use(prefix)
        for name in options:
            del database[name]


def multigrid(ranks: int) -> dict[str, str]:
    """Return the options for GMRES with Galerkin multigrid: coarse to fine, one incomplete LU sweep on each grid."""
    # Without fill the sweep is unstable at a strong correlation.
    sweep = {**incomplete_lu(ranks, fill=1), "ksp_type": "richardson", "ksp_max_it": "1"}
    options = {
        "ksp_type": "gmres",
        "ksp_gmres_restart": "10",
        "pc_mg_type": "kaskade",
        "pc_mg_galerkin": "both",
    }
    options |= {f"mg_levels_{name}": value for name, value in sweep.items()}
    return options | {f"mg_coarse_{name}": value for name, value in {**sweep, "ksp_max_it": "2"}.items()}
