"""This module reads the user's `petsc_options`: each option takes effect, is refused, or is named in a warning."""

import re
import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from mpi4py import MPI  # noqa: F401

from petsc4py import PETSc

from vi_heston.errors import InputError, invalid
from vi_heston.parallel import Comm

# PETSc reads these and marks them as used, but only the convergence test that we replace acts on them.
_STOPPING_RULES = (
    *("snes_rtol", "snes_atol", "snes_stol", "snes_divergence_tolerance", "snes_max_funcs"),
    "snes_convergence_test",
)
_NEWTON_OPTIONS = re.compile(r"(ksp|pc|mat|sub|mg|redundant|npc|snes_(linesearch|ksp|lag|mf|fd|vi|npc))(_|$)")
_OBSERVERS = re.compile(r"monitor|view|converged_(reason|rate)")


def changes_the_solver(options: Mapping[str, str]) -> bool:
    """Return whether some option does more than observe."""
    return not all(map(_OBSERVERS.search, options))


def asks_for_newton(options: Mapping[str, str]) -> bool:
    """Return whether some option sets up Newton's method or its linear solver. A monitor or a view sets up none."""
    return any(_NEWTON_OPTIONS.match(name) and not _OBSERVERS.search(name) for name in options)


def asks_for_sweeps(options: Mapping[str, str]) -> bool:
    """Return whether nonlinear Gauss-Seidel is asked for: alone, as a preconditioner, or in a composite SNES."""
    return any(
        name.endswith(("snes_type", "snes_composite_sneses")) and "ngs" in value.split(",")
        for name, value in options.items()
    )


def parse_options(text: str, prefix: str) -> dict[str, str]:
    """Return the options in a string such as "-pc_type lu -snes_monitor", by name. PETSc ignores a name's case.

    `prefix` stands before the names of settings in messages.
    """
    if not text:
        return {}
    refusal = invalid(f"{prefix}petsc_options", text, 'PETSc options, such as "-pc_type lu -snes_monitor"')
    options: dict[str, str] = {}
    name = None
    try:
        words = shlex.split(text)
    except ValueError:
        raise refusal from None
    for word in words:
        if word.startswith("-") and word[1:2].isalpha():
            options[name := word[1:].lower()] = ""
        elif name is None or options[name]:
            raise refusal
        else:
            options[name] = word
    if refused := [f"-{name}" for name in options if name in _STOPPING_RULES]:
        raise InputError(
            f"{prefix}petsc_options is not allowed to hold {', '.join(refused)}: the solver stops on a "
            f"test of its own, of each node's error. Set {prefix}tol; -snes_max_it limits the iterations."
        )
    return options


@dataclass
class Usage:
    """This records which options the solvers of one solve have read.

    One grid may need an option that another does not.
    """

    names: list[str]
    read_by_solver: list[set[str]] = field(default_factory=list)

    def warnings(self, comm: Comm, prefix: str) -> tuple[str, ...]:
        """Return a warning that names the options which no solver on any rank has read."""
        if not self.names:
            return ()
        if not hasattr(PETSc.Options, "used"):
            return (
                f"{prefix}petsc_options was not checked for misspelt names: this petsc4py is too old to tell.",
            )
        solvers = [read for own in comm.allgather(self.read_by_solver) for read in own]
        unread = [f"-{name}" for name in self.names if not any(name in read for read in solvers)]
        # A finished checkpoint needs no solver.
        if not (solvers and unread):
            return ()
        return (
            f"{prefix}petsc_options: PETSc did not use {', '.join(unread)}. Check the spelling, and that the "
            "option belongs to the solver in use, which -snes_view shows.",
        )


_usage: ContextVar[Usage | None] = ContextVar("usage", default=None)


@contextmanager
def watching(names: list[str]) -> Iterator[Usage]:
    """Record which of these options the solvers read within the block."""
    token = _usage.set(usage := Usage(names))
    try:
        yield usage
    finally:
        _usage.reset(token)


def note_use(prefix: str) -> None:
    """Record the options that the solver with this prefix has read.

    Call this when it has finished, since PETSc reads some options only as it solves.
    """
    if (usage := _usage.get()) and hasattr(database := PETSc.Options(), "used"):
        usage.read_by_solver.append({name for name in usage.names if database.used(prefix + name)})
