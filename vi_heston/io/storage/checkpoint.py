"""Checkpoints of a finite-element solve, which any number of ranks can resume.

Each rank writes its own shard. A grid's manifest, which lists its shards with their checksums, is
renamed into place only when all are on disk, and older shards go only after that. So a kill at any
moment leaves the last whole checkpoint.
"""

import json
import os
import re
import signal
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.run import Saved
from vi_heston.errors import InputError, SolveError, shown
from vi_heston.io.atomic import atomic_write, write_text
from vi_heston.io.storage.identity import digest, file_checksum, identity
from vi_heston.io.storage.lock import InUse, Lock
from vi_heston.parallel import Comm, collective_errors, on_first_rank
from vi_heston.problem import Problem

FORMAT = 2
"""Format 1 has no `plan` among its facts, so it is found again only by the same rules of grading."""
_OUR_FILES = re.compile(
    r"(grid|shard)-(mesh|(mesh-|(\d+x\d+-){3,4})\w{8})\.(json|\w{12}\.npz)|\.partial-\w{32}\..*"
)


class Checkpoints:
    """Where `solve` stores its state every `seconds`, and when it gets SIGTERM or Ctrl-C.

    With `resume` it goes on from what is there, if anything is. Without, it refuses to write over it.
    A directory serves one solve at a time.
    """

    def __init__(
        self, directory: str | os.PathLike[str], *, resume: bool = False, seconds: float = 30.0
    ) -> None:
        self.directory, self.resume, self.seconds = Path(directory), resume, seconds
        self._signal: int | None = None
        self._stored: set[str] = set()
        self.plans: list[dict[str, Any]] = []
        self.has_format_1 = False
        self._lock = Lock(self.directory, "checkpoint")

    def discard(self) -> None:
        """Delete the checkpoint, unless another solve is using it. Call it once the result is safe."""
        if not self.directory.is_dir():
            return
        with suppress(InUse), self._lock:
            # Manifests go before their shards.
            for path in sorted(self.directory.glob("*")):
                if _OUR_FILES.fullmatch(path.name):
                    path.unlink(missing_ok=True)
            self._lock.remove_directory_on_release()

    def _damaged(self, path: Path, fault: str) -> InputError:
        return InputError(
            f"checkpoint file {path} is damaged: {fault}. To start again, delete {self.directory} or pass --overwrite."
        )

    def _manifest(self, path: Path) -> dict[str, Any]:
        try:
            manifest = json.loads(path.read_bytes())
            version, is_whole = manifest["format"], manifest.pop("checksum", None) == digest(manifest)
        except (OSError, ValueError, KeyError, TypeError):
            raise self._damaged(path, "it is not a manifest") from None
        if isinstance(version, int) and version > FORMAT:
            raise InputError(f"checkpoint file {path} has format {version}, which needs a later vi-heston.")
        if not is_whole:
            raise self._damaged(path, "its checksum is wrong")
        return dict(manifest)

    def _survey(self) -> tuple[set[str], list[dict[str, Any]], bool]:
        """The keys of the stored grids, which must all belong to this problem, their plans, and if any has none."""
        paths = [
            path for path in sorted(self.directory.glob("grid-*.json")) if _OUR_FILES.fullmatch(path.name)
        ]
        if paths and not self.resume:
            raise InputError(
                f"{self.directory} holds a checkpoint. Pass --resume to go on from it, or --overwrite."
            )
        manifests = [self._manifest(path) for path in paths]
        for manifest in manifests:
            theirs, ours = manifest["problem"], self._identity
            for key in sorted({*theirs, *ours}):
                if theirs.get(key) != ours.get(key):
                    there, here = (shown(keys[key]) if key in keys else "not set" for keys in (theirs, ours))
                    raise InputError(
                        f"checkpoint {self.directory} belongs to another problem: {key} is {there} there and "
                        f"{here} here. Use another directory, or pass --overwrite."
                    )
        plans = [manifest["facts"]["plan"] for manifest in manifests if manifest["format"] > 1]
        return {path.stem.removeprefix("grid-") for path in paths}, plans, len(plans) < len(manifests)

    def _note_signal(self, number: int, frame: Any) -> None:
        self._signal = number

    @contextmanager
    def watching(self, problem: Problem, comm: Comm) -> Iterator[None]:
        with self._lock.held_by(comm):
            self._identity, self._signal = identity(problem), None
            self._stored, self.plans, self.has_format_1 = on_first_rank(comm, self._survey)
            self._last_save = self._started = time.monotonic()
            with self._noting_signals():
                yield

    @contextmanager
    def _noting_signals(self) -> Iterator[None]:
        numbers = (
            (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
        )
        handlers = {number: signal.signal(number, self._note_signal) for number in numbers}
        try:
            yield
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler or signal.SIG_DFL)

    def _read_shard(self, shard: dict[str, Any], numbers: range) -> dict[str, Array]:
        path = self.directory / Path(shard["file"]).name
        if not path.is_file():
            raise self._damaged(path, "it is missing")
        if file_checksum(path) != shard["checksum"]:
            raise self._damaged(path, "its checksum is wrong")
        part = slice(max(numbers.start - shard["start"], 0), numbers.stop - shard["start"])
        with np.load(path) as arrays:
            return {name: arrays[name][part].copy() for name in arrays}

    def load(self, comm: Comm, key: str, numbers: range) -> Saved | None:
        self._started = time.monotonic()
        if not comm.bcast(key in self._stored):
            return None
        with collective_errors(comm):
            manifest = self._manifest(self.directory / f"grid-{key}.json")
            mine = [s for s in manifest["shards"] if s["start"] < numbers.stop and s["stop"] > numbers.start]
            parts = [self._read_shard(shard, numbers) for shard in mine]
            arrays = {
                name: [np.concatenate([part.pop(f"{name}-{i}") for part in parts]) for i in range(count)]
                for name, count in manifest["arrays"].items()
            }
        return Saved(manifest["facts"], arrays)

    def is_due(self, comm: Comm, key: str, is_last: bool) -> bool:
        """A finished grid is stored too, unless it is quick to solve again."""
        now = time.monotonic()
        is_due = now - self._last_save >= self.seconds
        is_due |= is_last and (key in self._stored or now - self._started >= self.seconds / 3)
        votes = comm.allgather((is_due, self._signal)) if comm.size > 1 else [(is_due, self._signal)]
        self._stop = next((number for _, number in votes if number), None)
        return bool(votes[0][0] or self._stop)

    def _commit(self, key: str, saved: Saved, shards: list[dict[str, Any]]) -> None:
        self._lock.confirm()
        counts = {name: len(arrays) for name, arrays in saved.arrays.items()}
        manifest = {
            "format": FORMAT,
            "problem": self._identity,
            "facts": saved.facts,
            "arrays": counts,
            "shards": shards,
        }
        write_text(
            self.directory / f"grid-{key}.json", json.dumps({**manifest, "checksum": digest(manifest)})
        )
        current = {shard["file"] for shard in shards}
        for path in (*self.directory.glob(f"shard-{key}.*.npz"), *self.directory.glob(".partial-*")):
            if path.name not in current and _OUR_FILES.fullmatch(path.name):
                path.unlink(missing_ok=True)

    def save(self, comm: Comm, key: str, numbers: range, saved: Saved) -> None:
        name = f"shard-{key}.{uuid.uuid4().hex[:12]}.npz"
        with collective_errors(comm):
            arrays = {
                f"{name}-{i}": array
                for name, series in saved.arrays.items()
                for i, array in enumerate(series)
            }
            with atomic_write(self.directory / name) as partial:
                np.savez(partial, allow_pickle=False, **arrays)
            checksum = file_checksum(self.directory / name)
        shards = comm.allgather(
            {"file": name, "start": numbers.start, "stop": numbers.stop, "checksum": checksum}
        )
        on_first_rank(comm, lambda: self._commit(key, saved, shards))
        self._stored.add(key)
        self._last_save = time.monotonic()
        if self._stop:
            raise SolveError(
                f"stopped by {signal.Signals(self._stop).name}. The checkpoint is in {self.directory}: "
                "run the same command with --resume to finish."
            )
