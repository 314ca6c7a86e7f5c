"""The backend, the number of ranks and their layout change no digit that matters."""

import json
from functools import cache

import numpy as np
import on_ranks
import pytest
from launch import python

import vi_heston
from vi_heston.engines.fem.mesh.process_grid import process_grid

STRIKE = on_ranks.FLAT.option.strike
CASES = [on_ranks.FLAT, on_ranks.SOLID, on_ranks.NARROW]


@cache
def serial():
    return on_ranks.prices(CASES)


def run(*arguments, ranks):
    done = python(on_ranks.__file__, *arguments, ranks=ranks)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def assert_same_prices(found, expected):
    for one, other in zip(found, expected, strict=True):
        assert np.array(one["numbers"])[:, 0] == pytest.approx(
            np.array(other["numbers"])[:, 0], abs=1e-7 * STRIKE
        )


def test_the_backends_agree_in_two_and_three_dimensions():
    found = on_ranks.prices([problem.replace({"engine.backend": "dolfinx"}) for problem in CASES])
    assert {run["backend"] for run in found} == {"dolfinx"}
    assert {run["backend"] for run in serial()} == {"stencil"}
    assert_same_prices(found, serial())


@pytest.mark.parametrize("ranks", [2, 3, 8])
def test_ranks_agree_and_all_have_work(ranks):
    flat, solid, narrow = found = run(ranks=ranks)
    assert_same_prices(found, serial())
    assert np.prod(flat["process_grid"]) == np.prod(solid["process_grid"]) == ranks
    assert narrow["process_grid"][0] > 1


def test_a_thousand_ranks_split_both_factors():
    spot, variance, rate = process_grid((1001, 401, 251), 1000, may_split_spot=True)
    assert (spot, variance * rate) == (1, 1000)
    assert min(variance, rate) >= 20


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_large_solution_is_read_and_stored_at_full_resolution(ranks, tmp_path):
    found = run(tmp_path / "large", ranks=ranks)
    expected = on_ranks.read(tmp_path / "small")
    for name, values in expected.items():
        share = 1e-5 if name in ("sensitivities", "boundary") else 0
        assert np.array(found[name]) == pytest.approx(np.array(values), rel=share, abs=1e-7 * STRIKE), name
    stored = sorted((tmp_path / "large/solid/fields").glob("*values.npy"))
    assert np.load(stored[0]).shape[1:] == (9, 41, 33)
    assert not (tmp_path / "small/solid/fields").exists()


def solve_with(options, **more):
    return vi_heston.solve(on_ranks.FLAT.replace({"engine.petsc_options": options, **more}))


def test_monitors_and_the_profile_change_no_bit(tmp_path):
    watched = solve_with(f"-snes_monitor :{tmp_path}/norms.txt -log_view :{tmp_path}/log.txt")
    assert on_ranks.numbers(watched.points) == serial()[0]["numbers"]
    assert watched.stats["linear_iterations"] == serial()[0]["linear_iterations"]
    assert "SNESSolve" in (tmp_path / "log.txt").read_text()


@pytest.mark.parametrize(
    "options", ["-snes_type newtonls", "-snes_type newtonls -npc_snes_type ngs", "-pc_type mg"]
)
def test_petscs_solvers_run_on_the_stencils(options):
    result = solve_with(options)
    assert (result.stats["backend"], result.warnings) == ("stencil", ())
    assert_same_prices([{"numbers": on_ranks.numbers(result.points)}], serial()[:1])


def test_the_sweeps_precondition_newtons_method():
    plain, preconditioned = (
        solve_with(f"-snes_type newtonls {more}").stats for more in ("", "-npc_snes_type ngs")
    )
    assert preconditioned["newton_iterations"] < plain["newton_iterations"]


def test_the_sweeps_need_the_stencils():
    with pytest.raises(vi_heston.InputError, match="ngs"):
        solve_with("-snes_type ngs", **{"engine.backend": "dolfinx"})
