"""The exercise region over time and variance."""

from dataclasses import dataclass, field
from functools import cached_property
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


@dataclass(frozen=True)
class SmoothFit:
    """How the price leaves the payoff at one edge, seen from the continuation side.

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


def as_row(item: ExerciseInterval | SmoothFit) -> dict[str, Any]:
    return {name: value for name, value in vars(item).items() if (name, value) != ("short_rate", None)}


@dataclass(frozen=True, eq=False)
class Region:
    """One connected exercise region, indexed [time, variance]. NaN where it is empty; `upper` may be infinite."""

    lower: Array
    upper: Array
    error: Array


@dataclass(frozen=True, eq=False, repr=False)
class Boundary(Tabular):
    """Call it as b(time, variance). `regions` run from low spots to high; a call or a put has one at most."""

    problem: Problem
    intervals: tuple[ExerciseInterval, ...]
    smooth_fit: tuple[SmoothFit, ...]
    times: Array = field(repr=False)
    variances: Array = field(repr=False)
    regions: tuple[Region, ...] = field(repr=False)
    result: Result = field(repr=False)
    tolerance_met: bool | None = None
    warnings: tuple[str, ...] = ()
    by_rate: tuple["Boundary", ...] = field(default=(), repr=False)
    """One for each of `at.short_rate`. The arrays above are the first one's."""

    def at_rate(self, short_rate: float) -> "Boundary":
        """The boundary at one of `at.short_rate`."""
        if short_rate not in (rates := self.problem.at.short_rate or ()):
            raise InputError(f"short_rate = {short_rate:g} was not solved for. Add it to at.short_rate.")
        return self.by_rate[rates.index(short_rate)]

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
        """The spot at an edge, by default the one that faces the strike. NaN where exercise never pays.

        Between the solved times it is interpolated, if nothing happens on a date in between.
        """
        times, variances = np.broadcast_arrays(np.asarray(time, float), np.asarray(variance, float))
        self._require_inside(times, variances)
        option, values = self.problem.option, self._edge(edge, region)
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
        return document(
            self.problem,
            boundary=list(map(as_row, self.intervals)),
            smooth_fit=list(map(as_row, self.smooth_fit)),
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
        return [as_row(interval) | {"upper": interval.upper or np.inf} for interval in self.intervals]

    def to_frame(self) -> Any:
        """The intervals as a pandas data frame. `upper` is infinite where there is no limit."""
        columns = [
            "time",
            "variance",
            "lower",
            "upper",
            "error",
            *["short_rate"] * bool(self.problem.at.short_rate),
        ]
        return super().to_frame().reindex(columns=columns)

    def to_xarray(self) -> Any:
        """`lower`, `upper` and `error` over region, time and variance, and `spot`: the edge that faces the strike.

        With `at.short_rate`, that is a dimension too.
        """
        import xarray

        if self.by_rate:
            cuts = xarray.concat(
                [cut.to_xarray() for cut in self.by_rate], "short_rate", join="outer", data_vars="all"
            )
            return cuts.assign_coords(short_rate=list(self.problem.at.short_rate or ()))
        axes = {"region": np.arange(len(self.regions)), "time": self.times, "variance": self.variances}
        shape = tuple(map(len, axes.values()))
        tables = {
            name: (list(axes), np.reshape([getattr(r, name) for r in self.regions], shape))
            for name in ("lower", "upper", "error")
        }
        return xarray.Dataset(tables | {"spot": (["time", "variance"], self.spots)}, axes)
