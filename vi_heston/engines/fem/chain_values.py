"""Prices at many spots and times from one solve, with the derivatives that a fit needs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.solve import solve_on_grids
from vi_heston.engines.run import Goal, Run
from vi_heston.obstacle.petsc_scope import petsc_scope
from vi_heston.parallel import alone
from vi_heston.problem import Problem
from vi_heston.problem.parameters import Shift
from vi_heston.results.interpolation import at_points


def chain_values(problem: Problem, shifts: Sequence[Shift], spots: Array, times: Array) -> Array:
    """Return rows of the price, its error, a derivative for each shift, and the derivative in the variance.

    The tangents are those of the grid that is half as fine, which costs an eighth.
    """
    kept = np.unique(problem.at.time)
    variance = problem.at.variance[0]
    rows = np.empty((len(shifts) + 3, len(spots)))
    with petsc_scope(problem.engine.petsc_options or "", alone(), "engine."):
        solution, _ = solve_on_grids(problem, Run(alone()), Goal())
        assert solution.origin is not None
        hierarchy, grids = solution.origin
        surface = solution.surface
        half = min(1, len(grids) - 1)
        tangents = hierarchy.tangents(replace(grids[half], kept=kept), shifts)[0] if shifts else None
    for frame, time in enumerate(kept):
        spot = spots[own := times == time]
        values = surface.before_withholding(time, spot, variances := np.full(len(spot), variance))
        rows[0, own] = values.price
        rows[1, own] = values.error
        rows[-1, own] = values.vega / (2 * variance**0.5)
        if tangents is not None:
            nodal = np.array([series[frame] for series in tangents.series])
            rows[2:-1, own] = at_points(nodal, *surface.fields[half].stencils(spot, variances, 4))
    return rows
