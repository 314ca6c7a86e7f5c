"""This module is the one reader of tables. It turns a CSV file, a workbook or a data frame into rows of text.

Option chains, batches and leverage tables all start here, and each then gives the rows its own meaning.
"""

import csv
import hashlib
import os
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from vi_heston.errors import InputError
from vi_heston.text.files import ZIP_ARCHIVE, decode, read_bytes
from vi_heston.text.numbers import has_two_readings, shown_mark

MAX_MEGABYTES = 200
MAX_LINES = 1_000_000
SEPARATORS = ",;\t|"
HEADER_SEARCH = 200
"""The header must be among this many rows."""
_MOST_HEADINGS = 1_000
_TOTAL = re.compile(r"\s*(grand |sub-?)?(totale?s?|sum|summe|gesamt|average)\W*", re.IGNORECASE)

type Row = tuple[int, list[str]]
"""A row is the number of a line, and its cells."""
type IsHeading = Callable[[str], object]
"""Such a function returns a true value for a cell that names one of the columns which the caller knows."""


@dataclass(frozen=True)
class Table:
    name: str
    """This is the file's path, or "the data frame"."""
    sheets: dict[str, list[Row]]
    """These are the rows that are not blank. Only a workbook's sheets have names."""
    checksum: str
    """This is the SHA-256 digest of the file's bytes, or of the frame's cells."""
    warnings: tuple[str, ...] = ()
    separator: str | None = None
    """This is None where the cells were never one line of text."""

    def only_sheet(self) -> list[Row]:
        if len(self.sheets) != 1:
            names = f": {', '.join(self.sheets)}" * bool(self.sheets)
            raise InputError(
                f"{self.name} has {len(self.sheets)} visible sheets with cells{names}. It needs one."
            )
        return next(iter(self.sheets.values()))

    def decimal_mark(self, numbers: Iterable[tuple[str, bool]]) -> str | None:
        """Return the mark that most of the numbers show, or else the one that is usual in this format.

        Each number comes with whether it is known to be too small for a thousands mark.
        """
        marks = Counter(filter(None, (shown_mark(text, is_small) for text, is_small in numbers)))
        return max(marks, key=marks.__getitem__, default={None: ".", ";": ","}.get(self.separator))


def filled_length(cells: Sequence[str]) -> int:
    """Return the number of cells up to the last that is not blank."""
    return next((index for index in range(len(cells), 0, -1) if cells[index - 1].strip()), 0)


def is_comment(cells: list[str]) -> bool:
    return cells[0].lstrip().startswith("#") and filled_length(cells) == 1


def lines_of_totals(rows: Sequence[tuple[int, Sequence[str]]]) -> set[int]:
    """Find the rows that begin with a word such as Total. If most rows do, it is the name of a company."""
    lines = {line for line, cells in rows if _TOTAL.fullmatch(next(filter(str.strip, cells), ""))}
    return lines if 2 * len(lines) <= len({line for line, _ in rows}) else set()


def note_on_totals(lines: Collection[int]) -> list[str]:
    """Return the warning that these rows of totals are left out, if there are any."""
    listed = ", ".join(map(str, sorted(lines)[:5])) + ", ..." * (len(lines) > 5)
    return [f"Rows of totals are left out: line {listed}."] if lines else []


def split_line(line: str, separator: str) -> list[str]:
    """Split one line by itself, forgiving a quotation mark that is never closed."""
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line[:80] + "..."]


def count_headings(cells: list[str], is_heading: IsHeading) -> int:
    return sum(bool(is_heading(cell)) for cell in set(cells[:_MOST_HEADINGS]))


def _csv_rows(lines: list[str], separator: str) -> Iterator[Row]:
    """Yield the rows. A quotation mark that is never closed spoils its own line, and not the rest."""
    start = 0
    while start < len(lines):
        rest = (lines[index] + "\n" for index in range(start, len(lines)))
        reader = csv.reader(rest, delimiter=separator, skipinitialspace=True, strict=True)
        first = start
        try:
            for cells in reader:
                yield start + 1, cells
                start = first + reader.line_num
        except csv.Error:
            yield start + 1, split_line(lines[start], separator)
            start += 1


def _separator(lines: list[str], is_heading: IsHeading) -> str:
    """Choose the separator that reveals the most headings in one row, and then the most rows of that length."""

    def merit(separator: str) -> tuple[int, int]:
        rows = [cells for _, cells in islice(_csv_rows(lines, separator), HEADER_SEARCH)]
        lengths = Counter(len(cells) for cells in rows if len(cells) > 1)
        return max((count_headings(cells, is_heading), lengths[len(cells)]) for cells in rows)

    return max(SEPARATORS, key=merit)


def cell_text(value: Any) -> str:
    """Spell a value as a cell's text. A number never has two readings, as 1.250 would in a file."""
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(cell_text, value)) + "]"
    if isinstance(value, float):
        text = str(value).removesuffix(".0") if value == value else ""
        return text + "0" * has_two_readings(text)
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return ""
    return value if isinstance(value, str) else str(value).removesuffix(" 00:00:00")


def _as_text(rows: Iterable[tuple[int, Iterable[Any]]]) -> list[Row]:
    spelt = ((line, list(map(cell_text, values))) for line, values in rows)
    return [(line, cells) for line, cells in spelt if filled_length(cells)]


def is_a_frame(source: Any) -> bool:
    return hasattr(source, "itertuples")


def _of_frame(frame: Any) -> Table:
    """Read a data frame, with its header as line 1. An index that has a name is a column too."""
    if names := [name for name in frame.index.names if name is not None and name not in frame]:
        frame = frame.reset_index(names)
    header = [" ".join(map(str, name)) if isinstance(name, tuple) else name for name in frame.columns]
    values = frame.astype(object).where(frame.notna(), None).itertuples(index=False)
    rows = _as_text(enumerate([header, *values], 1))
    return Table("the data frame", {"": rows}, hashlib.sha256(ascii(rows).encode()).hexdigest())


def _of_workbook(path: Path, data: bytes, checksum: str) -> Table:
    from vi_heston.text.workbook import read_workbook  # openpyxl is slow to import.

    try:
        book = read_workbook(data, MAX_MEGABYTES)
    except ValueError as error:
        raise InputError(f"{path} cannot be read as an .xlsx workbook: {error}.") from None
    sheets = {name: _as_text(rows) for name, rows in book.sheets.items()}
    return Table(str(path), sheets, checksum, tuple(book.warnings))


def _is_json(path: Path, content: str) -> bool:
    return path.suffix.lower() == ".json" or bool(re.match(r"\s*(\{|\[[{\s])", content))


def read_table(
    source: Any, is_heading: IsHeading, json_rows: Callable[[str], list[Row]] | None = None
) -> Table:
    """Read a file, standard input or a data frame.

    JSON has no one layout for a table, so it is read only by a caller that gives `json_rows`.
    """
    if is_a_frame(source):
        return _of_frame(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"a table comes from a file's path or a data frame, not from a {type(source).__name__}."
        )
    data = read_bytes(path := Path(source), MAX_MEGABYTES)
    checksum = hashlib.sha256(data).hexdigest()
    if data.startswith(ZIP_ARCHIVE):
        return _of_workbook(path, data, checksum)
    content, is_guessed = decode(path, data)
    guess = (
        f"{path} is not UTF-8 and was read as Windows-1252. Numbers are not affected; "
        "if letters in the output look wrong, save the file as UTF-8."
    )
    warnings = (guess,) if is_guessed else ()
    if json_rows and _is_json(path, content):
        try:
            return Table(str(path), {"": json_rows(content)}, checksum, warnings)
        except (ValueError, TypeError, RecursionError) as error:
            raise InputError(f"{path} cannot be read as JSON: {str(error).strip()[:200]}.") from None
    if (count := content.count("\n", 0, -1) + 1) > MAX_LINES:
        raise InputError(f"{path} has {count:,} lines; the limit is {MAX_LINES:,}. Split the file.")
    lines = content.split("\n")
    separator = _separator(lines, is_heading)
    rows = [(line, cells) for line, cells in _csv_rows(lines, separator) if filled_length(cells)]
    return Table(str(path), {"": rows}, checksum, warnings, separator)
