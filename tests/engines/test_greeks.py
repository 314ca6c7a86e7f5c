"""Greeks and sensitivities lie within their bars, or are withheld."""

import numpy as np
import pytest
from launch import command_json

import vi_heston
from vi_heston import InputError, Problem, solve
from vi_heston.problem.parameters import parameters_of, with_parameters
from vi_heston.results.greeks import greek_shares
from vi_heston.results.points import GREEKS

PUT = vi_heston.load("feller-violated")
EUROPEAN = PUT.replace({"option.exercise": "european"})


def columns(result, name):
    return np.array([(getattr(p, name), getattr(p, f"{name}_error")) for p in result.points], float).T


def sensitivities(result, name):
    return np.array([(p.sensitivities[name], p.sensitivity_errors[name]) for p in result.points]).T


def one_point(model, option, spot, variance):
    return Problem(model=model, option=option, at={"spot": spot, "variance": variance})


@pytest.mark.parametrize("engine", ["fem", "tree"])
@pytest.mark.parametrize(
    "change",
    [
        {},
        {"model.jumps": {"intensity": 1, "mean": -0.1, "std": 0.2}},
        {"model.theta": [[0.1, 0.08], [1, 0.03]], "at.time": 0.05},
    ],
)
def test_european_greeks_are_fouriers_within_small_bars(engine, change):
    problem = EUROPEAN.replace(change)
    result, exact = (solve(problem.with_engine(name)) for name in (engine, "fourier"))
    for name in GREEKS:
        (value, bar), true = columns(result, name), columns(exact, name)[0]
        assert (np.abs(value - true) <= bar).all(), name
    assert np.median([share for share, *_ in greek_shares(problem, result.points)]) < 0.005


@pytest.mark.parametrize("case", ["feller-violated", "dividends", "barrier"])
def test_the_two_engines_greeks_agree_within_their_bars(case):
    results = [solve(vi_heston.load(case).with_engine(name)) for name in ("fem", "tree")]
    for name in GREEKS:
        (first, first_bar), (second, second_bar) = (columns(result, name) for result in results)
        assert np.isfinite(second).any()
        assert not (np.abs(first - second) > first_bar + second_bar + 1e-9).any(), name


# The first is from a quadrature of Heston's formula, the second exact, the third from one-dimensional differences.
HARD = [
    (
        one_point(
            {"rate": 0.06, "kappa": 0.5, "theta": 0.015, "sigma": 0.7, "rho": -0.75},
            {"type": "call", "exercise": "european", "strike": 150, "maturity": 0.04},
            150,
            0,
        ),
        {"gamma": 0.10045},
    ),
    (
        one_point(
            {"rate": 0.04, "kappa": 1, "theta": 1e-12, "sigma": 0, "rho": 0},
            {"type": "call", "exercise": "european", "strike": 50, "maturity": 0.5},
            50,
            1e-12,
        ),
        {"delta": 1, "gamma": 0, "vega": 0},
    ),
    (
        one_point(
            {"rate": 0.06, "dividend": 0.01, "kappa": 1.5, "theta": 4e-6, "sigma": 0, "rho": 0},
            {"type": "put", "strike": 50, "maturity": 0.75},
            50,
            4e-6,
        ),
        {"delta": -0.367, "gamma": 184},
    ),
]


@pytest.mark.parametrize("engine", ["fem", "tree"])
@pytest.mark.parametrize(("problem", "truth"), HARD)
def test_with_little_diffusion_a_greek_is_within_its_bar_or_withheld(problem, truth, engine):
    result = solve(problem.with_engine(engine))
    for name, true in truth.items():
        value, bar = columns(result, name)[:, 0]
        assert np.isnan([value, bar]).all() or abs(value - true) <= bar + 1e-9, name


@pytest.mark.parametrize(("engine", "tolerance"), [("fem", 1e-3), ("tree", 1e-2)])
def test_greek_tol_narrows_the_bars(engine, tolerance):
    problem = PUT.replace({"at.spot": 100}).with_engine(engine, tol=1e-3)
    loose, tight = solve(problem), solve(problem.replace({"engine.greek_tol": tolerance}))
    before, after = (max(share for share, *_ in greek_shares(problem, r.points)) for r in (loose, tight))
    assert (after <= tolerance < before, tight.tolerance_met) == (True, True)


@pytest.mark.parametrize("engine", ["fem", "tree"])
def test_a_greek_tol_out_of_reach_is_reported(engine):
    settings = {"fem": {"max_unknowns": 3000}, "tree": {"steps": 20}}[engine]
    result = solve(PUT.with_engine(engine, tol=1e-2, greek_tol=1e-6, **settings))
    assert result.tolerance_met is False
    assert "engine.greek_tol" in " ".join(result.warnings)


@pytest.mark.parametrize(
    "change",
    [
        {"model.jumps": {"law": "kou", "intensity": 1, "p_up": 0.3, "decay_up": 12, "decay_down": 7}},
        {"model.rho": [[0.1, -0.3], [1, -0.7]], "model.rate": [[0.1, 0.02], [0.4, 0.05]], "at.time": 0.02},
        {"engine.petsc_options": "-pc_type lu", "engine.tol": 1e-4},
    ],
)
def test_european_sensitivities_are_fouriers_and_those_are_its_differences(change):
    problem = EUROPEAN.replace(change)
    fourier = problem.with_engine("fourier")
    result, exact = (solve(own, sensitivities=True) for own in (problem, fourier))
    for name, number in parameters_of(problem.model).items():
        (value, bar), true = sensitivities(result, name), sensitivities(exact, name)[0]
        moved = (
            fourier.with_model(with_parameters(problem.model, {name: number + step}))
            for step in (1e-5, -1e-5)
        )
        up, down = (np.array([point.price for point in solve(own).points]) for own in moved)
        assert true == pytest.approx((up - down) / 2e-5, rel=1e-4, abs=1e-5), name
        assert (np.abs(value - true) <= bar + 1e-7).all(), name


@pytest.mark.parametrize(
    ("case", "change", "name", "step"),
    [
        ("feller-violated", {}, "rate", 0.004),
        ("feller-violated", {}, "sigma", 0.02),
        ("feller-violated", {"option.barrier": {"lower": 90, "knock": "in"}}, "theta", 0.003),
        ("dividends", {}, "cash_dividends[0]", 0.05),
        ("garch", {}, "rho", 0.05),
    ],
)
def test_american_sensitivities_are_the_differences_of_finer_solves(case, change, name, step):
    problem = vi_heston.load(case, change | {"at.spot": 100})
    (value,), (bar,) = sensitivities(solve(problem, sensitivities=True), name)
    fine, number = problem.replace({"engine.tol": 1e-6}), parameters_of(problem.model)[name]
    up, down = (
        solve(fine.with_model(with_parameters(fine.model, {name: number + s}))).points[0]
        for s in (step, -step)
    )
    assert abs(value - (up.price - down.price) / (2 * step)) <= bar + (up.error + down.error) / (2 * step)
    assert bar < 0.03 * abs(value)


def test_sensitivities_on_two_ranks_and_in_a_saved_run(tmp_path):
    line = (
        "price",
        "feller-violated",
        "--sensitivities",
        "--set",
        "engine.cells=[256, 96]",
        "--set",
        "engine.steps=24",
    )
    one, two = command_json(*line)["points"], command_json(*line, "--out", tmp_path, ranks=2)["points"]
    assert set(one[0]["sensitivities"]) == {"rate", "dividend", "kappa", "theta", "sigma", "rho"}
    for first, second in zip(one, two, strict=True):
        for name, value in first["sensitivities"].items():
            assert abs(second["sensitivities"][name] - value) <= first["sensitivity_errors"][name]
    assert [point.to_dict() for point in vi_heston.load_run(tmp_path).result.points] == two
    assert "d_rho_error" in (tmp_path / "prices.csv").read_text()


def test_the_tree_names_the_engines_that_have_sensitivities():
    with pytest.raises(InputError, match='"fem" or "fourier"'):
        solve(PUT.with_engine("tree"), sensitivities=True)


def test_a_withheld_greek_is_null_and_one_that_is_never_computed_is_absent():
    step = {"option.type": None, "option.payoff": [[100, 0], [100, 1]], "at.spot": 100, "engine.tol": 1e-3}
    result = solve(PUT.replace(step))
    assert {result.to_dict()["points"][0][name] for name in ("gamma", "gamma_error")} == {None}
    assert "gamma" in result.table()[0]
    assert "gamma" not in solve(EUROPEAN.with_engine("mc", paths=2000)).to_dict()["points"][0]
