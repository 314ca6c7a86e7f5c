"""This module defines the outcome of one solve."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from vi_heston.errors import InputError
from vi_heston.problem import Problem
from vi_heston.results.display import Tabular, counted
from vi_heston.results.field import Piece
from vi_heston.results.points import GREEKS, Point, Values
from vi_heston.results.surface import Surface

FORMAT = 1


def document(problem: Problem, **entries: Any) -> dict[str, Any]:
    """Return the object that a command prints with --json."""
    return {"format": FORMAT, "problem": problem.to_dict(), **entries}


def requested_points(problem: Problem, along_spots: Callable[[float, float], Values]) -> tuple[Point, ...]:
    """Return the problem's points, from a function of (time, variance) that gives values at all its spots."""
    at = problem.at
    return tuple(
        point
        for time in at.time
        for variance in at.variance
        for point in along_spots(time, variance).as_points(np.array(at.spot), variance, time)
    )


@dataclass(frozen=True, eq=False, repr=False)
class Result(Tabular):
    """A result holds the prices at the problem's points. `tolerance_met` is None where no tolerance drove the solve."""

    problem: Problem
    points: tuple[Point, ...]
    stats: Mapping[str, Any]
    tolerance_met: bool | None = None
    warnings: tuple[str, ...] = ()
    surface: Surface | None = field(default=None, repr=False)
    piece: Piece | None = field(default=None, repr=False)

    def at(
        self,
        spot: float,
        variance: float,
        time: float | None = None,
        short_rate: float | None = None,
        factors: Mapping[str, float] | None = None,
    ) -> Point:
        """Return the price, error and Greeks at any point of the surface. The rest default to the first requested."""
        time = min(self.problem.at.time) if time is None else time
        factor = self.problem.second_factor
        surface = self.surface
        value = self.problem.second_factor_value(**{"short_rate": short_rate, **(factors or {})})
        # A thinned surface knows less than the points that were evaluated on the whole solution.
        if surface is None or surface.without_shards() is not surface:
            for point in self.points:
                own_value = factor.value_of(point) if factor else None
                if (point.spot, point.variance, point.time, own_value) == (spot, variance, time, value):
                    return point
        if surface is not None:
            cut = surface.at_factor(value)
            return replace(
                cut.evaluate(spot, variance, time).as_points(np.array(spot), variance, time)[0], **cut.labels
            )
        raise InputError(
            f'engine "{self.problem.engine.name}" prices only the points in `at`, and spot {spot:g}, '
            f'variance {variance:g}, time {time:g} is not one of them. Add it, or use engine "fem".'
        )

    def _greeks_of(self, point: Point) -> tuple[str, ...]:
        """Return the Greeks that the engine computes at this point, of which it may then withhold some."""
        engine = self.problem.engine
        if engine.name == "mc" or self.problem.option.has_matured(point.time):
            return ()
        return GREEKS[:2] if engine.name == "tree" and point.error is None else GREEKS

    def to_dict(self) -> dict[str, Any]:
        """Return the object that the command prints with --json."""
        return document(
            self.problem,
            points=[point.to_dict(self._greeks_of(point)) for point in self.points],
            stats=dict(self.stats),
            tolerance_met=self.tolerance_met,
            warnings=list(self.warnings),
        )

    def _summary(self) -> str:
        first = self.points[0]
        verdict = {None: "", True: ", tol met", False: ", tol NOT met"}[self.tolerance_met]
        bar = "" if first.error is None else f" +- {first.error:.1e}"
        prices = counted(len(self.points), "point") if self.points[1:] else f"price {first.price:.8g}{bar}"
        return f"{self.problem.option.description}; {prices} by {self.problem.engine.name}{verdict}"

    def table(self) -> list[dict[str, Any]]:
        """Return a flat row for each point."""
        return [point.to_row(self._greeks_of(point)) for point in self.points]

    def to_xarray(self) -> Any:
        """Return the requested points as an xarray dataset. `surface.to_xarray()` has the whole mesh."""
        places = [*self.problem.listed_factors, "time", "variance", "spot"]
        return self.to_frame().drop_duplicates(places).set_index(places).to_xarray()
