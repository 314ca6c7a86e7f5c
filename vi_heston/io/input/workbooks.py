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


def read_workbook(path: Path) -> dict[str, Any]:
    """A data frame without a header for each sheet that holds anything."""
    import pandas  # Slow to import.

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(item.file_size for item in archive.infolist()) > MAX_MEGABYTES * 10**6:
                raise ValueError(f"it unpacks to more than {MAX_MEGABYTES} MB")
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # They are about styles.
            sheets = pandas.read_excel(
                path, sheet_name=None, header=None, dtype=object, engine="openpyxl", na_filter=False
            )
    except (ValueError, TypeError, KeyError, OSError, SyntaxError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} cannot be read as an .xlsx workbook: {str(error)[:200]}.") from None
    return {str(name): frame for name, frame in sheets.items() if not frame.empty}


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
