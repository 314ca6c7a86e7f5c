"""This module reads a table of contracts into groups that can share a solve."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

from vi_heston.analysis.studies.batch import FIRST_RESULT_COLUMNS, RESULT_COLUMNS, Reading, RowFailure
from vi_heston.analysis.studies.batch_groups import Grouping, Terms
from vi_heston.engines.run import Progress, silent
from vi_heston.errors import InputError
from vi_heston.io.input.batch_rows import ContractFile, assumed_defaults
from vi_heston.io.input.sheet import MISALIGNED
from vi_heston.problem import Problem
from vi_heston.problem.unit_warnings import is_ordinary, unit_warnings
from vi_heston.text.table import is_a_frame

_ROWS_BETWEEN_REPORTS = 1_000
# The cache of validated rows is emptied at this size, to bound its memory.
_MAX_TEMPLATES = 10_000


class _Template(NamedTuple):
    """A template is a row that has been validated in full.

    Most other rows differ from a template only in strike, spot and variance, and skip the full validation.
    """

    terms: Terms
    add: Callable[[int, float, float, float], None]
    defaults: list[tuple[str, Any]]
    warnings: list[str]
    level: float

    @classmethod
    def of(cls, problem: Problem, grouping: Grouping) -> "_Template":
        terms = Terms(problem)
        defaults = list(assumed_defaults(problem))
        level = problem.model.weight_in(problem.region)[1]
        return cls(terms, grouping.adder(terms), defaults, unit_warnings(problem), level)

    def stands_for(self, strike: float, spot: float, variance: float) -> bool:
        """Return whether the template's validation also covers a row with this strike, spot and variance."""
        problem = self.terms.problem
        has_its_strike = self.terms.is_scale_free or strike == problem.option.strike
        return has_its_strike and is_ordinary(strike, spot, variance, self.level)


def _is_our_output(header: list[str]) -> bool:
    return set(FIRST_RESULT_COLUMNS) <= set(header)


def _output_names(header: list[str]) -> dict[int, str]:
    """Return the name that each input column has in the output, by its position.

    The result columns of an earlier batch are dropped, and other names that clash are changed.
    """
    names: dict[int, str] = {}
    for position, heading in enumerate(header):
        if _is_our_output(header) and heading in RESULT_COLUMNS and heading not in header[position + 1 :]:
            continue
        name = f"input_{heading}" if heading.strip().lower() in RESULT_COLUMNS else heading
        while name in names.values() or (name != heading and name in header):
            name = f"{name}_{position + 1}"
        names[position] = name
    return names


def _notes_on_columns(
    contracts: ContractFile, names: dict[int, str], changes: Mapping[str, Any]
) -> list[str]:
    header = contracts.sheet.header
    used = {column.position for column in contracts.columns.values()}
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


def read_batch(
    source: Any, changes: Mapping[str, Any], keep: Collection[str], progress: Progress = silent
) -> Reading:
    """Read and validate each row, and group the valid ones. An invalid row is recorded as a failure."""
    progress("reading rows", 0, 1)
    contracts = ContractFile(source, changes, keep)
    sheet = contracts.sheet
    names = _output_names(contracts.sheet.header)
    reading = Reading(
        names,
        [(row.line, row.cells) for row in sheet.rows],
        sheet.warnings + _notes_on_columns(contracts, names, changes),
        {
            names[position]: contracts.decimal_mark
            for position in contracts.numeric.values()
            if position in names
        },
    )
    if is_a_frame(source):
        if sheet.totals:  # A frame's first row is line 2.
            source = source.iloc[[place for place in range(len(source)) if place + 2 not in sheet.totals]]
        kept = source.index if len(source) == len(sheet.rows) else source.dropna(how="all").index
        if len(kept) != len(sheet.rows):
            raise InputError("the data frame has rows that hold no contract. Drop them.")
        reading.index = kept
    grouping = Grouping()
    old_message = sheet.header.index("message") if _is_our_output(sheet.header) else None
    templates: dict[tuple[str, ...], _Template] = {}
    for index, row in enumerate(sheet.rows):
        if index % _ROWS_BETWEEN_REPORTS == 0:
            progress("reading rows", index, len(sheet.rows))
        try:
            # Such a row was written back at the header's length, but its cells are still out of place.
            if old_message is not None and MISALIGNED in row.cells[old_message]:
                raise InputError(
                    f"{MISALIGNED} in the earlier batch. Mend them, then empty the message cell."
                )
            template = None if row.fault else templates.get(contracts.terms(row))
            if not (
                template
                and (point := contracts.point(row, template.terms.problem))
                and template.stands_for(*point)
            ):
                template = _Template.of(problem := contracts.problem(row), grouping)
                point = problem.option.strike, problem.at.spot[0], problem.at.variance[0]
                if len(templates) >= _MAX_TEMPLATES:
                    templates.clear()
                if template.stands_for(*point):
                    templates[contracts.terms(row)] = template
        except InputError as error:
            reading.failures[index] = RowFailure(row.line, contracts.column_of(error), "invalid", str(error))
            continue
        template.add(index, *point)
        for default in template.defaults:
            reading.assumed.setdefault(default, []).append(row.line)
        if template.warnings:
            reading.unit_warnings[index] = template.warnings
    reading.groups = grouping.groups()
    messages = {failure.message for failure in reading.failures.values()}
    if not reading.groups and len(messages) == 1 and (message := messages.pop()).startswith(tuple(changes)):
        raise InputError(message)  # The fault is in a change, not in the rows.
    return reading
