"""Find a directory in which to keep compiled code."""

import atexit
import os
import shutil
import stat
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from vi_heston.errors import SolveError


def is_writable(directory: Path) -> bool:
    """Make the directory and try a write, since permissions say nothing of a full quota."""
    try:
        directory.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=directory, buffering=0) as probe:
            probe.write(b"\0")
    except OSError:
        return False
    return True


def user_cache() -> Path | None:
    """Return the user's directory for all caches, or None without a home. It may be missing or read-only."""
    directory = os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or "~/.cache")
    return None if directory.startswith("~") else Path(directory).absolute()


@cache
def temporary_cache() -> Path:
    """Return a private temporary directory, for a user who has no writable home.

    Later runs on this host find it again. If others could have written to it, a new one serves this run
    alone.
    """
    try:
        directory = Path(tempfile.gettempdir(), f"vi-heston-{os.getuid()}")
        with suppress(FileExistsError):
            directory.mkdir(mode=0o700)
        found = directory.lstat()
        # Code is loaded from here, so nobody else may have been able to put it there.
        if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o022:
            return directory
        directory = Path(tempfile.mkdtemp(prefix="vi-heston-"))
    except OSError as error:
        raise SolveError(
            f"there is nowhere to keep compiled code ({error}). Set XDG_CACHE_HOME to a writable directory."
        ) from error
    atexit.register(shutil.rmtree, directory, ignore_errors=True)
    return directory
