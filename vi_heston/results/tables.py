"""This module writes results as CSV, with every digit of a number, and text that a spreadsheet will not run."""

import csv
import io
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TextIO

import numpy as np

_PIECE = re.compile(r"[\t\r]*[^;\t\r\n]*[;\t\r\n]*")
_FORMULA = re.compile(r"[\t\r]|[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_SIGNED_NUMBER = re.compile(r" *[+-][.,]?\d[\d.,]*([eE][+-]?\d+)? ?%? *")


def _toml_entry(key: str, value: Any) -> str:
    """Return `key = value` in TOML. Only a key of ASCII letters, digits, _ and - may go without quotation marks."""
    spelt = key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else json.dumps(key, ensure_ascii=False)
    return f"{spelt} = {toml_value(value)}"


def toml_value(value: Any) -> str:
    """Return a value as a problem file spells it, so that a cell can be read back."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(_toml_entry(str(key), item) for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml_value, value)) + "]"
    return json.dumps(value, ensure_ascii=False)


def as_typed(value: Any) -> str:
    """Return a value as it is typed on the command line."""
    return "none" if value is None else value if isinstance(value, str) else toml_value(value)


def toml_text(tables: Mapping[str, Mapping[str, Any]]) -> str:
    """Return the tables as the text of a TOML file."""
    return "\n\n".join(
        "\n".join([f"[{name}]", *(_toml_entry(key, value) for key, value in table.items())])
        for name, table in tables.items()
    )


def _as_text(piece: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return (
        f"'{piece}"
        if _FORMULA.match(piece) and not _SIGNED_NUMBER.fullmatch(piece.rstrip(";\t\r\n"))
        else piece
    )


def _cell(value: Any) -> str:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, bool | list | tuple | Mapping):
        return toml_value(value)
    if isinstance(value, int | float):
        return repr(value)
    # A spreadsheet that splits at semicolons or tabs sees no quotation marks, so each piece may become a cell.
    return "".join(map(_as_text, _PIECE.findall(str(value))))


def write_rows(file: TextIO, rows: Iterable[Mapping[str, Any]], columns: Sequence[str] | None) -> None:
    """Write a header and the rows as CSV. If `columns` is None, every key of the rows is a column."""
    if columns is None:
        rows = list(rows)
        columns = list(dict.fromkeys(name for row in rows for name in row))
    plain = csv.writer(file, lineterminator="\n")
    quoted = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_ALL)

    def write(values: Iterable[Any]) -> None:
        cells = [_cell(value) for value in values]
        # Some spreadsheets also split at these, which could start a formula in the middle of a cell.
        (quoted if re.search("[;\t\r]", "".join(cells)) else plain).writerow(cells)

    write(columns)
    for row in rows:
        write(row.get(name) for name in columns)


def csv_text(rows: Iterable[Mapping[str, Any]], columns: Sequence[str] | None = None) -> str:
    """Return the rows as CSV text. `columns` defaults to every key of the rows. None and NaN are empty cells."""
    text = io.StringIO(newline="")
    write_rows(text, rows, columns)
    return text.getvalue()
