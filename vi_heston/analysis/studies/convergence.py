"""This module measures orders of convergence. It refines one setting at a time, so the others' errors cancel."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from vi_heston.analysis.boundary import Slice
from vi_heston.engines import importing, make_run, run_engine
from vi_heston.engines.fem.formulation.weight import Weight
from vi_heston.engines.run import Progress, Run
from vi_heston.engines.support import require_support, unsupported
from vi_heston.errors import InputError, invalid
from vi_heston.parallel import Comm
from vi_heston.problem import Problem
from vi_heston.problem.bounds import price_size
from vi_heston.problem.unit_warnings import unit_warnings
from vi_heston.results import Result
from vi_heston.results.display import Tabular
from vi_heston.results.result import document

# Changes below this fraction of the strike are the solver's tolerance, and have no order.
_NOISE_FLOOR = 2e-10
# The tree's coarsest default step in log spot is at least this.
_MIN_DX = 6e-4


@dataclass(frozen=True)
class Series:
    """A series records how one quantity changes as one setting is refined.

    `changes[k]` is how far the quantity moves from `sizes[k]` to `sizes[k + 1]`, as a fraction of the strike.
    `orders[k]` comes from `changes[k]` and `changes[k + 1]`; `order` is fitted to the last three changes.
    """

    engine: str
    refined: str
    quantity: str
    sizes: tuple[float, ...]
    changes: tuple[float, ...]
    orders: tuple[float | None, ...]
    order: float | None


@dataclass(frozen=True, eq=False, repr=False)
class Convergence(Tabular):
    problem: Problem
    series: tuple[Series, ...]
    warnings: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        series = [
            {key: list(v) if isinstance(v, tuple) else v for key, v in vars(s).items()} for s in self.series
        ]
        return document(self.problem, convergence=series, warnings=list(self.warnings))

    def _summary(self) -> str:
        return (
            ", ".join(
                f"order {s.order:.2f} in {s.engine} {s.refined}"
                for s in self.series
                if s.quantity == "price" and s.order
            )
            or "no order"
        )

    def table(self) -> list[dict[str, Any]]:
        return [
            {
                "engine": s.engine,
                "refined": s.refined,
                "quantity": s.quantity,
                "size": size,
                "change": change,
                "order": order,
            }
            for s in self.series
            for size, change, order in zip(s.sizes[1:], s.changes, (None, *s.orders), strict=True)
        ]


def _series(
    engine: str, refined: str, quantity: str, sizes: Sequence[float], changes: Sequence[float]
) -> Series:
    """Fit the order p in change = C h^p by least squares on the logarithms.

    h is the step that each of `sizes` implies. There is no order where a change is below the noise floor.
    """
    steps = np.abs(np.log(np.array(sizes[:-1]) / sizes[0]))

    def slope(part: slice) -> float | None:
        return (
            -float(np.polyfit(steps[part], np.log(changes[part]), 1)[0])
            if min(changes[part]) > _NOISE_FLOOR
            else None
        )

    orders = tuple(slope(slice(k, k + 2)) for k in range(len(changes) - 1))
    return Series(engine, refined, quantity, tuple(sizes), tuple(changes), orders, slope(slice(-3, None)))


def _field_changes(coarse: Result, fine: Result) -> Iterator[tuple[str, float]]:
    """Yield the change between two solutions in the H norm, in the V norm, and along the boundary.

    The norms are the solver's weighted ones, taken at the coarser grid's nodes. The boundary's change is the
    root mean square of its relative displacement over a range of variances.
    """
    assert coarse.surface and fine.surface
    problem = coarse.problem
    surfaces = coarse.surface.gathered(), fine.surface.gathered()
    old, new = (surface.fields[0] for surface in surfaces)
    with importing("fem"):
        from vi_heston.analysis.theorems.spaces import WeightedSpace
    space = WeightedSpace(problem, old.spots, old.variances, Weight(**coarse.stats["weight"]))
    change = (new.onto(old, new.values[0]) - old.values[0]) / price_size(problem, old.spots)
    yield "H norm", space.h_norm(change) / space.h_norm(1.0)
    yield "V norm", space.v_norm(change) / space.h_norm(1.0)
    middle = problem.typical_variance
    variances = np.linspace(0.5, 1.4, 19) * middle
    slices = [Slice(surface, 0) for surface in surfaces]
    moves = [np.empty(0)]
    for label in slices[0].regions.keys() & slices[1].regions.keys():
        before, after = (
            np.array([r.lower, r.upper]) for r in (part.region(label, variances) for part in slices)
        )
        is_free = np.isfinite(before + after) & (before * np.minimum(after, 1e300) > 0)
        moves.append((after[is_free] - before[is_free]) / np.maximum(after[is_free], problem.option.strike))
    if len(all_moves := np.concatenate(moves)):
        yield "boundary", float(np.sqrt(np.mean(all_moves**2)))


def _study(
    problem: Problem, refined: str, settings: dict[float, dict[str, Any]], run: Run
) -> tuple[list[Series], list[str]]:
    """Solve at each level in `settings`, and return a series for each quantity, and the solves' warnings."""
    changes: dict[str, list[float]] = {}
    warnings: list[str] = []
    results = (
        run_engine(problem.replace({f"engine.{k}": v for k, v in own.items()}), run)
        for own in settings.values()
    )
    for coarse, fine in pairwise(results):
        gaps = [abs(a.price - b.price) for a, b in zip(coarse.points, fine.points, strict=True)]
        changes.setdefault("price", []).append(max(gaps) / problem.option.strike)
        for quantity, change in _field_changes(coarse, fine) if fine.surface else ():
            changes.setdefault(quantity, []).append(change)
        warnings += fine.warnings
    whole = {quantity: values for quantity, values in changes.items() if len(values) == len(settings) - 1}
    return [
        _series(problem.engine.name, refined, name, list(settings), values) for name, values in whole.items()
    ], warnings


def _fem_studies(problem: Problem, levels: int) -> Iterator[tuple[Problem, str, dict[float, dict[str, Any]]]]:
    """Yield the base problem, the refined setting and its levels for the mesh, time step and penalty."""
    engine = problem.engine
    doublings = [2**k for k in range(levels)]
    if engine.mesh:
        raise invalid("engine.mesh", engine.mesh, "left out: a study of convergence makes its own meshes")
    dates = len(problem.option.exercise_times) + len(problem.model.cash_dividends) + len(problem.at.time)
    dimension = len(problem.axes)
    cells = (*(engine.cells or (48, 16)), 4)[:dimension]
    steps = engine.steps or max(16, 2 * dates)
    plain = {
        "cells": [{2: 4, 3: 2}[dimension] * count for count in cells],
        "steps": 4 * steps,
        "estimate_error": False,
        "extrapolate": False,
        "tol": 1e-9,
    }
    base = problem.replace({f"engine.{key}": value for key, value in plain.items()})
    yield base, "cells", {cells[0] * k: {"cells": [count * k for count in cells]} for k in doublings}
    yield base, "steps", {steps * k: {"steps": steps * k} for k in doublings}
    if problem.option.exercise == "american":
        epsilons = [problem.option.maturity * 1e-2 / k**2 for k in doublings]
        yield base, "penalty", {e: {"penalty": e, "method": "penalty", "steps": 2 * steps} for e in epsilons}


def _tree_studies(
    problem: Problem, levels: int
) -> Iterator[tuple[Problem, str, dict[float, dict[str, Any]]]]:
    """Yield the base problem, the refined setting and its levels for the tree's time step and dx."""
    own = problem if problem.engine.name == "tree" else problem.with_engine("tree")
    dates = len(problem.option.exercise_times) + len(problem.model.cash_dividends)
    steps = own.engine.steps or max(10 if problem.second_factor else 50, 2 * dates)
    width = problem.scales.spread(min(problem.at.variance), problem.option.maturity)
    # A variance that stays at 0 has no spread, and the finest level has to keep a step that is allowed.
    dx = own.engine.dx or float(np.clip(width / 12, _MIN_DX, 0.2))
    base = own.replace(
        {
            "engine.steps": steps,
            "engine.dx": dx / 4,
            "engine.estimate_error": False,
            "engine.extrapolate": False,
        }
    )
    yield base, "steps", {steps * 2**k: {"steps": steps * 2**k} for k in range(levels)}
    yield base, "dx", {dx / 2**k: {"dx": dx / 2**k} for k in range(levels)}


def converge(
    problem: Problem, *, levels: int = 4, comm: Comm | None = None, progress: Progress | None = None
) -> Convergence:
    """Measure convergence orders by halving the mesh size and time step, quartering epsilon, and refining the tree.

    The problem's own `cells`, `steps` or `dx` are the coarsest. With engine `tree`, only the tree is studied.

    Args:
        problem: What `load` or `Problem` made.
        levels: The grids in each study, from 3 to 10.
        comm: An mpi4py communicator, by default all ranks. Each of its ranks must call this, and gets the whole
            answer.
        progress: Called with a stage's name, the steps done and the steps in all. A notebook shows a bar by
            default.

    Example:
        ```python
        print(vi_heston.converge(problem, levels=3).to_frame())
        ```
    """
    name = problem.engine.name
    run = make_run(comm, progress)
    if name not in ("fem", "tree"):
        raise InputError(f'engine.name = "{name}" has no grid to refine: it must be "fem" or "tree".')
    if not 3 <= levels <= 10:
        raise invalid("levels", levels, "a whole number from 3 to 10")
    if problem.option.maturity == 0:
        raise invalid("option.maturity", 0, "above 0 for there to be a grid to refine")
    require_support(problem)
    studies = list(_fem_studies(problem, levels)) if name == "fem" else []
    studies += [] if unsupported(problem, "tree") else _tree_studies(problem, levels)
    done = [_study(*study, run) for study in studies]
    warnings = dict.fromkeys([*unit_warnings(problem), *(warning for _, some in done for warning in some)])
    return Convergence(problem, tuple(series for some, _ in done for series in some), tuple(warnings))
