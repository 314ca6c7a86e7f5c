"""The command as users run it, on one rank and under mpirun."""

import tomllib

import numpy as np
import pytest
from launch import command, command_json, python

import vi_heston

GRID = ("--set", "engine.cells=[64,24]", "--set", "engine.steps=16")
KOU = 'model.jumps={law="kou", intensity=1, p_up=0.4, decay_up=9, decay_down=7}'


def test_json_is_the_python_result():
    printed, direct = (
        command_json("price", "feller-violated"),
        vi_heston.solve(vi_heston.load("feller-violated")).to_dict(),
    )
    assert {"seconds", "ranks", "unknowns", "steps", "newton_iterations", "linear_iterations"} <= set(
        printed["stats"]
    )
    printed["stats"]["seconds"] = direct["stats"]["seconds"]
    assert printed == direct
    assert printed["format"] == 1
    assert set(printed["points"][0]) == {
        *("delta_error", "gamma_error", "theta_error", "vega_error", "implied_volatility"),
        "spot",
        "variance",
        "time",
        "price",
        "error",
        "delta",
        "gamma",
        "theta",
        "vega",
    }


@pytest.mark.parametrize(
    "case", [["feller-far-violated"], ["dividends", "--set", KOU]], ids=["plain", "all-features"]
)
def test_ranks_agree_on_a_fixed_grid(case):
    runs = [command_json("price", *case, *GRID, ranks=ranks) for ranks in (1, 2, 3)]
    prices = np.array([[point["price"] for point in run["points"]] for run in runs])
    assert [run["stats"]["ranks"] for run in runs] == [1, 2, 3]
    assert np.ptp(prices, axis=0).max() <= 1e-7 * 100


def test_the_boundary_is_the_same_on_two_ranks():
    one, two = (
        command_json("boundary", "feller-violated", "--set", "tol=1e-4", ranks=n)["boundary"] for n in (1, 2)
    )
    assert set(one[0]) == {"time", "variance", "lower", "upper", "error"}
    assert [entry["upper"] for entry in two] == pytest.approx([entry["upper"] for entry in one], abs=1e-3)


def test_more_ranks_than_mesh_lines_and_one_table():
    done = command("price", "european", "--set", "engine.cells=[16,2]", ranks=3)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("European call") == 1


def test_the_direct_solver_and_multigrid_work_on_two_ranks():
    long_steps = (
        "--set",
        "engine.cells=[160,96]",
        "--set",
        "engine.steps=4",
        "--set",
        "engine.estimate_error=false",
    )
    lu = "engine.petsc_options=-ksp_type preonly -pc_type lu -pc_factor_mat_solver_type mumps"
    default, direct = (
        command_json("price", "feller-far-violated", *long_steps, *more, ranks=2)
        for more in ((), ("--set", lu))
    )
    assert default["points"][1]["price"] == pytest.approx(direct["points"][1]["price"], abs=1e-5)


def test_one_rank_may_solve_alone():
    code = (
        "from mpi4py import MPI; import vi_heston as v\n"
        "if MPI.COMM_WORLD.rank: print(v.solve(v.load('european'), comm=MPI.COMM_SELF).stats['ranks'])"
    )
    assert python("-c", code, ranks=2).stdout.split() == ["1"]


@pytest.mark.parametrize(
    ("arguments", "cause", "ranks"),
    [
        (["price", "european", "--set", "model.rho=3"], "model.rho = 3", 2),
        (["price", "european", "--set", "at.variance=-0.1"], "at.variance = -0.1", 1),
        (["price", "european", "--set", "model.kappa=nan"], "nan", 1),
        (["price", "european", "--set", "model.kapa=1"], "kappa", 1),
        (["price", "missing.toml"], "missing.toml", 2),
        (["price", "european", "--set", "engine.cells=[1000000,100000]"], "GB of memory", 2),
        (["price", "european", "--set", "engine.mesh=missing.msh"], "missing.msh", 2),
        (["price", "bates-hull-white", "--engine", "fourier"], 'Use engine "fem" or "tree" or "mc"', 1),
        (["price", "european", "--set", "engine.petsc_options=-pc_type nonsense"], "petsc_options", 2),
        (["report", "nowhere"], "no saved run", 1),
    ],
)
def test_bad_input_exits_2_with_one_message(arguments, cause, ranks):
    done = command(*arguments, ranks=ranks)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.count(cause) >= 1
    assert done.stderr.count("error:") == 1
    assert "Traceback" not in done.stderr


def test_a_failed_solve_exits_1_on_two_ranks():
    done = command(
        "price",
        "feller-violated",
        *GRID,
        "--set",
        "engine.petsc_options=-pc_type none -ksp_max_it 1",
        ranks=2,
    )
    assert done.returncode == 1
    assert done.stderr.count("did not converge") == 1


def test_a_failed_check_exits_1():
    code = (
        "import sys, vi_heston.analysis.theorems.catalogue as t; from vi_heston.cli import main\n"
        "def wrong(evidence): return t.form.within_error(1.0, 0.1)\n"
        "t.THEOREMS = (t.Theorem('wrong', wrong, ()),)\n"
        "sys.argv[1:] = ['verify', 'european']; main()"
    )
    done = python("-c", code)
    assert (done.returncode, "fails: 1" in done.stdout) == (1, True)


def test_another_mpis_launcher_is_refused():
    done = command("price", "european", env={"OMPI_COMM_WORLD_SIZE": "4"})
    assert done.returncode == 2
    assert "another MPI" in done.stderr


def test_a_printed_case_is_a_problem_file():
    assert set(vi_heston.list_cases()) <= set(command("cases").stdout.split())
    tables = tomllib.loads(command("cases", "bates").stdout)
    assert vi_heston.Problem.from_dict(tables) == vi_heston.load("bates")


def test_doctor_passes_here_and_names_a_missing_compiler():
    assert all(finding.ok for finding in vi_heston.doctor())
    done = command("doctor", env={"CC": "no-such-compiler"})
    assert (done.returncode, "no-such-compiler was not found" in done.stdout) == (1, True)


@pytest.mark.parametrize(
    ("arguments", "unused"), [(["--help"], "numpy"), (["price", "ikonen-toivanen"], "dolfinx")]
)
def test_a_command_loads_only_what_it_needs(arguments, unused):
    done = python("-X", "importtime", "-m", "vi_heston", *arguments)
    assert done.returncode == 0
    assert " typer" in done.stderr
    assert f" {unused}" not in done.stderr
