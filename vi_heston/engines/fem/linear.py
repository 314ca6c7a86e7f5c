"""PETSc options: the defaults for the linear solver, and the user's on top."""

import itertools
import shlex
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI  # noqa: F401

from petsc4py import PETSc

from vi_heston.problem.table import invalid

_PREFIXES = (f"vi_heston_{number}_" for number in itertools.count())


def parse_options(text: str) -> dict[str, str]:
    """The options in a string such as "-pc_type lu -snes_monitor", by name."""
    refusal = invalid("engine.petsc_options", text, 'PETSc options, such as "-pc_type lu -snes_monitor"')
    options: dict[str, str] = {}
    name = None
    try:
        words = shlex.split(text)
    except ValueError:
        raise refusal from None
    for word in words:
        if word.startswith("-") and word[1:2].isalpha():
            options[name := word[1:]] = ""
        elif name is None or options[name]:
            raise refusal
        else:
            options[name] = word
    return options


def incomplete_lu(ranks: int, fill: int = 0) -> dict[str, str]:
    if ranks == 1:
        return {"ksp_type": "gmres", "pc_type": "ilu", "pc_factor_levels": str(fill)}
    return {
        "ksp_type": "gmres",
        "pc_type": "bjacobi",
        "sub_pc_type": "ilu",
        "sub_pc_factor_levels": str(fill),
    }


def direct(ranks: int) -> dict[str, str]:
    package = {"pc_factor_mat_solver_type": "mumps"} if ranks > 1 else {}
    return {"ksp_type": "preonly", "pc_type": "lu", **package}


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
        for name in options:
            del database[name]
