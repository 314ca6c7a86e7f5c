"""A CSV file as a header and rows of text, whatever its separator and wherever its header is."""

import csv
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from vi_heston.errors import InputError
from vi_heston.io.text import read_text

MAX_MEGABYTES = 200
MAX_LINES = 1_000_000
MAX_COLUMNS = 1_000
MISALIGNED = "the cells do not line up with the header"
_HEADER_SEARCH = 100
_SEPARATORS = ",;\t|"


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


def _split(line: str, separator: str) -> list[str]:
    """One line by itself, forgiving its quotes."""
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line[:80] + "..."]


def _find_header(lines: list[str], is_key: Callable[[str], bool]) -> tuple[int, int, str]:
    """How many keys the line with the most of them names, its index and its separator."""
    candidates = (
        (sum(map(is_key, set(_split(line, separator)[:MAX_COLUMNS]))), index, separator)
        for index, line in enumerate(lines[:_HEADER_SEARCH])
        for separator in _SEPARATORS
    )
    return max(candidates, key=lambda candidate: candidate[0])


def _records(lines: list[str], start: int, separator: str) -> Iterator[tuple[int, list[str]]]:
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
    return next((index for index in range(len(cells), 0, -1) if cells[index - 1].strip()), 0)


def _is_remark(cells: list[str]) -> bool:
    return _filled(cells) == 1 and cells[0].lstrip().startswith("#")


def _fitted(header: list[str], records: list[tuple[int, list[str]]]) -> tuple[list[str], list[Row]]:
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


def read_sheet(path: Path, is_key: Callable[[str], bool]) -> Sheet:
    content, is_guessed = read_text(path, MAX_MEGABYTES)
    if (count := content.count("\n", 0, -1) + 1) > MAX_LINES:
        raise InputError(f"{path} has {count:,} lines; the limit is {MAX_LINES:,}. Split the file.")
    lines = content.split("\n")
    keys, start, separator = _find_header(lines, is_key)
    if not keys:
        raise InputError(
            f"{path} has no header: none of its first {_HEADER_SEARCH} lines names columns such as "
            "strike, maturity and spot, separated by commas, semicolons or tabs."
        )
    records = _records(lines, start, separator)
    _, header = next(records)
    if len(header) > MAX_COLUMNS:
        raise InputError(f"{path} has {len(header):,} columns; the limit is {MAX_COLUMNS:,}.")
    body = [(line, cells) for line, cells in records if _filled(cells) and cells != header]
    body = [(line, cells) for line, cells in body if not _is_remark(cells)]
    if not body:
        raise InputError(f"{path} has no rows below its header, which is line {start + 1}.")
    warnings = []
    if any(_filled(_split(line, separator)) >= _filled(header) > 1 for line in lines[:start]):
        warnings.append(f"The header is line {start + 1}; the rows above it are not read.")
    if is_guessed:
        warnings.append(
            f"{path} is not UTF-8 and was read as Windows-1252. Numbers are not affected; "
            "if letters in the output look wrong, save the file as UTF-8."
        )
    return Sheet(*_fitted(header, body), warnings)
