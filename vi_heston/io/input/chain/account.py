"""This module records how a chain was read: where each quantity came from, its unit, and what was left out."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence

from vi_heston.io.input.chain.headings import heading_of, words_of
from vi_heston.io.input.chain.layout import Record, is_nothing
from vi_heston.io.input.chain.spelling import Spelling
from vi_heston.market.quotes import Reading, UnreadCarry

_ORDER = (
    "type",
    "strike",
    "maturity",
    "bid",
    "ask",
    "price",
    "implied_volatility",
    "exercise",
    "spot",
    "forward",
    "date",
)
# The reader consults these without taking a quantity from them.
_CONSULTED = ("symbol", "ticker", "root", "time", "currency", "settlement")
_COULD_MATTER = re.compile(
    r"\b(rates?|div|yield|borrow|repo|carry|discount|multiplier|contract size|deliver\w*|settle\w*|underl\w*|spot"
    r"|forward|future|non standard|adjust\w*|style|exercise|expir\w*|maturity|bid|ask|offer|mid|iv|vol)\b|dividend"
)
_OF_TRADING = re.compile(r"\b(size|qty|quantity|volume|chg|chng|change|exchange|time|id)\b(?<!contract size)")
_CARRY = {
    "model.rate": re.compile(r"r|(interest |risk ?free |zero )?rate|risk ?free|zins"),
    "model.dividend": re.compile(r"q|(div|dividend)( yield| rate)?|yield|borrow( rate)?|foreign rate"),
}
_LABELLED = re.compile(r"([^\W\d][^\d:=\t,]{0,30}?)[:= ]+(-?\d*[.,]?\d+ ?%?)(?![\d/:-])")


class Account:
    def __init__(self) -> None:
        self._sources: dict[str, dict[str, None]] = defaultdict(dict)
        self._units: dict[str, dict[str, None]] = defaultdict(dict)
        self._notes: dict[str, None] = {}
        self.headings: set[str] = set()
        """These are the headings that gave a quantity."""

    def enter(self, name: str, source: str, record: Record | None = None, unit: str | None = None) -> None:
        """Record where a quantity came from. `source` is the role of one of the record's columns, or plain words."""
        if record and source in record.layout.places:
            self.headings.add(heading := record.layout.header[record.layout.places[source]])
            source = f"column {heading!r}"
        self._sources[name][source] = None
        if unit:
            self._units[name][unit] = None

    def note(self, text: str | None) -> None:
        if text:
            self._notes[text] = None

    def came_from(self, name: str, source: str) -> bool:
        return source in self._sources.get(name, ())

    def has_unit(self, name: str, unit: str) -> bool:
        return unit in self._units.get(name, ())

    def reading(self, is_a_grid: bool, unused: list[str]) -> Reading:
        sources = {name: " and ".join(self._sources[name]) for name in _ORDER if name in self._sources}
        if is_a_grid:
            sources = {
                name: "the grid" if text.startswith("column") else text for name, text in sources.items()
            }
        units = {name: " and ".join(list(own)[:3]) for name, own in self._units.items()}
        return Reading(sources, units, unused, list(self._notes))


def _first_cells(records: Sequence[Record]) -> dict[str, str]:
    """Return, for each heading, the first cell under it that holds anything, among the first rows."""
    cells: dict[str, str] = {}
    for record in records[:200]:
        for heading, cell in zip(record.layout.header, record.row, strict=False):
            if heading not in cells and not is_nothing(cell):
                cells[heading] = cell
    return cells


def _carry_named(label: str) -> str | None:
    return next(
        (key for key, pattern in _CARRY.items() if pattern.fullmatch(" ".join(words_of(label)))), None
    )


def unused_columns(records: Sequence[Record], used: Collection[str]) -> list[str]:
    """List the columns that gave nothing, but that speak of prices, dates, carry or the contract's terms."""

    def could_matter(heading: str) -> bool:
        words, role = " ".join(words_of(heading)), heading_of(heading).role
        if role:
            return role not in _CONSULTED
        return bool(_carry_named(heading) or (_COULD_MATTER.search(words) and not _OF_TRADING.search(words)))

    return [heading for heading in _first_cells(records) if heading not in used and could_matter(heading)]


def unread_carry(records: Sequence[Record], titles: Sequence[str], spelling: Spelling) -> list[UnreadCarry]:
    """Find each distinct rate and yield that the file states. Conventions vary, so they are only named."""
    places = {
        layout: [place for place, heading in enumerate(layout.header) if _carry_named(heading)]
        for layout in {record.layout for record in records}
    }
    cells = dict.fromkeys(
        (record.layout.header[place], record.row[place])
        for record in records
        for place in places[record.layout]
        if place < len(record.row)
    )
    stated = [(f"column {heading!r}", heading, cell) for heading, cell in cells]
    in_titles = (pair for title in titles for pair in _LABELLED.findall(title[:1000]))
    stated += [(f"title {label!r}", label, cell) for label, cell in in_titles]
    found = []
    for place, label, cell in stated:
        number = spelling.number_or_none("rate", cell.removesuffix("%"))
        if (key := _carry_named(label)) and number is not None:
            found.append(UnreadCarry(key, f"{place} gives {cell}", number))
    return found
