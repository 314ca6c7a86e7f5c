"""The memory guard finds the limit that binds, counts what a solve holds, and names memory when it runs out."""

import re

import pytest
from launch import python

import vi_heston
from vi_heston import memory, parallel
from vi_heston.engines.fem import grid_ranks
from vi_heston.engines.fem.adaptivity import search
from vi_heston.engines.fem.adaptivity.hierarchy import GridHierarchy
from vi_heston.memory import Limit

GB = 10**9
UNLIMITED_V1 = 9223372036854771712


class Ranks:
    """Ranks with the given hosts and limits."""

    def __init__(self, *ranks):
        self.allgather = lambda own: ranks


def pretend_process(monkeypatch, folder, groups, mounts, files):
    (folder / "cgroup").write_text(groups)
    place = str(folder / "a mount").replace(" ", r"\040")
    (folder / "mountinfo").write_text(mounts.format(place))
    for name, size in files.items():
        (path := folder / "a mount" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{size}\n")
    monkeypatch.setattr(memory, "_PROCESS", folder)


@pytest.mark.parametrize(
    ("groups", "mounts", "files"),
    [
        (
            "0::/slurm/job_7/step_0/task_0\n",
            "30 1 0:26 / {} rw shared:4 - cgroup2 cgroup2 rw\n",
            {
                "slurm/job_7/memory.max": GB,
                "slurm/job_7/step_0/task_0/memory.max": "max",
                "other/memory.max": 5,
            },
        ),
        (
            "5:cpu:/other\n4:hugetlb,memory:/slurm/job_7/step_0\n0::/\n",
            "36 32 0:33 / {0} rw - cgroup cgroup rw,hugetlb,memory\n42 32 0:39 / {0}/unified rw - cgroup2 none rw\n",
            {
                "memory.limit_in_bytes": UNLIMITED_V1,
                "slurm/job_7/memory.limit_in_bytes": GB,
                "slurm/job_7/step_0/memory.limit_in_bytes": 2 * GB,
                "other/memory.limit_in_bytes": 5,
            },
        ),
        (
            "4:memory:/slurm/job_7/inner\n",
            "36 32 0:33 /slurm/job_7 {} ro - cgroup cgroup rw,memory\n",
            {"memory.limit_in_bytes": GB},
        ),
    ],
    ids=["v2", "v1", "container"],
)
def test_a_jobs_limit_is_found_above_the_process(monkeypatch, tmp_path, groups, mounts, files):
    pretend_process(monkeypatch, tmp_path, groups, mounts, files)
    with pytest.raises(vi_heston.InputError, match=r"control group /slurm/job_7 allows 1\.00 GB"):
        vi_heston.solve(vi_heston.load("european", {"engine.cells": [4096, 1024], "engine.steps": 4}))


def test_ranks_share_a_group_on_their_host_but_not_a_ulimit():
    def room(*ranks):
        return parallel.memory_room(Ranks(*ranks)).bytes_per_rank

    job, own = Limit("job", 8 * GB, GB), Limit("ulimit", 5 * GB, GB, per_process=True)
    assert room(("a", [job]), ("a", [job])) == 3 * GB
    assert room(("a", [job]), ("b", [job])) == 7 * GB
    assert room(("a", [own]), ("a", [own])) == 4 * GB
    assert (
        room(("a", [job, Limit("task 0", 3 * GB, GB)]), ("a", [job, Limit("task 1", 4 * GB, GB)])) == 2 * GB
    )


def test_a_ulimit_on_one_rank_refuses_the_grid_on_both():
    code = """
import resource, vi_heston as v
from vi_heston.parallel import world
for kind in (resource.RLIMIT_DATA, resource.RLIMIT_AS):
    before = resource.getrlimit(kind)
    if world().rank == 1:
        resource.setrlimit(kind, (3 * 10**9, before[1]))
    try:
        v.solve(v.load("european", {"engine.cells": [8192, 4096], "engine.steps": 1}))
    except v.InputError as error:
        print(f"{error}\\n", end="")
    resource.setrlimit(kind, before)
"""
    done = python("-c", code, ranks=2)
    assert sorted(re.findall(r"`ulimit (-.)` allows 3\.00 GB on", done.stdout)) == ["-d", "-d", "-v", "-v"]


def many_times(**engine):
    times = [round(0.005 * n, 3) for n in range(40)]
    return vi_heston.load("european", {"at.time": times, **{f"engine.{k}": v for k, v in engine.items()}})


def test_the_ranks_estimates_cover_the_surface_that_they_share(monkeypatch):
    estimates, size = [], type("Many", (), {"size": 16})

    def estimate(hierarchy, resolution):
        with monkeypatch.context() as patch:
            patch.setattr(hierarchy, "run", type("Run", (), {"comm": size}))
            estimates.append(hierarchy.bytes_per_rank(resolution, all_ranks=True))

    monkeypatch.setattr(GridHierarchy, "require_room", estimate)
    monkeypatch.setitem(grid_ranks._BYTES_WITH_SWEEPS, 2, 0)
    field = vi_heston.solve(many_times(cells=[64, 32], estimate_error=False)).surface.fields[0]
    share = (field.values.nbytes + field.theta.nbytes + field.contact.nbytes) / 16
    assert share <= estimates[0] < 1.5 * share


def test_a_search_stays_within_its_memory_and_says_what_stopped_it(monkeypatch):
    room = parallel.Room(20e6, Limit("the job", GB, 0), 1, "node")
    monkeypatch.setattr(search, "memory_room", lambda comm: room)
    # As on many ranks, where the solver's share is small beside the surfaces.
    monkeypatch.setitem(grid_ranks._BYTES_WITH_SWEEPS, 2, 0)
    result = vi_heston.solve(many_times(tol=1e-10))
    kept = sum(grid["unknowns"] for grid in result.stats["grids"]) * len(result.surface.times) * 17
    assert room.bytes_per_rank / 10 < kept < 0.7 * room.bytes_per_rank
    assert result.tolerance_met is False
    assert any("would not fit in memory: the job allows" in warning for warning in result.warnings)


def test_petsc_out_of_memory_in_a_step_is_not_blamed_on_the_options():
    # GMRES asks for the square of this many numbers.
    problem = vi_heston.load("european", {"engine.petsc_options": "-ksp_gmres_restart 2000000000"})
    with pytest.raises(vi_heston.SolveError, match="PETSc ran out of memory") as failure:
        vi_heston.solve(problem)
    assert "petsc_options" not in str(failure.value)


def test_petsc_out_of_memory_on_one_rank_ends_the_command():
    code = """
import sys
from vi_heston.cli import main
from vi_heston.engines.fem import start_petsc
start_petsc()
from petsc4py import PETSc
from vi_heston.engines.fem.stencil.backend import StencilBackend
usual = StencilBackend.assembled
def assembled(self):
    if self.comm.rank == 1:
        raise PETSc.Error(55)
    return usual(self)
StencilBackend.assembled = assembled
sys.argv[1:] = ["price", "european", "--set", "engine.cells=[32,16]", "--set", "engine.method=vi"]
main()
"""
    done = python("-c", code, ranks=2)
    assert done.returncode == 1
    assert "error: PETSc ran out of memory" in done.stderr
    assert "Traceback" not in done.stderr
