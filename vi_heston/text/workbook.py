"""This module reads an .xlsx workbook as a spreadsheet shows it, in time and memory that follow its data.

openpyxl does the parsing. python-calamine is faster, but gives neither number formats nor formulas, and without
those neither a percentage nor a formula that was never calculated can be recognised.
"""

import io
import operator
import re
import warnings
import zipfile
import zlib
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import openpyxl
from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

MAX_CELLS = 30_000_000
# A longer run of empty columns is closed up to this width.
_WIDEST_GAP = 10
_EMPTY_CELL = re.compile(rb"<(?:\w+:)?c [^>]*?(?:/>|></(?:\w+:)?c>)")
_EMPTY_ROW = re.compile(rb"<(?:\w+:)?row [^>]*?(?:/>|></(?:\w+:)?row>)")
_WITHOUT_ADDRESS = re.compile(rb"<(?:\w+:)?(?:c|row)(?=[ />])(?![^>]*\br=)")
_AWAITS_CALCULATION = re.compile(rb'<(?:\w+:)?calcPr [^>]*(fullCalcOnLoad="(1|true)"|calcOnSave="(0|false)")')
_IS_MANUAL = re.compile(rb'<(?:\w+:)?calcPr [^>]*calcMode="manual"')
# In a number format: quoted text, an escaped sign, padding, a fill, a colour or condition, or one other sign.
_FORMAT_PART = re.compile(r'"[^"]*"|\\.|[_*].|\[[^\]]*\]|.', re.DOTALL)
_CONDITION = re.compile(r"\[(<>|[<>]=?|=) *([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?) *\]")
_COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "=": operator.eq,
    "<>": operator.ne,
}
# These are the plain, the full-width, the small and the Arabic percent sign.
_PERCENT_SIGN = re.compile("[%\uff05\ufe6a\u066a]")
_DAMAGE = (ValueError, TypeError, LookupError, OSError, SyntaxError, EOFError, zipfile.BadZipFile, zlib.error)

type Rows = list[tuple[int, list[Any]]]


class Workbook(NamedTuple):
    sheets: dict[str, Rows]
    """These are the rows that hold data, each with its number, for every visible sheet that has any."""
    warnings: list[str]


class _ValuesAndFormulas(WorkSheetParser):
    """This parser gives each cell's stored value and its formula in one pass, and no cell that the file lacks."""

    def parse_cell(self, element: Any) -> tuple[dict[str, Any], str | None]:
        formula = element.find(FORMULA_TAG)
        return super().parse_cell(element), None if formula is None else f"={formula.text or '...'}"


class _Section(NamedTuple):
    """This is one of the parts, between semicolons, of a number format."""

    comparison: str | None
    limit: float
    percent_factor: int | None


def _section(parts: list[str]) -> _Section:
    """Read a section's condition, and the factor between a value and the number shown before a percent sign.

    A bare % multiplies by 100. Any other percent sign is only printed, and _% prints a blank of its width.
    """
    printed = (part for part in parts if part[0] not in "_*[" or part.startswith("[$"))
    factor = 100 if "%" in parts else 1 if any(map(_PERCENT_SIGN.search, printed)) else None
    condition = next(filter(None, map(_CONDITION.fullmatch, parts)), None)
    return _Section(condition[1], float(condition[2]), factor) if condition else _Section(None, 0, factor)


@lru_cache(256)
def _sections(number_format: str) -> list[_Section]:
    """Return the sections for numbers. Those without a condition take the positive, the negative and the rest."""
    split: list[list[str]] = [[]]
    for part in _FORMAT_PART.findall(number_format):
        if part == ";":
            split.append([])
        else:
            split[-1].append(part)
    *earlier, last = (_section(parts) for parts in split[:3] if "@" not in parts or parts is split[0])
    usual = (">", "<") if earlier[1:] else (">=",)
    completed = (
        own._replace(comparison=own.comparison or sign) for own, sign in zip(earlier, usual, strict=False)
    )
    return [*completed, last]


def _percent_factor(number_format: str, value: float) -> int | None:
    """Return the factor of the first section that applies to the value, or None if it shows no percent sign."""
    for section in _sections(number_format):
        if not section.comparison or _COMPARISONS[section.comparison](value, section.limit):
            return section.percent_factor
    return None


def _without_empty_cells(xml: bytes) -> bytes:
    """Remove cells and rows that hold only a format, unless the others are placed by counting them."""
    return xml if _WITHOUT_ADDRESS.search(xml) else _EMPTY_ROW.sub(b"", _EMPTY_CELL.sub(b"", xml))


def _aligned(filled: dict[int, dict[int, Any]]) -> Rows:
    """Lay the filled cells, keyed by row and column, out in rows of one length."""
    used = sorted({column for cells in filled.values() for column in cells})
    gaps = (min(right - left, _WIDEST_GAP) for left, right in pairwise([0, *used]))
    places = {column: end - 1 for column, end in zip(used, accumulate(gaps), strict=True)}
    width = max(places.values(), default=-1) + 1
    if width * len(filled) > MAX_CELLS:
        raise ValueError(f"its table has more than {MAX_CELLS:,} cells")
    rows = []
    for line, cells in sorted(filled.items()):
        row: list[Any] = [None] * width
        for column, value in cells.items():
            row[places[column]] = value
        rows.append((line, row))
    return rows


class _SheetReader:
    """This reads sheets, and collects the addresses of formulas whose stored values cannot be trusted."""

    def __init__(self, awaits_calculation: bool, is_manual: bool) -> None:
        self._awaits_calculation = awaits_calculation
        self._is_manual = is_manual
        self._manual: list[str] = []
        self._uncalculated: list[str] = []
        self._stale: list[str] = []

    def _shown(self, cell: ReadOnlyCell, formula: str | None) -> Any:
        """Return the value as shown: a percentage with its sign, and a formula without a result as its text."""
        if formula:
            # Programs that write formulas without calculating them store nothing, or 0 and a flag.
            has_no_result = cell.value is None and cell.data_type not in ("s", "str")
            if has_no_result or (self._awaits_calculation and not cell.value):
                self._uncalculated.append(cell.coordinate)
                return formula
            if self._awaits_calculation:
                self._stale.append(cell.coordinate)
            elif self._is_manual:
                self._manual.append(cell.coordinate)
        if type(cell.value) in (int, float) and (factor := _percent_factor(cell.number_format, cell.value)):
            return f"{factor * cell.value:.15g}%"
        return cell.value

    def rows(self, sheet: Any) -> Rows:
        book = sheet.parent
        with sheet._get_source() as source:
            xml = _without_empty_cells(source.read())
        parser = _ValuesAndFormulas(
            io.BytesIO(xml),
            sheet._shared_strings,
            True,
            book.epoch,
            book._date_formats,
            book._timedelta_formats,
        )
        filled = {}
        for line, cells in parser.parse():
            shown = {
                cell["column"]: self._shown(ReadOnlyCell(sheet, **cell), formula) for cell, formula in cells
            }
            if values := {column: value for column, value in shown.items() if value not in (None, "")}:
                filled[line] = values
        return _aligned(filled)

    def warnings(self) -> list[str]:
        findings = (
            (self._uncalculated, "were never calculated, and have no value"),
            (self._stale, "await recalculation, so their stored values may be out of date"),
            (self._manual, "are calculated only on request, so their stored values may be out of date"),
        )
        return [
            f"The workbook's formulas in {', '.join(cells[:3])}{f' and {len(cells) - 3:,} more' * (len(cells) > 3)} "
            f"{finding}. Open it in a spreadsheet, recalculate, and save it."
            for cells, finding in findings
            if cells
        ]


def read_workbook(data: bytes, megabytes: int) -> Workbook:
    """Read the visible sheets. A ValueError says why the workbook cannot be read."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(item.file_size for item in archive.infolist()) > megabytes * 10**6:
                raise ValueError(f"it unpacks to more than {megabytes} MB")
            # openpyxl cannot say this: it takes the flag to be set where it is missing.
            settings = b"".join(
                archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml")
            )
            reader = _SheetReader(
                bool(_AWAITS_CALCULATION.search(settings)), bool(_IS_MANUAL.search(settings))
            )
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # They are about styles.
            sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
            visible = {sheet.title: reader.rows(sheet) for sheet in sheets if sheet.sheet_state == "visible"}
    except _DAMAGE as error:
        raise ValueError(str(error)[:200]) from None
    hidden = [repr(sheet.title) for sheet in sheets if sheet.title not in visible]
    notes = [f"Hidden sheets are left out: {', '.join(hidden)}."] if hidden else []
    return Workbook({name: rows for name, rows in visible.items() if rows}, notes + reader.warnings())
