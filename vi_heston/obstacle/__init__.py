"""This package solves obstacle problems on DOLFINx.

Find u >= psi with (du/dt, v - u) + a(u, v - u) >= L(v - u) for all v >= psi.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from vi_heston.obstacle.problem import ObstacleProblem
    from vi_heston.obstacle.refine import refine_along_free_boundary
    from vi_heston.obstacle.solve import Solution, solve_parabolic, solve_stationary

__all__ = ["ObstacleProblem", "Solution", "refine_along_free_boundary", "solve_parabolic", "solve_stationary"]


def __getattr__(name: str) -> Any:
    # The names are loaded on first use, since a tensor grid needs the time loop and no DOLFINx.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    homes = (importlib.import_module(f"{__name__}.{module}") for module in ("problem", "refine", "solve"))
    return next(getattr(home, name) for home in homes if hasattr(home, name))


def __dir__() -> list[str]:
    return __all__
