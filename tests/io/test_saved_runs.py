"""Saving, reloading, ParaView files, figures and the report."""

import csv
import json
import re
from dataclasses import replace
from functools import cache
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
from launch import command, python

import vi_heston
from vi_heston import plots
from vi_heston.plots.canvas import new_axes
from vi_heston.results import shards

GRID = {"engine.cells": [64, 24], "engine.steps": 16}


@cache
def solved():
    return vi_heston.solve(vi_heston.load("feller-violated", GRID))


def test_a_run_reloads_whole(tmp_path):
    vi_heston.save(solved(), tmp_path)
    run = vi_heston.load_run(tmp_path)
    assert run.result.to_dict() == solved().to_dict()
    assert run.result.at(97.3, 0.05, solved().surface.times[1]) == solved().at(
        97.3, 0.05, solved().surface.times[1]
    )
    assert run.boundary(0, 0.0348) == pytest.approx(89.67, abs=run.boundary.intervals[0].error)
    assert {"vi-heston", "dolfinx"} <= set(run.versions)
    rows = list(csv.DictReader((tmp_path / "prices.csv").read_text().splitlines()))
    assert [float(row["price"]) for row in rows] == [point.price for point in solved().points]


def test_a_run_of_format_1_opens_without_the_solver():
    code = (
        "import sys, vi_heston; run = vi_heston.load_run(sys.argv[1]); first = run.result.points[1]\n"
        "assert abs(run.result.at(first.spot, first.variance).price - first.price) < 1e-9\n"
        "assert abs(run.boundary(0, first.variance) - run.boundary.intervals[0].upper) < 1e-9\n"
        "assert run.verification.checks and not {'dolfinx', 'petsc4py', 'mpi4py'} & set(sys.modules)"
    )
    done = python("-c", code, Path(__file__).parents[1] / "stored" / "run-1")
    assert done.returncode == 0, done.stderr


def test_every_kind_of_outcome_reloads_and_reports(tmp_path):
    european = vi_heston.load("european", {"engine.tol": 1e-3})
    outcomes = {
        "comparison": vi_heston.compare(european),
        "convergence": vi_heston.converge(
            european.replace({"engine.cells": [16, 6], "engine.steps": 4}), levels=3
        ),
        "boundary": vi_heston.boundary(vi_heston.load("bermudan", {"engine.cells": [48, 12]})),
        "result": vi_heston.solve(european.replace({"engine": {"name": "fourier"}})),
    }
    for name, outcome in outcomes.items():
        vi_heston.save(outcome, tmp_path / name)
        assert getattr(vi_heston.load_run(tmp_path / name), name).to_dict() == outcome.to_dict()
        assert "<table>" in vi_heston.report(tmp_path / name).read_text()


def test_a_run_with_a_payoff_function_reloads_without_it(tmp_path):
    payoff = {"option.type": None, "option.payoff": lambda t, s, y: np.maximum(100 - s, 0)}
    result = vi_heston.solve(solved().problem.replace(payoff))
    vi_heston.save(result, tmp_path)
    loaded = vi_heston.load_run(tmp_path).result
    assert loaded.to_dict() == result.to_dict()
    assert [loaded.at(s, 0.04).price for s in (70, 99)] == pytest.approx([30, result.at(99, 0.04).price])


def test_another_run_is_never_replaced_silently_and_other_files_stay(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    vi_heston.save(solved(), tmp_path)
    before = (tmp_path / "run.json").read_bytes()
    done = command("price", "european", "--out", tmp_path)
    assert (done.returncode, done.stdout, (tmp_path / "run.json").read_bytes()) == (2, "", before)
    assert command("price", "european", "--out", tmp_path, "--overwrite").returncode == 0
    assert {path.name for path in tmp_path.iterdir()} == {
        "notes.txt",
        "run.json",
        "prices.csv",
        "surface.npz",
        "paraview",
    }


def test_a_users_own_file_of_the_same_name_is_kept_even_with_overwrite(tmp_path):
    (tmp_path / "prices.csv").write_text("mine")
    with pytest.raises(vi_heston.InputError, match="not part of a saved run"):
        vi_heston.save(solved(), tmp_path, overwrite=True)


def test_a_failed_save_leaves_the_old_run(tmp_path):
    vi_heston.save(solved(), tmp_path)
    with pytest.raises(ValueError, match="JSON"):
        vi_heston.save(
            replace(solved(), stats={**solved().stats, "seconds": np.nan}), tmp_path, overwrite=True
        )
    assert vi_heston.load_run(tmp_path).result.to_dict() == solved().to_dict()
    assert not list(tmp_path.glob(".*"))


def test_damage_and_later_formats_are_named(tmp_path):
    vi_heston.save(solved(), tmp_path)
    (tmp_path / "surface.npz").write_bytes((tmp_path / "surface.npz").read_bytes()[:999])
    with pytest.raises(vi_heston.InputError, match=r"surface\.npz is missing or damaged"):
        vi_heston.load_run(tmp_path)
    (tmp_path / "run.json").write_text(json.dumps({"format": 3}))
    with pytest.raises(vi_heston.InputError, match="format 3"):
        vi_heston.load_run(tmp_path)


def first_frame(directory):
    """The cell count and the (x, y, price) rows, found as ParaView finds them."""
    frames = ElementTree.parse(directory / "solution.pvd").findall(".//DataSet")
    assert len(frames) > 1
    pieces = [
        meshio.read(directory / p.get("Source"))
        for p in ElementTree.parse(directory / frames[0].get("file")).findall(".//Piece")
    ]
    rows = np.vstack([np.column_stack([piece.points[:, :2], piece.point_data["price"]]) for piece in pieces])
    return len(pieces), sum(len(piece.cells[0]) for piece in pieces), np.unique(rows, axis=0)


@pytest.mark.parametrize("thinned", [False, True])
def test_each_rank_writes_its_piece_of_the_whole_field(tmp_path, thinned):
    code = (
        "import sys, vi_heston as v; from vi_heston.results import shards\n"
        f"shards._MOST_VALUES = shards._ALWAYS_SMALL = {3000 if thinned else shards._MOST_VALUES}\n"
        f"result = v.solve(v.load('feller-violated', {GRID})); v.save(result, sys.argv[1])\n"
        f"assert len(result.surface.fields[0].variances) == {13 if thinned else 25}"
    )
    done = python("-c", code, tmp_path, ranks=2)
    assert done.returncode == 0, done.stderr
    pieces, cells, rows = first_frame(tmp_path / "paraview")
    assert (pieces, cells) == (2, 64 * 24)
    assert rows[:, 2] == pytest.approx(solved().surface.fields[0].values[0].T.ravel(), abs=1e-5)


def test_the_report_is_offline_and_keeps_text_as_text(tmp_path):
    vi_heston.save(replace(solved(), warnings=("<script>alert(1)</script>",)), tmp_path)
    page = vi_heston.report(tmp_path).read_text()
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert [source[:10] for source in re.findall(r'(?:src|href)="([^"]*)', page)] == ["data:image"] * 5
    assert len(list((tmp_path / "figures").glob("*.pdf"))) == 5


def test_plots_draw_the_data_on_the_axes_given():
    boundary, axes = vi_heston.boundary(solved().problem), new_axes()
    assert plots.boundary_curves(boundary, axes) is axes
    variance, (times, spots) = float(axes.lines[1].get_label()), axes.lines[0].get_data()
    assert spots == pytest.approx(boundary(times, variance))


def test_a_greeks_band_is_its_error_and_sets_no_limits():
    result = solved()
    panel = plots.greeks(result).flat[2]
    spots, gamma = panel.lines[0].get_data()
    error = result.surface.evaluate(spots, min(result.problem.at.variance)).gamma_error
    band = np.concatenate([path.vertices[:, 1] for path in panel.collections[0].get_paths()])
    assert band.min() == pytest.approx(np.nanmin(gamma - error))
    assert band.min() < panel.get_ylim()[0] < 0


def test_overwrite_keeps_a_users_figures_and_resume_keeps_another_commands_run(tmp_path):
    vi_heston.save(solved(), tmp_path)
    vi_heston.report(tmp_path)
    (tmp_path / "figures" / "mine.pdf").touch()
    vi_heston.save(vi_heston.boundary(solved().problem), tmp_path, overwrite=True)
    assert [path.name for path in (tmp_path / "figures").iterdir()] == ["mine.pdf"]
    grid = ("--set", "engine.cells=[64,24]", "--set", "engine.steps=16")
    assert command("price", "feller-violated", *grid, "--out", tmp_path, "--resume").returncode == 2
