"""The points at which a claim is tested, and the values of its names there."""

from collections.abc import Collection, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from vi_heston.analysis.boundary.chart import SPOT, read_charts
from vi_heston.analysis.boundary.patches import solve_alone
from vi_heston.analysis.boundary.standard import Standard
from vi_heston.analysis.boundary.survey import tangents_of
from vi_heston.analysis.claims.claim import IN_SPOT, OF_BOUNDARY, OF_PRICE, Measured
from vi_heston.analysis.claims.price_terms import PriceTerms
from vi_heston.analysis.theorems.evidence import Evidence
from vi_heston.arrays import Array
from vi_heston.engines import run_engine
from vi_heston.engines.run import Goal, Run
from vi_heston.parallel import alone
from vi_heston.problem import Problem
from vi_heston.problem.bounds import is_knocked_in, is_knocked_out
from vi_heston.problem.parameters import TIME
from vi_heston.results import Surface

# The samples reach this many standard deviations from the strike, and are so many in spot and in variance.
_DEVIATIONS = 3
_SPOTS = 161
_VARIANCES = 21
_MOST_REQUESTED = 100
# A refined solve has at most this many unknowns, unless the user set a limit.
_MOST_UNKNOWNS = 100_000
_QUANTITIES = {"b": "spot", "b_y": "variance", "b_t": TIME}


class Sample(NamedTuple):
    """Holds the points at one time, with the values there of a claim's exact names and of its measured ones."""

    exact: dict[str, Any]
    measured: dict[str, Measured]


def _exact(problem: Problem, time: float, spots: Array | None, variances: Array) -> dict[str, Any]:
    option = problem.option
    named = {**problem.model.numbers_at(time), "strike": option.strike, "maturity": option.maturity}
    named |= {"time": time, "variance": variances}
    return (
        named
        if spots is None
        else named | {"spot": spots, "payoff": option.payoff_at(time, spots, variances)}
    )


def _on_own_grids(problem: Problem, changes: dict[str, Any]) -> Problem:
    """Return the problem with these changes, on grids that the engine chooses."""
    engine = problem.engine
    fixed = dict.fromkeys(
        f"engine.{key}" for key in ("cells", "steps", "mesh", "degree", "refinements", "greek_tol")
    )
    limit = {"engine.max_unknowns": engine.max_unknowns or _MOST_UNKNOWNS, "engine.estimate_error": None}
    return problem.replace(fixed | limit | changes)


def _surface(problem: Problem, goal: Goal | None = None) -> Surface:
    surface = run_engine(problem, Run(alone()), goal).surface
    assert surface is not None
    return surface.gathered()


def _european(problem: Problem) -> Problem:
    return problem.replace(
        {"option.exercise": "european", "option.exercise_times": None, "option.exercise_start": None}
    )


class Samples:
    """Samples a problem's solution around the strike and the requested points, at the kept times."""

    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence
        self.problem = evidence.problem
        self.boundary = evidence.boundary
        self.times = np.array(
            [time for time in evidence.surface.times if not self.problem.option.has_matured(time)]
        )

    @cached_property
    def spots(self) -> Array:
        """The spots within three standard deviations of the strike and the requested ones, inside any barriers."""
        problem = self.problem
        asked = np.unique(problem.at.spot)
        strike = problem.option.strike
        reach = np.exp(_DEVIATIONS * self.evidence.spread(problem.option.maturity - self.times[0]))
        low, high = np.clip(
            [min(strike / reach, asked[0]), max(strike * reach, asked[-1])], *self.evidence.surface.spot_range
        )
        spots = np.union1d(np.geomspace(low, high, _SPOTS), asked[:: -(-len(asked) // _MOST_REQUESTED)])
        return spots[~(is_knocked_out(problem, spots) | is_knocked_in(problem, spots))]

    @cached_property
    def variances(self) -> Array:
        """Those of the boundary's variances that lie in its drawn range, and the requested ones."""
        low, high = self.boundary.drawn_range
        own = self.boundary.variances
        drawn = own[(own >= 0.98 * low) & (own <= 1.02 * high)]
        asked = np.unique(self.problem.at.variance)
        places = np.linspace(0, len(drawn) - 1, _VARIANCES).round().astype(int)
        return np.union1d(drawn[places], asked[:: -(-len(asked) // _MOST_REQUESTED)])

    @cached_property
    def _european_surface(self) -> Surface:
        ends = {"at.spot": self.spots[[0, len(self.spots) // 2, -1]], "at.variance": self.variances[[0, -1]]}
        return _surface(_on_own_grids(_european(self.problem), {"at.time": self.times, **ends}))

    def _of_boundary(self, name: str, time: float, variances: Array) -> Measured:
        boundary = self.boundary
        row, columns = (
            np.argmin(np.abs(boundary.times - time)),
            np.searchsorted(boundary.variances, variances),
        )
        if (table := boundary._derivatives.get(_QUANTITIES[name])) is None:
            return Measured(*np.full((2, len(variances)), np.nan))
        return Measured(*table[:, row, columns])

    def of(self, names: Collection[str]) -> Iterator[Sample]:
        """Yield a sample for each time. The boundary by itself is known at more times, up to the maturity."""
        is_in_spot = not set(names).isdisjoint(IN_SPOT)
        spots, variances = (
            own.ravel() for own in np.meshgrid(self.spots if is_in_spot else 0.0, self.variances)
        )
        times = self.times if is_in_spot or "b_t" in names else self.boundary.times
        for time in times[times < self.problem.option.maturity].tolist() if len(spots) else ():
            measured = {
                name: self._of_boundary(name, time, variances) for name in OF_BOUNDARY if name in names
            }
            if of_price := [name for name in OF_PRICE if name in names]:
                measured |= PriceTerms(self.evidence.surface, time, spots, variances).measure(of_price)
            if "european" in names:
                values = self._european_surface.evaluate(spots, variances, time)
                measured["european"] = Measured(values.price, values.error)
            yield Sample(_exact(self.problem, time, spots if is_in_spot else None, variances), measured)

    def _refined_boundary(
        self, names: list[str], time: float, variance: float, factor: float
    ) -> dict[str, Measured]:
        """Return the named quantities of the boundary from a patch of that one point."""
        problem = _on_own_grids(self.problem, {})
        standard = Standard(problem, problem.engine.boundary_tolerance / factor)
        times = np.array([time])
        found = {name: Measured(*np.full((2, 1), np.nan)) for name in names}
        solved = solve_alone(standard, Run(alone()), times, variance)
        if solved is None or not solved.charts[0].regions:
            return found
        (chart,) = solved.charts
        if "b_t" in names:
            tangents = tangents_of(solved.solution, times, [TIME])
            (chart,) = read_charts(
                solved.solution.surface, chart.variances, times, (times[:0], times[:0]), *tangents
            )
        ends = chart.regions[min(chart.regions)][:, int(self.boundary.facing_edge() == "upper")]
        return {name: Measured(*ends[:, SPOT + list(_QUANTITIES).index(name), 0]) for name in names}

    def refined(self, names: Collection[str], where: dict[str, float], factor: float) -> Sample:
        """Return the sample of one point, from solves of its own whose tolerance is tighter by the factor."""
        time, variances = where["time"], np.array([where["variance"]])
        spots = np.array([where["spot"]]) if "spot" in where else None
        measured: dict[str, Measured] = {}
        if of_boundary := [name for name in OF_BOUNDARY if name in names]:
            measured |= self._refined_boundary(of_boundary, time, where["variance"], factor**0.5)
        if spots is not None:
            tolerance = max(self.problem.engine.tolerance / factor, 1e-10)
            at = {f"at.{name}": value for name, value in where.items()}
            problem = _on_own_grids(self.problem, {**at, "engine.tol": tolerance})
            if of_price := [name for name in OF_PRICE if name in names]:
                surface = _surface(problem, Goal(spots=(where["spot"],)))
                measured |= PriceTerms(surface, time, spots, variances).measure(of_price)
            if "european" in names:
                values = _surface(_european(problem)).evaluate(spots, variances, time)
                measured["european"] = Measured(values.price, values.error)
        return Sample(_exact(self.problem, time, spots, variances), measured)
