"""This module prices a batch of contracts and collects its rows, failures and warnings."""

import json
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import Any

from vi_heston.analysis.studies.batch_groups import Group
from vi_heston.analysis.studies.batch_pricing import Outcome, Store, price_groups
from vi_heston.engines.run import Progress
from vi_heston.errors import shown
from vi_heston.parallel import Comm, on_first_rank
from vi_heston.results.display import Tabular, counted
from vi_heston.results.points import GREEKS
from vi_heston.results.result import FORMAT
from vi_heston.results.tables import csv_text
from vi_heston.text.numbers import read_number

# The Greek cannot be called theta here, since that is the model's column.
_POINT_FIELDS = {
    **{name: name for name in ("price", "error", "delta", "gamma")},
    "theta_per_year": "theta",
    **{name: name for name in ("vega", "implied_volatility", "bound")},
}
FIRST_RESULT_COLUMNS = (*_POINT_FIELDS, "status", "message")
"""Every release writes these columns. Newer ones follow them, so that no column moves."""
_GREEK_ERRORS = tuple(f"{name}_error" for name in GREEKS)
RESULT_COLUMNS = (*FIRST_RESULT_COLUMNS, *_GREEK_ERRORS)


@dataclass(frozen=True)
class RowFailure:
    """A row failure records why a row has no price.

    `status` is "invalid" for bad input and "failed" for a failed solve.
    """

    line: int
    column: str | None
    status: str
    message: str

    def __str__(self) -> str:
        return f"line {self.line}{f', column {self.column!r}' if self.column else ''}: {self.message}"


@dataclass(frozen=True, eq=False, repr=False)
class Batch(Tabular):
    """A batch holds the priced table. Each of `rows` has the input's cells as text, then the results."""

    columns: tuple[str, ...]
    rows: tuple[dict[str, Any], ...] = field(repr=False)
    failures: tuple[RowFailure, ...]
    warnings: tuple[str, ...]
    stats: Mapping[str, Any]
    changes: Mapping[str, Any]
    _decimal_marks: Mapping[str, str] = field(default_factory=dict)
    _index: Any = None

    def to_frame(self) -> Any:
        """Return the table as a pandas data frame, with the index of the frame that was priced."""
        frame = super().to_frame()
        if self._index is None:
            return frame
        return frame.drop(columns=[name for name in self._index.names if name in frame]).set_axis(self._index)

    def to_csv(self) -> str:
        return csv_text(self.rows, self.columns)

    def to_dict(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "changes": json.loads(json.dumps(dict(self.changes), default=str), parse_constant=str),
            "columns": list(self.columns),
            "rows": [dict(row) for row in self.rows],
            "failures": [asdict(failure) for failure in self.failures],
            "stats": dict(self.stats),
            "warnings": list(self.warnings),
        }

    def _summary(self) -> str:
        return f"{counted(len(self.rows), 'row')}, {len(self.failures)} without a price"

    def table(self) -> list[dict[str, Any]]:
        """Return the rows, with each numeric input column converted to numbers if all its cells parse.

        The user's own columns stay text.
        """
        numbers = {}
        for name, mark in self._decimal_marks.items():
            with suppress(ValueError):
                found = {
                    cell: read_number(cell, sheet_mark=mark) for cell in {row[name] for row in self.rows}
                }
                if all(number is not None or not cell.strip() for cell, number in found.items()):
                    numbers[name] = found
        return [row | {name: found[row[name]] for name, found in numbers.items()} for row in self.rows]


@dataclass
class Reading:
    """A reading holds the input table as the first rank has parsed it.

    Each of `rows` is a line's number and its cells. `failures` and `unit_warnings` are keyed by the index in
    `rows`, and `names` by the column's position.
    """

    names: dict[int, str]
    rows: list[tuple[int, Sequence[str]]]
    warnings: list[str]
    decimal_marks: dict[str, str]
    """This gives the decimal mark of each column that is read as numbers."""
    index: Any = None
    groups: list[Group] = field(default_factory=list)
    failures: dict[int, RowFailure] = field(default_factory=dict)
    unit_warnings: dict[int, list[str]] = field(default_factory=dict)
    assumed: dict[tuple[str, Any], list[int]] = field(default_factory=dict)


def _notes_on_defaults(assumed: Mapping[tuple[str, Any], list[int]], rows: int) -> list[str]:
    """Return a note on the defaults that were used. `assumed` lists the lines that took each one."""
    parts = [
        f"{key} = {shown(value)} "
        + (
            "in every row"
            if len(lines) == rows
            else f"in {len(lines):,} of {rows:,} rows, first in line {lines[0]}"
        )
        for (key, value), lines in assumed.items()
    ]
    return [f"These defaults are assumed: {'; '.join(parts)}."] if parts else []


def _result_cells(outcome: Outcome, unit_messages: list[str]) -> dict[str, Any]:
    messages = (*outcome.messages, *unit_messages)
    return {
        **{column: getattr(outcome.point, name, None) for column, name in _POINT_FIELDS.items()},
        "status": "warning" if outcome.status == "ok" and messages else outcome.status,
        "message": " ".join(messages) or None,
        **{name: getattr(outcome.point, name, None) for name in _GREEK_ERRORS},
    }


def _notes_on_rows(lines: list[int], rows: list[dict[str, Any]]) -> list[str]:
    """Return one note for the inexact rows and one for those with warnings, each quoting its first row."""
    notes = []
    for status in ("inexact", "warning"):
        marked = [(line, row) for line, row in zip(lines, rows, strict=True) if row["status"] == status]
        if marked:
            line, row = marked[0]
            others = f' ({len(marked):,} rows in all have the status "{status}".)' if marked[1:] else ""
            notes.append(f"line {line}: {row['message']}{others}")
    return notes


def run_batch(
    read: Callable[[], Reading],
    changes: Mapping[str, Any],
    store: Store | None,
    comm: Comm,
    progress: Progress,
) -> Batch:
    """Read the table on the first rank, price its groups on all ranks, and assemble the rows in order."""
    start = time.perf_counter()
    reading = on_first_rank(comm, read)
    if store:
        reading.warnings += on_first_rank(comm, lambda: store.notes_on_resuming(reading.groups))
    outcomes, counts = price_groups(reading.groups, store, comm, progress)
    rows = []
    failures = []
    for index, (line, given) in enumerate(reading.rows):
        if failure := reading.failures.get(index):
            outcome = Outcome(None, failure.status, (str(failure),))
        elif (outcome := outcomes[index]).point is None:
            failure = RowFailure(line, None, outcome.status, outcome.messages[0])
        if failure:
            failures.append(failure)
        cells = {name: given[position] for position, name in reading.names.items()}
        rows.append(cells | _result_cells(outcome, reading.unit_warnings.get(index, [])))
    warnings = reading.warnings + _notes_on_rows([line for line, _ in reading.rows], rows)
    warnings += _notes_on_defaults(reading.assumed, len(rows))
    stats = {"seconds": comm.bcast(time.perf_counter() - start), "ranks": comm.size, **counts}
    columns = (*reading.names.values(), *RESULT_COLUMNS)
    return Batch(
        columns,
        tuple(rows),
        tuple(failures),
        tuple(warnings),
        stats,
        changes,
        reading.decimal_marks,
        reading.index,
    )
