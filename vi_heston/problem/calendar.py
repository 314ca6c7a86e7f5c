"""This module turns each date that stands for a time into the years from `at.date`, by `at.day_count`."""

import calendar
import re
from collections.abc import Iterator, Mapping
from datetime import date
from typing import Any

from vi_heston.errors import InputError, invalid, shown
from vi_heston.text.dates import AmbiguousDateError, Order, order_shown, read_date

DAY_COUNTS = ("actual/365", "actual/360", "actual/365.25", "actual/actual", "30/360", "30e/360")
DAY_COUNT = "one of " + ", ".join(f'"{name}"' for name in DAY_COUNTS)
# These words may follow each name. Any other, as in 30E/360 (ISDA) or Actual/Actual (Bond), is another convention.
_QUALIFIERS = {
    "actual/365": ("f", "fixed"),
    "actual/360": ("f", "fixed"),
    "actual/365.25": ("f", "fixed"),
    "actual/actual": ("isda", "historical"),
    "30/360": ("bondbasis", "isda"),
    "30e/360": ("eurobondbasis",),
}
TIME_KEYS = ("option.maturity", "option.exercise_start", "option.exercise_times", "at.time")
"""Each holds a time or a list of times. The model's numbers hold theirs in pairs [time, value]."""


def day_count_named(text: Any) -> Any:
    """Return our name for a day count, such as actual/365 for ACT/365F and Actual365Fixed."""
    if not isinstance(text, str):
        return text
    key = re.sub("act(ual)?|^a(?=3)", "actual", re.sub(r"[^a-z0-9.]", "", text.lower()))
    spellings = {
        name.replace("/", "") + word: name for name, words in _QUALIFIERS.items() for word in ("", *words)
    }
    return spellings.get(key, text)


def years_between(start: date, end: date, day_count: str | None = None) -> float:
    """Return the year fraction. actual/actual is ISDA's, 30/360 the bond basis, and 30e/360 the Eurobond basis."""
    if day_count == "actual/actual":
        places = [(day.timetuple().tm_yday - 1) / (365 + calendar.isleap(day.year)) for day in (start, end)]
        return end.year - start.year + (places[1] - places[0])
    if day_count in ("30/360", "30e/360"):
        first = min(start.day, 30)
        last = min(end.day, 30) if first == 30 or day_count == "30e/360" else end.day
        return (360 * (end.year - start.year) + 30 * (end.month - start.month) + last - first) / 360
    return (end - start).days / float((day_count or "actual/365").removeprefix("actual/"))


def dated(key: str, value: Any, order: Order | None = None) -> date | None:
    """Return the date that a value spells, or None if it is no date. An error names the key."""
    try:
        return read_date(value, order)
    except ValueError as fault:
        kind = AmbiguousDateError if isinstance(fault, AmbiguousDateError) else InputError
        raise kind(f"{key} = {shown(value)} {fault}.") from None


def _is_pair(item: Any) -> bool:
    return isinstance(item, list | tuple) and len(item) == 2


def _timed(tables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any, list[Any]]]:
    """Yield each key that holds times, its value, and those times."""
    for name, value in tables.items():
        key = f"{prefix}{name}"
        is_list = isinstance(value, list | tuple)
        if isinstance(value, Mapping):
            yield from _timed(value, f"{key}.") if key.count(".") < 2 else ()
        elif key in TIME_KEYS:
            yield key, value, list(value) if is_list else [value]
        elif (
            is_list
            and key.startswith("model.")
            and key.count(".") == ("parameters." in key) + 1
            and all(map(_is_pair, value))
        ):
            yield key, value, [time for time, _ in value]


def _with_times(value: Any, times: list[Any]) -> Any:
    if not isinstance(value, list | tuple):
        return times[0]
    return [[time, item[1]] if _is_pair(item) else time for item, time in zip(value, times, strict=True)]


def _still_to_come(key: str, value: Any, is_past: list[bool], start: date) -> Any:
    """Drop the past entries of a schedule that begins before `at.date`, and refuse any other past time."""
    if not any(is_past):
        return value
    if key == "option.exercise_start":
        return 0.0
    if isinstance(value, list) and key != "at.time":
        left = [item for item, past in zip(value, is_past, strict=True) if not past]
        if left or key == "model.cash_dividends":
            return left
    raise InputError(f"{key} has passed: at.date is {start}.")


def in_years(tables: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
    """For each key that holds a date, return its value with ISO dates, and with years."""
    at = tables.get("at")
    timed = list(_timed(tables))
    found = {}
    at = dict(at or {}) if isinstance(at, Mapping) or hasattr(at, "day_count") else {}
    order = order_shown(
        t for t in [at.get("date"), *(t for *_, ts in timed for t in ts)] if isinstance(t, str)
    )
    if start := dated("at.date", at.get("date"), order):
        found["at.date"] = (start.isoformat(), start.isoformat())
    elif at.get("date") is not None:
        raise invalid("at.date", at["date"], "a date, such as 2026-06-19")
    for key, value, times in timed:
        dates = [dated(key, time, order) for time in times]
        if not any(dates):
            continue
        if not start:
            raise InputError(
                f"{key} has the date {next(filter(None, dates))}, so give at.date, the day of the valuation; "
                "or write a time in years."
            )
        if (day_count := day_count_named(at.get("day_count"))) not in (None, *DAY_COUNTS):
            raise invalid("at.day_count", day_count, DAY_COUNT)
        written = [day.isoformat() if day else time for day, time in zip(dates, times, strict=True)]
        years = [
            years_between(start, day, day_count) if day else time
            for day, time in zip(dates, times, strict=True)
        ]
        is_piece = key.startswith("model.") and key not in (
            "model.rate",
            "model.dividend",
            "model.cash_dividends",
        )
        is_past = [day is not None and (day < start or (is_piece and day == start)) for day in dates]
        found[key] = (
            _with_times(value, written),
            _still_to_come(key, _with_times(value, years), is_past, start),
        )
    return found


def with_dates(value: Any, written: Any, years: Any) -> Any:
    """Put back the dates that `in_years` found, unless the times have changed since. A fit changes only amounts."""
    if value == years:
        return written
    if not (isinstance(value, list) and isinstance(years, list) and all(map(_is_pair, value))):
        return value
    if [time for time, _ in value] != [time for time, _ in years]:
        return value
    past = len(written) - len(value)
    return written[:past] + _with_times(value, [time for time, _ in written[past:]])
