"""A CSV file of contracts, priced."""

import json
import os
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from vi_heston.analysis.batch import Outcome, price_groups
from vi_heston.analysis.batch_groups import Group, Grouping
from vi_heston.engines.run import Progress, silent
from vi_heston.errors import InputError
from vi_heston.io.aliases import require_known
from vi_heston.io.batch_folder import BatchFolder
from vi_heston.io.contracts import Contracts, assumed_defaults
from vi_heston.io.contracts_sheet import MISALIGNED, Row
from vi_heston.io.tables import csv_text
from vi_heston.io.text_values import clean_changes
from vi_heston.parallel import Comm, on_first_rank, world
from vi_heston.problem.slips import unit_slips
from vi_heston.problem.table import shown
from vi_heston.results.result import FORMAT

# The Greek cannot be called theta here, since that is the model's column.
_POINT_FIELDS = {
    **{name: name for name in ("price", "error", "delta", "gamma")},
    "theta_per_year": "theta",
    **{name: name for name in ("vega", "implied_volatility", "bound")},
}
RESULT_COLUMNS = (*_POINT_FIELDS, "status", "message")


@dataclass(frozen=True)
class RowFailure:
    """A row without a price. `status` is "invalid" for bad input and "failed" for a failed solve."""

    line: int
    column: str | None
    status: str
    message: str

    def __str__(self) -> str:
        return f"line {self.line}{f', column {self.column!r}' if self.column else ''}: {self.message}"


@dataclass(frozen=True, eq=False)
class Batch:
    """Each of `rows` has the input's cells as text, then the results."""

    columns: tuple[str, ...]
    rows: tuple[dict[str, Any], ...] = field(repr=False)
    failures: tuple[RowFailure, ...]
    warnings: tuple[str, ...]
    stats: Mapping[str, Any]
    changes: Mapping[str, Any]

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


@dataclass
class _Reading:
    """What the first rank reads. `failures` and `slips` go by the row's index."""

    names: dict[int, str]
    rows: list[Row]
    warnings: list[str]
    groups: list[Group] = field(default_factory=list)
    failures: dict[int, RowFailure] = field(default_factory=dict)
    slips: dict[int, list[str]] = field(default_factory=dict)
    assumed: dict[tuple[str, Any], list[int]] = field(default_factory=dict)


def _is_our_output(header: list[str]) -> bool:
    return set(RESULT_COLUMNS) <= set(header)


def _output_names(header: list[str]) -> dict[int, str]:
    """The name that each input column keeps, by its position. The results of an earlier batch give way."""
    names: dict[int, str] = {}
    for position, heading in enumerate(header):
        if _is_our_output(header) and heading in RESULT_COLUMNS and heading not in header[position + 1 :]:
            continue
        name = f"input_{heading}" if heading.strip().lower() in RESULT_COLUMNS else heading
        while name in names.values() or (name != heading and name in header):
            name = f"{name}_{position + 1}"
        names[position] = name
    return names


def _notes_on_columns(contracts: Contracts, names: dict[int, str], changes: Mapping[str, Any]) -> list[str]:
    header, used = contracts.sheet.header, {column.position for column in contracts.columns.values()}
    notes = [
        f"Column {column.name!r} is not used: {key} is set for all rows."
        for key, column in contracts.columns.items()
        if any(f"{key}.".startswith(f"{changed}.") for changed in changes)
    ]
    unused = [
        repr(name) if name == header[position] else f"{header[position]!r} (as {name!r})"
        for position, name in names.items()
        if position not in used and position not in contracts.notes
    ]
    notes += contracts.notes.values()
    if unused:
        notes.append(f"These columns are copied but play no part in the prices: {', '.join(unused)}.")
    return notes


def _notes_on_defaults(assumed: Mapping[tuple[str, Any], list[int]], rows: int) -> list[str]:
    """`assumed` has the lines of the rows that took each default."""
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


def _read(path: Path, changes: Mapping[str, Any], keep: Collection[str]) -> _Reading:
    contracts = Contracts(path, changes, keep)
    sheet, names = contracts.sheet, _output_names(contracts.sheet.header)
    reading = _Reading(names, sheet.rows, sheet.warnings + _notes_on_columns(contracts, names, changes))
    grouping = Grouping()
    old_message = sheet.header.index("message") if _is_our_output(sheet.header) else None
    for index, row in enumerate(sheet.rows):
        try:
            # Such a row was written back at the header's length, but its cells are still out of place.
            if old_message is not None and MISALIGNED in row.cells[old_message]:
                raise InputError(
                    f"{MISALIGNED} in the earlier batch. Mend them, then empty the message cell."
                )
            problem = contracts.problem(row)
        except InputError as error:
            reading.failures[index] = RowFailure(row.line, contracts.column_of(error), "invalid", str(error))
            continue
        grouping.add(index, problem)
        for default in assumed_defaults(problem):
            reading.assumed.setdefault(default, []).append(row.line)
        if slips := unit_slips(problem):
            reading.slips[index] = slips
    reading.groups = grouping.groups()
    messages = {failure.message for failure in reading.failures.values()}
    if not reading.groups and len(messages) == 1 and (message := messages.pop()).startswith(tuple(changes)):
        raise InputError(message)  # The fault is in a change, not in the rows.
    return reading


def _results(outcome: Outcome, slips: list[str]) -> dict[str, Any]:
    messages = (*outcome.messages, *slips)
    return {
        **{column: getattr(outcome.point, name, None) for column, name in _POINT_FIELDS.items()},
        "status": "warning" if outcome.status == "ok" and messages else outcome.status,
        "message": " ".join(messages) or None,
    }


def _notes_on_rows(lines: list[int], rows: list[dict[str, Any]]) -> list[str]:
    notes = []
    for status in ("inexact", "warning"):
        marked = [(line, row) for line, row in zip(lines, rows, strict=True) if row["status"] == status]
        if marked:
            line, row = marked[0]
            others = f' ({len(marked):,} rows in all have the status "{status}".)' if marked[1:] else ""
            notes.append(f"line {line}: {row['message']}{others}")
    return notes


def _price(
    read: Callable[[], _Reading],
    changes: Mapping[str, Any],
    folder: BatchFolder | None,
    comm: Comm,
    progress: Progress,
) -> Batch:
    start = time.perf_counter()
    reading = on_first_rank(comm, read)
    if folder:
        reading.warnings += on_first_rank(comm, lambda: folder.notes_on_resuming(reading.groups))
    outcomes, counts = price_groups(reading.groups, folder, comm, progress)
    rows, failures = [], []
    for index, row in enumerate(reading.rows):
        if failure := reading.failures.get(index):
            outcome = Outcome(None, failure.status, (str(failure),))
        elif (outcome := outcomes[index]).point is None:
            failure = RowFailure(row.line, None, outcome.status, outcome.messages[0])
        if failure:
            failures.append(failure)
        cells = {name: row.cells[position] for position, name in reading.names.items()}
        rows.append(cells | _results(outcome, reading.slips.get(index, [])))
    warnings = reading.warnings + _notes_on_rows([row.line for row in reading.rows], rows)
    warnings += _notes_on_defaults(reading.assumed, len(rows))
    stats = {"seconds": comm.bcast(time.perf_counter() - start), "ranks": comm.size, **counts}
    columns = (*reading.names.values(), *RESULT_COLUMNS)
    return Batch(columns, tuple(rows), tuple(failures), tuple(warnings), stats, changes)


def batch(
    path: str | os.PathLike[str],
    *,
    changes: Mapping[str, Any] | None = None,
    keep: Collection[str] = (),
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    comm: Comm | None = None,
    progress: Progress | None = None,
) -> Batch:
    """Price each row of a CSV file. A row that cannot be priced is listed in `failures`, and raises nothing.

    `changes` sets dotted keys for all rows. `keep` names columns to copy unread, whatever they seem to hold.
    With `out`, each solve is stored as it finishes, and a rerun after an interruption skips those.
    Every rank of `comm` must call this, and each gets all rows.
    """
    comm = world() if comm is None else comm
    cleaned = clean_changes(changes)
    require_known(cleaned)
    read = partial(_read, Path(path), cleaned, [keep] if isinstance(keep, str) else keep)
    if out is None:
        return _price(read, cleaned, None, comm, progress or silent)
    folder = BatchFolder(Path(out))
    with folder.held(comm):
        on_first_rank(comm, lambda: folder.require_room_for(Path(path), overwrite))
        result = _price(read, cleaned, folder, comm, progress or silent)
        on_first_rank(comm, lambda: folder.write(result, overwrite))
    return result
