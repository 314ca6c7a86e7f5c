"""This module reads dates as people write them. One with two readings is refused, unless others settle it."""

import re
import unicodedata
from collections.abc import Iterable
from datetime import date, datetime, timedelta
from functools import lru_cache
from typing import Any, Literal

from vi_heston.errors import InputError

type Order = Literal["day first", "month first"]

# The starts of the months' names in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = (
    *("jan|ene|gen", "feb|fev", "mar|mae|mrz|mrt", "apr|avr|abr", "may|mai|mag|mei", "jun|juin|giu"),
    *("jul|juil|lug", "aug|aou|ago", "sep|set", "oct|okt|ott|out", "nov", "dec|dez|dic"),
)
_NAME = rf"(?P<name>(?:{'|'.join(_MONTHS)})[a-z]{{0,7}})\.?"
_YEAR, _GAP = r"'?(?P<year>\d{4}|\d\d)", r"(?:[ ,./-]{0,3}|[ ,.]{1,2}de )"
SLASHED = re.compile(r"(?<![\w./-])(?P<first>\d\d?)([/-])(?P<second>\d\d?)\2(?P<year>\d{4}|\d\d)(?![\d/])")
_PATTERNS = [
    re.compile(rf"(?<![a-z\d.]){pattern}(?!\d|\.\d)")
    for pattern in (
        r"(?P<year>\d{4})(?P<mark>[-/._])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
        r"(?P<year>\d{4}) ?\u5e74 ?(?P<month>\d\d?) ?\u6708 ?(?P<day>\d\d?) ?\u65e5?",
        r"(?P<year>(?:19|20|21)\d\d)(?P<month>[01]\d)(?P<day>[0-3]\d)",
        r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4}|\d\d)",
        rf"(?P<day>\d\d?)(?:st|nd|rd|th|er)?{_GAP}{_NAME}{_GAP}{_YEAR}",
        rf"{_NAME}{_GAP}(?P<day>\d\d?)(?:st|nd|rd|th)?[ ,./-]{{1,3}}{_YEAR}",
    )
] + [SLASHED]
# A weekday before a date, and a time of day after it.
_BEFORE, _AFTER = (
    re.compile(r"([a-z]{2,12}[.,]{0,2} )?"),
    re.compile(r"([t ,]+(at )?\d\d?:\d\d.*| ?\(\w{1,12}\))?"),
)
_LONGEST = 400
# Spreadsheets count days from here. Counts in this range are 1982 to 2091, and no maturity in years or days.
_SERIAL_ORIGIN, _SERIALS = date(1899, 12, 30), range(30_000, 70_000)
_TENOR = re.compile(r"(\d+(?:[.,]\d+)?)[ -]?(d|days?|w|wks?|weeks?|m|mos?|mths?|months?|y|yrs?|years?)")
PER_YEAR = {"years": 1, "months": 12, "weeks": 365 / 7, "days": 365, "trading_days": 252, "hours": 365 * 24}
_MONTH_AND_YEAR = re.compile(
    r"((19|20)\d\d[-/.]?|[2-4]\d)(0[1-9]|1[0-2])"
    r"|0[1-9][-/.]\d\d|(0?[1-9]|1[0-2])([-/.](19|20)|/)\d\d"
    rf"|{_NAME}[ /-]?{_YEAR}"
)


class AmbiguousDateError(InputError):
    """This is raised for a date or a time stamp that may be either of two days."""


def plain(text: str) -> str:
    """Return the text in small letters, without accents."""
    return "".join(c for c in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(c))


def order_shown(texts: Iterable[str]) -> Order | None:
    """Return the order that dates such as 25/12/2026 show, if all agree."""
    pairs = {(int(m["first"]) > 12, int(m["second"]) > 12) for text in texts for m in SLASHED.finditer(text)}
    has_day_first, has_month_first = (True, False) in pairs, (False, True) in pairs
    return None if has_day_first == has_month_first else "day first" if has_day_first else "month first"


def order_giving(day: date, texts: Iterable[str]) -> Order | None:
    """Return the order in which a date such as 3/4/2025, among the texts, is this day; if only one order gives it."""
    pairs = {(int(m["first"]), int(m["second"])) for text in texts for m in SLASHED.finditer(text)}
    is_day_first, is_month_first = (day.day, day.month) in pairs, (day.month, day.day) in pairs
    return None if is_day_first == is_month_first else "day first" if is_day_first else "month first"


def _date(found: re.Match[str], order: Order | None) -> date:
    parts = found.groupdict()
    year = int(parts["year"]) + (0 if len(parts["year"]) == 4 else 2000 if int(parts["year"]) < 80 else 1900)
    if "first" in parts:
        first, second = int(parts["first"]), int(parts["second"])
        if not order and first != second and max(first, second) <= 12:
            raise AmbiguousDateError(
                f"is ambiguous: write {year}-{first:02}-{second:02} or {year}-{second:02}-{first:02}"
            )
        is_day_first = order == "day first" if order else first > 12
        day, month = (first, second) if is_day_first else (second, first)
    else:
        day, name = int(parts["day"]), parts.get("name")
        month = (
            next(i for i, own in enumerate(_MONTHS, 1) if re.match(own, name))
            if name
            else int(parts["month"])
        )
    try:
        return date(year, month, day)
    except ValueError:
        raise ValueError("is not a day of the calendar") from None


def has_a_date(text: str) -> bool:
    """Return whether the text holds a date, even one that cannot be read."""
    return len(text) > 5 and any(pattern.search(plain(text[:_LONGEST])) for pattern in _PATTERNS)


def is_a_month(text: str) -> bool:
    """Return whether the text may be a month without a day, such as 202603, 2603, 03/2026 or Mar 26."""
    return bool(_MONTH_AND_YEAR.fullmatch(plain(text[:_LONGEST]).strip()))


def dates_in(text: str, order: Order | None = None) -> list[tuple[int, date]]:
    """Return the dates anywhere in a line, each with its place in the line's `plain` form."""
    line, found, end = plain(text[:_LONGEST]), [], 0
    for match in sorted((m for pattern in _PATTERNS for m in pattern.finditer(line)), key=re.Match.start):
        if match.start() >= end:
            found.append((match.start(), _date(match, order)))
            end = match.end()
    return found


@lru_cache(4096)
def _read(text: str, order: Order | None) -> date | None:
    line = plain(text).strip()
    for pattern in _PATTERNS:
        found = pattern.search(line)
        if found and _BEFORE.fullmatch(line[: found.start()]) and _AFTER.fullmatch(line[found.end() :]):
            return _date(found, order)
    return None


def read_date(value: Any, order: Order | None = None) -> date | None:
    """Return the date that the whole value is, or None. A ValueError says why one cannot be trusted."""
    if isinstance(value, date):
        return value.date() if isinstance(value, datetime) else value
    if isinstance(value, str) or (type(value) is int and 19_000_000 < value < 22_000_000):
        return _read(str(value), order) if len(str(value)) < 60 else None
    return None


def serial_date(text: str) -> date | None:
    """Read a date that a spreadsheet saved as its count of days, such as 46059."""
    found = re.fullmatch(r"([0-9]{5})([.,][0-9]*)?", text.strip())
    return _SERIAL_ORIGIN + timedelta(int(found[1])) if found and int(found[1]) in _SERIALS else None


def tenor_in_years(text: str) -> float | None:
    """Read a tenor such as 6M, 2W or 1.5 years. A month is a twelfth of a year, and a year has 365 days."""
    if len(text) > 20 or not (found := _TENOR.fullmatch(text.strip().lower())):
        return None
    unit = next(name for name in PER_YEAR if name[0] == found[2][0])
    return float(found[1].replace(",", ".")) / PER_YEAR[unit]
