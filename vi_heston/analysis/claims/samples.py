"""The points at which a claim is tested, and the values of its names there."""

from collections.abc import Collection, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from vi_heston.analysis.claims.boundary_terms import BoundaryTerms
from vi_heston.analysis.claims.claim import IN_SPOT, OF_BOUNDARY, OF_PRICE, Measured
from vi_heston.analysis.claims.price_terms import PriceTerms
from vi_heston.analysis.theorems.evidence import Evidence
from vi_heston.arrays import Array, spread_over
from vi_heston.engines import run_engine
from vi_heston.engines.run import Goal, Run
from vi_heston.parallel import alone
from vi_heston.problem import Problem
from vi_heston.problem.bounds import is_knocked_in, is_knocked_out
from vi_heston.results import Surface

# The samples reach this many standard deviations from the strike, and are so many in spot and in variance.
_DEVIATIONS = 3
_SPOTS = 161
_VARIANCES = 21
_MOST_REQUESTED = 100
_LEAST_SPREAD = 1e-4
# A refined solve has at most this many unknowns, unless the user set a limit. One at a late time has fewer.
_MOST_UNKNOWNS = 100_000
_MOST_UNKNOWNS_WHEN_LATE = 20_000
# After the last kept time the price is solved for at these shares of the life before the maturity.
_LATE = (1e-3, 1e-5)
# The boundary is also read at these.
_LATE_FOR_BOUNDARY = 10.0 ** -np.arange(3, 8)


class Sample(NamedTuple):
    """Holds the points at one time, with the values there of a claim's exact names and of its measured ones."""

    exact: dict[str, Any]
    measured: dict[str, Measured]
    region: int = 0
    """The exercise region whose edge is meant by b."""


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


def _spots(problem: Problem, surface: Surface, horizon: float) -> Array:
    """Return the spots within three standard deviations of the strike and the requested ones, inside any barriers."""
    asked = np.unique(problem.at.spot)
    strike = problem.option.strike
    reach = np.exp(_DEVIATIONS * max(problem.scales.spread(max(problem.at.variance), horizon), _LEAST_SPREAD))
    low, high = np.clip([min(strike / reach, asked[0]), max(strike * reach, asked[-1])], *surface.spot_range)
    spots = np.union1d(np.geomspace(low, high, _SPOTS), asked[:: -(-len(asked) // _MOST_REQUESTED)])
    return spots[~(is_knocked_out(problem, spots) | is_knocked_in(problem, spots))]


class Solves:
    """Holds a solution for a claim's prices at some times, and solves for the European prices if they are needed."""

    def __init__(
        self, problem: Problem, surface: Surface, times: Array, spots: Array, variances: Array
    ) -> None:
        self.problem = problem
        self.surface = surface
        self.times = times
        self.spots = spots
        self.variances = variances

    @cached_property
    def _european(self) -> Surface:
        early = dict.fromkeys(["option.exercise_times", "option.exercise_start"])
        at = {"at.time": self.times, "at.spot": np.unique(self.spots[[0, len(self.spots) // 2, -1]])}
        at["at.variance"] = np.unique(self.variances[[0, -1]])
        return _surface(_on_own_grids(self.problem, {"option.exercise": "european", **early, **at}))

    def measure(
        self, names: Collection[str], time: float, spots: Array, variances: Array
    ) -> dict[str, Measured]:
        """Return those of the names that belong to prices."""
        measured: dict[str, Measured] = {}
        if of_price := [name for name in OF_PRICE if name in names]:
            measured |= PriceTerms(self.surface, time, spots, variances).measure(of_price)
        if "european" in names:
            values = self._european.evaluate(spots, variances, time)
            measured["european"] = Measured(values.price, values.error)
        return measured


class Samples:
    """Samples a problem's solution around the strike and the requested points, over the whole life."""

    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence
        self.problem = evidence.problem
        self.boundary = evidence.boundary
        self.times = np.array(
            [time for time in evidence.surface.times if not self.problem.option.has_matured(time)]
        )
        self._life = self.problem.option.maturity - self.times[0]

    @cached_property
    def variances(self) -> Array:
        """Those of the boundary's variances that lie in its drawn range, and the requested ones."""
        low, high = self.boundary.drawn_range
        own = self.boundary.variances
        drawn = own[(own >= 0.98 * low) & (own <= 1.02 * high)]
        asked = np.unique(self.problem.at.variance)
        return np.union1d(spread_over(drawn, _VARIANCES), asked[:: -(-len(asked) // _MOST_REQUESTED)])

    def _late(self, shares: ArrayLike) -> list[float]:
        """Return those times at these shares of the life before the maturity that come after the last kept one."""
        option = self.problem.option
        times = (option.maturity - self._life * np.asarray(shares)).tolist()
        return [
            time for time in times if self.times[-1] < time < option.maturity - 50 * option.date_tolerance
        ]

    def _at_one_time(self, time: float, at: dict[str, Any], factor: float) -> Problem:
        """Return the problem at a time. Its tolerance is tighter by the factor, and falls with the prices' scale."""
        share = (self.problem.option.maturity - time) / self._life
        tolerance = max(self.problem.engine.tolerance * min(10 * share**0.5, 1) / factor, 1e-10)
        return _on_own_grids(self.problem, {"at.time": time, **at, "engine.tol": tolerance})

    @cached_property
    def _solves(self) -> list[Solves]:
        """The problem's own solution, and others for a few times close to the maturity."""
        problem = self.problem
        surface = self.evidence.surface
        # Derivatives on the top lines feel the boundary condition there.
        is_clear = (self.variances <= surface.fields[0].variances[-4:][0]) | np.isin(
            self.variances, problem.at.variance
        )
        solves = [
            Solves(
                problem, surface, self.times, _spots(problem, surface, self._life), self.variances[is_clear]
            )
        ]
        for time in self._late(_LATE):
            at = {"at.spot": problem.option.strike, "at.variance": self.variances[[0, -1]]}
            own = self._at_one_time(time, at, 1)
            own = own.replace(
                {
                    "engine.max_unknowns": min(
                        own.engine.max_unknowns or _MOST_UNKNOWNS, _MOST_UNKNOWNS_WHEN_LATE
                    )
                }
            )
            surface = _surface(own)
            spots = _spots(own, surface, problem.option.maturity - time)
            solves.append(Solves(own, surface, np.array([time]), spots, self.variances))
        return solves

    def _terms(self, region: int) -> BoundaryTerms:
        return BoundaryTerms(self.boundary, _on_own_grids(self.problem, {}), region)

    def _in_spot(self, names: Collection[str], regions: range) -> Iterator[Sample]:
        """Yield a sample of spots and variances for each time that is solved for, and for each region."""
        of_boundary = [name for name in OF_BOUNDARY if name in names]
        for solves in self._solves:
            spots, variances = (own.ravel() for own in np.meshgrid(solves.spots, solves.variances))
            for time in solves.times.tolist() if len(spots) else ():
                of_prices = solves.measure(names, time, spots, variances)
                for region in regions:
                    measured = of_prices | (
                        self._terms(region).charted(of_boundary, time, variances) if of_boundary else {}
                    )
                    yield Sample(_exact(self.problem, time, spots, variances), measured, region)

    def _on_boundary(self, names: list[str], region: int) -> Iterator[Sample]:
        """Yield a sample of variances for each time of the boundary, and single points that need their own solves."""
        terms = self._terms(region)
        problem = self.problem
        own = self.boundary.times[self.boundary.times < problem.option.maturity]
        is_continuous = self.boundary.is_continuous
        late = [
            time
            for time in self._late(_LATE_FOR_BOUNDARY)
            if time > own[-1] and is_continuous and names == ["b"]
        ]
        for time in [*(self.times if "b_t" in names else own).tolist(), *late]:
            yield Sample(
                _exact(problem, time, None, self.variances),
                terms.charted(names, time, self.variances),
                region,
            )
        first = problem.at.variance[0]
        has_derivatives = not {"b_t", "b_y"}.isdisjoint(names)
        for time in self._late(_LATE) if has_derivatives and is_continuous else ():
            yield Sample(
                _exact(problem, time, None, np.array([first])), terms.solved(names, time, first, 1), region
            )
        for variance in self.variances[[0, -1]].tolist() if names else ():
            for time, measured in terms.towards_closing(names, variance):
                yield Sample(_exact(problem, time, None, np.array([variance])), measured, region)

    def of(self, names: Collection[str]) -> Iterator[Sample]:
        """Yield the samples on which a claim with these names is tested."""
        of_boundary = [name for name in OF_BOUNDARY if name in names]
        regions = range(max(len(self.boundary.regions), 1) if of_boundary else 1)
        if not set(names).isdisjoint(IN_SPOT):
            yield from self._in_spot(names, regions)
            return
        for region in regions:
            yield from self._on_boundary(of_boundary, region)

    def refined(self, names: Collection[str], where: dict[str, float], region: int, factor: float) -> Sample:
        """Return the sample of one point, from solves of its own whose tolerance is tighter by the factor."""
        time, variances = where["time"], np.array([where["variance"]])
        spots = np.array([where["spot"]]) if "spot" in where else None
        measured: dict[str, Measured] = {}
        if of_boundary := [name for name in OF_BOUNDARY if name in names]:
            measured |= self._terms(region).solved(of_boundary, time, where["variance"], factor**0.5)
        if spots is not None:
            problem = self._at_one_time(time, {"at.spot": spots, "at.variance": variances}, factor)
            is_needed = not set(names).isdisjoint(OF_PRICE)
            surface = _surface(problem, Goal(spots=(where["spot"],))) if is_needed else self.evidence.surface
            measured |= Solves(problem, surface, np.array([time]), spots, variances).measure(
                names, time, spots, variances
            )
        return Sample(_exact(self.problem, time, spots, variances), measured, region)
