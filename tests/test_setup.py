"""The lock file, and what scripts/setup does before and around pip."""

import os
import re
import shutil
import socket
import subprocess
import sys
import tomllib

import pytest
from launch import ROOT
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
LOCK = [line for line in (ROOT / "requirements.lock").read_text().splitlines() if not line.startswith("#")]


def test_the_lock_pins_every_requirement_within_its_range():
    wanted = PROJECT["project"]["dependencies"] + PROJECT["build-system"]["requires"]
    for group in (
        *PROJECT["project"]["optional-dependencies"].values(),
        *PROJECT["dependency-groups"].values(),
    ):
        wanted += group
    pins = [line.split(" ;")[0].split("==") for line in LOCK]
    for requirement in map(Requirement, wanted):
        versions = [version for name, version in pins if name == canonicalize_name(requirement.name)]
        assert versions, f"{requirement} is not locked: run scripts/lock --no-upgrade"
        assert all(version in requirement.specifier for version in versions), requirement


def test_the_lock_holds_only_exact_versions():
    assert [line for line in LOCK if not re.fullmatch(r"[a-z0-9-]+==[\w.]+( ; [^/@]+)?", line)] == []


def test_conda_has_the_same_lower_bounds():
    conda = re.findall(r"- (\S+>=\S+)", (ROOT / "environment.yml").read_text().replace("-base", ""))
    pip = [line for line in PROJECT["project"]["dependencies"] if ">=" in line]
    assert sorted(conda) == sorted([*pip, "python" + PROJECT["project"]["requires-python"]])


@pytest.fixture
def clone(tmp_path):
    """With a .venv whose Python records its calls of pip, and takes its C library from $LIBC."""
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    for name in ("pyproject.toml", "requirements.lock"):
        shutil.copy(ROOT / name, tmp_path)
    (tools := tmp_path / ".venv" / "bin").mkdir(parents=True)
    (tmp_path / "sitecustomize.py").write_text(
        "import os, platform, sys\n"
        "sys.platform, platform.machine = 'linux', lambda: os.environ.get('MACHINE', 'x86_64')\n"
        "platform.libc_ver = lambda: os.environ.get('LIBC', 'glibc 2.34').split(' ')\n"
    )
    scripts = {
        "pip": f"# {tools}/python",
        "flock": "echo 'flock: Function not implemented' >&2; exit 1",
        "python": f'[ "$2" = pip ] && echo "$*" >>{tmp_path}/pip.log && exec sleep 0.1\n'
        f'PYTHONPATH={tmp_path} exec {sys.executable} "$@"',
    }
    for name, text in scripts.items():
        (tools / name).write_text(f"#!/bin/sh\n{text}\n")
        (tools / name).chmod(0o755)
    (tmp_path / "pip.log").touch()
    return tmp_path


def start_setup(clone, **environment):
    environment = {**os.environ, "PATH": f"{clone}/.venv/bin:{os.environ['PATH']}", **environment}
    return subprocess.Popen([clone / "scripts" / "setup"], env=environment, stderr=subprocess.PIPE, text=True)


def finish(process):
    return process.communicate(timeout=600)[1], process.returncode


def pip_calls(clone):
    return (clone / "pip.log").read_text().splitlines()


def test_ranks_install_once_from_the_lock_and_again_when_it_changes(clone):
    ended = subprocess.Popen(["true"])
    ended.wait()
    (clone / ".venv" / ".turn").symlink_to(f"{socket.gethostname()}:{ended.pid}")
    assert [finish(process)[1] for process in [start_setup(clone) for _ in range(4)]] == [0] * 4
    backend, package = pip_calls(clone)
    assert all(f"--constraint {clone}/requirements.lock" in call for call in (backend, package))
    assert "hatchling" in backend
    assert "--no-build-isolation" in package
    with open(clone / "requirements.lock", "a") as lock:
        lock.write("another==1.0\n")
    finish(start_setup(clone))
    assert len(pip_calls(clone)) == 4


def test_setup_waits_for_another_host(clone):
    (turn := clone / ".venv" / ".turn").symlink_to("another-host:99999999")
    process = start_setup(clone)
    assert "Waiting for process 99999999 on another-host" in process.stderr.readline()
    assert pip_calls(clone) == []
    turn.unlink()
    assert finish(process)[1] == 0


@pytest.mark.parametrize(
    ("library", "named"), [("glibc 2.28", "glibc 2.28"), ("glibc 2.4", "glibc 2.4"), (" ", "musl")]
)
def test_an_old_c_library_is_named_before_pip_runs(clone, library, named):
    message, status = finish(start_setup(clone, LIBC=library))
    assert (status, pip_calls(clone)) == (1, [])
    assert re.search(rf"needs glibc 2\.34.*{named}.*conda-forge", message, re.DOTALL)


def test_another_processor_is_told_that_it_gets_no_finite_elements(clone):
    message, status = finish(start_setup(clone, MACHINE="aarch64"))
    assert (status, "no DOLFINx wheel for linux on aarch64" in message) == (0, True)
