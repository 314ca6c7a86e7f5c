"""This module defines what every model has: rates, dividends, jumps, and the generator of its spot and variance."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from vi_heston.arrays import Array
from vi_heston.errors import InputError, invalid
from vi_heston.problem.axes import Dynamics, SecondFactor
from vi_heston.problem.curve import Curve
from vi_heston.problem.jumps import Jumps
from vi_heston.problem.jumps_in_time import jumps_between
from vi_heston.problem.pieces import Piecewise, value_after
from vi_heston.problem.points import At
from vi_heston.problem.region import Region
from vi_heston.problem.scales import Scales
from vi_heston.problem.short_rate import RateAxis, ShortRate
from vi_heston.problem.table import Number, Pairs, Table, increasing
from vi_heston.problem.tails import GeneratorScales

MAX_DATES = 10_000
# A knot is sharp if the log discount factor swings by more than this there. The effect on a price is of second order
# in the swing, or of first order at an exercise date.
_SHARP_BEND = 2e-5
_CURVE = "a number from -10 to 10, or a zero curve [[time, zero_rate], ...] with increasing times >= 0"
_DIVIDENDS = f"up to {MAX_DATES:,} pairs [time, amount] with increasing times >= 0 and amounts >= 0"
_VARIANCES = np.geomspace(1e-12, 1e3, 700)


class StochasticVolatility(Table):
    """This is the base of every model of a spot S and a variance Y >= 0.

        d log S = (rate - dividend) dt - d<log S> / 2 + noise + jumps

    A model is a subclass with its parameters as fields, and the methods `variance_drift` and `covariance`.
    Both get one time and arrays that broadcast, and return arrays or numbers.
    """

    prefix = "model."
    varies_in_time: ClassVar[bool] = False
    """Whether `variance_drift` and `covariance` depend on the time. They may jump in it."""

    rate: Number | Pairs = Field(description=_CURVE)
    dividend: Number | Pairs = Field(0.0, description=_CURVE)
    cash_dividends: Pairs = Field((), max_length=MAX_DATES, description=_DIVIDENDS)
    jumps: Jumps | None = None
    short_rate: ShortRate | None = None

    @abstractmethod
    def variance_drift(self, time: float, variance: Any) -> Any:
        """Return the drift of Y. It must not be negative at Y = 0."""

    @abstractmethod
    def covariance(self, time: float, spot: Any, variance: Any) -> tuple[Any, Any, Any]:
        """Return d<log S> / dt, d<log S, Y> / dt and d<Y> / dt.

        The last is free of S, and vanishes like Y or faster.
        """

    def weight(self) -> tuple[float, float]:
        """Return the shape and the mean of a gamma law near Y's speed measure. The weak form is taken under it.

        By default the shape is twice the drift over the diffusion's slope at 0, and the mean is the variance at
        which the drift changes sign.
        """
        return self.weight_at(0.0)

    def weight_in(self, region: Region) -> tuple[float, float]:
        """Return the weight's shape and mean for the whole of a region."""
        return self.weight()

    def weight_at(self, time: float) -> tuple[float, float]:
        """Return the default shape and mean of `weight`, from the coefficients at this time."""
        y = _VARIANCES
        with self.blamed():
            drift, diffusion = self.variance_drift(time, y) + 0 * y, self.covariance(time, 1.0, y[0])[2]
        shape = max(2 * drift[0] * y[0] / diffusion, 0.0) if diffusion > 0 else np.inf
        turn = int(np.argmax(drift <= 0))
        return float(shape), float(
            np.interp(0, drift[[turn, turn - 1]], y[[turn, turn - 1]])
        ) if turn else 0.0

    def terms(self, time: float, spot: Any, variance: Any) -> tuple[Any, Any, Any, Any]:
        """Return the drift and the three covariances, unchecked."""
        return self.variance_drift(time, variance), *self.covariance(time, spot, variance)

    def largest_spot_variance(self, times: list[float], spots: Array, variances: Array) -> Array:
        """Return the largest d<log S> / dt at any of the times, indexed [spot, variance]."""
        blank = np.zeros((len(spots), len(variances)))
        return np.max([self.covariance(t, spots[:, None], variances)[0] + blank for t in times], axis=0)

    @property
    def is_code(self) -> bool:
        """Whether it is a class of the user's, which cannot be stored."""
        return True

    @property
    def is_heston(self) -> bool:
        return False

    @property
    def is_affine(self) -> bool:
        """Whether it is Heston's model, if only piece by piece."""
        return False

    @property
    def depends_on_spot(self) -> bool:
        return True

    @property
    def variance_label(self) -> str:
        """The name by which a message refers to the variance's process."""
        return f"the model {type(self).__name__}"

    @property
    def numbers(self) -> dict[str, Piecewise]:
        """The model's numbers that a formula may name."""
        values = {name: getattr(self, name) for name in type(self).model_fields}
        return {name: value for name, value in values.items() if type(value) in (int, float)}

    @property
    def unusable_names(self) -> dict[str, str]:
        """The names that a formula may not use, each with the reason."""
        curves = [name for name in ("rate", "dividend") if isinstance(getattr(self, name), tuple)]
        return {name: f"model.{name} is a curve, and not one number." for name in curves}

    def numbers_at(self, time: float) -> dict[str, Any]:
        """Return the value that each of `numbers` has just after this time."""
        return {name: value_after(value, time) for name, value in self.numbers.items()}

    def regime(self, time: float) -> Any:
        """Return a key that is equal at two times only if the generator is."""
        return time if self.varies_in_time else None

    @classmethod
    def own_parameters(cls) -> list[str]:
        """Return the names of the fields that the subclass adds."""
        return [name for name in cls.model_fields if name not in StochasticVolatility.model_fields]

    def scales_in(self, region: Region) -> Scales:
        """Return the scales and tails by which the engines size their grids for this region."""
        return GeneratorScales.of(self, region, self.active_jumps, self.stochastic_rate)

    def sampled_times(self, region: Region, count: int) -> list[float]:
        """Return `count` evenly spaced times of the region, or only its start if the model is constant in time."""
        return np.linspace(region.start, region.end, count if self.varies_in_time else 1).tolist()

    def representative_times(self, region: Region, count: int = 17) -> list[float]:
        """Return times throughout the region, and one between any two jumps of the generator."""
        jumps = np.array(self.jump_times(region))
        return [*self.sampled_times(region, count), *((jumps[1:] + jumps[:-1]) / 2).tolist()]

    def bend_times(self, region: Region) -> list[float]:
        """Return the times that the steps have to meet, or they might pass over a change of the generator."""
        return []

    def is_smooth(self, region: Region) -> bool:
        """Return whether the generator is known to change gently, `jump_times` aside."""
        return not self.varies_in_time

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Surround calls of the model's own methods, and turn their failures into an `InputError` that names it."""
        try:
            with np.errstate(all="ignore"):
                yield
        except (InputError, MemoryError):
            raise
        except Exception as error:
            raise InputError(
                f"the model {type(self).__name__} failed with {type(error).__name__}: {error}. Its methods get arrays "
                "of any spots above 0 and variances from 0 on; variance_drift returns one value, covariance three "
                "and weight two."
            ) from error

    def jump_times(self, region: Region) -> list[float]:
        """Return the times at which the generator jumps."""
        if not self.varies_in_time or region.start >= region.end:
            return []
        spots = region.spots(5)
        variances = max(region.variance, 0.01) * np.array([[0.5], [2]])
        return jumps_between(
            lambda t: self.coefficients(t, spots, variances).ravel(), region.start, region.end, 1e-9
        )

    def coefficients(self, time: float, spot: Array, variance: Array) -> Array:
        """Return the drift and the three covariances, stacked. Refuse those that no diffusion has."""
        with self.blamed():
            values = self.terms(time, spot, variance)
            stacked = np.array(np.broadcast_arrays(*values, spot, variance), dtype=float)
            drift, in_spot, mixed, in_variance, spot, variance = stacked
        with np.errstate(all="ignore"):
            faults = {
                "a coefficient that is not a finite number": ~np.isfinite(stacked).all(axis=0),
                "a covariance that is not positive semidefinite": (np.minimum(in_spot, in_variance) < 0)
                | (mixed**2 > in_spot * in_variance * (1 + 1e-9) + 1e-300),
                "a variance that can go below 0": (variance == 0) & ((drift < 0) | (in_variance != 0)),
            }
        for fault, is_found in faults.items():
            if is_found.any():
                where = f"time {time:g}, spot {spot[is_found][0]:g} and variance {variance[is_found][0]:g}"
                raise InputError(f"{self.variance_label} has {fault}, at {where}.")
        return stacked[:4]

    def checked_dynamics(self, time: float, spot: Array, variance: Array, *second: Array) -> Dynamics:
        """Return the generator's coefficients over the spot, the variance and, if it is given, the third axis."""
        drift, in_spot, mixed, in_variance = self.coefficients(time, spot, variance)
        dynamics = Dynamics({1: drift}, {(0, 0): in_spot, (0, 1): mixed, (1, 1): in_variance})
        return self.short_rate.joined(dynamics, time, *second) if self.short_rate and second else dynamics

    def second_factor(self, at: At, maturity: float) -> SecondFactor | None:
        """Return the third axis that the prices at these points depend on, if there is one."""
        if self.short_rate is None or not (self.stochastic_rate or at.short_rate):
            return None
        requested = at.short_rate or ()
        return RateAxis(
            "short_rate", requested, min(at.time), maturity, self.short_rate, self.rate_curve, at.time
        )

    def require_fitting_points(self, at: At, cells: tuple[int, ...] | None) -> None:
        """Refuse points or cells along an axis that the model does not have."""
        if at.short_rate and not self.short_rate:
            raise invalid("at.short_rate", at.short_rate, "left out without [model.short_rate]")
        if at.factors:
            raise invalid("at.factors", at.factors, "left out unless the model is a TwoFactorModel")
        if len(cells or ()) == 3 and not self.short_rate:
            raise invalid("engine.cells", cells, "two numbers without [model.short_rate]")

    def one_factor_views(self, region: Region) -> list["StochasticVolatility"]:
        """Return a model for each factor that lives on [0, infinity), in which that factor is the variance."""
        return [self]

    def sampled_generator(self, region: Region) -> Array:
        """Return the coefficients around the region, indexed [time, coefficient, variance, spot]."""
        spots = region.spots(41, 4)
        variances = np.append(0, max(region.variance, 0.01) * np.geomspace(1e-3, 30, 20))[:, None]
        times = np.linspace(region.start, region.end, 65).tolist()
        return np.array([self.coefficients(time, spots, variances) for time in times])

    def require_same_generator(self, copy: "StochasticVolatility", region: Region) -> None:
        """Refuse a model whose copy, rebuilt from its fields, has another generator."""
        if not np.array_equal(self.sampled_generator(region), copy.sampled_generator(region)):
            raise InputError(
                f"the model {type(self).__name__} depends on more than its fields, so that a changed copy of it "
                "would be another model. Make that a field, or give a whole new model."
            )

    @model_validator(mode="after")
    def _has_its_dates_in_order(self) -> Self:
        for name in ("rate", "dividend"):
            curve = Curve.of(getattr(self, name))
            ordered = 0 < len(curve.times) <= MAX_DATES and curve.times[0] >= 0 and increasing(curve.times)
            if not ordered or max(map(abs, curve.zero_rates)) > 10:
                raise invalid(f"model.{name}", getattr(self, name), _CURVE)
        times = [time for time, _ in self.cash_dividends]
        if not increasing(times) or any(min(pair) < 0 for pair in self.cash_dividends):
            raise invalid("model.cash_dividends", self.cash_dividends, _DIVIDENDS)
        return self

    @property
    def rate_curve(self) -> Curve:
        return Curve.of(self.rate)

    @property
    def yield_curve(self) -> Curve:
        return Curve.of(self.dividend)

    @property
    def has_curves(self) -> bool:
        return not (self.rate_curve.is_flat and self.yield_curve.is_flat)

    @property
    def active_jumps(self) -> Jumps | None:
        """The jumps, unless they change nothing."""
        return None if self.jumps is None or self.jumps.is_empty else self.jumps

    @property
    def stochastic_rate(self) -> ShortRate | None:
        """The Hull-White rate, unless it is deterministic."""
        return self.short_rate if self.short_rate and self.short_rate.sigma > 0 else None

    def carry(self, start: ArrayLike, end: ArrayLike) -> Array:
        """Return the log of the forward's growth from `start` to `end`, cash dividends aside."""
        return self.rate_curve.between(start, end) - self.yield_curve.between(start, end)

    def sharp_knots(self, start: float, end: float) -> list[float]:
        """Return the times at which a forward rate jumps by too much for a time step to pass over."""
        knots = (
            pair
            for curve in (self.rate_curve, self.yield_curve)
            for pair in zip(curve.times, curve.bends, strict=True)
        )
        return sorted({time for time, bend in knots if start < time < end and bend > _SHARP_BEND})
