"""This module reads time stamps in UTC, and finds the day on which one falls at an exchange."""

import re
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?= ?(?:Z\b|UTC|\+00:?00))")
# Seconds since 1970, from 2001 on, and perhaps their thousandths, millionths or billionths.
_EPOCH = re.compile(r"([1-9][0-9]{9})(?:[0-9]{3}){0,3}(?:\.[0-9]*)?")
# Between these times in UTC, every major exchange that is open has the UTC date.
_SAME_DAY_FROM, _SAME_DAY_UNTIL = time(4), time(22)
# The midnights of Tokyo, China and India, in UTC.
_EASTERN_MIDNIGHTS = (time(15), time(16), time(18, 30))


def utc_moment_in(text: str) -> datetime | None:
    """Find the first moment that is written in ISO form and marked as UTC."""
    try:
        return datetime.fromisoformat(found[0]).replace(tzinfo=UTC) if (found := _ISO.search(text)) else None
    except ValueError:
        return None


def utc_moment(text: str) -> datetime | None:
    """Read a count of seconds since 1970, or of their fractions; or a moment in ISO form that is marked as UTC."""
    found = _EPOCH.fullmatch(text)
    return datetime.fromtimestamp(int(found[1]), UTC) if found else utc_moment_in(text)


def days_of(moment: datetime, zone: ZoneInfo | None, may_be_a_midnight: bool) -> list[date]:
    """Return the day of a moment at the exchange, or the two days that it may be if the zone is not known.

    Midnight in UTC is the usual way to store a plain date. An expiry may also be stored as a local midnight.
    """
    day, clock = moment.date(), moment.time()
    if clock == time(0):
        return [day]
    if zone:
        return [moment.astimezone(zone).date()]
    if clock < _SAME_DAY_FROM:
        return [day - timedelta(1), day]
    if clock >= _SAME_DAY_UNTIL or (may_be_a_midnight and clock in _EASTERN_MIDNIGHTS):
        return [day, day + timedelta(1)]
    return [day]
