"""A CSV file as a header and rows of text, whatever its separator and wherever its header is."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from vi_heston.errors import InputError
from vi_heston.text.files import Text

MAX_MEGABYTES = 200
MAX_LINES = 1_000_000
MAX_COLUMNS = 1_000
MISALIGNED = "the cells do not line up with the header"
_HEADER_SEARCH = 100
# What makes a later line a header.
_FEWEST_KEYS, _FEWEST_WORDS = 3, 6
_SEPARATORS = ",;\t|"
_NUMBER = re.compile(r"\s*[+-]?[.,]?\d")
_UNIT = re.compile(
    r"\W*(in )?(%|percent|pct|bps?|days?|weeks?|months?|cents|pence|000s|thousands)\W*", re.IGNORECASE
)

type Record = tuple[int, list[str]]
type KeyNamed = Callable[[str], str | None]


class Row(NamedTuple):
    line: int
    cells: list[str]
    """One for each column."""
    fault: str | None
    """Why the cells cannot be trusted to sit under the right columns."""


@dataclass(frozen=True)
class Sheet:
    header: list[str]
    rows: list[Row]
    warnings: list[str]
    remarks: dict[int, str]
    """The lines that are passed over, by number."""

    def column(self, position: int | None) -> list[str]:
        """The cells of the rows that line up. All are empty for None."""
        return ["" if position is None else row.cells[position] for row in self.rows if not row.fault]


def _split(line: str, separator: str) -> list[str]:
    """One line by itself, forgiving its quotes."""
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line[:80] + "..."]


def _keys_in(cells: list[str], key_named: KeyNamed) -> int:
    return sum(bool(key_named(cell)) for cell in set(cells[:MAX_COLUMNS]))


def _find_header(lines: list[str], key_named: KeyNamed) -> tuple[int, int, str]:
    """How many keys the line with the most of them names, its index and its separator."""
    candidates = (
        (_keys_in(_split(line, separator), key_named), index, separator)
        for index, line in enumerate(lines[:_HEADER_SEARCH])
        for separator in _SEPARATORS
    )
    return max(candidates, key=lambda candidate: candidate[0])


def _records(lines: list[str], start: int, separator: str) -> Iterator[Record]:
    """Line numbers and cells. A quote that is never closed spoils its own line and not the rest."""
    while start < len(lines):
        rest = (lines[index] + "\n" for index in range(start, len(lines)))
        reader = csv.reader(rest, delimiter=separator, skipinitialspace=True, strict=True)
        first = start
        try:
            for cells in reader:
                yield start + 1, cells
                start = first + reader.line_num
        except csv.Error:
            yield start + 1, _split(lines[start], separator)
            start += 1


def _filled(cells: list[str]) -> int:
    """The number of cells up to the last that is not blank."""
    if cells and cells[-1].strip():
        return len(cells)
    return next((index for index in range(len(cells), 0, -1) if cells[index - 1].strip()), 0)


def _is_remark(cells: list[str]) -> bool:
    return _filled(cells) == 1 and cells[0].lstrip().startswith("#")


def _fitted(header: list[str], records: list[Record]) -> tuple[list[str], list[Row]]:
    """A row of another length is refused: a stray or lost separator moves values under other columns."""
    named, lengths = _filled(header), {len(cells) for _, cells in records}
    reach = max(named, *(_filled(cells[: len(header)]) for _, cells in records))
    all_end_in_separators = len(lengths) == 1 and all(_filled(cells) <= reach for _, cells in records)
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
        cells = max((_split(cells[0], separator) for separator in _SEPARATORS), key=len)
    numbers = len(list(islice(filter(_NUMBER.match, cells), 2)))
    if numbers > 1:
        return False
    # A header in another language names no keys, but has a different word in every cell.
    is_all_words = not numbers and len(set(filled := cells[: _filled(cells)])) == len(filled) >= _FEWEST_WORDS
    return _keys_in(cells, key_named) >= _FEWEST_KEYS or (is_all_words and all(filled))


def _two_tables(path: Path, first: int, second: int) -> InputError:
    return InputError(
        f"{path} has two tables with different columns, whose headers are lines {first} and {second}. "
        "Give each a file of its own, or join them under one header."
    )


def _under_one_header(
    path: Path, header: Record, records: Iterable[Record], key_named: KeyNamed
) -> Iterator[Record]:
    """Rows below a later header with the same columns are put in the first header's order."""

    def headings(cells: list[str]) -> list[str]:
        return [cell.strip().casefold() for cell in cells[: _filled(cells)]]

    first, order = headings(header[1]), None
    for line, cells in records:
        if cells == header[1] or _is_header(cells, key_named):
            later = headings(cells)
            if later != first and (sorted(later) != sorted(first) or len(set(first)) < len(first)):
                raise _two_tables(path, header[0], line)
            order = None if later == first else [later.index(heading) for heading in first]
        elif order and len(cells) >= len(order):
            yield line, [cells[position] for position in order] + cells[len(order) :]
        else:
            yield line, cells


def _refuse_a_row_of_units(path: Path, line: int, cells: list[str]) -> None:
    if not any(map(_NUMBER.match, cells)) and (unit := next(filter(_UNIT.fullmatch, cells), None)):
        raise InputError(
            f"{path}: line {line} seems to give units, such as {unit!r}. Remove it, give times in years, "
            "and write a percent sign in the header, as in 'rate (%)'."
        )


def read_sheet(path: Path, text: Text, key_named: KeyNamed) -> Sheet:
    content, is_guessed = text
    if (count := content.count("\n", 0, -1) + 1) > MAX_LINES:
        raise InputError(f"{path} has {count:,} lines; the limit is {MAX_LINES:,}. Split the file.")
    lines = content.split("\n")
    keys, start, separator = _find_header(lines, key_named)
    if not keys:
        raise InputError(
            f"{path} has no header: none of its first {_HEADER_SEARCH} lines names columns such as "
            "strike, maturity and spot, separated by commas, semicolons or tabs."
        )
    records = _records(lines, start, separator)
    _, header = next(records)
    if len(header) > MAX_COLUMNS:
        raise InputError(f"{path} has {len(header):,} columns; the limit is {MAX_COLUMNS:,}.")
    for index in range(start - 1):
        # A title may name keys too, but has no row of numbers below it.
        has_row = (
            sum(bool(_NUMBER.match(cell)) for cell in re.split(f"[{_SEPARATORS}]", lines[index + 1])) > 1
        )
        if has_row and _is_header([lines[index]], key_named):
            raise _two_tables(path, index + 1, start + 1)
    body = [(line, cells) for line, cells in records if _filled(cells)]
    remarks = dict(enumerate(lines[:start], 1)) | {
        line: cells[0] for line, cells in body if _is_remark(cells)
    }
    rows = (record for record in body if record[0] not in remarks)
    body = list(_under_one_header(path, (start + 1, header), rows, key_named))
    if not body:
        raise InputError(f"{path} has no rows below its header, which is line {start + 1}.")
    _refuse_a_row_of_units(path, *body[0])
    warnings = []
    if any(_filled(_split(line, separator)) >= _filled(header) > 1 for line in lines[:start]):
        warnings.append(f"The header is line {start + 1}; the rows above it are not read.")
    if is_guessed:
        warnings.append(
            f"{path} is not UTF-8 and was read as Windows-1252. Numbers are not affected; "
            "if letters in the output look wrong, save the file as UTF-8."
        )
    return Sheet(*_fitted(header, body), warnings, remarks)
