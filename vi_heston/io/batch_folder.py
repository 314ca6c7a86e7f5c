"""The folder of a batch: batch.csv, and batch.json with the same rows and how they were made."""

import json
import os
from pathlib import Path

import vi_heston
from vi_heston.errors import InputError
from vi_heston.io.atomic import write_text
from vi_heston.io.batch import Batch
from vi_heston.io.tables import write_csv


def require_room(directory: Path, source: Path, overwrite: bool) -> None:
    """Refuse before the solves a folder that could not be written after them, or that is in use."""
    nearest = next(path for path in (directory, *directory.absolute().parents) if os.path.lexists(path))
    if not (os.path.isdir(nearest) and os.access(nearest, os.W_OK | os.X_OK)):
        raise InputError(f"{directory} cannot hold the results: {nearest} is not a writable directory.")
    if os.path.realpath(source) == os.path.realpath(directory / "batch.csv"):
        raise InputError(f"the results would replace the input, {source}. Choose another directory.")
    if not overwrite and (found := min(directory.glob("[!.]*"), default=None)):
        raise InputError(
            f"{directory} already holds {found.name}. Choose another directory, or add --overwrite."
        )


def write(batch: Batch, directory: Path) -> None:
    write_csv(directory / "batch.csv", batch.rows, batch.columns)
    record = batch.to_dict() | {"version": vi_heston.__version__}
    write_text(directory / "batch.json", json.dumps(record, allow_nan=False) + "\n")
