"""Compiles each form once, and keeps it on disk."""

import fcntl
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx import fem

from vi_heston.engines.fem.forms import Expression, Symbols, symbols
from vi_heston.errors import SolveError


def cache_directory() -> Path:
    preferred = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "vi-heston", "forms")
    try:
        preferred.mkdir(parents=True, exist_ok=True)
    except OSError:
        return Path(tempfile.mkdtemp(prefix="vi-heston-"))
    return preferred if os.access(preferred, os.W_OK) else Path(tempfile.mkdtemp(prefix="vi-heston-"))


@cache
def compiled(form: Callable[[Symbols], Expression], cell: str) -> Any:
    """Each rank loads the form by itself, under a lock that the system frees if its holder is killed."""
    directory = cache_directory()
    with open(directory / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        # FFCx takes a source file without its marker for a compile in progress, and would wait for it.
        for source in directory.glob("*.c"):
            if not source.with_suffix(".c.cached").exists():
                source.unlink()
        try:
            return fem.compile_form(
                MPI.COMM_SELF,
                form(symbols(cell)),
                jit_options={"cache_dir": directory, "cffi_extra_compile_args": ["-O2", "-g0"]},
            )
        except Exception as error:
            raise SolveError(
                f"a finite-element form could not be compiled ({error}). "
                "This needs a C compiler and Python's headers; `vi-heston doctor` checks for them."
            ) from error
