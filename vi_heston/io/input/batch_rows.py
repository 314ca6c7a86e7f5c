"""This module turns the rows of a batch file into problems, each with one point."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property, reduce
from itertools import starmap
from pathlib import Path
from typing import Any

from vi_heston.engines.support import require_support
from vi_heston.errors import InputError, invalid
from vi_heston.io.input.batch_columns import Column, key_named, read_columns
from vi_heston.io.input.problem_file import build_problem
from vi_heston.io.input.sheet import Row, read_sheet
from vi_heston.io.input.text_toml import parse_value
from vi_heston.io.input.text_values import AMOUNTS, FORMULAS, clean_value, is_numeric
from vi_heston.io.input.unread_columns import advice_by_title, holds_only
from vi_heston.problem import Problem
from vi_heston.problem.calendar import dated
from vi_heston.problem.problem import set_keys
from vi_heston.text.dates import SLASHED, Order, order_shown, serial_date, tenor_in_years
from vi_heston.text.numbers import has_two_readings, shown_mark
from vi_heston.text.table import read_table
from vi_heston.text.units import time_unit_stated

# A sheet that mixes contracts often has these in the rows without the feature.
_UNUSED: dict[tuple[str, str], list[Any]] = {
    ("model", "jumps"): [{"intensity": 0}],
    ("model", "short_rate"): [{"sigma": 0}],
    ("option", "barrier"): [{"rebate": 0}, {"knock": "out"}, {"rebate": 0, "knock": "out"}],
    ("option", "exercise_start"): [0],
}
# What is priced in silence if a file leaves it out, or gives it under a name that is not known.
_ASSUMED = (
    *("option.exercise", "model.dividend", "option.barrier.knock", "option.barrier.rebate"),
    *("model.jumps.law", "model.short_rate.rho"),
)
_COUNTS = {
    "model.jumps.intensity",
    "engine.steps",
    "engine.paths",
    "engine.seed",
    "engine.max_unknowns",
    "engine.exercise_dates",
}
_POINT = ("option.strike", "at.spot", "at.variance")
_DAYS = ("option.maturity", "at.date")
_MAY_BE_THOUSANDS = AMOUNTS | _COUNTS
_SETTING = re.compile(r"""[#\s"]*([^:=,;\t|"]{1,40})"?[:=,;\t|][\s",;|]*([^\s,;|"]+)""")
_SETTING_IN_A_TITLE = re.compile(
    r"""[#\s"]*([^\W\d][\w. ]{3,39}?) (?:of |is )?([-+]?[\d.,]*\d ?%|[-+]?\d*\.\d+)"""
)


def _key_set_by(remark: str) -> str | None:
    for found in filter(None, (_SETTING.match(remark), _SETTING_IN_A_TITLE.match(remark))):
        key = key_named(found[1]) or ""
        is_value = re.search(r"\d", found[2]) or (key == "option.exercise" and holds_only(key, [found[2]]))
        if is_value and key.startswith(("model.", "option.")):
            return key
    return None


def assumed_defaults(problem: Problem) -> Iterator[tuple[str, Any]]:
    for key in _ASSUMED:
        *parents, name = key.split(".")
        table = reduce(getattr, parents, problem)
        if table is not None and name not in table.model_fields_set and hasattr(table, name):
            yield key, getattr(table, name)


class ContractFile:
    """This reads a batch file. `changes` are clean, and hold for every row. `keep` names the user's own columns."""

    def __init__(self, source: Any, changes: Mapping[str, Any], keep: Collection[str]) -> None:
        table = read_table(source, key_named)
        self.sheet = read_sheet(table, key_named)
        self._folder = Path(table.name).parent
        self._changes = changes
        try:
            self.columns, self.notes = read_columns(self.sheet, changes, keep)
            self._refuse_settings_in_remarks()
            self._refuse_other_time_units()
        except InputError as error:
            raise InputError(f"{table.name}: {error}") from None
        self.numeric = {key: column.position for key, column in self.columns.items() if is_numeric(key)}
        self._term_positions = [column.position for key, column in self.columns.items() if key not in _POINT]
        self._marks = self._marks_in(self.sheet.rows)
        self.decimal_mark = "," if self._marks[","] > self._marks["."] else "."

    @cached_property
    def _date_order(self) -> Order | None:
        return order_shown(
            {cell for column in self.columns.values() for cell in self.sheet.column(column.position)}
        )

    def _refuse_settings_in_remarks(self) -> None:
        """Refuse a line such as "Exercise: European" above the table, which would otherwise lose to the default."""
        given = {*self.columns, *self._changes}
        is_exotic = any(key.startswith(("option.barrier", "option.payoff")) for key in given)
        for line, text in self.sheet.remarks.items():
            if (key := _key_set_by(text)) and key not in given:
                raise InputError(
                    f"line {line} seems to give {key}, but only the table is read. "
                    f"Make it a column, or add --set {key}=VALUE."
                )
            if not is_exotic and (advice := advice_by_title(text)):
                raise InputError(
                    f"line {line} seems to describe the contracts, but only the table is read. "
                    f"Remove the line, or in a column {advice}."
                )

    def _refuse_other_time_units(self) -> None:
        """Refuse plain numbers as maturities under a title such as "Maturity in days"."""
        column = None if "option.maturity" in self._changes else self.columns.get("option.maturity")
        unit = time_unit_stated(self.sheet.remarks.values())
        if column and unit not in (None, "years"):
            cells = (cell.strip() for cell in self.sheet.column(column.position))
            if any(re.fullmatch(r"\d{1,4}([.,]\d*)?", cell) for cell in cells):
                raise InputError(
                    f"a title says that its times are in {unit}, but plain numbers in {column.name!r} are years. "
                    "Write years, dates, or tenors such as 30D; or remove the title."
                )

    def _marks_in(self, rows: Sequence[Row]) -> Counter[str | None]:
        """Count how many different numbers show each decimal mark."""
        cells = {
            (row.cells[position], key not in _MAY_BE_THOUSANDS)
            for row in rows
            for key, position in self.numeric.items()
            if not row.fault
        }
        return Counter(filter(None, starmap(shown_mark, cells)))

    def _value(self, key: str, column: Column, cell: str, row: Row) -> Any:
        if key in _DAYS and (day := serial_date(cell)):
            return day.isoformat()
        if key == "option.maturity" and (years := tenor_in_years(cell)):
            return years
        if "/" in cell or "-" in cell[1:]:
            cell = (
                SLASHED.sub(lambda found: str(dated(key, found[0], self._date_order)), cell)
                if key not in FORMULAS
                else cell
            )
        if cell.startswith(("[", "{")):
            if column.in_percent:
                raise invalid(key, cell, "one number, since the column is in percent")
            return clean_value(key, parse_value(cell, key))
        # Where the file shows both marks or neither, only the row itself can vouch for 1.250.
        mark = self.decimal_mark
        is_unsettled = key in _MAY_BE_THOUSANDS and self._marks.keys() != {mark} and has_two_readings(cell)
        if is_unsettled and set(self._marks_in([row])) != {mark}:
            raise InputError(
                f"{key} = {cell!r} is ambiguous, and the file's other numbers do not settle its decimal mark: "
                f"write {re.sub('[.,]', '', cell)} or {re.sub('[.,]', mark, cell)}0."
            )
        return clean_value(key, cell.removesuffix("%") + "%" if column.in_percent else cell, mark)

    def problem(self, row: Row) -> Problem:
        if row.fault:
            raise InputError(row.fault)
        values = {
            key: self._value(key, column, cell, row)
            for key, column in sorted(self.columns.items())  # A table comes before its own keys.
            if (cell := row.cells[column.position].strip())
            and (key == "engine.name" or key not in self._changes)
        }
        tables = set_keys({"model": {}, "option": {}, "at": {}}, values)
        for (outer, inner), unused in _UNUSED.items():
            if inner in tables[outer] and tables[outer][inner] in unused:
                del tables[outer][inner]
        problem = build_problem(tables, self._changes, self._folder)
        for name in ("spot", "variance", "time", "short_rate"):
            if len(listed := getattr(problem.at, name) or ()) > 1:
                raise invalid(f"at.{name}", listed, "one number, since a row has one price")
        require_support(problem)
        return problem

    def terms(self, row: Row) -> tuple[str, ...]:
        """Return the cells that are read, but for the strike, the spot and the variance."""
        return tuple([row.cells[position] for position in self._term_positions])

    def point(self, row: Row, like: Problem) -> tuple[float, float, float] | None:
        """Return the strike, spot and variance of a row with the terms of `like`, if each is a plain number."""
        if "at" in self._changes or "option" in self._changes:
            return None
        values = []
        for key, given in zip(
            _POINT, (like.option.strike, like.at.spot[0], like.at.variance[0]), strict=True
        ):
            column = None if key in self._changes else self.columns.get(key)
            try:
                values.append(
                    self._value(key, column, row.cells[column.position].strip(), row) if column else given
                )
            except InputError:
                return None
        strike, spot, variance = values
        is_plain = all(type(value) in (int, float) for value in values)
        return (float(strike), float(spot), float(variance)) if is_plain else None

    def column_of(self, error: InputError) -> str | None:
        """Return the column that a message is about. Each message starts with its key."""
        key = re.split(r"[^\w.]", str(error), maxsplit=1)[0]
        if key in self._changes:
            return None
        holders = (k for k in self.columns if key.startswith(f"{k}.") or k.startswith(f"{key}."))
        holder = key if key in self.columns else next(holders, None)
        return self.columns[holder].name if holder else None
