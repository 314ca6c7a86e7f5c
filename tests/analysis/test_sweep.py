"""Sweeps: the table, failed cases, and the stored folder."""

import csv
import json

import numpy as np
import pytest
from launch import python

from vi_heston import InputError, SolveError, solve
from vi_heston.analysis.studies import sweep as solving
from vi_heston.io.input.problem_file import load
from vi_heston.io.input.variations import parse_variations
from vi_heston.io.studies import sweep

CHANGES = {"engine.name": "fourier", "at.spot": [90, 110], "at.variance": 0.04}
BASE = load("european", CHANGES)
RHOS = {"model.rho": [-0.9, -0.5, 0.0]}


def test_each_row_is_the_solve_of_its_own_case():
    result = sweep(BASE, {"rho": np.array([-0.5, 0.5]), "option.type": ["Put", "call"]})
    assert [row["case"] for row in result.rows] == [1, 1, 2, 2, 3, 3, 4, 4]
    assert [row["option.type"] for row in result.rows[::2]] == ["put", "call"] * 2
    for row in result.rows:
        problem = BASE.replace({key: row[key] for key in ("model.rho", "option.type")})
        point = solve(problem).at(row["spot"], row["variance"])
        assert (row["price"], row["theta"], tuple(row)) == (point.price, point.theta, result.columns)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["vary"]["model.rho"] == [-0.5, 0.5]


@pytest.mark.parametrize(
    ("settings", "vary"),
    [
        (["model.rho=-0.9, -0.5", "rho=0", "K=90"], {"model.rho": [-0.9, -0.5, 0], "option.strike": [90]}),
        (["model.rho=[-0.9,0]"], {"model.rho": [-0.9, 0]}),
        (["engine.cells=[8,4],[16,8]"], {"engine.cells": [[8, 4], [16, 8]]}),
        (["engine.cells=[[8,4],[16,8]]"], {"engine.cells": [[8, 4], [16, 8]]}),
        (["engine.cells=[8,4]"], {"engine.cells": [[8, 4]]}),
        (["rate=[[0,0.01],[1,0.02]]"], {"model.rate": [[[0, 0.01], [1, 0.02]]]}),
        (["barrier=none,{lower=8,upper=13}"], {"option.barrier": [None, {"lower": 8, "upper": 13}]}),
        (['engine.mesh="a,b.msh",c.msh'], {"engine.mesh": ["a,b.msh", "c.msh"]}),
    ],
)
def test_variations_as_typed(settings, vary):
    assert parse_variations(settings) == vary


@pytest.mark.parametrize("setting", ["model.rho", "model.rho=", "model.rho=0,,1", "=1,2"])
def test_a_variation_needs_a_key_and_values(setting):
    with pytest.raises(InputError, match="not of the form"):
        parse_variations([setting])


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({}, "needs a key"),
        ({"model.kapa": [1]}, "Did you mean model.kappa"),
        ({"model.rho": []}, "from 1 to 100,000 values"),
        ({"model.rho": 0.5}, "a list of values"),
        ({"model.rho": [0, np.nan]}, "a finite number"),
        ({"model.rho": [2, 3]}, "model.rho = 2 is not allowed"),
        ({"model.rho": [0], "rho": [0.1]}, "varied twice"),
        ({"kappa": range(1, 1001), "strike": range(1, 1001)}, "1,000,000 cases; the limit is 100,000"),
        ({"at.spot": [range(1, 10)]}, "to be varied"),
    ],
)
def test_a_sweep_that_cannot_start_is_refused_and_writes_nothing(vary, message, tmp_path):
    with pytest.raises(InputError, match=message):
        sweep(BASE, vary, out=tmp_path / "study")
    assert not (tmp_path / "study").exists()


@pytest.mark.parametrize(
    "setting", ["strike=1,200,1,300", "spot=[1,200],[1,300]", "rate=0,05", "kappa=1,5, 2,5"]
)
def test_commas_inside_varied_numbers_are_refused(setting):
    with pytest.raises(InputError, match="ambiguous"):
        sweep(BASE.replace({"option.strike": 1250}), parse_variations([setting]))


def test_failed_cases_cost_no_others_and_only_they_are_tried_again(tmp_path, monkeypatch):
    def fragile(problem, comm):
        if problem.model.rho == 0:
            raise SolveError("Newton's method did not converge.")
        return solve(problem, comm=comm)

    vary = {"model.rho": [-0.5, 0, 3, 0.5]}
    with monkeypatch.context() as patch:
        patch.setattr(solving, "solve", fragile)
        first = sweep(BASE, vary, out=tmp_path)
    assert [row["status"] for row in first.rows] == ["ok", "ok", "failed", "invalid", "ok", "ok"]
    assert str(first.failures[0]) == "case 2 (model.rho = 0): Newton's method did not converge."
    second = sweep(BASE, vary, out=tmp_path)
    assert (second.stats["reused"], [failure.case for failure in second.failures]) == (2, [3])
    assert second.rows == sweep(BASE, vary).rows


def test_a_missed_tolerance_is_flagged_also_when_reused(tmp_path):
    problem = BASE.replace({"engine": {"max_unknowns": 2000}})
    for reused in (0, 2):
        result = sweep(problem, {"engine.tol": [1e-2, 1e-10]}, out=tmp_path)
        assert [row["status"] for row in result.rows[::2]] == ["ok", "inexact"]
        assert result.warnings[0].startswith("case 2 (engine.tol = 1e-10): engine.tol = 1e-10 was not met")
        assert result.stats["reused"] == reused


def test_more_values_extend_a_stored_sweep(tmp_path):
    sweep(BASE, RHOS, out=tmp_path)
    result = sweep(BASE, {"model.rho": [0.5, 0, -0.5, -0.9]}, out=tmp_path)
    assert result.stats["reused"] == 3
    with open(tmp_path / "sweep.csv") as file:
        assert [float(row["price"]) for row in csv.DictReader(file)] == [row["price"] for row in result.rows]


def test_a_damaged_case_is_solved_again(tmp_path):
    first = sweep(BASE, RHOS, out=tmp_path)
    cut, altered, _ = (tmp_path / "cases").iterdir()
    cut.write_text(cut.read_text()[:100])
    altered.write_text(altered.read_text().replace('"price": ', '"price": 1'))
    second = sweep(BASE, RHOS, out=tmp_path)
    assert (second.stats["reused"], second.rows) == (1, first.rows)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_folder_that_holds_something_else_is_left_alone(tmp_path):
    study = tmp_path / "study"
    sweep(BASE, RHOS, out=study)
    before = contents(tmp_path)
    for problem, vary, out, message in [
        (BASE.replace({"model.kappa": 7}), RHOS, study, "of another problem"),
        (BASE, {"model.kappa": [1]}, study, "that varies model.rho"),
        (BASE, {"model.rho": [0]}, study, "model.rho = -0.9, which this one leaves out"),
        (BASE, RHOS, tmp_path, "holds study, which is not part of a sweep"),
        (BASE, RHOS, study / "sweep.csv", "cannot"),
    ]:
        with pytest.raises(InputError, match=message):
            sweep(problem, vary, out=out)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("text", "message"), [("[]", "damaged"), ("{", "damaged"), ('{"format": 2}', "format 2")]
)
def test_an_unreadable_description_is_refused(tmp_path, text, message):
    (tmp_path / "sweep.json").write_text(text)
    with pytest.raises(InputError, match=message):
        sweep(BASE, RHOS, out=tmp_path)


def test_overwriting_removes_the_old_sweep_and_nothing_else(tmp_path):
    sweep(BASE, RHOS, out=tmp_path)
    (tmp_path / "cases" / "notes.json").write_text("mine")
    assert sweep(BASE, {"model.rho": [0]}, out=tmp_path, overwrite=True).stats["reused"] == 0
    assert len(list((tmp_path / "cases").iterdir())) == 2
    assert (tmp_path / "cases" / "notes.json").read_text() == "mine"


def test_a_payoff_function_is_not_stored(tmp_path):
    problem = BASE.replace({"option.type": None, "option.payoff": lambda t, s, v: s, "engine.name": "fem"})
    with pytest.raises(InputError, match="cannot be stored"):
        sweep(problem, RHOS, out=tmp_path)


SCRIPT = f"""
import json, os, signal, sys
from vi_heston.io.input.problem_file import load
from vi_heston.io.studies import sweep
from vi_heston.parallel import world

def die_while_storing(descriptor, sync=os.fsync):
    names = os.listdir(cases) if os.path.isdir(cases := sys.argv[1] + "/cases") else []
    if len(names) == 3:
        os.kill(os.getpid(), signal.SIGKILL)
    sync(descriptor)

if world().size == 1:
    os.fsync = die_while_storing
result = sweep(load("european", {CHANGES}), {{"kappa": [1, 2, 3, 4, -5, 6]}}, out=sys.argv[1])
if world().rank == 1:
    print(json.dumps(result.to_dict()))
"""


def test_a_sweep_killed_during_a_write_resumes_on_two_ranks(tmp_path):
    assert python("-c", SCRIPT, tmp_path).returncode == -9
    done = python("-c", SCRIPT, tmp_path, ranks=2)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert (result["stats"]["reused"], result["stats"]["ranks"]) == (2, 2)
    assert result["rows"] == list(sweep(BASE, {"kappa": [1, 2, 3, 4, -5, 6]}).rows)
