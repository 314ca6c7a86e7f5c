"""This module refuses lists whose commas may be inside their numbers, as in [1,195.25, 1,300] or [0,25, 0,5]."""

import math
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from vi_heston.errors import InputError, shown

_FLAT_LIST = re.compile(r"\[([^\[\]]*+)\]")
_TIGHT_PAIR = re.compile(r"(?<![\w.])([+-]?[0-9]{1,3}),(?=([0-9]{3}(?:\.[0-9]+)?)(?![0-9]))")
_LEADING_ZERO = re.compile(r"(?<![\w.])(?:0|[1-9][0-9]*+),0[0-9]")
_NUMBER_WITH_COMMAS = re.compile(r"[+-]?[0-9]++(,[0-9]{3}(,[0-9]{3})++|,[0-9]++)?(\.[0-9]++)?%?")
# A joined number within this factor of the strike is more likely meant than its two parts.
_NEAR_STRIKE_FACTOR = 5
_ADVICE = (
    "Write numbers with a decimal point and no thousands mark, and put a space after each comma of a list."
)


class _BeforeThreeDigits(int):
    """This marks a whole number that was followed by a comma and three digits without a space.

    Only the strike can tell whether that comma separates thousands or list items.
    """


def _has_inner_commas(items: str) -> bool:
    if _LEADING_ZERO.search(items):
        return True
    # A list is suspect if only some commas have a space after them, and splitting at every comma gives numbers that
    # are not monotone.
    spaced = re.split(r",\s++", items.strip().removesuffix(","))
    if len(spaced) < 2 or not all(map(_NUMBER_WITH_COMMAS.fullmatch, spaced)):
        return False
    parts = [float(part.removesuffix("%")) for number in spaced for part in number.split(",")]
    return len(parts) > len(spaced) and sorted(parts) not in (parts, parts[::-1])


def require_plain_commas(code: str, source: str) -> None:
    """Refuse a list with commas inside its numbers. `code` is TOML without strings and comments."""
    for found in _FLAT_LIST.finditer(code):
        if _has_inner_commas(found[1]):
            raise InputError(
                f"{source} has an ambiguous list, {shown(' '.join(found[0].split()))}: some of its commas "
                f"seem to be inside numbers. {_ADVICE}"
            )


def mark_tight_commas(value: Any, code: str) -> None:
    """Mark, in place, the list items that `code` may have meant as the thousands of the next item."""
    pairs = {(int(first), float(second)) for first, second in _TIGHT_PAIR.findall(code)}
    pending = [value] if pairs else []
    while pending:
        if isinstance(item := pending.pop(), dict):
            pending += item.values()
        elif isinstance(item, list):
            for index, (first, second) in enumerate(pairwise(item)):
                if type(first) is int and isinstance(second, int | float) and (first, second) in pairs:
                    item[index] = _BeforeThreeDigits(first)


def require_no_thousands(key: str, amounts: Any, strike: float) -> None:
    """Refuse [1,250] where the strike is near 1250, and allow [95,105] where it is near 100."""
    for first, second in pairwise(amounts) if isinstance(amounts, Sequence) else ():
        if isinstance(first, _BeforeThreeDigits) and first > 0:
            joined = 1000 * first + second
            if abs(math.log(joined / strike)) < math.log(_NEAR_STRIKE_FACTOR):
                raise InputError(
                    f"{key} = {shown(amounts)} is ambiguous: {first},{second} may be the one number "
                    f"{shown(joined)}. {_ADVICE}"
                )
