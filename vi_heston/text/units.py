"""This module recognises the units of time that headings and titles state, and those that bare counts suggest."""

import re
from collections.abc import Collection, Iterable

from vi_heston.text.dates import plain

# The first pattern that fits decides. The last three are recognised only so that they can be refused.
_TIME_UNITS = {
    "years": r"(days?|d) ?/ ?(36[05]|252)|y|yrs?|years?|yearfrac\w*|jahren?|jahr|ans?|annees?|ann?os?|anni|annual\w*",
    "trading_days": r"(trading|business|working|bus) ?days?|handelstagen?|[bt]d",
    "days": r"d|days?|dte|tagen?|jours?|dias?|giorni|dagen",
    "weeks": r"w|wks?|weeks?|wochen?|semaines?|semanas?",
    "months": r"m|mos?|mths?|months?|monat(en?)?|mois|mes(es|i)?|maanden",
    "hours": r"h|hrs?|hours?|stunden?|heures?|horas?",
    "minutes": r"mins?|minut\w+",
    "seconds": r"ms|secs?|(milli)?seconds?",
    "quarters": r"qtrs?|quarters?",
}
_UNIT_WORDS = r"(?:(?:calendar|trading|business|working) )?[a-z]{3,}"
_TIME = r"(?:times?|maturit\w+|tenors?|expir\w+|terms?|(?:rest)?laufzeit\w*|t)"
# A number after the words, as in "Days to expiry: 30", makes them the label of that number.
_STATEMENT = re.compile(
    rf"\b{_TIME}(?:(?: are| is)?(?: given| measured)? in |: | ?[(\[])(?:in )?(?P<after>{_UNIT_WORDS})\b(?!\W*\d)"
    rf"|(?:^|\t)\W*(?P<before>{_UNIT_WORDS}) to (?:expiry|expiration|maturity)\b(?!\W*\d)"
)
_USUAL_MONTHS = {*range(1, 7), *range(8, 13), 15, 18, 24, 36, 48, 60}
# Each usual count of years beyond five comes with a shorter one that a list of years would have too.
_USUAL_YEARS = {7: 5, 10: 10, 12: 10, 15: 10, 20: 10, 25: 10, 30: 10}


def time_unit_named(text: str) -> str | None:
    """Return the unit of time that any word of the text names."""
    words = plain(text).replace("_", " ")
    return next((unit for unit, names in _TIME_UNITS.items() if re.search(rf"\b({names})\b", words)), None)


def time_unit_stated(titles: Iterable[str]) -> str | None:
    """Return the unit that the first title such as "Maturity in months" gives to a table's times."""
    statements = (found for title in titles for found in _STATEMENT.finditer(plain(title[:400])))
    return next(filter(None, (time_unit_named(s["after"] or s["before"]) for s in statements)), None)


def _is_a_run(counts: Collection[float], longest: int) -> bool:
    return max(counts) <= longest and set(counts) == set(range(1, len(set(counts)) + 1))


def are_usual_years(counts: Collection[float]) -> bool:
    """Return whether whole numbers are like 1, 2, 5, 10, and not like 1, 3, 6 or 7, 14, 30."""
    if 12 in counts and 15 not in counts:
        return False
    longer = [int(count) for count in counts if count > 5]
    return _is_a_run(counts, 10) or all(_USUAL_YEARS.get(count) in counts for count in longer)


def likely_time_units(counts: Collection[float]) -> tuple[str, ...]:
    """Return the units other than years that these counts may have, the likeliest first."""
    are_months = _is_a_run(counts, 24) or set(counts) <= _USUAL_MONTHS
    return ("months", "days", "weeks") if are_months else ("days", "months", "weeks")
