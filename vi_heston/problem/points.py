"""This module defines the points at which prices are reported."""

from math import prod
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from vi_heston.errors import InputError
from vi_heston.problem.calendar import DAY_COUNT, DAY_COUNTS, dated, day_count_named
from vi_heston.problem.table import Number, Table, as_sequence

MAX_POINTS = 1_000_000
MAX_TIMES = 1_000
_Listed = BeforeValidator(as_sequence)
_DATE = "a date, such as 2026-06-19"


def _as_iso_date(value: Any) -> str | None:
    if value is not None and not dated("at.date", value):
        raise ValueError("not a date")
    return value and str(dated("at.date", value))


def _as_day_count(value: Any) -> Any:
    if (name := day_count_named(value)) not in (None, *DAY_COUNTS):
        raise ValueError("not a day count")
    return name


type _FactorValues = Annotated[
    tuple[Annotated[Number, Field(ge=0)], ...], _Listed, Field(min_length=1, max_length=MAX_TIMES)
]


class At(Table):
    """Prices are reported at every combination of these values."""

    prefix = "at."

    spot: Annotated[tuple[Annotated[Number, Field(gt=0)], ...], _Listed] = Field(
        min_length=1, description="a number above 0, or a list of them"
    )
    variance: Annotated[tuple[Annotated[Number, Field(ge=0, le=100)], ...], _Listed] = Field(
        min_length=1, description="a variance from 0 to 100, or a list of them"
    )
    time: Annotated[tuple[Annotated[Number, Field(ge=0)], ...], _Listed] = Field(
        (0.0,),
        min_length=1,
        max_length=MAX_TIMES,
        description=f"a time from 0 to the maturity, or a list of up to {MAX_TIMES:,}",
    )

    short_rate: Annotated[tuple[Annotated[Number, Field(ge=-10, le=10)], ...] | None, _Listed] = Field(
        default=None,
        min_length=1,
        max_length=MAX_TIMES,
        description=f"a rate from -10 to 10, or a list of up to {MAX_TIMES:,}",
    )
    date: Annotated[str | None, BeforeValidator(_as_iso_date)] = Field(default=None, description=_DATE)
    day_count: Annotated[str | None, BeforeValidator(_as_day_count)] = Field(
        default=None, description=DAY_COUNT
    )
    factors: dict[str, _FactorValues] | None = Field(
        default=None,
        description=f"a table of names, each with a value from 0 on or a list of up to {MAX_TIMES:,}",
    )

    def __hash__(self) -> int:
        return hash((self.spot, self.variance, self.time, self.short_rate))

    @property
    def reported_rates(self) -> tuple[float | None, ...]:
        """The short rates to report at. None stands for today's forward rate."""
        return self.short_rate or (None,)

    @property
    def count(self) -> int:
        """The number of points."""
        axes = (self.spot, self.variance, self.time, self.reported_rates, *(self.factors or {}).values())
        return prod(map(len, axes))

    @model_validator(mode="after")
    def _is_within_the_limit(self) -> Self:
        if (count := self.count) > MAX_POINTS:
            raise InputError(f"at asks for {count:,} points; the limit is {MAX_POINTS:,}.")
        return self
