"""Write and read checkpoints of a finite-element solve, which any number of ranks can resume.

Each rank writes its own shard. A grid's manifest lists its shards with their checksums. It is renamed into place
only when all are on disk, and older shards are deleted only after that. So a kill at any moment leaves the last
whole checkpoint.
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
from operator import itemgetter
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
"""This is the manifests' format. Format 1 has no `plan` among its facts, and `engines/fem/format_1` migrates it."""
# This matches the manifests, shards and partial files of a checkpoint, so that a user's files are left alone.
_CHECKPOINT_FILES = re.compile(
    r"(grid|shard)-(mesh|(mesh-|(\d+x\d+-){3,4})\w{8})\.(json|\w{12}\.npz)|\.partial-\w{32}\..*"
)


class Checkpoints:
    """Store the state of `solve` in a directory every `seconds`, and when it gets SIGTERM or Ctrl-C.

    With `resume` the solve continues from the checkpoint there, if there is one. Without it, the solve refuses to
    overwrite a checkpoint. A directory serves one solve at a time.
    """

    def __init__(
        self, directory: str | os.PathLike[str], *, resume: bool = False, seconds: float = 30.0
    ) -> None:
        self.directory = Path(directory)
        self.resume = resume
        self.seconds = seconds
        self._signal: int | None = None
        self._stored: set[str] = set()
        self.plans: list[dict[str, Any]] = []
        self.unplanned: dict[str, dict[str, Any]] = {}
        self._lock = Lock(self.directory, "checkpoint")

    def discard(self) -> None:
        """Delete the checkpoint, unless another solve is using it. Call it once the result is safe."""
        if not self.directory.is_dir():
            return
        with suppress(InUse), self._lock:
            # Sorting deletes the manifests before the shards that they list.
            for path in sorted(self.directory.glob("*")):
                if _CHECKPOINT_FILES.fullmatch(path.name):
                    path.unlink(missing_ok=True)
            self._lock.remove_directory_on_release()

    def _damaged(self, path: Path, fault: str) -> InputError:
        """Return the error that names a damaged file and says how to start again."""
        return InputError(
            f"checkpoint file {path} is damaged: {fault}. To start again, delete {self.directory} or pass --overwrite."
        )

    def _read_manifest(self, path: Path) -> dict[str, Any]:
        """Read a manifest, and check its format and its checksum."""
        try:
            manifest = json.loads(path.read_bytes())
            version = manifest["format"]
            is_intact = manifest.pop("checksum", None) == digest(manifest)
        except (OSError, ValueError, KeyError, TypeError):
            raise self._damaged(path, "it is not a manifest") from None
        if isinstance(version, int) and version > FORMAT:
            raise InputError(f"checkpoint file {path} has format {version}, which needs a later vi-heston.")
        if not is_intact:
            raise self._damaged(path, "its checksum is wrong")
        return dict(manifest)

    def _stored_manifests(self) -> dict[str, dict[str, Any]]:
        """Return each stored grid's manifest by its key. Raise if one is for another problem, or without `resume`."""
        paths = [
            path
            for path in sorted(self.directory.glob("grid-*.json"))
            if _CHECKPOINT_FILES.fullmatch(path.name)
        ]
        if paths and not self.resume:
            raise InputError(
                f"{self.directory} holds a checkpoint. Pass --resume to go on from it, or --overwrite."
            )
        manifests = [self._read_manifest(path) for path in paths]
        for manifest in manifests:
            theirs = manifest["problem"]
            ours = self._identity
            for key in sorted({*theirs, *ours}):
                if theirs.get(key) != ours.get(key):
                    there, here = (shown(keys[key]) if key in keys else "not set" for keys in (theirs, ours))
                    raise InputError(
                        f"checkpoint {self.directory} belongs to another problem: {key} is {there} there and "
                        f"{here} here. Use another directory, or pass --overwrite."
                    )
        return {
            path.stem.removeprefix("grid-"): manifest for path, manifest in zip(paths, manifests, strict=True)
        }

    def _record_signal(self, number: int, frame: Any) -> None:
        self._signal = number

    @contextmanager
    def watching(self, problem: Problem, comm: Comm) -> Iterator[None]:
        """Lock the directory, read its manifests, and defer SIGINT and SIGTERM while the solve runs."""
        with self._lock.held_by(comm):
            self._identity = identity(problem)
            self._signal = None
            manifests = on_first_rank(comm, self._stored_manifests)
            self.unplanned = {key: own for key, own in manifests.items() if own["format"] < FORMAT}
            self._stored = manifests.keys() - self.unplanned.keys()
            self.plans = [own["facts"]["plan"] for key, own in manifests.items() if key in self._stored]
            self._last_save = self._started = time.monotonic()
            with self._deferring_signals():
                yield

    @contextmanager
    def _deferring_signals(self) -> Iterator[None]:
        """Record SIGINT and SIGTERM instead of stopping. Only the main thread can install the handlers."""
        numbers = (
            (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
        )
        handlers = {number: signal.signal(number, self._record_signal) for number in numbers}
        try:
            yield
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler or signal.SIG_DFL)

    def _read_shard(self, shard: dict[str, Any], numbers: range) -> dict[str, Array]:
        """Verify a shard's checksum, and return its arrays at those of the nodes `numbers` that it holds."""
        path = self.directory / Path(shard["file"]).name
        if not path.is_file():
            raise self._damaged(path, "it is missing")
        if file_checksum(path) != shard["checksum"]:
            raise self._damaged(path, "its checksum is wrong")
        part = slice(max(numbers.start - shard["start"], 0), numbers.stop - shard["start"])
        with np.load(path) as arrays:
            return {name: arrays[name][part].copy() for name in arrays}

    def load(self, comm: Comm, key: str, numbers: range) -> Saved | None:
        """Start timing a grid, and return its stored state at the nodes `numbers`, or None if it has none."""
        self._started = time.monotonic()
        return self.read(comm, key, numbers) if comm.bcast(key in self._stored) else None

    def read(self, comm: Comm, key: str, numbers: range) -> Saved:
        """Return the nodes `numbers` of a state that is known to be stored."""
        with collective_errors(comm):
            manifest = self._read_manifest(self.directory / f"grid-{key}.json")
            mine = [s for s in manifest["shards"] if s["start"] < numbers.stop and s["stop"] > numbers.start]
            parts = [self._read_shard(shard, numbers) for shard in sorted(mine, key=itemgetter("start"))]
            arrays = {
                name: [np.concatenate([part.pop(f"{name}-{i}") for part in parts]) for i in range(count)]
                for name, count in manifest["arrays"].items()
            }
        return Saved(manifest["facts"], arrays)

    def add_plan(self, comm: Comm, key: str, facts: dict[str, Any]) -> None:
        """Upgrade a format 1 state by adding `facts`, which include its plan. Its shards stay as they are."""
        old = self.unplanned.pop(key)
        on_first_rank(comm, lambda: self._commit(key, old["facts"] | facts, old["arrays"], old["shards"]))
        self._stored.add(key)
        self.plans.append(facts["plan"])

    def is_due(self, comm: Comm, key: str, is_last: bool) -> bool:
        """Return whether to save now, because the interval has passed or some rank has received a signal.

        A finished grid is saved too, unless it is quick to solve again. The first rank's clock decides for all.
        """
        now = time.monotonic()
        is_due = now - self._last_save >= self.seconds
        is_due |= is_last and (key in self._stored or now - self._started >= self.seconds / 3)
        votes = comm.allgather((is_due, self._signal)) if comm.size > 1 else [(is_due, self._signal)]
        self._stop_signal = next((number for _, number in votes if number), None)
        return bool(votes[0][0] or self._stop_signal)

    def _commit(
        self, key: str, facts: dict[str, Any], counts: dict[str, int], shards: list[dict[str, Any]]
    ) -> None:
        """Write a grid's manifest atomically, then delete its older shards and any partial files."""
        self._lock.confirm()
        manifest = {
            "format": FORMAT,
            "problem": self._identity,
            "facts": facts,
            "arrays": counts,
            "shards": shards,
        }
        write_text(
            self.directory / f"grid-{key}.json", json.dumps({**manifest, "checksum": digest(manifest)})
        )
        current = {shard["file"] for shard in shards}
        for path in (*self.directory.glob(f"shard-{key}.*.npz"), *self.directory.glob(".partial-*")):
            if path.name not in current and _CHECKPOINT_FILES.fullmatch(path.name):
                path.unlink(missing_ok=True)

    def save(self, comm: Comm, key: str, numbers: range, saved: Saved) -> None:
        """Write each rank's shard and commit the manifest. Then raise `SolveError` if a signal asked to stop."""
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
        counts = {name: len(series) for name, series in saved.arrays.items()}
        on_first_rank(comm, lambda: self._commit(key, saved.facts, counts, shards))
        self._stored.add(key)
        self._last_save = time.monotonic()
        if self._stop_signal:
            raise SolveError(
                f"stopped by {signal.Signals(self._stop_signal).name}. The checkpoint is in {self.directory}: "
                "run the same command with --resume to finish."
            )
