"""This module manages a batch's folder.

The folder holds batch.csv and batch.json, and until those are written, the solves that are finished.
"""

import os
import shutil
from pathlib import Path
from typing import Any

from vi_heston.analysis.studies.batch import Batch
from vi_heston.analysis.studies.batch_groups import Group
from vi_heston.analysis.studies.batch_pricing import Outcome, Priced
from vi_heston.errors import InputError
from vi_heston.io.atomic import write_csv
from vi_heston.io.storage.identity import identity
from vi_heston.io.storage.output_folder import Layout, OutputFolder
from vi_heston.io.storage.records import Records
from vi_heston.parallel import alone
from vi_heston.results import Point
from vi_heston.results.result import FORMAT
from vi_heston.version import VERSION

_TABLE = "batch.csv"
LAYOUT = Layout(
    "batch", "batch.json", FORMAT, ("version", "columns", "rows"), lambda *_: [_TABLE], indent=None
)


def _record_key(group: Group) -> Any:
    """Return all that a solve's outcomes depend on. Row numbers are left out, so that rows may come and go."""
    contracts = [contract._replace(index_in_batch=0) for contract in group.contracts]
    return [FORMAT, VERSION, identity(group.problem()), contracts]


class BatchFolder(OutputFolder):
    def __init__(self, directory: Path) -> None:
        super().__init__(directory, LAYOUT)
        self._solves = Records(directory / ".batch-solves")

    def require_room_for(self, source: str | os.PathLike[str], overwrite: bool) -> None:
        if os.path.realpath(source) == os.path.realpath(self.directory / _TABLE):
            raise InputError(f"the results would replace the input, {source}. Choose another directory.")
        self.require_room([_TABLE], overwrite)
        if not (overwrite or self._solves.directory.exists()):
            self.require_empty()

    def notes_on_resuming(self, groups: list[Group]) -> list[str]:
        if not (stored := set(self._solves.paths())):
            return []
        if not (unused := stored - {self._solves.path(_record_key(group)) for group in groups}):
            return []
        return [
            f"{len(unused):,} of the {len(stored):,} solves that an unfinished batch left in {self.directory} are "
            "not used: their rows, the settings or the version of vi-heston have changed."
        ]

    def get(self, group: Group) -> Priced | None:
        if not (self._solves.directory.exists() and (record := self._solves.get(_record_key(group)))):
            return None
        try:
            outcomes = [
                Outcome(Point(**point), status, tuple(notes)) for point, status, notes in record["rows"]
            ]
        except TypeError:
            return None
        return Priced(dict(zip(group.contracts, outcomes, strict=True)), record["solves"])

    def put(self, group: Group, priced: Priced) -> None:
        outcomes = (priced.outcomes[contract] for contract in group.contracts)
        rows = [(point and point.to_dict(), status, notes) for point, status, notes in outcomes]
        self._solves.put(_record_key(group), {"format": FORMAT, "rows": rows, "solves": priced.solves})

    def write(self, batch: Batch, overwrite: bool) -> None:
        with self.staging(alone()) as staging:
            write_csv(staging / _TABLE, batch.rows, batch.columns)
            self.commit(staging, batch.to_dict() | {"version": VERSION}, overwrite=overwrite)
        shutil.rmtree(self._solves.directory, ignore_errors=True)
