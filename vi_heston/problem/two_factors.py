"""A user's model with a second factor on [0, infinity), such as another variance or a square-root interest rate."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import combinations, combinations_with_replacement
from typing import Any, ClassVar, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from vi_heston.arrays import Array
from vi_heston.errors import InputError, invalid
from vi_heston.problem.axes import AsVariance, Dynamics, SecondFactor
from vi_heston.problem.generator import StochasticVolatility
from vi_heston.problem.jumps_in_time import jumps_between
from vi_heston.problem.points import At
from vi_heston.problem.region import Region
from vi_heston.problem.scales import Scales
from vi_heston.problem.tails import GeneratorScales

# While one factor's tail is bounded, the other ranges up to the level that it passes at these log odds.
_LOG_ODDS_OF_OTHER = 20.0
_ROUNDING = 1e-9
# A discount rate is looked for at as many times as a jump of the generator is.
_TIMES_FOR_DISCOUNT = 1001
# Tables of results have columns of these names, and the factor's name heads one more.
_TAKEN_NAMES = (
    *("spot", "variance", "time", "short_rate", "price", "error", "bound", "implied_volatility"),
    *("delta", "gamma", "theta", "vega", "lower", "upper", "region", "case", "status", "message"),
)


class TwoFactorModel(StochasticVolatility):
    """A spot S, a variance Y >= 0 and a second factor Z >= 0.

    A model is a subclass with its parameters as fields, the second factor's name in `factor`, and the method
    `dynamics`. A problem lists the values of that factor in `at.factors`.
    """

    factor: ClassVar[str] = "factor"

    @abstractmethod
    def dynamics(
        self, time: float, spot: Any, variance: Any, factor: Any
    ) -> tuple[Sequence[Any], Sequence[Sequence[Any]], Any]:
        """Return the drifts of (Y, Z), the covariance matrix of (log S, Y, Z), and the rate on top of `rate`.

        The arguments are one time and arrays that broadcast. Each entry may depend on all of them. At 0 a factor's
        drift must not be negative, and its own entry of the matrix must vanish like the factor or faster.
        """

    def _refuse_one_factor(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise InputError(f"this needs a model with one factor, and {type(self).__name__} has two.")

    variance_drift = covariance = _refuse_one_factor

    def _unchecked_dynamics(self, time: float, spot: Any, variance: Any, factor: Any) -> Dynamics:
        try:
            with np.errstate(all="ignore"):
                (first, second), matrix, discount = self.dynamics(time, spot, variance, factor)
                pairs = combinations_with_replacement(range(3), 2)
                covariance = {(i, j): np.asarray(matrix[i][j], float) for i, j in pairs}
                is_symmetric = all(
                    np.allclose(matrix[j][i], matrix[i][j], _ROUNDING, 0, equal_nan=True)
                    for i, j in combinations(range(3), 2)
                )
                drift = {1: np.asarray(first, float), 2: np.asarray(second, float)}
                dynamics = Dynamics(drift, covariance, np.asarray(discount, float))
        except (InputError, MemoryError):
            raise
        except Exception as error:
            raise InputError(
                f"the model {type(self).__name__} failed with {type(error).__name__}: {error}. Its `dynamics` gets "
                "arrays, and returns two drifts, a 3 x 3 covariance matrix and a discount rate."
            ) from error
        if not is_symmetric:
            raise InputError(f"the model {type(self).__name__} has a covariance that is not symmetric.")
        return dynamics

    def checked_dynamics(self, time: float, spot: Array, variance: Array, *second: Array) -> Dynamics:
        dynamics = self._unchecked_dynamics(time, spot, variance, *second)
        for fault, is_found in _faults(dynamics, variance, *second).items():
            if is_found.any():
                is_found, *point = np.broadcast_arrays(is_found, spot, variance, *second)
                names = ("spot", "variance", self.factor)
                where = ", ".join(f"{name} {x[is_found][0]:g}" for name, x in zip(names, point, strict=True))
                raise InputError(f"{self.variance_label} has {fault}, at time {time:g}, {where}.")
        return dynamics

    def _samples(self, time: float, spots: Array, levels: Array) -> Array:
        """Return every coefficient on the tensor grid of the spots and of the levels in both factors."""
        point = np.ix_(spots, levels, levels)
        drift, covariance, discount = self.checked_dynamics(time, *point)
        return np.array(np.broadcast_arrays(*drift.values(), *covariance.values(), discount, *point)[:-3])

    def sampled_generator(self, region: Region) -> Array:
        levels = np.append(0, max(region.variance, region.factor, 0.01) * np.geomspace(1e-3, 30, 12))
        times = np.linspace(region.start, region.end, 9).tolist()
        return np.array([self._samples(time, region.spots(9, 4), levels) for time in times])

    def jump_times(self, region: Region) -> list[float]:
        if not self.varies_in_time or region.start >= region.end:
            return []
        levels = max(region.variance, region.factor, 0.01) * np.array([0.5, 2])
        return jumps_between(
            lambda time: self._samples(time, region.spots(3), levels).ravel(), region.start, region.end, 1e-9
        )

    def second_factor(self, at: At, maturity: float) -> "_PositiveFactor":
        requested = (at.factors or {})[self.factor]
        region = Region(min(at.spot), max(at.spot), max(at.variance), min(at.time), maturity, max(requested))
        return _PositiveFactor(self.factor, requested, region.start, maturity, self, region)

    def require_fitting_points(self, at: At, cells: tuple[int, ...] | None) -> None:
        name = type(self).__name__
        if self.short_rate or at.short_rate:
            raise InputError(f"short_rate is not allowed with {name}, which has two factors already.")
        if self.factor in _TAKEN_NAMES or self.factor.endswith(("_error", "_delta")):
            raise invalid(f"{name}.factor", self.factor, "a name that no column of a result has")
        if list(at.factors or ()) != [self.factor]:
            raise invalid("at.factors", at.factors, f"{{ {self.factor} = ... }} for the model {name}")

    def one_factor_views(self, region: Region) -> list[StochasticVolatility]:
        """Hold the other factor at a typical level: the larger of the one asked for and the one that it tends to."""
        spot = (region.lowest_spot * region.highest_spot) ** 0.5
        shared = {name: getattr(self, name) for name in StochasticVolatility.model_fields}

        def view(axis: int, other: float) -> _OneFactor:
            return _OneFactor.model_construct(**shared, whole=self, axis=axis, spot=spot, others=(other,))

        typical_variance = max(region.variance, view(1, region.factor).weight_in(region)[1])
        typical_factor = max(region.factor, view(2, region.variance).weight_in(region)[1])
        first, second = view(1, typical_factor), view(2, typical_variance)
        return [
            first.model_copy(update={"other_view": (second, region._replace(variance=region.factor))}),
            second.model_copy(update={"other_view": (first, region)}),
        ]

    def weight_in(self, region: Region) -> tuple[float, float]:
        return self.one_factor_views(region)[0].weight_in(region)

    def scales_in(self, region: Region) -> Scales:
        return self.one_factor_views(region)[0].scales_in(region)


def _faults(dynamics: Dynamics, *factors: Array) -> dict[str, Array]:
    """Mark the points at which no diffusion has these coefficients. A matrix is judged by its principal minors."""
    drift, a, discount = dynamics
    entries = [*drift.values(), *a.values(), discount]
    with np.errstate(all="ignore"):
        diagonal = a[0, 0] * a[1, 1] * a[2, 2]
        determinant = diagonal + 2 * a[0, 1] * a[0, 2] * a[1, 2]
        determinant = determinant - a[0, 0] * a[1, 2] ** 2 - a[1, 1] * a[0, 2] ** 2 - a[2, 2] * a[0, 1] ** 2
        negative_minors = [
            *(a[i, i] < 0 for i in range(3)),
            *(
                a[i, j] ** 2 > a[i, i] * a[j, j] * (1 + _ROUNDING) + 1e-300
                for i, j in combinations(range(3), 2)
            ),
            determinant < -_ROUNDING * diagonal - 1e-300,
        ]
    leaving = [(y == 0) & ((drift[i] < 0) | (a[i, i] != 0)) for i, y in enumerate(factors, 1)]
    return {
        "a coefficient that is not a finite number": reduce(
            np.logical_or, [~np.isfinite(e) for e in entries]
        ),
        "a covariance that is not positive semidefinite": reduce(np.logical_or, negative_minors),
        "a factor that can go below 0": reduce(np.logical_or, leaving),
    }


class _OneFactor(StochasticVolatility):
    """The factor on `axis` of a two-factor model as a variance, with the other factor held still.

    Given several levels of the other factor, each coefficient is its largest over them, which bounds the tails.
    """

    whole: Any
    axis: int
    spot: float
    others: tuple[float, ...]
    other_view: Any = None
    """The other factor's model and region, from which the range of that factor is found."""

    @property
    def varies_in_time(self) -> bool:  # type: ignore[override]
        return bool(self.whole.varies_in_time)

    @property
    def variance_label(self) -> str:
        name = "variance" if self.axis == 1 else self.whole.factor
        return f"the model {type(self.whole).__name__}, along its {name},"

    def at_others(self, time: float, spot: Any, variance: Any) -> list[Dynamics]:
        """Return the whole model's dynamics at each level of the other factor."""
        orders = ((variance, other) if self.axis == 1 else (other, variance) for other in self.others)
        return [self.whole._unchecked_dynamics(time, spot, *factors) for factors in orders]

    def variance_drift(self, time: float, variance: Any) -> Any:
        return reduce(np.maximum, [own.drift[self.axis] for own in self.at_others(time, self.spot, variance)])

    def covariance(self, time: float, spot: Any, variance: Any) -> tuple[Any, Any, Any]:
        at_spot, at_centre = self.at_others(time, spot, variance), self.at_others(time, self.spot, variance)
        in_spot = reduce(np.maximum, [own.covariance[0, 0] for own in at_spot])
        in_factor = reduce(np.maximum, [own.covariance[self.axis, self.axis] for own in at_centre])
        # The factor's own entry is taken at one spot, so the mixed entry keeps its correlation and not its size.
        first = at_spot[0].covariance
        size = np.sqrt(first[0, 0] * first[self.axis, self.axis])
        return in_spot, first[0, self.axis] / (size + 1e-300) * np.sqrt(in_spot * in_factor), in_factor

    def typical_scales(self, region: Region) -> GeneratorScales:
        return GeneratorScales.of(self, region, self.active_jumps, None)

    def envelope(self) -> "_OneFactor":
        """Return the model that is at least as wild as this one, wherever the other factor is likely to be."""
        other, region = self.other_view
        scales = other.typical_scales(region)
        highest = scales.variance_reach(
            self.others[0], max(region.end - region.start, 1e-9), _LOG_ODDS_OF_OTHER
        )
        return self.model_copy(
            update={"others": (*self.others, 0.0, min(float(highest), scales.largest_variance))}
        )

    def scales_in(self, region: Region) -> Scales:
        return _EnvelopeScales(**vars(self.typical_scales(region)))


class _EnvelopeScales(GeneratorScales):
    """The scales at the other factor's typical level, with tails that allow for its whole range."""

    @cached_property
    def _bounding(self) -> GeneratorScales:
        assert isinstance(self.model, _OneFactor)
        return replace(self.model.typical_scales(self.region), model=self.model.envelope())

    def variance_reach(self, variance: ArrayLike, horizon: float, log_odds: ArrayLike) -> Array:
        return self._bounding.variance_reach(variance, horizon, log_odds)

    def spot_tail(self, *arguments: Any, **keywords: Any) -> Any:
        return self._bounding.spot_tail(*arguments, **keywords)


@dataclass(frozen=True, eq=False)
class _PositiveFactor(SecondFactor):
    """The second factor of a `TwoFactorModel`, whose coordinate is its value."""

    model: TwoFactorModel
    region: Region

    def coordinate(self, time: ArrayLike, value: float | None) -> Array:
        return np.full(np.shape(time), self.requested[0] if value is None else value)

    @property
    def source(self) -> str:
        return f"the second factor {self.name}"

    @property
    def key(self) -> str:
        return f"at.factors.{self.name}"

    def labels(self, value: float | None) -> dict[str, Any]:
        return {"factors": {self.name: value}}

    def value_of(self, entry: Any) -> float:
        return float(entry.factors[self.name])

    def slope_labels(self, slope: float, error: float | None) -> dict[str, Any]:
        return {"factor_deltas": {self.name: slope}, "factor_delta_errors": {self.name: error}}

    @cached_property
    def as_variance(self) -> AsVariance:
        return AsVariance(self.model.one_factor_views(self.region)[1], self.requested)

    @cached_property
    def _scales(self) -> Scales:
        return self.as_variance.model.scales_in(self.region._replace(variance=self.region.factor))

    @property
    def correlation(self) -> float:
        return self._scales.correlation

    def trusted_range(self, planes: Array, times: Array) -> tuple[float, float]:
        return 0.0, max(self.requested)

    def deviation(self, horizon: float) -> float:
        scales = self._scales
        return (
            scales.roughness * (max(self.region.factor, scales.level) * float(scales.memory(horizon))) ** 0.5
        )

    @cached_property
    def discounts(self) -> bool:
        """Only a plain 0 at every time, and no array, shows that the model adds nothing to the rate."""
        point = (
            np.full(2, level) for level in (self.region.lowest_spot, self.region.variance, self.region.factor)
        )
        spot, variance, factor = point
        times = self.model.sampled_times(self.region, _TIMES_FOR_DISCOUNT)
        rates = (self.model._unchecked_dynamics(time, spot, variance, factor).discount for time in times)
        return any(np.ndim(rate) or rate != 0 for rate in rates)

    @property
    def has_exact_bonds(self) -> bool:
        return not self.discounts

    @property
    def drift_range(self) -> tuple[float, float]:
        """Bound the discount rate over the levels that both factors are likely to reach."""
        horizon = self.end - self.start
        if not (self.discounts and horizon):
            return 0.0, 0.0
        highest = self._scales.variance_reach(self.region.factor, horizon, _LOG_ODDS_OF_OTHER)
        levels = np.linspace(0, min(float(highest), self._scales.largest_variance), 9)[:, None]
        envelope = self.as_variance.model.envelope()
        rates = [
            own.discount
            for time in self.model.representative_times(self.region)
            for own in envelope.at_others(time, self.region.spots(9, 4), levels)
        ]
        return horizon * min(0.0, *map(np.min, rates)), horizon * max(0.0, *map(np.max, rates))
