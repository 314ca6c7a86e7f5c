"""This module reads a leverage table from a file: a grid of times and spots, or one row for each point."""

import logging
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from vi_heston.errors import InputError
from vi_heston.problem.leverage import MAX_VALUES, LeverageTable
from vi_heston.text.dates import PER_YEAR, tenor_in_years
from vi_heston.text.numbers import read_number
from vi_heston.text.table import (
    HEADER_SEARCH,
    Row,
    Table,
    filled_length,
    lines_of_totals,
    note_on_totals,
    read_table,
)
from vi_heston.text.units import time_unit_named, time_unit_stated

_HEADINGS = {
    **dict.fromkeys(("time", "times", "t", "maturity", "expiry", "tenor"), "time"),
    **dict.fromkeys(("spot", "spots", "s", "strike"), "spot"),
    **dict.fromkeys(("leverage", "l", "value"), "leverage"),
}
_COLUMNS = ("time", "spot", "leverage")
_HARMLESS_WORDS = {"in", "to", "trading", "business", "calendar", "price", "level", "function", "factor"}
# What pandas calls the row numbers that it writes, and those that it reads back.
_ROW_NUMBERS = re.compile(r"|index|unnamed: \d+")
_LAYOUTS = (
    "It needs the columns time, spot and leverage; or a first column headed time, with the spots as the other "
    "headings."
)

type Entry = tuple[int, float, float, float]
"""An entry is a line of the file, with a time, a spot and the leverage there."""


def is_a_path(value: Any) -> bool:
    """Return whether the value is a file's path. No formula ends in a dot and letters."""
    return isinstance(value, os.PathLike) or (
        isinstance(value, str)
        and bool(re.search(r"\.(csv|tsv|txt|dat|xlsx?)\s*$", value[-20:], re.IGNORECASE))
    )


def _words(cell: str) -> list[str]:
    return re.findall(r"[^\W_]+|[%^*]", cell.lower())


def _named_by(cell: str) -> str | None:
    """Return the column that a heading names. In a corner such as time/spot, the first word names the rows."""
    return next((_HEADINGS.get(word) for word in _words(cell)), None)


def _require_our_unit(heading: str) -> None:
    if (name := _named_by(heading)) and any(
        word not in _HEADINGS and word not in _HARMLESS_WORDS and not time_unit_named(word)
        for word in _words(heading)
    ):
        raise InputError(
            f"the heading {heading[:40]!r} is not understood. Times are in years, spots are prices, and the "
            f"leverage is a plain factor; if that holds, call it {name}."
        )


def _counts_per_year(header: list[str], titles: list[str]) -> float:
    """Return how many of the table's units of time make a year. A heading's unit beats a title's."""
    in_headings = (time_unit_named(heading) for heading in header if _named_by(heading))
    unit = next(filter(None, in_headings), None) or time_unit_stated(titles) or "years"
    if unit not in PER_YEAR:
        raise InputError(f"its times are in {unit}, a unit that is not understood. Write them in years.")
    return PER_YEAR[unit]


def _number(name: str, cell: str, line: int, *, mark: str, per_year: float) -> float:
    if name != "leverage" and "%" in cell:
        raise InputError(f"line {line} has {cell[:40]!r}, but times are in years and spots are prices.")
    if name == "time" and (years := tenor_in_years(cell)):
        return years
    try:
        number = read_number(cell, sheet_mark=mark)
    except ValueError as fault:
        raise InputError(f"line {line} has {cell[:40]!r}, which {fault}.") from None
    if number is None or not 0 <= number < np.inf:
        raise InputError(f"line {line} has {cell[:40]!r}, which is not a number, 0 or more.")
    return number / per_year if name == "time" else float(number)


def _from_the_header(rows: list[Row]) -> list[Row]:
    """Leave out titles, comments, empty columns at the sides, and a column of row numbers."""
    rows = [
        (line, cells[: filled_length(cells)]) for line, cells in rows if not cells[0].lstrip().startswith("#")
    ]
    for start, (_, cells) in enumerate(rows[:HEADER_SEARCH]):
        first = next(
            (i for i, cell in enumerate(cells) if not _ROW_NUMBERS.fullmatch(cell.strip().lower())), 0
        )
        if cells[first + 1 :] and _named_by(cells[first]):
            return [(line, cells[first:]) for line, cells in rows[start:]]
    return rows


def _entries(table: Table, rows: list[Row]) -> Iterator[Entry]:
    """Yield the entries of the rows, of which the first is the header."""
    if len(rows) < 2:
        raise InputError(f"it has no rows. {_LAYOUTS}")
    (header_line, header), *body = rows
    for heading in header:
        _require_our_unit(heading)
    names = list(map(_named_by, header))
    is_long = len(names) == 3 and set(names) == set(_COLUMNS)
    if not is_long and (len(names) < 2 or names[0] not in ("time", "spot") or any(names[1:])):
        raise InputError(f"line {header_line} is not its header. {_LAYOUTS}")
    # A leverage is never in the thousands, so 1.250 shows that the point is the decimal mark.
    places = [names.index("leverage")] if is_long else range(1, len(header))
    numbers = [(cell, False) for cell in header]
    numbers += [(cell, place in places) for _, cells in body for place, cell in enumerate(cells)]
    titles = [" ".join(cells) for line, cells in table.only_sheet() if line < header_line]
    number = partial(
        _number, mark=table.decimal_mark(numbers) or ".", per_year=_counts_per_year(header, titles)
    )
    down, across = ("time", "spot") if names[0] == "time" else ("spot", "time")
    labels = [] if is_long else [number(across, cell, header_line) for cell in header[1:]]
    for line, cells in body:
        if len(cells) != len(header):
            raise InputError(f"line {line} has {len(cells)} cells, and the header has {len(header)}.")
        if is_long:
            time, spot, value = (number(name, cells[names.index(name)], line) for name in _COLUMNS)
            yield line, time, spot, value
            continue
        own_label = number(down, cells[0], line)
        for label, cell in zip(labels, cells[1:], strict=True):
            place = {down: own_label, across: label}
            yield line, place["time"], place["spot"], number("leverage", cell, line)


def _by_time_and_spot(entries: Iterator[Entry]) -> dict[float, dict[float, float]]:
    points = defaultdict[float, dict[float, float]](dict)
    for line, time, spot, value in entries:
        if points[time].setdefault(spot, value) != value:
            raise InputError(f"line {line} gives time {time:g} and spot {spot:g} a second leverage.")
    return points


def read_leverage(path: str | os.PathLike[str]) -> LeverageTable:
    """Read a file in which each time may have spots of its own, and interpolate them to one grid."""
    file = Path(os.path.expanduser(os.fspath(path).strip()))
    notes: tuple[str, ...] = ()
    try:
        table = read_table(file, _named_by)
        notes = table.warnings
        rows = _from_the_header(table.only_sheet())
        totals = lines_of_totals(rows[1:])
        notes += tuple(note_on_totals(totals))
        points = _by_time_and_spot(_entries(table, [row for row in rows if row[0] not in totals]))
    except InputError as error:
        source = "" if str(error).startswith(str(file)) else f"{file}: "
        raise InputError(" ".join([f"model.leverage: {source}{error}", *notes])) from None
    for note in notes:
        logging.getLogger(__name__).warning("model.leverage: %s", note)
    times, spots = sorted(points), sorted({spot for row in points.values() for spot in row})
    if len(times) * len(spots) > MAX_VALUES:
        raise InputError(
            f"model.leverage: {file} has {len(times):,} times and {len(spots):,} spots; the limit for their "
            f"product is {MAX_VALUES:,}."
        )
    values = np.array([np.interp(spots, *np.array(sorted(points[time].items())).T) for time in times])
    return LeverageTable.model_validate({"times": times, "spots": spots, "values": values})
