"""A leverage function as a table, and the CSV files that hold one."""

import csv
import os
import re
from bisect import bisect_right
from collections import defaultdict
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from vi_heston.arrays import Array
from vi_heston.errors import InputError, invalid
from vi_heston.problem.table import Number, Table, as_sequence, increasing
from vi_heston.text.files import read_text
from vi_heston.text.numbers import read_number, shown_mark

MAX_VALUES, _MAX_MEGABYTES = 250_000, 20
_TIMES, _SPOTS = "increasing times, 0 or more", "increasing spots, 0 or more"
_VALUES = f"for each time a list with a number, 0 or more, for each spot; up to {MAX_VALUES:,} in all"
_HEADINGS = {
    **dict.fromkeys(("time", "times", "t", "maturity", "expiry"), "time"),
    **dict.fromkeys(("spot", "spots", "s", "strike"), "spot"),
    **dict.fromkeys(("leverage", "l", "value"), "leverage"),
}
_HARMLESS_WORDS = {"in", "to", "year", "years", "y", "yr", "yrs", "price", "level", "function", "factor"}
_LAYOUTS = (
    "It needs the columns time, spot and leverage; or a first column headed time, with the spots as the other "
    "headings."
)
_Numbers = Annotated[tuple[Annotated[Number, Field(ge=0)], ...], BeforeValidator(as_sequence)]


class LeverageTable(Table):
    """Linear in time and in spot between its points, and flat beyond them."""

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
        """What it depends on."""
        values = self._arrays[1]
        return frozenset(
            name for axis, name in enumerate(("time", "spot")) if np.ptp(values, axis=axis).any()
        )

    def may_break_in(self, variable: str) -> bool:
        return variable in self.names

    def at(self, time: float, spot: Any) -> Any:
        (spots, values), times, later = self._arrays, self.times, bisect_right(self.times, time)
        row = values[max(later - 1, 0)]
        if 0 < later < len(times):
            row = row + (values[later] - row) * (
                (time - times[later - 1]) / (times[later] - times[later - 1])
            )
        return np.interp(spot, spots, row)


def is_a_path(value: Any) -> bool:
    """No formula ends in a dot and letters."""
    return isinstance(value, os.PathLike) or (
        isinstance(value, str)
        and bool(re.search(r"\.(csv|tsv|txt|dat|xlsx?)\s*$", value[-20:], re.IGNORECASE))
    )


def _heading(cell: str) -> str | None:
    """Of a corner such as time/spot, the first word names the rows. Any other word may be a unit that we lack."""
    words = re.findall(r"[^\W_]+|[%^*]", cell.lower())
    name = _HEADINGS.get(words[0]) if words else None
    if name and set(words) - _HEADINGS.keys() - _HARMLESS_WORDS:
        raise InputError(
            f"the heading {cell[:40]!r} is not understood. Times are in years, spots are prices, and the leverage "
            f"is a plain factor; if that holds, call it {name}."
        )
    return name


def _points(text: str) -> dict[float, dict[float, float]]:
    """The leverage by time and spot."""
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(" ,;\t") and not line.lstrip().lower().startswith(("#", "sep="))
    ]
    if len(lines) < 2:
        raise InputError(f"it has no rows. {_LAYOUTS}")
    separator = max("\t;,", key=lambda mark: mark in lines[0][1])
    rows = [(n, next(csv.reader([line.rstrip(" " + separator)], delimiter=separator))) for n, line in lines]
    mark = "," if any(shown_mark(cell, False) == "," for _, cells in rows for cell in cells) else "."

    def numbers(line: int, cells: list[str]) -> list[float]:
        found = []
        for column, cell in enumerate(cells):
            is_axis = names[column] != "leverage" if is_long else line == first or column == 0
            if is_axis and "%" in cell:
                raise InputError(
                    f"line {line} has {cell[:40]!r}, but times are in years and spots are prices."
                )
            try:
                number = read_number(cell, sheet_mark=mark)
            except ValueError as fault:
                raise InputError(f"line {line} has {cell[:40]!r}, which {fault}.") from None
            if number is None or not 0 <= number < np.inf:
                raise InputError(f"line {line} has {cell[:40]!r}, which is not a number, 0 or more.")
            found.append(float(number))
        return found

    (first, header), points = rows[0], defaultdict[float, dict[float, float]](dict)
    names = list(map(_heading, header))
    is_long = len(names) == 3 and set(names) == {"time", "spot", "leverage"}
    if not is_long and (names[0] not in ("time", "spot") or len(names) < 2 or any(names[1:])):
        raise InputError(f"line {first} is not its header. {_LAYOUTS}")
    across = [] if is_long else numbers(first, header[1:])
    for line, cells in rows[1:]:
        if len(cells) != len(header):
            raise InputError(f"line {line} has {len(cells)} cells, and the header has {len(header)}.")
        row = numbers(line, cells)
        if is_long:
            entries = [tuple(row[names.index(name)] for name in ("time", "spot", "leverage"))]
        else:
            way = 1 if names[0] == "time" else -1
            entries = [(*(row[0], other)[::way], value) for other, value in zip(across, row[1:], strict=True)]
        for time, spot, value in entries:
            if points[time].setdefault(spot, value) != value:
                raise InputError(f"line {line} gives time {time:g} and spot {spot:g} a second leverage.")
    return points


def read_leverage(path: str | os.PathLike[str]) -> LeverageTable:
    """Each time may have spots of its own."""
    file = Path(os.path.expanduser(os.fspath(path).strip()))
    try:
        points = _points(read_text(file, _MAX_MEGABYTES).content)
    except (InputError, csv.Error) as error:
        source = "" if str(error).startswith(str(file)) else f"{file}: "
        raise InputError(f"model.leverage: {source}{error}") from None
    times, spots = sorted(points), sorted({spot for row in points.values() for spot in row})
    if len(times) * len(spots) > MAX_VALUES:
        raise InputError(
            f"model.leverage: {file} has {len(times):,} times and {len(spots):,} spots; the limit for their "
            f"product is {MAX_VALUES:,}."
        )
    values = np.array([np.interp(spots, *np.array(sorted(points[time].items())).T) for time in times])
    return LeverageTable.model_validate({"times": times, "spots": spots, "values": values})
