"""Write saved runs for `--out` and `save`, and read them back without solving."""

import os
import zipfile
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from vi_heston.analysis.boundary import extract_boundary
from vi_heston.analysis.doctor import versions
from vi_heston.analysis.studies.batch import Batch
from vi_heston.analysis.studies.bracket import Bracket, BracketedPoint
from vi_heston.analysis.studies.comparison import ComparedPoint, Comparison
from vi_heston.analysis.studies.convergence import Convergence, Series
from vi_heston.analysis.studies.sweep import Sweep
from vi_heston.analysis.theorems import Check, Verification
from vi_heston.arrays import Array
from vi_heston.errors import InputError
from vi_heston.io.atomic import atomic_write, write_csv
from vi_heston.io.storage import arrays_file, large_arrays
from vi_heston.io.storage.batch_folder import BatchFolder
from vi_heston.io.storage.run_directory import FORMAT, LATEST_FORMAT, RunDirectory
from vi_heston.io.storage.stored_model import model_facts, stored_model
from vi_heston.io.storage.sweep_folder import SweepFolder
from vi_heston.parallel import Comm, collective_errors, on_first_rank, world
from vi_heston.problem import Problem, TwoFactorModel
from vi_heston.problem.option import PYTHON_FUNCTION
from vi_heston.results import Point, Result
from vi_heston.results.boundary import OPTIONAL, Boundary, ExerciseInterval, SmoothFit, as_row
from vi_heston.results.display import Tabular

# This maps each type of outcome to the command that produces it, which the manifest records.
_COMMANDS = {
    Result: "price",
    Boundary: "boundary",
    Verification: "verify",
    Convergence: "converge",
    Comparison: "compare",
    Bracket: "bracket",
}


@dataclass(frozen=True, eq=False)
class SavedRun:
    """A saved run holds a problem and its results. The parts that the saving command did not compute are None."""

    problem: Problem
    versions: dict[str, str]
    result: Result | None = None
    boundary: Boundary | None = None
    verification: Verification | None = None
    convergence: Convergence | None = None
    comparison: Comparison | None = None
    bracket: Bracket | None = None

    @property
    def _parts(self) -> list[Tabular]:
        """Return the parts that were computed."""
        return [part for part in vars(self).values() if isinstance(part, Tabular)]

    def __repr__(self) -> str:
        return f"<SavedRun: {', '.join(map(repr, self._parts))}>"

    def _repr_html_(self) -> str:
        return "".join(part._repr_html_() for part in self._parts)


type Outcome = Result | Boundary | Verification | Convergence | Comparison | Bracket


def _as_run(outcome: Outcome) -> SavedRun:
    """Return the outcome as a `SavedRun`. For a result with early exercise and a surface, extract the boundary."""
    problem = outcome.problem
    match outcome:
        case Verification(boundary=boundary):
            return SavedRun(problem, versions(), boundary.result, boundary, outcome)
        case Boundary():
            return SavedRun(problem, versions(), outcome.result, outcome)
        case Convergence():
            return SavedRun(problem, versions(), convergence=outcome)
        case Comparison():
            return SavedRun(problem, versions(), comparison=outcome)
        case Bracket():
            return replace(_as_run(outcome.result), problem=problem, bracket=outcome)
    has_boundary = outcome.surface is not None and problem.option.exercise != "european"
    return SavedRun(problem, versions(), outcome, extract_boundary(outcome) if has_boundary else None)


def _write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """Write the arrays atomically to an .npz file."""
    with atomic_write(path) as partial:
        np.savez(partial, allow_pickle=False, **arrays)


def _write_tables(run: SavedRun, directory: Path) -> None:
    """Write the CSV tables of each part that the run has."""
    if run.result:
        write_csv(directory / "prices.csv", run.result.table())
    if run.boundary:
        tables = (
            ("boundary", run.boundary.intervals, ExerciseInterval),
            ("smooth_fit", run.boundary.smooth_fit, SmoothFit),
        )
        for name, items, kind in tables:
            columns = [
                *(key for key in kind.__annotations__ if key not in OPTIONAL),
                *run.problem.listed_factors,
                *(run.boundary.sensitivity_columns if kind is ExerciseInterval else ()),
            ]
            write_csv(directory / f"{name}.csv", map(as_row, items), columns)
    if run.verification:
        rows = run.verification.table()
        write_csv(directory / "checks.csv", rows, list(dict.fromkeys(name for row in rows for name in row)))
    for name, study in (("convergence", run.convergence), ("comparison", run.comparison)):
        if study:
            write_csv(directory / f"{name}.csv", study.table())
    if run.bracket:
        write_csv(directory / "bracket.csv", map(vars, run.bracket.points))


def _write(run: SavedRun, command: str, directory: Path) -> dict[str, Any]:
    """Write the arrays and tables, and return the manifest."""
    manifest: dict[str, Any] = {
        "format": FORMAT,
        "command": command,
        "problem": run.problem.to_dict(),
        "versions": run.versions,
    }
    if run.problem.model.is_code:
        manifest["model"] = model_facts(run.problem)
    for name in ("result", "boundary", "verification", "convergence", "comparison", "bracket"):
        if part := getattr(run, name):
            manifest[name] = part.to_dict()
    has_claims = run.verification and any(check.is_claim for check in run.verification.checks)
    if has_claims or (run.boundary and run.boundary.sensitivity_columns):
        manifest["format"] = LATEST_FORMAT
    if run.comparison:
        manifest["comparison"]["results"] = {
            name: result.to_dict() for name, result in run.comparison.results.items()
        }
    if run.result and run.result.surface:
        manifest["surface"] = "surface.npz"
        if prefixes := arrays_file.surface_shards(run.result.surface):
            manifest["format"] = LATEST_FORMAT
            manifest["fields"] = [prefix + name for prefix in prefixes for name in large_arrays.SERIES]
        _write_arrays(directory / "surface.npz", arrays_file.surface_arrays(run.result.surface))
    if run.boundary:
        _write_arrays(directory / "boundary.npz", arrays_file.boundary_arrays(run.boundary))
    _write_tables(run, directory)
    return manifest


def _as_held_by(comm: Comm, outcome: Any) -> Any:
    """Return the outcome in the form that the ranks of `comm` can store.

    If other ranks hold part of its surface, the shards are dropped and only the thinned surface remains.
    """
    if isinstance(outcome, Verification):
        return replace(outcome, boundary=_as_held_by(comm, outcome.boundary))
    if isinstance(outcome, Boundary | Bracket):
        return replace(outcome, result=_as_held_by(comm, outcome.result))
    if not (isinstance(outcome, Result) and (surface := outcome.surface)):
        return outcome
    is_shared = bool(surface.shards) and surface.shards[0].ranks == comm.size
    if all(comm.allgather(is_shared)) or (thinned := surface.without_shards()) is surface:
        return outcome
    note = "The stored surface is thinned: only all the ranks that solved it can save it at full resolution."
    return replace(outcome, surface=thinned, warnings=(*outcome.warnings, note))


def save_run(outcome: Outcome, folder: RunDirectory, overwrite: bool, comm: Comm) -> None:
    """Store an outcome in a folder whose lock the caller holds. Every rank of `comm` must call this."""
    if isinstance(outcome.problem.model, TwoFactorModel):
        raise InputError("a run of a TwoFactorModel cannot be saved. Store its `to_dict()` or `to_frame()`.")
    outcome = _as_held_by(comm, outcome)
    solved = outcome.boundary if isinstance(outcome, Verification) else outcome
    result = solved.result if isinstance(solved, Boundary | Bracket) else solved
    with folder.staging(comm) as staging:
        shared = None
        if isinstance(result, Result) and (surface := result.surface):
            from vi_heston.io.output.paraview import write_series

            write_series(result, staging / "paraview", comm)
            is_shared = bool(surface.shards) and surface.shards[0].ranks > 1
            shared = _as_run(outcome) if is_shared else None
            with collective_errors(comm):
                if is_shared or comm.rank == 0:
                    large_arrays.write_shards(staging, arrays_file.surface_shards(surface))

        def commit() -> None:
            manifest = _write(shared or _as_run(outcome), _COMMANDS[type(outcome)], staging)
            folder.commit(staging, manifest, overwrite=overwrite)

        on_first_rank(comm, commit)


def save(
    outcome: Outcome | Batch | Sweep,
    directory: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    comm: Comm | None = None,
) -> None:
    """Store a result, as `--out` does.

    Args:
        outcome: What `solve`, `boundary`, `verify`, `compare`, `bracket`, `converge`, `batch` or `sweep` returned.
        directory: Where to store it. Files of your own there are never touched.
        overwrite: Replace what an earlier call stored there.
        comm: An mpi4py communicator, by default all ranks. Each of its ranks must call this, and gets the whole
            answer.

    Example:
        ```python
        vi_heston.save(vi_heston.solve(problem), "run")
        ```
    """
    target = Path(directory)
    ranks = world() if comm is None else comm
    if isinstance(outcome, Batch):
        with (batches := BatchFolder(target)).held(ranks):
            on_first_rank(ranks, lambda: batches.write(outcome, overwrite))
    elif isinstance(outcome, Sweep):
        with (sweeps := SweepFolder(target, outcome.problem, outcome.vary, outcome.is_of_boundaries)).held(
            ranks
        ):
            on_first_rank(ranks, lambda: sweeps.write(outcome, overwrite))
    elif command := _COMMANDS.get(type(outcome)):
        with (runs := RunDirectory(target)).held(ranks):
            on_first_rank(ranks, lambda: runs.require_room_for(outcome.problem, command, overwrite))
            save_run(outcome, runs, overwrite, ranks)
    else:
        raise InputError(
            f"save cannot store a {type(outcome).__name__}: it takes what solve, boundary, verify, compare, "
            "bracket, converge, batch or sweep returned. `calibrate` has `out`."
        )


def _read_arrays(path: Path) -> dict[str, Array]:
    """Return the arrays of an .npz file, or raise `InputError` if it is missing or damaged."""
    try:
        with path.open("rb") as file:
            return dict(np.load(file))
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is missing or damaged ({error}).") from None


def _read_problem(tables: dict[str, Any], arrays: dict[str, Array]) -> Problem:
    """Rebuild a problem from its tables. A payoff that was a Python function is restored from the arrays."""
    if isinstance(payoff := tables["option"].get("payoff"), str) and payoff.startswith(PYTHON_FUNCTION):
        function = arrays_file.stored_payoff(payoff.removeprefix(PYTHON_FUNCTION), arrays)
        tables = {**tables, "option": {**tables["option"], "payoff": function}}
    return Problem.from_dict(tables)


def _read_result(stored: dict[str, Any], arrays: dict[str, Array]) -> Result:
    """Rebuild a result from its entry in the manifest, with its surface if there are arrays."""
    problem = _read_problem(stored["problem"], arrays)
    points = tuple(Point(**point) for point in stored["points"])
    surface = arrays_file.read_surface(problem, arrays) if arrays else None
    return Result(
        problem, points, stored["stats"], stored["tolerance_met"], tuple(stored["warnings"]), surface
    )


def _read_comparison(problem: Problem, stored: dict[str, Any]) -> Comparison:
    """Rebuild a comparison, and each engine's result, from its entry in the manifest."""
    results = {name: _read_result(result, {}) for name, result in stored["results"].items()}
    points = tuple(
        ComparedPoint(
            **point
            | {
                "engines": {n: results[n].points[i] for n in point["engines"]},
                "pair": point["pair"] and tuple(point["pair"]),
            }
        )
        for i, point in enumerate(stored["points"])
    )
    return Comparison(
        problem, results, stored["skipped"], points, stored["verdict"], tuple(stored["warnings"])
    )


def _read(directory: Path, manifest: dict[str, Any]) -> SavedRun:
    """Rebuild every part of a run from its manifest and the arrays in its directory."""
    arrays = _read_arrays(directory / "surface.npz") if "surface" in manifest else {}
    arrays |= large_arrays.mapped_arrays(directory, manifest.get("fields", []))
    if facts := manifest.get("model"):
        model = stored_model(manifest["problem"]["model"], facts)
        compared = manifest.get("comparison", {}).get("results", {}).values()
        for part in (
            manifest,
            *(manifest[name] for name in ("result", "boundary") if name in manifest),
            *compared,
        ):
            part["problem"]["model"] = model
    problem = _read_problem(manifest["problem"], arrays)
    parts: dict[str, Any] = (
        {"result": _read_result(manifest["result"], arrays)} if "result" in manifest else {}
    )
    if stored := manifest.get("boundary"):
        tables = _read_arrays(directory / "boundary.npz")
        whole = Boundary(
            _read_problem(stored["problem"], arrays),
            tuple(ExerciseInterval(**interval) for interval in stored["boundary"]),
            tuple(SmoothFit(**fit) for fit in stored["smooth_fit"]),
            **arrays_file.read_boundary(tables),
            result=parts["result"],
            tolerance_met=stored["tolerance_met"],
            warnings=tuple(stored["warnings"]),
        )
        cuts = (
            replace(
                whole,
                intervals=tuple(interval for interval in whole.intervals if interval.short_rate == rate),
                smooth_fit=tuple(fit for fit in whole.smooth_fit if fit.short_rate == rate),
                **arrays_file.read_boundary(tables, f"rate{number}_"),
            )
            for number, rate in enumerate(problem.at.short_rate or ())
        )
        parts["boundary"] = replace(whole, cuts=tuple(cuts))
    if stored := manifest.get("verification"):
        checks = tuple(Check(**check) for check in stored["checks"])
        parts["verification"] = Verification(problem, checks, parts["boundary"], tuple(stored["warnings"]))
    if stored := manifest.get("convergence"):
        series = tuple(
            Series(**s | {k: tuple(s[k]) for k in ("sizes", "changes", "orders")})
            for s in stored["convergence"]
        )
        parts["convergence"] = Convergence(problem, series, tuple(stored["warnings"]))
    if stored := manifest.get("comparison"):
        parts["comparison"] = _read_comparison(problem, stored)
    if stored := manifest.get("bracket"):
        points = tuple(BracketedPoint(**point) for point in stored["points"])
        parts["bracket"] = Bracket(
            problem, points, parts["result"], stored["stats"], tuple(stored["warnings"])
        )
    return SavedRun(problem, manifest["versions"], **parts)


def load_run(directory: str | os.PathLike[str]) -> SavedRun:
    """Read a saved run. It needs neither DOLFINx nor MPI.

    Args:
        directory: A directory that `save` or `--out` wrote.

    Example:
        ```python
        print(vi_heston.load_run("run").result.at(98, 0.04).price)
        ```
    """
    source = Path(directory)
    manifest = RunDirectory(source).stored_run()
    try:
        return _read(source, manifest)
    except (KeyError, TypeError, AttributeError, IndexError) as error:
        raise InputError(f"the run in {source} is damaged: {type(error).__name__}: {error}.") from None
