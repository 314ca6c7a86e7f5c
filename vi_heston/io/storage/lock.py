"""One user of a directory at a time, also where flock is unsupported or local to a host.

Each claimant makes an empty file that names its process, and gives way if another's process is alive.
So a file left by `kill -9` blocks nobody, and no two processes ever contend for one name.
"""

import fcntl
import os
import re
import threading
import time
import uuid
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from vi_heston.errors import InputError
from vi_heston.io.atomic import writing
from vi_heston.parallel import Comm, on_first_rank

# In seconds. A holder touches its file at every beat, and another host takes a long silence for its death.
_BEAT, _SILENCE = 0.5, 20.0
_POLL, _TIME_TO_GIVE_WAY = 0.02, 0.3
_OWNER = r"(?P<host>.*)-(?P<system>\w{8})-(?P<pid>\d+)-(?P<started>\d+)-\w{8}"


class InUse(InputError):
    """Another command holds the directory."""


def _system() -> str:
    """The same for processes that can see each other: one boot of one host, in one container."""
    try:
        names = Path("/proc/sys/kernel/random/boot_id").read_text() + os.readlink("/proc/self/ns/pid")
    except OSError:
        names = uuid.uuid4().hex
    return f"{zlib.crc32((os.uname().nodename + names).encode()):08x}"


def _start_time(pid: int | str) -> str | None:
    """Tells a process from a later one with its number. None if it has ended."""
    try:
        state, *fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except (OSError, ValueError):
        return None
    return None if state == "Z" else fields[18]


def _is_flocked(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _last_beat(path: Path) -> float | None:
    # Opening a file makes NFS ask the server, where a plain stat may answer from its cache.
    with suppress(FileNotFoundError):
        with suppress(PermissionError), path.open("rb") as file:
            return os.fstat(file.fileno()).st_mtime
        return path.stat().st_mtime
    return None


def _still_beats(path: Path, now: float) -> bool:
    """`now` is by the file system's clock, which the hosts' clocks need not match."""
    beat = first = _last_beat(path)
    deadline = time.monotonic() + _SILENCE - max(now - (first or 0), 0)
    while beat == first and time.monotonic() < deadline:
        time.sleep(_POLL)
        beat = _last_beat(path)
    return beat not in (None, first)


class Lock:
    """Entered by one process, any number of times over. Locks for different purposes do not conflict.

    It makes the directory, and removes it again if nothing was put there.
    """

    def __init__(self, directory: Path, purpose: str, *, wait: bool = False) -> None:
        self.directory, self._prefix, self._wait = directory, f".lock-{purpose}-", wait
        self._depth, self._undo = 0, ExitStack()

    def _create(self, tries: int = 3) -> int:
        for path in reversed((self.directory, *self.directory.parents)):
            if not os.path.lexists(path):
                self._undo.callback(_remove_if_empty, path)
            elif os.path.isfile(path):
                raise InputError(f"{self.directory} cannot be written: {path} is not a directory.")
        try:
            self.directory.mkdir(parents=True, exist_ok=True)
            return os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
        except FileNotFoundError:
            # A holder that has just ended may have removed the directory.
            if tries == 1:
                raise
            return self._create(tries - 1)

    def _require_no_rival(self, now: float) -> None:
        for path in sorted(self.directory.iterdir()):
            if path == self._path or not (owner := re.fullmatch(re.escape(self._prefix) + _OWNER, path.name)):
                continue
            is_alive = _is_flocked(path) or (
                _start_time(owner["pid"]) == owner["started"]
                if owner["system"] == _system()
                else _still_beats(path, now)
            )
            if not is_alive:
                with suppress(OSError):
                    path.unlink()
                continue
            # Of two that start collective_errors, the later name gives way.
            deadline = time.monotonic() + _TIME_TO_GIVE_WAY * (self._path < path)
            while path.exists():
                if time.monotonic() >= deadline:
                    raise InUse(
                        f"{self.directory} is in use by another command (process {owner['pid']} on "
                        f"{owner['host']}). Wait for it to end, or choose another directory."
                    )
                time.sleep(_POLL)

    def _acquire(self) -> None:
        owner = (os.uname().nodename, _system(), os.getpid(), _start_time("self") or 0, uuid.uuid4().hex[:8])
        self._path = self.directory / (self._prefix + "-".join(map(str, owner)))
        try:
            with writing(self.directory):
                descriptor = self._create()
                self._undo.callback(_remove, self._path)
                self._undo.callback(os.close, descriptor)
                with suppress(OSError):
                    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                released = threading.Event()
                self._undo.callback(released.set)
                threading.Thread(target=_beat, args=(self._path, released), daemon=True).start()
                self._require_no_rival(os.fstat(descriptor).st_mtime)
        except BaseException:
            self._undo.close()
            raise

    def __enter__(self) -> None:
        while not self._depth:
            try:
                self._acquire()
                break
            except InUse:
                if not self._wait:
                    raise
                time.sleep(_BEAT)
        self._depth += 1

    def __exit__(self, *failure: object) -> None:
        self._depth -= 1
        if not self._depth:
            self._undo.close()

    def remove_directory_on_release(self) -> None:
        """If it is empty then."""
        self._undo, earlier = ExitStack(), self._undo
        self._undo.callback(_remove_if_empty, self.directory)
        self._undo.push(earlier)

    def confirm(self) -> None:
        """Call before a write: another host may have taken a long pause of this process for its death."""
        if not self._path.exists():
            self._undo.close()
            self._acquire()

    @contextmanager
    def held_by(self, comm: Comm) -> Iterator[None]:
        """The first rank holds it for all, and all hear of a refusal."""
        with ExitStack() as stack:
            on_first_rank(comm, lambda: stack.enter_context(self))
            yield


def _beat(path: Path, released: threading.Event) -> None:
    while not released.wait(_BEAT):
        with suppress(OSError):
            os.utime(path)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _remove_if_empty(directory: Path) -> None:
    with suppress(OSError):
        directory.rmdir()
