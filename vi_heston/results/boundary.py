"""This module describes the exercise region over time and variance."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from operator import attrgetter
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from vi_heston.arrays import Array
from vi_heston.errors import InputError
from vi_heston.problem import Engine, Problem
from vi_heston.results.display import Tabular, counted
from vi_heston.results.in_time import InTime, is_continuous
from vi_heston.results.result import Result, document
from vi_heston.results.surface import Surface

type Edge = Literal["lower", "upper"]

DEFAULT_TOLERANCE = Engine.model_validate({}).boundary_tolerance
# The drawn variances reach this multiple of the typical one, and start at the next share of that.
_TOP_VARIANCE = 2.0
_LOWEST_SHARE = 0.2
# In three dimensions that range would take minutes. There it is within this factor of the largest requested variance.
_WITH_SECOND_FACTOR = 1.25


def drawn_range(surface: Surface) -> tuple[float, float]:
    """Return the range of variances over which a boundary is drawn, and held to its tolerance."""
    problem = surface.problem
    if problem.second_factor and (asked := max(problem.at.variance)):
        return asked / _WITH_SECOND_FACTOR, min(asked * _WITH_SECOND_FACTOR, surface.variance_range[1])
    top = min(_TOP_VARIANCE * problem.typical_variance or np.inf, surface.variance_range[1])
    return _LOWEST_SHARE * top, top


def curve_tolerance(problem: Problem) -> float:
    """Return the tolerance away from the entries. Where `at.time` lists times, it is no tighter than by default."""
    tolerance = problem.engine.boundary_tolerance
    return tolerance if problem.at.time == (0.0,) else max(tolerance, DEFAULT_TOLERANCE)


@dataclass(frozen=True)
class ExerciseInterval:
    """Exercise when lower <= spot <= upper. `upper` is None for no limit; `error` covers both ends.

    `sensitivities`, if they were asked for, are the derivatives of the edge that faces the strike.
    """

    time: float
    variance: float
    lower: float
    upper: float | None
    error: float | None
    short_rate: float | None = None
    factors: dict[str, float] | None = field(default=None, hash=False)
    sensitivities: dict[str, float | None] | None = field(default=None, hash=False)
    sensitivity_errors: dict[str, float | None] | None = field(default=None, hash=False)


@dataclass(frozen=True)
class SmoothFit:
    """This measures how the price leaves the payoff at one edge, seen from the continuation side.

    A gap is the largest size that the jump in a derivative can have, wherever in its cell the boundary lies.
    With smooth fit it is no more than its `resolution`, and shrinks with the mesh.
    `gamma_jump` is the left side of the gamma-jump identity over its right side, so 1 in theory.
    """

    time: float
    variance: float
    spot: float
    spot_gap: float
    spot_resolution: float
    variance_gap: float | None
    variance_resolution: float | None
    gamma: float
    gamma_jump: float | None
    short_rate: float | None = None
    factors: dict[str, float] | None = field(default=None, hash=False)


OPTIONAL = ("short_rate", "factors", "sensitivities", "sensitivity_errors")
"""An entry shows these fields only if it has them."""


def as_dict(item: ExerciseInterval | SmoothFit) -> dict[str, Any]:
    """Return an entry's fields, without the optional ones that it does not have."""
    return {name: value for name, value in vars(item).items() if value is not None or name not in OPTIONAL}


def as_row(item: ExerciseInterval | SmoothFit) -> dict[str, Any]:
    """Return an entry's fields as a flat row of a table, with columns for each factor and each sensitivity."""
    row = as_dict(item)
    errors = row.pop("sensitivity_errors", {})
    row |= row.pop("factors", {})
    for name, value in row.pop("sensitivities", {}).items():
        row |= {f"d_{name}": value, f"d_{name}_error": errors[name]}
    return row


@dataclass(frozen=True, eq=False)
class Region:
    """This is one connected exercise region, indexed [time, variance].

    It is NaN where the region is empty, and `upper` may be infinite.
    """

    lower: Array
    upper: Array
    error: Array


@dataclass(frozen=True, eq=False, repr=False)
class Boundary(Tabular):
    """This is the exercise boundary, which is called as b(time, variance).

    `regions` run from low spots to high; a call or a put has one at most.
    """

    problem: Problem
    intervals: tuple[ExerciseInterval, ...]
    smooth_fit: tuple[SmoothFit, ...]
    times: Array = field(repr=False)
    variances: Array = field(repr=False)
    regions: tuple[Region, ...] = field(repr=False)
    result: Result = field(repr=False)
    tolerance_met: bool | None = None
    warnings: tuple[str, ...] = ()
    cuts: tuple["Boundary", ...] = field(default=(), repr=False)
    """The boundary at each requested value of a second factor. The arrays above are the first one's."""
    _derivatives: tuple[Mapping[str, Array], ...] = field(default=(), repr=False)
    """For each region, the derivatives of its facing edge by name, indexed [value or error, time, variance]."""

    def at_factor(self, value: float) -> "Boundary":
        """Return the boundary at one of the second factor's requested values."""
        factor = self.problem.second_factor
        if factor is None or value not in factor.requested:
            name, key = (factor.name, factor.key) if factor else ("short_rate", "at.short_rate")
            raise InputError(f"{name} = {value:g} was not solved for. Add it to {key}.")
        return self.cuts[factor.requested.index(value)]

    def at_rate(self, short_rate: float) -> "Boundary":
        """Return the boundary at one of `at.short_rate`."""
        return self.at_factor(short_rate)

    by_rate = property(attrgetter("cuts"))

    def facing_edge(self, region: int = 0) -> Edge:
        """Return which of a region's edges faces the strike."""
        is_call = self.problem.option.type == "call"
        return "lower" if is_call or not np.isfinite(self.regions[region].upper).any() else "upper"

    def _edge(self, edge: Edge | None, region: int) -> Array:
        if not self.regions:
            return np.full((len(self.times), len(self.variances)), np.nan)
        return getattr(self.regions[region], edge or self.facing_edge(region))

    @property
    def spots(self) -> Array:
        """The edge that faces the strike, indexed [time, variance]."""
        return self._edge(None, 0)

    @property
    def is_continuous(self) -> bool:
        """Whether the boundary is a curve in time, which can be interpolated between the solved times."""
        return is_continuous(self.problem) and len(self.times) > 1

    @property
    def drawn_range(self) -> tuple[float, float]:
        """The variances between which the curves are drawn, and held to the tolerance."""
        assert self.result.surface is not None
        return drawn_range(self.result.surface.live)

    def curve_times(self, count: int, ends: tuple[float, float] | None = None) -> Array:
        """Return times that trace the curves between the ends, by default over the whole life.

        They are the solved times, and `count` more that close up towards the last.
        """
        first, last = ends or self.times[[0, -1]]
        solved = self.times[(self.times >= first) & (self.times <= last)]
        return np.union1d(np.maximum(last - (last - first) * np.linspace(1, 0, count) ** 2, first), solved)

    @cached_property
    def _in_time(self) -> InTime:
        return InTime(self.problem, self.times)

    def _require_inside(self, times: Array, variances: Array) -> None:
        for name, values, known in (("time", times, self.times), ("variance", variances, self.variances)):
            outside = values[~((values >= known[0] - 1e-12) & (values <= known[-1] + 1e-12))]
            if outside.size:
                raise InputError(
                    f"{name} = {outside[0]:g} is outside the solved boundary, {known[0]:g} to {known[-1]:g}. "
                    f"Add it to at.{name}."
                )

    def _points(self, time: ArrayLike, variance: ArrayLike) -> tuple[Array, Array]:
        """Return the times and the variances broadcast. Refuse those at which the boundary is not known."""
        times, variances = np.broadcast_arrays(np.asarray(time, float), np.asarray(variance, float))
        self._require_inside(times, variances)
        if not is_continuous(self.problem):
            gaps = np.abs(np.unique(times)[:, None] - self.times).min(axis=1)
            if (misses := gaps > self.problem.option.date_tolerance).any():
                raise InputError(
                    f"time = {np.unique(times)[misses][0]:g} was not solved for, and with exercise dates or "
                    "dividends the boundary cannot be interpolated in time. Add it to at.time."
                )
        return times, variances

    def __call__(
        self, time: ArrayLike, variance: ArrayLike, edge: Edge | None = None, region: int = 0
    ) -> Any:
        """Return the spot at an edge, by default the one that faces the strike. It is NaN where exercise never pays.

        Between the solved times it is interpolated, if nothing happens on a date in between.
        """
        times, variances = self._points(time, variance)
        spots = self._in_time.values(
            self._edge(edge, region), self.variances, times.ravel(), variances.ravel()
        )
        return spots.reshape(times.shape)[()]

    def error(self, time: ArrayLike, variance: ArrayLike, region: int = 0) -> Any:
        """Return the error bar of a region's edges. Between the solved times it includes that of interpolating."""
        times, variances = self._points(time, variance)
        if not self.regions:
            return np.full(times.shape, np.nan)[()]
        own = self.regions[region]
        at = self.variances, times.ravel(), variances.ravel()
        between = np.fmax(*(self._in_time.error(spots, *at) for spots in (own.lower, own.upper)))
        return (self._in_time.linear(own.error, *at) + between).reshape(times.shape)[()]

    def to_dict(self) -> dict[str, Any]:
        """Return the object that the command prints with --json."""
        return document(
            self.problem,
            boundary=list(map(as_dict, self.intervals)),
            smooth_fit=list(map(as_dict, self.smooth_fit)),
            stats=dict(self.result.stats),
            tolerance_met=self.tolerance_met,
            warnings=list(self.warnings),
        )

    def _summary(self) -> str:
        return f"{self.problem.option.description}; " + (
            f"{counted(len(self.intervals), 'interval')} of spots"
            if self.intervals
            else "exercise never pays"
        )

    def table(self) -> list[dict[str, Any]]:
        """Return a row for each interval. `upper` is infinite where there is no limit."""
        return [as_row(interval) | {"upper": interval.upper or np.inf} for interval in self.intervals]

    @property
    def sensitivity_columns(self) -> list[str]:
        """The names of the table's columns for the sensitivities and their errors."""
        names = (self.intervals[0].sensitivities if self.intervals else None) or ()
        return [column for name in names for column in (f"d_{name}", f"d_{name}_error")]

    def to_frame(self) -> Any:
        """Return the intervals as a pandas data frame. `upper` is infinite where there is no limit."""
        columns = [
            "time",
            "variance",
            "lower",
            "upper",
            "error",
            *self.problem.listed_factors,
            *self.sensitivity_columns,
        ]
        return super().to_frame().reindex(columns=columns)

    def to_xarray(self) -> Any:
        """Return an xarray dataset of `lower`, `upper` and `error` over region, time and variance.

        It also has `spot`, the edge that faces the strike.

        A second factor whose values `at` lists is a dimension too.
        """
        import xarray

        if self.cuts and (factor := self.problem.second_factor):
            cuts = xarray.concat(
                [cut.to_xarray() for cut in self.cuts], factor.name, join="outer", data_vars="all"
            )
            return cuts.assign_coords({factor.name: list(factor.requested)})
        axes = {"region": np.arange(len(self.regions)), "time": self.times, "variance": self.variances}
        shape = tuple(map(len, axes.values()))
        tables = {
            name: (list(axes), np.reshape([getattr(r, name) for r in self.regions], shape))
            for name in ("lower", "upper", "error")
        }
        return xarray.Dataset(tables | {"spot": (["time", "variance"], self.spots)}, axes)
