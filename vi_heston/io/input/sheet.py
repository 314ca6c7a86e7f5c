"""This module finds a batch's header among the rows of a table, and lines the other rows up under it."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import NamedTuple

from vi_heston.errors import InputError
from vi_heston.text.table import (
    HEADER_SEARCH,
    SEPARATORS,
    Table,
    count_headings,
    filled_length,
    is_comment,
    lines_of_totals,
    note_on_totals,
    split_line,
)

MAX_COLUMNS = 1_000
MISALIGNED = "the cells do not line up with the header"
# What makes a later line a header.
_FEWEST_KEYS, _FEWEST_WORDS = 3, 6
_NUMBER = re.compile(r"\s*[+-]?[.,]?\d")
_UNIT = re.compile(
    r"\W*(in )?(%|percent|pct|bps?|days?|weeks?|months?|cents|pence|000s|thousands)\W*", re.IGNORECASE
)

type Record = tuple[int, list[str]]
type KeyNamed = Callable[[str], str | None]


class Row(NamedTuple):
    line: int
    cells: list[str]
    """There is one for each column."""
    fault: str | None
    """This says why the cells cannot be trusted to sit under the right columns."""


@dataclass(frozen=True)
class Sheet:
    header: list[str]
    rows: list[Row]
    warnings: list[str]
    remarks: dict[int, str]
    """These are the lines that are passed over, by number."""
    totals: set[int]
    """These lines are rows of totals, which are left out."""

    def column(self, position: int | None) -> list[str]:
        """Return a column's cells in the rows that line up. All are empty for None."""
        return ["" if position is None else row.cells[position] for row in self.rows if not row.fault]


def _fitted(header: list[str], records: list[Record]) -> tuple[list[str], list[Row]]:
    """Fit the rows to the header. One of another length gets a fault, since its values may have moved."""
    named, lengths = filled_length(header), {len(cells) for _, cells in records}
    reach = max(named, *(filled_length(cells[: len(header)]) for _, cells in records))
    all_end_in_separators = len(lengths) == 1 and all(filled_length(cells) <= reach for _, cells in records)
    rows = []
    for line, cells in records:
        fault = None
        if len(cells) < named:
            fault = (
                f"{MISALIGNED}: there are {len(cells)} for {named} columns. "
                "Look for a missing value, another separator or an unclosed quote."
            )
        elif len(cells) > len(header) and not all_end_in_separators:
            fault = (
                f"{MISALIGNED}: there are {len(cells)} for {len(header)} columns, which leaves "
                f"{cells[len(header) :][:10]}. Put a value that holds a comma in double quotes."
            )
        rows.append(Row(line, cells[:reach] + [""] * (reach - len(cells)), fault))
    return header[:reach], rows


def _is_header(cells: list[str], key_named: KeyNamed) -> bool:
    if len(cells) == 1:  # The table may have another separator.
        cells = max((split_line(cells[0], separator) for separator in SEPARATORS), key=len)
    numbers = len(list(islice(filter(_NUMBER.match, cells), 2)))
    if numbers > 1:
        return False
    # A header in another language names no keys, but has a different word in every cell.
    is_all_words = (
        not numbers and len(set(filled := cells[: filled_length(cells)])) == len(filled) >= _FEWEST_WORDS
    )
    return count_headings(cells, key_named) >= _FEWEST_KEYS or (is_all_words and all(filled))


def _two_tables(name: str, first: int, second: int) -> InputError:
    return InputError(
        f"{name} has two tables with different columns, whose headers are lines {first} and {second}. "
        "Give each a file of its own, or join them under one header."
    )


def _under_one_header(
    name: str, header: Record, records: Iterable[Record], key_named: KeyNamed
) -> Iterator[Record]:
    """Yield the rows in the first header's order, also below a later header with the same columns."""

    def headings(cells: list[str]) -> list[str]:
        return [cell.strip().casefold() for cell in cells[: filled_length(cells)]]

    first, order = headings(header[1]), None
    for line, cells in records:
        if cells == header[1] or _is_header(cells, key_named):
            later = headings(cells)
            if later != first and (sorted(later) != sorted(first) or len(set(first)) < len(first)):
                raise _two_tables(name, header[0], line)
            order = None if later == first else [later.index(heading) for heading in first]
        elif order and len(cells) >= len(order):
            yield line, [cells[position] for position in order] + cells[len(order) :]
        else:
            yield line, cells


def _refuse_a_row_of_units(name: str, line: int, cells: list[str]) -> None:
    if not any(map(_NUMBER.match, cells)) and (unit := next(filter(_UNIT.fullmatch, cells), None)):
        raise InputError(
            f"{name}: line {line} seems to give units, such as {unit!r}. Remove it, give times in years, "
            "and write a percent sign in the header, as in 'rate (%)'."
        )


def _holds_numbers(cells: list[str]) -> bool:
    return sum(bool(_NUMBER.match(part)) for part in re.split(f"[{SEPARATORS}]", ",".join(cells))) > 1


def _totals(header: list[str], body: list[Record], key_named: KeyNamed) -> set[int]:
    """Find the rows of totals. A row that has Total as its own name, and states a whole contract, is none."""
    keyed = [place for place, heading in enumerate(header) if key_named(heading)]
    lines = lines_of_totals(body)

    def filled(cells: list[str]) -> set[int]:
        return {place for place in keyed if place < len(cells) and cells[place].strip()}

    def is_a_contract(cells: list[str]) -> bool:
        label = next(place for place, cell in enumerate(cells) if cell.strip())
        has_a_word = any(cells[place].strip().isalpha() for place in filled(cells))
        return label not in keyed and (has_a_word or len(filled(cells)) == len(keyed))

    return {line for line, cells in body if line in lines and not is_a_contract(cells)}


def read_sheet(table: Table, key_named: KeyNamed) -> Sheet:
    """Read the rows under the header, which is the row that names the most keys."""
    name, rows = table.name, table.only_sheet()
    keys = [count_headings(cells, key_named) for _, cells in rows[:HEADER_SEARCH]]
    if not any(keys):
        raise InputError(
            f"{name} has no header: none of its first {HEADER_SEARCH} lines names columns such as "
            "strike, maturity and spot, separated by commas, semicolons or tabs."
        )
    start = keys.index(max(keys))
    header_line, header = rows[start]
    if len(header) > MAX_COLUMNS:
        raise InputError(f"{name} has {len(header):,} columns; the limit is {MAX_COLUMNS:,}.")
    above, below = rows[:start], rows[start + 1 :]
    for (line, cells), (_, following) in pairwise(above):
        # A title may name keys too, but has no row of numbers below it.
        if _holds_numbers(following) and _is_header(cells, key_named):
            raise _two_tables(name, line, header_line)
    remarks = {line: (table.separator or ",").join(cells) for line, cells in above}
    remarks |= {line: cells[0] for line, cells in below if is_comment(cells)}
    body = list(
        _under_one_header(name, rows[start], (row for row in below if row[0] not in remarks), key_named)
    )
    if not body:
        raise InputError(f"{name} has no rows below its header, which is line {header_line}.")
    _refuse_a_row_of_units(name, *body[0])
    totals = _totals(header, body, key_named)
    body = [(line, cells) for line, cells in body if line not in totals]
    warnings = [*table.warnings, *note_on_totals(totals)]
    if any(filled_length(cells) >= filled_length(header) > 1 for _, cells in above):
        warnings.append(f"The header is line {header_line}; the rows above it are not read.")
    return Sheet(*_fitted(header, body), warnings, remarks, totals)
