"""Which axes cause an error that is too large, and how much each has to grow."""

from dataclasses import replace

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.adaptivity.error_estimate import (
    errors_along_one_axis,
    requested_errors,
)
from vi_heston.engines.fem.adaptivity.search import FIRST, ORDER, Search
from vi_heston.engines.fem.mesh.grading import Count
from vi_heston.engines.fem.mesh.mesh_lines import Resolution
from vi_heston.engines.run import Estimate
from vi_heston.results import Surface

# The share of `tol` that is aimed at, and the order that is expected once a prediction has failed.
_AIM, _LOWER_ORDER = 0.7, 2.2
# The most growth of the work at once, since a coarse grid's error predicts little, and the least of the worst axis.
_MOST_GROWTH, _LEAST_GROWTH = 16, 1.25
# The first time, lines of variance that are not needed are given up. After that no axis shrinks.
_LEAST_FIRST_GROWTH = np.array([1.0, 0.6, 1.0, 1.0])
# An axis is blamed by this power of its own estimate, and the steps by at most this multiple of theirs.
_SHARPENING, _MOST_FROM_STEPS = 1.2, 3
# Of a goal's estimates, the worst.
_MOST_PROBED = 4


def _correction(estimates: list[Estimate | None], is_smooth: bool) -> float:
    """Richardson's, from 6, 3 and 2 times a base. Where it should be smooth, the least of three leaves scatter out."""
    if None in estimates:
        return 0.0
    fine, half, third = (estimate.value for estimate in estimates if estimate)
    return min([abs(fine - half) / 3, abs(fine - third) / 8, abs(half - third) / 5][: 3 if is_smooth else 1])


def errors_by_axis(search: Search, base: tuple[int, ...], surface: Surface, excess: float) -> Array:
    """The excess, shared among the axes by coarse grids that are refined along one axis each."""
    estimate, problem = search.hierarchy.goal.estimates or (lambda surface, keys: {}), search.problem
    allowed, found = problem.engine.tolerance * problem.option.strike, estimate(surface, None)
    keys = sorted(found, key=lambda key: found[key].error)[-_MOST_PROBED:]
    errors = np.append(requested_errors(surface)[0] / allowed, [found[key].error for key in keys]) + 1e-300
    # Across coarse cells in spot a boundary scatters, whichever axis changes.
    coarse, parts = replace(Resolution.of(base, 2), x=Count(base[0], FIRST if keys else 2)), []
    for axis, cells in zip("xytr", base, strict=False):
        probes = [
            search.probe(replace(coarse, **{axis: Count(cells, multiple)})) for multiple in (FIRST, 3, 2)
        ]
        values = [estimate(probe, keys) for probe in probes]
        moved = [_correction([value.get(key) for value in values], is_smooth=axis == "t") for key in keys]
        parts.append(np.append(errors_along_one_axis(probes) / allowed, moved) + 1e-100)
    shares = np.array(parts) ** _SHARPENING
    by_axis = errors * shares / shares.sum(axis=0)
    # What no axis explains comes from reading values off the mesh, and not from the steps.
    by_axis[2] = np.minimum(by_axis[2], _MOST_FROM_STEPS * parts[2])
    in_space = np.arange(len(base)) != 2
    by_axis[in_space] *= (errors - by_axis[2]) / (by_axis[in_space].sum(axis=0) + 1e-300)
    return by_axis.max(axis=1) * excess / errors.max()


def growth(by_axis: Array, is_first: bool) -> Array:
    """For each axis, so that all cause the same error and together meet the tolerance."""
    order, least = (ORDER, _LEAST_FIRST_GROWTH[: len(by_axis)]) if is_first else (_LOWER_ORDER, 1)
    by_axis, share = np.fmin(by_axis, 1e9), _AIM / len(by_axis)
    # An axis that causes little leaves more of the tolerance to the others.
    is_minor = by_axis <= share
    allowed = (_AIM - np.minimum(2 * by_axis, share)[is_minor].sum()) / max(len(by_axis) - is_minor.sum(), 1)
    factors = np.maximum((by_axis / np.where(is_minor, share, allowed)) ** (1 / order), least)
    # An axis that has to grow little gives way first.
    while factors.prod() > _MOST_GROWTH:
        factors = np.maximum(0.97 * factors, np.minimum(factors, 1))
    factors[np.argmax(by_axis)] = max(factors[np.argmax(by_axis)], _LEAST_GROWTH)
    return factors
