"""This module leaves out the quotes that a user does not want: by expiry, by moneyness, or by name."""

import re
from collections.abc import Callable, Collection
from dataclasses import replace
from datetime import date
from typing import Any

from vi_heston.errors import InputError, invalid
from vi_heston.io.input.chain.headings import type_named
from vi_heston.market.quotes import Chain, Quote
from vi_heston.problem.calendar import dated, years_between
from vi_heston.text.dates import tenor_in_years
from vi_heston.text.numbers import read_number

# A quote on the end of a range is inside it, although a tenor or a rounded number names that end only roughly.
_HALF_A_DAY, _ROUNDING = 0.5 / 365, 1e-9
_A_QUOTE = 'a line of the file, a symbol, or terms such as "put 95 2026-06-19"'

type Test = Callable[[Quote], bool]


def _number(value: Any) -> float | None:
    try:
        return read_number(str(value))
    except ValueError:
        return None


def _ends(value: Any) -> list[Any]:
    """Split LOW:HIGH or LOW,HIGH, of which either may be empty. One value is both ends."""
    ends = re.split("[:,]", value) if isinstance(value, str) else value
    ends = list(ends) if isinstance(ends, list | tuple) else [ends]
    return [
        None if end is None or not str(end).strip() else end for end in ends * (2 if len(ends) == 1 else 1)
    ]


def _range(flag: str, value: Any, read: Callable[[Any], float | None], example: str) -> tuple[float, float]:
    ends = _ends(value)
    numbers = [
        open_end if end is None else read(end) for end, open_end in zip(ends, (0, float("inf")), strict=False)
    ]
    if len(ends) != 2 or numbers[0] is None or numbers[1] is None or not numbers[0] <= numbers[1]:
        raise invalid(flag, value, f"a range LOW:HIGH, of which either end may be empty, such as {example}")
    return numbers[0], numbers[1]


def _within_expiries(value: Any, day: date | None, day_count: str | None) -> Test:
    def years(end: Any) -> float | None:
        if not (expiry := dated("--expiries", end)):
            return tenor_in_years(str(end)) or _number(end)
        if not day:
            raise InputError(f"--expiries has the date {expiry}, so give the day of the quotes with --date.")
        return years_between(day, expiry, day_count)

    low, high = _range("--expiries", value, years, "1M:1Y, 0.1:2 or 2026-03-20:2026-12-18")
    return lambda quote: low - _HALF_A_DAY <= (quote.maturity or 0) <= high + _HALF_A_DAY


def _within_moneyness(value: Any, spot: float) -> Test:
    low, high = _range("--moneyness", value, _number, "0.8:1.2 or 80%:120%")
    return lambda quote: low - _ROUNDING <= (quote.strike or 0) / spot <= high + _ROUNDING


def _has_term(word: str, name: Any) -> Test:
    if kind := type_named(word):
        return lambda quote: quote.type == kind
    if expiry := dated("--exclude", word):
        return lambda quote: quote.expiry == expiry
    if strike := _number(word):
        return lambda quote: abs((quote.strike or 0) - strike) <= _ROUNDING * strike
    raise InputError(f"--exclude {name} names no quote of the file. It must be {_A_QUOTE}.")


def _named(name: Any, chain: Chain) -> set[int]:
    """Return the indices of the quotes that have this line, this symbol, or all of these terms."""
    text = str(name).strip()
    found = {i for i, symbol in enumerate(chain.symbols) if symbol and symbol.split() == text.split()}
    if text.isascii() and text.isdigit() and not dated("--exclude", text):
        found = {index for index, quote in enumerate(chain.quotes) if quote.line == int(text)}
    elif text and not found:
        tests = [_has_term(word, name) for word in re.split(r"[\s,]+", text)]
        found = {index for index, quote in enumerate(chain.quotes) if all(test(quote) for test in tests)}
    if not found:
        raise InputError(f"--exclude {name} names no quote of the file. It must be {_A_QUOTE}.")
    return found


def selected(
    chain: Chain, expiries: Any, moneyness: Any, exclude: Collection[Any], day_count: str | None
) -> Chain:
    """Give each unwanted quote the status that says why it is left out."""
    names = [exclude] if isinstance(exclude, str | int) else exclude
    excluded = set[int]().union(*(_named(name, chain) for name in names))
    ranges = {
        "outside the expiries": None
        if expiries is None
        else _within_expiries(expiries, chain.date, day_count),
        "outside the moneyness": None if moneyness is None else _within_moneyness(moneyness, chain.spot),
    }

    def status(index: int, quote: Quote) -> str:
        outside = (status for status, is_within in ranges.items() if is_within and not is_within(quote))
        return "left out" if index in excluded else next(outside, "ok")

    quotes = [replace(q, status=status(i, q)) if q.status == "ok" else q for i, q in enumerate(chain.quotes)]
    return replace(chain, quotes=quotes)
