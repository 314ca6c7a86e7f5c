"""This module unfolds a grid of volatilities, with strikes along one side and expiries along the other, into rows."""

import re
from collections.abc import Sequence
from itertools import pairwise

from vi_heston.errors import InputError
from vi_heston.io.input.chain.headings import TIMES, heading_of, words_of
from vi_heston.io.input.chain.layout import is_nothing
from vi_heston.text.dates import has_a_date, tenor_in_years
from vi_heston.text.table import HEADER_SEARCH, Row, filled_length
from vi_heston.text.units import time_unit_named

_NUMBER = re.compile(r"[$\u20ac\u00a3]?[\d.,' ]*\d ?%?|atm", re.IGNORECASE)
_DELTA = re.compile(r"\d\d ?(d|delta|\u0394)? ?(p|c|put|call|rr|bf)|\d\d ?delta", re.IGNORECASE)
_VOLATILITIES = re.compile(r"\b(vols?|volatilit\w+|i ?vs?|ivols?|smile|skew)\b")
_PRICES = re.compile(r"\b(prices?|premi\w+|values?|preise?|prix|precios?)\b")
_OTHER_ENTRIES = re.compile(
    r"\b(variances?|deltas?|gammas?|vegas?|thetas?|open interest|volumes?|leverage)\b"
)
_OTHER_VOLATILITIES = re.compile(
    r"\b(local|(?<!log )normal|bachelier|total) (implied )?(vol(?!ume)|variance)\w*"
)
# These speak of the underlying, of the strikes or of one number, and not of the entries.
_ASIDES = re.compile(
    r"\b(spot|underlying|stock|share|strike|exercise|forward|index) (price|value)s?\b|\b(price|value|volume) \d+"
)
_OF_THE_FORWARD = re.compile(r"of (the )?(forward|fwd)|\bk ?/ ?f\b|(forward|fwd)\W*moneyness|\batmf\b")
# Volatilities that rise with the maturity at every strike seldom span this factor. Prices and total variances do.
_WIDEST_RISE = 4
# A grid's strikes reach to within this factor of the spot.
_REACH = 1.25


def is_a_time(cell: str) -> bool:
    return tenor_in_years(cell) is not None or has_a_date(cell)


def _is_a_label(cell: str) -> bool:
    return is_a_time(cell) or bool(_NUMBER.fullmatch(cell) or _DELTA.fullmatch(cell))


def _named_first(corner: str) -> str | None:
    """Return the role of the rows, which the first word of a corner such as "strike / expiry" names."""
    roles = (heading_of(word).role or "strike" * (word == "moneyness") for word in words_of(corner))
    return next((role for role in roles if role in ("strike", *TIMES)), None)


def _has_expiries_down(corner: str, down: Sequence[str], across: Sequence[str]) -> bool:
    if any(map(is_a_time, down)) != any(map(is_a_time, across)):
        return any(map(is_a_time, down))
    if role := _named_first(corner):
        return role in TIMES
    raise InputError(
        "it seems to be a grid, but does not say which side has the strikes. Write strike or maturity in its "
        "corner, whichever the first column holds."
    )


def _grow_like_prices(by_strike: Sequence[Sequence[str]]) -> bool:
    """Return whether the entries rise with the maturity at every strike, and by far more than volatilities do."""
    rows = [[float(c.replace(",", ".")) for c in row if re.fullmatch(r"\d*[.,]?\d+", c)] for row in by_strike]
    steps = [later - earlier for row in rows for earlier, later in pairwise(row)]
    if not steps or min(steps) < 0 or max(steps) == 0:
        return False
    numbers = [number for row in rows for number in row]
    return max(numbers) > _WIDEST_RISE * min(numbers)


def _quantity(title: str, by_strike: Sequence[Sequence[str]]) -> str:
    """Return a heading for the grid's entries, which are volatilities unless its title says that they are prices.

    A percent sign in the title may belong to the strikes, so it counts only if the entries are 1 or more.
    """
    words = _ASIDES.sub("", " ".join(words_of(title)))
    names_volatilities = _VOLATILITIES.search(words)
    if other := _OTHER_VOLATILITIES.search(words) or (
        not names_volatilities and _OTHER_ENTRIES.search(words)
    ):
        raise InputError(
            f"its grid's title speaks of {other[0]!r}. Only Black's implied volatilities and prices are read: "
            "convert the entries, or if they are such, write the title Implied volatilities."
        )
    if not names_volatilities and _PRICES.search(words):
        return "price"
    if not names_volatilities and _grow_like_prices(by_strike):
        raise InputError(
            "its grid's entries grow with the maturity as prices or total variances do. Say what they are in a "
            "title above it: Call prices, Put prices or Implied volatilities."
        )
    entries = [cell for row in by_strike for cell in row]
    is_in_percent = re.search("%|percent", title.lower()) and not any(
        cell.startswith(("0", ".")) for cell in entries
    )
    return "implied volatility (%)" if is_in_percent else "implied volatility"


def _strike_heading(title: str, labels: Sequence[str]) -> str:
    if _OF_THE_FORWARD.search(title.lower()):
        return "strike (% of forward)"
    if re.search(r"\b(log|ln)\W*(moneyness|strike|k\b)", title.lower()):
        return "strike (log)"
    if not re.search(r"moneyness|\bk ?/ ?s\b|of (the )?spot|strike\W*(in )?%", title.lower()):
        return "strike"
    return "strike (%)" if any(re.match(r"\d\d", label) for label in labels) else "strike (moneyness)"


def _time_heading(corner: str, has_expiries_down: bool) -> str:
    """Return a heading for the expiries, with the unit that the corner states."""
    if has_expiries_down and heading_of(corner).role in TIMES:
        return corner
    # Outside brackets, a letter such as M is a symbol and not a unit.
    unit = time_unit_named(re.sub(r"(?<![(\[])\b\w\b", "", corner))
    return f"maturity ({unit})" if unit else "maturity"


def _require_strikes(title: str, corner: str, labels: Sequence[str]) -> None:
    """Refuse a grid by delta. A title may use that word for something else if the corner names the strikes."""
    names_strikes = any(word == "moneyness" or heading_of(word).role == "strike" for word in words_of(corner))
    named = (
        text
        for text in (corner, "" if names_strikes else title)
        if {"delta", "deltas", "\u03b4"} & {*words_of(text)}
    )
    if delta := next(filter(_DELTA.fullmatch, labels), None) or next(named, None):
        raise InputError(
            f"its grid is by delta, as in {delta[:60]!r}. Only strikes and moneyness are read, so convert the deltas "
            "and write strike in the corner."
        )


def _require_one_header(corner: str, across: Sequence[str], body: Sequence[Row]) -> None:
    """Refuse a second grid, whose rows would be read under the first one's header. A plain repeat is allowed."""
    for (_, above), (line, cells) in pairwise([(0, [corner]), *body]):
        label, *others = cells[: filled_length(cells)] or [""]
        if not others or _is_a_label(label) or not all(map(_is_a_label, others)):
            continue
        are_times = len(others) > 1 and all(map(is_a_time, others))
        is_a_header = (
            label in ("", corner) or others == across or are_times or (others[1:] and _named_first(label))
        )
        is_a_repeat = label == corner and others == across and any(map(_is_a_label, above[:1]))
        if is_a_header and not is_a_repeat:
            raise InputError(
                f"line {line} is the header of a second grid. Give each a file of its own, or join them under one "
                "header."
            )


def _corner_place(header: Sequence[str]) -> int:
    """Return the column of the corner. A blank corner stands just before the first label."""
    first = next((place for place, cell in enumerate(header) if cell), 0)
    return first - 1 if first and _is_a_label(header[first]) else first


def unfolded(rows: Sequence[Row]) -> list[Row] | None:
    """Return the titles, a header and one row for each entry of the grid; or None if the rows hold no grid."""
    for start, (header_line, header) in enumerate(rows[:HEADER_SEARCH]):
        first = _corner_place(header)
        corner, *across = header[first : filled_length(header)]
        body = [(line, cells[first:]) for line, cells in rows[start + 1 :]]
        entries = [(line, cells) for line, cells in body if cells[1:] and _is_a_label(cells[0])]
        if not (across and all(map(_is_a_label, across)) and entries) or _is_a_label(corner):
            continue
        down = [cells[0] for _, cells in entries]
        title = " ".join([*(cell for _, cells in rows[:start] for cell in cells), corner])
        _require_strikes(title, corner, [*across, *down])
        _require_one_header(corner, across, body[: len(body) - body[::-1].index(entries[-1])])
        has_expiries_down = _has_expiries_down(corner, down, across)
        by_row = [cells[1:] for _, cells in entries]
        value = _quantity(title, list(zip(*by_row, strict=False)) if has_expiries_down else by_row)
        times = _time_heading(corner, has_expiries_down)
        strikes = _strike_heading(title, across if has_expiries_down else down)
        table: list[Row] = [*rows[:start], (header_line, [strikes, times, value])]
        for line, (label, *cells) in entries:
            if filled_length(cells) > len(across):
                raise InputError(f"line {line} has more cells than the grid's header.")
            for other, cell in zip(across, cells, strict=False):
                strike, time = (other, label) if has_expiries_down else (label, other)
                if not is_nothing(cell):
                    table.append((line, ["100%" if strike.lower() == "atm" else strike, time, cell]))
        lines = {line for line, _ in entries}
        return table + [(line, [" ".join(cells)]) for line, cells in rows[start + 1 :] if line not in lines]
    return None


def check_strikes(strikes: Sequence[float], spot: float) -> list[str]:
    """Refuse a grid whose strikes all lie far from the spot, and return a warning if they lie a little way from it."""
    if not strikes or min(strikes) <= spot <= max(strikes):
        return []
    finding = (
        f"grid's strikes, {min(strikes):g} to {max(strikes):g}, all lie on one side of the spot, {spot:g}, so they "
        "may be shares of it. Give their unit: --unit strike=percent, moneyness or currency."
    )
    if not min(strikes) / _REACH < spot < max(strikes) * _REACH:
        raise InputError(f"its {finding}")
    return [f"The {finding}"]
