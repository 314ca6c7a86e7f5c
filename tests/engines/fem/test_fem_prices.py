"""Finite-element prices against references, and the honesty of their error bars."""

from dataclasses import replace

import numpy as np
import pytest
from raw_fields import below_payoff, beyond_bounds_and_shape
from references import entries, problem_of

import vi_heston

AMERICAN, EDGES = entries("heston_american"), entries("edge_cases")


def columns(result, *names):
    return np.array([[getattr(point, name) for point in result.points] for name in names])


@pytest.mark.parametrize("name", AMERICAN)
def test_american_prices_are_within_tol_and_their_error_bars(name):
    case = AMERICAN[name]
    result = vi_heston.solve(problem_of(case))
    price, error = columns(result, "price", "error")
    miss = np.abs(price - [point["price"] for point in case["points"]]) - case["uncertainty"]
    assert result.tolerance_met
    assert (error <= 1e-5 * case["option"]["strike"]).all()
    assert (miss <= error).all()
    assert below_payoff(result) <= 1
    assert max(beyond_bounds_and_shape(result).values()) <= 1


@pytest.mark.parametrize("name", [name for name, case in EDGES.items() if "fem" in case["engines"]])
def test_edge_cases(name):
    case = EDGES[name]
    result = vi_heston.solve(problem_of(case))
    # Where the reference is 0 or the payoff, the reported price would be moved onto it from any value below.
    _, unclamped = result.surface.unclamped_prices()
    for price in (result.points[0].price, unclamped):
        assert abs(price - case["price"]) <= case["tolerance"]


@pytest.mark.parametrize("name", ["feller-violated", "call-with-yield"])
def test_european_greeks_match_fourier(name):
    problem = problem_of(AMERICAN[name]).replace({"option.exercise": "european", "at.time": [0, 0.1]})
    ours, exact = (vi_heston.solve(problem.replace({"engine.name": e})) for e in ("fem", "fourier"))
    for greek in ("delta", "gamma", "theta", "vega"):
        (computed,), (true,) = columns(ours, greek), columns(exact, greek)
        assert np.abs(computed - true).max() <= 3e-3 * np.abs(true).max(), greek


def test_the_raw_put_is_positive_falling_convex_and_rising_in_variance():
    """Only the iterations' and the penalty's error is allowed, a hundredth of `tol` in each value."""
    field = vi_heston.solve(problem_of(AMERICAN["ikonen-toivanen"])).surface.fields[0]
    lines, nodes = (field.variances > 0.03) & (field.variances < 0.4), (field.spots > 5) & (field.spots < 16)
    u, widths, noise = field.values[0][lines][:, nodes], np.diff(field.spots[nodes]), 1e-7 * 10
    delta, delta_noise = np.diff(u) / widths, 2 * noise / widths
    assert u.min() > 0
    assert ((delta >= -1 - delta_noise) & (delta < 0)).all()
    assert (np.diff(delta) >= -delta_noise[1:] - delta_noise[:-1]).all()
    assert np.diff(u, axis=0).min() >= -2 * noise


def test_the_raw_fields_show_a_fault_that_reported_prices_hide():
    result = vi_heston.solve(problem_of(AMERICAN["feller-violated"]))
    fields = tuple(replace(f, values=f.values - 1e-3 * f.contact) for f in result.surface.fields)
    faulty = replace(result, surface=replace(result.surface, fields=fields))
    assert faulty.surface.evaluate(80, 0.0348).price == 20
    assert below_payoff(faulty) > 10
    assert beyond_bounds_and_shape(faulty)["no-arbitrage bounds"] > 3


def test_gamma_has_one_hump_past_the_boundary():
    surface = vi_heston.solve(problem_of(AMERICAN["ikonen-toivanen"])).surface
    spots = np.linspace(6, 16, 2001)
    for variance in (0.0625, 0.17, 0.25):
        values = surface.evaluate(spots, variance)
        assert np.abs(np.diff(values.gamma)).sum() <= 2.1 * values.gamma.max()


def test_variance_zero_is_priced():
    problem = problem_of(AMERICAN["feller-violated"]).replace(
        {"option.exercise": "european", "at.variance": 0}
    )
    price, error = columns(vi_heston.solve(problem), "price", "error")
    exact = columns(vi_heston.solve(problem.replace({"engine.name": "fourier"})), "price")[0]
    assert (np.abs(price - exact) <= error).all()
    assert error.max() <= 1e-3


def test_points_outside_the_domain_or_the_kept_times_are_refused():
    result = vi_heston.solve(problem_of(AMERICAN["feller-violated"], tol=1e-3))
    assert result.at(101.5, 0.05).price > result.at(101.5, 0.04).price
    for point, cause in (((1e6, 0.04), "spot"), ((100, 50), "variance"), ((100, 0.04, 0.01234), "time")):
        with pytest.raises(vi_heston.InputError, match=f"{cause} = "):
            result.at(*point)


def test_at_the_maturity_the_price_is_the_payoff():
    problem = problem_of(AMERICAN["feller-violated"]).replace({"at.time": 0.25})
    assert columns(vi_heston.solve(problem), "price", "error").tolist() == [[5, 0, 0], [0, 0, 0]]


def test_an_unreachable_tolerance_is_reported_and_the_bar_still_covers():
    case = AMERICAN["feller-violated"]
    result = vi_heston.solve(problem_of(case, tol=1e-9, max_unknowns=3000))
    price, error = columns(result, "price", "error")
    assert result.tolerance_met is False
    assert "was not met" in result.warnings[0]
    assert (np.abs(price - [point["price"] for point in case["points"]]) <= error + case["uncertainty"]).all()


def test_a_large_penalty_shows_in_the_error_bar():
    case = AMERICAN["feller-violated"]
    result = vi_heston.solve(problem_of(case, penalty=1e-2))
    price, error = columns(result, "price", "error")
    miss = np.abs(price - [point["price"] for point in case["points"]])
    assert result.tolerance_met is False
    assert miss.max() > 1e-3
    assert (miss <= error).all()


@pytest.mark.parametrize(
    "settings",
    [{"method": "vi"}, {"petsc_options": "-ksp_type preonly -pc_type lu"}, {"backend": "dolfinx"}],
    ids=["vi", "lu", "dolfinx"],
)
def test_other_solvers_give_the_same_prices(settings):
    grid = {"cells": [64, 24], "steps": 16, "estimate_error": False}
    default, other = (
        columns(vi_heston.solve(problem_of(AMERICAN["call-with-yield"], **grid, **more)), "price")
        for more in ({}, settings)
    )
    assert np.abs(default - other).max() <= 1e-5


def test_multigrid_agrees_with_a_direct_solver(monkeypatch):
    from vi_heston.obstacle.newton import Newton

    preconditioners, attach = [], Newton.attach_multigrid

    def watched(newton, snes):
        attach(newton, snes)
        preconditioners.append(snes.getKSP().getPC().getType())

    monkeypatch.setattr(Newton, "attach_multigrid", watched)
    grid = {"cells": [160, 96], "steps": 4, "estimate_error": False}
    default, direct = (
        columns(vi_heston.solve(problem_of(AMERICAN["feller-far-violated"], **grid, **more)), "price")
        for more in ({"petsc_options": "-ksp_max_it 400"}, {"petsc_options": "-ksp_type preonly -pc_type lu"})
    )
    assert "mg" in preconditioners
    assert np.abs(default - direct).max() <= 1e-5


def test_the_price_does_not_depend_on_the_users_weight():
    case = AMERICAN["feller-violated"]
    result = vi_heston.solve(problem_of(case, gamma=2, mu=4))
    assert result.stats["weight"] == {"beta": result.problem.model.beta, "gamma": 2, "mu": 4}
    assert np.abs(columns(result, "price")[0] - [point["price"] for point in case["points"]]).max() <= 1e-3


def test_a_step_that_does_not_converge_raises_and_says_what_to_change():
    problem = problem_of(AMERICAN["feller-violated"], petsc_options="-pc_type none -ksp_max_it 1")
    with pytest.raises(vi_heston.SolveError, match=r"did not converge.*engine\.petsc_options"):
        vi_heston.solve(problem)


def test_fast_mean_reversion_over_many_years_converges():
    problem = vi_heston.Problem(
        model={"rate": 0.042, "dividend": 0.016, "kappa": 4.7, "theta": 0.02, "sigma": 0.01, "rho": -0.2},
        option={"type": "call", "strike": 100, "maturity": 9},
        at={"spot": [65, 130], "variance": [0.009, 0.012]},
        engine={"tol": 1e-4},
    )
    price, error = columns(vi_heston.solve(problem), "price", "error")
    european = vi_heston.solve(problem.replace({"option.exercise": "european", "engine.name": "fourier"}))
    assert (price + error >= columns(european, "price")[0]).all()
    assert error.max() <= 1e-2


def test_a_grid_with_odd_counts_is_used_as_given_and_has_an_error_bar():
    case = AMERICAN["feller-violated"]
    result = vi_heston.solve(problem_of(case, cells=[101, 35], steps=31))
    price, error = columns(result, "price", "error")
    assert (result.stats["unknowns"], result.stats["steps"]) == (102 * 36, 31)
    assert (np.abs(price - [point["price"] for point in case["points"]]) <= error).all()


def test_the_domain_allows_for_a_variance_that_rises_with_the_spot_and_falls_back():
    problem = vi_heston.Problem(
        model={"rate": 0.045, "dividend": 0.03, "kappa": 2.7, "theta": 0.013, "sigma": 1.25, "rho": 0.99},
        option={"type": "put", "exercise": "european", "strike": 1, "maturity": 4.4},
        at={"spot": 0.66, "variance": 0.025},
    )
    (exact,) = vi_heston.solve(problem.replace({"engine.name": "fourier"})).points
    (point,) = vi_heston.solve(problem.replace({"engine.tol": 2e-6, "engine.max_unknowns": 30000})).points
    assert abs(point.price - exact.price) <= min(point.error, 1.5e-6)
