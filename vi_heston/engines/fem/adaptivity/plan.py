"""A checkpoint's plan: all that is needed to solve on the same grids again, whatever the rules are by then."""

import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from vi_heston.engines.fem.adaptivity.error_estimate import Truncation
from vi_heston.engines.fem.formulation.weight import Weight
from vi_heston.engines.fem.mesh.domain import Domain
from vi_heston.engines.fem.mesh.grid import Grid
from vi_heston.engines.run import Goal
from vi_heston.problem import Problem

_RANGES = ("on_barrier", "spot_range", "variance_range")


class Truncated(Protocol):
    """A domain with the attributes `_RANGES`, and the bounds on what its edges cost."""

    @property
    def truncation(self) -> Truncation: ...


def purpose_of(problem: Problem, goal: Goal) -> str:
    """Say what stored grids were made for. Those for one payoff function may lack the dates and kinks of another."""
    option = problem.option
    purpose = f"{'boundary' if goal.is_wide else 'prices'} {goal.name}".rstrip()
    if not option.has_code:
        return purpose
    spots, times = option.strike * np.geomspace(0.1, 10, 1001), np.linspace(0, option.maturity, 1001)
    samples = np.array(
        [option.payoff_at(time, spots, max(problem.at.variance)) for time in times], np.float32
    )
    return f"{purpose} of the function {zlib.crc32(samples.tobytes()):08x}"


def plan_of(
    purpose: str,
    grids: Sequence[Grid],
    domain: Truncated,
    weight: Weight,
    is_fixed: bool,
    is_in_frame: bool = False,
) -> dict[str, Any]:
    """Return the plan of a solve on tensor grids, the finest first. Fewer than three of a search are only a probe."""
    return {
        "purpose": purpose if is_fixed or len(grids) == 3 else "probe",
        "unknowns": grids[0].unknowns,
        "grids": [grid.to_dict() for grid in grids],
        # Any number here says that the user fixed the grid.
        "stride": 1 if is_fixed else None,
        "is_in_frame": is_in_frame,
        "weight": weight.to_dict(),
        "truncation": {name: values.tolist() for name, values in vars(domain.truncation).items()},
        **{name: np.array(getattr(domain, name)).tolist() for name in _RANGES},
    }


def stored_domain(plan: dict[str, Any], domain: Domain) -> Domain:
    """Return today's domain with the plan's edges and their errors."""
    truncation = Truncation(**{name: np.array(values) for name, values in plan["truncation"].items()})
    ranges: dict[str, Any] = {name: tuple(plan[name]) for name in _RANGES}
    return replace(domain, truncation=truncation, **ranges)
