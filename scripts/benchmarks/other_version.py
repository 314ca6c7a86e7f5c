"""Times a commit of vi-heston, in a process of its own that stays warm."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT = Path(__file__).parents[2]


@contextmanager
def checkout(commit: str | None) -> Iterator[dict[str, str]]:
    """An environment in which Python, started outside the project, imports that commit or else the working tree."""
    if commit is None:
        yield os.environ | {"PYTHONPATH": str(ROOT), "OPENBLAS_NUM_THREADS": "1"}
        return
    with TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", commit, "vi_heston"], cwd=ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield os.environ | {"PYTHONPATH": folder, "OPENBLAS_NUM_THREADS": "1"}


def timed(tables: dict) -> tuple[float, list[float]]:
    """The seconds and the prices of one solve."""
    import vi_heston

    problem, start = vi_heston.Problem.from_dict(tables), time.process_time()
    points = vi_heston.solve(problem).points
    return time.process_time() - start, [point.price for point in points]


@contextmanager
def timer(commit: str | None) -> Iterator:
    """Gives that commit's `timed`."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        checkout(commit) as environment,
        subprocess.Popen([sys.executable, __file__], env=environment, **pipes) as other,
    ):

        def ask(tables: dict) -> tuple[float, list[float]]:
            print(json.dumps(tables), file=other.stdin, flush=True)
            return json.loads(other.stdout.readline())

        yield ask


if __name__ == "__main__":
    for line in sys.stdin:
        print(json.dumps(timed(json.loads(line))), flush=True)
