"""Real kills, and what is refused."""

import json
import os
import shutil
import signal
import subprocess
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
import psutil
import pytest
from launch import command, command_json, python_line

import vi_heston

SETTINGS = {
    "engine.cells": [128, 48],
    "engine.steps": 96,
    "engine.estimate_error": False,
    "at.time": [0, 0.9],
}
PRICE = [
    "price",
    "dividends",
    *(word for k, v in SETTINGS.items() for word in ("--set", f"{k}={json.dumps(v)}")),
]


@cache
def uninterrupted():
    return np.array([point.price for point in vi_heston.solve(vi_heston.load("dividends", SETTINGS)).points])


def stored_step(directory):
    with suppress(StopIteration, OSError):
        return json.loads(next(directory.glob("grid-*.json")).read_text())["facts"]["step"]
    return 0


def stop(out, number, ranks, is_ready):
    line = python_line("-m", "vi_heston", *PRICE, "--out", out, "--checkpoint-every", 0, ranks=ranks)
    process = subprocess.Popen(
        line, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )
    deadline = time.monotonic() + 600
    while not is_ready(out / "checkpoint"):
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.0005)
    for child in psutil.Process(process.pid).children(recursive=True) if number == signal.SIGKILL else ():
        with suppress(psutil.NoSuchProcess):
            child.kill()
    process.send_signal(number)
    return process.communicate(timeout=600)[1], process.returncode


def assert_resumes(out, ranks):
    assert stored_step(out / "checkpoint") > 0
    done = command(*PRICE, "--out", out, "--resume", "--json", ranks=ranks)
    assert "Resuming" in done.stderr, done.stderr
    assert [point["price"] for point in json.loads(done.stdout)["points"]] == pytest.approx(
        uninterrupted(), abs=1e-5
    )
    assert not (out / "checkpoint").exists()


@pytest.mark.parametrize(("before", "after", "step"), [(1, 2, 5), (2, 1, 40), (2, 3, 60)])
def test_kill_during_a_write_and_resume_on_other_ranks(tmp_path, before, after, step):
    stop(tmp_path, signal.SIGKILL, before, lambda d: stored_step(d) >= step and any(d.glob(".partial-*")))
    assert_resumes(tmp_path, after)


@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGINT, 1), (signal.SIGTERM, 2)])
def test_a_signal_checkpoints_and_exits(tmp_path, number, ranks):
    message, status = stop(tmp_path, number, ranks, lambda d: stored_step(d) >= 10)
    assert status != 0
    assert f"stopped by {number.name}" in message
    assert_resumes(tmp_path, 1)


def test_resume_before_any_checkpoint_and_after_the_end(tmp_path):
    for _ in range(2):
        points = command_json(*PRICE, "--out", tmp_path, "--resume")["points"]
        assert [point["price"] for point in points] == pytest.approx(uninterrupted(), abs=1e-9)


def interrupt(problem, directory, at_step):
    def progress(stage, done, total):
        if done == at_step:
            os.kill(os.getpid(), signal.SIGTERM)

    with pytest.raises(vi_heston.SolveError, match="stopped by SIGTERM"):
        vi_heston.solve(problem, progress=progress, checkpoints=vi_heston.Checkpoints(directory))


def resume(problem, directory):
    seen = []
    checkpoints = vi_heston.Checkpoints(directory, resume=True)
    return vi_heston.solve(problem, progress=lambda *step: seen.append(step), checkpoints=checkpoints), seen


def test_a_solve_to_tolerance_resumes_where_it_stopped(tmp_path):
    problem = vi_heston.load("feller-violated")
    whole = vi_heston.solve(problem)
    interrupt(problem, tmp_path, (last := whole.stats["steps"]) - 3)
    result, seen = resume(problem, tmp_path)
    assert [done for _, done, total in seen if total == last] == list(range(last - 3, last + 1))
    assert result.points[1].price == pytest.approx(whole.points[1].price, abs=1e-6)


def test_foreign_and_damaged_checkpoints_are_refused_by_name(tmp_path):
    problem = vi_heston.load("feller-violated")
    interrupt(problem, tmp_path, 3)
    with pytest.raises(vi_heston.InputError, match="holds a checkpoint"):
        vi_heston.solve(problem, checkpoints=vi_heston.Checkpoints(tmp_path))
    with pytest.raises(vi_heston.InputError, match=r"another problem: model.rho is -0.64 there and 0.1 here"):
        resume(problem.replace({"model.rho": 0.1}), tmp_path)
    shard, manifest = next(tmp_path.glob("shard-*")), next(tmp_path.glob("grid-*"))
    shard.write_bytes(shard.read_bytes()[:-1])
    with pytest.raises(vi_heston.InputError, match=f"{shard.name} is damaged"):
        resume(problem, tmp_path)
    manifest.write_text(manifest.read_text().replace('"step": 3', '"step": 4'))
    with pytest.raises(vi_heston.InputError, match=f"{manifest.name} is damaged"):
        resume(problem, tmp_path)


def change_the_grading(monkeypatch):
    """As a later release might."""
    for name, value in {
        "mesh.time_grid._GRADING_POWER": 1.3,
        "mesh.domain._LARGEST_TARGET": 1e-6,
        "mesh.mesh_lines._SHARE_AT_POINTS": 1.0,
        "formulation.weight._DEFAULT_DECAY": 3.0,
        "adaptivity.hierarchy._EXTRA_FRAMES": 5,
        "adaptivity.first_grid._USUAL_SIZE": np.array([100, 45, 50]),
    }.items():
        monkeypatch.setattr(f"vi_heston.engines.fem.{name}", value)


@pytest.mark.parametrize(
    "grid", [{}, {"cells": [42, 18], "steps": 28, "cash_dividends": [[0.2, 0.3]]}], ids=["tol", "fixed"]
)
def test_a_checkpoint_outlives_a_change_of_grading(tmp_path, monkeypatch, grid):
    problem = vi_heston.load("feller-violated", grid)
    before, last = (whole := vi_heston.solve(problem)).points[1], whole.stats["steps"]
    interrupt(problem, tmp_path, last - 3)
    change_the_grading(monkeypatch)
    assert abs(vi_heston.solve(problem).points[1].price - before.price) > 1e-6
    result, seen = resume(problem, tmp_path)
    assert [done for _, done, total in seen if total == last] == list(range(last - 3, last + 1))
    assert (result.points[1].price, result.points[1].error) == pytest.approx(
        (before.price, before.error), abs=2e-7
    )


MESHED = Path(__file__).parents[1] / "stored" / "mesh-checkpoints-1"
# A mesh keeps the times of the engine's own grid. These prices are on the times that that release's search gave.
UNINTERRUPTED_IN_FORMAT_1 = {
    vi_heston.solve: [
        *(2.000265717, 1.107914453, 0.525149714, 0.215027586, 0.079999293),
        *(2.075457037, 1.335166431, 0.798698746, 0.449400201, 0.241853535),
    ],
    vi_heston.boundary: [
        *(2.000265281, 1.107879592, 0.525098898, 0.215018121, 0.080020624),
        *(2.075426546, 1.335114912, 0.798638932, 0.449360234, 0.241845503),
    ],
}


def on_a_mesh(function, checkpoints=None, stop_at=None):
    """The prices, and the step that the solve on the mesh starts from."""
    steps = []

    def progress(stage, done, total):
        if "nodes" in stage:
            steps.append(done)
            if done == stop_at:
                os.kill(os.getpid(), signal.SIGTERM)

    problem = vi_heston.load("ikonen-toivanen", {"engine.mesh": MESHED / "small.msh", "tol": 1e-2})
    outcome = function(problem, progress=progress, checkpoints=checkpoints)
    return [point.price for point in getattr(outcome, "result", outcome).points], steps[0]


@pytest.mark.parametrize("is_stored", [False, True], ids=["new", "format 1"])
@pytest.mark.parametrize("first", [vi_heston.solve, vi_heston.boundary], ids=lambda f: f.__name__)
def test_a_mesh_checkpoint_is_used_only_on_its_own_times(tmp_path, first, is_stored):
    if is_stored:
        shutil.copytree(MESHED / first.__name__, tmp_path, dirs_exist_ok=True)
    else:
        with pytest.raises(vi_heston.SolveError, match="stopped"):
            on_a_mesh(first, vi_heston.Checkpoints(tmp_path), stop_at=14)
    for second in (vi_heston.solve, vi_heston.boundary):
        prices, start = on_a_mesh(second, vi_heston.Checkpoints(tmp_path, resume=True))
        expected = UNINTERRUPTED_IN_FORMAT_1[first] if is_stored and second is first else on_a_mesh(second)[0]
        assert prices == pytest.approx(expected, abs=1e-6)
        assert start == (14 if second is first else 0)


def test_a_mesh_checkpoint_outlives_a_change_of_grading(tmp_path, monkeypatch):
    before, _ = on_a_mesh(vi_heston.solve)
    with pytest.raises(vi_heston.SolveError, match="stopped"):
        on_a_mesh(vi_heston.solve, vi_heston.Checkpoints(tmp_path), stop_at=14)
    change_the_grading(monkeypatch)
    prices, start = on_a_mesh(vi_heston.solve, vi_heston.Checkpoints(tmp_path, resume=True))
    assert (prices, start) == (pytest.approx(before, abs=1e-6), 14)


@pytest.mark.parametrize("altered", ["history-1", "values-0"])
def test_an_unkeyed_mesh_checkpoint_needs_its_step_and_its_frames_to_fit(tmp_path, monkeypatch, altered):
    shutil.copytree(MESHED / "solve", tmp_path, dirs_exist_ok=True)
    read = vi_heston.Checkpoints._read_shard

    def from_another_time(*arguments):
        arrays = read(*arguments)
        if altered == "values-0":
            return arrays | {altered: arrays[altered] + 0.02 * arrays["theta-0"]}
        return arrays | {altered: 0.99 * arrays[altered] + 0.01 * arrays["history-2"]}

    monkeypatch.setattr(vi_heston.Checkpoints, "_read_shard", from_another_time)
    assert on_a_mesh(vi_heston.solve, vi_heston.Checkpoints(tmp_path, resume=True))[1] == 0


def test_payoff_functions_that_differ_between_the_samples_share_no_checkpoint(tmp_path):
    def with_bonus(bonus):
        def payoff(time, spot, variance):
            return np.maximum(100 - spot, 0) + bonus * (0.01 < time < 0.05) * (spot < 99)

        grid = {"cells": [32, 8], "steps": 16, "estimate_error": False}
        return vi_heston.load("feller-violated", grid | {"option.type": None, "option.payoff": payoff})

    vi_heston.solve(with_bonus(0), checkpoints=vi_heston.Checkpoints(tmp_path, seconds=0))
    assert resume(with_bonus(0), tmp_path)[1] == []
    assert resume(with_bonus(5), tmp_path)[0].points == vi_heston.solve(with_bonus(5)).points


@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_of_each_format_resumes(tmp_path, version):
    shutil.copytree(Path(__file__).parents[1] / "stored" / f"checkpoint-{version}", tmp_path / "copy")
    problem = vi_heston.load("feller-violated", {"cells": [16, 8], "steps": 8, "estimate_error": False})
    result, seen = resume(problem, tmp_path / "copy")
    assert seen[0][1] == 3
    assert result.points[1].price == pytest.approx(vi_heston.solve(problem).points[1].price, abs=1e-6)


def test_a_checkpoint_on_the_first_time_rules_resumes_on_them_again_and_again(tmp_path):
    """A put's dividend now adds a time level, which the stored solve does not have."""
    shutil.copytree(Path(__file__).parents[1] / "stored" / "checkpoint-1-dividend", tmp_path / "copy")
    grid = {"cells": [16, 8], "steps": 16, "estimate_error": False, "cash_dividends": [[0.2, 0.3]]}
    problem, checkpoints = (
        vi_heston.load("feller-violated", grid),
        vi_heston.Checkpoints(tmp_path / "copy", resume=True),
    )

    def progress(stage, done, total):
        assert done >= 6
        if done == 9:
            os.kill(os.getpid(), signal.SIGTERM)

    with pytest.raises(vi_heston.SolveError, match="stopped by SIGTERM"):
        vi_heston.solve(problem, progress=progress, checkpoints=checkpoints)
    result, seen = resume(problem, tmp_path / "copy")
    assert seen[0][1] == 9
    assert result.points[1].price == pytest.approx(3.29381306, abs=1e-6)  # What that release gave.


def test_a_search_for_tol_of_format_1_is_found_again(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "stored" / "checkpoint-1-tol", tmp_path / "copy")
    result, seen = resume(vi_heston.load("ikonen-toivanen", {"tol": 1e-3}), tmp_path / "copy")
    assert [done for _, done, _ in seen] == [13, 14, 15, 16]
    assert result.points[1].price == pytest.approx(1.10759835, abs=1e-5)  # What that release gave.
