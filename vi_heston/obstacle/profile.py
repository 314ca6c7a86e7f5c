"""This module writes PETSc's -log_view over the ranks of a solve.

PETSc's own would report each process alone, as it exits.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI  # noqa: F401

from petsc4py import PETSc

from vi_heston.errors import InputError
from vi_heston.parallel import Comm, on_first_rank

OPTION = "log_view"
_FORMATS = ("default", "ascii_info_detail", "ascii_csv")
_from_environment: str | None = None


def _file_and_format(viewer: str) -> tuple[str, str] | None:
    """Return the file and the format in PETSc's [ascii]:[file][:format], or None for another kind of viewer."""
    kind, file, style, *more = [*viewer.split(":"), "", ""]
    if kind not in ("", "ascii") or (style or "default") not in _FORMATS or any(more):
        return None
    return file or "stdout", style or "default"


def take_over_from_environment() -> None:
    """Take a -log_view in PETSC_OPTIONS or a .petscrc file out of PETSc's database, for `profiled` to act on."""
    global _from_environment
    database = PETSc.Options()
    if database.hasName(OPTION) and _file_and_format(viewer := database.getString(OPTION, "") or ""):
        _from_environment = viewer
        database.delValue(OPTION)


def _require_writable(file: str) -> None:
    """Refuse a file that cannot be written. PETSc would fail on the first rank alone, and after the solve."""
    if file not in ("stdout", "stderr"):
        try:
            os.close(os.open(file, os.O_WRONLY | os.O_CREAT, 0o666))
        except OSError as error:
            raise InputError(f"-{OPTION} cannot write to {file}: {error.strerror}.") from None


@contextmanager
def profiled(viewer: str | None, comm: Comm, prefix: str) -> Iterator[None]:
    """Profile the block if -log_view is asked for, and write the log at its end.

    `viewer` is the option's value, or None if `petsc_options` does not hold it.
    """
    viewer = _from_environment if viewer is None else viewer
    if viewer is None:
        yield
        return
    if not (wanted := _file_and_format(viewer)):
        raise InputError(
            f"{prefix}petsc_options is not allowed to hold -{OPTION} {viewer}: its value must be nothing, :FILE "
            f"or :FILE:FORMAT, with one of the formats {', '.join(_FORMATS)}."
        )
    file, style = wanted
    on_first_rank(comm, lambda: _require_writable(file))
    PETSc.Log.begin()
    yield
    output = PETSc.Viewer().createASCII(file, comm=comm)
    output.pushFormat(getattr(PETSc.Viewer.Format, style.upper()))
    PETSc.Log.view(output)
    output.popFormat()
    output.destroy()
