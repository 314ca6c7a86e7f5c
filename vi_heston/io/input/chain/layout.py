"""From rows of text to one record for each quote, whether calls and puts are stacked or side by side."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from vi_heston.io.input.chain.headings import heading_of, osi_symbol, side_named

_QUOTED = ("bid", "ask", "price", "implied_volatility")


class Record(NamedTuple):
    line: int
    cells: dict[str, str]
    """By role. "symbol" is an OSI symbol, and "side" counts from the left where no word says which type it is.
    "surplus" lies past the header's end, and "last" is a price that is a last trade's."""
    section: tuple[str, ...]
    """The last few remarks above it."""


class Layout(NamedTuple):
    sides: list[dict[str, int]]
    """For each quote in a row, the position of each role."""
    types: list[str | None]
    percents: set[int]


class Table(NamedTuple):
    records: list[Record]
    titles: list[str]
    """The remarks before the first quote and after the last."""
    headings: set[str]


def _layout(header: Sequence[str], above: Sequence[str], below: Sequence[str]) -> Layout | None:
    headings, places = list(map(heading_of, header)), defaultdict(list)
    for place, heading in enumerate(headings):
        if heading.role:
            places[heading.role].append(place)
    if not places.keys() & _QUOTED:
        return None
    best = {
        role: [place for place in own if headings[place].rank == min(headings[other].rank for other in own)]
        for role, own in places.items()
    }
    best["symbol"] = [place for place, cell in enumerate(below) if osi_symbol(cell)]
    if not (best["symbol"] or "strike" in best):
        return None
    quoted = next(best[role] for role in _QUOTED if role in best)[:2]
    types = [headings[place].side for place in quoted]
    sides = [
        {
            role: next((p for p in own if kind and headings[p].side == kind), own[min(side, len(own) - 1)])
            for role, own in best.items()
            if own
        }
        for side, kind in enumerate(types)
    ]
    for side in sides:
        side["surplus"] = max(place for place, cell in enumerate(header) if cell) + 1
        if "price" in side and re.search(
            "last|ltp|letzt|dernier|ultim|laatst", header[side["price"]].lower()
        ):
            side["last"] = side["price"]
    banners = [
        named for row in (above, header) for cell in row if len(cell) < 20 and (named := side_named(cell))
    ]
    order: list[str | None] = list(dict.fromkeys(banners))
    if len(sides) == 2 and not any(types) and len(order) == 2:
        types = order
    return Layout(sides, types, {place for place, heading in enumerate(headings) if heading.in_percent})


def _has_digits(cell: str) -> bool:
    return any(letter.isdigit() for letter in cell) and sum(letter.isalpha() for letter in cell) < 4


def _quotes_in(row: Sequence[str], layout: Layout) -> list[dict[str, str]]:
    found = []
    for number, (side, kind) in enumerate(zip(layout.sides, layout.types, strict=True)):
        cells = {role: row[place] for role, place in side.items() if place < len(row) and row[place]}
        if side.get("implied_volatility") in layout.percents and "implied_volatility" in cells:
            cells["implied_volatility"] = cells["implied_volatility"].removesuffix("%") + "%"
        marks = [_has_digits(cells.get(role, "")) for role in ("strike", *_QUOTED)]
        if (
            osi_symbol(cells.get("symbol", ""))
            or (marks[0] and sum(map(bool, row)) > 1)
            or (any(marks) and len(cells) > 2)
        ):
            found.append(
                cells | ({"type": kind} if kind else {"side": str(number)} if layout.sides[1:] else {})
            )
    return found


def read_table(rows: Sequence[tuple[int, list[str]]], is_merged: bool) -> Table:
    """A header may come again, with other columns. Any other row without a quote is a remark."""
    rows, layout = [(line, row) for line, row in rows if any(row)], None
    table, latest, section = Table([], [], set()), list[str](), tuple[str, ...]()
    for index, (line, row) in enumerate(rows):
        if layout and (quotes := _quotes_in(row, layout)):
            if latest:
                section = (*section, *latest)[-20:]
                table.titles.extend(() if table.records else latest)
            # A merged cell holds the expiry of all its rows.
            above = table.records[-1].cells if table.records and not latest and is_merged else {}
            shared = {"expiry": above["expiry"]} if "expiry" in above else {}
            table.records.extend(Record(line, shared | cells, section) for cells in quotes)
            latest = []
        elif found := _layout(
            row, rows[index - 1][1] if index else [], rows[min(index + 1, len(rows) - 1)][1]
        ):
            layout = found
            table.headings.update(cell.lower() for cell in row)
        else:
            latest.append("\t".join(filter(None, row)))
    table.titles.extend(latest)
    return table
