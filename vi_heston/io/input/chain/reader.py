"""This module reads an option chain: its quotes, its spot and its date, and an account of where each came from."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from statistics import median
from typing import Any

from vi_heston.errors import InputError
from vi_heston.io.input.chain import grid, snapshots
from vi_heston.io.input.chain.account import Account, unread_carry, unused_columns
from vi_heston.io.input.chain.choices import Choices
from vi_heston.io.input.chain.contracts import BY_DEFAULT, STYLES, Contracts
from vi_heston.io.input.chain.json_rows import json_rows
from vi_heston.io.input.chain.layout import Record, Records, fill_merged_cells, read_records
from vi_heston.io.input.chain.remarks import labelled_spot
from vi_heston.io.input.chain.spelling import Spelling, distinct_cells
from vi_heston.io.input.chain.symbols import symbol_of
from vi_heston.io.input.chain.timing import UNSTATED, Timing
from vi_heston.io.input.chain.units import Units
from vi_heston.market.quotes import Chain, Quote, Source
from vi_heston.text.table import HEADER_SEARCH, Row, Table, is_a_frame, lines_of_totals, read_table

_NEEDS = (
    "It needs columns for the type, the strike and the expiry or maturity, or a symbol that spells them; and for "
    "bid and ask, a price or an implied volatility. --column NAME=HEADING names a column that is not recognised."
)
# The spots of one snapshot lie within the first factor, and draw a warning beyond the second.
_ONE_SNAPSHOT, _STEADY_SPOT = 1.02, 1.003
# An option that settles at the open, at 9:30, ends this much before one that settles at the close.
_MORNING = 6.5 / 24 / 365
_LAST_TRADE = re.compile("last|ltp|letzt|dernier|ultim|laatst", re.IGNORECASE)
_OPTIONMETRICS = {"strike_price", "cp_flag", "best_offer"}
_OUR_FIT = {"quoted_price", "residual", "status"}
_IMPLIED = re.compile(r"imp|iv", re.IGNORECASE)


def _rows(table: Table, first_line: int) -> list[Row]:
    """Join the sheets, each under its name as a title."""
    rows: list[Row] = []
    for name, own in table.sheets.items():
        rows += [(0, [name])] * bool(name)
        rows += [(line + first_line - 1, [cell.strip() for cell in cells]) for line, cells in own if cells]
    return rows


def _records(rows: list[Row], choices: Choices) -> tuple[Records, bool]:
    """Return the records, and whether they come from a grid."""
    top = [cells for _, cells in rows[: HEADER_SEARCH + 1]]
    likeliest = max(top, key=lambda cells: sum(bool(Choices().heading_of(c).role) for c in cells), default=[])
    choices.require_headings([cell for cells in top for cell in cells], list(filter(None, likeliest)))
    if (found := read_records(rows, choices)).records:
        return found, False
    if (found := read_records(grid.unfolded(rows) or [], Choices())).records:
        return found, True
    raise InputError(f"no quotes were found. {_NEEDS}")


def _loses_a_side(rows: list[Row], records: Sequence[Record], choices: Choices) -> bool:
    """Return whether the user's columns give one quote a row, where the headings alone give a call and a put."""
    if not choices.columns or any(record.layout.side for record in records):
        return False
    return any(record.layout.side for record in read_records(rows[: HEADER_SEARCH + 1], Choices()).records)


class _Reader:
    def __init__(
        self,
        table: Table,
        rows: list[Row],
        given: Mapping[str, Any],
        choices: Choices,
        clock: tuple[int, int] | None,
    ) -> None:
        """Find the records and the spot. The user's dotted keys in `given`, and the `choices`, beat the file."""
        name = re.sub(r"\.\w+$", "", table.name.rpartition("/")[2])
        found, self._is_a_grid = _records(rows, choices)
        self._table = table
        self._titles = found.titles
        self._given = given
        self._choices = choices
        self._account = Account()
        self._warnings = list(table.warnings)
        if _loses_a_side(rows, found.records, choices):
            self._warnings.append(
                "The file has calls and puts side by side, but only one side is read. To read both, give --column "
                "twice for each name: with the calls' heading, and with the puts'."
            )
        self._spelling = Spelling.of(table, found, name, given.get("at.date"), choices.zone)

        records, note = snapshots.one_set_of_columns(found.records, given.get("at.spot"), self._spelling)
        self._account.note(note)
        self._totals = lines_of_totals([(record.line, record.row) for record in records])
        for role in ("expiry", "maturity", "type"):
            if fill_merged_cells([record for record in records if record.line not in self._totals], role):
                self._account.note(f"A blank {role} is that of the row above, as under a merged cell.")
        self._records = records
        self._headings = {cell.lower() for layout in {r.layout for r in records} for cell in layout.header}
        self._is_our_fit = self._headings >= _OUR_FIT
        self._units = Units(records, found.titles, self._spelling, choices)
        self._timing = Timing(records, found.titles, name, self._spelling, given, choices, self._units)
        self._contracts = Contracts(records, [*found.titles, name], self._spelling, given, choices)
        self._contracts.require_one_underlying()

        of_the_day = [r for r in records if r.line not in self._totals and self._timing.is_of_the_day(r)]
        if not of_the_day:
            raise InputError(f"it has quotes of several days, but none of {self._timing.day}.")
        self._kept, warning = snapshots.one_moment(
            of_the_day, given.get("at.spot"), self._timing.day, clock, self._spelling
        )
        self._warnings += [warning] if warning else []
        self._kept_ids = set(map(id, self._kept))
        self._quoted = self._quoted_roles()
        self._spot = self._read_spot()

    def _quoted_roles(self) -> tuple[str, ...]:
        """Return the roles that give the quotes: those that the user names, or else the most trusted."""
        ways = (("bid", "ask"), ("price",), ("implied_volatility",))
        found = [roles for roles in ways if all(distinct_cells(self._records, role) for role in roles)]
        if not found:
            raise InputError(f"it has no prices. {_NEEDS}")
        return next((roles for roles in found if self._choices.is_named(*roles)), found[0])

    def _require_one_spot(self, spots: Sequence[float]) -> None:
        if spots[0] <= 0:
            raise InputError(
                f"it gives the spot as {spots[0]:g}, but a spot is above 0. Mend it, or add --spot."
            )
        span = f"spots run from {spots[0]:g} to {spots[-1]:g}"
        advice = "If they are the futures of its expiries, name their column with --column forward=HEADING."
        if spots[-1] > _ONE_SNAPSHOT * spots[0]:
            raise InputError(f"its {span}, so it is not one chain at one time. Split it. {advice}")
        if spots[-1] > _STEADY_SPOT * spots[0]:
            self._warnings.append(f"The file's {span}, and their median is used for all quotes. {advice}")

    def _read_spot(self) -> float:
        """Return the spot from the first of the user, a column, a title and the nearest expiry's forward."""
        account = self._account
        spelling = self._spelling
        if "at.spot" in self._given:
            account.enter("spot", "--spot")
            return float(self._given["at.spot"])
        with_spots = {spot: record for record in self._kept if (spot := snapshots.spot_of(record, spelling))}
        if with_spots:
            self._require_one_spot(spots := sorted(with_spots))
            record = with_spots[spots[0]]
            has_a_price = spelling.number_or_none("spot", record.cells.get("spot"))
            for role in ("spot",) if has_a_price else ("spot_bid", "spot_ask"):
                account.enter("spot", role, record)
            return median(spots)
        label, text = labelled_spot(self._titles) or ("", None)
        if spot := spelling.number_or_none("spot", text):
            account.enter("spot", f"the label {label.strip()!r}")
            return spot
        forwards = ((record, self._forward(record)) for record in self._kept)
        if by_maturity := sorted(
            (self._timing.maturity(r).years or 0, value) for r, value in forwards if value
        ):
            account.enter("spot", "the nearest expiry's forward")
            return by_maturity[0][1]
        raise InputError("it does not say where the underlying stood. Add --spot.")

    def _forward(self, record: Record) -> float | None:
        """Return the row's forward. Text, such as a future's code, and forward points are none."""
        if record.layout.units.get("forward"):
            return None
        forward = self._spelling.number_or_none("forward", record.cells.get("forward"))
        return forward if forward and forward > 0 else None

    def _strike(self, record: Record) -> float | None:
        if (symbol := symbol_of(record.cells.get("symbol", ""))) and not self._choices.is_named("strike"):
            self._account.enter("strike", "symbol", record)
            return symbol.strike
        cell = record.cells.get("strike", "")
        unit = self._units.of_strike(record) or (
            "thousandths" if self._headings >= _OPTIONMETRICS else "currency"
        )
        strike = self._spelling.number("strike", cell.removesuffix("%"))
        self._account.enter("strike", "strike", record, unit)
        over = {"thousandths": 1000, "percent": 100 / self._spot, "moneyness": 1 / self._spot}
        return strike and float(f"{strike / over.get(unit, 1):.15g}")

    def _volatility(self, record: Record) -> tuple[float | None, str | None]:
        """Return the volatility as a fraction, and its unit if one is stated."""
        cell = record.cells.get("implied_volatility", "")
        unit = self._units.of_volatility(record)
        number = self._spelling.number("implied_volatility", cell.removesuffix("%"))
        return number and (float(f"{number / 100:.15g}") if unit == "percent" else number), unit

    @cached_property
    def _price_unit(self) -> str:
        stated = None if "implied_volatility" in self._quoted else self._units.of_prices(self._quoted)
        return stated or ("underlying" if self._contracts.is_priced_in_the_underlying else "currency")

    @property
    def _price_factor(self) -> float:
        return {"cents": 0.01, "underlying": self._spot}.get(self._price_unit, 1)

    def _values(self, record: Record) -> dict[str, float | None]:
        if self._quoted == ("implied_volatility",):
            volatility, unit = self._volatility(record)
            self._account.enter("implied_volatility", "implied_volatility", record, unit or "fraction")
            return {"implied_volatility": volatility}
        values = {}
        for role in self._quoted:
            self._account.enter(role, role, record, self._price_unit)
            value = self._spelling.number(role, record.cells.get(role))
            values[role] = value and value * self._price_factor
        return values

    def _maturity(self, record: Record) -> dict[str, Any]:
        found = self._timing.maturity(record)
        # A fit's own table has the maturities that were used, whatever day count or settlement gave them.
        if self._is_our_fit and (counted := self._timing.counted(record)):
            found = counted._replace(expiry=found.expiry, unit="years")
        elif found.years and found.unit == "dates" and self._contracts.settles_in_the_morning(record):
            found = found._replace(years=found.years - _MORNING)
            self._account.note("Options that settle at the open end six and a half hours before the others.")
        if found.source:
            self._account.enter("maturity", found.source, record, found.unit)
        return {"expiry": found.expiry, "maturity": found.years}

    def _terms(self, record: Record, strike: float | None) -> dict[str, Any]:
        kind, type_source = self._contracts.type_of(record)
        exercise, source = self._contracts.exercise_of(record)
        if self._is_a_grid and not kind and self._quoted == ("implied_volatility",):
            kind, type_source = "put" if (strike or 0) < self._spot else "call", "out of the money"
        if self._is_a_grid and source == BY_DEFAULT and self._quoted == ("implied_volatility",):
            exercise, source = "european", "as the volatilities of a grid are taken to be Black's"
        if kind:
            self._account.enter("type", type_source, record)
        self._account.enter("exercise", source, record, exercise.title())
        return {"type": kind, "exercise": exercise}

    def _earlier_status(self, record: Record) -> str:
        """Return the status in a fit's own table, so that a quote which the fit left out stays out."""
        header = [cell.lower() for cell in record.layout.header]
        cells = dict(zip(header, record.row, strict=False))
        return cells.get("status") or "ok"

    def _quote(self, record: Record) -> Quote:
        if record.line in self._totals:
            return Quote(line=record.line, status="row of totals")
        values: dict[str, Any] = {"line": record.line}
        unreadable = None
        try:
            values["strike"] = self._strike(record)
            values |= self._maturity(record)
            values |= self._values(record)
            if forward := self._forward(record):
                self._account.enter("forward", "forward", record)
                values["forward"] = forward
        except InputError:
            raise
        except ValueError as fault:
            unreadable = str(fault)
        quote = Quote(**values, **self._terms(record, values.get("strike")))
        has_no_time = quote.maturity is None and not record.cells.keys() & {"expiry", "maturity", "days"}
        faults = {
            unreadable or "": unreadable,
            "misaligned": record.is_misaligned,
            "adjusted contract": self._contracts.is_adjusted(record),
            "of another day": not self._timing.is_of_the_day(record),
            "of another time": id(record) not in self._kept_ids,
            "unreadable type": not quote.type,
            "unreadable exercise": quote.exercise not in STYLES,
            "unreadable strike": not (quote.strike or 0) >= 1e-12,
            "no expiry": has_no_time,
            "unreadable expiry": quote.maturity is None,
        }
        status = next((status for status, applies in faults.items() if applies), "ok")
        earlier = self._earlier_status(record) if self._is_our_fit else "ok"
        return replace(quote, status=status if earlier == "ok" else earlier)

    def _require_sense(self, quotes: Sequence[Quote]) -> None:
        """Refuse a file that no reading of its cells can save."""
        if (month := self._timing.contract_month) and not any(quote.maturity for quote in quotes):
            raise InputError(
                f"no quote has a readable expiry: {month!r} seems to be a contract month, and an expiry needs its "
                "day. Write dates such as 2026-06-19, or for one expiry add --set option.maturity=2026-06-19. If the "
                "numbers are counts, give their unit with --unit maturity=UNIT."
            )
        for statuses, role, key in (
            ({"unreadable type"}, "type", "option.type=put"),
            ({"unreadable expiry", "no expiry"}, "expiry", "option.maturity=2026-06-19"),
        ):
            if all(quote.status in statuses for quote in quotes):
                raise InputError(
                    f"no quote has a readable {role}. Name its column with --column {role}=HEADING, or give it "
                    f"as in --set {key}."
                )
        strikes = [quote.strike for quote in quotes if quote.strike]
        if strikes and not min(strikes) / 10 < self._spot < 10 * max(strikes):
            raise InputError(
                f"its strikes, {min(strikes):g} to {max(strikes):g}, are far from the spot, {self._spot:g}. If they "
                "have another unit, give it: --unit strike=thousandths, percent or moneyness."
            )

    def _calls_its_volatilities_implied(self, record: Record) -> bool:
        """Return False for a column that is only headed volatility, which may be a historical one."""
        place = record.layout.places.get("implied_volatility")
        return place is not None and bool(_IMPLIED.search(record.layout.header[place]))

    def _vendor_volatility(self, record: Record) -> float | None:
        try:
            return None if "implied_volatility" in self._quoted else self._volatility(record)[0]
        except ValueError:
            return None

    def _has_an_unread_forward(self, record: Record) -> bool:
        return bool(re.search("[1-9]", record.cells.get("forward", ""))) and not self._forward(record)

    def _doubts(self) -> list[str]:
        doubts = []
        layouts = {record.layout for record in self._kept}
        if self._quoted == ("price",) and any(
            _LAST_TRADE.search(c.header[c.places["price"]]) for c in layouts if "price" in c.places
        ):
            doubts.append(
                "No bid and ask were recognised, so the prices are the last trades, which may be stale."
            )
        if unread := next((r for r in self._kept if self._has_an_unread_forward(r)), None):
            heading = unread.layout.header[unread.layout.places["forward"]]
            doubts.append(
                f"Column {heading!r} has {unread.cells['forward'][:20]!r} in line {unread.line}, which is not taken "
                "as a forward. A forward is a price, like the spot, and not a code or a number of points."
            )
        if self._account.came_from("exercise", BY_DEFAULT) and (
            name := self._contracts.likely_european_name()
        ):
            doubts.append(
                f"Options on {name} are usually European. If these are, add --set option.exercise=european."
            )
        return doubts

    def chain(self) -> Chain:
        quotes = list(map(self._quote, self._records))
        if self._is_a_grid and not self._units.of_strike(self._kept[0]):
            self._warnings += grid.check_strikes(
                [quote.strike for quote in quotes if quote.strike], self._spot
            )
        self._require_sense(quotes)
        account = self._account
        first = self._kept[0]
        day, source = self._timing.day_and_source
        if day:
            account.enter("date", source, first)
        if any(vendors := list(map(self._vendor_volatility, self._records))):
            account.enter("implied_volatility", "implied_volatility", first, "only to check the others")
        unstated = {
            "price": "price" not in self._choices.units,
            "maturity": account.has_unit("maturity", UNSTATED),
            "implied_volatility": "implied_volatility" in self._quoted
            and not any(map(self._units.of_volatility, self._kept)),
        }
        return Chain(
            quotes,
            self._spot,
            day,
            has_spreads="bid" in self._quoted,
            warnings=(*self._warnings, *self._doubts()),
            reading=account.reading(self._is_a_grid, unused_columns(self._kept, account.headings)),
            source=Source(self._table.name, self._table.checksum),
            vendor_volatilities=vendors,
            are_vendor_volatilities_implied=self._calls_its_volatilities_implied(first),
            price_factor=self._price_factor,
            symbols=[record.cells.get("symbol", "") for record in self._records],
            open_units=frozenset(name for name, is_open in unstated.items() if is_open),
            is_priced_in_the_underlying=self._price_unit == "underlying",
            unread_carry=unread_carry(self._kept, self._titles, self._spelling),
        )


def read_chain(
    source: Any, given: Mapping[str, Any], choices: Choices, clock: tuple[int, int] | None
) -> Chain:
    """Read a file or a data frame. `clock` is the time of day that the user gave with the date."""
    table = read_table(
        source, lambda cell: choices.heading_of(cell.strip()).role or grid.is_a_time(cell), json_rows
    )
    try:
        # The rows of a data frame count from 1, without its header.
        return _Reader(table, _rows(table, 0 if is_a_frame(source) else 1), given, choices, clock).chain()
    except ValueError as error:
        raise InputError(" ".join([f"{table.name}: {error}", *table.warnings])) from None
