"""Workbooks and data frames, as the text that a CSV file of them would hold."""

import csv
import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

from vi_heston.errors import InputError
from vi_heston.text.numbers import has_two_readings

MAX_MEGABYTES = 200


def is_workbook(path: Path) -> bool:
    return path.is_file() and zipfile.is_zipfile(path)


def _shown(cell: Any, formula: Any) -> Any:
    """A percentage keeps its sign. A formula that was never calculated stays as text, which no column takes."""
    if type(cell.value) in (int, float) and "%" in cell.number_format:
        return f"{100 * cell.value:.15g}%"
    return formula if cell.value is None and cell.data_type not in ("s", "str") else cell.value


def read_workbook(path: Path) -> dict[str, Any]:
    """A data frame without a header for each sheet that holds anything."""
    import openpyxl  # Both are slow to import.
    import pandas

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(item.file_size for item in archive.infolist()) > MAX_MEGABYTES * 10**6:
                raise ValueError(f"it unpacks to more than {MAX_MEGABYTES} MB")
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # They are about styles.
            books = [
                openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=only)
                for only in (True, False)
            ]
            sheets = {}
            for values, formulas in zip(*(book.worksheets for book in books), strict=True):
                for sheet in (values, formulas):
                    sheet.reset_dimensions()  # The stated ones are often wrong.
                rows = [list(map(_shown, *both)) for both in zip(values.rows, formulas.values, strict=True)]
                width = max(map(len, rows), default=0)
                sheets[values.title] = pandas.DataFrame(
                    [row + [None] * (width - len(row)) for row in rows], dtype=object
                )
    except (ValueError, TypeError, KeyError, OSError, SyntaxError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} cannot be read as an .xlsx workbook: {str(error)[:200]}.") from None
    return {name: frame for name, frame in sheets.items() if frame.notna().any(axis=None)}


def with_named_index(frame: Any) -> Any:
    """An index that has a name is a column too."""
    names = [name for name in frame.index.names if name is not None and name not in frame]
    return frame.reset_index(names) if names else frame


def cell_text(value: Any) -> str:
    """A number never has two readings, as 1.250 would in a file."""
    import pandas

    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(cell_text, value)) + "]"
    if not isinstance(value, str | dict) and pandas.isna(value) is True:
        return ""
    if isinstance(value, float):
        text = str(value).removesuffix(".0")
        return text + "0" * has_two_readings(text)
    return value if isinstance(value, str) else str(value).removesuffix(" 00:00:00")


def csv_of(frame: Any, has_header: bool) -> str:
    rows = [frame.columns] * has_header + list(frame.itertuples(index=False))
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(map(cell_text, row) for row in rows)
    return text.getvalue()
