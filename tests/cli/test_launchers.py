"""The command under Slurm and in task farms."""

import json
import os
import shutil
import subprocess

import pytest
from launch import MPIRUN, ROOT, command, python_line

import vi_heston
from vi_heston import launcher

STEP = {"SLURM_STEP_NUM_TASKS": "4"}
QUICK = ("price", "european", "--engine", "fourier", "--json")


@pytest.mark.parametrize("arguments", [["--version"], ["price", "--help"], ["cases"]], ids=" ".join)
def test_what_needs_no_mpi_does_not_start_it(arguments):
    done = command(*arguments, env={**STEP, "PYTHONPROFILEIMPORTTIME": "1"})
    assert (done.returncode, bool(done.stdout), "mpi4py" in done.stderr) == (0, True, False)


def test_a_report_needs_no_other_ranks(tmp_path):
    assert "no saved run" in command("report", tmp_path, env=STEP).stderr


def test_mpirun_prints_a_case_once():
    assert command("cases", "european", ranks=2).stdout.count("[model]") == 1


def test_unconnected_tasks_are_told_both_cures_and_the_override_works():
    refused = command(*QUICK, env=STEP)
    assert refused.returncode == 2
    assert "--mpi=pmi2" in refused.stderr
    assert "VI_HESTON_TASK_FARM=1" in refused.stderr
    assert command(*QUICK, env={**STEP, "VI_HESTON_TASK_FARM": "1"}).returncode == 0


def test_doctor_reports_unconnected_tasks():
    done = command("doctor", "--json", env=STEP)
    assert [finding["name"] for finding in json.loads(done.stdout)["findings"] if not finding["ok"]] == [
        "MPI"
    ]


def test_tasks_that_mpi_could_join_solve_their_own_problems(tmp_path):
    # One task runs two commands and the other one, so a start of MPI that waited for both would hang.
    price = " ".join(python_line("-m", "vi_heston", *QUICK))
    task = "id=${PMI_RANK:-$OMPI_COMM_WORLD_RANK}; "
    task += f"for n in $(seq 0 $id); do {price} --set spot=$((90 + id)) > $id.json; done"
    environment = {**os.environ, "VI_HESTON_TASK_FARM": "1"}
    subprocess.run(
        [MPIRUN, "-n", "2", "bash", "-ec", task],
        cwd=tmp_path,
        env=environment,
        stdin=subprocess.DEVNULL,
        timeout=600,
        check=True,
    )
    results = [json.loads((tmp_path / f"{task}.json").read_text()) for task in (0, 1)]
    assert [(r["points"][0]["spot"], r["stats"]["ranks"]) for r in results] == [(90, 1), (91, 1)]


def test_one_rank_under_mpirun_inside_a_step_is_allowed(monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    with pytest.raises(vi_heston.InputError, match="4 processes"):
        launcher.require_single_process()
    monkeypatch.setenv("PMI_SIZE", "1")
    launcher.require_single_process()


def test_a_misread_override_is_refused(monkeypatch):
    monkeypatch.setenv("VI_HESTON_TASK_FARM", "no")
    with pytest.raises(vi_heston.InputError, match="must be 0 or 1"):
        launcher.is_task_farm()


@pytest.mark.parametrize(("chosen", "flag"), [("", "--mpi=pmi2"), ("pmix", "--mpi=pmix")])
def test_the_sample_job_asks_srun_to_connect_its_tasks(tmp_path, chosen, flag):
    (tmp_path / "srun").symlink_to(shutil.which("echo"))
    environment = {**os.environ, "PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_MPI_TYPE": chosen}
    job = ["bash", ROOT / "scripts" / "slurm.sbatch", "put.toml", "run"]
    assert subprocess.check_output(job, env=environment, text=True).split()[:2] == [flag, "vi-heston"]


def test_the_command_starts_before_numpy_so_that_it_can_limit_its_threads():
    code = "import sys, vi_heston.cli; sys.exit('numpy' in sys.modules)"
    assert subprocess.run(python_line("-c", code)).returncode == 0
