"""The `batch` and `sweep` commands, in real processes."""

import csv
import io
import json

import pytest
from launch import command, command_json

from vi_heston import solve
from vi_heston.io.input.problem_file import load
from vi_heston.io.studies import batch

BOOK = """\
id,K,T,S,v0,r,kappa,theta,xi,rho,type
\u03a9 1,100,0.5,100,0.04,5%,2,0.04,0.4,-0.6,put
bad,100,0.5,100,0.04,5%,2,0.04,0.4,3,put
c,110,0.25,100,0.04,5%,2,0.04,0.4,-0.6,put
d,90,1,100,0.04,5%,2,0.04,0.4,-0.6,put
"""
FOURIER = ("--engine", "fourier", "--set", "exercise=european")


@pytest.fixture
def book(tmp_path):
    (tmp_path / "book.csv").write_text(BOOK, encoding="utf-8")
    return tmp_path / "book.csv"


def test_two_ranks_print_and_save_once_what_one_rank_computes(book, tmp_path):
    out = tmp_path / "priced"
    done = command(
        "batch", book, "--set", "tol=1e-3", "--out", out, ranks=2, env={"PYTHONIOENCODING": "ascii"}
    )
    assert done.returncode == 2
    assert done.stderr.count("line 3, column 'rho': model.rho = 3 is not allowed") == 1
    assert done.stdout == (out / "batch.csv").read_text(encoding="utf-8")
    rows, expected = list(csv.DictReader(io.StringIO(done.stdout))), batch(book, changes={"tol": 1e-3}).rows
    assert [row["id"] for row in rows] == ["\u03a9 1", "bad", "c", "d"]
    assert [float(row["price"] or 0) for row in rows] == pytest.approx(
        [row["price"] or 0 for row in expected]
    )
    record = json.loads((out / "batch.json").read_text())
    assert (record["format"], record["stats"]["ranks"], record["changes"]) == (1, 2, {"engine.tol": 1e-3})


def test_earlier_results_are_replaced_only_on_request_and_the_input_never(book, tmp_path):
    out = tmp_path / "priced"
    out.mkdir()
    batch(book, changes={"engine.name": "fourier", "exercise": "european"}, out=out)
    before = (out / "batch.csv").read_bytes()
    refused = command("batch", book, "--out", out)
    assert (refused.returncode, refused.stdout, "--overwrite" in refused.stderr) == (2, "", True)
    assert (
        "would replace the input" in command("batch", out / "batch.csv", "--out", out, "--overwrite").stderr
    )
    assert (out / "batch.csv").read_bytes() == before
    result = command_json("batch", book, *FOURIER, "--set", "rho=0", "--out", out, "--overwrite")
    assert repr(result["rows"][1]["price"]) in (out / "batch.csv").read_text(encoding="utf-8")


def test_a_missing_file_stops_both_ranks_with_one_message(tmp_path):
    done = command("batch", tmp_path / "none.csv", ranks=2)
    assert (done.returncode, done.stdout, done.stderr.count("none.csv does not exist")) == (2, "", 1)


def test_a_sweep_prints_its_table_and_names_the_bad_case():
    done = command("sweep", "european", *FOURIER, "--set", "spot=100", "--vary", "model.rho=-0.5,3")
    assert done.returncode == 2
    assert "case 2 (model.rho = 3)" in done.stderr
    header, good, *_, bad, _ = (line.split() for line in done.stdout.splitlines())
    point = solve(load("european", {"engine.name": "fourier", "spot": 100, "rho": -0.5})).points[0]
    assert float(good[header.index("price")]) == pytest.approx(point.price, abs=1e-7)
    assert (bad[0], bad[-1]) == ("3", "invalid")


def test_a_failed_solve_exits_with_1():
    starved = "engine.petsc_options=-snes_max_it 0"
    done = command(
        "sweep", "ikonen-toivanen", "--set", "cells=[32,16]", "--vary", f"{starved},none", "--json"
    )
    assert done.returncode == 1
    assert {row["case"]: row["status"] for row in json.loads(done.stdout)["rows"]} == {1: "failed", 2: "ok"}
