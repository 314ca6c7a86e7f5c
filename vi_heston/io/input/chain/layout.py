"""This module turns rows into one record for each quote, whether calls and puts are stacked or side by side."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from vi_heston.io.input.chain.choices import Choices
from vi_heston.io.input.chain.headings import QUOTED, Heading, side_named, type_named, words_of
from vi_heston.io.input.chain.remarks import labelled_values
from vi_heston.io.input.chain.symbols import symbol_of
from vi_heston.text.table import Row, filled_length

_SECTION_LENGTH = 20
_NOTHING = re.compile(r"[-\u2013\u2014. ]*|#?n[/.]?[av]\.?|nan|null|none|k\.a\.|<empty>", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Layout:
    """This says where a row holds one quote. A header has a layout for each side of its rows, and for each snapshot."""

    header: Sequence[str]
    places: dict[str, int]
    """This gives the column of each role."""
    units: dict[str, str | None]
    """This gives the unit that each role's heading states."""
    type: str | None
    side: int | None
    """It counts from the left, where a row has two quotes."""
    moment: str


class Record(NamedTuple):
    line: int
    cells: dict[str, str]
    """These are the cells that are not empty, by role."""
    layout: Layout
    section: tuple[str, ...]
    """These are the last few remarks above it."""
    row: Sequence[str]

    @property
    def is_misaligned(self) -> bool:
        return not all(map(is_nothing, self.row[filled_length(self.layout.header) :]))


class Records(NamedTuple):
    records: list[Record]
    titles: list[str]
    """These are the remarks before the first quote and after the last."""


def is_nothing(cell: str) -> bool:
    return bool(_NOTHING.fullmatch(cell))


def _has_digits(cell: str) -> bool:
    return any(letter.isdigit() for letter in cell) and sum(letter.isalpha() for letter in cell) < 4


def _headings(header: Sequence[str], below: Sequence[str], choices: Choices) -> list[Heading]:
    """Read the headings, of which the row below may change the meaning."""
    headings = list(map(choices.heading_of, header))
    roles = {heading.role for heading in headings}
    is_of_a_coin = any(symbol.is_of_a_coin for symbol in map(symbol_of, below) if symbol)
    for place, (name, cell, heading) in enumerate(zip(header, below, headings, strict=False)):
        words = words_of(name)
        if symbol_of(cell):
            headings[place] = heading._replace(role="symbol", rank=0)
        elif (
            not roles & {"bid", "ask", "price"} and len(words) == 1 and type_named(name) and _has_digits(cell)
        ):
            headings[place] = heading._replace(role="price", rank=0, side=type_named(name))
        elif (
            is_of_a_coin
            and words == ["underlying", "price"]
            and not choices.columns.keys() & {"spot", "forward"}
        ):
            # Coin exchanges call the future of the option's own expiry its underlying.
            headings[place] = heading._replace(role="forward")
    return headings


def _best_places(headings: Sequence[Heading], moment: str) -> dict[str, list[int]]:
    """For each role, return the columns whose headings rank first among those of one snapshot."""
    ranked = defaultdict[str, dict[int, list[int]]](lambda: defaultdict(list))
    for place, heading in enumerate(headings):
        if heading.role and heading.moment in ("", moment):
            ranked[heading.role][heading.rank].append(place)
    return {role: by_rank[min(by_rank)] for role, by_rank in ranked.items()}


def _types_of_sides(named: list[str | None], banners: Sequence[str]) -> list[str | None]:
    """Return each side's type, from its headings or else from words such as CALLS and PUTS in or above the header."""
    order: list[str | None] = list(
        dict.fromkeys(filter(None, (side_named(c) for c in banners if len(c) < 20)))
    )
    return order if len(named) == 2 and not any(named) and len(order) == 2 else named


def _layouts(
    header: Sequence[str], above: Sequence[str], below: Sequence[str], choices: Choices
) -> list[Layout]:
    """Return the layouts of a header, which is a row that names a strike or a symbol, and something that is quoted."""
    headings, layouts = _headings(header, below, choices), []
    roles = [role for role in QUOTED if choices.is_named(role)] or QUOTED
    leading = next((role for role in roles if any(heading.role == role for heading in headings)), "")
    for moment in dict.fromkeys(heading.moment for heading in headings if heading.role == leading):
        best = _best_places(headings, moment)
        if not best.keys() & {"symbol", "strike"}:
            continue
        if "date" not in best and "time" in best and words_of(header[best["time"][0]])[0].startswith("quote"):
            best["date"] = best["time"]
        quoted = best[leading][:2]
        types = _types_of_sides([headings[place].side for place in quoted], [*above, *header])
        for side, kind in enumerate(types):
            places = {
                role: next(
                    (p for p in own if kind and headings[p].side == kind), own[min(side, len(own) - 1)]
                )
                for role, own in best.items()
            }
            # The puts must not borrow a price from the calls' column.
            places = {
                role: place
                for role, place in places.items()
                if not (kind and role in QUOTED and headings[place].side not in (None, kind))
            }
            units = {role: headings[place].unit for role, place in places.items()}
            layouts.append(Layout(header, places, units, kind, side if types[1:] else None, moment))
    return layouts


def _cells_of_a_quote(row: Sequence[str], layout: Layout) -> dict[str, str] | None:
    cells = {role: row[place] for role, place in layout.places.items() if place < len(row) and row[place]}
    has_a_strike, *has_a_value = (_has_digits(cells.get(role, "")) for role in ("strike", *QUOTED))
    is_a_quote = (
        symbol_of(cells.get("symbol", ""))
        or (has_a_strike and sum(map(bool, row)) > 1)
        or (any(has_a_value) and len(cells) > 2)
    )
    return cells if is_a_quote else None


def read_records(rows: Sequence[Row], choices: Choices) -> Records:
    """Sort the rows into quotes, headers and remarks. A header may come again, with other columns."""
    records: list[Record] = []
    titles: list[str] = []
    remarks: list[str] = []
    section: tuple[str, ...] = ()
    layouts: list[Layout] = []
    for index, (line, row) in enumerate(rows):
        above = rows[index - 1][1] if index else []
        quotes = [(cells, layout) for layout in layouts if (cells := _cells_of_a_quote(row, layout))]
        if quotes:
            section = (*section, *remarks)[-_SECTION_LENGTH:] if remarks else section
            titles += [] if records else remarks
            records += [Record(line, cells, layout, section, row) for cells, layout in quotes]
            remarks = []
        elif found := _layouts(row, above, rows[min(index + 1, len(rows) - 1)][1], choices):
            layouts = found
        elif remarks and (joined := labelled_values(above, row)):
            remarks[-1] = joined
        else:
            remarks.append("\t".join(filter(None, row)))
    return Records(records, titles + remarks)


def fill_merged_cells(records: Sequence[Record], role: str) -> bool:
    """Copy a value down through the blank cells below it, in a column that writes each value once for its rows.

    That is how a merged cell is saved. Where fewer rows are blank than not, the blanks are taken to be missing values.
    Return whether anything was copied.
    """
    neighbours = [(a, b) for a, b in pairwise(records) if a.section == b.section]
    repeats = (a.line != b.line and a.cells.get(role, "") == b.cells.get(role) for a, b in neighbours)
    written = {record.line for record in records if role in record.cells}
    blank = {record.line for record in records} - written
    if len(blank) < len(written) or any(repeats):
        return False
    is_copied = False
    for above, record in neighbours:
        if role in above.cells and role not in record.cells:
            record.cells[role] = above.cells[role]
            is_copied = True
    return is_copied
