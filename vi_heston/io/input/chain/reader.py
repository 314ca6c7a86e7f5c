"""From a file's records to quotes, with the spot and the date if the file has them."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from functools import cache, cached_property
from itertools import pairwise
from statistics import median
from typing import Any

from vi_heston.errors import InputError
from vi_heston.io.input.chain.cells import Cells
from vi_heston.io.input.chain.headings import osi_symbol, side_named, type_named
from vi_heston.io.input.chain.layout import Record, read_table
from vi_heston.io.input.chain.remarks import labelled_dates, speaks_of_an_expiry, spot_text
from vi_heston.market.quotes import Chain, Quote
from vi_heston.problem.calendar import dated, years_between
from vi_heston.text.dates import Order, has_a_date, order_shown
from vi_heston.text.numbers import has_two_readings, read_number, shown_mark

_NUMERIC = ("strike", "bid", "ask", "price", "implied_volatility", "maturity", "days", "spot")
_NOTHING = re.compile(r"[-\u2013\u2014. ]*|#?n[/.]?[av]\.?|nan|null|none|k\.a\.", re.IGNORECASE)
_CURRENCY = re.compile(r"(R|US)?\$|[\u20ac\u00a3\u00a5]|\b(USD|EUR|GBP|CHF)\b")
_NEEDS = (
    "It needs columns for the type, the strike and the expiry or maturity, or an OSI symbol; and for "
    "bid and ask, a price or an implied volatility."
)
_INDICES = ("SPX", "SPXW", "XSP", "NDX", "NDXP", "RUT", "RUTW", "DJX")
# The spots of one snapshot lie within this factor.
_ONE_SNAPSHOT = 1.02


@dataclass
class _Reader:
    """`given` has the dotted keys that the user set, which beat the file."""

    cells: Cells
    name: str
    given: Mapping[str, Any]

    def __post_init__(self) -> None:
        self.records, self.titles, self.headings = read_table(self.cells.rows, self.cells.may_be_merged)
        self._in_section = cache(self._read_section)
        if not self.records:
            raise InputError(f"no quotes were found. {_NEEDS}")

    def _column(self, *roles: str) -> list[str]:
        return list({record.cells[role] for record in self.records for role in roles if role in record.cells})

    @cached_property
    def _mark(self) -> str | None:
        cells = [
            (cell, role != "strike" and cell[:1] == "0") for role in _NUMERIC for cell in self._column(role)
        ]
        marks = Counter(
            filter(None, (shown_mark(_CURRENCY.sub("", cell), is_small) for cell, is_small in cells))
        )
        return self.cells.mark or max(marks, key=marks.__getitem__, default=self.cells.likely_mark)

    @cached_property
    def _order(self) -> Order | None:
        return order_shown(
            [
                self.name,
                *(cell for _, row in self.cells.rows for cell in row if "/" in cell or "-" in cell[1:]),
            ]
        )

    def _number(self, role: str, cell: str | None) -> float | None:
        if cell is None or _NOTHING.fullmatch(cell):
            return None
        digits = _CURRENCY.sub("", cell).strip()
        if self._mark and has_two_readings(digits):
            digits = digits.replace(",."[self._mark == ","], "")
        try:
            number = read_number(digits, sheet_mark=self._mark or ".", percent=role == "implied_volatility")
        except ValueError:
            number = None
        if number is None or not abs(number) < 1e15:
            raise ValueError(f"unreadable {role.replace('_', ' ')}")
        return float(number)

    def _dates(self, remark: str, *kinds: str) -> list[date]:
        try:
            return [day for kind, day in labelled_dates(remark, self._order) if kind in kinds]
        except ValueError as fault:
            raise InputError(f"the date in {remark[:60]!r} {fault}.") from None

    @cached_property
    def _expiry_kind(self) -> str | None:
        """Of the remarks' dates that give the quotes' expiries, if the rows do not."""
        if any(map(has_a_date, self._column("expiry", "maturity"))) or any(
            map(osi_symbol, self._column("symbol"))
        ):
            return None
        remarks = {self.name, *(remark for record in self.records for remark in record.section)}
        return next(
            (
                kind
                for kind in ("expiry", "alone")
                if any(self._dates(text, kind) for text in remarks if kind == "expiry" or text != self.name)
            ),
            None,
        )

    def _read_section(self, remarks: tuple[str, ...]) -> tuple[str | None, date | None]:
        """The type and the expiry that the nearest remarks give, or else the file's name."""
        nearest, expiry = [*remarks[::-1], self.name], None
        for remark in nearest if self._expiry_kind else ():
            if (days := self._dates(remark, self._expiry_kind or "")) or speaks_of_an_expiry(remark):
                expiry = days[0] if days else None
                break
        return next(filter(None, map(side_named, nearest)), None), expiry

    @cached_property
    def day(self) -> date | None:
        if "at.date" in self.given:
            if not (day := dated("--date", self.given["at.date"])):
                raise InputError(f"--date {self.given['at.date']} is not a date such as 2026-06-19.")
            return day
        days = sorted({day for cell in self._column("date") if (day := dated("the date", cell, self._order))})
        if days[1:]:
            raise InputError(
                f"it has quotes of {len(days)} days, from {days[0]} to {days[-1]}. Choose one with --date."
            )
        for kinds in (("day",), ("unlabelled",) if self._expiry_kind == "alone" else ("unlabelled", "alone")):
            days = days or sorted({day for text in self.titles for day in self._dates(text, *kinds)})
        days = days or self._dates(self.name, "day", "unlabelled", "alone")
        if days[1:]:
            raise InputError(
                f"it names both {days[0]} and {days[1]}. Give the day of the quotes with --date."
            )
        return days[0] if days else None

    @cached_property
    def _has_several_days(self) -> bool:
        return len({cell[:10] for cell in self._column("date")}) > 1

    def _is_of_the_day(self, record: Record) -> bool:
        return not self._has_several_days or dated("the date", record.cells.get("date"), self._order) in (
            None,
            self.day,
        )

    def spot(self) -> Any:
        if "at.spot" in self.given:
            return self.given["at.spot"]
        spots = []
        for cell in {record.cells.get("spot") for record in self.records if self._is_of_the_day(record)} - {
            None
        } or [spot_text(self.titles)]:
            try:
                spots.append(self._number("spot", cell))
            except ValueError:
                spots.append(self._number("spot", spot_text(self.titles)))
        if not (known := sorted(filter(None, spots))):
            raise InputError("it does not say where the underlying stood. Add --spot.")
        if known[-1] > _ONE_SNAPSHOT * known[0]:
            raise InputError(
                f"its spots run from {known[0]:g} to {known[-1]:g}, so it is not one chain at one time. Split it."
            )
        return median(known)

    @cached_property
    def _root(self) -> str | None:
        """SPXW and SPX are one underlying, and XYZ1 is XYZ after a corporate action."""
        roots = {symbol.root for cell in self._column("symbol") if (symbol := osi_symbol(cell))}
        for names in (sorted(roots), sorted(name for name in self._column("ticker") if not osi_symbol(name))):
            if others := [
                name for name in names if not re.fullmatch(rf"{re.escape(names[0])}([WP]|(?<=\D)\d)?", name)
            ]:
                raise InputError(f"it has quotes on both {names[0][:20]} and {others[0][:20]}. Split it.")
        return min(roots, default=None)

    @cached_property
    def _types_of_sides(self) -> dict[str, str]:
        """Where nothing says which side the calls are on: their prices fall with the strike."""
        rises: dict[str, float] = defaultdict(float)
        for side in self._column("side"):
            own = [record.cells for record in self.records if record.cells.get("side") == side]
            try:
                pairs = [
                    (
                        self._number("strike", c.get("strike")),
                        self._number("ask", c.get("ask") or c.get("price")),
                    )
                    for c in own
                ]
            except ValueError:
                return {}
            known = [(strike, price) for strike, price in pairs if strike and price]
            rises[side] = sum(1 if (b[0] - a[0]) * (b[1] - a[1]) > 0 else -1 for a, b in pairwise(known))
        if len(rises) != 2 or min(rises.values()) * max(rises.values()) >= 0:
            return {}
        return {side: "put" if rise > 0 else "call" for side, rise in rises.items()}

    def _maturity(self, record: Record, expiry: date | None) -> tuple[date | None, float | None]:
        cells, given = record.cells, self.given.get("option.maturity")
        written = [cells.get("maturity"), cells.get("expiry")]
        try:
            expiry = expiry or next(
                filter(None, (dated("the expiry", cell, self._order) for cell in written)), None
            )
        except InputError as error:
            if "ambiguous" in str(error):
                raise InputError(f"line {record.line}: {error}") from None
        # 03.26 is a month, and not years.
        in_years = next(
            (
                cell
                for cell in written
                if cell and re.fullmatch(r"(?!0\d)[\d.,]+([eE]-?\d+)?", cell) and not has_a_date(cell)
            ),
            None,
        )
        if not (expiry or in_years or "days" in cells):
            if isinstance(given, int | float) and not dated("option.maturity", given):
                return None, float(given)
            expiry = dated("option.maturity", given) or self._in_section(record.section)[1]
        if expiry and self.day:
            return expiry, years_between(self.day, expiry, self.given.get("at.day_count"))
        if "days" in cells:
            return expiry, (self._number("days", cells["days"]) or 0) / 365
        if expiry and not in_years:
            raise InputError(
                "it does not say of which day the quotes are. Add --date, as in --date 2026-06-19."
            )
        return expiry, self._number("expiry", in_years)

    @cached_property
    def _quoted(self) -> tuple[str, ...]:
        """A last price or a vendor's volatility serves only where there is nothing better."""
        ways = (("bid", "ask"), ("price",), ("implied_volatility",))
        if not (found := [roles for roles in ways if all(map(self._column, roles))]):
            raise InputError(f"it has no prices. {_NEEDS}")
        return found[0]

    def _quote(self, record: Record) -> Quote:
        cells, symbol = record.cells, osi_symbol(record.cells.get("symbol", ""))
        kind = (
            symbol.type
            if symbol
            else type_named(cells.get("type", "")) or self._types_of_sides.get(cells.get("side", ""))
        )
        if not kind and "type" not in cells and "side" not in cells:
            kind = self.given.get("option.type") or self._in_section(record.section)[0]
        style = cells.get("exercise", "a").lower()
        exercise = self.given.get("option.exercise") or next(
            (name for name in ("american", "european") if name.startswith(style[:2])), style
        )
        values: dict[str, Any] = {"type": kind, "exercise": exercise, "line": record.line}
        try:
            strike = symbol.strike if symbol else self._number("strike", cells.get("strike"))
            # OptionMetrics stores the strike times 1,000.
            is_scaled = not symbol and {"strike_price", "cp_flag", "best_offer"} <= self.headings
            values["strike"] = strike and strike / (1000 if is_scaled else 1)
            values["expiry"], values["maturity"] = self._maturity(record, symbol.expiry if symbol else None)
            values |= {role: self._number(role, cells.get(role)) for role in self._quoted}
        except InputError:
            raise
        except ValueError as fault:
            return Quote(**values, status=str(fault))
        faults = {
            "misaligned": "surplus" in cells,
            "adjusted contract": bool(symbol and symbol.root != self._root and symbol.root[-1].isdigit()),
            "of another day": not self._is_of_the_day(record),
            "unreadable type": not kind,
            "unreadable exercise": exercise not in ("american", "european"),
            "unreadable strike": not (values["strike"] or 0) >= 1e-12,
            "unreadable expiry": values["maturity"] is None or values["maturity"] > 100,
        }
        return Quote(**values, status=next((status for status, applies in faults.items() if applies), "ok"))

    def chain(self) -> Chain:
        root = self._root
        quotes = list(map(self._quote, self.records))
        for role, key in (("type", "option.type=put"), ("expiry", "option.maturity=2026-06-19")):
            if all(quote.status == f"unreadable {role}" for quote in quotes):
                raise InputError(
                    f"no quote has a readable {role}. Add a column for it, or give it as in --set {key}."
                )
        spot, strikes = self.spot(), [quote.strike for quote in quotes if quote.strike]
        volatilities = [quote.implied_volatility for quote in quotes if quote.implied_volatility]
        if volatilities and (usual := median(volatilities)) > 5:
            raise InputError(
                f"its implied volatilities are about {usual:g}. If they are in percent, put (%) in the heading."
            )
        if isinstance(spot, int | float) and strikes and not min(strikes) / 10 < spot < 10 * max(strikes):
            raise InputError(
                f"its strikes, {min(strikes):g} to {max(strikes):g}, are far from the spot, {spot:g}."
            )
        doubts = {
            "No bid and ask were recognised, so the prices are the last trades, which may be stale.": self._quoted
            == ("price",)
            and bool(self._column("last")),
            f"Options on {root} are usually European. If these are, add --set option.exercise=european.": root
            in _INDICES
            and not ("option.exercise" in self.given or self._column("exercise")),
        }
        return Chain(
            quotes,
            spot,
            self.day,
            "bid" in self._quoted,
            tuple(text for text, holds in doubts.items() if holds),
        )


def read_chain(cells: Cells, name: str, given: Mapping[str, Any]) -> Chain:
    try:
        return _Reader(cells, re.sub(r"\.\w+$", "", name.rpartition("/")[2]), given).chain()
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None
