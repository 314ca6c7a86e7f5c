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

# The share of `tol` that the next grid aims at.
_TARGET_SHARE = 0.7
# The work grows by at most this factor at once, since a coarse grid's error predicts little.
_MOST_GROWTH = 16
# The axis with the largest error grows by at least this factor, so that the search ends.
_LEAST_GROWTH = 1.25
# The first time, the variance may lose lines that it does not need. After that no axis shrinks.
_LEAST_FIRST_GROWTH = np.array([1.0, 0.6, 1.0, 1.0])
# The error is shared among the axes in proportion to this power of their own estimates.
_SHARE_EXPONENT = 1.2
# The time steps are given at most this multiple of their own estimate.
_MOST_FROM_STEPS = 3
# Of a goal's estimates, only this many with the largest errors are probed.
_MOST_PROBED = 4
_TIME_AXIS = 2


def _correction(estimates: list[Estimate | None], is_smooth: bool) -> float:
    """Return the size of Richardson's correction, from grids of 6, 3 and 2 times a base.

    If the error should be smooth, the least of the three pairs' corrections is taken, which leaves scatter out.
    """
    if None in estimates:
        return 0.0
    fine, half, third = (estimate.value for estimate in estimates if estimate)
    return min([abs(fine - half) / 3, abs(fine - third) / 8, abs(half - third) / 5][: 3 if is_smooth else 1])


def errors_by_axis(search: Search, base: tuple[int, ...], surface: Surface, excess: float) -> Array:
    """Share the excess over `tol` among the axes, by solves on coarse grids that are refined along one axis each."""
    problem = search.problem
    estimate = search.hierarchy.goal.estimates or (lambda surface, keys: {})
    allowed = problem.engine.tolerance * problem.option.strike
    found = estimate(surface, None)
    keys = sorted(found, key=lambda key: found[key].error)[-_MOST_PROBED:]
    errors = np.append(requested_errors(surface)[0] / allowed, [found[key].error for key in keys]) + 1e-300
    # Across coarse cells in spot a boundary scatters, whichever axis changes.
    coarse = replace(Resolution.of(base, 2), x=Count(base[0], FIRST if keys else 2))
    parts = []
    for axis, cells in zip("xytz", base, strict=False):
        probes = [
            search.probe(replace(coarse, **{axis: Count(cells, multiple)})) for multiple in (FIRST, 3, 2)
        ]
        values = [estimate(probe, keys) for probe in probes]
        moved = [_correction([value.get(key) for value in values], is_smooth=axis == "t") for key in keys]
        parts.append(np.append(errors_along_one_axis(probes) / allowed, moved) + 1e-100)
    shares = np.array(parts) ** _SHARE_EXPONENT
    by_axis = errors * shares / shares.sum(axis=0)
    # What no axis explains comes from reading values off the mesh, and not from the steps.
    by_axis[_TIME_AXIS] = np.minimum(by_axis[_TIME_AXIS], _MOST_FROM_STEPS * parts[_TIME_AXIS])
    in_space = np.arange(len(base)) != _TIME_AXIS
    by_axis[in_space] *= (errors - by_axis[_TIME_AXIS]) / (by_axis[in_space].sum(axis=0) + 1e-300)
    return by_axis.max(axis=1) * excess / errors.max()


def growth_factors(by_axis: Array, is_first: bool) -> Array:
    """Return the factor by which each axis has to grow, so that their errors are equal and together meet `tol`.

    An axis's error is taken to fall like h^ORDER, so its factor is (error / allowed)^(1 / ORDER).
    """
    least = _LEAST_FIRST_GROWTH[: len(by_axis)] if is_first else 1
    by_axis = np.fmin(by_axis, 1e9)
    share = _TARGET_SHARE / len(by_axis)
    # An axis that causes little leaves more of the tolerance to the others.
    is_minor = by_axis <= share
    left = _TARGET_SHARE - np.minimum(2 * by_axis, share)[is_minor].sum()
    allowed = left / max(len(by_axis) - is_minor.sum(), 1)
    factors = np.maximum((by_axis / np.where(is_minor, share, allowed)) ** (1 / ORDER), least)
    # An axis that has to grow little gives way first.
    while factors.prod() > _MOST_GROWTH:
        factors = np.maximum(0.97 * factors, np.minimum(factors, 1))
    factors[np.argmax(by_axis)] = max(factors[np.argmax(by_axis)], _LEAST_GROWTH)
    return factors
