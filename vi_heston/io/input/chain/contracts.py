"""This module reads the type, the exercise style, the underlying and the settlement of a chain's contracts."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from itertools import pairwise
from typing import Any

from vi_heston.errors import InputError
from vi_heston.io.input.chain.choices import Choices
from vi_heston.io.input.chain.headings import side_named, type_named, words_of
from vi_heston.io.input.chain.layout import Record
from vi_heston.io.input.chain.remarks import exercise_stated
from vi_heston.io.input.chain.spelling import Spelling, distinct_cells
from vi_heston.io.input.chain.symbols import EUROPEAN_ROOTS, EVENING_ROOTS, LIKELY_EUROPEAN, symbol_of

STYLES = ("american", "european")
BY_DEFAULT = "by default"
_COINS = ("BTC", "ETH")


def _root_of(record: Record) -> str:
    symbol = symbol_of(record.cells.get("symbol", ""))
    return symbol.root if symbol else record.cells.get("root", "")


class Contracts:
    def __init__(
        self,
        records: Sequence[Record],
        remarks: Sequence[str],
        spelling: Spelling,
        given: Mapping[str, Any],
        choices: Choices,
    ) -> None:
        """Take the titles and, last, the file's name as `remarks`; and the user's dotted keys as `given`."""
        self._records = records
        self._remarks = remarks
        self._spelling = spelling
        self._given = given
        self._choices = choices
        self._roots = set(filter(None, map(_root_of, records)))
        self._tickers = {name for name in distinct_cells(records, "ticker") if not symbol_of(name)}
        self._type_of_section = cache(self._read_section)

    def require_one_underlying(self) -> None:
        """Refuse several underlyings. SPXW and SPX are one, and XYZ1 is XYZ after a corporate action."""
        for names in (sorted(self._roots), sorted(self._tickers)):
            stem = re.escape(re.sub(r"(?<=\D)\d$", "", names[0])) if names else ""
            if others := [name for name in names if not re.fullmatch(rf"{stem}([WP]|(?<=\D)\d)?", name)]:
                raise InputError(f"it has quotes on both {names[0][:20]} and {others[0][:20]}. Split it.")

    def is_adjusted(self, record: Record) -> bool:
        """Return whether a split or a merger has changed the contract.

        An OSI root then ends in a digit. Any other root counts only if it also stands without its digit.
        """
        root = _root_of(record)
        is_osi = "symbol" in record.cells and symbol_of(record.cells["symbol"])
        return root[-1:].isdigit() and bool(is_osi or root[:-1] in self._roots | self._tickers)

    def settles_in_the_morning(self, record: Record) -> bool:
        """Return whether the option settles at the open. The root SPX tells only where the file has SPXW too."""
        flag = record.cells.get("settlement", "").lower()
        return flag in ("1", "a", "am", "true") or EVENING_ROOTS.get(_root_of(record)) in self._roots

    @cached_property
    def is_priced_in_the_underlying(self) -> bool:
        currencies = {cell.upper() for cell in distinct_cells(self._records, "currency")}
        is_of_a_coin = any(
            s.is_of_a_coin for s in map(symbol_of, distinct_cells(self._records, "symbol")[:1]) if s
        )
        return bool(currencies) and currencies <= (self._roots if is_of_a_coin else set(_COINS))

    def _read_section(self, remarks: tuple[str, ...]) -> str | None:
        return next(filter(None, map(side_named, [*remarks[::-1], self._remarks[-1]])), None)

    @cached_property
    def _types_of_sides(self) -> dict[int | None, str]:
        """Return the type of each side of the rows, taking the calls to be those whose prices fall with the strike."""
        quotes = defaultdict(list)
        for record in self._records:
            strike = self._spelling.number_or_none("strike", record.cells.get("strike"))
            price = self._spelling.number_or_none(
                "price", record.cells.get("ask") or record.cells.get("price")
            )
            if strike and price and record.layout.side is not None:
                quotes[record.layout.side].append((strike, price))
        rises = {
            side: sum(1 if (b[0] - a[0]) * (b[1] - a[1]) > 0 else -1 for a, b in pairwise(own))
            for side, own in quotes.items()
        }
        if len(rises) != 2 or min(rises.values()) * max(rises.values()) >= 0:
            return {}
        return {side: "put" if rise > 0 else "call" for side, rise in rises.items()}

    def type_of(self, record: Record) -> tuple[str | None, str]:
        """Return the type and its source: a column's role, or words."""
        cells, layout = record.cells, record.layout
        if (symbol := symbol_of(cells.get("symbol", ""))) and not self._choices.is_named("type"):
            return symbol.type, "symbol"
        if layout.type:
            return layout.type, "the headings"
        if layout.side is not None and not type_named(cells.get("type", "")):
            return self._types_of_sides.get(layout.side), "the side whose prices fall with the strike"
        if "type" in cells:
            return type_named(cells["type"]), "type"
        if "option.type" in self._given:
            return self._given["option.type"], "option.type"
        return self._type_of_section(record.section), "a title or the file's name"

    @cached_property
    def _style_of_the_file(self) -> tuple[str, str]:
        first = self._records[0]
        if len(stated := set(filter(None, map(exercise_stated, self._remarks)))) == 1:
            return stated.pop(), "as a title or the file's name says"
        names = {name.lstrip("^$._").upper() for name in self._roots | self._tickers}
        if known := names & EUROPEAN_ROOTS:
            return "european", f"as all options on {min(known)} are"
        if self.is_priced_in_the_underlying or any(s.is_of_a_coin for s in map(symbol_of, first.row) if s):
            return "european", "as listed options on coins are"
        codes = {
            *(word for name in first.layout.header for word in words_of(name)),
            *words_of(first.cells.get("type", "")),
        }
        if codes & {"ce", "pe"} and {"ce", "pe"} <= codes | {
            c.lower() for c in distinct_cells(self._records, "type")
        }:
            return "european", "as the codes CE and PE say"
        return "american", BY_DEFAULT

    def exercise_of(self, record: Record) -> tuple[str, str]:
        """Return the exercise style and its source: a column's role, or words."""
        if "option.exercise" in self._given:
            return self._given["option.exercise"], "option.exercise"
        if word := record.cells.get("exercise", "").lower():
            return next((name for name in STYLES if name.startswith(word[:2])), word), "exercise"
        return self._style_of_the_file

    def likely_european_name(self) -> str | None:
        """Return a word, in a title or the file's name, for an index whose options are usually European."""
        texts = (*self._remarks, *self._roots, *self._tickers)
        return min(
            {word.upper() for text in texts for word in words_of(text)} & LIKELY_EUROPEAN, default=None
        )
