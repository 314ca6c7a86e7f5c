"""American options under stochastic volatility, with error bars."""

import importlib
from typing import TYPE_CHECKING, Any

from vi_heston.version import VERSION

if TYPE_CHECKING:
    from vi_heston.api import *  # noqa: F403

__version__ = VERSION


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the command can limit NumPy's threads before NumPy starts them.
    if name.startswith("__") and name != "__all__":
        raise AttributeError(name)
    if name == "obstacle":
        return importlib.import_module("vi_heston.obstacle")
    api = importlib.import_module("vi_heston.api")
    if name == "__all__" or name in api.__all__:
        return getattr(api, name)
    raise AttributeError(f"module 'vi_heston' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__getattr__("__all__"), "__version__"]
