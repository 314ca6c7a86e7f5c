"""This module stores a search: search.json, checks.csv, and a problem file for each counterexample."""

import os
import re
from dataclasses import replace
from pathlib import Path

from vi_heston.analysis.studies.search import Counterexample, Search, VerifiedCase
from vi_heston.analysis.theorems import Check
from vi_heston.errors import InputError
from vi_heston.io.atomic import write_csv, write_text, writing
from vi_heston.io.storage.identity import digest
from vi_heston.io.storage.output_folder import Layout, Manifest, OutputFolder
from vi_heston.parallel import alone
from vi_heston.problem import Problem
from vi_heston.results.result import FORMAT
from vi_heston.results.tables import toml_text
from vi_heston.version import VERSION

FOLDER = "counterexamples"
_TABLE = "checks.csv"
_LAYOUT = Layout(
    "search", "search.json", FORMAT, ("version", "problem", "vary", "cases"), lambda *_: [_TABLE]
)
_CANNOT_WRITE = "no counterexample was written: a problem file cannot hold a Python class or function."


def _file_text(found: Counterexample) -> str:
    check = found.check
    lines = [f"On this problem `vi-heston verify` finds that this fails: {check.name}", check.detail]
    comments = "".join(f"# {' '.join(line.split())}\n" for line in lines if line)
    tables = found.problem.to_dict()
    if mesh := found.problem.engine.mesh:
        # A relative path would be read from the file's own folder.
        tables["engine"]["mesh"] = os.path.abspath(mesh)
    return f"{comments}format = {FORMAT}\n\n{toml_text(tables)}\n"


def write_counterexamples(search: Search, root: Path, shown_root: Path) -> Search:
    """Write each counterexample under `root`, and return the search with their paths under `shown_root`.

    A file is named after its contents, so that one of an earlier search is never replaced by another.
    """
    if search.problem.option.has_code or search.problem.model.is_code:
        return replace(search, warnings=(*search.warnings, *[_CANNOT_WRITE] * bool(search.counterexamples)))
    files: dict[int, dict[str, str]] = {}
    for found in search.counterexamples:
        text = _file_text(found)
        kind = "claim" if found.check.is_claim else re.sub(r"[^a-z-]", "", found.check.name)
        name = Path(FOLDER, f"case-{found.case}-{kind}-{digest(text)[:8]}.toml")
        with writing(root / FOLDER):
            (root / FOLDER).mkdir(exist_ok=True)
        if not (root / name).exists():
            write_text(root / name, text)
        files.setdefault(found.case, {})[found.check.name] = str(shown_root / name)
    return replace(search, cases=tuple(replace(own, files=files.get(own.case, {})) for own in search.cases))


def write_or_warn(search: Search, root: Path) -> Search:
    """Write the counterexamples under a folder that nobody named. If that fails, the search is still worth showing."""
    try:
        return write_counterexamples(search, root, root)
    except InputError as error:
        return replace(search, warnings=(*search.warnings, f"the counterexamples were not written: {error}"))


class SearchFolder(OutputFolder):
    def __init__(self, directory: Path) -> None:
        super().__init__(directory, _LAYOUT)

    def require_room_for_search(self, overwrite: bool) -> None:
        self.require_room([_TABLE, f"{FOLDER}/case-*.toml"], overwrite)

    def write(self, search: Search, overwrite: bool) -> Search:
        """Store a search, and return it with the paths of its counterexamples."""
        with self.staging(alone()) as staging:
            search = write_counterexamples(search, staging, self.directory)
            rows = search.table()
            write_csv(staging / _TABLE, rows, list(dict.fromkeys(name for row in rows for name in row)))
            self.commit(staging, search.to_dict() | {"version": VERSION}, overwrite=overwrite)
        return search

    def read(self, stored: Manifest) -> Search:
        try:
            cases = tuple(
                VerifiedCase(**own | {"checks": tuple(Check(**check) for check in own["checks"])})
                for own in stored["cases"]
            )
            return Search(
                Problem.from_dict(stored["problem"]),
                stored["vary"],
                cases,
                stored["stats"],
                tuple(stored["warnings"]),
            )
        except (TypeError, ValueError) as error:
            raise InputError(f"{self.directory / _LAYOUT.manifest} is damaged: {error}") from None
