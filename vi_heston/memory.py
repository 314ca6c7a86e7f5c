"""This module finds the limits on this process's memory: its host's, its control groups' and its own."""

import os
import re
import resource
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path, PurePosixPath

OUT_OF_MEMORY_ADVICE = "Use a smaller grid, more memory or more hosts."

_PROCESS = Path("/proc/self")
_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}
_ULIMITS = {"-v": (resource.RLIMIT_AS, "VmSize"), "-d": (resource.RLIMIT_DATA, "VmData")}


@dataclass(frozen=True)
class Limit:
    """This is one limit on memory, in bytes.

    Ranks on one host share a limit if they give it the same `name`, unless it is `per_process`.
    """

    name: str
    size: int
    taken: int
    """This process had taken this many bytes before any solve."""
    per_process: bool = False


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _own_groups(process: Path) -> dict[str, PurePosixPath]:
    """Return this process's control group for each type of file system. A host may mount both versions."""
    groups = {}
    for line in _text(process / "cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    return groups


def _limit_files(process: Path) -> Iterator[tuple[PurePosixPath, Path]]:
    """Yield this process's control group and each ancestor, with the file that holds its limit.

    The ancestors matter because Slurm limits the job, and puts a task some levels below it.
    """
    groups = _own_groups(process)
    for line in _text(process / "mountinfo").splitlines():
        mount, _, system = line.partition(" - ")
        if (kind := system.partition(" ")[0]) not in groups:
            continue
        # A container sees only the part of the tree below `root`.
        root, place = map(_unescaped, mount.split()[3:5])
        for group in (groups[kind], *groups[kind].parents):
            if group.is_relative_to(root) and ".." not in group.parts:
                yield group, Path(place, group.relative_to(root), _LIMIT_FILES[kind])


@cache
def _group_limits(process: Path) -> dict[PurePosixPath, int]:
    sizes = ((group, _text(path).strip()) for group, path in _limit_files(process))
    return {group: int(size) for group, size in sizes if size.isdigit()}


_least_taken: dict[str, int] = {}


def _taken(counter: str, status: str) -> int:
    """Return the least value so far of a memory counter in the process's status, in bytes.

    The least is used because a solve reuses the heap that an earlier one has left behind.
    """
    found = re.search(rf"^{counter}:\s*(\d+) kB", status, re.MULTILINE)
    now = 1024 * int(found[1]) if found else 0
    _least_taken[counter] = min(now, _least_taken.get(counter, now))
    return _least_taken[counter]


def memory_limits() -> list[Limit]:
    status = _text(_PROCESS / "status")
    resident = _taken("RssAnon", status)
    found = [Limit("the host", os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), resident)]
    for group, size in _group_limits(_PROCESS).items():
        found.append(Limit(f"the job's control group {group}", size, resident))
    for flag, (kind, counter) in _ULIMITS.items():
        taken = _taken(counter, status)
        if (size := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            found.append(Limit(f"`ulimit {flag}`", size, taken, per_process=True))
    return found


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.{0 if size >= 1e11 else 1 if size >= 1e10 else 2}f} GB"
