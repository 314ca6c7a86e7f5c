"""This module compiles each form once, and keeps it on disk.

Locks cannot be trusted on a shared file system, so there are none. A process compiles in a directory of its
own, and publishes it whole by a rename, which is atomic. Nobody writes to a published directory.
"""

import os
import sysconfig
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

import ffcx
import ffcx.naming
from dolfinx import fem, jit

from vi_heston.engines.cache import is_writable, temporary_cache, user_cache
from vi_heston.engines.fem.formulation.forms import Form
from vi_heston.engines.fem.formulation.symbols import Element, symbols
from vi_heston.engines.fem.formulation.vocabulary import Expression
from vi_heston.errors import SolveError

_JIT_OPTIONS = {"cffi_extra_compile_args": ["-O3", "-g0"], "cffi_debug": False}


def _home_directory() -> Path | None:
    """Return the directory for forms in the user's cache, or None if there is no such cache."""
    home = user_cache()
    return home / "vi-heston" / "forms" if home else None


def cache_directory() -> Path:
    """Return the directory for new forms: in the user's cache if that is writable, and else a temporary one."""
    if (preferred := _home_directory()) and is_writable(preferred):
        return preferred
    (directory := temporary_cache() / "forms").mkdir(exist_ok=True)
    return directory


def _compiler_options() -> list[Any]:
    return [sorted(ffcx.get_options().items()), _JIT_OPTIONS, jit.get_options()["cffi_libraries"]]


def _signature(form: Expression) -> str:
    """Return the name under which a form is cached.

    It covers all that FFCx names a module after, so that FFCx finds the module and does not compile another.
    """
    python = [sysconfig.get_config_var(name) for name in ("CFLAGS", "SOABI")]
    try:
        options = _compiler_options()
    except (NotADirectoryError, PermissionError):
        # FFCx and DOLFINx look for settings in the home, and allow for a missing one but not for a closed one.
        os.environ["XDG_CONFIG_HOME"] = str(temporary_cache())
        options = _compiler_options()
    return ffcx.naming.compute_signature([form], str([*python, *options]))


def _load_or_compile(form: Expression, directory: Path) -> Any:
    return fem.compile_form(MPI.COMM_SELF, form, jit_options={**_JIT_OPTIONS, "cache_dir": directory})


def _load(form: Expression, published: Path) -> Any:
    """Load a published form. Return None if it is missing or damaged, as after a purge of a scratch disk."""
    with suppress(OSError, ImportError):
        if {".c", ".cached", ".so"} <= {path.suffix for path in published.iterdir()}:
            return _load_or_compile(form, published)
    return None


def _flush(directory: Path) -> None:
    """Write a directory's files to disk, so that a crash cannot leave a published name with half of its contents."""
    for path in directory.iterdir():
        if path.is_file():
            with open(path, "rb+") as file:
                os.fsync(file.fileno())


def _compile_and_publish(form: Expression, published: Path) -> Any:
    """Compile a form in a private directory, rename that to `published`, and return the form."""
    with tempfile.TemporaryDirectory(
        prefix="compiling-", dir=published.parent, ignore_cleanup_errors=True
    ) as private:
        loaded = _load_or_compile(form, built := Path(private, "form"))
        # The rename fails if another process was quicker, and then its copy is as good.
        with suppress(OSError):
            _flush(built)
            if published.exists() and _load(form, published) is None:
                published.rename(Path(private, "damaged"))
            built.rename(published)
    return loaded


@cache
def compiled(form: Form, element: Element) -> Any:
    """Return the compiled form. Each rank loads or compiles it by itself, and waits for no other."""
    expression = form(symbols(element))
    name = _signature(expression)
    # A home that is read-only here may have been filled from another host.
    if (home := _home_directory()) and (loaded := _load(expression, home / name)):
        return loaded
    published = cache_directory() / name
    try:
        return _load(expression, published) or _compile_and_publish(expression, published)
    except MemoryError:
        raise
    except Exception as error:
        raise SolveError(
            f"a finite-element form could not be compiled in {published.parent} ({error}). "
            "This needs a C compiler and Python's headers; `vi-heston doctor` checks for them."
        ) from error
