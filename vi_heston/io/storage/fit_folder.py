"""The folder of a fit: fit.json, the fitted problem.toml, and quotes.csv with the residuals."""

from dataclasses import fields
from pathlib import Path

import vi_heston
from vi_heston.errors import InputError
from vi_heston.io.atomic import write_csv, write_text
from vi_heston.io.storage.output_folder import Layout, Manifest, OutputFolder
from vi_heston.market.calibration import Calibration
from vi_heston.parallel import alone
from vi_heston.problem import Problem
from vi_heston.results.result import FORMAT
from vi_heston.results.tables import toml_text

_FILES = ("problem.toml", "quotes.csv")
_KEYS = tuple(entry.name for entry in fields(Calibration))
_LAYOUT = Layout("fit", "fit.json", FORMAT, ("version", *_KEYS), lambda *_: _FILES, indent=None)


class FitFolder(OutputFolder):
    def __init__(self, directory: Path) -> None:
        super().__init__(directory, _LAYOUT)

    def require_room_for_fit(self, overwrite: bool) -> None:
        self.require_room(_FILES, overwrite)

    def write(self, fit: Calibration, overwrite: bool) -> None:
        with self.staging(alone()) as staging:
            write_text(staging / "problem.toml", f"format = {FORMAT}\n\n{toml_text(fit.problem.to_dict())}\n")
            dropped = [row | {"quoted_price": row["price"], "price": None} for row in fit.dropped]
            write_csv(staging / "quotes.csv", [*fit.quotes, *dropped])
            self.commit(staging, fit.to_dict() | {"version": vi_heston.__version__}, overwrite=overwrite)

    def read(self, stored: Manifest) -> Calibration:
        try:
            return Calibration(Problem.from_dict(stored["problem"]), *(stored[key] for key in _KEYS[1:]))
        except (TypeError, ValueError) as error:
            raise InputError(f"{self.directory / _LAYOUT.manifest} is damaged: {error}") from None
