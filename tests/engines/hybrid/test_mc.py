"""Monte Carlo prices of calls and puts, judged in half-widths, with the half-width capped too."""

import numpy as np
import pytest
from mc_coverage import fixed_european, misses
from references import entries, problem_of

from vi_heston import InputError, Problem, solve

MERTON = {"law": "merton", "intensity": 1.0, "mean": -0.2, "std": 0.15}
KOU = {"law": "kou", "intensity": 2.0, "p_up": 0.3, "decay_up": 12.0, "decay_down": 6.0}
BASE = Problem(
    model={"rate": 0.04, "dividend": 0.01, "kappa": 1.5, "theta": 0.05, "sigma": 0.5, "rho": -0.6},
    option={"type": "call", "exercise": "european", "strike": 100, "maturity": 0.75},
    at={"spot": [85, 100, 120], "variance": 0.03},
    engine={"name": "mc", "paths": 20_000},
)
MODELS = {
    "heston": {},
    "merton": {"model.jumps": MERTON},
    "kou": {"model.jumps": KOU, "option.type": "put"},
    "hull-white": {"model.short_rate": {"kappa": 0.5, "sigma": 0.15}, "option.type": "put"},
    "feller-far-violated": {"model.sigma": 1.5, "model.kappa": 0.5, "at.variance": 0},
    "no-vol-of-vol": {"model.sigma": 0},
    "almost-no-vol-of-vol": {"model.sigma": 1e-7},
    "curves-and-later-times": {
        "model.rate": [[0, 0.0], [1, 0.1]],
        "model.dividend": [[0.2, 0.05], [0.6, 0.0]],
        "at.time": [0.5, 0.75, 0.2],
        "at.variance": [0.02, 0.1],
    },
}


def arrays(problem):
    points = solve(problem).points
    return np.array([point.price for point in points]), np.array([point.error for point in points])


@pytest.mark.parametrize("scheme", ["alfonsi", "hybrid"])
@pytest.mark.parametrize("name", MODELS)
def test_european_prices_against_fourier(name, scheme):
    problem = BASE.replace({**MODELS[name], "engine.scheme": scheme})
    price, error = arrays(problem)
    assert (np.abs(price - arrays(problem.with_engine("fourier"))[0]) <= 2 * error).all()
    assert error.max() < 0.12


def test_intervals_cover_about_95_times_in_100():
    ratios = np.array([misses(fixed_european(0), seed=seed, paths=4000) for seed in range(300)])
    assert 0.92 < np.mean(np.abs(ratios) <= 1) < 0.985
    assert np.abs(ratios.mean(axis=0)).max() < 0.2


@pytest.mark.parametrize("scheme", ["alfonsi", "hybrid"])
@pytest.mark.parametrize("name", ["bhw-european-rho-neg", "bhw-european-rho-pos"])
def test_a_correlated_rate_against_the_thesis_s_tree(name, scheme):
    entry = entries("thesis_tables")[name]
    price, error = arrays(problem_of(entry, name="mc", scheme=scheme, paths=30_000))
    printed = [point["tree_100_steps"][-1] for point in entry["points"]]
    assert (np.abs(price - printed) < 2 * error + 0.005).all()
    assert error.max() < 0.05


@pytest.mark.parametrize("name", [n for n, e in entries("edge_cases").items() if "fourier" in e["engines"]])
def test_edge_cases(name):
    entry = entries("edge_cases")[name]
    result = solve(problem_of(entry, name="mc", paths=20_000))
    (point,) = result.points
    assert abs(point.price - entry["price"]) <= 2 * point.error < 0.01 * entry["option"]["strike"]
    assert not result.warnings


def test_far_out_of_the_money_the_interval_still_covers():
    problem = BASE.replace({"option.type": "put", "at.spot": [300, 500, 900]})
    exact = arrays(problem.with_engine("fourier"))[0]
    runs = [arrays(problem.replace({"engine.paths": 1000, "engine.seed": seed})) for seed in range(30)]
    assert any((price == 0).any() for price, _ in runs)
    assert np.mean([np.abs(price - exact) <= error for price, error in runs]) >= 0.95


def test_jumps_of_infinite_variance_leave_a_call_s_interval_honest():
    problem = BASE.replace({"model.jumps": {**KOU, "intensity": 0.3, "decay_up": 1.3}})
    assert np.abs([misses(problem, seed=seed, paths=5000) for seed in range(10)]).max() < 2


@pytest.mark.parametrize("name", entries("heston_american"))
def test_american_prices_are_close_lower_bounds(name):
    entry = entries("heston_american")[name]
    problem = problem_of(entry, name="mc", paths=16_000)
    problem = problem.replace({"at.variance": problem.at.variance[0]})
    for point, exact in zip(solve(problem).points, entry["points"], strict=False):
        assert point.bound == "lower"
        assert -0.01 * exact["price"] - 2 * point.error < point.price - exact["price"] <= 2 * point.error
        assert point.error < 5e-4 * problem.option.strike


@pytest.mark.parametrize("scheme", ["alfonsi", "hybrid"])
def test_american_with_jumps_and_a_random_rate_against_the_thesis_s_tree(scheme):
    entry = entries("thesis_tables")["bhw-american-rho-neg"]
    problem = problem_of(entry, name="mc", scheme=scheme, paths=30_000).replace({"at.spot": 120})
    (point,), exact = solve(problem).points, entry["points"][-1]["tree_100_steps"][-1]
    assert -0.005 * exact - 2 * point.error < point.price - exact < 2 * point.error < 0.1


def test_the_rule_is_valued_on_fresh_paths():
    # Without dividends a call should never be exercised; a rule valued on its own paths would beat that.
    european = BASE.replace({"model.dividend": 0, "model.rate": 0, "at.spot": 110})
    american = european.replace(
        {"option.exercise": "american", "engine.paths": 2000, "engine.exercise_dates": 25}
    )
    prices = np.array([arrays(american.replace({"engine.seed": seed}))[0] for seed in range(25)])
    assert prices.mean() < arrays(european.with_engine("fourier"))[0] + 3 * prices.std() / 5


def test_settings_are_used_and_too_few_steps_are_flagged():
    settings = {
        "engine.steps": 20,
        "engine.exercise_dates": 10,
        "engine.scheme": "hybrid",
        "engine.paths": 9000,
    }
    calls = []
    result = solve(
        BASE.replace({"option.exercise": "american", **settings}), progress=lambda *a: calls.append(a)
    )
    assert [result.stats[key.removeprefix("engine.")] for key in settings] == list(settings.values())
    assert "engine.steps = 20 may leave a bias" in result.warnings[0]
    assert ("fitting the exercise rule", 3, 3) in calls and calls[-1] == ("simulating paths", 9000, 9000)
    assert solve(BASE).warnings == () and solve(BASE).points[0].bound is None


def test_a_price_depends_on_the_seed_and_not_on_the_other_points():
    american = BASE.replace({"option.exercise": "american", "option.type": "put", "engine.paths": 2000})
    many = american.replace({"at.spot": list(range(83, 102)), "engine.exercise_dates": 5})
    alone = many.replace({"at.spot": 100})
    assert arrays(many)[0][17] == arrays(alone)[0][0] != arrays(alone.replace({"engine.seed": 1}))[0][0]


def test_a_time_within_rounding_of_the_maturity_gives_the_payoff():
    price, error = arrays(BASE.replace({"option.maturity": 0.1 + 0.2, "at.time": 0.3}))
    assert price.tolist() == [0, 0, 20] and error.max() < 1e-6


def test_a_simulation_that_would_never_finish_is_refused():
    with pytest.raises(InputError, match=r"engine\.paths = 10000000000 .* path-steps"):
        solve(BASE.replace({"engine.paths": 10**10, "engine.steps": 10**5}))
