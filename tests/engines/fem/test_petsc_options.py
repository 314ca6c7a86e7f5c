"""Each PETSc option takes effect, is refused or is named; and a PETSc of another build gets a plain message."""

import json
import re

import pytest
from launch import command, python

import vi_heston
from vi_heston.obstacle import linear

GRID = {"engine.cells": [32, 16], "engine.steps": 8}
GRID_FLAGS = ("--set", "engine.cells=[32,16]", "--set", "engine.steps=8")


def solve(options, case="feller-violated"):
    return vi_heston.solve(vi_heston.load(case, {**GRID, "engine.petsc_options": options}))


def test_unused_options_are_named_and_used_ones_are_not():
    (warning,) = solve("-ksp_typo cg -PC_TYPE lu -sub_pc_type jacobi -pc_factor_shift_type nonzero").warnings
    assert "did not use -ksp_typo, -sub_pc_type." in warning
    assert solve("-ksp_type preonly -pc_type lu").warnings == ()


@pytest.mark.parametrize("name", ["snes_rtol", "SNES_ATOL", "snes_stol", "snes_max_funcs"])
def test_a_stopping_rule_that_would_be_ignored_is_refused(name):
    with pytest.raises(vi_heston.InputError, match=rf"-{name.lower()}.*engine\.tol"):
        solve(f"-{name} 1")


@pytest.mark.parametrize("options", ["-snes_type ksponly", "-snes_norm_schedule none -snes_max_it 1"])
def test_newton_cut_short_gives_no_american_price(options):
    with pytest.raises(vi_heston.SolveError, match="short of the solver's tolerance"):
        solve(options)


def test_one_linear_solve_is_enough_for_a_european_price():
    once, usual = (solve(options, "european").points[0].price for options in ("-snes_type ksponly", ""))
    assert once == pytest.approx(usual, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("-ksp_rtol small", "small has no numeric value"),
        ("-pc_type lu -pc_factor_mat_solver_type absent", "this PETSc lacks.*absent"),
        ("-log_view draw", "-log_view draw"),
        ("-log_view :/no/such/folder/log.txt", "cannot write to /no/such/folder"),
    ],
)
def test_a_bad_value_is_named_without_petscs_stack(options, cause):
    with pytest.raises(vi_heston.InputError, match=cause) as refusal:
        solve(options)
    assert "\n" not in str(refusal.value)


def test_monitors_leave_json_alone_and_the_profile_covers_both_ranks():
    # Only the finest grid is on two ranks, where block Jacobi reads the last option.
    options = "engine.petsc_options=-snes_monitor -ksp_view -log_view -sub_pc_factor_levels 1"
    done = command("price", "european", *GRID_FLAGS, "--set", options, "--json", ranks=2)
    assert json.loads(done.stdout)["warnings"] == []
    assert "SNES Function norm" in done.stderr
    assert re.findall(r"with (\d+) process", done.stderr) == ["2"]


def test_a_profile_asked_for_in_the_environment_covers_both_ranks(tmp_path):
    environment = {"PETSC_OPTIONS": f"-log_view :{tmp_path}/log.txt"}
    done = command("price", "european", *GRID_FLAGS, ranks=2, env=environment)
    assert done.returncode == 0, done.stderr
    assert re.findall(r"with (\d+) process", (tmp_path / "log.txt").read_text()) == ["2"]


def test_the_direct_solver_is_one_that_this_petsc_has(monkeypatch):
    monkeypatch.setattr(linear, "_PARALLEL_LU_PACKAGES", ("absent", "superlu_dist"))
    assert linear.direct(2).get("pc_factor_mat_solver_type") not in ("absent", "mumps")


def test_the_last_fallback_works_on_two_ranks_with_no_package_for_lu():
    code = f"""
import vi_heston as v
from vi_heston.analysis.doctor import _petsc
from vi_heston.obstacle import linear
problem = v.load("feller-violated", {GRID})
usual = v.solve(problem).points[1].price
linear._PARALLEL_LU_PACKAGES = ("absent",)
assert "no MUMPS" in _petsc()[1] and "pc_factor_mat_solver_type" not in linear.direct(2)
linear.incomplete_lu = lambda ranks, fill=0: {{"pc_type": "none", "ksp_max_it": "1"}}
assert abs(v.solve(problem).points[1].price - usual) < 1e-5
"""
    done = python("-c", code, ranks=2)
    assert done.returncode == 0, done.stderr


def test_a_complex_petsc_gets_a_plain_message():
    code = """
from mpi4py import MPI
from petsc4py import PETSc
import numpy, vi_heston as v
from vi_heston.analysis import doctor
PETSc.ScalarType = numpy.complex128
doctor._engine = lambda name, comm, **settings: (True, "")
print(*(finding for finding in v.doctor() if not finding.ok))
v.solve(v.load("european"))
"""
    done = python("-c", code)
    assert re.search("name='PETSc'.*computes in complex128", done.stdout)
    assert re.search("SolveError.*computes in complex128.*real numbers", done.stderr)
