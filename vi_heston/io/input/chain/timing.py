"""This module finds the day of a chain's quotes and their maturities, in its rows, its remarks or its name."""

import re
from collections.abc import Mapping, Sequence
from datetime import date
from functools import cache, cached_property
from typing import Any, NamedTuple

from vi_heston.errors import InputError
from vi_heston.io.input.chain.choices import Choices
from vi_heston.io.input.chain.layout import Record
from vi_heston.io.input.chain.remarks import speaks_of_an_expiry
from vi_heston.io.input.chain.spelling import Spelling, distinct_cells
from vi_heston.io.input.chain.symbols import symbol_of
from vi_heston.io.input.chain.units import Units
from vi_heston.problem.calendar import dated, years_between
from vi_heston.text.dates import PER_YEAR, AmbiguousDateError, has_a_date, is_a_month, tenor_in_years

# 03.26 is a month, and not a number of years.
_A_COUNT = re.compile(r"(?!0\d)[\d.,]+([eE]-?\d+)?")
_MAY_BE_DATES = ("maturity", "expiry")
UNSTATED = "years, since no unit is stated"


class Maturity(NamedTuple):
    expiry: date | None
    years: float | None
    source: str
    """This is the role of the column that gave it, or words that say where else it came from."""
    unit: str


class Timing:
    def __init__(
        self,
        records: Sequence[Record],
        titles: Sequence[str],
        name: str,
        spelling: Spelling,
        given: Mapping[str, Any],
        choices: Choices,
        units: Units,
    ) -> None:
        """Take the file's name as `name`, and the dotted keys that the user set as `given`."""
        self._records = records
        self._titles = titles
        self._name = name
        self._spelling = spelling
        self._given = given
        self._choices = choices
        self._units = units
        self._expiry_of_section = cache(self._read_section)

    @cached_property
    def _expiry_kind(self) -> str | None:
        """Return the kind of those dates in the remarks that are expiries, unless the rows have their own."""
        in_rows = distinct_cells(self._records, *_MAY_BE_DATES)
        if any(map(has_a_date, in_rows)) or distinct_cells(self._records, "symbol"):
            return None
        remarks = {remark for section in {record.section for record in self._records} for remark in section}
        if any(self._spelling.dates_in(text, "expiry") for text in (self._name, *remarks)):
            return "expiry"
        return "alone" if any(self._spelling.dates_in(text, "alone") for text in remarks) else None

    @cached_property
    def _expiry_in_name(self) -> date | None:
        """Return the last date in the file's name, if nothing else gives an expiry."""
        has_its_own = (
            distinct_cells(self._records, *_MAY_BE_DATES, "days", "symbol")
            or "option.maturity" in self._given
        )
        if has_its_own or self._expiry_kind:
            return None
        return max(self._spelling.dates_in(self._name, "unlabelled", "alone"), default=None)

    def _read_section(self, remarks: tuple[str, ...]) -> date | None:
        """Return the expiry that the nearest remark gives, or else the file's name."""
        for remark in [*remarks[::-1], self._name] if self._expiry_kind else ():
            if (days := self._spelling.dates_in(remark, self._expiry_kind or "")) or speaks_of_an_expiry(
                remark
            ):
                return days[0] if days else None
        return self._expiry_in_name

    def _day_in_remarks(self) -> tuple[list[date], str]:
        """Return the days that the remarks give for the quotes, and their source.

        A date with a label such as "as of" beats one without, and one that heads an expiry's rows is no rival.
        """
        dates_in = self._spelling.dates_in
        unlabelled = ("unlabelled",) if self._expiry_kind == "alone" else ("unlabelled", "alone")
        for kinds in (("day",), unlabelled):
            if days := {day for text in self._titles for day in dates_in(text, *kinds)}:
                cells = distinct_cells(self._records, "expiry") if len(days) > 1 else ()
                expiries = {day for cell in cells for day in self._spelling.possible_days("expiry", cell)}
                return sorted(days - expiries or days), "a title"
        in_name = set(dates_in(self._name, "day", "unlabelled", "alone")) - {self._expiry_in_name}
        return sorted(in_name), "the file's name"

    @cached_property
    def _days_in_rows(self) -> list[list[date]]:
        """Return each distinct cell's possible days. Cells that are all alike are not read if the day is given."""
        cells = distinct_cells(self._records, "date")
        if "at.date" in self._given and len(cells) < 2:
            return []
        return list(filter(None, (self._spelling.possible_days("date", cell) for cell in cells)))

    @cached_property
    def _days_in_stamps(self) -> list[date]:
        """Return the days on which the rows' time stamps may fall, or none if one of them cannot be read."""
        try:
            cells = distinct_cells(self._records, "time")
            return sorted({day for cell in cells for day in self._spelling.possible_days("date", cell)})
        except InputError:
            return []

    @cached_property
    def day_and_source(self) -> tuple[date | None, str]:
        if "at.date" in self._given:
            return self._given["at.date"], "--date"
        in_rows = {self._spelling.day("date", cell) for cell in distinct_cells(self._records, "date")}
        if days := sorted(filter(None, in_rows)):
            if days[1:]:
                raise InputError(
                    f"it has quotes of {len(days)} days, from {days[0]} to {days[-1]}. Choose one with --date."
                )
            return days[0], "date"
        days, source = self._day_in_remarks()
        if days[1:]:
            raise InputError(
                f"it names both {days[0]} and {days[1]}. Give the day of the quotes with --date."
            )
        if days:
            return days[0], source
        # Stamps of several days may be those of the last trades, which do not date the quotes.
        return (self._days_in_stamps[0], "time") if len(self._days_in_stamps) == 1 else (None, "")

    @property
    def day(self) -> date | None:
        return self.day_and_source[0]

    @cached_property
    def _has_several_days(self) -> bool:
        return bool(self._days_in_rows) and not set.intersection(*map(set, self._days_in_rows))

    def is_of_the_day(self, record: Record) -> bool:
        if not self._has_several_days:
            return True
        days = self._spelling.possible_days("date", record.cells.get("date"))
        return not days or self.day in days

    def _expiry_in_row(self, record: Record) -> tuple[date | None, str]:
        symbol = symbol_of(record.cells.get("symbol", ""))
        if symbol and not self._choices.is_named(*_MAY_BE_DATES):
            return symbol.expiry, "symbol"
        for role in _MAY_BE_DATES:
            try:
                if expiry := self._spelling.day("expiry", record.cells.get(role)):
                    return expiry, role
            except AmbiguousDateError as error:
                raise InputError(f"line {record.line}: {error}") from None
            except InputError:  # The cell is no day of the calendar, which costs only its own quote.
                continue
        return None, ""

    @cached_property
    def contract_month(self) -> str | None:
        """Return the first expiry if all are months without a day, such as 202603, and no unit makes them counts."""
        cells = distinct_cells(self._records, *_MAY_BE_DATES)
        stated = {record.layout.units.get(role) for record in self._records for role in _MAY_BE_DATES}
        has_a_unit = "maturity" in self._choices.units or bool(stated & (PER_YEAR.keys() - {"months"}))
        return cells[0] if cells and not has_a_unit and all(map(is_a_month, cells)) else None

    def _is_a_count(self, cell: str) -> bool:
        try:
            return bool(_A_COUNT.fullmatch(cell)) and not self._spelling.possible_days("expiry", cell)
        except InputError:  # The digits look like a date, but are none.
            return False

    def counted(self, record: Record) -> Maturity | None:
        """Read a maturity that the row gives as a count of days or years, or as a tenor."""
        for role in ("days",) if self.contract_month else ("days", *_MAY_BE_DATES):
            cell = record.cells.get(role, "")
            if years := tenor_in_years(cell):
                return Maturity(None, years, role, "tenors")
            if cell and (role == "days" or self._is_a_count(cell)):
                unit = self._units.of_time(role, record)
                count = self._spelling.number("expiry", cell) or 0
                return Maturity(None, count / PER_YEAR[unit or "years"], role, unit or UNSTATED)
        return None

    def _between_dates(self, day: date, expiry: date, source: str) -> Maturity:
        return Maturity(expiry, years_between(day, expiry, self._given.get("at.day_count")), source, "dates")

    def maturity(self, record: Record) -> Maturity:
        """Return the maturity. Two dates beat a count, and the row beats `option.maturity` and then the remarks."""
        expiry, source = self._expiry_in_row(record)
        if expiry and self.day:
            return self._between_dates(self.day, expiry, source)
        if counted := self.counted(record):
            return counted._replace(expiry=expiry)
        if not expiry:
            given = self._given.get("option.maturity")
            expiry, source = dated("option.maturity", given), "option.maturity"
            if not expiry and isinstance(given, int | float):
                return Maturity(None, float(given), source, "years")
        if not expiry:
            expiry, source = self._expiry_of_section(record.section), "a title or the file's name"
        if not expiry:
            return Maturity(None, None, "", "")
        if not self.day and (days := self._days_in_stamps):
            raise InputError(
                f"its time stamps fall on days from {days[0]} to {days[-1]}. Give the day of the quotes with --date."
            )
        if not self.day:
            raise InputError(
                "it does not say of which day the quotes are. Add --date, as in --date 2026-06-19."
            )
        return self._between_dates(self.day, expiry, source)
