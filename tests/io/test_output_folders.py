"""Runs, batches and sweeps: users' files stay, old folders open, and a kill or a full disk loses nothing."""

import errno
import json
import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest
from launch import PROGRESS, command, python, python_line

import vi_heston
from vi_heston import InputError
from vi_heston.io.input import aliases
from vi_heston.io.storage import output_folder
from vi_heston.io.storage.identity import stable_tables

STORED = Path(__file__).parents[1] / "stored"
FOURIER = {"engine.name": "fourier"}
PROBLEM = vi_heston.load("european", FOURIER | {"spot": 100})
HEADER = "id,type,exercise,strike,maturity,spot,variance,rate,dividend,kappa,theta,sigma,rho\n"
BOOK = HEADER + "".join(f"{t},put,european,100,{t},95,0.04,0.05,0.02,2,0.04,0.4,-0.6\n" for t in range(1, 6))


def pretend_version(monkeypatch, version):
    for name, module in list(sys.modules.items()):
        if name.startswith("vi_heston.") and "VERSION" in vars(module):
            monkeypatch.setattr(module, "VERSION", version)


@cache
def solved():
    return vi_heston.solve(vi_heston.load("feller-violated", {"cells": [16, 8], "steps": 4}))


@pytest.fixture
def book(tmp_path):
    (tmp_path / "book.csv").write_text(BOOK)
    return tmp_path / "book.csv"


@pytest.fixture
def out(tmp_path):
    (tmp_path / "out").mkdir()
    return tmp_path / "out"


@pytest.fixture
def overwrite(book, out):
    return {
        "run": lambda: vi_heston.save(solved(), out, overwrite=True),
        "batch": lambda: vi_heston.batch(book, changes=FOURIER, out=out, overwrite=True),
        "sweep": lambda: vi_heston.sweep(PROBLEM, {"kappa": [1]}, out=out, overwrite=True),
    }


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def put(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text('{"format": 1, "problem": "mine"}')
    return {name: (folder / name).read_bytes() for name in names}


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        *(
            ("run", name)
            for name in ("run.json", "prices.csv", "boundary.csv", "paraview/solution.pvd", "paraview")
        ),
        *((kind, f"{kind}.{suffix}") for kind in ("batch", "sweep") for suffix in ("csv", "json")),
    ],
)
def test_a_users_file_in_the_way_is_refused_even_with_overwrite(overwrite, out, kind, name):
    mine = put(out, name)
    with pytest.raises(InputError, match=f"holds {name}, which .*is not part of"):
        overwrite[kind]()
    assert contents(out) == mine


@pytest.mark.parametrize("kind", ["run", "batch", "sweep"])
def test_overwrite_removes_what_a_folder_of_format_1_implies_and_no_more(overwrite, out, kind):
    shutil.copytree(STORED / f"{kind}-1", out, dirs_exist_ok=True)
    old = contents(out)
    mine = put(out, "comparison.csv", "report.html", "figures/mesh.pdf", "paraview/view.pvsm", "cases/a.json")
    for _ in range(2):
        overwrite[kind]()
        assert mine.items() <= contents(out).items()
        assert not old.items() & contents(out).items()


def test_a_file_beside_a_run_is_not_that_runs(out):
    vi_heston.save(vi_heston.solve(PROBLEM), out)
    put(out, "boundary.csv", "report.html")
    before = contents(out)
    done = command("boundary", "feller-violated", "--out", out, "--overwrite")
    assert (done.returncode, done.stdout, "holds boundary.csv" in done.stderr) == (2, "", True)
    with pytest.raises(InputError, match=r"holds report\.html"):
        vi_heston.report(out)
    assert contents(out) == before


def test_the_report_of_a_run_without_a_list_is_known_by_its_page(overwrite, out):
    vi_heston.save(vi_heston.solve(PROBLEM), out)
    vi_heston.report(out)
    manifest = json.loads((out / "run.json").read_text())
    assert manifest.pop("files") == ["prices.csv", "report.html"]
    (out / "run.json").write_text(json.dumps(manifest))
    overwrite["run"]()
    assert not (out / "report.html").exists()


def test_a_list_cannot_name_files_outside_the_folder(overwrite, out, book):
    overwrite["batch"]()
    (out / "link").symlink_to(book.parent)
    manifest = json.loads((out / "batch.json").read_text())
    manifest["files"] += ["../book.csv", str(book), "link/book.csv"]
    (out / "batch.json").write_text(json.dumps(manifest))
    overwrite["batch"]()
    assert book.read_text() == BOOK


@pytest.mark.parametrize("version", ["0.1.0", "9.0"])
def test_a_sweep_of_format_1_goes_on_and_names_the_cases_of_another_version(out, monkeypatch, version):
    shutil.copytree(STORED / "sweep-1", out, dirs_exist_ok=True)
    pretend_version(monkeypatch, version)
    for reused in (2, 3):
        result = vi_heston.sweep(PROBLEM, {"rho": [0.5, -0.5, 0]}, out=out)
        assert result.stats["reused"] == reused
        assert repr(result.rows[1]["price"]) in (STORED / "sweep-1" / "sweep.csv").read_text()
        assert len(result.warnings) == (version == "9.0")
        assert all("by vi-heston 0.1.0" in note and ": 2-3." in note for note in result.warnings)


def test_a_batch_of_format_1_is_known_to_another_version_and_can_be_fed_back(out, book, monkeypatch):
    shutil.copytree(STORED / "batch-1", out, dirs_exist_ok=True)
    pretend_version(monkeypatch, "9.0")
    with pytest.raises(InputError, match="already holds a batch"):
        vi_heston.batch(book, out=out)
    (stored,) = json.loads((out / "batch.json").read_text())["rows"]
    assert vi_heston.batch(out / "batch.csv", changes=FOURIER).rows[0]["price"] == pytest.approx(
        stored["price"]
    )


def test_a_new_key_at_its_default_leaves_a_stored_problem_the_same(monkeypatch):
    class Later(vi_heston.Barrier):
        watched: str = "always"

    monkeypatch.setitem(aliases.TABLES, "option.barrier", Later)
    stored = vi_heston.load("barrier").to_dict()
    for watched in ("always", "daily"):
        later = vi_heston.load("barrier").to_dict()
        later["option"]["barrier"]["watched"] = watched
        assert (stable_tables(later) == stored) == (watched == "always")


def test_save_takes_a_batch_and_a_sweep_and_names_what_it_cannot(out, book):
    priced, study = vi_heston.batch(book, changes=FOURIER), vi_heston.sweep(PROBLEM, {"kappa": [1, 2]})
    for kind, outcome in (("batch", priced), ("sweep", study)):
        vi_heston.save(outcome, out / kind)
        assert repr(outcome.rows[1]["price"]) in (out / kind / f"{kind}.csv").read_text()
        with pytest.raises(InputError, match=f"already holds a {kind}"):
            vi_heston.save(outcome, out / kind)
        with pytest.raises(InputError, match=f"no saved run but a {kind}"):
            vi_heston.load_run(out / kind)
    with pytest.raises(InputError, match="cannot store a Problem"):
        vi_heston.save(PROBLEM, out / "problem")
    assert not (out / "problem").exists()


KILLED_BATCH = """
import os, signal, sys, vi_heston
def die(stage, done, total):
    if done == 3:
        os.kill(os.getpid(), signal.SIGKILL)
vi_heston.batch(sys.argv[1], changes={"engine.name": "fourier"}, out=sys.argv[2], progress=die)
"""


def test_a_killed_batch_resumes_on_two_ranks_and_solves_changed_rows_again(book, out):
    assert python("-c", KILLED_BATCH, book, out).returncode == -9
    book.write_text(BOOK.replace(",100,2,", ",90,2,").replace(HEADER, HEADER + "new" + "," * 12 + "\n"))
    done = command("batch", book, "--engine", "fourier", "--out", out, ranks=2)
    assert "2 of 5 solves were done before" in done.stderr
    assert "1 of the 3 solves" in done.stderr
    assert done.stdout == vi_heston.batch(book, changes=FOURIER).to_csv()
    assert sorted(os.listdir(out)) == ["batch.csv", "batch.json"]


@pytest.mark.parametrize("change", ["nothing", "setting", "version"])
def test_stored_solves_serve_only_their_own_settings_and_version(book, out, monkeypatch, change):
    def stop(stage, done, total):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        vi_heston.batch(book, changes=FOURIER, out=out, progress=stop)
    if change == "version":
        pretend_version(monkeypatch, "9.0")
    changes = FOURIER | ({"rho": 0} if change == "setting" else {})
    assert vi_heston.batch(book, changes=changes, out=out).stats["reused"] == 2 * (change == "nothing")


def failing_at(count, function):
    calls = iter(range(10**6))

    def fail(*arguments):
        if next(calls) == count:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return function(*arguments)

    return fail


@pytest.mark.parametrize("is_killed", [False, True])
@pytest.mark.parametrize("move", [0, 1, 7, 8])
def test_a_swap_that_stops_at_any_move_is_undone(out, monkeypatch, move, is_killed):
    shutil.copytree(STORED / "run-1", out, dirs_exist_ok=True)
    before, result = contents(out), vi_heston.solve(PROBLEM)
    with monkeypatch.context() as patch, pytest.raises(InputError, match="No space left"):
        patch.setattr(Path, "rename", failing_at(move, Path.rename))
        if is_killed:
            patch.setattr(output_folder, "_discard", lambda staging: None)
        vi_heston.save(result, out, overwrite=True)
    if is_killed:
        with pytest.raises(InputError, match="already holds"):
            vi_heston.save(result, out)
    assert contents(out) == before


@pytest.mark.parametrize("kind", ["run", "batch", "sweep", "report"])
def test_a_full_disk_loses_nothing_that_was_stored(overwrite, out, monkeypatch, kind):
    shutil.copytree(STORED / f"{kind.replace('report', 'run')}-1", out, dirs_exist_ok=True)
    before = contents(out)
    monkeypatch.setattr(os, "fsync", failing_at(0, os.fsync))
    with pytest.raises(InputError, match=f"{out}/.* cannot be written: No space left") as failure:
        overwrite.get(kind, lambda: vi_heston.report(out))()
    assert ".saving" not in str(failure.value)
    assert contents(out) == before


FULL_ON_RANK_1 = """
import errno, meshio, vi_heston.cli, vi_heston.parallel
def full(*arguments, **options):
    raise OSError(errno.ENOSPC, "No space left on device")
if vi_heston.parallel.world().rank == 1:
    meshio.vtu.write = full
vi_heston.cli.main()
"""


def test_a_full_disk_on_the_second_rank_is_one_plain_error(out):
    shutil.copytree(STORED / "run-1", out, dirs_exist_ok=True)
    before = contents(out)
    price = ("price", "european", "--set", "cells=[16,8]", "--out", out, "--overwrite")
    done = python("-c", FULL_ON_RANK_1, *price, ranks=2)
    assert (done.returncode, done.stderr) == (
        2,
        f"error: {out}/paraview cannot be written: No space left on device.\n",
    )
    assert contents(out) == before


def test_a_full_standard_output_is_an_error_after_the_run_is_saved(out):
    line = python_line("-m", "vi_heston", "price", "european", "--engine", "fourier", "--out", out)
    with open("/dev/full", "w") as full:
        done = subprocess.run(line, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 2
    assert PROGRESS.sub("", done.stderr).splitlines()[1:] == [
        "error: standard output cannot be written: No space left on device."
    ]
    assert vi_heston.load_run(out).result.points
