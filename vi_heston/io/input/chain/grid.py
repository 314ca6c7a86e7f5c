"""Unfolds a grid of volatilities, with strikes along one side and expiries along the other, into rows."""

import re
from collections.abc import Sequence

from vi_heston.errors import InputError
from vi_heston.io.input.chain.headings import heading_of, words_of
from vi_heston.io.input.chain.layout import is_nothing
from vi_heston.text.dates import has_a_date, tenor_in_years
from vi_heston.text.table import HEADER_SEARCH, Row, filled_length

_NUMBER = re.compile(r"[$\u20ac\u00a3]?[\d.,' ]*\d ?%?|atm", re.IGNORECASE)
_DELTA = re.compile(r"\d\d ?(d|delta|\u0394)? ?(p|c|put|call|rr|bf)|\d\d ?delta", re.IGNORECASE)
_TIMES = ("expiry", "maturity", "days")


def is_a_time(cell: str) -> bool:
    return tenor_in_years(cell) is not None or has_a_date(cell)


def _is_a_label(cell: str) -> bool:
    return is_a_time(cell) or bool(_NUMBER.fullmatch(cell) or _DELTA.fullmatch(cell))


def _named_first(corner: str) -> str | None:
    """In a corner such as "strike / expiry", the first word names the rows."""
    roles = (heading_of(word).role or "strike" * (word == "moneyness") for word in words_of(corner))
    return next((role for role in roles if role in ("strike", *_TIMES)), None)


def _has_expiries_down(corner: str, down: Sequence[str], across: Sequence[str]) -> bool:
    if any(map(is_a_time, down)) != any(map(is_a_time, across)):
        return any(map(is_a_time, down))
    if role := _named_first(corner):
        return role in _TIMES
    raise InputError(
        "it seems to be a grid, but does not say which side has the strikes. Write strike or maturity in its "
        "corner, whichever the first column holds."
    )


def _quantity(title: str, entries: Sequence[str]) -> str:
    """Return a heading for the grid's entries, which are volatilities unless its title says that they are prices.

    A percent sign in the title may belong to the strikes, so it counts only if the entries are 1 or more.
    """
    words = " ".join(words_of(title))
    if re.search(r"\b(call|put|option) (price|premi)", words) and not re.search(r"\b(vol|iv\b)", words):
        return "price"
    is_in_percent = re.search("%|percent", title.lower()) and not any(
        cell.startswith(("0", ".")) for cell in entries
    )
    return "implied volatility (%)" if is_in_percent else "implied volatility"


def _strike_heading(title: str, labels: Sequence[str]) -> str:
    if not re.search(r"moneyness|\bk ?/ ?s\b|of (the )?spot|strike\W*(in )?%", title.lower()):
        return "strike"
    return "strike (%)" if any(re.match(r"\d\d", label) for label in labels) else "strike (moneyness)"


def _corner_place(header: Sequence[str]) -> int:
    """A blank corner stands just before the first label."""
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
        if delta := next(filter(_DELTA.fullmatch, [*across, *down]), None):
            raise InputError(f"its grid is by delta, as in {delta!r}. Only strikes and moneyness are read.")
        title = " ".join([*(cell for _, cells in rows[:start] for cell in cells), corner])
        value = _quantity(title, [cell for _, cells in entries for cell in cells[1:]])
        has_expiries_down = _has_expiries_down(corner, down, across)
        times = corner if has_expiries_down and heading_of(corner).role in _TIMES else "maturity"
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
