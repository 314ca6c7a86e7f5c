"""The verdict of `compare`: real engines agree, a planted fault is caught, and known bias is not a fault."""

import json
from dataclasses import replace

import pytest
from launch import python
from references import entries, problem_of

from vi_heston import InputError, Point, Result, SolveError
from vi_heston.analysis.studies.comparison import compare
from vi_heston.engines import fourier
from vi_heston.engines.fem import solve as fem
from vi_heston.engines.hybrid import mc, tree

AMERICAN = problem_of(entries("heston_american")["feller-violated"], name="mc", paths=20_000)
EUROPEAN = AMERICAN.replace({"option.exercise": "european"})
ONE_POINT = AMERICAN.replace({"at.spot": 100})


def plant(monkeypatch, **outcomes):
    """Each engine gives (price, error) at every point, or raises. Those not named cannot start."""

    def solve(problem, **_):
        outcome = outcomes.get(name := problem.engine.name, SolveError("cannot start"))
        if isinstance(outcome, Exception):
            raise outcome
        bound = "lower" if name == "mc" and problem.option.exercise == "american" else None
        points = tuple(Point(spot, 0.04, 0.0, *outcome, bound=bound) for spot in problem.at.spot)
        return Result(problem, points, {"step_bias": 0.25, "exercise_dates": 50})

    monkeypatch.setattr("vi_heston.analysis.studies.comparison.solve", solve)


def test_all_four_engines_agree_on_a_european_put():
    stages = set()
    comparison = compare(EUROPEAN, progress=lambda stage, done, total: stages.add(stage.split(":")[0]))
    assert comparison.verdict == "agree"
    assert list(comparison.results) == ["fem", "tree", "mc", "fourier"] and "mc" in stages
    assert comparison.results["mc"].stats["paths"] == 20_000
    printed = json.loads(json.dumps(comparison.to_dict(), allow_nan=False))
    assert printed["format"] == 1 and printed["verdict"] == "agree"
    for point in printed["points"]:
        first, second = (point["engines"][name]["price"] for name in point["pair"])
        assert abs(first - second) == point["gap"] <= point["allowance"] < 0.05


def test_an_american_put_skips_fourier_and_says_why():
    comparison = compare(ONE_POINT)
    assert comparison.verdict == "agree"
    assert comparison.skipped == {"fourier": "cannot handle American exercise"}
    assert comparison.to_dict()["points"][0]["engines"]["mc"]["bound"] == "lower"


@pytest.mark.parametrize("faulty", ["fem", "tree", "mc", "fourier"])
def test_an_engine_with_a_wrong_correlation_is_caught(faulty, monkeypatch):
    engine = {"fem": fem, "tree": tree, "mc": mc, "fourier": fourier}[faulty]
    honest = engine.solve
    monkeypatch.setattr(
        engine,
        "solve",
        lambda p, run, **goal: replace(honest(p.replace({"model.rho": -0.5}), run, **goal), problem=p),
    )
    comparison = compare(EUROPEAN.replace({"at.spot": 110}))
    assert comparison.verdict == "disagree"
    assert faulty in comparison.points[0].pair


@pytest.mark.parametrize(
    "engine",
    [
        {"name": "tree", "steps": 20, "dx": 0.02},
        {"name": "fem", "cells": [32, 8], "steps": 8},
        {"name": "mc", "scheme": "hybrid", "steps": 3},
        {"name": "mc", "exercise_dates": 1},
    ],
    ids=["tree", "fem", "mc-steps", "mc-dates"],
)
def test_a_coarse_run_is_not_a_disagreement(engine):
    comparison = compare(ONE_POINT.replace({"at.spot": 95, "engine": engine}))
    assert comparison.verdict == "agree"
    assert comparison.results[engine["name"]].points[0].error > 0


@pytest.mark.parametrize(
    ("outcomes", "verdict"),
    [
        ({"fem": (10.0, 0.001), "mc": (9.9, 0.01)}, "agree"),
        ({"fem": (10.0, 0.001), "mc": (10.1, 0.01)}, "disagree"),
        ({"fem": (10.0, 0.001), "mc": (9.5, 0.01)}, "disagree"),
        ({"fem": (10.0, 0.001), "tree": (10.05, 0.005), "mc": (9.99, 0.01)}, "disagree"),
        ({"fem": (10.0, 0.001), "mc": (9.0, 2.0)}, "inconclusive"),
        ({"tree": (10.0, None), "mc": (10.0, 0.01)}, "inconclusive"),
        ({"mc": (10.0, 0.01)}, "inconclusive"),
    ],
    ids=["low-bound", "high-bound", "far-too-low", "grids", "too-wide", "no-estimate", "alone"],
)
def test_verdicts(outcomes, verdict, monkeypatch):
    plant(monkeypatch, **outcomes)
    comparison = compare(ONE_POINT)
    assert comparison.verdict == comparison.points[0].verdict == verdict


def test_a_lower_bound_for_a_spread_may_fall_far_short(monkeypatch):
    plant(monkeypatch, fem=(10.0, 0.001), mc=(9.5, 0.01))
    spread = {"option.type": None, "option.payoff": [[0, 0], [90, 0], [110, 20], [200, 20]]}
    assert compare(ONE_POINT.replace(spread)).verdict == "inconclusive"


def test_many_points_widen_the_allowance_for_noise(monkeypatch):
    plant(monkeypatch, fourier=(10.0, 0.0), mc=(10.025, 0.01))
    assert compare(EUROPEAN.replace({"at.spot": 100})).verdict == "disagree"
    assert compare(EUROPEAN.replace({"at.spot": list(range(50, 250))})).verdict == "agree"


def test_a_failed_engine_does_not_lose_the_others(monkeypatch):
    plant(monkeypatch, tree=MemoryError("no room"), mc=(10.0, 0.01), fourier=(10.0, 0.0))
    comparison = compare(EUROPEAN)
    assert comparison.verdict == "agree"
    assert comparison.skipped == {"fem": "failed: cannot start", "tree": "failed: MemoryError: no room"}
    assert "fem failed: cannot start" in comparison.warnings
    plant(monkeypatch)
    with pytest.raises(SolveError, match="no engine gave prices"):
        compare(EUROPEAN)


def test_bad_input_is_refused():
    with pytest.raises(InputError, match=r"engine\.paths"):
        compare(EUROPEAN.replace({"engine.paths": 10**10, "engine.steps": 10**5}))


def test_two_ranks_reach_the_same_verdict():
    problem = EUROPEAN.to_dict()
    script = f"""
from vi_heston import Problem
from vi_heston.analysis.studies.comparison import compare
from vi_heston.parallel import world
comparison = compare(Problem.from_dict({problem!r}))
seen = world().allgather((comparison.verdict, len(comparison.results)))
if world().rank == 0:
    print(seen)
"""
    done = python("-c", script, ranks=2)
    assert done.stdout.strip() == "[('agree', 4), ('agree', 4)]", done.stderr
