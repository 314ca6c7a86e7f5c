"""Implied volatilities invert Black's formula, and are withheld where a price does not determine them."""

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from scipy.special import ndtr

from vi_heston import Point, Problem, load, quotes, solve
from vi_heston.engines.implied import with_implied_volatilities

PROBLEM = Problem(
    model={"rate": 0.05, "dividend": 0.02, "kappa": 2, "theta": 0.09, "sigma": 0, "rho": 0},
    option={"type": "put", "exercise": "european", "strike": 100, "maturity": 30},
    at={"spot": 100, "variance": 0.09},
    engine={"name": "fourier"},
)


def black(sign, spot, volatility, left):
    share, cash, deviation = spot * np.exp(-0.02 * left), 100 * np.exp(-0.05 * left), volatility * left**0.5
    d = np.log(share / cash) / deviation + deviation / 2
    return sign * (share * ndtr(sign * d) - cash * ndtr(sign * (d - deviation)))


def volatilities(problem, points):
    return [point.implied_volatility for point in with_implied_volatilities(problem, points)]


@pytest.mark.parametrize(("kind", "sign"), [("call", 1), ("put", -1)])
def test_round_trip_from_a_day_to_thirty_years(kind, sign):
    cases = [
        (100 * np.exp(d * volatility * left**0.5 - 0.03 * left), volatility, left)
        for d in (-4, -1, 0, 0.01, 2, 4)
        for volatility in (0.003, 0.2, 0.7)
        for left in (1 / 365, 1, 30)
    ]
    points = [Point(spot, 0.09, 30 - left, black(sign, spot, vol, left), 0.0) for spot, vol, left in cases]
    found = volatilities(PROBLEM.replace({"option.type": kind}), points)
    assert found == pytest.approx([volatility for _, volatility, _ in cases], rel=1e-6)


def test_constant_variance_gives_a_flat_smile():
    problem = PROBLEM.replace({"at.spot": [40, 100, 250], "at.time": [0, 29]})
    assert volatilities(problem, solve(problem).points) == pytest.approx([0.3] * 6, abs=1e-9)


@pytest.mark.parametrize(
    "point",
    [
        Point(300, 0.09, 29, 1e-4, 1e-4),
        Point(300, 0.09, 29, 1e-8, None),
        Point(20, 0.09, 29, black(-1, 20, 0.3, 1), 1e-3),
        Point(20, 0.09, 29, 70.0, 0.0),
        Point(100, 0.09, 29, 96.0, 0.0),
        Point(100, 0.09, 29, 10.0, 3.0),
        Point(90, 0.09, 30, 10.0, 0.0),
    ],
    ids=["noise", "no-error", "deep-in", "below-bound", "above-bound", "wide-error", "at-maturity"],
)
def test_none_where_the_price_does_not_determine_it(point):
    assert volatilities(PROBLEM, [point]) == [None]


@pytest.mark.parametrize(
    "change",
    [
        {"option.barrier": {"upper": 200}},
        {"option.type": None, "option.payoff": [[0, 100], [100, 0], [200, 100]]},
    ],
)
def test_other_contracts_are_left_alone(change):
    points = (Point(100, 0.09, 29, 10.0, 1e-6),)
    assert volatilities(PROBLEM, points) != [None]
    assert with_implied_volatilities(PROBLEM.replace(change), points) == points


@pytest.mark.parametrize("kind", ["put", "call"])
@pytest.mark.parametrize(
    "change",
    [
        {},
        {"model.cash_dividends": [[0, 0.5], [0.2, 2], [0.75, 1]]},
        {"model.cash_dividends": [[0.3, 3]], "option.exercise": "european"},
        {"model.rate": -0.01, "model.dividend": -0.03},
        {"model.rate": [[0.1, 0.01], [1, 0.08]], "option.exercise_start": 0.25},
        {"option.exercise": "bermudan", "option.exercise_times": [0.2, 0.5]},
    ],
)
def test_constant_variance_gives_its_volatility_with_early_exercise_and_cash(kind, change):
    terms = {"type": kind, "strike": 100, "maturity": 0.75}
    problem = PROBLEM.replace(
        {"option": terms, "at.spot": [85, 100, 125], "at.time": [0, 0.4], "engine": {}} | change
    )
    found = [point.implied_volatility for point in solve(problem).points]
    assert found == pytest.approx([0.3] * 6, abs=3e-4)


def test_none_in_the_exercise_region_or_for_a_lower_bound():
    american = PROBLEM.replace({"option.exercise": "american"})
    points = [Point(50, 0.09, 29, 50.0, 0.0), Point(100, 0.09, 29, 10.0, 0.01, bound="lower")]
    assert volatilities(american, points) == [None, None]


@pytest.mark.parametrize(
    ("kind", "rate", "dividend", "days", "volatility"),
    [
        ("put", 0.14, 0, 730, 0.08),
        ("put", 0.14, 0, 365, 0.05),
        ("put", 0.45, 0.02, 365, 0.12),
        ("put", 0.08, 0, 1825, 0.06),
        ("call", 0.01, 0.2, 730, 0.09),
    ],
)
def test_american_volatilities_at_the_money_under_a_high_carry(kind, rate, dividend, days, volatility):
    today, count = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(100)),
        *(ql.YieldTermStructureHandle(ql.FlatForward(today, value, count)) for value in (dividend, rate)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), volatility, count)),
    )
    payoff = ql.PlainVanillaPayoff(ql.Option.Put if kind == "put" else ql.Option.Call, 100)
    peer = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + days))
    peer.setPricingEngine(ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme()))
    frame = pd.DataFrame([{"type": kind, "strike": 100, "days": days}])
    market = {"spot": 100, "changes": {"rate": rate, "dividend": dividend}}
    (implied,) = quotes(frame.assign(price=peer.NPV()), **market).quotes
    (priced,) = quotes(frame.assign(iv=volatility), **market).quotes
    assert implied.implied_volatility == pytest.approx(volatility, rel=1e-3)
    assert priced.price == pytest.approx(peer.NPV(), rel=2e-3)


def test_a_price_below_every_volatilitys_asks_for_no_finer_grid(monkeypatch):
    monkeypatch.setattr("vi_heston.engines.implied._REFINEMENTS", (1, "a finer grid"))
    changes = {"maturity": 1, "model.cash_dividends": [[0.5, 60]], "at.spot": 90, "engine.tol": 1e-4}
    assert solve(load("feller-violated", changes)).points[0].implied_volatility is None
