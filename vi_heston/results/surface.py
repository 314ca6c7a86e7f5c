"""The price as a function of spot, variance and kept time."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from vi_heston.arrays import Array
from vi_heston.errors import InputError
from vi_heston.problem import Problem
from vi_heston.problem.bounds import exercise_value, price_bounds
from vi_heston.results.field import Field
from vi_heston.results.points import Values
from vi_heston.results.snapshot import Snapshot

_CHUNK = 50_000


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
    """From the penalty and the iterations, as a fraction of the strike."""
    _snapshots: dict[int, Snapshot] = field(default_factory=dict, init=False, repr=False)

    @property
    def times(self) -> Array:
        """The kept times."""
        return self.fields[0].times

    def _snapshot(self, time: float) -> Snapshot:
        kept = int(np.argmin(np.abs(self.times - time)))
        if not abs(self.times[kept] - time) <= 1e-9 * self._problem.option.maturity:
            listed = ", ".join(f"{t:g}" for t in self.times[:12]) + (", ..." if len(self.times) > 12 else "")
            raise InputError(f"time = {time:g} was not kept: the kept times are {listed}. Add it to at.time.")
        if kept not in self._snapshots:
            self._snapshots.clear()
            self._snapshots[kept] = Snapshot(self.fields, kept, self._extrapolate)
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
        self._require_inside(spots, variances)
        snapshot = self._snapshot(self.times[0] if time is None else time)
        result = Values._blank(spots.shape)
        for start in range(0, spots.size, _CHUNK):
            part = slice(start, start + _CHUNK)
            values = self._evaluate(snapshot, spots.ravel()[part], variances.ravel()[part])
            for name, column in vars(values).items():
                getattr(result, name).reshape(-1)[part] = column
        return result

    def _error(self, snapshot: Snapshot, spot: Array, variance: Array) -> Array:
        option = self._problem.option
        size = np.maximum(spot, option.strike) if option.type == "call" else option.strike
        error = snapshot.discretization_error(spot, variance)
        return error + self._truncation.error(spot, variance) + self._solver_error * size

    def _evaluate(self, snapshot: Snapshot, spot: Array, variance: Array) -> Values:
        option, time = self._problem.option, float(self.times[snapshot.kept])
        exercise = exercise_value(self._problem, time, spot, variance)
        if time == option.maturity:
            return Values(
                exercise.price, np.zeros(spot.shape), exercise.delta, *np.full((3, spot.size), np.nan)
            )
        price, error = snapshot.price(spot, variance), self._error(snapshot, spot, variance)
        delta, gamma, theta, in_variance = snapshot.derivatives(spot, variance)
        vega = 2 * np.sqrt(variance) * in_variance
        # Moving a value onto a bound that the true one obeys can only bring it closer.
        exercised = snapshot.is_exercised(spot, variance) | (price <= exercise.price) & (exercise.price > 0)
        price = np.clip(price, *price_bounds(self._problem, time, spot, variance))
        gamma, vega = np.maximum(gamma, 0), np.maximum(vega, 0)
        delta = np.maximum(delta, 0) if option.type == "call" else np.minimum(delta, 0)
        return Values(
            np.where(exercised, exercise.price, price),
            error,
            np.where(exercised, exercise.delta, delta),
            *(np.where(exercised, 0.0, greek) for greek in (gamma, theta, vega)),
        )
