"""The standard to which an exercise boundary is held: the error that each of its points may have."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from vi_heston.analysis.boundary.chart import IN_VARIANCE, SPOT, Chart
from vi_heston.analysis.boundary.limit import limit_at_maturity, rough_limit_edges
from vi_heston.analysis.boundary.scales import depth_in_tail, deviation
from vi_heston.arrays import Array
from vi_heston.problem import Problem
from vi_heston.results.in_time import InTime, is_continuous

# Beside its distance from the limit at the maturity, an edge may err by this multiple of the tolerance.
_OF_DISTANCE = 30
# That distance counts as at least this many standard deviations. Without a known limit, the payoff's kink stands in.
_LEAST_DEVIATIONS = 0.3
# No error is asked to be below this share of the strike.
_LEAST_ERROR = 1e-8


class Miss(NamedTuple):
    """Names the point whose error is largest beside the allowed one. Both are fractions of the strike."""

    ratio: float = 0.0
    time: float = 0.0
    variance: float = 0.0
    error: float = 0.0


class Standard:
    """Holds the charts of a problem's cuts to a tolerance.

    allowed = min(tolerance K, 30 tolerance |b - limit at the maturity|)

    The second term holds for an American option if the standard `is_relative`, so that the boundary's asymptotic law
    can be read off.
    """

    def __init__(self, problem: Problem, tolerance: float, is_relative: bool = True) -> None:
        self.problem = problem.knocked_in
        self.tolerance = tolerance
        self._is_relative = is_relative and problem.option.exercise == "american"

    @cached_property
    def factor_values(self) -> tuple[float | None, ...]:
        factor = self.problem.second_factor
        return factor.reported if factor else (None,)

    @cached_property
    def limits(self) -> list[dict[tuple[int, int], tuple[float, float]] | None]:
        """Each cut's regions at the maturity, where they are known."""
        return [limit_at_maturity(self.problem, value) for value in self.factor_values]

    @cached_property
    def limit_edges(self) -> list[tuple[float | None, float]]:
        """The value of any second factor, and the spot, of each finite edge at the maturity."""
        return [
            (value, spot)
            for value, limit in zip(self.factor_values, self.limits, strict=True)
            for ends in (limit or {}).values()
            for spot in ends
            if 0 < spot < np.inf
        ]

    @cached_property
    def landmarks(self) -> Array:
        """The spots at which the boundary ends at the maturity, or roughly so. Every mesh has to see them."""
        if self.problem.option.exercise == "american" and None in self.limits:
            return np.array(rough_limit_edges(self.problem))
        return np.array([spot for _, spot in self.limit_edges])

    def allowed(self, cut: int, chart: Chart, label: tuple[int, int]) -> Array:
        """Return the error that a region's ends may have, indexed [side, time, variance]."""
        strike = self.problem.option.strike
        spots = chart.regions[label][0, :, SPOT]
        allowed = np.full(spots.shape, self.tolerance * strike)
        if not self._is_relative:
            return allowed
        limit = np.array((self.limits[cut] or {}).get(label, (np.nan, np.nan)))
        is_free = np.isfinite(chart.regions[label][0, :, IN_VARIANCE])
        for row, time in enumerate(chart.times):
            sides, columns = np.nonzero(is_free[:, row])
            own = spots[sides, row, columns]
            spread = own * deviation(self.problem, time, chart.variances[columns], own)
            distance = np.maximum(np.abs(own - limit[sides]), _LEAST_DEVIATIONS * spread)
            depth = np.maximum(depth_in_tail(self.problem, own, spread / own), 1)
            distance = np.where(np.isnan(distance), depth * spread, distance)
            allowed[sides, row, columns] = self.tolerance * np.minimum(strike, _OF_DISTANCE * distance)
        return np.maximum(allowed, _LEAST_ERROR * strike)

    def ratios(self, charts: list[Chart]) -> Array:
        """Return the largest error over the allowed one in any cut and region, indexed [side, time, variance]."""
        ratios = np.zeros((2, len(charts[0].times), len(charts[0].variances)))
        for cut, chart in enumerate(charts):
            for label, table in chart.regions.items():
                ratios = np.fmax(ratios, table[1, :, SPOT] / self.allowed(cut, chart, label))
        return ratios

    def worst(self, charts: list[Chart]) -> Miss:
        """Return the worst of the solved points."""
        ratios = self.ratios(charts)
        if not ratios.any():
            return Miss()
        side, row, column = np.unravel_index(np.argmax(ratios), ratios.shape)
        errors = [table[1, side, SPOT, row, column] for chart in charts for table in chart.regions.values()]
        place = float(charts[0].times[row]), float(charts[0].variances[column])
        return Miss(float(ratios.max()), *place, float(np.nanmax(errors)) / self.problem.option.strike)

    def between(self, charts: list[Chart], variances: Array) -> list[Miss]:
        """Return the worst point in the middle of each gap between two times, at these variances.

        A boundary that is not a curve in time has no such points.
        """
        times, lines = charts[0].times, charts[0].variances
        maturity = self.problem.option.maturity
        if not is_continuous(self.problem) or len(times) < 2:
            return []
        roots = np.sqrt(np.maximum(maturity - times, 0))
        middles = maturity - ((roots[1:] + roots[:-1]) / 2) ** 2
        at = lines, np.repeat(middles, len(variances)), np.tile(variances, len(middles))
        in_time = InTime(self.problem, times)
        errors = np.zeros(len(at[1]))
        for table in (table for chart in charts for table in chart.regions.values()):
            for spots, own in zip(*table[:, :, SPOT], strict=True):
                errors = np.fmax(errors, in_time.linear(own, *at) + in_time.error(spots, *at))
        rows = errors.reshape(len(middles), -1) / self.problem.option.strike
        return [
            Miss(row.max() / self.tolerance, time, variances[row.argmax()], row.max())
            for time, row in zip(middles.tolist(), rows, strict=True)
        ]

    def worst_of_curves(self, charts: list[Chart], variances: Array, start: float = -np.inf) -> Miss:
        """Return the worst point at these variances from a time on, be it a solved one or between two."""
        times = charts[0].times[charts[0].times >= start]
        between = [gap for gap in self.between(charts, variances) if gap.time > start]
        return max([self.worst([chart.at(times, variances) for chart in charts]), *between])
