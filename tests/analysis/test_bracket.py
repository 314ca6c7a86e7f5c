"""The bracket holds the true price, however wrong the surface is."""

import json
from dataclasses import replace

import numpy as np
import pytest
from agreement import priced
from launch import python
from references import entries, problem_of

import vi_heston
from vi_heston import InputError, Jumps
from vi_heston.analysis.studies import bracket as study
from vi_heston.analysis.studies.bracket.chain import jump_nodes

REFERENCES = entries("heston_american") | entries("other_models")
QUICK = {"engine.paths": 1024, "engine.exercise_dates": 400, "engine.tol": 1e-4}


def one_point(name):
    entry = REFERENCES[name]
    point = entry["points"][1]
    return problem_of(entry).replace({"at.spot": point["spot"], "at.variance": point["variance"]}), point[
        "price"
    ]


def ends(problem):
    (point,) = vi_heston.bracket(problem).points
    return point.lower - point.lower_error, point.upper + point.upper_error


@pytest.mark.parametrize("name", ["ikonen-toivanen", "feller-violated", "three-halves-american"])
def test_it_is_narrow_and_widens_with_a_spoilt_surface(name):
    problem, truth = one_point(name)
    low, high = ends(problem)
    assert low <= truth <= high <= low + 2e-4 * problem.option.strike
    spoilt = ends(
        problem.replace(QUICK | {"engine.cells": [16, 6], "engine.steps": 4, "engine.penalty": 1.0})
    )
    assert spoilt[0] <= truth <= spoilt[1] > spoilt[0] + 10 * (high - low)


@pytest.mark.parametrize(
    "changes",
    [{"option.exercise": "european"}, {"model.rho": 0.5}, {"model.rate": 0.2}, {"model.theta": 0.2}],
    ids=str,
)
def test_it_holds_when_the_solver_prices_another_problem(monkeypatch, changes):
    """And it catches the price."""
    problem, truth = one_point("feller-violated")
    run_engine = study.run_engine

    def wrong(given, *more):
        result = run_engine(given.replace(changes), *more)
        return replace(result, problem=given, surface=replace(result.surface, problem=given))

    monkeypatch.setattr(study, "run_engine", wrong)
    found = vi_heston.bracket(problem.replace(QUICK | {"engine.paths": 4096}))
    (point,) = found.points
    assert point.lower - point.lower_error <= truth <= point.upper + point.upper_error
    assert found.failures == found.points


def test_few_dates_do_not_pull_the_upper_bound_down_to_a_bermudan_price():
    problem, truth = one_point("ikonen-toivanen")
    (point,) = vi_heston.bracket(problem.replace({"engine.exercise_dates": 12})).points
    assert point.lower < truth - 1e-3 < truth < point.upper


@pytest.mark.parametrize(
    ("case", "changes", "width"),
    [
        ("bates", {"at.spot": 110}, 1e-3),
        (
            "bates",
            {"model.jumps": {"law": "kou", "intensity": 2, "p_up": 0.3, "decay_up": 6, "decay_down": 4}},
            1e-3,
        ),
        ("bermudan", {}, 5e-4),
        ("dividends", {}, 5e-4),
        ("dividends", {"option.type": "put", "model.cash_dividends": [[0, 2], [0.3, 5]]}, 5e-4),
        ("piecewise", {"option.exercise_start": 0.4, "at.time": 0.1}, 5e-4),
        ("local-stochastic", {"model.rate": [[0.3, 0.02], [1, 0.06]]}, 5e-4),
        ("sabr", {"at.spot": 0.5}, 2e-3),
        ("barrier", {}, 1e-3),
        ("garch", {"option.barrier": {"lower": 85, "rebate": 1}}, 1e-3),
        (
            "garch",
            {"option.barrier": {"upper": 110, "knock": "in"}, "model.cash_dividends": [[0.5, 3]]},
            1e-3,
        ),
        ("garch", {"option.type": None, "option.payoff": "max(10 - abs(spot - 115), 0)"}, 1e-2),
        ("european", {}, 5e-4),
    ],
    ids=lambda part: " ".join(part) if isinstance(part, dict) else None,
)
def test_contracts_and_models(case, changes, width):
    problem = vi_heston.load(case, {"at.spot": 100} | changes)
    problem = problem.replace({"at.variance": problem.at.variance[0]})
    (price,), (error,) = priced(problem, "fem", tol=1e-5, max_unknowns=40_000)
    low, high = ends(problem.replace(QUICK))
    assert low - error <= price <= high + error
    assert high - low < width * problem.option.strike


@pytest.mark.parametrize(
    "law",
    [{"mean": -0.2, "std": 0.8}, {"law": "kou", "p_up": 0.4, "decay_up": 3, "decay_down": 2}],
    ids=["merton", "kou"],
)
def test_the_chain_s_jumps_have_the_law_s_moments(law):
    jumps, powers = Jumps(intensity=1, **law), np.array([-0.5, 0.5, 1])
    factors, chances = jump_nodes(jumps, 3)
    assert chances @ factors[:, None] ** powers == pytest.approx(jumps.moment(powers), rel=1e-5)


def test_points_that_need_no_paths():
    changes = {"option.barrier.rebate": 2, "at.spot": [500, 100], "at.time": [0, 0.5], "option.maturity": 0.5}
    points = vi_heston.bracket(vi_heston.load("barrier", QUICK | changes)).points
    assert [(p.lower, p.upper, p.is_inside) for p in points if p.spot == 500 or p.time] == [
        (2, 2, True),
        (2, 2, True),
        (0, 0, True),
    ]


def test_the_command_saves_a_run_agrees_on_two_ranks_and_fails_a_wrong_price(tmp_path):
    command = [
        "-m",
        "vi_heston",
        "bracket",
        "garch",
        "--json",
        "--set",
        "spot=100",
        "--set",
        "engine.exercise_dates=80",
    ]
    one, two = python(*command, "--out", "run", cwd=tmp_path), python(*command, ranks=2, cwd=tmp_path)
    assert (one.returncode, two.returncode) == (0, 0), one.stderr
    (first,), (second,) = (json.loads(done.stdout)["points"] for done in (one, two))
    assert first == pytest.approx(second, abs=1e-5)
    assert vi_heston.load_run(tmp_path / "run").bracket.to_dict() == json.loads(one.stdout)
    assert "Bracket" in vi_heston.report(tmp_path / "run").read_text()
    assert python(*command, "--set", "engine.penalty=10", cwd=tmp_path).returncode == 1


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"engine.name": "tree"}, "cannot be bracketed"),
        (
            {"model.jumps": {"law": "kou", "intensity": 0.1, "p_up": 0.1, "decay_up": 1.1, "decay_down": 4}},
            "too heavy",
        ),
        ({"engine.paths": 10**10}, "too many"),
    ],
)
def test_what_it_refuses(changes, cause):
    with pytest.raises(InputError, match=cause):
        vi_heston.bracket(vi_heston.load("feller-violated", {"tol": 1e-2} | changes))
