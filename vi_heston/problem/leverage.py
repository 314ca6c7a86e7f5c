"""This module defines a leverage function by its values on a grid of times and spots."""

from bisect import bisect_right
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from vi_heston.arrays import Array
from vi_heston.errors import invalid
from vi_heston.problem.table import Number, Table, as_sequence, increasing

MAX_VALUES = 250_000
_TIMES = "increasing times, 0 or more"
_SPOTS = "increasing spots, 0 or more"
_VALUES = f"for each time a list with a number, 0 or more, for each spot; up to {MAX_VALUES:,} in all"
_Numbers = Annotated[tuple[Annotated[Number, Field(ge=0)], ...], BeforeValidator(as_sequence)]


class LeverageTable(Table):
    """The leverage is linear in time and in spot between the table's points, and flat beyond them."""

    prefix = "model.leverage."

    times: _Numbers = Field(min_length=1, description=_TIMES)
    spots: _Numbers = Field(min_length=1, description=_SPOTS)
    values: Annotated[tuple[_Numbers, ...], BeforeValidator(as_sequence)] = Field(description=_VALUES)

    @model_validator(mode="after")
    def _is_a_grid(self) -> Self:
        for name, allowed in (("times", _TIMES), ("spots", _SPOTS)):
            if not increasing(getattr(self, name)):
                raise invalid(f"model.leverage.{name}", getattr(self, name), allowed)
        rows, columns = len(self.times), len(self.spots)
        if list(map(len, self.values)) != [columns] * rows or rows * columns > MAX_VALUES:
            raise invalid("model.leverage.values", self.values, _VALUES)
        return self

    def __hash__(self) -> int:
        return hash((self.times, self.values[0]))

    def __eq__(self, other: object) -> bool:
        names = ("times", "spots", "values")
        return isinstance(other, LeverageTable) and all(getattr(self, n) == getattr(other, n) for n in names)

    @cached_property
    def _arrays(self) -> tuple[Array, Array]:
        return np.array(self.spots), np.array(self.values)

    @cached_property
    def names(self) -> frozenset[str]:
        """The variables, of "time" and "spot", that the leverage depends on."""
        values = self._arrays[1]
        return frozenset(
            name for axis, name in enumerate(("time", "spot")) if np.ptp(values, axis=axis).any()
        )

    def may_break_in(self, variable: str) -> bool:
        """Return whether the leverage may have a kink in this variable, as it may in any that it depends on."""
        return variable in self.names

    def at(self, time: float, spot: Any) -> Any:
        """Return the leverage at one time and any spots, by bilinear interpolation."""
        spots, values = self._arrays
        times = self.times
        later = bisect_right(self.times, time)
        row = values[max(later - 1, 0)]
        if 0 < later < len(times):
            row = row + (values[later] - row) * (
                (time - times[later - 1]) / (times[later] - times[later - 1])
            )
        return np.interp(spot, spots, row)
