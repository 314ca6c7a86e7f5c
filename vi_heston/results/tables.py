"""Results as CSV: every digit of a number, and text that a spreadsheet will not run."""

import csv
import io
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TextIO

import numpy as np

_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_SIGNED_NUMBER = re.compile(r" *[+-][.,]?\d[\d.,]*([eE][+-]?\d+)? ?%? *")


def toml_value(value: Any) -> str:
    """A value as a problem file spells it, so that a cell can be read back."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key} = {toml_value(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml_value, value)) + "]"
    return json.dumps(value, ensure_ascii=False)


def as_typed(value: Any) -> str:
    """As on the command line."""
    return "none" if value is None else value if isinstance(value, str) else toml_value(value)


def toml_text(tables: Mapping[str, Mapping[str, Any]]) -> str:
    return "\n\n".join(
        "\n".join([f"[{name}]", *(f"{key} = {toml_value(value)}" for key, value in table.items())])
        for name, table in tables.items()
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
    text = str(value)
    return f"'{text}" if _FORMULA.match(text) and not _SIGNED_NUMBER.fullmatch(text) else text


def write_rows(file: TextIO, rows: Iterable[Mapping[str, Any]], columns: Sequence[str] | None) -> None:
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
    """`columns` defaults to every key of the rows. None and NaN are empty cells."""
    text = io.StringIO(newline="")
    write_rows(text, rows, columns)
    return text.getvalue()
