"""This module provides the solves that the checks share. Each is made when it is first needed."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from vi_heston.analysis.theorems.small_grid import SmallGrid
from vi_heston.analysis.theorems.spaces import WeightedSpace, thesis_space
from vi_heston.arrays import Array, spread_over
from vi_heston.engines import solve
from vi_heston.errors import InputError
from vi_heston.parallel import alone
from vi_heston.problem import Problem
from vi_heston.problem.bounds import price_size
from vi_heston.results import Field, Result, Surface
from vi_heston.results.boundary import Boundary
from vi_heston.results.interpolation import running_max

# The extra solves need not be as fine as the main one: their own error bars set their thresholds.
_EXTRA_SOLVE_TOL = 1e-5
# An extra solve stops refining at this many unknowns.
_MAX_UNKNOWNS = 40_000
# The thesis needs gamma > 0, so this value stands in if the engine's is 0 or unset.
_DEFAULT_GAMMA = 2.0
# The standard deviation of the log spot is taken to be at least this.
_MIN_SPREAD = 1e-4


class Raw(NamedTuple):
    """This holds the solver's unaltered values at one time, on its finest grid and on a coarser one."""

    fine: Field
    coarse: Field
    frame: int
    inside: Array
    """This mask selects the fine nodes that are judged."""
    noise: Array
    """This is the error that the penalty, the iterations and the domain's edges may add to a fine value."""

    def values(self, field: Field) -> Array:
        return field.values[self.frame]

    def error(self, on_fine: Array, on_coarse: Array) -> Array:
        """Estimate a quantity's discretization error as its largest change between the grids at nearby nodes."""
        change = np.abs(on_fine - self.coarse.onto(self.fine, on_coarse, 2))
        return running_max(running_max(change, 3, axis=1), 2, axis=0)

    @property
    def value_error(self) -> Array:
        """Estimate the price's error on the fine grid: its largest nearby change between grids, plus noise."""
        change = np.abs(self.fine.onto(self.coarse, self.values(self.fine)) - self.values(self.coarse))
        return (
            self.coarse.onto(self.fine, running_max(running_max(change, 2, axis=1), 1, axis=0), 2)
            + self.noise
        )


class Evidence:
    """The evidence is the main solution of a problem, with the further solves that the checks need."""

    def __init__(self, problem: Problem, boundary: Boundary) -> None:
        self.problem = problem
        self.boundary = boundary
        self.result = boundary.result

    @property
    def surface(self) -> Surface:
        assert self.result.surface is not None
        return self.result.surface

    @property
    def reach(self) -> float:
        """Return the largest |log(spot / strike)| on the solver's mesh."""
        return float(np.abs(np.log(self.surface.fields[0].spots / self.problem.option.strike)).max())

    @property
    def variance_scale(self) -> float:
        """Return the size of the variances that matter, or 1 if they are all 0 and any size will do."""
        return self.problem.typical_variance or 1.0

    def spread(self, horizon: float) -> float:
        """Return the standard deviation of the log spot, kept above 0 even if the variance stays at 0."""
        return max(self.problem.scales.spread(max(self.problem.at.variance), horizon), _MIN_SPREAD)

    def raw(self) -> Iterator[Raw]:
        """Yield the raw values around the requested points, at each kept time that the mesh is built to resolve."""
        problem = self.problem
        surface = self.surface
        option = self.problem.option
        fine = surface.fields[0]
        others = surface.reference.fields if surface.reference else surface.fields[1:]
        reach = np.exp(3 * self.spread(option.maturity))
        low, high = min(option.strike / reach, *problem.at.spot), max(option.strike * reach, *problem.at.spot)
        spots, variances = np.meshgrid(fine.spots, fine.variances)
        inside = (spots >= max(low, surface.spot_range[0])) & (spots <= min(high, surface.spot_range[1]))
        inside &= variances <= min(2 * problem.typical_variance, surface.variance_range[1])
        inside &= variances >= min(problem.scales.level, *problem.at.variance) / 4
        # The top edge has a boundary condition in place of the equation, and differences reach it from two lines below.
        inside[-3:] = False
        noise = surface.estimate.fixed(problem, spots, variances) + 1e-12 * price_size(problem, spots)
        late = max(*problem.at.time, 0.9 * option.maturity)
        for frame in np.flatnonzero((fine.times <= late) & (fine.times < option.maturity)) if others else ():
            yield Raw(fine, others[0], int(frame), inside, noise)

    def price(self, problem: Problem, **settings: Any) -> Result:
        """Solve a related problem by finite elements, on this rank alone."""
        engine = {
            "tol": max(self.problem.engine.tolerance, _EXTRA_SOLVE_TOL),
            "max_unknowns": _MAX_UNKNOWNS,
            **settings,
        }
        return solve(problem.with_engine("fem", **engine), comm=alone())

    @property
    def sampled(self) -> Problem:
        """Return the problem at its first time, with no more than two variances and five spots."""
        at = self.problem.at
        return self.problem.replace(
            {
                "at.time": min(at.time),
                "at.variance": _subsample(at.variance, 2),
                "at.spot": _subsample(at.spot, 5),
            }
        )

    def space(self, cells: tuple[int, int]) -> WeightedSpace:
        """Return the thesis's weighted space on a mesh with these numbers of cells.

        The thesis needs gamma, mu > 0. Defaults stand in for a 0, and for a weight that cannot be integrated.
        """
        engine = self.problem.engine

        def space_with_weight(gamma: float | None, mu: float | None) -> WeightedSpace:
            weight = {"engine.gamma": gamma or _DEFAULT_GAMMA, "engine.mu": mu or None}
            return thesis_space(self.problem.replace(weight), None, None, cells)

        try:
            return space_with_weight(engine.gamma, engine.mu)
        except InputError:
            # This weight is concentrated around y = 1, where no power of y overflows or underflows.
            return space_with_weight(None, max(self.problem.heston.beta, 1.0))

    @cached_property
    def small_grids(self) -> tuple[SmallGrid, SmallGrid]:
        """Return a fine grid, and a coarse one that has every second node of it."""
        return SmallGrid(self.sampled, (40, 14, 14), 2), SmallGrid(self.sampled, (40, 14, 14), 1)


def _subsample(values: Sequence[float], count: int) -> list[float]:
    """Return up to `count` of the values, evenly spaced by rank and including both ends."""
    return np.unique(spread_over(np.sort(values), count)).tolist()


def prices_and_errors(result: Result) -> Array:
    return np.array(
        [(point.price, np.nan if point.error is None else point.error) for point in result.points]
    ).T
