"""This module describes the exercise region over time and variance."""

from dataclasses import dataclass, field
from functools import cached_property
from operator import attrgetter
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from vi_heston.arrays import Array
from vi_heston.errors import InputError
from vi_heston.problem import Problem
from vi_heston.results.display import Tabular, counted
from vi_heston.results.interpolation import across_gaps, at_points, lagrange
from vi_heston.results.result import Result, document

type Edge = Literal["lower", "upper"]


@dataclass(frozen=True)
class ExerciseInterval:
    """Exercise when lower <= spot <= upper. `upper` is None for no limit; `error` covers both ends."""

    time: float
    variance: float
    lower: float
    upper: float | None
    error: float | None
    short_rate: float | None = None
    factors: dict[str, float] | None = field(default=None, hash=False)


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


LABELS = ("short_rate", "factors")
"""These fields say where along a second factor an entry stands."""


def as_dict(item: ExerciseInterval | SmoothFit) -> dict[str, Any]:
    """Return an entry's fields, without the labels that it does not have."""
    return {name: value for name, value in vars(item).items() if value is not None or name not in LABELS}


def as_row(item: ExerciseInterval | SmoothFit) -> dict[str, Any]:
    """Return an entry's fields as a flat row of a table, with a column for each factor."""
    return {name: value for name, value in as_dict(item).items() if name != "factors"} | (item.factors or {})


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

    def _edge(self, edge: Edge | None, region: int) -> Array:
        if not self.regions:
            return np.full((len(self.times), len(self.variances)), np.nan)
        chosen = self.regions[region]
        if edge is None:
            is_call = self.problem.option.type == "call"
            edge = "lower" if is_call or not np.isfinite(chosen.upper).any() else "upper"
        return getattr(chosen, edge)

    @property
    def spots(self) -> Array:
        """The edge that faces the strike, indexed [time, variance]."""
        return self._edge(None, 0)

    @cached_property
    def _has_kinks_in_time(self) -> bool:
        model = self.problem.model
        return not model.is_code and bool(model.jump_times(self.problem.region))

    def _require_inside(self, times: Array, variances: Array) -> None:
        for name, values, known in (("time", times, self.times), ("variance", variances, self.variances)):
            outside = values[~((values >= known[0] - 1e-12) & (values <= known[-1] + 1e-12))]
            if outside.size:
                raise InputError(
                    f"{name} = {outside[0]:g} is outside the solved boundary, {known[0]:g} to {known[-1]:g}. "
                    f"Add it to at.{name}."
                )

    def __call__(
        self, time: ArrayLike, variance: ArrayLike, edge: Edge | None = None, region: int = 0
    ) -> Any:
        """Return the spot at an edge, by default the one that faces the strike. It is NaN where exercise never pays.

        Between the solved times it is interpolated, if nothing happens on a date in between.
        """
        times, variances = np.broadcast_arrays(np.asarray(time, float), np.asarray(variance, float))
        self._require_inside(times, variances)
        option = self.problem.option
        values = self._edge(edge, region)
        if option.exercise != "american" or self.problem.dividends_due:
            misses = np.abs(np.unique(times)[:, None] - self.times).min(axis=1) > option.date_tolerance
            if misses.any():
                raise InputError(
                    f"time = {np.unique(times)[misses][0]:g} was not solved for, and with exercise dates or "
                    "dividends the boundary cannot be interpolated in time. Add it to at.time."
                )
        # The boundary moves with the root of the time to maturity.
        roots, wanted = (-np.sqrt(np.maximum(option.maturity - t, 0)) for t in (self.times, times.ravel()))

        def interpolate(table: Array, width: int) -> Array:
            in_time = lagrange(roots, wanted, 2 if self._has_kinks_in_time else width)
            return at_points(table, lagrange(self.variances, variances.ravel(), width), in_time)

        return across_gaps(values, interpolate).reshape(times.shape)[()]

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

    def to_frame(self) -> Any:
        """Return the intervals as a pandas data frame. `upper` is infinite where there is no limit."""
        columns = [
            "time",
            "variance",
            "lower",
            "upper",
            "error",
            *self.problem.listed_factors,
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
