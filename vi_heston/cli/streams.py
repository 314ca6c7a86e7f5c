"""Who may write to standard output and standard error."""

import logging
import os
import sys
from functools import cache
from typing import TextIO

from vi_heston.cli.full_disk import patient


def reserve_stdout() -> None:
    """Send to standard error what C and Fortran libraries print, such as PETSc's monitors.

    Python's `sys.stdout` stays where it was, so it carries the command's result and nothing else.
    """
    original = sys.__stdout__
    if original is None or sys.__stderr__ is None or sys.stdout is not original:
        return
    original.flush()
    own = patient(original, os.dup(1))
    os.dup2(2, 1)
    # petsc4py prints through sys.stdout if that differs from sys.__stdout__, as it does in a notebook.
    sys.stdout = sys.__stdout__ = own  # type: ignore[misc, assignment]
    sys.stderr = patient(sys.__stderr__, 2)


@cache
def _audible() -> tuple[TextIO, TextIO]:
    return sys.stdout, sys.stderr


def speak_only_if(is_first: bool) -> None:
    """All ranks have the same to say, so only the first is heard."""
    audible = _audible()
    sys.stdout, sys.stderr = audible if is_first else (open(os.devnull, "w"),) * 2  # noqa: SIM115


class _Notes(logging.Handler):
    """Prints each message once, to `sys.stderr` as it is at the time: a progress bar replaces it."""

    def __init__(self) -> None:
        super().__init__()
        self._shown: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self._shown:
            self._shown.add(message)
            print(f"note: {message}", file=sys.stderr, flush=True)


def show_notes() -> None:
    """Of what a user should know before a long solve, and not only from its result."""
    logger = logging.getLogger("vi_heston")
    logger.setLevel(logging.INFO)
    logger.addHandler(_Notes())
    logger.propagate = False
