"""numba refuses to define a cached kernel unless it has somewhere to write."""

import os
from pathlib import Path

from numba import config

from vi_heston.engines.cache import is_writable, temporary_cache, user_cache


def provide_kernel_cache() -> None:
    """Give numba a temporary directory if none of the three places that it tries will do."""
    if config.CACHE_DIR and is_writable(Path(config.CACHE_DIR)):
        return
    packages = Path(__file__).parent.rglob("__init__.py")
    if all(is_writable(package.with_name("__pycache__")) for package in packages):
        return
    if (home := user_cache()) and is_writable(home / "numba"):
        return
    # numba reads its settings from the environment again whenever that changes.
    os.environ["NUMBA_CACHE_DIR"] = config.CACHE_DIR = str(temporary_cache() / "numba")
