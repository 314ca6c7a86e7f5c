"""The folder of a sweep: sweep.json says what is swept, and cases/ has one file for each finished case."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import vi_heston
from vi_heston.analysis.sweep import Solved, Sweep, Vary
from vi_heston.errors import InputError
from vi_heston.io.atomic import write_text
from vi_heston.io.tables import write_csv
from vi_heston.problem import Problem
from vi_heston.results import Point

FORMAT = 1
_ELSEWHERE = "Choose another directory, or add --overwrite."
_DIGEST_LENGTH = 32
_CASE_FILES = f"cases/{'[0-9a-f]' * _DIGEST_LENGTH}.json"


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:_DIGEST_LENGTH]


def _mesh_digest(problem: Problem) -> str | None:
    if problem.engine.mesh is None or not os.path.isfile(problem.engine.mesh):
        return None
    with open(problem.engine.mesh, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class SweepFolder:
    """A case is filed under a digest of its whole problem, so neither order nor rank count matters."""

    def __init__(self, directory: Path, problem: Problem, vary: Vary) -> None:
        if callable(problem.option.payoff):
            raise InputError(
                "a sweep with a Python function as option.payoff cannot be stored, since a rerun could not "
                "tell whether the function is the same. Leave `out` out, or give the payoff as a table."
            )
        self._directory = directory
        self._description = {
            "format": FORMAT,
            "version": vi_heston.__version__,
            "problem": problem.to_dict(),
            "vary": {key: list(values) for key, values in vary.items()},
        }

    def _difference(self, stored: Any) -> str | None:
        """What keeps this sweep from continuing the stored one. More values for the same keys do not."""
        ours: dict[str, Any] = self._description
        if stored["format"] != FORMAT:
            return f"in format {stored['format']}, which this vi-heston cannot read"
        if stored["version"] != ours["version"]:
            return f"made by vi-heston {stored['version']}, whose prices may differ from this version's"
        if stored["problem"] != ours["problem"]:
            return "of another problem"
        if set(stored["vary"]) != set(ours["vary"]):
            return f"that varies {', '.join(stored['vary'])}"
        for key, values in stored["vary"].items():
            if lost := [value for value in values if value not in ours["vary"][key]]:
                return f"with {key} = {json.dumps(lost[0])}, which this one leaves out"
        return None

    def _require_ours(self, path: Path) -> None:
        if not path.exists():
            if found := min(self._directory.glob("[!.]*"), default=None):
                raise InputError(
                    f"{self._directory} holds {found.name}, which is not part of a sweep. {_ELSEWHERE}"
                )
            return
        try:
            difference = self._difference(json.loads(path.read_bytes()))
        except (ValueError, LookupError, TypeError, AttributeError):
            raise InputError(f"{path} is damaged, or is not from a sweep. {_ELSEWHERE}") from None
        if difference:
            raise InputError(f"{self._directory} holds a sweep {difference}. {_ELSEWHERE}")

    def claim(self, overwrite: bool) -> None:
        """Make the folder, or check that it holds this sweep, or clear it of another. Call it on one rank."""
        path = self._directory / "sweep.json"
        try:
            if overwrite:
                for old in (self._directory / "sweep.csv", *self._directory.glob(_CASE_FILES)):
                    old.unlink(missing_ok=True)
            else:
                self._require_ours(path)
        except OSError as error:
            raise InputError(f"{self._directory} cannot hold a sweep: {error.strerror}.") from None
        write_text(path, json.dumps(self._description, indent=1) + "\n")

    def _path(self, problem: Problem) -> Path:
        return self._directory / "cases" / f"{_digest([problem.to_dict(), _mesh_digest(problem)])}.json"

    def get(self, problem: Problem) -> Solved | None:
        """None also for a damaged file, whose case is then solved again."""
        try:
            record = json.loads(self._path(problem).read_bytes())
            if record.pop("checksum") != _digest(record) or record["format"] != FORMAT:
                return None
            points = tuple(Point(**point) for point in record["points"])
            return Solved(record["status"], tuple(record["warnings"]), points)
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            return None

    def put(self, problem: Problem, solved: Solved) -> None:
        record = {
            "format": FORMAT,
            "problem": problem.to_dict(),
            "points": [point.to_dict() for point in solved.points],
            "status": solved.status,
            "warnings": solved.messages,
        }
        write_text(self._path(problem), json.dumps(record | {"checksum": _digest(record)}) + "\n")

    def write_table(self, sweep: Sweep) -> None:
        write_csv(self._directory / "sweep.csv", sweep.rows, sweep.columns)
