"""The ends of each parameter's range, on every engine."""

import numpy as np
import pytest
from agreement import assert_covers, priced
from random_problems import random_contract

import vi_heston

ENGINES = ["fourier", "fem", "tree", "mc"]
BASE = vi_heston.Problem(
    model={"rate": 0.02, "kappa": 1.8, "theta": 0.06, "sigma": 0.45, "rho": -0.5},
    option={"type": "put", "exercise": "european", "strike": 50, "maturity": 0.5},
    at={"spot": 50, "variance": 0.09},
)
# The first is Black-Scholes at 30%. The others are from a separate quadrature of the Fourier formula.
KNOWN = {
    "kappa-0": ({"model.kappa": 0, "model.sigma": 0, "option.type": "call"}, 4.455894),
    "rho-1": ({"model.rho": -1, "option.strike": 52, "option.maturity": 0.75, "at.variance": 0.05}, 4.255675),
    "theta-0": ({"model.kappa": 0.8, "model.theta": 0, "model.sigma": 0.3}, 3.482758),
}


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", KNOWN)
def test_known_prices(name, engine):
    changes, price = KNOWN[name]
    assert_covers(BASE.replace(changes), engine, price, 5e-7)


@pytest.mark.parametrize("engine", ENGINES[1:])
@pytest.mark.parametrize(
    ("corner", "beside"),
    [({"model.kappa": 0}, {"model.kappa": 1e-7}), ({"model.rho": 1}, {"model.rho": 1 - 1e-7})],
    ids=["kappa", "rho"],
)
def test_a_corner_is_the_limit_of_its_neighbours(corner, beside, engine):
    problem = BASE.replace({"at.spot": [44, 50, 57]})
    assert_covers(problem.replace(corner), engine, priced(problem.replace(beside), "fourier")[0], 1e-5)


@pytest.mark.parametrize("changes", [{"model.theta": 0}, {"model.kappa": 0}, {"model.rho": -1}], ids=str)
def test_the_engines_agree_on_american_prices(changes):
    problem = BASE.replace({"option.exercise": "american", "model.rate": 0.06, **changes})
    price, error = priced(problem, "fem")
    assert price > priced(problem.replace({"option.exercise": "european"}), "fourier")[0] + 0.05
    for engine in ("tree", "mc"):
        assert_covers(problem, engine, price, error)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("rate", [0, 0.02])
def test_a_variance_that_stays_at_zero_leaves_the_discounted_forward(rate, engine):
    problem = BASE.replace({"model.rate": rate, "model.theta": 0, "at.variance": 0, "at.spot": [45, 55]})
    assert_covers(problem, engine, np.array([50 * np.exp(-rate / 2) - 45, 0]), 1e-12)


def test_the_tree_leaves_no_ripples_behind_a_kink_that_only_drifts():
    still = {"model.theta": 0, "at.variance": 0, "at.spot": [48, 49.3, 49.7], "engine.name": "tree"}
    deltas = [point.delta for point in vi_heston.solve(BASE.replace(still)).points]
    assert deltas == pytest.approx([-1, -1, 0], abs=1e-6)


def test_a_drift_that_cancels_the_diagonal_does_not_stall_newton():
    problem = random_contract(200_728).with_engine("fem", cells=[264, 88], steps=64, tol=1e-7)
    assert vi_heston.solve(problem).points[2].price == pytest.approx(problem.option.payoff[0][1])


def test_a_barrier_that_a_perfect_correlation_puts_out_of_reach():
    """The log spot falls by at most (variance + kappa theta T) / sigma = 0.072."""
    changes = {"model.rho": 1, "model.sigma": 2, "option.barrier": {"lower": 46, "knock": "in"}}
    assert priced(BASE.replace(changes), "mc")[0] == pytest.approx(0, abs=1e-3)
    (warning,) = vi_heston.solve(BASE.replace(changes | {"engine.cells": [32, 12]})).warnings
    assert "leaves a front" in warning


def test_a_spot_that_does_not_diffuse_is_knocked_out_by_its_drift():
    still = {"model.theta": 0, "at.variance": 0, "model.rate": 0.1, "at.spot": [45, 47]}
    low, high = priced(BASE.replace({**still, "option.barrier": {"upper": 48, "rebate": 7}}), "mc")[0]
    assert (low, high) == pytest.approx((50 * np.exp(-0.05) - 45, 7 * 47 / 48), abs=1e-4)


def test_fourier_withholds_the_greeks_that_a_spot_without_a_density_lacks():
    still = {"model.theta": 0, "at.variance": 0, "at.spot": 45, "engine.name": "fourier"}
    (point,) = vi_heston.solve(BASE.replace(still)).points
    assert (point.delta, point.gamma, point.vega) == (pytest.approx(-1), None, None)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("changes", "payoffs"),
    [
        ({}, [5, 0, 0]),
        ({"option.barrier": {"lower": 46, "rebate": 1, "knock": "in"}}, [5, 1, 1]),
        ({"model.cash_dividends": [[0, 2]]}, [7, 2, 0]),
    ],
    ids=["plain", "knock-in", "dividend"],
)
def test_at_maturity_0_the_price_is_the_payoff(changes, payoffs, engine):
    now = {"option.maturity": 0, "option.exercise": "american", "at.spot": [45, 50, 55]}
    assert priced(BASE.replace({**now, **changes}), engine).tolist() == [payoffs, [0, 0, 0]]


def test_a_run_of_maturity_0_is_saved_and_reported(tmp_path):
    problem = BASE.replace({"option.maturity": 0, "option.exercise": "american"})
    vi_heston.save(vi_heston.boundary(problem), tmp_path)
    assert vi_heston.load_run(tmp_path).boundary.intervals[0].upper == pytest.approx(50)
    assert vi_heston.report(tmp_path).exists()


def test_dividends_outside_the_options_life_change_nothing():
    problem = BASE.replace({"engine.name": "fourier", "at.time": 0.2})
    outside = problem.replace({"model.cash_dividends": [[0.1, 2], [0.3, 0], [0.6, 2]]})
    assert vi_heston.solve(outside).points == vi_heston.solve(problem).points
    with pytest.raises(vi_heston.InputError, match=r"cannot handle model\.cash_dividends"):
        vi_heston.solve(outside.replace({"at.time": 0.1}))


def test_an_american_put_on_a_spot_that_only_jumps():
    """The drift carries the payoff's kink to about 52 unsmoothed, and only there is the bar wide."""
    jumps = {"law": "kou", "intensity": 0.4, "p_up": 0.95, "decay_up": 13, "decay_down": 5}
    model = {
        "rate": 0.044,
        "dividend": 0.054,
        "kappa": 0.2,
        "theta": 0,
        "sigma": 0.44,
        "rho": 0.97,
        "jumps": jumps,
    }
    changes = {
        "option.exercise": "american",
        "option.maturity": 1.08,
        "at": {"spot": [42, 50, 52], "variance": 0},
    }
    problem = BASE.replace({"model": model, **changes})
    price, error = priced(problem, "fem")
    assert error[:2].max() <= 1e-4 * 50
    assert_covers(problem, "mc", price, error)


@pytest.mark.parametrize("engine", ENGINES[1:])
@pytest.mark.parametrize("barrier", [None, {"lower": 24}, {"upper": 20, "knock": "in"}])
def test_a_bermudan_right_is_gone_after_the_dividend_of_its_date(engine, barrier):
    """To wait for the maturity loses more interest than the dividend is worth."""
    dates = {"option.exercise": "bermudan", "option.exercise_times": [0], "model.cash_dividends": [[0, 0.2]]}
    problem = BASE.replace(dates | {"option.barrier": barrier, "model.rate": 0.1, "at.spot": 25})
    assert vi_heston.solve(problem.with_engine(engine)).points[0].price == pytest.approx(25, abs=1e-9)
