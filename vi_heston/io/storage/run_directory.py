"""This module manages a saved run's directory.

The directory holds a run exactly when it holds `run.json`, which is written last.
"""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from vi_heston.errors import InputError
from vi_heston.io.storage.identity import stable_tables
from vi_heston.io.storage.output_folder import Layout, Manifest, OutputFolder
from vi_heston.problem import Problem

FORMAT = 1
LATEST_FORMAT = 2
"""A run has this format if it holds what a reader of format 1 would miss.

That is a claim, the boundary's sensitivities, or a large run's nodal values, which are in files of their own.
"""
REPORT = "report.html"
_PART_FILES = {
    "result": ("prices.csv",),
    "surface": (
        "surface.npz",
        "fields/*grid[0-2]_*.npy",
        "paraview/solution.pvd",
        "paraview/time[0-9]*.pvtu",
        "paraview/time*_rank*.vtu",
    ),
    "boundary": ("boundary.npz", "boundary.csv", "smooth_fit.csv"),
    "verification": ("checks.csv",),
    "convergence": ("convergence.csv",),
    "comparison": ("comparison.csv",),
    "bracket": ("bracket.csv",),
}
# A run may be stored without a list of its files. These are then taken to be the figures of each part.
_PART_FIGURES = {
    "surface": ("greeks", "mesh"),
    "boundary": ("boundary-surface", "boundary-curves", "smooth-fit"),
    "convergence": ("convergence",),
}
# Every report of such a run contains these words, which tells it from a user's file.
_REPORT_MARKS = (b"<h2>Problem</h2><pre>[model]", b'<p class="note">vi-heston ')


def _has_our_report(directory: Path) -> bool:
    with suppress(OSError):
        page = (directory / REPORT).read_bytes()
        return all(mark in page for mark in _REPORT_MARKS)
    return False


def _implied_files(directory: Path, manifest: Manifest) -> Iterator[str]:
    for part in manifest.keys() & _PART_FILES.keys():
        for pattern in _PART_FILES[part]:
            yield from (path.relative_to(directory).as_posix() for path in directory.glob(pattern))
    if _has_our_report(directory):
        yield REPORT
        yield from (f"figures/{name}.pdf" for part in manifest for name in _PART_FIGURES.get(part, ()))


_LAYOUT = Layout("saved run", "run.json", LATEST_FORMAT, ("command", "problem", "versions"), _implied_files)


def _parts(problem: Problem, command: str) -> list[str]:
    """Return the names of the parts that the command's saved run will hold."""
    match command:
        case "compare":
            return ["comparison"]
        case "bracket":
            return [*_parts(problem, "price"), "bracket"]
        case "converge":
            return ["convergence"]
        case "price" if problem.engine.name != "fem":
            return ["result"]
        case "price" if problem.option.exercise == "european":
            return ["result", "surface"]
    return ["result", "surface", "boundary", *["verification"] * (command == "verify")]


class RunDirectory(OutputFolder):
    def __init__(self, directory: Path) -> None:
        super().__init__(directory, _LAYOUT)

    def stored_run(self) -> Manifest:
        if manifest := self.manifest():
            return manifest
        for kind in ("batch", "sweep", "search", "fit"):
            if (self.directory / f"{kind}.json").exists():
                table = {"fit": "quotes", "search": "checks"}.get(kind, kind)
                raise InputError(
                    f"{self.directory} holds no saved run but a {kind}, whose table is {table}.csv."
                )
        raise InputError(
            f"{self.directory} holds no saved run: it has no run.json. `price --out DIR` saves one."
        )

    def holds_run_of(self, problem: Problem, command: str) -> bool:
        stored = self.manifest()
        if not (stored and stored["command"] == command and isinstance(stored["problem"], dict)):
            return False
        return stable_tables(stored["problem"]) == stable_tables(problem.to_dict())

    def require_room_for(self, problem: Problem, command: str, overwrite: bool) -> None:
        self.require_room(
            [name for part in _parts(problem, command) for name in _PART_FILES[part]], overwrite
        )
