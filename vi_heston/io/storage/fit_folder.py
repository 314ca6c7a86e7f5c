"""This module keeps a fit's folder: fit.json, problem.toml, quotes.csv, and until then the finished solves."""

import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from vi_heston.arrays import Array
from vi_heston.errors import InputError
from vi_heston.io.atomic import write_csv, write_text
from vi_heston.io.storage.identity import identity
from vi_heston.io.storage.output_folder import Layout, Manifest, OutputFolder
from vi_heston.io.storage.records import Records
from vi_heston.market.calibration import Calibration
from vi_heston.market.quotes import Reading, Source
from vi_heston.parallel import alone
from vi_heston.problem import Problem
from vi_heston.results.result import FORMAT
from vi_heston.results.tables import toml_text
from vi_heston.version import VERSION

_FILES = ("problem.toml", "quotes.csv")
# Every stored fit has these. It may also have `source` and `reading`.
_KEYS = (
    *("parameters", "standard_errors", "undetermined", "on_bounds", "short_cut"),
    *("weights", "quotes", "dropped", "stats", "warnings"),
)
_LAYOUT = Layout("fit", "fit.json", FORMAT, ("version", "problem", *_KEYS), lambda *_: _FILES, indent=None)


def _subject(problem: Problem, request: Any) -> Any:
    return [FORMAT, VERSION, identity(problem), request]


class FitFolder(OutputFolder):
    def __init__(self, directory: Path) -> None:
        super().__init__(directory, _LAYOUT)
        self._solves = Records(directory / ".fit-solves")

    def require_room_for_fit(self, source: Any, overwrite: bool) -> None:
        if (
            isinstance(source, str | os.PathLike)
            and Path(source).resolve() == (self.directory / _FILES[1]).resolve()
        ):
            raise InputError(f"the results would replace the input, {source}. Choose another directory.")
        self.require_room(_FILES, overwrite)

    def get(self, problem: Problem, request: Any) -> Array | None:
        record = self._solves.get(_subject(problem, request))
        return np.array(record["values"]) if record else None

    def put(self, problem: Problem, request: Any, values: Array) -> None:
        """Store a solve. A full disk costs only the chance to resume, so the fit goes on."""
        with suppress(InputError):
            self._solves.put(_subject(problem, request), {"format": FORMAT, "values": values.tolist()})

    def write(self, fit: Calibration, overwrite: bool) -> None:
        at = fit.problem.at
        dropped = [row | {"quoted_price": row["price"], "price": None} for row in fit.dropped]
        # With these the table is a whole chain, which can be fitted again.
        market = {"spot": at.spot[0], "date": at.date}
        with self.staging(alone()) as staging:
            write_text(staging / "problem.toml", f"format = {FORMAT}\n\n{toml_text(fit.problem.to_dict())}\n")
            write_csv(staging / "quotes.csv", [row | market for row in (*fit.quotes, *dropped)])
            self.commit(staging, fit.to_dict() | {"version": VERSION}, overwrite=overwrite)
        shutil.rmtree(self._solves.directory, ignore_errors=True)

    def read(self, stored: Manifest) -> Calibration:
        try:
            return Calibration(
                Problem.from_dict(stored["problem"]),
                **{key: stored[key] for key in _KEYS},
                source=Source(**stored["source"]) if stored.get("source") else None,
                reading=Reading(**stored["reading"]) if stored.get("reading") else None,
            )
        except (TypeError, ValueError) as error:
            raise InputError(f"{self.directory / _LAYOUT.manifest} is damaged: {error}") from None
