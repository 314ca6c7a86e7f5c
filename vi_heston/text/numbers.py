"""This module reads numbers as people type them. A spelling with two readings is refused, never guessed."""

import re
import unicodedata

_DASHES = str.maketrans(dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-"))
_PLAIN = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]{1,4})?", re.IGNORECASE)
_ONE_GROUP = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = re.compile(
    r"(?P<whole>[+-]?[1-9][0-9]{0,2}(?P<mark>[., '\u2019])[0-9]{3}((?P=mark)[0-9]{3})*)"
    r"((?!(?P=mark))[.,](?P<fraction>[0-9]+))?"
)


def _tidy(text: str) -> tuple[str, bool]:
    """Return the digits, and whether a percent sign follows them."""
    if not text.isascii():
        # Superscripts and fractions are left to be refused: NFKC would turn 10 squared into 102.
        text = "".join(
            c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text
        )
        text = text.translate(_DASHES).replace("\u200b", "")
    text = text.strip()
    return text.removesuffix("%").rstrip(), text.endswith("%")


def shown_mark(text: str, is_small: bool) -> str | None:
    """Return the decimal mark that a number shows its writer to use. One that `is_small` has no thousands."""
    digits, _ = _tidy(text)
    if is_small or not _ONE_GROUP.fullmatch(digits):
        if _PLAIN.fullmatch(digits.replace(",", ".")):
            return next((mark for mark in ".," if mark in digits), None)
        if grouped := _GROUPED.fullmatch(digits):
            return (
                digits[grouped.end("whole")]
                if grouped["fraction"]
                else {".": ",", ",": "."}.get(grouped["mark"])
            )
    return None


def has_two_readings(text: str) -> bool:
    """Return whether the mark may part either thousands or decimals, as in 1.250 and 1,250."""
    return bool(_ONE_GROUP.fullmatch(_tidy(text)[0]))


def _with_a_point(digits: str, sheet_mark: str | None) -> str:
    mark = sheet_mark or "."
    if _ONE_GROUP.fullmatch(digits):
        if mark not in digits:
            whole, part = re.split("[.,]", digits)
            raise ValueError(f"is ambiguous: write {whole}{part} or {whole}{mark}{part}")
    elif sheet_mark and (grouped := _GROUPED.fullmatch(digits)):
        return f"{grouped['whole'].replace(grouped['mark'], '')}.{grouped['fraction'] or 0}"
    if "," in digits and mark == "." and re.fullmatch(r"[0-9+\-., ]+", digits):
        raise ValueError("has a comma: write a number with a decimal point, and a list in [brackets]")
    return digits.replace(mark, ".")


def read_number(text: str, *, sheet_mark: str | None = None, percent: bool = True) -> int | float | None:
    """Return the number in the text, or None. A ValueError says why one cannot be trusted.

    `sheet_mark` is the decimal mark of the spreadsheet that the text is a cell of. Outside one, digits
    may not be grouped, since 90,100.5 is more likely a list.
    """
    if sheet_mark != "," and text.isascii() and text.replace(".", "", 1).isdigit():
        return float(text) if "." in text or len(text) > 19 else int(text)
    digits, is_percent = _tidy(text)
    digits = _with_a_point(digits, sheet_mark)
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
