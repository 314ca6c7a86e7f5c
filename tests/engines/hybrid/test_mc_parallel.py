"""A seed gives the same digits on any number of threads and ranks, in bounded memory and without PETSc."""

import json
import threading
import tracemalloc

import pytest
from launch import python

from vi_heston import Problem, load, solve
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
    meeting = threading.Barrier(3, timeout=600)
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


@pytest.mark.parametrize(
    ("name", "scheme", "price"),
    [("bates", "hybrid", 15.09302120969), ("bates-hull-white", "alfonsi", 14.99033195664)],
)
def test_a_seed_gives_the_digits_that_it_gave_in_8c6902a(name, scheme, price):
    jumps = {"law": "kou", "intensity": 40, "p_up": 0.3, "decay_up": 20, "decay_down": 15}
    problem = load(name, {"model.jumps": jumps, "at.spot": 100, "option.exercise": "european"})
    result = solve(problem.with_engine("mc", scheme=scheme, paths=9001, steps=20, seed=3))
    assert result.points[0].price == pytest.approx(price, abs=1e-10)
