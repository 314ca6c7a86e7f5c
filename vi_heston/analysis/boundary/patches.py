"""Solves one patch of the exercise boundary on ever finer grids, until it meets its standard."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vi_heston.analysis.boundary.chart import Chart, read_charts
from vi_heston.analysis.boundary.design import design_for, first_design
from vi_heston.analysis.boundary.limit import cost_at_maturity
from vi_heston.analysis.boundary.scales import deviation
from vi_heston.analysis.boundary.standard import Miss, Standard
from vi_heston.arrays import Array, spread_over
from vi_heston.engines.fem.adaptivity.hierarchy import Solution
from vi_heston.engines.fem.adaptivity.patch import Patch, PatchSolver
from vi_heston.engines.fem.mesh.spacing import Design
from vi_heston.engines.run import Run
from vi_heston.obstacle.failures import StepFailure
from vi_heston.problem.bounds import is_knocked_out
from vi_heston.results.interpolation import running_max

# The mesh is designed at no more than so many variances and times.
_DESIGN_VARIANCES = 10
_DESIGN_TIMES = 24
_MOST_SCOUTS = 5
_MOST_ROUNDS = 6
# A refinement aims at this share of the allowed error, which is expected to fall with the cell at this order.
_AIM = 0.7
_ORDER = 2.0
# In one round the cells shrink by at most this factor. The factors are powers of the next, so that rounding in the
# errors, as between different numbers of ranks, seldom changes the mesh.
_MOST_REFINEMENT = 2.5
_QUANTUM = 2 ** (1 / 6)
# The search ends after so many rounds that leave more than this share of the error.
_MOST_STALLS = 2
_LEAST_GAIN = 0.8
# The solver's tolerance is these multiples of the boundary's: by itself, and times the cost of waiting to the maturity.
_SOLVER_SHARES = (1e-4, 0.2)
# For that purpose the boundary's tolerance counts as at most this.
_LOOSEST = 5e-3


class Solved(NamedTuple):
    """Holds a patch's solution, its charts, and how many times too large their error is."""

    solution: Solution
    charts: list[Chart]
    excess: float


def _largest_around(table: Array, nodes: Array, chosen: Array, axis: int) -> Array:
    """Return, at each chosen node of an axis, the table's largest entry from the chosen node before to the next."""
    places = np.searchsorted(nodes, chosen)
    starts, stops = np.append(0, places[:-1] + 1), np.append(places[1:], len(nodes))
    spans = (
        range(min(start, own), max(stop, own + 1))
        for start, own, stop in zip(starts, places, stops, strict=True)
    )
    return np.stack([table.take(span, axis).max(axis) for span in spans], axis)


class PatchSearch:
    """Searches for the grids on which the boundary meets the standard at some times and variances.

    Coarse solves find the boundary, and each fits the next one's mesh to it. Three grids then give its error, and
    the cells shrink wherever that is too large.
    """

    def __init__(
        self,
        standard: Standard,
        run: Run,
        times: Array,
        held: Array,
        variances: Array,
        seen: Sequence[float] = (),
    ) -> None:
        """Prepare to hold the boundary to the standard at the variances `held`, and to chart it at `variances`.

        The domain holds the spots `seen`, at which other solves have put the boundary.
        """
        self.standard = standard
        self.problem = standard.problem
        self.run = run
        self.held = held
        self.variances = variances
        self.solves = 0
        self._times = spread_over(times, _DESIGN_TIMES)
        self._lines = held if len(held) <= _DESIGN_VARIANCES else self._evenly_in_log(held)
        self._refinements = np.ones((2, len(self._times), len(self._lines)))
        spots = np.array([self.problem.option.strike, *standard.landmarks, *seen])
        live = tuple(spots[~is_knocked_out(self.problem, spots)].tolist()) or self.problem.at.spot[:1]
        ends = float(held[0]), float(held[-1])
        name = f"at {len(times)} times from {times[0]:.12g}, and variances {ends[0]:.6g} to {ends[1]:.6g}"
        self._patch = Patch(
            name, tuple(times.tolist()), ends, float(variances[-1]), live, self._solver_tolerance(times)
        )

    @staticmethod
    def _evenly_in_log(held: Array) -> Array:
        wanted = np.geomspace(held[held > 0][0], held[-1], _DESIGN_VARIANCES)
        return np.unique([held[0], *held[np.abs(held[:, None] - wanted).argmin(axis=0)]])

    def _solver_tolerance(self, times: Array) -> float:
        """Return a tolerance far below price less payoff beside the boundary, which is about cost (T - t)."""
        problem = self.problem
        option = problem.option
        model = problem.model
        costs = []
        for value, spot in self.standard.limit_edges:
            step = deviation(problem, times[-1], self.held[:1], np.array([spot]))
            beside = spot * np.exp(np.array([-0.5, 0.5]) * step)
            costs.append(cost_at_maturity(problem, value, beside).max() / max(option.strike, spot))
        usual = max(*(abs(float(c.forward(times[-1]))) for c in (model.rate_curve, model.yield_curve)), 1e-3)
        excess = min((cost for cost in costs if cost > 0), default=usual) * (option.maturity - times[-1])
        share = min(_SOLVER_SHARES[0], _SOLVER_SHARES[1] * excess)
        return min(self.standard.tolerance, _LOOSEST) * share

    def _design(self, solution: Solution, charts: list[Chart]) -> tuple[Design, bool]:
        parts = [chart.at(self._times, self._lines) for chart in charts]
        surface = solution.surface
        nodes = (surface.shards or surface.fields)[0].spots
        return design_for(self.standard, parts, self._refinements, nodes)

    def _scouted(self) -> Design:
        """Return the first design, from coarse solves that close in on the boundary."""
        solver = PatchSolver(self.problem, self.run, replace(self._patch, times=tuple(self._times.tolist())))
        design = first_design(self.standard, self._times, self._lines)
        for _ in range(_MOST_SCOUTS):
            solution = solver.scout(design)
            design, is_resolved = self._design(solution, read_charts(solution.surface, self._lines))
            if is_resolved:
                break
        return design

    def _refine(self, charts: list[Chart]) -> None:
        """Shrink the cells around each point whose error is too large."""
        ratios = _largest_around(self.standard.ratios(charts), charts[0].times, self._times, 1)
        ratios = _largest_around(ratios, self.held, self._lines, 2)
        factors = np.clip((ratios / _AIM) ** (1 / _ORDER), 1, _MOST_REFINEMENT)
        # An error spreads to earlier times and to other variances, so its cause may lie beside it.
        factors = np.maximum(factors, np.sqrt(running_max(running_max(factors, 2, 1), 2, 2)))
        self._refinements *= _QUANTUM ** np.ceil(np.log(factors) / np.log(_QUANTUM) - 1e-9)
        tighter = self._patch.solver_tolerance / factors.max() ** 2
        self._patch = replace(self._patch, solver_tolerance=tighter)

    def solve(
        self, read: Callable[[Solution], list[Chart]], gaps: Callable[[list[Chart]], list[Miss]]
    ) -> Solved | None:
        """Return the best solution, or None if the solver fails on the very first grids.

        `read` charts a solution. `gaps` gives the worst point in the middle of each gap between the times of those
        charts. A gap whose error is too large is halved.
        """
        best: Solved | None = None
        stalls = 0
        with suppress(StepFailure):
            stored = PatchSolver(self.problem, self.run, self._patch).solve_as_stored()
            design = None if stored else self._scouted()
            for _ in range(_MOST_ROUNDS):
                solution, has_room = (
                    PatchSolver(self.problem, self.run, self._patch).solve(design)
                    if design
                    else (stored, True)
                )
                assert solution is not None
                self.solves += 1
                charts = read(solution)
                held = [chart.at(variances=self.held) for chart in charts]
                at_times = self.standard.worst(held).ratio
                middles = gaps(charts)
                excess = max([at_times, *(middle.ratio for middle in middles)])
                stalls += best is not None and excess > _LEAST_GAIN * best.excess
                if best is None or excess < best.excess:
                    best = Solved(solution, charts, excess)
                if excess <= 1 or not has_room or stalls >= _MOST_STALLS:
                    break
                self._refine(held)
                times = np.union1d(
                    held[0].times, [gap.time for gap in middles if gap.ratio > max(1, at_times)]
                )
                self._patch = replace(self._patch, times=tuple(times.tolist()))
                design = self._design(solution, held)[0]
        return best


def solve_alone(
    standard: Standard, run: Run, times: Array, variance: float, seen: Sequence[float] = ()
) -> Solved | None:
    """Solve for the boundary at a few neighbouring times and one variance, on meshes that serve nothing else."""
    variances = np.array([variance])
    search = PatchSearch(standard, run, times, variances, variances, seen)
    return search.solve(lambda solution: read_charts(solution.surface, variances), lambda charts: [])
