"""The rows of a batch file as problems, each with one point."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from vi_heston.engines.support import require_support
from vi_heston.errors import InputError
from vi_heston.io.contracts_columns import Column, is_key, read_columns
from vi_heston.io.contracts_sheet import Row, read_sheet
from vi_heston.io.problem_file import build_problem
from vi_heston.io.text_numbers import decimal_mark
from vi_heston.io.text_toml import parse_value
from vi_heston.io.text_values import NUMERIC, clean_value
from vi_heston.problem import Problem
from vi_heston.problem.problem import set_keys
from vi_heston.problem.table import invalid

# A sheet that mixes contracts often fills these with 0 in the rows that have no such feature.
_SWITCHES = (
    ("model", "jumps", "intensity"),
    ("model", "short_rate", "sigma"),
    ("option", "barrier", "rebate"),
)


class Contracts:
    """A batch file. `changes` are clean, and hold for every row."""

    def __init__(self, path: Path, changes: Mapping[str, Any]) -> None:
        self.sheet = read_sheet(path, is_key)
        try:
            self.columns = read_columns(self.sheet.header, changes)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        self._folder, self._changes = path.parent, changes
        numeric = [column.position for key, column in self.columns.items() if key in NUMERIC]
        self._decimal_mark = decimal_mark(
            {row.cells[position] for row in self.sheet.rows for position in numeric}
        )

    def _value(self, key: str, column: Column, cell: str) -> Any:
        if cell.startswith(("[", "{")):
            if column.in_percent:
                raise invalid(key, cell, "one number, since the column is in percent")
            return clean_value(key, parse_value(cell))
        return clean_value(
            key, cell.removesuffix("%") + "%" if column.in_percent else cell, self._decimal_mark
        )

    def problem(self, row: Row) -> Problem:
        if row.fault:
            raise InputError(row.fault)
        values = {
            key: self._value(key, column, cell)
            for key, column in sorted(self.columns.items())  # A table comes before its own keys.
            if (cell := row.cells[column.position].strip())
            and (key == "engine.name" or key not in self._changes)
        }
        tables = set_keys({"model": {}, "option": {}, "at": {}}, values)
        for outer, inner, switch in _SWITCHES:
            if tables[outer].get(inner) == {switch: 0}:
                del tables[outer][inner]
        problem = build_problem(tables, self._changes, self._folder)
        for name in ("spot", "variance", "time"):
            if len(listed := getattr(problem.at, name)) > 1:
                raise invalid(f"at.{name}", listed, "one number, since a row has one price")
        require_support(problem)
        return problem

    def column_of(self, error: InputError) -> str | None:
        """The column that a message is about. Each message starts with its key."""
        key = re.split(r"[^\w.]", str(error), maxsplit=1)[0]
        if key in self._changes:
            return None
        holders = (k for k in self.columns if key.startswith(f"{k}.") or k.startswith(f"{key}."))
        holder = key if key in self.columns else next(holders, None)
        return self.columns[holder].name if holder else None
