"""This module finds which key each column of a batch file holds."""

import difflib
import re
import shlex
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from vi_heston.errors import InputError
from vi_heston.io.input.aliases import AMBIGUOUS, FLAT_NAMES, TABLES, parameter_key, require_known, squeezed
from vi_heston.io.input.sheet import Sheet
from vi_heston.io.input.text_values import AMOUNTS, FRACTIONS, clean_value
from vi_heston.io.input.unread_columns import advice_by_cells, advice_by_name, holds_only, is_neutral
from vi_heston.problem.calendar import TIME_KEYS
from vi_heston.text.dates import has_a_date, serial_date

_REQUIRED = (
    *("model.rate", "model.kappa", "model.theta", "model.sigma", "model.rho"),
    *("option.type", "option.strike", "option.maturity", "at.spot", "at.variance"),
)
_WORD_KEYS = ("option.type", "option.exercise")
# These are often the user's own columns, so each is read only if the file cannot do without it.
_WITH_DATES = {
    "option.maturity": re.compile("(expiration|expiry|maturity|exp|ex)(date)?"),
    "at.date": re.compile("(valuation|value|pricing|quote|asof)?date|asof|today"),
    "at.day_count": re.compile("daycount(convention)?"),
}
# These are for columns only, where the whole header shows whether rf is the risk-free or the foreign rate.
_SIDE_OF_A_RATE = "(r|ir|rate|interestrate)({0})|({0})(ir|rate|interestrate|riskfreerate)"
_DOMESTIC = re.compile(_SIDE_OF_A_RATE.format("dom|domestic") + "|rd")
_FOREIGN = re.compile(_SIDE_OF_A_RATE.format("for|foreign"))
_WITH_UNIT = re.compile(r"([^(\[%]*)(?:[(\[]([^)\]]*)[)\]]|(%))\s*")


class Column(NamedTuple):
    position: int
    name: str
    in_percent: bool


def _name_and_unit(heading: str) -> tuple[str, str]:
    if found := _WITH_UNIT.fullmatch(heading):
        return squeezed(found[1]), (found[2] or found[3] or "").strip()
    return squeezed(heading), ""


def _name_of_a_rate(heading: str) -> str:
    """Return the name, with the side if that stands in brackets, as in "Rate (foreign)"."""
    name, unit = _name_and_unit(heading)
    return name + unit.lower() if unit.lower() in ("domestic", "foreign") else name


def key_named(heading: str) -> str | None:
    if key := parameter_key(heading):
        return key
    if _DOMESTIC.fullmatch(rate := _name_of_a_rate(heading)):
        return "model.rate"
    return "model.dividend" if _FOREIGN.fullmatch(rate) else FLAT_NAMES.get(_name_and_unit(heading)[0])


def _has_our_unit(key: str, unit: str) -> bool:
    """Return whether the brackets hold a unit that needs no converting, or a second name as in "Strike (K)"."""
    return (
        not unit
        or FLAT_NAMES.get(squeezed(unit)) == key
        or (key, unit.lower()) in (("model.rate", "domestic"), ("model.dividend", "foreign"))
        or (unit == "%" and key in FRACTIONS)
        or (key in TIME_KEYS and unit.lower() in ("y", "yr", "yrs", "year", "years"))
        or (key in AMOUNTS and bool(re.fullmatch("[$\u20ac\u00a3\u00a5]|[A-Z]{3}", unit)))
    )


def _if_your_own(heading: str) -> str:
    return f"If it is a column of your own, rename it or add --keep {shlex.quote(heading.strip())}."


def _refuse_a_near_miss(heading: str, given: Collection[str]) -> None:
    """Refuse a column that seems meant as a key, since the key's default would be priced in its place."""
    name, unit = _name_and_unit(heading)
    rename = _if_your_own(heading)
    if (key := key_named(heading)) and key not in given:
        raise InputError(
            f"column {heading!r} has the unit {unit!r}: times must be in years, prices in currency, "
            f"and the rest plain numbers or (%). {rename}"
        )
    is_a_spare_volatility = name.startswith(("vol", "sigma")) and {"at.variance", "model.sigma"} <= set(given)
    if name in AMBIGUOUS and not key and not is_a_spare_volatility:
        raise InputError(f"column {heading!r} is ambiguous: {AMBIGUOUS[name]}. {rename}")
    absent = [
        known
        for known, key in FLAT_NAMES.items()
        if key not in given and not key.startswith(("engine.", "at.da"))
    ]
    if len(name) > 3 and (close := difflib.get_close_matches(name, absent, n=1, cutoff=0.82)):
        raise InputError(f"column {heading!r} is not a key. Did you mean {FLAT_NAMES[close[0]]}? {rename}")
    table, dot, _ = heading.strip().lower().partition(".")
    if dot and name not in FLAT_NAMES and any(table == known.rpartition(".")[2] for known in TABLES if known):
        try:
            require_known([heading])
        except InputError as error:
            raise InputError(f"{error} {rename}") from None


def _named_columns(headings: Mapping[int, str], sheet: Sheet) -> dict[str, Column]:
    columns: dict[str, Column] = {}
    has_domestic = any(_DOMESTIC.fullmatch(_name_of_a_rate(heading)) for heading in headings.values())
    for position, heading in headings.items():
        name, unit = _name_and_unit(heading)
        key = "model.dividend" if name == "rf" and has_domestic else key_named(heading)
        if (
            key == "model.short_rate"
            and not any("{" in cell for cell in sheet.column(position))
            and any(map(str.strip, sheet.column(position)))
        ):
            key = "at.short_rate"
        if key is None or not _has_our_unit(key, unit):
            continue
        first = columns.setdefault(key, Column(position, heading, unit == "%"))
        if first.position != position and not _say_the_same(key, sheet, first.position, position):
            raise InputError(
                f"columns {first.position + 1} ({first.name!r}) and {position + 1} "
                f"({heading!r}) both give {key}. Rename or remove one, or name it with --keep."
            )
    return columns


def _say_the_same(key: str, sheet: Sheet, first: int, second: int) -> bool:
    """Return whether two columns agree in every row, as when an export gives the type as put and as P."""
    pairs = {(row.cells[first], row.cells[second]) for row in sheet.rows if not row.fault}
    return key in _WORD_KEYS and all(clean_value(key, one) == clean_value(key, other) for one, other in pairs)


def _date_columns(
    headings: Mapping[int, str], sheet: Sheet, columns: Mapping[str, Column], changed: Mapping[str, Any]
) -> dict[str, Column]:
    def holds_dates(column: Column) -> bool:
        return any(has_a_date(cell) or serial_date(cell) for cell in set(sheet.column(column.position)))

    found: dict[str, Column] = {}
    for key, pattern in _WITH_DATES.items():
        named = [
            Column(place, name, False)
            for place, name in headings.items()
            if pattern.fullmatch(squeezed(name))
        ]
        if key != "option.maturity" and not (
            any(
                holds_dates(column)
                for own, column in (found | dict(columns)).items()
                if own in TIME_KEYS or own.startswith("model.")
            )
            or any(
                has_a_date(str(value))
                for own, value in changed.items()
                if own in TIME_KEYS or own.startswith("model.")
            )
        ):
            break
        named = [column for column in named if key == "at.day_count" or holds_dates(column)]
        if len(named) == 1 and key not in (*columns, *changed):
            found[key] = named[0]
    return found


def _note_on_unread(heading: str, cells: list[str], priced: Mapping[str, list[str]]) -> str | None:
    """Refuse a column that may change the price. One that only could, if it were filled, gets a note."""
    advice = None if key_named(heading) else advice_by_name(heading, cells)
    if advice and is_neutral(set(cells), advice):
        return f"Column {heading!r} is not read. It asks for nothing now, and will be refused if it does."
    if reason := advice or advice_by_cells(heading, cells, priced):
        raise InputError(
            f"column {heading!r} may change the price, but is not a key: {reason}. {_if_your_own(heading)}"
        )
    return None


def read_columns(
    sheet: Sheet, changed: Mapping[str, Any], keep: Collection[str]
) -> tuple[dict[str, Column], dict[int, str]]:
    """Return the column for each dotted key, and notes by position.

    `changed` are the keys that are set for all rows, and `keep` the headings that are the user's own.
    """
    own = {name.strip().casefold() for name in keep}
    if absent := own - {heading.strip().casefold() for heading in sheet.header}:
        raise InputError(f"there is no column {min(absent)!r} to keep.")
    headings = {place: name for place, name in enumerate(sheet.header) if name.strip().casefold() not in own}
    columns, notes = _named_columns(headings, sheet), {}
    for column in columns.values():
        del headings[column.position]
    for key, column in _date_columns(headings, sheet, columns, changed).items():
        columns[key] = column
        del headings[column.position]
    given = {*columns, *changed}
    if not given & {"option", "option.type", "option.payoff"}:
        typed = [place for place in headings if holds_only("option.type", sheet.column(place))]
        if len(typed) == 1:
            columns["option.type"] = Column(typed[0], name := headings.pop(typed[0]), False)
            notes[typed[0]] = f"Column {name!r} is read as type, since it holds puts and calls."
            given.add("option.type")
    priced = {
        key: sheet.column(columns[key].position if key in columns else None)
        for key in _WORD_KEYS
        if key not in changed
    }
    for position, heading in headings.items():
        _refuse_a_near_miss(heading, given)
        if note := _note_on_unread(heading, sheet.column(position), priced):
            notes[position] = note
    if "option.payoff" in given:
        given.add("option.type")
    if any(key.startswith("model.variance_process") for key in given):
        given |= {"model.kappa", "model.theta", "model.sigma"}
    if missing := [key for key in _REQUIRED if not {key, key.partition(".")[0]} & given]:
        raise InputError(
            f"there is no column for {', '.join(key.partition('.')[2] for key in missing)}. "
            f"Add what is missing, or give it for all rows, as in --set {missing[0]}=VALUE."
        )
    return columns, notes
