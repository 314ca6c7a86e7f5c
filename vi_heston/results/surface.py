"""The price as a function of spot, variance and kept time."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from vi_heston.arrays import Array
from vi_heston.errors import InputError
from vi_heston.problem import Problem
from vi_heston.problem.bounds import (
    dividend_at,
    exercise_value,
    is_knocked_in,
    is_knocked_out,
    may_exercise,
    payoff_greeks,
    payoff_slope,
    price_bounds,
    value_at_maturity,
)
from vi_heston.problem.breaks import payoff_breaks
from vi_heston.results.display import Tabular, counted
from vi_heston.results.field import Field
from vi_heston.results.greeks import with_exercise, without_meaningless
from vi_heston.results.points import Values
from vi_heston.results.rate_field import RateField
from vi_heston.results.snapshot import Snapshot

_CHUNK = 50_000
# The share of the way from the requested short rates to the edges within which prices are given.
_TRUSTED, _SOON = 0.35, 1e-8


class ErrorFunction(Protocol):
    def __call__(self, spot: Array, variance: Array) -> Array: ...
    def of_greeks(self, spot: Array, variance: Array, to_vega: Array) -> Array:
        """Of the snapshot's derivatives, times those factors."""


class ErrorEstimate(Protocol):
    """The engine's own account of its errors."""

    @property
    def solver_error(self) -> float: ...
    def fixed(self, problem: Problem, spot: Array, variance: Array) -> Array: ...
    def of(self, problem: Problem, snapshot: Snapshot) -> ErrorFunction: ...


@dataclass(frozen=True, eq=False, repr=False)
class Surface(Tabular):
    """`fields` holds the raw solutions, finest grid first. The ranges are where `evaluate` answers."""

    problem: Problem
    fields: tuple[Field, ...]
    spot_range: tuple[float, float]
    variance_range: tuple[float, float]
    extrapolate: bool
    estimate: ErrorEstimate
    reference: "Surface | None" = None
    """For a user's mesh: the solution on the engine's own grid, against which the error is measured."""
    knocked_in: "Surface | None" = None
    """For a knock-in: the option that it becomes. `fields` then reach only as far as the barriers."""
    rate_fields: tuple[RateField, ...] = ()
    """With a short rate: the raw solutions, of which `fields` are the cuts at `short_rate`."""
    short_rate: float | None = None
    """None stands for today's forward rate at each time."""
    _cuts: dict[float | None, "Surface"] = field(default_factory=dict, init=False, repr=False)
    _snapshots: dict[int, tuple[Snapshot, ErrorFunction]] = field(
        default_factory=dict, init=False, repr=False
    )

    @property
    def times(self) -> Array:
        """The kept times."""
        return self.fields[0].times

    @property
    def live(self) -> "Surface":
        """The surface of the option that can be exercised."""
        return self.knocked_in or self

    def at_rate(self, short_rate: float | None) -> "Surface":
        """The surface at another short rate."""
        if short_rate == self.short_rate and self.fields:
            return self
        if not self.rate_fields:
            raise InputError("this surface has no short rate. Add [model.short_rate].")
        if short_rate not in self._cuts:
            planes, offsets = (
                self.rate_fields[0].offsets,
                self.problem.rate_offset(self.rate_fields[0].times, short_rate),
            )
            asked = [
                self.problem.rate_offset(self.rate_fields[0].times, rate)
                for rate in self.problem.at.reported_rates
            ]
            low, high = (
                end(asked) + _TRUSTED * (planes[i] - end(asked)) for i, end in ((0, np.min), (-1, np.max))
            )
            if not low <= offsets.min() <= offsets.max() <= high:
                raise InputError(
                    f"short_rate = {short_rate} is outside the solved domain. Add it to at.short_rate."
                )
            speeds = (
                self.problem.rate_offset(self.rate_fields[0].times + _SOON, short_rate) - offsets
            ) / _SOON
            fields, live = tuple(whole.at(offsets, speeds) for whole in self.rate_fields), self.knocked_in
            self._cuts[short_rate] = replace(
                self, fields=fields, short_rate=short_rate, knocked_in=live and live.at_rate(short_rate)
            )
        return self._cuts[short_rate]

    @property
    def requested_cuts(self) -> list["Surface"]:
        """One for each of `at.short_rate`, or else itself."""
        return [self.at_rate(rate) for rate in self.problem.at.short_rate or ()] or [self]

    def frame_at(self, time: float | None) -> int:
        frame = 0 if time is None else int(np.argmin(np.abs(self.times - time)))
        if time is not None and not abs(self.times[frame] - time) <= self.problem.option.date_tolerance:
            listed = ", ".join(f"{t:g}" for t in self.times[:12]) + (", ..." if len(self.times) > 12 else "")
            raise InputError(f"time = {time:g} was not kept: the kept times are {listed}. Add it to at.time.")
        return frame

    def _at(self, time: float) -> tuple[Snapshot, ErrorFunction]:
        if (frame := self.frame_at(time)) not in self._snapshots:
            self._snapshots.clear()
            live = self.knocked_in.snapshot(time) if self.knocked_in else None
            snapshot = Snapshot(self.fields, frame, self.extrapolate, live)
            self._snapshots[frame] = snapshot, self.estimate.of(self.problem, snapshot)
        return self._snapshots[frame]

    def snapshot(self, time: float) -> Snapshot:
        return self._at(time)[0]

    def _require_inside(self, spot: Array, variance: Array) -> None:
        for name, values, (low, high) in (
            ("spot", spot, self.spot_range),
            ("variance", variance, self.variance_range),
        ):
            outside = values[~((values >= low) & (values <= high))]
            if outside.size:
                raise InputError(
                    f"{name} = {outside[0]:g} is outside the solved domain, {low:g} to {high:g}. "
                    f"Add it to at.{name}."
                )

    def evaluate(self, spot: ArrayLike, variance: ArrayLike, time: float | None = None) -> Values:
        """Prices, errors and Greeks; `spot` and `variance` broadcast. `time` defaults to the first kept."""
        spots, variances = np.broadcast_arrays(np.asarray(spot, float), np.asarray(variance, float))
        is_out = is_knocked_out(self.problem, spots) & (spots > 0)
        self._require_inside(spots[~is_out], variances)
        time = float(self.times[self.frame_at(time)])
        result, inside = Values.blank(spots.shape), np.clip(spots, *self.spot_range).ravel()
        for surface, part in self._parts(inside, np.ones(inside.shape, dtype=bool)):
            at = inside[part], variances.ravel()[part]
            values = without_meaningless(self.problem, time, at[1], surface.before_withholding(time, *at))
            for name, column in vars(values).items():
                getattr(result, name).reshape(-1)[part] = column
        if barrier := self.problem.option.knock_out:
            for name, column in vars(result).items():
                column[is_out] = barrier.rebate if name == "price" else 0.0
        return result

    def _parts(self, spots: Array, wanted: Array) -> Iterator[tuple["Surface", Array]]:
        """The places of the wanted spots, in chunks, each with the surface that holds them."""
        is_in = is_knocked_in(self.problem, spots)
        for surface, places in (
            (self, np.flatnonzero(wanted & ~is_in)),
            (self.live, np.flatnonzero(wanted & is_in)),
        ):
            for start in range(0, len(places), _CHUNK):
                yield surface, places[start : start + _CHUNK]

    def error(self, time: float, spot: Array, variance: Array) -> Array:
        if self.reference is None:
            return self._at(time)[1](spot, variance)
        reference = self.reference.before_withholding(time, spot, variance)
        return np.abs(self._price(self.snapshot(time), spot, variance)[0] - reference.price) + reference.error

    def requested(self) -> Iterator[tuple["Surface", float, Array, Array]]:
        """The problem's points that need a solve: the surface that holds them, a time, spots and variances."""
        at = self.problem.at
        spots, variances = (part.ravel() for part in np.meshgrid(at.spot, at.variance))
        for cut, time in product(self.requested_cuts, set(at.time) - {self.problem.option.maturity}):
            for surface, part in cut._parts(spots, ~is_knocked_out(self.problem, spots)):
                yield surface, time, spots[part], variances[part]

    def unclamped_prices(self) -> Array:
        return np.concatenate([[0], *(part.snapshot(t).price(s, y) for part, t, s, y in self.requested())])

    def _price(self, snapshot: Snapshot, spot: Array, variance: Array) -> tuple[Array, Array]:
        """The price, and where it is the payoff. Moving it onto a bound that the truth obeys brings it closer."""
        problem, time, price = self.problem, snapshot.time, snapshot.price(spot, variance)
        payoff = exercise_value(problem, time, spot, variance).price
        exercised = snapshot.is_exercised(spot, variance, price - payoff) | (price <= payoff) & (payoff != 0)
        return np.where(
            exercised, payoff, np.clip(price, *price_bounds(problem, time, spot, variance))
        ), exercised

    def may_be_either(self, time: float, spot: Array, variance: Array, error: Array) -> Array:
        """Where the price's error leaves it open whether the holder exercises."""
        snapshot, payoff = self.snapshot(time), exercise_value(self.problem, time, spot, variance).price
        coarser = Snapshot(self.fields[1:2] or self.fields, snapshot.kept, False)
        is_close = (np.abs(snapshot.price(spot, variance) - payoff) <= error) & (payoff != 0)
        is_at_edge = snapshot.is_exercised(spot, variance, np.zeros(spot.shape))
        return (is_close | is_at_edge) & ~coarser.is_well_inside(spot, variance)

    def _payoff_greeks(self, time: float, spot: Array, variance: Array) -> Array:
        if callable(self.problem.option.payoff):
            return payoff_greeks(self.problem, time, spot, variance)
        return np.pad(payoff_slope(self.problem, time, spot, variance)[None], ((0, 3), (0, 0)))

    def before_withholding(self, time: float, spot: Array, variance: Array) -> Values:
        problem, option, snapshot = self.problem, self.problem.option, self.snapshot(time)
        if option.has_matured(time):
            return Values.at_maturity(*value_at_maturity(problem, spot, variance))
        (price, exercised), error = self._price(snapshot, spot, variance), self.error(time, spot, variance)
        to_vega = np.array(np.broadcast_arrays(1, 1, 1, 2 * np.sqrt(variance)))
        greeks = to_vega * snapshot.derivatives(spot, variance)
        if _is_convex(problem):
            greeks[[1, 3]] = np.maximum(greeks[[1, 3]], 0)
        if option.is_vanilla and problem.is_heston:
            greeks[0] = np.maximum(greeks[0], 0) if option.type == "call" else np.minimum(greeks[0], 0)
        errors = self._at(time)[1].of_greeks(spot, variance, to_vega)
        if may_exercise(problem, time):
            is_open = self.may_be_either(time, spot, variance, error)
            greeks, errors = with_exercise(
                greeks, errors, self._payoff_greeks(time, spot, variance), exercised, is_open
            )
            # The price keeps the kink of a step or a peak at which the holder exercises.
            if exercised.any() and not option.type:
                errors[
                    :2, exercised & np.isclose(spot[:, None], payoff_breaks(problem), 1e-9, 0).any(axis=1)
                ] = np.inf
        if self.reference:
            reference = self.reference.before_withholding(time, spot, variance)
            errors = np.abs(greeks - reference.greeks) + reference.greek_errors
        values = Values.of(price, error, greeks, errors)
        if option.knock_out and (drop := dividend_at(problem, time)):
            # Where this moment's dividend knocks the option out, only exercise or the rebate is left.
            out, rebate = is_knocked_out(problem, spot - drop), option.knock_out.rebate
            payoff, slope = exercise_value(problem, time, spot, variance)
            exact = {"price": np.maximum(payoff, rebate), "delta": np.where(payoff > rebate, slope, 0.0)}
            values = Values(
                **{name: np.where(out, exact.get(name, 0.0), v) for name, v in vars(values).items()}
            )
        return values

    def _summary(self) -> str:
        sizes = " x ".join(map(str, (self.rate_fields or self.fields)[0].values.shape[:0:-1]))
        return "{} nodes at {}; spots {:.4g} to {:.4g}, variances {:.4g} to {:.4g}".format(
            sizes, counted(len(self.times), "time"), *self.spot_range, *self.variance_range
        )

    def _repr_html_(self) -> str:
        return f"<p><b>Surface</b>: {self._summary()}</p>"

    def to_frame(self) -> Any:
        """`to_xarray()` as a pandas data frame."""
        return self.to_xarray().to_dataframe().reset_index()

    def to_xarray(self, spots: ArrayLike | None = None, variances: ArrayLike | None = None) -> Any:
        """Prices, Greeks and their errors as an xarray dataset over time, variance and spot, and any `at.short_rate`.

        The spots and the variances default to the finest mesh's lines within the ranges.
        """
        import xarray

        def lines(given: ArrayLike | None, own: Array, ends: tuple[float, float]) -> Array:
            return own[(own >= ends[0]) & (own <= ends[1])] if given is None else np.atleast_1d(given)

        fine, rates = self.live.fields[0], self.problem.at.short_rate
        spot, variance = (
            lines(spots, fine.spots, self.spot_range),
            lines(variances, fine.variances, self.variance_range),
        )
        values = [
            [vars(cut.evaluate(spot, variance[:, None], t)) for t in self.times]
            for cut in self.requested_cuts
        ]
        axes = {"short_rate": list(rates or [np.nan]), "time": self.times, "variance": variance, "spot": spot}
        tables = {
            name: (list(axes), [[frame[name] for frame in cut] for cut in values]) for name in values[0][0]
        }
        dataset = xarray.Dataset(tables, axes)
        return dataset if rates else dataset.squeeze("short_rate", drop=True)


def _is_convex(problem: Problem) -> bool:
    """A dividend that takes the whole spot bends a falling payoff the other way."""
    option, table = problem.option, problem.option.payoff_table
    if (
        table is None
        or option.barrier
        or problem.has_rate_axis
        or not (table.is_convex and problem.is_heston)
    ):
        return False
    return not problem.dividends_due or bool(table.slopes[0] >= 0)
