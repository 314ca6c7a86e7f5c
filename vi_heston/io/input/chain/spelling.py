"""This module reads a chain's numbers and dates by the conventions that the file as a whole shows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import lru_cache
from typing import Self
from zoneinfo import ZoneInfo

from vi_heston.errors import InputError
from vi_heston.io.input.chain.headings import QUOTED
from vi_heston.io.input.chain.layout import Record, Records, is_nothing
from vi_heston.io.input.chain.remarks import labelled_dates
from vi_heston.io.input.chain.symbols import symbol_of
from vi_heston.problem.calendar import dated
from vi_heston.text.dates import AmbiguousDateError, Order, order_giving, order_shown, serial_date
from vi_heston.text.numbers import has_two_readings, read_number
from vi_heston.text.table import Table
from vi_heston.text.time_stamps import days_of, utc_moment, utc_moment_in

_NUMERIC = ("strike", *QUOTED, "maturity", "days", "spot", "spot_bid", "spot_ask", "forward")
_CURRENCY = re.compile(r"(R|US)?\$|[\u20ac\u00a3\u00a5]|\b(USD|EUR|GBP|CHF)\b")


def distinct_cells(records: Sequence[Record], *roles: str) -> list[str]:
    return list(
        dict.fromkeys(record.cells[role] for record in records for role in roles if role in record.cells)
    )


def _zone_shown(found: Records) -> ZoneInfo | None:
    """Return the time zone that the symbols imply: New York for the OSI, and UTC for coin exchanges."""
    symbols = filter(None, (symbol_of(record.cells.get("symbol", "")) for record in found.records))
    symbol = next(symbols, None)
    return symbol and ZoneInfo("UTC" if symbol.is_of_a_coin else "America/New_York")


def _one_day(cell: str, days: Sequence[date]) -> date | None:
    if days[1:]:
        raise AmbiguousDateError(
            f"the time stamp {cell[:60]!r} is ambiguous: it falls on {days[0]} or on {days[1]}, depending on the "
            "exchange's time zone. Give that zone, as in --timezone America/New_York or --timezone Europe/Berlin."
        )
    return days[0] if days else None


@dataclass(frozen=True)
class Spelling:
    mark: str | None
    """This is the decimal mark."""
    order: Order | None
    zone: ZoneInfo | None

    @classmethod
    def of(cls, table: Table, found: Records, name: str, day: date | None, zone: ZoneInfo | None) -> Self:
        """Find the file's conventions. `day` and `zone` are the user's, and `name` is the file's."""
        numbers = (
            (_CURRENCY.sub("", cell), role != "strike" and cell[:1] == "0")
            for role in _NUMERIC
            for cell in distinct_cells(found.records, role)
        )
        cells = {cell for rows in table.sheets.values() for _, row in rows for cell in row}
        order = order_shown([name, *(cell for cell in cells if "/" in cell or "-" in cell[1:])])
        if day and not order:
            order = order_giving(day, [name, *found.titles, *distinct_cells(found.records, "date")])
        return cls(table.decimal_mark(numbers), order, zone or _zone_shown(found))

    def number(self, role: str, cell: str | None) -> float | None:
        """Return the number, or None for an empty cell. An unreadable one raises its quote's status."""
        if cell is None or is_nothing(cell):
            return None
        digits = _CURRENCY.sub("", cell).strip()
        if self.mark and has_two_readings(digits):
            digits = digits.replace(",."[self.mark == ","], "")
        try:
            number = read_number(
                digits, sheet_mark=self.mark or ".", percent=role in ("implied_volatility", "strike")
            )
        except ValueError:
            number = None
        if number is None or not abs(number) < 1e15:
            raise ValueError(f"unreadable {role.replace('_', ' ')}")
        return float(number)

    def number_or_none(self, role: str, cell: str | None) -> float | None:
        try:
            return self.number(role, cell)
        except ValueError:
            return None

    @lru_cache(4096)  # noqa: B019 (instances are small values)
    def possible_days(self, role: str, cell: str | None) -> list[date]:
        """Return the cell's date, or the two on which a time stamp may fall, or none."""
        if cell and (moment := utc_moment(cell)):
            return days_of(moment, self.zone, may_be_a_midnight=role == "expiry")
        day = cell and (serial_date(cell) or dated(f"the {role}", cell, self.order))
        return [day] if day else []

    def day(self, role: str, cell: str | None) -> date | None:
        return _one_day(cell or "", self.possible_days(role, cell))

    def dates_in(self, remark: str, *kinds: str) -> list[date]:
        """Return a remark's dates of these kinds, which are those of `labelled_dates`."""
        try:
            days = [day for kind, day in labelled_dates(remark, self.order) if kind in kinds]
        except ValueError as fault:
            raise InputError(f"the date in {remark[:60]!r} {fault}.") from None
        if (moment := utc_moment_in(remark)) and days == [moment.date()]:
            return [_one_day(remark, days_of(moment, self.zone, "expiry" in kinds)) or days[0]]
        return days
