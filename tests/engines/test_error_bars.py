"""Error bars against the truth: a sample of the study in scripts/studies/error_coverage.py, and the hardest kinds."""

import numpy as np
import pytest
from agreement import assert_covers, priced
from error_coverage import coverage, examine
from random_problems import random_contract, random_problem

import vi_heston

PUT = vi_heston.Problem(
    model={"rate": 0.04, "kappa": 1.5, "theta": 0.0625, "sigma": 0, "rho": 0},
    option={"type": "put", "strike": 100, "maturity": 5},
    at={"spot": 100, "variance": 0.0625},
)


def test_a_sample_of_random_contracts():
    trials = [trial for seed in range(50_000, 50_012) for trial in examine(seed, random_contract(seed))]
    assert coverage([trial for trial in trials if trial.engine != "mc"])[0] >= 0.99
    assert coverage(trials)[1] <= 2


@pytest.mark.parametrize(("exercise", "seeds"), [("european", range(1000, 1016)), ("american", range(3))])
def test_finite_elements_on_random_calls_and_puts(exercise, seeds):
    covered, worst = coverage([t for s in seeds for t in examine(s, random_problem(s, exercise), ("fem",))])
    assert (covered >= 0.99, worst <= 2) == (True, True)


@pytest.mark.parametrize("tol", [1e-4, 1e-5])
def test_quarterly_dividends(tol):
    """From separate one-dimensional finite differences on up to 8,000 nodes."""
    problem = PUT.replace({"model.cash_dividends": [[0.1 + quarter / 4, 0.8] for quarter in range(20)]})
    assert_covers(problem, "fem", 18.82402, 2e-5, tol=tol, max_unknowns=30_000)


def test_the_tree_on_a_long_call_whose_variance_lingers_at_zero():
    """From a separate quadrature of the Fourier formula, and from QuantLib's."""
    problem = vi_heston.Problem(
        model={"rate": 0.03, "kappa": 0.3, "theta": 0.09, "sigma": 1, "rho": 0.6},
        option={"type": "call", "exercise": "european", "strike": 50, "maturity": 10},
        at={"spot": 50, "variance": 0.09},
    )
    assert_covers(problem, "tree", 19.038299, tol=1e-4)


@pytest.mark.parametrize("engine", ["fem", "tree"])
@pytest.mark.parametrize("side", [1, -1])
def test_a_barrier_ends_the_paths_that_a_curve_would_bring_back(side, engine):
    """The variance dies away, and the forward passes through the barrier and returns."""
    problem = vi_heston.Problem(
        model={"rate": [[2, side * 0.15], [2.5, side * 0.07]], "kappa": 12, "theta": 0, "sigma": 0, "rho": 0},
        option={"exercise": "european", "strike": 1, "maturity": 2.5, "payoff": [[0, 1], [1, 1]]},
        at={"spot": 1, "variance": 0.12},
    ).replace({f"option.barrier.{'upper' if side > 0 else 'lower'}": np.exp(side * 0.3)})
    price, error = priced(problem, engine, tol=1e-2)
    simulated, noise = priced(problem, "mc", steps=100)
    assert abs(price - simulated) <= error + 2 * noise < 0.1


@pytest.mark.parametrize("engine", ["fem", "tree"])
def test_a_jagged_curve(engine):
    rng, times = np.random.default_rng(0), np.linspace(0.1, 4.9, 45)
    curve = np.column_stack([times, 0.03 + 0.004 * rng.uniform(-1, 1, 45)])
    problem = PUT.replace({"option.exercise": "european", "model.rate": curve, "at.spot": [70, 100, 140]})
    assert_covers(problem, engine, priced(problem, "fourier")[0], tol=1e-4 if engine == "fem" else 1e-6)


def test_a_narrow_peak_that_a_strong_correlation_carries_across_the_mesh():
    """Where the variance collapses, the peak at 42.2 reappears unsmoothed at 42.2 exp(rho y / sigma)."""
    problem = vi_heston.Problem(
        model={"rate": 0.05, "kappa": 1.5, "theta": 0.035, "sigma": 1.2, "rho": 0.99},
        option={
            "exercise": "european",
            "strike": 42,
            "maturity": 0.05,
            "payoff": [[0, 0], [42, 0], [42.2, 0.2], [42.4, 0], [80, 0]],
        },
        at={"spot": [40, 44, 44.8], "variance": 0.077},
    )
    (price, error), exact = priced(problem, "fem", tol=1e-5), priced(problem, "fourier")[0]
    assert (np.abs(price - exact) <= 2 * error).all()


@pytest.mark.parametrize("gap", [1e-3, 1e-5, 1e-7])
def test_close_times_keep_the_second_order(gap):
    problem = PUT.replace({"option.exercise": "european", "at.time": [0, 2, 2 + gap], "at.spot": 60})
    coarse, middle, fine, limit = (
        priced(problem, "fem", cells=[32, 8], steps=steps, estimate_error=False, tol=1e-8)[0, 0]
        for steps in (20, 40, 80, 640)
    )
    assert np.log2([(coarse - limit) / (middle - limit), (middle - limit) / (fine - limit)]) == pytest.approx(
        2, abs=0.5
    )


def test_the_error_in_variance_is_regular_where_the_variance_hardly_diffuses():
    model = {"rate": 0.04, "dividend": 0.016, "kappa": 5, "theta": 0.02, "sigma": 0.01, "rho": -0.2}
    problem = PUT.replace({"model": model, "option.type": "call", "option.maturity": 9, "at.variance": 0.01})
    prices = [
        priced(problem, "fem", cells=[60, n], steps=40, estimate_error=False, tol=1e-7)[0, 0]
        for n in (12, 24, 48)
    ]
    assert (prices[1] - prices[0]) / (prices[2] - prices[1]) == pytest.approx(4, abs=1.5)


def test_the_weights_kink_gets_a_mesh_line():
    spread = [[0, 0], [93, 0], [111, 18], [200, 18]]
    problem = vi_heston.load("straddle", {"option.exercise": "european", "option.payoff": spread})
    assert_covers(problem, "fem", priced(problem, "fourier")[0], gamma=2, tol=1e-5)
