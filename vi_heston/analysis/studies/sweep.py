"""This module solves one problem for every combination of the values of some keys."""

import itertools
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, Protocol

from vi_heston.analysis.boundary import boundary
from vi_heston.analysis.studies.failures import map_with_progress, status_and_message
from vi_heston.engines import solve
from vi_heston.engines.run import Progress
from vi_heston.engines.support import require_support
from vi_heston.errors import InputError, shown
from vi_heston.parallel import Comm, alone, on_first_rank
from vi_heston.problem import Problem
from vi_heston.results import Point
from vi_heston.results.boundary import Boundary, ExerciseInterval, curve_tolerance
from vi_heston.results.display import Tabular, counted
from vi_heston.results.result import document
from vi_heston.results.tables import as_typed
from vi_heston.version import VERSION

MAX_CASES = 100_000
MAX_ROWS = 1_000_000
# A boundary is traced at this many times, beside the solved ones.
_CURVE_TIMES = 60
POINT_COLUMNS = tuple(
    column.name for column in fields(Point) if not column.name.startswith(("sensitivit", "factor"))
)

BOUNDARY_COLUMNS = ("time", "variance", "short_rate", "lower", "upper", "error")

type Vary = Mapping[str, Sequence[Any]]


def _columns(problem: Problem, vary: Vary, of_boundaries: bool) -> tuple[str, ...]:
    """Return the table's columns. Those that later releases added come last, so that no column moves."""
    factors = list(problem.at.factors or ())
    if of_boundaries:
        return ("case", *vary, *BOUNDARY_COLUMNS, "status", "message", *factors)
    first = POINT_COLUMNS.index("bound") + 1
    of_factors = [column for name in factors for column in (name, f"d_{name}", f"d_{name}_error")]
    return ("case", *vary, *POINT_COLUMNS[:first], "status", "message", *POINT_COLUMNS[first:], *of_factors)


class Solved(NamedTuple):
    """This is what is kept of a solved case. The surface is dropped, so memory does not grow with the cases."""

    status: str
    messages: tuple[str, ...]
    points: tuple[Point, ...] = ()
    version: str | None = None
    """This is the version of vi-heston that solved a stored case."""
    intervals: tuple[ExerciseInterval, ...] = ()
    curves: tuple[dict[str, Any], ...] = ()
    """These rows trace a continuous boundary at the requested variances, up to the maturity."""


class Store(Protocol):
    """A store keeps the finished cases, so that an interrupted sweep can resume."""

    def get(self, problem: Problem) -> Solved | None: ...

    def put(self, problem: Problem, solved: Solved) -> None: ...


@dataclass(frozen=True)
class CaseFailure:
    """A case failure records why a case has no prices.

    `status` is "invalid" for bad input and "failed" for a failed solve.
    """

    case: int
    changes: Mapping[str, Any]
    status: str
    message: str

    def __str__(self) -> str:
        return f"{case_label(self.case, self.changes)}: {self.message}"


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Tabular):
    """A sweep holds one row for each case and point, and one row without a price for each of `failures`."""

    problem: Problem
    vary: Vary
    rows: tuple[dict[str, Any], ...] = field(repr=False)
    failures: tuple[CaseFailure, ...]
    warnings: tuple[str, ...]
    stats: Mapping[str, Any]
    is_of_boundaries: bool = False
    """If true, the rows are exercise intervals. A case in which exercise never pays has one empty row."""
    curves: tuple[dict[str, Any], ...] = field(default=(), repr=False)
    """These rows trace each case's continuous boundary at many times, for drawing."""

    @property
    def columns(self) -> tuple[str, ...]:
        return _columns(self.problem, self.vary, self.is_of_boundaries)

    def to_dict(self) -> dict[str, Any]:
        return document(
            self.problem,
            vary={key: list(values) for key, values in self.vary.items()},
            columns=list(self.columns),
            rows=[dict(row) for row in self.rows],
            failures=[dict(vars(failure)) for failure in self.failures],
            stats=dict(self.stats),
            warnings=list(self.warnings),
        )

    def _summary(self) -> str:
        return (
            f"{counted(self.stats['cases'], 'case')} over {', '.join(self.vary)}; {len(self.failures)} failed"
        )

    def table(self) -> list[dict[str, Any]]:
        return list(self.rows)

    def to_xarray(self) -> Any:
        """Return the table as an xarray dataset over the varied keys and the points.

        A case without rows is NaN.
        """

        def labels(key: str, values: Sequence[Any]) -> list[Any]:
            is_numeric = all(isinstance(value, int | float) for value in self.vary[key])
            return [value if is_numeric else as_typed(value) for value in values]

        frame = self.to_frame()
        keys = [key for key in self.vary if not key.startswith("at.") or key == "at.date"]
        frame = frame.assign(**{key: labels(key, [row[key] for row in self.rows]) for key in keys}).dropna(
            subset="time"
        )
        places = [
            name
            for name in (*(self.problem.at.factors or ()), "short_rate", "time", "variance", "spot")
            if name in frame and frame[name].notna().any()
        ]
        if self.is_of_boundaries:
            frame = frame.assign(
                region=frame.groupby(["case", *places]).cumcount(), upper=frame["upper"].fillna(math.inf)
            )
            places.append("region")
        frame = frame.drop_duplicates(keys + places).set_index(keys + places)
        dataset = frame.drop(columns=["case", "short_rate", *self.vary], errors="ignore").to_xarray()
        return dataset.reindex({key: list(dict.fromkeys(labels(key, self.vary[key]))) for key in keys})


def case_label(case: int, changes: Mapping[str, Any]) -> str:
    settings = (f"{key} = {'none' if value is None else shown(value)}" for key, value in changes.items())
    return f"case {case} ({', '.join(settings)})"


def case_problem(problem: Problem, changes: Mapping[str, Any]) -> Problem:
    # A table is set before its own keys, in whichever order they are varied.
    changed = problem.replace(dict(sorted(changes.items())))
    require_support(changed)
    return changed


def plan(problem: Problem, vary: Vary) -> list[dict[str, Any]]:
    """Return the changes of each case, with the last key varying fastest.

    Refuse a sweep that is too large, or that has no valid case.
    """
    if (count := math.prod(map(len, vary.values()))) > MAX_CASES:
        raise InputError(f"the sweep has {count:,} cases; the limit is {MAX_CASES:,}.")
    cases = [dict(zip(vary, values, strict=True)) for values in itertools.product(*vary.values())]
    rows = 0
    first_fault = None
    for changes in cases:
        try:
            at = case_problem(problem, changes).at
        except InputError as error:
            first_fault = first_fault or error
            continue
        rows += at.count
        if rows > MAX_ROWS:
            raise InputError(f"the sweep's cases times its points exceed the limit of {MAX_ROWS:,} rows.")
    if first_fault and not rows:
        raise first_fault
    return cases


def _curves(found: Boundary) -> Iterator[dict[str, Any]]:
    """Yield rows that trace a continuous boundary. An end is None where the region is empty or has no such end."""
    problem = found.problem
    if not found.is_continuous or curve_tolerance(problem) > problem.engine.boundary_tolerance:
        return
    factor = problem.second_factor
    for cut, value in zip(found.cuts or [found], factor.reported if factor else [None], strict=True):
        times = cut.curve_times(_CURVE_TIMES)
        for variance, region in itertools.product(
            dict.fromkeys(problem.at.variance), range(len(cut.regions))
        ):
            place = {"variance": variance, "short_rate": None} | ({factor.name: value} if factor else {})
            columns = (
                cut(times, variance, "lower", region),
                cut(times, variance, "upper", region),
                cut.error(times, variance, region),
            )
            for at, *numbers in zip(times.tolist(), *(column.tolist() for column in columns), strict=True):
                ends = dict(
                    zip(
                        ("lower", "upper", "error"),
                        (n if math.isfinite(n) else None for n in numbers),
                        strict=True,
                    )
                )
                yield {"time": at, **place, "region": region, **ends}


def _solve_case(
    problem: Problem, changes: Mapping[str, Any], of_boundary: bool, store: Store | None
) -> Solved:
    try:
        case = case_problem(problem, changes)
        found = boundary(case, comm=alone()) if of_boundary else None
        result = found.result if found else solve(case, comm=alone())
    except Exception as error:
        status, message = status_and_message(error)
        return Solved(status, (message,))
    judged = found or result
    is_inexact = False in (result.tolerance_met, judged.tolerance_met)
    status = "inexact" if is_inexact else "warning" if judged.warnings else "ok"
    solved = Solved(status, judged.warnings, result.points)
    if found:
        solved = solved._replace(intervals=found.intervals, curves=tuple(_curves(found)))
    if store:
        store.put(case, solved)
    return solved


def _stored(problem: Problem, cases: list[dict[str, Any]], store: Store) -> dict[int, Solved]:
    """Return the cases that the store already holds, by their index."""
    done = {}
    for index, changes in enumerate(cases):
        try:
            case = case_problem(problem, changes)
        except InputError:
            continue
        if solved := store.get(case):
            done[index] = solved
    return done


def _ranges(numbers: list[int]) -> str:
    """Format increasing numbers as ranges, as in "1-3, 7"."""
    runs = [list(run) for _, run in itertools.groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])]
    return ", ".join(f"{run[0][1]}-{run[-1][1]}" if run[1:] else str(run[0][1]) for run in runs)


def _notes_on_versions(done: Mapping[int, Solved]) -> tuple[str, ...]:
    cases: dict[str, list[int]] = {}
    for index, solved in sorted(done.items()):
        if solved.version and solved.version != VERSION:
            cases.setdefault(solved.version, []).append(index + 1)
    return tuple(
        f"These cases were solved by vi-heston {version}, whose prices may differ from those of "
        f"{VERSION}: {_ranges(numbers)}. --overwrite solves all again."
        for version, numbers in cases.items()
    )


def run_sweep(
    problem: Problem,
    vary: Vary,
    cases: list[dict[str, Any]],
    of_boundaries: bool,
    store: Store | None,
    comm: Comm,
    progress: Progress,
) -> Sweep:
    """Solve the cases that are not stored, shared among the ranks, and assemble the table."""
    start = time.perf_counter()
    done = on_first_rank(comm, lambda: _stored(problem, cases, store) if store else {})
    reused = len(done)
    left = [index for index in range(len(cases)) if index not in done]
    fresh = map_with_progress(
        left, lambda index: _solve_case(problem, cases[index], of_boundaries, store), comm, progress, "cases"
    )
    done.update(zip(left, fresh, strict=True))
    rows = []
    failures = []
    columns = _columns(problem, vary, of_boundaries)
    warned: dict[str, list[str]] = {}
    for index, changes in enumerate(cases):
        status, messages, points, _, intervals, _ = done[index]
        case = index + 1
        message = " ".join(messages)
        outcome = {"status": status, "message": message or None}
        if of_boundaries and points and not intervals:
            outcome["message"] = f"Exercise never pays. {message}".strip()
        for item in (intervals if of_boundaries else points) or [None]:
            values = {
                name: getattr(item, name, None)
                for name in (BOUNDARY_COLUMNS if of_boundaries else POINT_COLUMNS)
            }
            if item and item.factors:
                values |= item.to_row() if isinstance(item, Point) else item.factors
            row = {"case": case, **changes, **values, **outcome}
            rows.append({name: row.get(name) for name in columns})
        if not points:
            failures.append(CaseFailure(case, changes, status, message))
        elif messages:
            warned.setdefault(status, []).append(f"{case_label(case, changes)}: {message}")
    warnings = _notes_on_versions(done) + tuple(
        notes[0] + (f' ({len(notes):,} cases in all have the status "{status}".)' if notes[1:] else "")
        for status, notes in warned.items()
    )
    seconds = comm.bcast(time.perf_counter() - start)
    stats = {"seconds": seconds, "ranks": comm.size, "cases": len(cases), "reused": reused}
    curves = tuple({"case": index + 1, **row} for index in sorted(done) for row in done[index].curves)
    return Sweep(problem, vary, tuple(rows), tuple(failures), warnings, stats, of_boundaries, curves)
