"""This module guards the folder of a run, batch or sweep: only what its manifest lists is replaced or removed.

New files are written aside and swapped in with the manifest last. A swap that fails or is killed is undone.
"""

import json
import os
import re
import shutil
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from vi_heston.errors import InputError
from vi_heston.io.atomic import write_text, writing
from vi_heston.io.storage.lock import Lock
from vi_heston.parallel import Comm, on_first_rank

_STAGING = re.compile(r"\.saving-[0-9a-f]{12}")
# This file in the staging folder lists the moves of a swap, so that they can be undone.
_JOURNAL = ".moves.json"
# This subfolder of the staging folder receives the files that a swap replaces.
_REPLACED = ".replaced"
OR_OVERWRITE = "Choose another directory, or add --overwrite."

type Manifest = dict[str, Any]


@dataclass(frozen=True)
class Layout:
    """A layout describes one kind of folder.

    Every manifest of ours has the `keys`, which tells it from a user's file of the same name.
    """

    noun: str
    manifest: str
    format: int
    """The latest version of the format. Earlier ones are read too."""
    keys: tuple[str, ...]
    implied_files: Callable[[Path, Manifest], Iterable[str]]
    """This returns the files that belong to a manifest that was stored without a list of them."""
    indent: int | None = 1


def _is_inside(directory: Path, name: str) -> bool:
    """Return whether a stored name lies inside the directory.

    The name is not trusted, because the folder may have come from anywhere.
    """
    parent = (directory / name).parent.resolve()
    return ".." not in Path(name).parts and parent.is_relative_to(directory.resolve())


def _discard(staging: Path) -> None:
    """Remove a staging folder, after undoing a swap that did not reach its last move."""
    directory = staging.parent
    journal = staging / _JOURNAL
    moves = json.loads(journal.read_bytes()) if journal.exists() else []
    if moves and os.path.lexists(directory / moves[-1][0]):
        for source, target in reversed(moves):
            is_done = os.path.lexists(directory / target) and not os.path.lexists(directory / source)
            if is_done and _is_inside(directory, source) and _is_inside(directory, target):
                (directory / target).rename(directory / source)
    journal.unlink(missing_ok=True)
    shutil.rmtree(staging, ignore_errors=True)


class OutputFolder:
    """An output folder replaces its results as a whole, and never touches a user's files.

    `held` and `staging` are collective. The other methods are for the first rank alone.
    """

    def __init__(self, directory: Path, layout: Layout) -> None:
        self.directory = directory
        self.layout = layout
        self._lock = Lock(directory, "results")

    def _foreign(self, name: str, doubt: str = "") -> InputError:
        return InputError(
            f"{self.directory} holds {name}, which {doubt}is not part of a {self.layout.noun}. "
            "Such a file is never replaced: move it, or choose another directory."
        )

    def manifest(self) -> Manifest | None:
        """Return the stored manifest, or None if there is none. Refuse a damaged, foreign or newer one."""
        layout = self.layout
        path = self.directory / self.layout.manifest
        if not os.path.lexists(path):
            return None
        try:
            manifest = dict(json.loads(path.read_bytes()))
        except (OSError, ValueError, TypeError, RecursionError):
            manifest = {}
        if isinstance(version := manifest.get("format"), int) and version > layout.format:
            raise InputError(
                f"{path} has format {version}, and this vi-heston reads format {layout.format}. Upgrade vi-heston."
            )
        has_keys = manifest.keys() >= set(layout.keys) and isinstance(manifest.get("files", []), list)
        if version not in range(1, layout.format + 1) or not has_keys:
            raise self._foreign(layout.manifest, "is damaged or ")
        return manifest

    def _listed(self, manifest: Manifest | None) -> set[str]:
        if manifest is None:
            return set()
        names = (
            manifest["files"] if "files" in manifest else self.layout.implied_files(self.directory, manifest)
        )
        return {
            name
            for name in map(str, names)
            if _is_inside(self.directory, name) and (self.directory / name).is_file()
        }

    def require_room(self, patterns: Iterable[str], overwrite: bool) -> None:
        """Refuse a user's file that one of these names would replace, and a stored result unless `overwrite`."""
        manifest = self.manifest()
        listed = self._listed(manifest)
        for pattern in patterns:
            parent = (self.directory / pattern).parent
            if os.path.lexists(parent) and not parent.is_dir():
                raise self._foreign(parent.name)
            for path in sorted(self.directory.glob(pattern)):
                if (name := path.relative_to(self.directory).as_posix()) not in listed:
                    raise self._foreign(name)
        if manifest and not overwrite:
            raise InputError(f"{self.directory} already holds a {self.layout.noun}. {OR_OVERWRITE}")

    def require_empty(self) -> None:
        if found := min(self.directory.glob("[!.]*"), default=None):
            raise InputError(
                f"{self.directory} holds {found.name}, which is not part of a {self.layout.noun}. {OR_OVERWRITE}"
            )

    def _clear_staging(self) -> None:
        with writing(self.directory):
            for staging in list(self.directory.glob(".saving-*")):
                if _STAGING.fullmatch(staging.name):
                    _discard(staging)

    @contextmanager
    def held(self, comm: Comm) -> Iterator[None]:
        """Lock other commands out, and undo any swap that a killed command left unfinished."""
        with self._lock.held_by(comm):
            on_first_rank(comm, self._clear_staging)
            yield

    @contextmanager
    def staging(self, comm: Comm) -> Iterator[Path]:
        """Yield a hidden folder for the new files, and remove it afterwards."""
        staging = comm.bcast(self.directory / f".saving-{uuid.uuid4().hex[:12]}")

        def make() -> None:
            self._lock.confirm()
            with writing(self.directory):
                staging.mkdir()

        on_first_rank(comm, make)
        try:
            yield staging
        except InputError as error:
            raise InputError(str(error).replace(str(staging), str(self.directory))) from error.__cause__
        finally:
            if comm.rank == 0:
                with suppress(OSError):  # The next command tries again.
                    _discard(staging)

    def commit(
        self,
        staging: Path,
        manifest: Manifest,
        *,
        overwrite: bool,
        extend: bool = False,
        also_remove: Collection[Path] = (),
    ) -> None:
        """Swap the staged files in for those that are listed, or with `extend` add them to those."""
        self._lock.confirm()
        directory = self.directory
        last = self.layout.manifest
        new = {path.relative_to(staging).as_posix() for path in staging.rglob("*") if path.is_file()}
        self.require_room(new, overwrite)
        stored = self.manifest()
        listed = self._listed(stored) - {last}
        kept = listed - new if extend else set()
        text = json.dumps(
            manifest | {"files": sorted(new | kept)}, allow_nan=False, indent=self.layout.indent
        )
        write_text(staging / last, text + "\n")
        old = [last, *sorted(listed - kept)] if stored else []
        old += [path.relative_to(directory).as_posix() for path in also_remove]
        moves = [(name, f"{staging.name}/{_REPLACED}/{name}") for name in old]
        moves += [(f"{staging.name}/{name}", name) for name in (*sorted(new), last)]
        write_text(staging / _JOURNAL, json.dumps(moves))
        with writing(directory):
            for source, target in moves:
                (directory / target).parent.mkdir(parents=True, exist_ok=True)
                (directory / source).rename(directory / target)
        for emptied in {(directory / name).parent for name in old} - {directory}:
            with suppress(OSError):
                emptied.rmdir()
