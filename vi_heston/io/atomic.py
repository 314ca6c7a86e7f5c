"""This module writes files atomically, so that each appears whole or not at all."""

import os
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from vi_heston.errors import InputError
from vi_heston.results.tables import write_rows


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a full disk, or any other refusal by the system, into an error that names the path."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror or error}.") from error


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a hidden path to write to, which replaces `path` when the block ends without an error.

    It has the suffix of `path`, since libraries choose a format by that. Missing folders are made.
    """
    target = Path(path)
    partial = target.with_name(f".partial-{uuid.uuid4().hex}{target.suffix}")
    try:
        with writing(target):
            target.parent.mkdir(parents=True, exist_ok=True)
            yield partial
            _flush(partial)
            partial.replace(target)
    finally:
        with suppress(OSError):
            partial.unlink()
    with suppress(OSError):  # Some network file systems cannot flush a folder.
        _flush(target.parent)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with atomic_write(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


def write_csv(
    path: str | os.PathLike[str], rows: Iterable[Mapping[str, Any]], columns: Sequence[str] | None = None
) -> None:
    with atomic_write(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        write_rows(file, rows, columns)
