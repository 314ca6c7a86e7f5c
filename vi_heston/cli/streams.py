"""This module controls which ranks and libraries may write to standard output and standard error."""

import logging
import os
import sys
from functools import cache
from typing import TextIO

from vi_heston.cli.full_disk import deferring_errors


def reserve_stdout() -> None:
    """Send to standard error what C and Fortran libraries print, such as PETSc's monitors.

    Python's `sys.stdout` stays where it was, so it carries the command's result and nothing else.
    """
    original = sys.__stdout__
    if original is None or sys.__stderr__ is None or sys.stdout is not original:
        return
    original.flush()
    own = deferring_errors(original, os.dup(1))
    os.dup2(2, 1)
    # petsc4py prints through sys.stdout if that differs from sys.__stdout__, as it does in a notebook.
    sys.stdout = sys.__stdout__ = own  # type: ignore[misc, assignment]
    sys.stderr = deferring_errors(sys.__stderr__, 2)


@cache
def _original_streams() -> tuple[TextIO, TextIO]:
    """Return standard output and standard error as they were at the first call, before any were silenced."""
    return sys.stdout, sys.stderr


def speak_only_if(is_first: bool) -> None:
    """Silence this process unless it is the first, because all ranks would print the same."""
    original = _original_streams()
    sys.stdout, sys.stderr = original if is_first else (open(os.devnull, "w"),) * 2  # noqa: SIM115


class _Notes(logging.Handler):
    """This handler prints each message once.

    It looks up `sys.stderr` each time, because a progress bar replaces that stream.
    """

    def __init__(self) -> None:
        super().__init__()
        self._shown: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self._shown:
            self._shown.add(message)
            print(f"note: {message}", file=sys.stderr, flush=True)


def show_notes() -> None:
    """Print the library's log messages, which a user should see before a long solve and not only after it."""
    logger = logging.getLogger("vi_heston")
    logger.setLevel(logging.INFO)
    logger.addHandler(_Notes())
    logger.propagate = False
