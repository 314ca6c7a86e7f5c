"""This module defines the contract: its payoff, its exercise rights and its barrier."""

from collections.abc import Callable
from functools import lru_cache
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from vi_heston.arrays import Array
from vi_heston.errors import InputError, invalid
from vi_heston.problem.formula import Formula, as_formula
from vi_heston.problem.generator import MAX_DATES
from vi_heston.problem.payoff import MAX_KNOTS, PiecewiseLinear, call_payoff_function
from vi_heston.problem.table import Number, Pairs, Table, as_sequence, increasing

_TIMES = f"up to {MAX_DATES:,} increasing times from 0 to the maturity"
_MATURITY = "a time in years: 0, or from 1e-8 to 100"
_PAYOFF = (
    f"2 to {MAX_KNOTS:,} pairs [spot, value] with increasing spots >= 0, a spot above 0 twice for a step, "
    "or a formula in time, spot and variance, or in Python a function of those"
)
PYTHON_FUNCTION = "Python function "
"""A stored problem has this and the function's name for its payoff."""
_table = lru_cache(16)(PiecewiseLinear.through)


def _as_payoff(value: Any) -> Any:
    if isinstance(value, str) and value.startswith(PYTHON_FUNCTION):
        raise invalid("option.payoff", value, "the function itself, since code is never stored")
    return as_formula("option.payoff", value)


class Barrier(Table):
    """A barrier ends the option, or starts it, when the spot reaches a level. It is watched continuously.

    The rebate is paid at a knock-out, or at the maturity if the option was never knocked in.
    """

    prefix = "option.barrier."

    lower: Number | None = Field(None, gt=0, description="a spot above 0")
    upper: Number | None = Field(None, gt=0, description="a spot above 0")
    rebate: Number = Field(0.0, ge=0, description="an amount, 0 or more")
    knock: Literal["out", "in"] = Field("out", description='"out" or "in"')

    @model_serializer(mode="wrap")
    def _without_the_default_knock(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Leave knock = "out" out of a dump.

        Checkpoints and sweeps are filed under a problem's keys, which a new default must not change.
        """
        return {key: value for key, value in dump(self).items() if (key, value) != ("knock", "out")}

    @model_validator(mode="after")
    def _has_room(self) -> Self:
        if self.lower is None and self.upper is None:
            raise InputError("option.barrier needs a lower level, an upper level or both.")
        if self.lower and self.upper and self.upper < self.lower * (1 + 1e-6):
            raise invalid("option.barrier.upper", self.upper, f"above option.barrier.lower = {self.lower:g}")
        return self

    def is_hit(self, spot: ArrayLike) -> Array:
        spot = np.asarray(spot)
        return (spot <= (self.lower or -np.inf)) | (spot >= (self.upper or np.inf))

    def lies_at(self, spot: ArrayLike) -> Array:
        """Return whether a mesh line at this spot is on a barrier, which it may miss by rounding."""
        return self.is_hit(np.multiply(spot, 1 - 1e-9)) | self.is_hit(np.multiply(spot, 1 + 1e-9))


class Option(Table):
    """An option is a call, a put, or any `payoff`.

    With a payoff, `strike` only sets the scale of prices and of `tol`.
    """

    prefix = "option."

    type: Literal["put", "call"] | None = Field(None, description='"put" or "call"')
    exercise: Literal["american", "european", "bermudan"] = Field(
        "american", description='"american", "european" or "bermudan"'
    )
    strike: Number = Field(ge=1e-12, le=1e15, description="a number above 0 (from 1e-12 to 1e15)")
    maturity: Number = Field(ge=0, le=100, description=_MATURITY)
    exercise_times: Annotated[tuple[Number, ...], BeforeValidator(as_sequence)] = Field(
        (), max_length=MAX_DATES, description=_TIMES
    )
    exercise_start: Number | None = Field(None, ge=0, description="a time from 0 to the maturity")
    barrier: Barrier | None = None
    payoff: Annotated[Pairs | Callable[..., Any] | None, BeforeValidator(_as_payoff)] = Field(
        None, description=_PAYOFF
    )

    @model_validator(mode="after")
    def _has_a_life_that_holds_its_start(self) -> Self:
        start = self.exercise_start
        if 0 < self.maturity < 1e-8:
            raise invalid("option.maturity", self.maturity, _MATURITY)
        if start and self.exercise != "american":
            raise invalid("option.exercise_start", start, 'left out unless option.exercise = "american"')
        if start and start > self.maturity + self.date_tolerance:
            raise invalid("option.exercise_start", start, f"from 0 to option.maturity = {self.maturity:g}")
        return self

    @model_validator(mode="after")
    def _has_dates_if_bermudan(self) -> Self:
        times = self.exercise_times
        if self.exercise == "bermudan" and not times:
            raise InputError(f"option.exercise_times is missing: a Bermudan option needs {_TIMES}.")
        if times and self.exercise != "bermudan":
            raise invalid("option.exercise_times", times, 'left out unless option.exercise = "bermudan"')
        if times and not (
            increasing(times) and times[0] >= 0 and times[-1] <= self.maturity + self.date_tolerance
        ):
            raise invalid("option.exercise_times", times, _TIMES)
        return self

    @model_validator(mode="after")
    def _has_one_payoff(self) -> Self:
        if self.type is None and self.payoff is None:
            raise InputError('option.type is missing: it must be "put" or "call", or give option.payoff.')
        if self.type is not None and self.payoff is not None:
            raise invalid("option.type", self.type, "left out when option.payoff is given")
        if isinstance(self.payoff, tuple):
            spots = [spot for spot, _ in self.payoff]
            is_ordered = spots == sorted(spots) and increasing(spots[::2]) and increasing(spots[1::2])
            if not (2 <= len(spots) <= MAX_KNOTS and spots[0] >= 0 and spots[1] > 0 and is_ordered):
                raise invalid("option.payoff", self.payoff, _PAYOFF)
        return self

    @property
    def description(self) -> str:
        kind = (f"knock-{self.barrier.knock} " if self.barrier else "") + (self.type or "option")
        start = f", exercise from {self.exercise_start:g}" if self.exercise_start else ""
        return f"{self.exercise.title()} {kind}, strike {self.strike:g}, maturity {self.maturity:g}{start}"

    @property
    def date_tolerance(self) -> float:
        """The distance within which two times count as one date."""
        return 1e-9 * self.maturity

    def has_matured(self, time: float) -> bool:
        return time >= self.maturity - self.date_tolerance

    @property
    def is_vanilla(self) -> bool:
        """Whether the option is a call or a put without a barrier."""
        return self.type is not None and self.barrier is None

    @property
    def has_code(self) -> bool:
        """Whether the payoff is a Python function, which cannot be stored."""
        return callable(self.payoff) and not isinstance(self.payoff, Formula)

    @property
    def payoff_varies_in_time(self) -> bool:
        return self.has_code or (isinstance(self.payoff, Formula) and self.payoff.varies_in_time)

    @property
    def payoff_table(self) -> PiecewiseLinear | None:
        """The payoff as a table, unless it is a formula or a Python function."""
        k = self.strike
        if self.type is None:
            return _table(self.payoff) if isinstance(self.payoff, tuple) else None
        return _table(
            ((0.0, 0.0), (k, 0.0), (2 * k, k)) if self.type == "call" else ((0.0, k), (k, 0.0), (2 * k, 0.0))
        )

    @property
    def knock_out(self) -> Barrier | None:
        return self.barrier if self.barrier and self.barrier.knock == "out" else None

    @property
    def knock_in(self) -> Barrier | None:
        return self.barrier if self.barrier and self.barrier.knock == "in" else None

    def is_american_at(self, time: float) -> bool:
        """Return whether the right to exercise at any moment has begun."""
        return self.exercise == "american" and time >= (self.exercise_start or 0) - self.date_tolerance

    def is_exercise_date(self, time: float) -> bool:
        return any(abs(time - date) <= self.date_tolerance for date in self.exercise_times)

    def may_exercise_early(self, time: float) -> bool:
        """Return whether early exercise is allowed at this time, and so also just before a dividend on it."""
        return self.is_american_at(time) or self.is_exercise_date(time)

    def payoff_at(self, time: float, spot: ArrayLike, variance: ArrayLike) -> Array:
        """Return what exercise pays, barriers aside."""
        spot, variance = np.asarray(spot), np.asarray(variance)
        if spot.shape != variance.shape and (variance.ndim or callable(self.payoff)):
            spot, variance = np.broadcast_arrays(spot, variance)
        if self.type is not None:
            return np.maximum(spot - self.strike if self.type == "call" else self.strike - spot, 0.0)
        if isinstance(self.payoff, Formula):
            return self.payoff(time, spot, variance) + np.zeros(spot.shape)
        if callable(self.payoff):
            return call_payoff_function(self.payoff, time, spot, variance)
        return _table(self.payoff)(spot)
