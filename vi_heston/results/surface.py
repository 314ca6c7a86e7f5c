"""The price as a function of spot, variance and kept time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from operator import attrgetter
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from vi_heston.arrays import Array
from vi_heston.errors import InputError
from vi_heston.parallel import collective_errors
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
from vi_heston.results.dataset import surface_dataset
from vi_heston.results.display import Tabular, counted
from vi_heston.results.field import Field
from vi_heston.results.greeks import with_exercise, without_meaningless
from vi_heston.results.points import Values
from vi_heston.results.shards import Shard, Window
from vi_heston.results.snapshot import Snapshot

_CHUNK = 50_000
# The step in time of the difference that says how fast a cut moves along a second factor.
_SOON = 1e-8


class ErrorFunction(Protocol):
    def __call__(self, spot: Array, variance: Array) -> Array: ...
    def of_greeks(self, spot: Array, variance: Array, to_vega: Array) -> Array:
        """Return the errors of the snapshot's derivatives, times the factors `to_vega`."""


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
    whole_fields: tuple[Field, ...] = ()
    """With a second factor: the raw solutions, of which `fields` are the cuts at `factor_value`."""
    factor_value: float | None = None
    """None stands for the factor's default, which for a short rate is today's forward rate at each time."""
    shards: tuple[Shard, ...] = ()
    """For a large solution: the part of each grid that this rank holds. On several ranks the fields are thinned."""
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

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"shards": (), "_cuts": {}, "_snapshots": {}}

    def with_fields(self, fields: Sequence[Field], value: float | None = None) -> "Surface":
        """Return the surface of these raw solutions. With a second factor it is the cut at a value, or the first."""
        if (factor := self.problem.second_factor) is None:
            return replace(self, fields=tuple(fields))
        value, times = factor.reported[0] if value is None and not self.fields else value, fields[0].times
        coordinates = factor.coordinate(times, value)
        speeds = (factor.coordinate(times + _SOON, value) - coordinates) / _SOON
        cuts = tuple(whole.cut_at(coordinates, speeds) for whole in fields)
        return replace(self, fields=cuts, whole_fields=tuple(fields), factor_value=value)

    def with_shards(self, shards: Sequence[Shard]) -> "Surface":
        """Return the surface of a solution that the ranks hold. Every rank has to call this."""
        live = self.knocked_in.shards if self.knocked_in else shards
        is_large = bool(live) and live[0].is_large
        strides = live[0].picture_strides() if is_large else [1, 1, 1]
        fields: list[Any] = [shard.field(shard.thinned(strides)) for shard in shards]
        return replace(self, shards=tuple(shards) if is_large else ()).with_fields(fields)

    def gathered(self) -> "Surface":
        """Return the surface with every node of its fields on every rank. Every rank has to call this."""
        if not self.shards:
            return self
        fields: list[Any] = [shard.field(shard.thinned()) for shard in self.shards]
        whole = replace(self, shards=(), knocked_in=self.knocked_in and self.knocked_in.gathered())
        return whole.with_fields(fields, self.factor_value)

    def without_shards(self) -> "Surface":
        """Return the surface that one rank can evaluate by itself."""
        if not self.shards or self.shards[0].ranks == 1:
            return self
        return replace(self, shards=(), knocked_in=self.knocked_in and self.knocked_in.without_shards())

    def fetch(self, window: Window | None) -> "Surface | None":
        """Return a window of the whole solution as a surface of its own. Every rank calls this, with its own wish."""
        fields: list[Any] = [shard.field(shard.select(window)) for shard in self.shards]
        live = self.knocked_in and self.knocked_in.fetch(window)
        return window and replace(self, shards=(), knocked_in=live).with_fields(fields, self.factor_value)

    def window_around(self, time: float, variances: Array) -> Window:
        factor = self.problem.second_factor
        coordinate = float(factor.coordinate(time, self.factor_value)) if factor else None
        return self.shards[0].window_around(time, variances, coordinate)

    def map_windows[T](
        self, time: float, variances: Array, work: Callable[..., T], more: Sequence[Shard] = ()
    ) -> list[tuple[Array, T]]:
        """Evaluate the whole solution near some variances, at one time. Every rank has to call this, and gets all.

        `work` gets a surface, the places of the variances that it serves, and each of `more` on that surface's nodes.
        """
        if not self.shards:
            window = Window(time, 0.0, np.inf, None)
            own = np.arange(len(variances))
            return [
                (own, work(self, own, *(np.array(shard.fetch(shard.select(window)))[:, 0] for shard in more)))
            ]
        comm, ranks, groups = self.shards[0].comm, self.shards[0].ranks, self.shards[0].groups(variances)
        found = []
        for first in range(0, len(groups), ranks):
            group = dict(enumerate(groups[first : first + ranks])).get(comm.rank if comm else 0)
            wish = None if group is None else self.window_around(time, variances[group])
            surface, extras = self.fetch(wish), [shard.fetch(shard.select(wish)) for shard in more]
            with collective_errors(comm):
                if group is not None:
                    found.append((group, work(surface, group, *(np.array(extra)[:, 0] for extra in extras))))
        return [pair for own in comm.allgather(found) for pair in own] if comm else found

    def from_whole(
        self,
        time: float,
        spot: Array,
        variance: Array,
        work: Callable[..., Array],
        more: Sequence[Shard] = (),
    ) -> Array:
        """Return work(surface, time, spots, variances, *more) at some points, which its last axis runs over."""
        parts = self.map_windows(
            time,
            variance,
            lambda window, own, *extras: work(window, time, spot[own], variance[own], *extras),
            more,
        )
        if not parts[1:]:
            return parts[0][1]
        places, values = zip(*parts, strict=True)
        return np.concatenate(values, axis=-1)[..., np.argsort(np.concatenate(places))]

    def solved_values(self, time: float, spot: Array, variance: Array) -> Values:
        """Return `before_withholding` of the whole solution. Every rank has to call this."""

        def stacked(window: Surface, *arguments: Any) -> Array:
            return np.array(list(vars(window.before_withholding(*arguments)).values()))

        return Values(*self.from_whole(time, spot, variance, stacked))

    def at_factor(self, value: float | None) -> "Surface":
        """Return the surface at another value of the second factor."""
        if value == self.factor_value:
            return self
        if (factor := self.problem.second_factor) is None:
            raise InputError(
                "this surface has no short rate and no other second factor. Add [model.short_rate]."
            )
        if value not in self._cuts:
            low, high = factor.trusted_range(self.whole_fields[0].axes[factor.name], self.times)
            coordinates = factor.coordinate(self.times, value)
            if not low <= coordinates.min() <= coordinates.max() <= high:
                raise InputError(
                    f"{factor.name} = {value} is outside the solved domain. Add it to {factor.key}."
                )
            live = self.knocked_in and self.knocked_in.at_factor(value)
            self._cuts[value] = replace(self, knocked_in=live).with_fields(self.whole_fields, value)
        return self._cuts[value]

    def at_rate(self, short_rate: float | None) -> "Surface":
        """Return the surface at another short rate."""
        return self.at_factor(short_rate)

    short_rate = property(attrgetter("factor_value"))
    rate_fields = property(attrgetter("whole_fields"))

    @property
    def labels(self) -> dict[str, Any]:
        """The fields by which an entry of a result says where along a second factor it stands."""
        factor = self.problem.second_factor
        return factor.labels(self.factor_value) if factor else {}

    @property
    def requested_cuts(self) -> list["Surface"]:
        """The surface at each requested value of the second factor, or else this one."""
        factor = self.problem.second_factor
        return [self.at_factor(value) for value in (factor.requested if factor else ())] or [self]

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
        """Return prices, errors and Greeks; `spot` and `variance` broadcast. `time` defaults to the first kept."""
        return self.without_shards().evaluate_whole(spot, variance, time)

    def evaluate_whole(self, spot: ArrayLike, variance: ArrayLike, time: float | None = None) -> Values:
        """Do as `evaluate`, but never on a thinned field. Every rank has to call this."""
        spots, variances = np.broadcast_arrays(np.asarray(spot, float), np.asarray(variance, float))
        is_out = is_knocked_out(self.problem, spots) & (spots > 0)
        self._require_inside(spots[~is_out], variances)
        time = float(self.times[self.frame_at(time)])
        result, inside = Values.blank(spots.shape), np.clip(spots, *self.spot_range).ravel()
        for surface, part in self._parts(inside, np.ones(inside.shape, dtype=bool)):
            at = inside[part], variances.ravel()[part]
            values = without_meaningless(self.problem, time, at[1], surface.solved_values(time, *at))
            for name, column in vars(values).items():
                getattr(result, name).reshape(-1)[part] = column
        if barrier := self.problem.option.knock_out:
            for name, column in vars(result).items():
                column[is_out] = barrier.rebate if name == "price" else 0.0
        return result

    def _parts(self, spots: Array, wanted: Array) -> Iterator[tuple["Surface", Array]]:
        """Yield the places of the wanted spots, in chunks, each with the surface that holds them."""
        is_in = is_knocked_in(self.problem, spots)
        for surface, places in (
            (self, np.flatnonzero(wanted & ~is_in)),
            (self.live, np.flatnonzero(wanted & is_in)),
        ):
            for start in range(0, len(places), _CHUNK):
                yield surface, places[start : start + _CHUNK]

    def error(self, time: float, spot: Array, variance: Array) -> Array:
        """Return the price's bar. On a user's mesh it is the distance from the reference, plus that one's bar."""
        if self.reference is None:
            return self._at(time)[1](spot, variance)
        reference = self.reference.before_withholding(time, spot, variance)
        return np.abs(self._price(self.snapshot(time), spot, variance)[0] - reference.price) + reference.error

    def requested(self) -> Iterator[tuple["Surface", float, Array, Array]]:
        """Yield the problem's points that need a solve: the surface that holds them, a time, spots and variances."""
        at = self.problem.at
        spots, variances = (part.ravel() for part in np.meshgrid(at.spot, at.variance))
        for cut, time in product(self.requested_cuts, sorted(set(at.time) - {self.problem.option.maturity})):
            for surface, part in cut._parts(spots, ~is_knocked_out(self.problem, spots)):
                yield surface, time, spots[part], variances[part]

    def unclamped_prices(self) -> Array:
        """Return 0, and then the prices at the `requested` points before they are moved onto their bounds."""
        return np.concatenate([[0], *(part.snapshot(t).price(s, y) for part, t, s, y in self.requested())])

    def _price(self, snapshot: Snapshot, spot: Array, variance: Array) -> tuple[Array, Array]:
        """Return the price, and where it is the payoff. It is moved onto the bounds that the truth obeys."""
        problem, time, price = self.problem, snapshot.time, snapshot.price(spot, variance)
        payoff = exercise_value(problem, time, spot, variance).price
        exercised = snapshot.is_exercised(spot, variance, price - payoff) | (price <= payoff) & (payoff != 0)
        return np.where(
            exercised, payoff, np.clip(price, *price_bounds(problem, time, spot, variance))
        ), exercised

    def may_be_either(self, time: float, spot: Array, variance: Array, error: Array) -> Array:
        """Mark where the price's error leaves it open whether the holder exercises."""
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
        """Return prices, Greeks and their bars from the fields, with even those Greeks whose bars are too wide."""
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
        sizes = " x ".join(map(str, (self.whole_fields or self.fields)[0].values.shape[:0:-1]))
        return "{} nodes at {}; spots {:.4g} to {:.4g}, variances {:.4g} to {:.4g}".format(
            sizes, counted(len(self.times), "time"), *self.spot_range, *self.variance_range
        )

    def _repr_html_(self) -> str:
        return f"<p><b>Surface</b>: {self._summary()}</p>"

    def to_frame(self) -> Any:
        """Return `to_xarray()` as a pandas data frame."""
        return self.to_xarray().to_dataframe().reset_index()

    def to_xarray(self, spots: ArrayLike | None = None, variances: ArrayLike | None = None) -> Any:
        """Return prices, Greeks and their errors as an xarray dataset over time, the factors and the spot.

        The spots and the variances default to the lines of the first of `fields` within the ranges.
        """
        return surface_dataset(self, spots, variances)


def _is_convex(problem: Problem) -> bool:
    """Return whether the price is surely convex. A dividend that takes the whole spot bends a put the other way."""
    option, table = problem.option, problem.option.payoff_table
    if (
        table is None
        or option.barrier
        or problem.second_factor
        or not (table.is_convex and problem.is_heston)
    ):
        return False
    return not problem.dividends_due or bool(table.slopes[0] >= 0)
