"""The search that made checkpoints of format 1. They hold no plan, so only the same search finds them again."""

from collections.abc import Iterator

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.adaptivity.error_estimate import rough_spots
from vi_heston.engines.fem.adaptivity.hierarchy import Solution
from vi_heston.engines.fem.adaptivity.search import Search
from vi_heston.engines.fem.mesh.mesh_lines import Resolution
from vi_heston.results import Surface
from vi_heston.results.interpolation import running_max
from vi_heston.results.snapshot import linear


def _triples() -> Iterator[tuple[int, int, int]]:
    """A grid, the one half as fine, and one between."""
    unit = 1
    while True:
        yield 4 * unit, 2 * unit, 3 * unit
        yield 6 * unit, 3 * unit, 4 * unit
        unit *= 2


def _rounded(search: Search, shape: Array) -> tuple[int, ...]:
    return search.rounded(shape, 4, (12, 5, 4))


def _balanced(search: Search, base: tuple[int, ...]) -> Array:
    coarse = Resolution.of(base, 2)
    prices = [search.probe(probe).unclamped_prices() for probe in (coarse, *map(coarse.doubled, "xyt"))]
    changes = np.array([np.abs(price - prices[0]).max() for price in prices[1:]]) + 1e-300
    gains = np.maximum(changes / changes.max(), 0.1) ** 0.4
    return np.array(base) * gains / np.prod(gains) ** (1 / 3)


def _beside_boundary(surface: Surface) -> Array:
    found = [np.empty(0)]
    for part, time, spot, variance in surface.requested():
        snapshot = part.snapshot(time)
        both = (
            running_max(running_max(snapshot.fine.contact[snapshot.kept], 1, axis=0), 1, axis=1)
            & ~snapshot.well_inside
        )
        found.append(spot[linear(snapshot.fine, both, spot, variance) > 0.5])
    return np.unique(np.concatenate(found))


def retrace(search: Search, retry: tuple[int, ...]) -> Solution:
    """Its numbers are part of that format."""
    is_for_boundary, tolerance = search.hierarchy.goal.spots, search.problem.engine.tolerance
    shape = np.array([20.0, 7.0, 7.0]) * ([2.5, 2.6, 1.43] if is_for_boundary else 1)
    shape = search.with_enough_steps(shape * min((1e-5 / tolerance) ** (1 / 3), 2.5))
    base = _rounded(search, shape := np.maximum(shape, [0, 0, search.steps_for_drift]) * retry)
    scout = search.probe(Resolution.of(base, 2))
    if not is_for_boundary and len(rough := _beside_boundary(scout)):
        base = _rounded(search, shape * [1.25, 1.3, 1.15])
        search.focus(rough.tolist(), 0.07)
    solution, excess = search.solve(base, (4, 2, 3))
    if excess > 3.5:
        rough, growth = rough_spots(solution.surface), np.clip(excess ** (1 / 2.7) / 1.4, 1.3, 3)
        if len(rough) and not search.is_focused:
            better = np.array(base) * [1.3, 1.4, 1.3] * min(growth, 1.5) / 1.3
        else:
            better = _balanced(search, base) * growth
        if np.prod(larger := _rounded(search, np.maximum(better, base))) > np.prod(base):
            base = larger
            search.focus(rough.tolist(), 0.07)
    for triple in _triples():
        if excess <= 1:
            break
        if not search.is_affordable(base, triple[0]):
            last = _rounded(search, np.array(base) * triple[0] / 4)
            if Resolution.of(last, 4).unknowns > 1.6 * solution.finest.stats["unknowns"]:
                solution, excess = search.solve(last, (4, 2, 3))
            break
        solution, excess = search.solve(base, triple)
    return search.explained(solution) if excess > 1 else solution
