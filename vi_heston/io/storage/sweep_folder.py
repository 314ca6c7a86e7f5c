"""This module manages a sweep's folder: sweep.json says what is swept, and cases/ has each finished case."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from vi_heston.analysis.studies.sweep import POINT_COLUMNS, Solved, Sweep, Vary
from vi_heston.errors import InputError
from vi_heston.io.atomic import write_csv
from vi_heston.io.storage.identity import mesh_checksum, stable_tables
from vi_heston.io.storage.output_folder import OR_OVERWRITE, Layout, Manifest, OutputFolder
from vi_heston.io.storage.records import Records
from vi_heston.parallel import alone
from vi_heston.problem import Problem
from vi_heston.results import Point
from vi_heston.results.boundary import ExerciseInterval, as_dict
from vi_heston.version import VERSION

FORMAT = 1
_TABLE = "sweep.csv"
CURVES = "curves.csv"


def _implied_files(directory: Path, manifest: Manifest) -> list[str]:
    """Return the table's name if the file has a sweep's header.

    An unfinished sweep has no table, so a file of that name may be the user's.
    """
    with suppress(OSError), (directory / _TABLE).open("rb") as file:
        header = file.readline(10_000).decode(errors="replace").strip().split(",")
        if header[0] == "case" and set(manifest["vary"]) | {"price", "status"} <= set(header):
            return [_TABLE]
    return []


LAYOUT = Layout("sweep", "sweep.json", FORMAT, ("version", "problem", "vary"), _implied_files)


class SweepFolder(OutputFolder):
    def __init__(self, directory: Path, problem: Problem, vary: Vary, of_boundaries: bool) -> None:
        super().__init__(directory, LAYOUT)
        self._cases = Records(directory / "cases")
        self._description: Manifest = {
            "format": FORMAT,
            "version": VERSION,
            "problem": problem.to_dict(),
            "vary": {key: list(values) for key, values in vary.items()},
        } | ({"boundary": True} if of_boundaries else {})

    def _record_key(self, problem: Problem) -> Any:
        return [
            stable_tables(problem.to_dict()),
            mesh_checksum(problem),
            *self._description.keys() & {"boundary"},
        ]

    def _difference(self, stored: Manifest) -> str | None:
        """Return what keeps this sweep from continuing the stored one, or None.

        More values for the same keys are allowed.
        """
        ours = self._description
        if stable_tables(stored["problem"]) != stable_tables(ours["problem"]):
            return "of another problem"
        if stored.get("boundary") != ours.get("boundary"):
            return f"of {'boundaries' if stored.get('boundary') else 'prices'}"
        if set(stored["vary"]) != set(ours["vary"]):
            return f"that varies {', '.join(stored['vary'])}"
        for key, values in stored["vary"].items():
            # A table that was given as an object is stored with every default of its release.
            ours_stable = [stable_tables({key: value}) for value in ours["vary"][key]]
            if lost := [value for value in values if stable_tables({key: value}) not in ours_stable]:
                return f"with {key} = {json.dumps(lost[0])}, which this one leaves out"
        return None

    def _conflict(self, stored: Manifest) -> str | None:
        try:
            return self._difference(stored)
        except (TypeError, AttributeError):
            return "whose sweep.json is damaged"

    def _store(self, sweep: Sweep | None, *, overwrite: bool, extend: bool) -> None:
        stored = self.manifest()
        if stored and extend:
            # A case that names no version was solved by the version that began the sweep.
            self._description["version"] = stored["version"]
        cases = self._cases.paths() if stored and not extend else []
        with self.staging(alone()) as staging:
            if sweep:
                write_csv(staging / _TABLE, sweep.rows, sweep.columns)
            if sweep and sweep.curves:
                write_csv(staging / CURVES, sweep.curves)
            self.commit(staging, self._description, overwrite=overwrite, extend=extend, also_remove=cases)

    def begin(self, overwrite: bool) -> None:
        """Start the sweep, or check that the folder holds it, or clear the folder of another."""
        self.require_room([_TABLE, *[CURVES] * ("boundary" in self._description)], overwrite=True)
        if not overwrite:
            if (stored := self.manifest()) is None:
                self.require_empty()
            elif conflict := self._conflict(stored):
                raise InputError(f"{self.directory} holds a sweep {conflict}. {OR_OVERWRITE}")
        self._store(None, overwrite=True, extend=not overwrite)

    def finish(self, sweep: Sweep) -> None:
        self._store(sweep, overwrite=True, extend=True)

    def write(self, sweep: Sweep, overwrite: bool) -> None:
        """Store the table of a sweep that was solved elsewhere. Stored cases stay if they are its own."""
        stored = self.manifest()
        self._store(sweep, overwrite=overwrite, extend=bool(stored and not self._conflict(stored)))

    def get(self, problem: Problem) -> Solved | None:
        """Return the stored case, or None if it is missing or damaged, so that it is solved again."""
        record = self._cases.get(self._record_key(problem))
        if record is None or record["format"] != FORMAT:
            return None
        points = tuple(
            Point(**{k: v for k, v in point.items() if k in POINT_COLUMNS}) for point in record["points"]
        )
        version = record.get("version", self._description["version"])
        return Solved(
            record["status"],
            tuple(record["warnings"]),
            points,
            version,
            tuple(ExerciseInterval(**row) for row in record.get("boundary", ())),
            tuple(record.get("curves", ())),
        )

    def put(self, problem: Problem, solved: Solved) -> None:
        record = {
            "format": FORMAT,
            "version": VERSION,
            "problem": problem.to_dict(),
            "points": [point.to_dict() for point in solved.points],
            "status": solved.status,
            "warnings": solved.messages,
        } | (
            {"boundary": list(map(as_dict, solved.intervals)), "curves": solved.curves}
            if solved.intervals
            else {}
        )
        self._cases.put(self._record_key(problem), record)
