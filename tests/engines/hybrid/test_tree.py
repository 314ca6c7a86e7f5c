"""The tree engine: the thesis's tables, the orders that it proves, and the engine's settings."""

import json
from pathlib import Path

import numpy as np
import pytest
from launch import python
from references import entries, problem_of

from vi_heston import InputError, Problem, SolveError, solve

THESIS, AMERICAN = entries("thesis_tables"), entries("heston_american")
MERTON = {"law": "merton", "intensity": 2, "mean": -0.2, "std": 0.15}
KOU = {"law": "kou", "intensity": 3, "p_up": 0.3, "decay_up": 8, "decay_down": 4}
HULL_WHITE = {"kappa": 0.5, "sigma": 0.1, "rho": 0.0}
PUT = Problem(
    model={"rate": 0.05, "dividend": 0.01, "kappa": 2, "theta": 0.04, "sigma": 0.2, "rho": -0.6},
    option={"type": "put", "exercise": "european", "strike": 100, "maturity": 0.5},
    at={"spot": [90, 100, 113], "variance": 0.04},
    engine={"name": "tree"},
)


def column(result, name="price"):
    return np.array([getattr(point, name) for point in result.points])


def tree(problem, **settings):
    return solve(problem.with_engine("tree", **settings))


def fourier(problem):
    return solve(problem.with_engine("fourier"))


def order(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


@pytest.mark.parametrize("name", THESIS)
def test_thesis_tables(name):
    steps, dx, tolerance = (50, 0.01, 5e-3) if name.startswith("bhw") else (100, 0.0025, 1e-3)
    entry = THESIS[name]
    result = solve(problem_of(entry, name="tree", steps=steps, dx=dx))
    printed = [point[f"tree_{steps}_steps"][entry["dx"].index(dx)] for point in entry["points"]]
    assert column(result) == pytest.approx(printed, abs=tolerance)
    assert (result.stats["steps"], result.stats["dx"], result.stats["solves"]) == (steps, dx, 1)
    assert {point.error for point in result.points} == {None}
    assert result.tolerance_met is None and not result.warnings


@pytest.mark.parametrize("name", AMERICAN)
def test_default_settings_on_american_references(name):
    entry = AMERICAN[name]
    result = solve(problem_of(entry, name="tree"))
    known = {(point["spot"], point["variance"]): point["price"] for point in entry["points"]}
    assert result.tolerance_met and not result.warnings
    for point in result.points:
        assert abs(point.price - known[point.spot, point.variance]) <= point.error + entry["uncertainty"]
        assert point.error <= 1e-4 * entry["option"]["strike"]


def test_converged_american_bates_prices():
    result = solve(problem_of(THESIS["bates-american-rho-neg"], name="tree", tol=5e-6))
    assert column(result) == pytest.approx([1.1357, 3.3536, 7.5981, 13.8844, 21.7200], abs=2e-4)


@pytest.mark.parametrize("changes", [{}, {"model.jumps": KOU}, {"model.short_rate": HULL_WHITE}], ids=str)
def test_order_one_in_time(changes):
    problem, counts = PUT.replace(changes), np.array([20, 40, 80])
    exact = column(fourier(problem))
    errors = [np.abs(column(tree(problem, steps=n, dx=0.004)) - exact).max() for n in counts]
    assert order(1 / counts, errors) == pytest.approx(1, abs=0.1)
    assert errors[-1] < 0.03


@pytest.mark.parametrize(("scheme", "expected", "cap"), [("centred", 2, 1e-3), ("upwind", 1, 0.02)])
def test_order_in_space(scheme, expected, cap):
    # Without correlation there are no shifts to interpolate, as after chapter 4's change of variable.
    problem, sizes = PUT.replace({"model.rho": 0, "model.jumps": MERTON}), 0.008 / 2 ** np.arange(4)
    prices = np.array([column(tree(problem, steps=20, dx=dx, scheme=scheme)) for dx in sizes])
    changes = np.abs(np.diff(prices, axis=0)).max(axis=1)
    assert order(sizes[1:], changes) == pytest.approx(expected, abs=0.05)
    assert changes[-1] < cap


@pytest.mark.parametrize("jumps", [MERTON, KOU, {**MERTON, "std": 0}, {**MERTON, "mean": 0.3}], ids=str)
@pytest.mark.parametrize("short_rate", [None, {**HULL_WHITE, "rho": 0.5}], ids=["fixed", "random"])
def test_discounted_spot_is_a_martingale(jumps, short_rate):
    """Without the compensator, these jumps would move the forward by 15% or more."""
    share = {"option.type": None, "option.payoff": [[0, 0], [1, 1]]}
    problem = PUT.replace({**share, "model.jumps": jumps, "model.short_rate": short_rate})
    forward = np.array(problem.at.spot) * np.exp(-0.01 * 0.5)
    assert column(tree(problem, steps=40, dx=0.01)) == pytest.approx(forward, rel=1e-3)
    # With the drift fitted, all that is left is the payoff's smoothing, of order dx^4.
    assert column(tree(problem, steps=8, dx=0.01, extrapolate=True)) == pytest.approx(forward, rel=1e-10)


def test_hull_white_prices_a_bond_on_the_curve():
    bond = {"option.type": None, "option.payoff": [[0, 100], [1, 100]], "option.maturity": 3}
    problem = PUT.replace({**bond, "model.rate": [[1, -0.01], [4, 0.05]], "model.short_rate": HULL_WHITE})
    assert column(tree(problem, steps=30, dx=0.02)) == pytest.approx(100 * np.exp(-0.09), rel=1e-8)


@pytest.mark.parametrize("rho", [-0.6, 0.6])
def test_rate_correlation_matches_the_gaussian_model(rho):
    """With constant variance the forward is lognormal, and its variance is known."""
    rate = {**HULL_WHITE, "rho": rho}
    result = tree(PUT.replace({"model.sigma": 0, "model.short_rate": rate}))
    covariance = rho * 0.2 * 0.1 * (0.5 - (1 - np.exp(-0.25)) / 0.5) / 0.5
    variance = 0.04 + 2 * covariance / 0.5
    same = {
        "model.sigma": 0,
        "model.theta": variance,
        "at.variance": variance,
        "model.short_rate": HULL_WHITE,
    }
    assert (np.abs(column(result) - column(fourier(PUT.replace(same)))) <= column(result, "error")).all()
    assert result.tolerance_met


def test_greeks_at_several_times_and_variances():
    problem = PUT.replace({"model.jumps": MERTON, "at.variance": [0, 0.09], "at.time": [0, 0.3]})
    result, exact = tree(problem), fourier(problem)
    assert (np.abs(column(result) - column(exact)) <= column(result, "error")).all()
    assert column(result, "delta") == pytest.approx(column(exact, "delta"), abs=3e-4)
    assert column(result, "gamma") == pytest.approx(column(exact, "gamma"), rel=0.01)
    assert result.stats["solves"] == 4


def test_greeks_in_and_out_of_the_exercise_region():
    result = tree(PUT.replace({"option.exercise": "american", "at.spot": [60, 99, 100, 101]}))
    exercised, below, point, above = result.points
    assert (exercised.price, exercised.delta, exercised.gamma) == (40, -1, 0)
    assert point.delta == pytest.approx((above.price - below.price) / 2, rel=2e-3)
    assert point.gamma == pytest.approx(above.price - 2 * point.price + below.price, rel=2e-3)


@pytest.mark.parametrize(
    ("settings", "cap"),
    [
        ({"steps": 10, "dx": 0.02, "estimate_error": True}, 0.2),
        ({"steps": 1, "dx": 1, "estimate_error": True}, 10),
        ({"steps": 24, "extrapolate": True}, 0.01),
        ({"extrapolate": False}, 0.01),
        ({"scheme": "upwind"}, 0.01),
        ({"tol": 2e-6}, 2e-4),
    ],
    ids=str,
)
def test_errors_cover_the_truth_whatever_the_settings(settings, cap):
    result = tree(PUT, **settings)
    assert (np.abs(column(result) - column(fourier(PUT))) <= column(result, "error")).all()
    assert column(result, "error").max() < cap


def test_an_error_estimate_leaves_the_plain_price_alone():
    plain = column(tree(PUT, steps=10, dx=0.02))
    assert list(column(tree(PUT, steps=10, dx=0.02, estimate_error=True))) == list(plain)
    judged = tree(PUT, steps=10, dx=0.02, tol=1e-5)
    assert judged.tolerance_met is False and "engine.steps" in judged.warnings[0]


def test_extrapolation_gives_the_same_price_without_its_error():
    result = tree(PUT, steps=24, extrapolate=True, estimate_error=False)
    assert list(column(result)) == list(column(tree(PUT, steps=24, extrapolate=True)))
    assert result.points[0].error is None


def test_an_unreachable_tolerance_is_reported(monkeypatch):
    monkeypatch.setattr("vi_heston.engines.hybrid.tree.refinement.MAX_WORK", 1e7)
    result = tree(PUT, tol=1e-10)
    assert result.tolerance_met is False and "was not met" in result.warnings[0]
    assert (np.abs(column(result) - column(fourier(PUT))) <= column(result, "error")).all()


def test_grids_that_cannot_work_say_so():
    assert "too coarse" in tree(PUT.replace({"model.kappa": 100}), steps=20).warnings[0]
    with pytest.raises(SolveError, match="too few"):
        tree(PUT.replace({"model.rate": 3}), steps=1)
    with pytest.raises(InputError, match=r"engine\.dx = 1e-06 needs about"):
        tree(PUT.replace({"model.short_rate": HULL_WHITE}), steps=10**6, dx=1e-6)


def test_progress_counts_the_steps():
    seen = []
    solve(PUT.with_engine("tree", steps=5), progress=lambda stage, *counts: seen.append(counts))
    assert seen == [(done, 5) for done in range(1, 6)]


def test_ranks_agree_and_share_failures_without_finite_elements(tmp_path):
    problem = PUT.replace({"option.exercise": "american", "at.variance": [0.01, 0.04, 0.09]})
    expected = solve(problem).to_dict()["points"]
    code = f"""
import json, sys, vi_heston
from mpi4py import MPI
from vi_heston.engines.hybrid.tree.step import implicit_step
problem = vi_heston.Problem.from_dict({problem.to_dict()})
seen = {{"points": vi_heston.solve(problem).to_dict()["points"]}}
seen["compiled"] = sum(implicit_step.stats.cache_misses.values())
seen["loaded"] = [name for name in ("dolfinx", "petsc4py") if name in sys.modules]

def payoff(time, spot, variance):
    return 1 / (MPI.COMM_WORLD.rank == 0 or time == 0.5)

try:
    vi_heston.solve(problem.replace({{"option.type": None, "option.payoff": payoff}}))
except vi_heston.InputError as error:
    seen["failure"] = str(error)
with open(f"{tmp_path}/{{MPI.COMM_WORLD.rank}}.json", "w") as file:
    json.dump(seen, file)
"""
    done = python("-c", code, ranks=2)
    assert done.returncode == 0, done.stderr
    for rank in range(2):
        seen = json.loads(Path(tmp_path, f"{rank}.json").read_text())
        assert seen["points"] == expected
        assert seen["loaded"] == [] and seen["compiled"] == 0
        assert "ZeroDivisionError" in seen["failure"]
