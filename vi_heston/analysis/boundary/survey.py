"""Charts the whole exercise boundary to its tolerance, patch by patch."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from vi_heston.analysis.boundary.bands import time_bands
from vi_heston.analysis.boundary.chart import Chart, read_charts
from vi_heston.analysis.boundary.standard import Miss, Standard
from vi_heston.arrays import Array
from vi_heston.engines.run import Run
from vi_heston.problem.parameters import Shift, shifts_of, time_shift
from vi_heston.results import Surface
from vi_heston.results.boundary import curve_tolerance, drawn_range
from vi_heston.results.shards import Shard

if TYPE_CHECKING:
    from vi_heston.engines.fem.adaptivity.hierarchy import Solution

# A chart has so many variances below, within and above the drawn range, beside the requested ones.
_BELOW, _WITHIN, _ABOVE = 10, 40, 12
# Requested variances within this factor of one another share a patch.
_GROUP = 4


def chart_variances(surface: Surface) -> Array:
    """Return the variances of a chart: the requested ones, and others that lie evenly in sqrt(y) or in log(y)."""
    low, high = drawn_range(surface)
    top = surface.variance_range[1]
    asked = np.unique(surface.problem.at.variance)
    below = low * np.linspace(0, 1, _BELOW + 1)[:-1] ** 2
    above = np.geomspace(high, top, int(np.clip(np.ceil(8 * np.log(top / high)), 0, _ABOVE)) + 1)[1:]
    others = np.concatenate([below, np.geomspace(low, high, _WITHIN), above])
    # Interpolation cannot bear two nodes that lie very close together.
    nearest = asked[np.abs(asked[:, None] - others).argmin(axis=0)]
    is_apart = np.abs(others - nearest) > np.gradient(others) / 4
    is_apart[0], is_apart[-1] = True, top > asked[-1] * (1 + 1e-9)
    return np.union1d(others[is_apart], asked)


def reported_times(surface: Surface) -> Array:
    """Return the kept times that are nearest to the requested ones, or all if only time 0 was requested."""
    times = surface.times
    asked = surface.problem.at.time
    return times if asked == (0.0,) else np.unique([times[np.argmin(np.abs(times - time))] for time in asked])


def tangents_of(
    solution: "Solution", times: Array, shifted: Sequence[str]
) -> tuple[list[Shift], list[Shard]]:
    """Return the shifts of these names, of which "time" is the first, and the live option's tangents on each grid."""
    problem = solution.surface.problem
    shifts = [time_shift(problem), *shifts_of(problem, list(shifted[1:]))]
    return shifts, [layers[0] for layers in solution.tangents(times, shifts, grids=3)]


def _groups(variances: Array) -> list[Array]:
    """Split increasing variances into groups that one mesh can serve."""
    groups = []
    while len(variances):
        count = np.count_nonzero(variances <= _GROUP * variances[0])
        groups.append(variances[:count])
        variances = variances[count:]
    return groups


def _merged(charts: Sequence[Chart], others: Sequence[Chart]) -> list[Chart]:
    return [chart.merged(other) for chart, other in zip(charts, others, strict=True)]


class Survey:
    """Holds the charts of a problem's boundary. They start as those of the solution for its prices.

    The curves, which are the boundary at all times in the drawn range of variances, are held to one standard. So are
    those at other requested variances, but for its stricter form near the maturity. The entries, at the requested
    times and variances, are held to a standard that may be tighter.
    """

    def __init__(self, surface: Surface, shifted: Sequence[str] = ()) -> None:
        """Prepare to differentiate in the `shifted` names too, if there are any: "time", and the model's numbers."""
        problem = self.problem = surface.problem
        self.shifted = shifted
        self.quantities = ["spot", *problem.axes[1:], *shifted]
        self._kept = surface.times
        self.variances = chart_variances(surface.live)
        self.asked = np.unique(problem.at.variance)
        self.reported = reported_times(surface)
        low, high = drawn_range(surface.live)
        # A requested variance just below that range costs less in it than in patches of its own.
        lowest = self.asked[self.asked >= low / 2].min(initial=0.98 * low)
        self.drawn = self.variances[(self.variances >= lowest) & (self.variances <= 1.02 * high)]
        self.of_entries = Standard(problem, problem.engine.boundary_tolerance)
        self.of_curves = Standard(problem, curve_tolerance(problem))
        self.of_other_curves = Standard(problem, curve_tolerance(problem), is_relative=False)
        self.charts = self._read(surface, self.variances)
        self.patches: list[dict[str, Any]] = []
        self.warnings: list[str] = []

    def _differentiated(self, solution: "Solution", charts: list[Chart]) -> list[Chart]:
        """Return a solution's charts with the derivatives in the shifts, at the times that the first solution kept."""
        surface = solution.surface
        times = np.intersect1d(charts[0].times, self._kept)
        if not (self.shifted and len(times) and any(chart.regions for chart in charts)):
            return charts
        return _merged(
            charts,
            self._read(surface, charts[0].variances, times, *tangents_of(solution, times, self.shifted)),
        )

    def _read(
        self, surface: Surface, variances: Array, times: Array | None = None, *tangents: Any
    ) -> list[Chart]:
        """Return a solution's charts, with the smooth fit at the entries."""
        return read_charts(surface, variances, times, (self.reported, self.asked), *tangents)

    def differentiate(self, solution: "Solution") -> None:
        """Take the derivatives from this solution on tensor grids, and keep the spots, which may be a user's mesh's."""
        found = self._differentiated(solution, self.charts)
        for number, (own, other) in enumerate(zip(self.charts, found, strict=True)):
            regions = {
                label: np.concatenate([table[:, :, :1], other.regions[label][:, :, 1:]], axis=2)
                for label, table in own.regions.items()
            }
            self.charts[number] = replace(own, regions=regions)

    def _solve_patch(
        self, run: Run, standard: Standard, times: Array, held: Array, earlier: list[Chart] | None
    ) -> list[Chart] | None:
        """Return the charts of a patch. It is one of the curves, over all variances, if it follows `earlier` ones."""
        from vi_heston.analysis.boundary.patches import PatchSearch

        def gaps(charts: list[Chart]) -> list[Miss]:
            if earlier is None:
                return []
            last = earlier[0].times[-1] if len(earlier[0].times) else -np.inf
            return [gap for gap in standard.between(_merged(earlier, charts), held) if gap.time > last]

        variances = held if earlier is None else self.variances
        seen = [spot for chart in self.charts for spot in chart.at(times, held).free_spots()]
        search = PatchSearch(standard, run, times, held, variances, (min(seen), max(seen)) if seen else ())
        solved = search.solve(lambda own: self._read(own.surface, variances), gaps)
        if solved is None:
            self.warnings.append(
                f"the solver failed on the meshes for the boundary from time {times[0]:.9g} on."
            )
            return None
        stats = solved.solution.stats
        self.patches.append(
            {
                "times": times[[0, -1]].tolist(),
                "variances": held[[0, -1]].tolist(),
                **{name: stats[name] for name in ("cells", "steps", "unknowns")},
                "solves": search.solves,
            }
        )
        self.warnings += solved.solution.warnings
        return self._differentiated(solved.solution, solved.charts)

    def _chart_curves(self, run: Run, band: Array, earlier: list[Chart], first: list[Chart]) -> list[Chart]:
        """Return one band's charts: the `first` solution's if they meet the standard, and else a patch's."""
        charts = [chart.at(band) for chart in first]
        is_whole = len(charts[0].times) == len(band) and not self.shifted
        if (
            is_whole
            and self.of_curves.worst_of_curves(_merged(earlier, charts), self.drawn, band[0]).ratio <= 1
        ):
            return charts
        return self._solve_patch(run, self.of_curves, band, self.drawn, earlier) or charts

    def _chart_entries(self, run: Run, charts: list[Chart]) -> list[Chart]:
        """Return one band's charts, with a patch for each group of requested variances that still misses a standard."""
        entries = np.intersect1d(charts[0].times, self.reported)
        tasks = [(self.of_other_curves, charts[0].times, np.setdiff1d(self.asked, self.drawn))]
        if len(entries):
            tasks.append((self.of_entries, entries, self.asked))
        for standard, times, variances in tasks:
            ratios = standard.ratios([chart.at(times, variances) for chart in charts]).max(
                axis=(0, 1), initial=0
            )
            for group in _groups(variances[ratios > 1]):
                found = self._solve_patch(run, standard, times, group, None)
                if found and standard.worst(found).ratio < ratios[np.isin(variances, group)].max():
                    charts = _merged(charts, found)
        return charts

    def refine(self, run: Run) -> None:
        """Solve patches wherever the charts miss their standards."""
        first = self.charts
        is_ever_exercised = any(chart.regions for chart in first) or any(self.of_curves.limits)
        if not (is_ever_exercised or len(self.of_curves.landmarks)):
            return
        bands = time_bands(self.of_curves.problem, first[0].times, self.drawn[-1], self.of_curves.tolerance)
        charts = [chart.at(np.empty(0)) for chart in first]
        for band in bands:
            charts = _merged(charts, self._chart_entries(run, self._chart_curves(run, band, charts, first)))
        self.charts = _merged(first, charts)

    def with_limits(self) -> list[Chart]:
        """Return the charts with their limits at the maturity, where those are known and were not solved for."""
        maturity = self.problem.option.maturity
        return [
            chart.with_limit(maturity, limit)
            if limit is not None and chart.regions and chart.times[-1] < maturity
            else chart
            for chart, limit in zip(self.charts, self.of_curves.limits, strict=True)
        ]

    def worst(self) -> tuple[Miss, float]:
        """Return the worst point of all, and the tolerance that it is held to."""
        entries = self.of_entries.worst([chart.at(self.reported, self.asked) for chart in self.charts])
        curves = max(
            self.of_curves.worst_of_curves(self.charts, self.drawn),
            self.of_other_curves.worst_of_curves(self.charts, self.asked),
        )
        return max((entries, self.of_entries.tolerance), (curves, self.of_curves.tolerance))
