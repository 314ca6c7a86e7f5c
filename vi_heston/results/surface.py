"""The price as a function of spot, variance and kept time."""

from collections.abc import Iterator
from dataclasses import dataclass, field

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
    price_size,
    value_at_maturity,
)
from vi_heston.problem.model import decay_integral
from vi_heston.results.field import Field
from vi_heston.results.points import Values
from vi_heston.results.snapshot import ROUGH_IN_TIME, SMOOTH_IN_TIME, Snapshot

_CHUNK = 50_000
# The variance of Y over its squared mean at which half of the misplacement is left, from the coverage study.
_HALF_MIXED = 0.05


@dataclass(frozen=True, eq=False)
class Truncation:
    """Bounds, in currency, on the error from cutting the domain off in spot and in variance."""

    spots: Array
    spot_error: Array
    variances: Array
    variance_error: Array

    def error(self, spot: Array, variance: Array) -> Array:
        in_spot = np.interp(spot, self.spots, self.spot_error)
        return in_spot + np.interp(variance, self.variances, self.variance_error)


@dataclass(frozen=True, eq=False)
class Surface:
    """`fields` holds the raw solutions, finest grid first. The ranges are where `evaluate` answers."""

    _problem: Problem
    fields: tuple[Field, ...]
    spot_range: tuple[float, float]
    variance_range: tuple[float, float]
    _extrapolate: bool
    _truncation: Truncation
    _solver_error: float
    """From the penalty and the iterations, as a fraction of the price's size."""
    _reference: "Surface | None" = None
    """For a user's mesh: the solution on the engine's own grid, against which the error is measured."""
    _knocked_in: "Surface | None" = None
    """For a knock-in: the option that it becomes. `fields` then reach only as far as the barriers."""
    _snapshots: dict[int, Snapshot] = field(default_factory=dict, init=False, repr=False)

    @property
    def times(self) -> Array:
        """The kept times."""
        return self.fields[0].times

    @property
    def _live(self) -> "Surface":
        """The surface of the option that can be exercised."""
        return self._knocked_in or self

    def _snapshot(self, time: float) -> Snapshot:
        kept = int(np.argmin(np.abs(self.times - time)))
        if not abs(self.times[kept] - time) <= 1e-9 * self._problem.option.maturity:
            listed = ", ".join(f"{t:g}" for t in self.times[:12]) + (", ..." if len(self.times) > 12 else "")
            raise InputError(f"time = {time:g} was not kept: the kept times are {listed}. Add it to at.time.")
        if kept not in self._snapshots:
            self._snapshots.clear()
            self._snapshots[kept] = Snapshot(
                self.fields,
                kept,
                self._extrapolate,
                ROUGH_IN_TIME if _is_rough_in_time(self._problem) else SMOOTH_IN_TIME,
            )
        return self._snapshots[kept]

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
        is_out = is_knocked_out(self._problem, spots) & (spots > 0)
        self._require_inside(spots[~is_out], variances)
        time = float(self.times[self._snapshot(self.times[0] if time is None else time).kept])
        result, inside = Values._blank(spots.shape), np.clip(spots, *self.spot_range).ravel()
        for surface, part in self._parts(inside, np.ones(inside.shape, dtype=bool)):
            values = surface._evaluate(surface._snapshot(time), inside[part], variances.ravel()[part])
            for name, column in vars(values).items():
                getattr(result, name).reshape(-1)[part] = column
        if barrier := self._problem.option._knock_out:
            for name, column in vars(result).items():
                column[is_out] = barrier.rebate if name == "price" else 0.0
        return result

    def _parts(self, spots: Array, wanted: Array) -> Iterator[tuple["Surface", Array]]:
        """The places of the wanted spots, in chunks, each with the surface that holds them."""
        is_in = is_knocked_in(self._problem, spots)
        for surface, places in (
            (self, np.flatnonzero(wanted & ~is_in)),
            (self._live, np.flatnonzero(wanted & is_in)),
        ):
            for start in range(0, len(places), _CHUNK):
                yield surface, places[start : start + _CHUNK]

    def _fixed_error(self, spot: Array, variance: Array) -> Array:
        """The part of the error that a finer grid does not lower."""
        return self._truncation.error(spot, variance) + self._solver_error * price_size(self._problem, spot)

    def _error(self, snapshot: Snapshot, spot: Array, variance: Array) -> Array:
        time = float(self.times[snapshot.kept])
        if self._reference is not None:
            reference = self._reference._evaluate(self._reference._snapshot(time), spot, variance)
            return np.abs(self._price(snapshot, spot, variance)[0] - reference.price) + reference.error
        error = snapshot.discretization_error(spot, variance)
        if len(self.fields) > 2:
            error += _alignment(self._problem, time, variance) * snapshot.misplacement_error(spot, variance)
        if len(self.fields) > 1 and may_exercise(self._problem, time):
            # Where holding on is worth less than the payoff even with its error, the price is the payoff.
            highest = snapshot.price(spot, variance) + 2 * error
            error = np.where(highest < self._problem.option._payoff(time, spot, variance), 0.0, error)
        return error + self._fixed_error(spot, variance)

    def _requested(self) -> Iterator[tuple["Surface", Snapshot, Array, Array]]:
        """The problem's points that need a solve."""
        at = self._problem.at
        spots, variances = (part.ravel() for part in np.meshgrid(at.spot, at.variance))
        for time in set(at.time) - {self._problem.option.maturity}:
            for surface, part in self._parts(spots, ~is_knocked_out(self._problem, spots)):
                yield surface, surface._snapshot(time), spots[part], variances[part]

    def _raw_prices(self) -> Array:
        return np.concatenate([[0], *(snapshot.price(s, y) for _, snapshot, s, y in self._requested())])

    def _rough_spots(self) -> Array:
        """The requested spots close to the exercise boundary; if errors are known, those that miss the tolerance."""
        allowed, found = self._problem.engine._tol * self._problem.option.strike, [np.empty(0)]
        for surface, snapshot, spot, variance in self._requested():
            if len(self.fields) < 3:
                found.append(spot[snapshot.is_beside_boundary(spot, variance)])
            else:
                found.append(
                    spot[
                        (snapshot.roughness(spot, variance) > 0)
                        & (surface._error(snapshot, spot, variance) > allowed)
                    ]
                )
        return np.unique(np.concatenate(found))

    def _requested_errors(self) -> Array:
        """The whole error and its fixed part, at the problem's points."""
        parts = [
            (surface._error(snapshot, s, y), self._fixed_error(s, y))
            for surface, snapshot, s, y in self._requested()
        ]
        return np.hstack([np.zeros((2, 1)), *parts])

    def _price(self, snapshot: Snapshot, spot: Array, variance: Array) -> tuple[Array, Array]:
        """The price, and where it is the payoff. Moving it onto a bound that the truth obeys brings it closer."""
        problem, time, price = self._problem, float(self.times[snapshot.kept]), snapshot.price(spot, variance)
        payoff = exercise_value(problem, time, spot, variance).price
        exercised = snapshot.is_exercised(spot, variance, price - payoff) | (price <= payoff) & (payoff != 0)
        return np.where(
            exercised, payoff, np.clip(price, *price_bounds(problem, time, spot, variance))
        ), exercised

    def _evaluate(self, snapshot: Snapshot, spot: Array, variance: Array) -> Values:
        problem, option, time = self._problem, self._problem.option, float(self.times[snapshot.kept])
        if option.maturity - time <= 1e-9 * option.maturity:
            price, delta = value_at_maturity(problem, spot, variance)
            return Values(price, np.zeros(spot.shape), delta, *np.full((3, spot.size), np.nan))
        price, exercised = self._price(snapshot, spot, variance)
        delta, gamma, theta, in_variance = snapshot.derivatives(spot, variance)
        vega = 2 * np.sqrt(variance) * in_variance
        if _is_convex(problem):
            gamma, vega = np.maximum(gamma, 0), np.maximum(vega, 0)
        if option._is_plain:
            delta = np.maximum(delta, 0) if option.type == "call" else np.minimum(delta, 0)
        if not callable(option.payoff):
            delta = np.where(exercised, payoff_slope(problem, time, spot, variance), delta)
            gamma, theta, vega = (np.where(exercised, 0.0, greek) for greek in (gamma, theta, vega))
        elif exercised.any():
            greeks = payoff_greeks(problem, time, spot, variance)
            delta, gamma, theta, vega = np.where(exercised, greeks, [delta, gamma, theta, vega])
        values = Values(price, self._error(snapshot, spot, variance), delta, gamma, theta, vega)
        if option._knock_out and (drop := dividend_at(problem, time)):
            # Where this moment's dividend knocks the option out, only exercise or the rebate is left.
            out, rebate = is_knocked_out(problem, spot - drop), option._knock_out.rebate
            payoff, slope = exercise_value(problem, time, spot, variance)
            exact = {"price": np.maximum(payoff, rebate), "delta": np.where(payoff > rebate, slope, 0.0)}
            values = Values(
                **{name: np.where(out, exact.get(name, 0.0), v) for name, v in vars(values).items()}
            )
        return values


def _is_rough_in_time(problem: Problem) -> bool:
    option, knots = problem.option, problem.model._sharp_knots(min(problem.at.time), problem.option.maturity)
    # Exercise at a peak of the payoff can end at any time, unmarked by a date.
    may_have_peaks = option.exercise == "american" and not (option._table and option._table.is_convex)
    starts_later = (option.exercise_start or 0) > min(problem.at.time)
    return bool(may_have_peaks or problem._dividends or option.exercise_times or starts_later or knots)


def _alignment(problem: Problem, time: float, variance: Array) -> Array:
    """How much of the misplacement counts. A variance that diffuses averages it over the lines that it visits.

    Without that, three grids can be wrong alike. Extrapolation magnifies the error by up to 5 / 3.
    """
    model, horizon = problem.model, problem.option.maturity - time
    level = model._mean_integrated_variance(variance, horizon) + 1e-300
    mixing = model.sigma**2 * decay_integral(model.kappa, horizon) * horizon
    return 5 / 3 * level / (level + mixing / _HALF_MIXED)


def _is_convex(problem: Problem) -> bool:
    """A dividend that takes the whole spot bends a falling payoff the other way."""
    option, table = problem.option, problem.option._table
    if table is None or option.barrier or not table.is_convex:
        return False
    return not problem._dividends or bool(table.slopes[0] >= 0)
