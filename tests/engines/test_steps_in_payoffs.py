"""Flat payoffs and payoffs with steps, on every engine."""

import numpy as np
import pytest
from agreement import assert_covers, priced
from scipy.special import ndtr

import vi_heston

DIGITAL = vi_heston.Problem(
    model={"rate": 0.02, "kappa": 2, "theta": 0.03, "sigma": 0.4, "rho": -0.5},
    option={"exercise": "european", "strike": 50, "maturity": 0.5, "payoff": [[52, 0], [52, 10]]},
    at={"spot": [47, 51], "variance": 0.03},
)
STAIRS = [[40 + k, value] for k in range(20) for value in (k / 2, k / 2 + 0.5)]


def test_a_repeated_spot_is_a_step_that_pays_its_higher_side():
    payoff = [[0, 3], [40, 5], [40, 1], [60, 1], [60, 2]]
    now = DIGITAL.replace(
        {"option.payoff": payoff, "at.time": 0.5, "at.spot": [20, 40, 40.01, 59.99, 60, 900]}
    )
    assert priced(now, "fourier")[0].tolist() == [4, 5, 1, 1, 2, 2]


def test_fourier_prices_a_digital_as_black_scholes_does():
    problem = DIGITAL.replace({"model.sigma": 0, "engine.name": "fourier"})
    spots, deviation = np.array(problem.at.spot), np.sqrt(0.015)
    d = (np.log(spots / 52) + 0.01) / deviation - deviation / 2
    points, cash = vi_heston.solve(problem).points, 10 * np.exp(-0.01)
    assert [point.price for point in points] == pytest.approx(cash * ndtr(d), abs=1e-10)
    delta = cash * np.exp(-d * d / 2) / np.sqrt(2 * np.pi) / deviation / spots
    assert [point.delta for point in points] == pytest.approx(delta, abs=1e-10)


@pytest.mark.parametrize("engine", ["fem", "tree", "mc"])
@pytest.mark.parametrize(
    "payoff",
    [[[52, 0], [52, 10]], [[0, 48], [45, 3], [45, 0], [90, 0]], STAIRS],
    ids=["digital", "gap", "stairs"],
)
def test_european_steps_match_fourier(payoff, engine):
    problem = DIGITAL.replace({"option.payoff": payoff})
    assert_covers(problem, engine, priced(problem, "fourier")[0])


@pytest.mark.parametrize("rho", [-1, 1])
def test_monte_carlo_prices_a_digital_on_a_spot_without_noise_of_its_own(rho):
    short = {
        "model.rho": rho,
        "model.sigma": 0.1,
        "option.maturity": 0.02,
        "at.spot": [51.3, 51.6, 51.9, 52.2],
    }
    assert_covers(DIGITAL.replace(short), "mc", priced(DIGITAL.replace(short), "fourier")[0])


@pytest.mark.parametrize("engine", ["fem", "tree"])
def test_a_digital_written_as_a_narrow_ramp(engine):
    """As a call spread, by a separate quadrature of the Fourier formula."""
    ramp = {
        "option.payoff": [[0, 0], [50, 0], [50.001, 50], [100, 50]],
        "option.maturity": 0.01,
        "at.spot": 50,
    }
    assert_covers(DIGITAL.replace(ramp), engine, 25.617154, 5e-7, tol=1e-4)


@pytest.mark.parametrize("level", [50.3, 51.7, 53.1])
def test_the_trees_digital_does_not_depend_on_where_in_a_cell_it_falls(level):
    exact = priced(DIGITAL.replace({"option.payoff": [[level, 0], [level, 10]]}), "fourier")[0]
    for payoff in ([[level, 0], [level, 10]], lambda time, spot, variance: 10.0 * (spot > level)):
        price = priced(DIGITAL.replace({"option.payoff": payoff}), "tree", tol=1e-4)[0]
        assert np.abs(price - exact).max() <= 2e-5 * 50


@pytest.mark.parametrize("engine", ["fem", "tree"])
@pytest.mark.parametrize(
    "payoff", [[[55, 0], [55, 10]], lambda t, s, y: 10.0 * (s >= 55)], ids=["table", "function"]
)
def test_an_american_digital_is_a_rebate_at_a_barrier(payoff, engine):
    touch = {"option.payoff": [[0, 0], [1, 0]], "option.barrier": {"upper": 55, "rebate": 10}}
    american = DIGITAL.replace({"option.payoff": payoff, "option.exercise": "american"})
    assert_covers(american, engine, *priced(DIGITAL.replace(touch), "fem"))


@pytest.mark.parametrize(
    "changes",
    [
        {"option.payoff": [[44, 10], [44, 0], [58, 0], [58, 10]]},
        {"option.payoff": [[45, 10], [45, 0]], "option.barrier.upper": 55},
        {"option.payoff": [[49, 0], [49, 10], [49.1, 10], [49.1, 0]]},
        {"option.payoff": [[55, 0], [55, 10]], "option.barrier.upper": 55.05},
        {"option.payoff": [[44.9, 10], [44.9, 9], [45, 9], [45, 0]]},
    ],
    ids=["double touch", "touch and barrier", "spike", "beside a barrier", "two close steps"],
)
def test_the_tree_meets_several_levels_of_an_american_payoff(changes):
    american = DIGITAL.replace({"option.exercise": "american"} | changes)
    (price, error), (exact, uncertainty) = priced(american, "tree", tol=1e-2), priced(american, "fem")
    assert (np.abs(price - exact) <= error + uncertainty).all()
    assert error.max() <= 1


def test_an_american_digital_is_taken_on_its_level_up_to_the_maturity():
    american = DIGITAL.replace({"option.exercise": "american", "option.payoff": [[45, 10], [45, 0]]})
    surface = vi_heston.solve(american.replace({"engine.tol": 1e-3, "at.time": [0, 0.45, 0.499]})).surface
    for time in (0.45, 0.499):
        assert surface.evaluate([44.8, 44.99, 45], 0.03, time).price == pytest.approx(10, abs=1e-6)
    assert "touches a step" in vi_heston.solve(american.with_engine("mc", paths=2000)).warnings[-1]


@pytest.mark.parametrize("engine", ["fem", "tree", "mc"])
def test_a_bermudan_digital_is_taken_at_its_first_chance(engine):
    """At constant variance it is a digital to the first date, and another on the paths below the level then."""
    dates = {"option.exercise": "bermudan", "option.exercise_times": [0.2], "model.sigma": 0}
    z, weights = np.polynomial.legendre.leggauss(80)
    first = (np.log(np.array([[47], [51]]) / 52) + 0.001) / np.sqrt(0.006)
    below = 6 * (z - 1)
    later = ndtr((below * np.sqrt(0.006) + 0.0015) / np.sqrt(0.009))
    second = (6 * weights * later * np.exp(-((below - first) ** 2) / 2)).sum(axis=1) / np.sqrt(2 * np.pi)
    exact = 10 * (np.exp(-0.004) * ndtr(first[:, 0]) + np.exp(-0.01) * second)
    assert_covers(DIGITAL.replace(dates), engine, exact, 1e-7)


@pytest.mark.parametrize("scheme", ["alfonsi", "hybrid"])
@pytest.mark.parametrize("tilt", [0, 1e-13])
def test_monte_carlo_prices_a_no_touch(tilt, scheme):
    """From the sine series, which is exact when rho = 0 and the rate is the yield."""
    problem = vi_heston.Problem(
        model={"rate": 0.01, "dividend": 0.01, "kappa": 2, "theta": 0.05, "sigma": 0.35, "rho": 0},
        option={**DIGITAL.to_dict()["option"], "maturity": 0.75, "payoff": [[0, 10], [100, 10 + tilt]]},
        at={"spot": 50, "variance": 0.05},
    )
    assert_covers(problem.replace({"option.barrier.upper": 65}), "mc", 8.501636, scheme=scheme)
