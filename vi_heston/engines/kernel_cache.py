"""Compiles kernels with numba, and keeps them on disk only while all the code that went into them is unchanged.

numba's own cache watches the one file that defines a kernel. But a kernel also holds the kernels that it calls and
the constants that it reads, so after an upgrade or an edit of another file it would go on with the old ones.
"""

import hashlib
import inspect
import os
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numba import config, njit
from numba.core.caching import FunctionCache, IndexDataCacheFile

from vi_heston.engines.cache import is_writable, temporary_cache, user_cache


@cache
def _provide_a_directory(package: Path) -> None:
    """numba refuses to define a cached kernel unless one of the three places that it tries can be written."""
    if config.CACHE_DIR and is_writable(Path(config.CACHE_DIR)):
        return
    if is_writable(package / "__pycache__") or ((home := user_cache()) and is_writable(home / "numba")):
        return
    # numba reads its settings from the environment again whenever that changes.
    os.environ["NUMBA_CACHE_DIR"] = config.CACHE_DIR = str(temporary_cache() / "numba")


def _is_a_constant(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_a_constant, value))
    return isinstance(value, int | float | complex | np.number | np.ndarray)


_digests: dict[str, str] = {}


def _sources_digest(module: ModuleType) -> str:
    """Digest a module's source, the constants that it imports, and the same for the kernels that it imports.

    It is taken when the module defines its first kernel. By then its imports have run, and have their own digests.
    """
    if module.__name__ not in _digests:
        digest = hashlib.sha256(Path(inspect.getfile(module)).read_bytes())
        for name, value in sorted(vars(module).items()):
            home = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
            constant = np.asarray(value, dtype=object).tolist() if _is_a_constant(value) else None
            # A named tuple's fields are compiled in by their places.
            parts = (_digests.get(home or ""), constant, getattr(value, "_fields", None))
            if any(part is not None for part in parts):
                digest.update(repr((name, parts)).encode())
        _digests[module.__name__] = digest.hexdigest()
    return _digests[module.__name__]


class _KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = _sources_digest(sys.modules[function.__module__])
        self._cache_file = IndexDataCacheFile(self.cache_path, self._impl.filename_base, stamp)


def cached_njit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return a decorator like `numba.njit(cache=True, **options)`."""

    def decorate(function: Callable[..., Any]) -> Any:
        _provide_a_directory(Path(inspect.getfile(function)).parent)
        kernel = njit(**options)(function)
        kernel._cache = _KernelCache(function)
        return kernel

    return decorate
