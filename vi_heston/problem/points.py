"""Where prices are reported."""

from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from vi_heston.errors import InputError
from vi_heston.problem.table import Number, Table, as_sequence

MAX_POINTS = 1_000_000
MAX_TIMES = 1_000
_Listed = BeforeValidator(as_sequence)


class At(Table):
    """Every combination of these is reported."""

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

    @model_validator(mode="after")
    def _is_within_the_limit(self) -> Self:
        count = len(self.spot) * len(self.variance) * len(self.time)
        if count > MAX_POINTS:
            raise InputError(f"at asks for {count:,} points; the limit is {MAX_POINTS:,}.")
        return self
