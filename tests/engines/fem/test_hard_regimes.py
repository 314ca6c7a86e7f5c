"""Strong drift, a long life and many times: the moving frame, and refinement of the axis that needs it."""

import numpy as np
import pytest
from references import entries

import vi_heston
from vi_heston.engines.fem.formulation.moving_frame import MovingFrame

HARD = entries("hard_regimes")
DRIFTING = vi_heston.Problem(
    model={"rate": 0.05, "dividend": 0.4, "kappa": 1.5, "theta": 0.01, "sigma": 0.2, "rho": -0.6},
    option={"type": "put", "exercise": "european", "strike": 100, "maturity": 0.75},
    at={"spot": [115, 128, 140], "variance": 0.005, "time": [0, 0.3]},
)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"option.type": "call", "model.rate": [[0.2, 0.02], [0.6, 0.09]]},
        {"model.jumps": {"intensity": 0.5, "mean": -0.1, "std": 0.1}},
    ],
)
def test_the_moving_frame_gives_fourier_s_prices_and_greeks(changes):
    problem = DRIFTING.replace(changes)
    assert MovingFrame.where_it_pays(problem)
    result = vi_heston.solve(problem)
    assert result.tolerance_met
    for ours, exact in zip(
        result.points, vi_heston.solve(problem.with_engine("fourier")).points, strict=True
    ):
        assert abs(ours.price - exact.price) <= ours.error
        for greek, tolerance in {"delta": 1e-3, "gamma": 1e-3, "theta": 0.03, "vega": 0.03}.items():
            assert getattr(ours, greek) == pytest.approx(getattr(exact, greek), abs=tolerance)


def test_theta_in_the_frame_on_a_dividend_s_date_is_that_of_the_spot_after_it():
    today = DRIFTING.replace({"at.time": 0})
    paying = today.replace(
        {"model.cash_dividends": [[0, 5]], "at.spot": [spot + 5 for spot in today.at.spot]}
    )
    exact = [point.theta for point in vi_heston.solve(today.with_engine("fourier")).points]
    assert [point.theta for point in vi_heston.solve(paying).points] == pytest.approx(exact, abs=0.03)


@pytest.mark.parametrize(("rate", "variance", "frames"), [(0.3, 0.002, 1), (0.08, 0.01, 2)])
def test_the_bar_holds_at_every_time_that_the_frame_keeps(rate, variance, frames):
    model = {"rate": rate, "kappa": 2, "theta": variance, "sigma": 0.1, "rho": -0.5}
    problem = DRIFTING.replace(
        {"model": model, "option.maturity": 3, "at": {"spot": 100 * np.exp(-3 * rate), "variance": variance}}
    )
    surface = vi_heston.solve(problem).surface
    assert MovingFrame.where_it_pays(problem)
    assert len(surface.times) >= frames
    for time in surface.times:
        spots = 100 * np.exp(-rate * (3 - time) + np.sqrt(variance * (3 - time)) * np.linspace(-2, 2, 21))
        exact = vi_heston.solve(
            problem.with_engine("fourier").replace({"at.spot": spots, "at.time": time})
        ).points
        ours = surface.evaluate(spots, variance, time)
        assert (np.abs(ours.price - [point.price for point in exact]) <= ours.error).all()
        assert ours.error.max() < 1e-4 * problem.option.strike


def test_the_frame_carries_cash_dividends(monkeypatch):
    problem = DRIFTING.replace({"model.cash_dividends": [[0.1, 3], [0.5, 4]], "engine.tol": 3e-5})
    moving = vi_heston.solve(problem).points
    monkeypatch.setattr(MovingFrame, "where_it_pays", lambda problem: None)
    for ours, fixed in zip(moving, vi_heston.solve(problem).points, strict=True):
        assert 0 < abs(ours.price - fixed.price) <= ours.error + fixed.error


@pytest.mark.parametrize("name", ["high-carry", "forty-years"])
def test_hard_regimes_meet_the_tolerance_with_little_work(name):
    result = vi_heston.solve(vi_heston.Problem(**HARD[name]["problem"]))
    assert result.tolerance_met
    assert abs(result.points[0].price - HARD[name]["price"]) <= result.points[0].error
    assert sum(grid["unknowns"] * grid["steps"] for grid in result.stats["grids"]) < 2e7


def test_a_boundary_at_many_times_keeps_its_steps_near_the_maturity():
    found = vi_heston.boundary(vi_heston.Problem(**HARD["many-times"]["problem"]))
    assert found.tolerance_met
    assert sum(patch["unknowns"] * patch["steps"] for patch in found.result.stats["patches"]) < 4e7
    for time, edge in HARD["many-times"]["boundary"].items():
        (interval,) = (i for i in found.intervals if i.time == float(time))
        assert abs(interval.upper - edge) <= interval.error + 5e-4
