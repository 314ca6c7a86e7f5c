"""This module lets one process at a time use a directory, even where flock is unsupported or local to a host.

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

# A holder touches its file at this interval, to show other hosts that it is alive.
_HEARTBEAT_SECONDS = 0.5
# Another host takes the holder for dead after this many seconds without a heartbeat.
_HEARTBEAT_TIMEOUT = 20.0
# A rival's file is examined at this interval.
_POLL_SECONDS = 0.02
# The claimant with the earlier name waits this long for its rival to withdraw.
_TIE_BREAK_SECONDS = 0.3
_OWNER = r"(?P<host>.*)-(?P<system>\w{8})-(?P<pid>\d+)-(?P<started>\d+)-\w{8}"


class InUse(InputError):
    """Another command holds the directory."""


def _system() -> str:
    """Return an identifier that is equal for processes that can see each other.

    Such processes belong to one boot of one host, and to one container.
    """
    try:
        names = Path("/proc/sys/kernel/random/boot_id").read_text() + os.readlink("/proc/self/ns/pid")
    except OSError:
        names = uuid.uuid4().hex
    return f"{zlib.crc32((os.uname().nodename + names).encode()):08x}"


def _start_time(pid: int | str) -> str | None:
    """Return a process's start time, which tells it from a later one with its number, or None if it ended."""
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


def _last_heartbeat(path: Path) -> float | None:
    # Opening a file makes NFS ask the server, where a plain stat may answer from its cache.
    with suppress(FileNotFoundError):
        with suppress(PermissionError), path.open("rb") as file:
            return os.fstat(file.fileno()).st_mtime
        return path.stat().st_mtime
    return None


def _has_heartbeat(path: Path, now: float) -> bool:
    """Wait to see whether the file is touched again before its heartbeat times out.

    `now` is read from the file system's clock, which the hosts' clocks need not match.
    """
    beat = first = _last_heartbeat(path)
    deadline = time.monotonic() + _HEARTBEAT_TIMEOUT - max(now - (first or 0), 0)
    while beat == first and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
        beat = _last_heartbeat(path)
    return beat not in (None, first)


class Lock:
    """A lock is held by one process, and is reentrant. Locks for different purposes do not conflict.

    It makes the directory, and removes it again if nothing was put there.
    """

    def __init__(self, directory: Path, purpose: str, *, wait: bool = False) -> None:
        self.directory = directory
        self._prefix = f".lock-{purpose}-"
        self._wait = wait
        self._depth = 0
        self._undo = ExitStack()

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
        """Raise `InUse` if a live process claims the directory, and remove the files of dead ones."""
        for path in sorted(self.directory.iterdir()):
            if path == self._path or not (owner := re.fullmatch(re.escape(self._prefix) + _OWNER, path.name)):
                continue
            is_alive = _is_flocked(path) or (
                _start_time(owner["pid"]) == owner["started"]
                if owner["system"] == _system()
                else _has_heartbeat(path, now)
            )
            if not is_alive:
                with suppress(OSError):
                    path.unlink()
                continue
            # If two claimants start together, the one with the later name gives way.
            deadline = time.monotonic() + _TIE_BREAK_SECONDS * (self._path < path)
            while path.exists():
                if time.monotonic() >= deadline:
                    raise InUse(
                        f"{self.directory} is in use by another command (process {owner['pid']} on "
                        f"{owner['host']}). Wait for it to end, or choose another directory."
                    )
                time.sleep(_POLL_SECONDS)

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
                threading.Thread(target=_send_heartbeats, args=(self._path, released), daemon=True).start()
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
                time.sleep(_HEARTBEAT_SECONDS)
        self._depth += 1

    def __exit__(self, *failure: object) -> None:
        self._depth -= 1
        if not self._depth:
            self._undo.close()

    def remove_directory_on_release(self) -> None:
        """Arrange to remove the directory when the lock is released, if it is empty then."""
        self._undo, earlier = ExitStack(), self._undo
        self._undo.callback(_remove_if_empty, self.directory)
        self._undo.push(earlier)

    def confirm(self) -> None:
        """Take the lock again if its file is gone. Call this before a write.

        Another host may have taken a long pause of this process for its death.
        """
        if not self._path.exists():
            self._undo.close()
            self._acquire()

    @contextmanager
    def held_by(self, comm: Comm) -> Iterator[None]:
        """Hold the lock on the first rank for all ranks, and raise a refusal on all of them."""
        with ExitStack() as stack:
            on_first_rank(comm, lambda: stack.enter_context(self))
            yield


def _send_heartbeats(path: Path, released: threading.Event) -> None:
    while not released.wait(_HEARTBEAT_SECONDS):
        with suppress(OSError):
            os.utime(path)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _remove_if_empty(directory: Path) -> None:
    with suppress(OSError):
        directory.rmdir()
