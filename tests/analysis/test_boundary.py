"""The exercise boundary and smooth fit."""

from functools import cache

import numpy as np
import pytest
from black_scholes import put_boundary
from references import entries, problem_of

import vi_heston

AMERICAN = entries("heston_american")
COARSE = {"engine.cells": [128, 40], "engine.steps": 32}


@cache
def solved(name):
    return vi_heston.boundary(problem_of(AMERICAN[name]))


def now(entries):
    return [entry for entry in entries if entry.time == 0]


@pytest.mark.parametrize("name", [name for name, case in AMERICAN.items() if "boundary" in case])
def test_reference_points_and_the_gamma_jump(name):
    boundary, case = solved(name), AMERICAN[name]
    assert boundary.tolerance_met
    for point, interval in zip(case["boundary"], now(boundary.intervals), strict=True):
        miss = abs(interval.upper - point["spot"])
        assert (interval.variance, interval.lower) == (point["variance"], 0)
        assert miss <= 1e-4 * case["option"]["strike"]
        assert miss <= interval.error + point["uncertainty"]
    assert [fit.gamma_jump for fit in now(boundary.smooth_fit)] == pytest.approx(
        [1] * len(case["boundary"]), abs=0.05
    )


def test_at_constant_variance_it_is_the_black_scholes_boundary():
    problem = vi_heston.load("low-vol-of-vol", {"model.sigma": 0, "at.variance": 0.04, "at.spot": 100})
    boundary = vi_heston.boundary(problem)
    assert abs(boundary.intervals[0].upper - 100 * put_boundary(0.05, 0.2, 0.5)) <= 5e-3
    for interval in boundary.intervals[1::3]:
        assert abs(interval.upper - 100 * put_boundary(0.05, 0.2, 0.5 - interval.time)) <= interval.error
    assert boundary(0.13, 0.04) == pytest.approx(100 * put_boundary(0.05, 0.2, 0.37), abs=0.03)


def test_the_bar_covers_the_black_scholes_boundary_on_coarse_grids():
    ratios = []
    for rate, volatility, maturity in (
        (0.03, 0.35, 1.0),
        (0.08, 0.15, 0.3),
        (0.1, 0.5, 2.0),
        (0.02, 0.25, 0.1),
    ):
        problem = vi_heston.Problem(
            model={"rate": rate, "kappa": 2, "theta": volatility**2, "sigma": 0, "rho": 0},
            option={"type": "put", "strike": 1, "maturity": maturity},
            at={"spot": 1, "variance": volatility**2},
            engine={"tol": 1e-4},
        )
        interval = vi_heston.boundary(problem).intervals[0]
        ratios.append(abs(interval.upper - put_boundary(rate, volatility, maturity)) / interval.error)
    assert max(ratios) <= 1


def test_it_is_a_callable_and_a_set_of_arrays():
    boundary = solved("feller-violated")
    assert boundary.spots.shape == (len(boundary.times), len(boundary.variances))
    assert boundary(boundary.times[:, None], boundary.variances) == pytest.approx(boundary.spots)
    assert boundary(0, 0.0348) == pytest.approx(boundary.intervals[0].upper)
    assert boundary(0.25, 0.03) == pytest.approx(100)
    with pytest.raises(vi_heston.InputError, match="variance = 9"):
        boundary(0, 9)


def test_smooth_fit_gaps_shrink_under_refinement():
    gaps = []
    for k in (1, 2, 4):
        grid = {"engine.cells": [72 * k, 24 * k], "engine.steps": 16 * k, "engine.estimate_error": False}
        fits = now(vi_heston.boundary(vi_heston.load("ikonen-toivanen", grid)).smooth_fit)
        gaps.append([(fit.spot_gap, fit.variance_gap) for fit in fits])
    assert (np.array(gaps[2]) < np.array(gaps[0]) / 2).all()
    assert (np.diff(np.mean(gaps, axis=1), axis=0) < 0).all()


def test_a_call_is_open_above_and_mirrors_its_put():
    call = vi_heston.boundary(vi_heston.load("call-with-yield", {"tol": 1e-4})).intervals[0]
    kappa = 2 + 0.7 * 0.6
    mirror = {"option.type": "put", "r": 0.07, "q": 0.03, "rho": 0.7, "kappa": kappa, "theta": 0.08 / kappa}
    put = vi_heston.boundary(vi_heston.load("call-with-yield", {"tol": 1e-4, **mirror})).intervals[0]
    assert call.upper is None
    assert abs(1e4 / call.lower - put.upper) <= put.error + call.error * 1e4 / call.lower**2 < 1


def test_negative_rates_give_two_edges():
    interval = vi_heston.boundary(vi_heston.load("two-boundaries", COARSE)).intervals[0]
    # Waiting costs only between r K / q = 20 and K. The reference exercises at 50, and not at 15 or 90.
    assert 20 < interval.lower < 50 < interval.upper < 90


@pytest.mark.parametrize(
    "changes", [{"model.rate": 0}, {"option.type": "call"}, {"option.exercise": "european"}]
)
def test_where_exercise_never_pays_there_is_no_entry(changes):
    boundary = vi_heston.boundary(vi_heston.load("feller-violated", {**COARSE, **changes}))
    assert boundary.intervals == ()
    assert np.isnan(boundary(0, 0.03))


def test_a_boundary_far_from_the_strike_is_found():
    problem = vi_heston.load(
        "feller-violated", {"engine.tol": 1e-4, "model.rate": 0.01, "model.dividend": 0.1}
    )
    # A little below r K / q = 10.
    assert 9 < vi_heston.boundary(problem).intervals[0].upper < 9.9


def test_a_straddle_has_two_regions():
    low, high = now(vi_heston.boundary(vi_heston.load("straddle", COARSE)).intervals)
    assert (low.lower, high.upper) == (0, None)
    assert low.upper < 100 < high.lower


def test_a_bermudan_boundary_is_where_the_payoff_meets_the_european_price():
    dates = {"option.exercise": "bermudan", "option.exercise_times": [0.1]}
    (interval,) = vi_heston.boundary(vi_heston.load("feller-violated", dates)).intervals
    european = {"option.exercise": "european", "engine.name": "fourier", "at.time": 0.1}
    ends = [interval.upper - interval.error, interval.upper + interval.error]
    below, above = vi_heston.solve(vi_heston.load("feller-violated", {**european, "at.spot": ends})).points
    assert (interval.time, interval.error < 0.05) == (0.1, True)
    assert below.price < 100 - below.spot
    assert above.price > 100 - above.spot


def test_a_call_without_a_yield_is_exercised_only_just_before_dividends():
    boundary = vi_heston.boundary(vi_heston.load("dividends", COARSE))
    assert {interval.time for interval in boundary.intervals} == {0.3, 0.8}


def test_a_region_ends_at_its_barrier_or_at_the_cap_of_a_spread():
    assert vi_heston.boundary(vi_heston.load("barrier", COARSE)).intervals[-1].upper == pytest.approx(130)
    spread = {**COARSE, "option.payoff": [[0, 0], [95, 0], [110, 15], [200, 15]]}
    interval = vi_heston.boundary(vi_heston.load("straddle", spread)).intervals[0]
    assert (interval.lower, interval.upper) == (pytest.approx(110), None)


def test_the_tolerance_holds_where_exercise_first_pays_after_a_dividend():
    problem = vi_heston.load("feller-violated", {"model.cash_dividends": [[0.1, 3]], "engine.tol": 1e-4})
    first = vi_heston.boundary(problem).intervals[0]
    assert (first.time > 0.1, first.error <= 0.5) == (True, True)


@pytest.mark.parametrize("tol", [1e-3, 1e-4])
def test_the_bar_covers_a_shallow_crossing_on_an_exercise_date(tol):
    dates = {"maturity": 1, "exercise": "bermudan", "option.exercise_times": [0.5, 1], "at.time": 0.5}
    problem = vi_heston.load("feller-violated", dates | {"rate": 0.001, "dividend": 0.08, "tol": tol})
    (interval,) = vi_heston.boundary(problem).intervals
    # So far in the money, the put that is held on is a forward.
    assert abs(interval.upper - 100 * np.expm1(-0.0005) / np.expm1(-0.04)) <= interval.error < 200 * tol


def test_gamma_is_measured_inside_the_thin_layer_of_a_strong_correlation():
    grid = {"engine.cells": [512, 256], "engine.steps": 32, "engine.estimate_error": False}
    (fit,) = now(vi_heston.boundary(vi_heston.load("feller-far-violated", grid)).smooth_fit)
    assert fit.gamma_jump == pytest.approx(1, abs=0.25)
