"""The exercise boundary and its derivatives at the points where a claim is tested."""

from collections.abc import Collection, Iterator
from itertools import pairwise

import numpy as np

from vi_heston.analysis.boundary.chart import SPOT, read_charts
from vi_heston.analysis.boundary.patches import solve_alone
from vi_heston.analysis.boundary.standard import Standard
from vi_heston.analysis.boundary.survey import tangents_of
from vi_heston.analysis.claims.claim import Measured
from vi_heston.arrays import Array
from vi_heston.engines.run import Run
from vi_heston.parallel import alone
from vi_heston.problem import Problem
from vi_heston.problem.parameters import TIME
from vi_heston.results.boundary import Boundary

# These are in the order of a chart's quantities.
_QUANTITIES = {"b": "spot", "b_y": "variance", "b_t": TIME}
# The gap in which a region closes is halved this often.
_BISECTIONS = 5


class BoundaryTerms:
    """Measures the edge of one region that faces the strike. `problem` leaves the grids to the engine."""

    def __init__(self, boundary: Boundary, problem: Problem, region: int) -> None:
        self.boundary = boundary
        self.problem = problem
        self.region = region

    def charted(self, names: Collection[str], time: float, variances: Array) -> dict[str, Measured]:
        """Return the quantities as the boundary has them. Between its times it has no derivatives."""
        boundary = self.boundary
        found = {name: Measured(*np.full((2, len(variances)), np.nan)) for name in names}
        if not boundary.regions:
            return found
        if time in boundary.times:
            row, columns = (
                np.searchsorted(boundary.times, time),
                np.searchsorted(boundary.variances, variances),
            )
            tables = boundary._derivatives[self.region]
            found |= {
                name: Measured(*tables[own][:, row, columns])
                for name in names
                if (own := _QUANTITIES[name]) in tables
            }
        elif "b" in names and boundary.is_continuous and time < boundary.times[-1]:
            found["b"] = Measured(
                boundary(time, variances, None, self.region), boundary.error(time, variances, self.region)
            )
        return found

    def solved(
        self, names: Collection[str], time: float, variance: float, factor: float
    ) -> dict[str, Measured]:
        """Return the quantities from a patch of that one point, whose tolerance is tighter by the factor."""
        boundary = self.boundary
        found = {name: Measured(*np.full((2, 1), np.nan)) for name in names}
        if not boundary.regions:
            return found
        edge = boundary.facing_edge(self.region)
        curve = getattr(boundary.regions[self.region], edge)[
            :, np.argmin(np.abs(boundary.variances - variance))
        ]
        known = np.flatnonzero((curve > 0) & (curve < np.inf))
        seen = curve[known[np.argsort(np.abs(boundary.times[known] - time))[:1]]]
        standard = Standard(self.problem, min(self.problem.engine.boundary_tolerance / factor, 0.01))
        times = np.array([time])
        solved = solve_alone(standard, Run(alone()), times, variance, seen.tolist())
        if solved is None or not (len(seen) and solved.charts[0].regions):
            return found
        (chart,) = solved.charts
        if "b_t" in names:
            tangents = tangents_of(solved.solution, times, [TIME])
            (chart,) = read_charts(
                solved.solution.surface, chart.variances, times, (times[:0], times[:0]), *tangents
            )
        edges = [table[:, int(edge == "upper"), :, 0] for table in chart.regions.values()]
        nearest = min(edges, key=lambda own: np.nan_to_num(abs(own[0, SPOT, 0] - seen[0]), nan=np.inf))
        return {name: Measured(*nearest[:, list(_QUANTITIES).index(name)]) for name in names}

    def towards_closing(
        self, names: Collection[str], variance: float
    ) -> Iterator[tuple[float, dict[str, Measured]]]:
        """Yield times and quantities that close in, by bisection, on the first time when the region opens or closes.

        The boundary can move far just before that.
        """
        boundary = self.boundary
        if not (boundary.regions and boundary.is_continuous):
            return
        lower = boundary.regions[self.region].lower[:, np.searchsorted(boundary.variances, variance)]
        for (early, is_empty), (late, is_empty_later) in pairwise(
            zip(boundary.times.tolist(), np.isnan(lower), strict=True)
        ):
            if is_empty != is_empty_later and self.problem.option.is_american_at(early):
                inside, outside = (late, early) if is_empty else (early, late)
                for _ in range(_BISECTIONS):
                    middle = (inside + outside) / 2
                    found = self.solved({*names, "b"}, middle, variance, 0.1)
                    yield middle, {name: found[name] for name in names}
                    inside, outside = (inside, middle) if np.isnan(found["b"].value[0]) else (middle, outside)
                return
