"""This module extends Heston's constants with pieces, a leverage function, and any variance process."""

from collections.abc import Mapping
from functools import lru_cache, partial
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, InstanceOf, PlainSerializer, model_validator

from vi_heston.arrays import Array
from vi_heston.errors import InputError, invalid, shown
from vi_heston.problem.formula import Formula, as_formula
from vi_heston.problem.formula_tree import RESERVED, VARIABLES
from vi_heston.problem.heston import ALLOWED, RANGES, Model
from vi_heston.problem.jumps_in_time import bends_among, jumps_among
from vi_heston.problem.leverage import LeverageTable
from vi_heston.problem.leverage_file import is_a_path, read_leverage
from vi_heston.problem.pieces import (
    PIECES,
    Piecewise,
    are_pieces,
    changes_of,
    value_after,
    values_after,
    values_of,
)
from vi_heston.problem.region import Region
from vi_heston.problem.scales import Scales
from vi_heston.problem.table import Number, Pairs, Table

_FORMULA = "a formula in time and variance"
_LEVERAGE = "a formula in time and spot, the path of a CSV table, or its times, spots and values"
_PARAMETERS = "a table of up to 100 names, each with a number or with pieces [[until, value], ...]"
_TAKEN = {*RESERVED, *RANGES, "rate", "dividend", "strike", "maturity"}
# Where a formula such as y log y has no value at variance 0, this stands for its limit.
_NEARLY_ZERO = 1e-300
# The weight is fitted at this many times.
_WEIGHT_SAMPLES = 9
# A formula in time is sampled over this many intervals, or eight times as many if it may step.
_SAMPLES = 4096
# If a leverage table has no more times than this in the region, each counts as a bend.
_FEW_KNOTS = 32

_Text = Annotated[InstanceOf[Formula], PlainSerializer(str)]


class VarianceProcess(Table):
    """This gives the variance by two formulas: dY = drift dt + diffusion dW."""

    prefix = "model.variance_process."

    drift: Annotated[_Text, BeforeValidator(partial(as_formula, prefix + "drift"))] = Field(
        description=_FORMULA
    )
    diffusion: Annotated[_Text, BeforeValidator(partial(as_formula, prefix + "diffusion"))] = Field(
        description=_FORMULA
    )


def _as_leverage(value: Any) -> Any:
    if is_a_path(value):
        return read_leverage(value)
    return LeverageTable(**value) if isinstance(value, Mapping) else as_formula("model.leverage", value)


def _stored(leverage: Any) -> Any:
    return leverage.model_dump() if isinstance(leverage, LeverageTable) else leverage and str(leverage)


class GeneralModel(Model):
    """This is a local stochastic volatility model, given by formulas, tables or pieces.

        dS/S = (rate - dividend) dt + leverage sqrt(Y) dB,  dY = drift dt + diffusion dW,  d<B, W> = rho dt

    `Model(...)` makes one of these when it is given more than four numbers for the variance.
    """

    kappa: Number | Pairs | None = Field(None, description=ALLOWED["kappa"])  # type: ignore[assignment]
    theta: Number | Pairs | None = Field(None, description=ALLOWED["theta"])  # type: ignore[assignment]
    sigma: Number | Pairs | None = Field(None, description=ALLOWED["sigma"])  # type: ignore[assignment]
    rho: Number | Pairs = Field(description=ALLOWED["rho"])  # type: ignore[assignment]
    leverage: Annotated[
        InstanceOf[Formula] | InstanceOf[LeverageTable] | None,
        BeforeValidator(_as_leverage),
        PlainSerializer(_stored),
    ] = Field(None, description=_LEVERAGE)
    variance_process: VarianceProcess | None = None
    parameters: dict[str, Number | Pairs] | None = Field(None, max_length=100, description=_PARAMETERS)

    def __hash__(self) -> int:
        return hash((self.rate, self.leverage, self.variance_process, frozenset(self.numbers.items())))

    @model_validator(mode="after")
    def _has_numbers_in_range(self) -> Self:
        for name, (low, high) in RANGES.items():
            if (value := getattr(self, name)) is None:
                if not self.variance_process:
                    raise InputError(f"model.{name} is missing: it must be {ALLOWED[name]}.")
            elif not (are_pieces(value) and all(low <= number <= high for number in values_of(value))):
                raise invalid(f"model.{name}", value, ALLOWED[name])
        for name, value in (self.parameters or {}).items():
            if name in _TAKEN or not name.isidentifier():
                reason = "the name has a meaning already" if name in _TAKEN else "that is not a name"
                home = f" Write {name} under [model]." if name in self.numbers.keys() & RANGES else ""
                raise InputError(f"model.parameters.{shown(name)[1:-1]} is not allowed: {reason}.{home}")
            if not are_pieces(value):
                raise invalid(f"model.parameters.{name}", value, f"a number, or {PIECES}")
        return self

    @model_validator(mode="after")
    def _has_formulas_that_it_can_evaluate(self) -> Self:
        for formula in self.formulas:
            barred, reason = (
                ("variance", "Put the variance's part into [model.variance_process].")
                if formula is self.leverage
                else ("spot", "The variance moves by itself. The spot enters through model.leverage.")
            )
            reasons = {barred: reason} | dict.fromkeys(
                ("strike", "maturity"), "A model does not depend on the contract."
            )
            known = [*(name for name in VARIABLES if name != barred), *self.numbers]
            formula.require_names(known, self.unusable_names | reasons)
        return self

    @property
    def numbers(self) -> dict[str, Piecewise]:
        flat = {
            name: value for name in ("rate", "dividend") if isinstance(value := getattr(self, name), float)
        }
        own = {name: value for name in RANGES if (value := getattr(self, name)) is not None}
        return flat | own | (self.parameters or {})

    @property
    def formulas(self) -> list[Formula]:
        process = self.variance_process
        parts = [self.leverage, *([process.drift, process.diffusion] if process else [])]
        return [part for part in parts if isinstance(part, Formula)]

    @property
    def names_in_use(self) -> set[str]:
        """The variables and the numbers that the generator depends on."""
        process = self.variance_process
        names = process.drift.names | process.diffusion.names if process else {"kappa", "theta", "sigma"}
        return {"rho", *names, *(self.leverage.names if self.leverage else ())}

    @property
    def _changes(self) -> list[float]:
        used = self.names_in_use
        return sorted({t for name, value in self.numbers.items() if name in used for t in changes_of(value)})

    @property
    def is_code(self) -> bool:
        return False

    @property
    def is_affine(self) -> bool:
        return self.leverage is None and self.variance_process is None

    @property
    def is_heston(self) -> bool:
        return self.is_affine and not self.has_pieces

    @property
    def has_pieces(self) -> bool:
        return any(isinstance(getattr(self, name), tuple) for name in RANGES)

    @property
    def depends_on_spot(self) -> bool:
        return "spot" in self.names_in_use

    @property
    def varies_in_time(self) -> bool:  # type: ignore[override]
        return "time" in self.names_in_use or bool(self._changes)

    def regime(self, time: float) -> Any:
        return time if "time" in self.names_in_use else self.numbers_at(time)

    def jump_times(self, region: Region) -> list[float]:
        return _jump_and_bend_times(self, region)[0]

    def bend_times(self, region: Region) -> list[float]:
        return _jump_and_bend_times(self, region)[1]

    @property
    def has_rough_leverage(self) -> bool:
        return self.leverage is not None and self.leverage.may_break_in("spot")

    def is_smooth(self, region: Region) -> bool:
        has_breaks = any(f.may_break_in(name) for f in self.formulas for name in VARIABLES)
        return not (has_breaks or self.has_rough_leverage or self.bend_times(region))

    def representative_times(self, region: Region, count: int = 17) -> list[float]:
        if "time" in self.names_in_use:
            return [*super().representative_times(region, count), *self.bend_times(region)]
        return [region.start, *self.jump_times(region)]

    def weight_in(self, region: Region) -> tuple[float, float]:
        return self.weight() if self.is_heston else _weight(self, region)

    def pieces(self, start: float, horizon: float) -> list[tuple[float, Model]]:
        end = start + horizon
        starts = [start, *(time for time in self._changes if start < time < end)]
        shared: dict[str, Any] = {name: getattr(self, name) for name in Model.model_fields}
        return [
            (
                until - time,
                Model.model_construct(
                    None, **shared | {name: value_after(shared[name], time) for name in RANGES}
                ),
            )
            for time, until in zip(starts, [*starts[1:], end], strict=True)
        ]

    def _at_variances(self, formula: Formula, named: dict[str, Any], is_checked: bool) -> Any:
        values = formula.value(named)
        if np.isfinite(values).all():
            return values
        limits = named | {"variance": np.maximum(named["variance"], _NEARLY_ZERO)}
        values = np.where(np.isnan(values), formula.value(limits), values)
        if is_checked and (is_bad := ~np.isfinite(values)).any():
            formula.finite_value(
                named | {"variance": np.broadcast_to(named["variance"], is_bad.shape)[is_bad]}
            )
        return values

    def leverage_at(self, time: float, spot: Any, is_checked: bool = True) -> Any:
        """Return the leverage, or 1 without one. If `is_checked`, refuse a formula that is not finite there."""
        return self._leverage(self.numbers_at(time) | {"time": time, "spot": spot}, is_checked)

    def _leverage(self, named: dict[str, Any], is_checked: bool) -> Any:
        if not isinstance(self.leverage, Formula):
            return self.leverage.at(named["time"], named["spot"]) if self.leverage else 1.0
        return self.leverage.finite_value(named) if is_checked else self.leverage.value(named)

    def _terms(self, time: float, spot: Any, variance: Any, is_checked: bool) -> tuple[Any, Any, Any, Any]:
        named = self.numbers_at(time) | {"time": time, "spot": spot, "variance": variance}
        if process := self.variance_process:
            drift, diffusion = (self._at_variances(f, named, is_checked) for _, f in process)
            mixed, in_variance = named["rho"] * diffusion * np.sqrt(variance), diffusion * diffusion
        else:
            drift = named["kappa"] * (named["theta"] - variance)
            sigma = named["sigma"]
            mixed, in_variance = named["rho"] * sigma * variance, sigma**2 * variance
        if self.leverage is None:
            return drift, variance, mixed, in_variance
        leverage = self._leverage(named, is_checked)
        return drift, leverage * leverage * variance, leverage * mixed, in_variance

    def terms(self, time: float, spot: Any, variance: Any) -> tuple[Any, Any, Any, Any]:
        return self._terms(time, spot, variance, False)

    def largest_spot_variance(self, times: list[float], spots: Array, variances: Array) -> Array:
        squares = np.max(
            [self.leverage_at(time, spots, False) ** 2 + np.zeros(len(spots)) for time in times], axis=0
        )
        return np.outer(squares, variances)

    def variance_drift(self, time: float, variance: Any) -> Any:
        return self.terms(time, 1.0, variance)[0]

    def covariance(self, time: float, spot: Any, variance: Any) -> tuple[Any, Any, Any]:
        return self.terms(time, spot, variance)[1:]

    def coefficients(self, time: float, spot: Array, variance: Array) -> Array:
        """Return the drift and the three covariances, stacked.

        The covariance is positive semidefinite by its form, so only the formulas need checking.
        """
        stacked = np.empty((4, *np.broadcast_shapes(np.shape(spot), np.shape(variance))))
        with np.errstate(all="ignore"):
            stacked[0], stacked[1], stacked[2], stacked[3] = self._terms(time, spot, variance, True)
        return stacked if np.isfinite(stacked).all() else super().coefficients(time, spot, variance)

    @property
    def variance_label(self) -> str:
        return "model.variance_process" if self.variance_process else "the model"

    def scales_in(self, region: Region) -> Scales:
        return _scales(self, region)


Model._general_form = GeneralModel


# Models are frozen, and a solve asks for these many times.
@lru_cache(32)
def _weight(model: GeneralModel, region: Region) -> tuple[float, float]:
    """Return the weight's least shape and its average mean over the region's times.

    The form is stable under too low a shape, and may not be under too high a one.
    """
    shapes, means = zip(*map(model.weight_at, model.sampled_times(region, _WEIGHT_SAMPLES)), strict=True)
    return min(shapes), float(np.mean(means))


_scales = lru_cache(32)(Model.scales_in)


@lru_cache(32)
def _jump_and_bend_times(model: GeneralModel, region: Region) -> tuple[list[float], list[float]]:
    """Return the times at which the generator jumps, and those at which it bends."""
    start, end = region.start, region.end
    table = model.leverage
    jumps = [time for time in model._changes if start < time < end]
    bends = []
    if isinstance(table, LeverageTable) and "time" in table.names:
        bends = [time for time in table.times if start < time < end]
        if len(bends) > _FEW_KNOTS:
            times = np.array([start, *bends, end])
            bends = bends_among(times, np.array([table.at(t, region.spots(5)) for t in times]), [])
    formulas = [formula for formula in model.formulas if "time" in formula.names]
    if not formulas or start >= end:
        return jumps, bends
    points = {"spot": region.spots(5), "variance": max(region.variance, 0.01) * np.geomspace(0.5, 2, 5)}

    def sampled(times: Array) -> Array:
        named = {name: values_after(value, times[:, None]) for name, value in model.numbers.items()}
        return np.hstack(
            [formula.finite_value(named | points | {"time": times[:, None]}) for formula in formulas]
        )

    may_step = any(formula.may_step_in("time") for formula in formulas)
    values = sampled(times := np.linspace(start, end, _SAMPLES * (8 if may_step else 1) + 1))
    if may_step:
        found = jumps_among(lambda time: sampled(np.array([time]))[0], times, values, 1e-9)
        jumps = sorted([*jumps, *(t for t in found if all(abs(t - known) > 1e-9 * end for known in jumps))])
    return jumps, sorted(bends + bends_among(times, values, jumps))
