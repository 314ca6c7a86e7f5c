"""A seed gives the same digits on any number of threads and ranks, in bounded memory and without PETSc."""

import json
import threading
import tracemalloc

import pytest
from launch import python

from vi_heston import Problem, solve
from vi_heston.engines.hybrid.mc.workers import in_order
from vi_heston.parallel import alone

TABLES = {
    "model": {
        **{
            "rate": 0.05,
            "kappa": 1.5,
            "theta": 0.05,
            "sigma": 0.5,
            "rho": -0.6,
            "cash_dividends": [[0.2, 1]],
        },
        "jumps": {"intensity": 2, "mean": -0.1, "std": 0.1},
        "short_rate": {"kappa": 1, "sigma": 0.05, "rho": 0.3},
    },
    "option": {"type": "put", "strike": 100, "maturity": 0.5, "barrier": {"upper": 130}},
    "at": {"spot": [95, 105], "variance": 0.04},
    "engine": {"name": "mc", "paths": 110_001, "steps": 6, "seed": 2**63 - 1},
}
SCRIPT = f"""
import json, os, sys
from vi_heston import Problem, solve
from vi_heston.parallel import world
result = solve(Problem(**{TABLES!r}))
assert not {{"dolfinx", "petsc4py"}} & set(sys.modules)
assert result.stats["threads"] == max(min(len(os.sched_getaffinity(0)) // world().size, 2), 1)
points = world().allgather(result.to_dict()["points"])
if world().rank == 0:
    print(json.dumps(points))
"""


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_threads_and_ranks_do_not_change_a_digit(ranks, monkeypatch):
    monkeypatch.setattr("vi_heston.engines.hybrid.mc.thread_count", lambda comm: 1)
    serial = solve(Problem(**TABLES)).to_dict()["points"]
    done = python("-c", SCRIPT, ranks=ranks, env={"NUMBA_NUM_THREADS": "2"})
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == [serial] * ranks


def test_jobs_run_side_by_side_and_come_back_in_order():
    meeting = threading.Barrier(3, timeout=60)
    assert list(in_order(lambda k: (meeting.wait(), k)[1], 30, alone(), threads=3)) == list(range(30))


def test_memory_does_not_grow_with_the_paths(monkeypatch):
    monkeypatch.setattr("vi_heston.engines.hybrid.mc.thread_count", lambda comm: 1)

    def peak(paths):
        tracemalloc.start()
        solve(Problem(**TABLES).replace({"engine.paths": paths}))
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(100)  # Loads the kernels.
    assert peak(600_000) < 1.1 * peak(40_000)
