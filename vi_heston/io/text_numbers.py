"""Numbers as people type them. A spelling with two readings is refused, never guessed."""

import re
import unicodedata
from collections.abc import Iterable

_DASHES = str.maketrans(dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-"))
_PLAIN = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]{1,4})?", re.IGNORECASE)
_ONE_GROUP = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = re.compile(
    r"(?P<whole>[+-]?[1-9][0-9]{0,2}(?P<mark>[., '\u2019])[0-9]{3}((?P=mark)[0-9]{3})*)"
    r"((?!(?P=mark))[.,](?P<fraction>[0-9]+))?"
)


def _tidy(text: str) -> tuple[str, bool]:
    """The digits, and whether a percent sign follows them."""
    if not text.isascii():
        # Superscripts and fractions are left to be refused: NFKC would turn 10 squared into 102.
        text = "".join(
            c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text
        )
        text = text.translate(_DASHES).replace("\u200b", "")
    text = text.strip()
    return text.removesuffix("%").rstrip(), text.endswith("%")


def has_decimal_commas(cells: Iterable[str]) -> bool:
    """Whether more of these numbers can only have a decimal comma than can only have a decimal point."""
    lead = 0
    for cell in cells:
        digits, _ = _tidy(cell)
        if not _ONE_GROUP.fullmatch(digits) and _PLAIN.fullmatch(digits.replace(",", ".")):
            lead += ("," in digits) - ("." in digits)
    return lead > 0


def _with_a_point(digits: str, decimal_comma: bool) -> str:
    if _ONE_GROUP.fullmatch(digits):
        if ("," in digits) != decimal_comma:
            whole, part = re.split("[.,]", digits)
            mark = "," if decimal_comma else "."
            raise ValueError(f"is ambiguous: write {whole}{part} or {whole}{mark}{part}")
    elif (grouped := _GROUPED.fullmatch(digits)) and (
        decimal_comma or digits.count(",") < 2 or "." in digits
    ):
        return f"{grouped['whole'].replace(grouped['mark'], '')}.{grouped['fraction'] or 0}"
    if "," in digits and not decimal_comma and re.fullmatch(r"[0-9+\-., ]+", digits):
        raise ValueError("has a comma: write a number with a decimal point, and a list in [brackets]")
    return digits.replace(",", ".") if decimal_comma else digits


def read_number(text: str, *, decimal_comma: bool = False, percent: bool = True) -> int | float | None:
    """The number in the text, or None. A ValueError says what is wrong with one that cannot be trusted."""
    digits, is_percent = _tidy(text)
    digits = _with_a_point(digits, decimal_comma)
    if not _PLAIN.fullmatch(digits):
        return None
    if not is_percent:
        # A seed has more digits than a float.
        return int(digits) if re.fullmatch("[+-]?[0-9]{1,19}", digits) else float(digits)
    if not percent:
        raise ValueError("cannot be a percentage: write the value itself")
    # Moving the exponent gives exactly the float of 0.07, which 7 / 100 need not.
    mantissa, _, exponent = digits.lower().partition("e")
    return float(f"{mantissa}e{int(exponent or 0) - 2}")
