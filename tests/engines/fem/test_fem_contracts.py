"""Jumps, dates, dividends, curves, barriers and payoffs in the finite-element engine."""

import numpy as np
import pytest
import quantlib_peer
from references import entries, problem_of
from scipy.special import ndtr

import vi_heston

THESIS, PUBLISHED = entries("thesis_tables"), entries("published")
MODEL = {"rate": 0.05, "dividend": 0.02, "kappa": 2, "theta": 0.05, "sigma": 0.4, "rho": -0.6}
KOU = {"law": "kou", "intensity": 2, "p_up": 0.3, "decay_up": 12, "decay_down": 6}
PUT = vi_heston.Problem(
    model=MODEL,
    option={"type": "put", "strike": 100, "maturity": 1},
    at={"spot": [90, 100, 115], "variance": 0.05},
)


def priced(problem, changes=None):
    points = vi_heston.solve(problem.replace(changes or {})).points
    return np.array([(point.price, point.error) for point in points]).T


def published(name):
    case = PUBLISHED[name]
    at = {"spot": [point["spot"] for point in case["points"]], "variance": case["points"][0]["variance"]}
    return problem_of({**case, "at": at}), np.array([point["price"] for point in case["points"]])


@pytest.mark.parametrize("name", [name for name, case in THESIS.items() if "fourier" in case["points"][0]])
def test_the_thesis_european_bates_prices(name):
    printed = [point["fourier"] for point in THESIS[name]["points"]]
    assert np.abs(priced(problem_of(THESIS[name]))[0] - printed).max() <= 1e-3 + 5e-5


def test_converged_american_bates_prices():
    price = priced(problem_of(THESIS["bates-american-rho-neg"]))[0]
    assert np.abs(price - [1.1357, 3.3536, 7.5981, 13.8844, 21.7200]).max() <= 1e-3 + 5e-5


@pytest.mark.parametrize(
    "changes",
    [
        {"model.jumps": KOU},
        {"model.jumps": {**KOU, "decay_up": 2, "intensity": 0.3}, "option.type": "call"},
        {"model.jumps": {"intensity": 300, "mean": -0.002, "std": 0.01}},
        {"model.jumps": {"intensity": 0.5, "mean": -0.2, "std": 0}},
        {"model.rate": [[0.2, 0.01], [0.6, 0.06], [2, 0.03]], "model.dividend": [[0, 0.04], [1, -0.01]]},
        {"option.type": None, "option.payoff": [[0, 0], [90, 0], [100, 10], [110, 0], [200, 0]]},
        {"option.type": None, "option.payoff": [[50, -40], [100, 0], [150, 20]]},
    ],
    ids=["kou", "heavy-kou", "many-small", "fixed-size", "curves", "butterfly", "negative"],
)
def test_european_contracts_match_fourier(changes):
    problem = PUT.replace({"option.exercise": "european", **changes})
    (price, error), exact = priced(problem), priced(problem, {"engine.name": "fourier"})[0]
    assert (np.abs(price - exact) <= 1.5 * error).all()
    assert error.max() <= 1e-3


@pytest.mark.parametrize("name", ["fo-bermudan-20", "fo-bermudan-40", "fo-bermudan-60", "ckm-am-cont"])
def test_published_prices(name):
    problem, prices = published(name)
    assert np.abs(priced(problem)[0] - prices).max() <= (PUBLISHED[name]["accuracy"] or 5e-3)


def test_the_published_european_barrier_is_off_where_two_engines_agree():
    problem, prices = published("ckm-eur-cont")
    fem, tree = priced(problem)[0], priced(problem, {"engine.name": "tree", "engine.tol": 1e-5})[0]
    assert np.abs(fem - tree).max() <= 1e-3
    assert 5e-3 < np.abs(fem - prices).max() < 2e-2


def test_a_barrier_with_a_rebate_matches_the_closed_form_at_constant_variance():
    changes = {"model.sigma": 0, "option.type": "call", "option.exercise": "european"}
    price, error = priced(PUT, {**changes, "option.barrier": {"lower": 85, "rebate": 3}})
    s, v = np.array(PUT.at.spot), np.sqrt(0.05)
    mu = (0.03 - 0.025) / 0.05
    lam, ratio = np.sqrt(mu**2 + 2), 85 / s

    def call(spot):
        d = np.log(spot / 100) / v + (1 + mu) * v
        return spot * np.exp(-0.02) * ndtr(d) - 100 * np.exp(-0.05) * ndtr(d - v)

    z = np.log(ratio) / v + lam * v
    rebate = 3 * (ratio ** (mu + lam) * ndtr(z) + ratio ** (mu - lam) * ndtr(z - 2 * lam * v))
    assert (np.abs(price - (call(s) - ratio ** (2 * mu) * call(85 * ratio) + rebate)) <= error).all()
    assert error.max() <= 1e-3


def test_a_spot_on_or_beyond_a_barrier_is_worth_the_rebate():
    barrier = {"lower": 90, "upper": 110, "rebate": 2}
    price, error = priced(PUT, {"option.barrier": barrier, "engine.tol": 1e-3})
    assert (price[[0, 2]].tolist(), error[[0, 2]].tolist()) == ([2, 2], [0, 0])
    assert 2 < price[1] < 10


@pytest.mark.parametrize(
    "changes",
    [
        {"model.cash_dividends": [[0.25, 2], [0.75, 3]]},
        {"model.cash_dividends": [[0.25, 2], [0.75, 3]], "option.type": "call"},
        {"model.rate": [[0.25, 0.02], [1, 0.06]], "model.dividend": [[0.5, 0.03], [1, 0.01]]},
    ],
    ids=["put-dividends", "call-dividends", "curves"],
)
def test_dividends_and_curves_agree_with_quantlib(changes):
    problem = PUT.replace({"at.spot": 100, **changes})
    # Its American prices are first order in time.
    coarse, fine = (quantlib_peer.price(problem, 100, 0.05, (300, 50, steps))[0] for steps in (200, 400))
    assert priced(problem)[0][0] == pytest.approx(2 * fine - coarse, abs=3e-3)


@pytest.mark.parametrize("engine", ["fem", "tree", "mc"])
def test_a_bermudan_call_exercisable_at_its_dividends_is_the_american_call(engine):
    call = PUT.replace(
        {"option.type": "call", "model.dividend": 0, "model.cash_dividends": [[0.5, 4], [1, 4]]}
    )
    american = priced(call)[0]
    dates = {"option.exercise": "bermudan", "option.exercise_times": [0.5, 1], "engine.name": engine}
    price, error = priced(call, dates)
    assert (np.abs(price - american) <= 2 * error + (0.03 if engine == "mc" else 1e-3)).all()


@pytest.mark.parametrize(
    "changes",
    [
        {"model.jumps": KOU},
        {"option.type": None, "option.payoff": [[0, 100], [100, 0], [200, 100]]},
        {"option.type": None, "option.payoff": [[0, 0], [95, 0], [120, 25], [200, 25]]},
        {"option.barrier": {"lower": 70, "upper": 130, "rebate": 1}},
        {"option.barrier": {"upper": 130, "rebate": 1}, "model.jumps": KOU, "option.exercise": "european"},
        {"option.barrier": {"lower": 80}, "model.cash_dividends": [[0.4, 3]], "option.type": "call"},
        {"model.cash_dividends": [[0, 1], [0.5, 60]]},
    ],
    ids=["kou", "straddle", "spread", "two-barriers", "barrier-jumps", "barrier-dividend", "huge-dividend"],
)
def test_the_tree_agrees(changes):
    (fem, fem_error), (tree, tree_error) = (
        priced(PUT, {**changes, "engine": {"name": name, "tol": 1e-4}}) for name in ("fem", "tree")
    )
    assert (np.abs(fem - tree) <= fem_error + tree_error).all()
    assert (fem_error + tree_error).max() <= 0.1


def test_a_payoff_function_gives_the_price_of_the_same_put():
    def put(time, spot, variance):
        return max(97 - spot, 0)

    grid = {"engine.tol": 1e-4, "engine.max_unknowns": 4000}
    price, error = priced(PUT, {"option.type": None, "option.payoff": put, **grid})
    assert (np.abs(price - priced(PUT, {"option.strike": 97})[0]) <= error + 1e-3).all()


def test_a_payoff_may_depend_on_time_and_variance():
    changes = {"option.type": None, "option.exercise": "european", "at.variance": 0.09}
    price, error = priced(PUT, {**changes, "option.payoff": lambda t, s, y: 1000 * y * t + s})
    exact = np.exp(-0.05) * 1000 * (0.05 + 0.04 * np.exp(-2)) + np.exp(-0.02) * np.array(PUT.at.spot)
    assert (np.abs(price - exact) <= error).all()
    # A payoff that grows faster than the rate is never taken early; one that shrinks is taken at once.
    for growth, value in ((0.2, 10 * np.exp(0.15)), (-0.2, 10)):
        payoff = {"option.type": None, "option.payoff": lambda t, s, y, g=growth: 10 * np.exp(g * t)}
        assert priced(PUT, payoff)[0] == pytest.approx(value, abs=1e-3)


def test_a_digital_payoff_is_minus_the_slope_of_calls_in_the_strike():
    european = PUT.replace({"option.exercise": "european"})
    price, error = priced(european, {"option.type": None, "option.payoff": lambda t, s, y: 100.0 * (s > 103)})
    low, high = (
        priced(european, {"option.type": "call", "option.strike": k, "engine.name": "fourier"})[0]
        for k in (102.99, 103.01)
    )
    assert (np.abs(price - 100 * (low - high) / 0.02) <= error + 1e-5).all()
    assert error.max() <= 1e-3


def test_a_payoff_function_that_fails_is_named():
    with pytest.raises(vi_heston.InputError, match=r"option\.payoff is nan"):
        priced(PUT, {"option.type": None, "option.payoff": lambda t, s, y: np.where(s > 150, np.nan, 1)})


def test_a_dividend_that_can_knock_out_an_american_put_converges_at_second_order():
    problem = PUT.replace(
        {"option.barrier": {"lower": 88}, "model.cash_dividends": [[0.1, 4]], "at.spot": 96}
    )
    price, error = priced(problem, {"engine.max_unknowns": 6000})
    finer = priced(problem, {"engine": {"cells": [300, 48], "steps": 72, "extrapolate": True}})[0]
    assert abs(price - finer) <= error <= 5e-3


def test_a_dividend_due_now_that_knocks_out_leaves_the_payoff_or_the_rebate():
    due = {
        "option.barrier": {"lower": 90, "rebate": 8},
        "model.cash_dividends": [[0, 3]],
        "at.spot": [91, 93],
    }
    assert priced(PUT, {**due, "engine.cells": [48, 12]}).tolist() == [[9, 8], [0, 0]]


@pytest.mark.parametrize("end", [0.4, 1.0])
def test_a_payoff_that_ends_at_a_time_is_an_option_of_that_maturity(end):
    def put(time, spot, variance):
        return np.maximum(100 - spot, 0) * (time < end)

    price, error = priced(PUT, {"option.type": None, "option.payoff": put, "engine.tol": 1e-4})
    assert (np.abs(price - priced(PUT, {"option.maturity": end})[0]) <= error + 1e-3).all()
    assert error.max() <= 1e-2


@pytest.mark.parametrize(
    "changes",
    [
        {"model.rate": [[day / 365, 0.03 + 0.015 * (day % 3)] for day in (1, 8, 15, 31, 62, 93, 181, 272)]},
        {"at.time": [0, 0.66, 0.6601], "engine.tol": 1e-4},
        {"at.time": [0, 0.997], "at.spot": 100, "engine.max_unknowns": 8000},
    ],
    ids=["short-knots", "close-times", "last-day"],
)
def test_short_intervals_leave_price_and_theta_right(changes):
    problem = PUT.replace({"option.exercise": "european", **changes})
    ours, exact = (vi_heston.solve(problem.replace({"engine.name": e})).points for e in ("fem", "fourier"))
    for point, true in zip(ours, exact, strict=True):
        assert abs(point.price - true.price) <= point.error
        assert point.theta == pytest.approx(true.theta, abs=0.05, rel=0.02)


def test_an_american_digital_is_a_rebate_at_a_barrier():
    touch = {
        "option.type": None,
        "option.payoff": lambda t, s, y: 10.0 * (s > 120),
        "engine.max_unknowns": 6000,
    }
    rebate = {
        "option.type": None,
        "option.payoff": [[0, 0], [1, 0]],
        "option.barrier": {"upper": 120, "rebate": 10},
    }
    assert priced(PUT, touch)[0] == pytest.approx(priced(PUT, rebate)[0], abs=5e-3)
