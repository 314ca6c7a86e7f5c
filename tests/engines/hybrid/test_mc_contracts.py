"""Monte Carlo on Bermudan dates, cash dividends, barriers and other payoffs."""

import numpy as np
import pytest
import QuantLib as ql
from references import entries, problem_of

from vi_heston import InputError, Problem, solve

BASE = Problem(
    model={"rate": 0.05, "dividend": 0.01, "kappa": 1.5, "theta": 0.05, "sigma": 0.5, "rho": -0.6},
    option={"type": "put", "exercise": "european", "strike": 100, "maturity": 1},
    at={"spot": 100, "variance": 0.05},
    engine={"name": "mc", "paths": 30_000},
)
TODAY, DAYS = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
CURVES = [ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS)) for rate in (0.05, 0.01)]
SPOT = ql.QuoteHandle(ql.SimpleQuote(100.0))
QL_PUT = ql.PlainVanillaPayoff(ql.Option.Put, 100), ql.EuropeanExercise(TODAY + 365)
QL_HESTON = ql.HestonModel(ql.HestonProcess(*CURVES, SPOT, 0.05, 1.5, 0.05, 0.5, -0.6))


def price(changes):
    return solve(BASE.replace(changes)).points[0]


def fourier(changes):
    return solve(BASE.replace(changes).with_engine("fourier")).points[0].price


def value(option, engine):
    option.setPricingEngine(engine)
    return option.NPV()


def assert_near(point, exact, slack=0.0):
    shortfall = 0.005 * abs(exact) if point.bound == "lower" else 0.0
    assert -shortfall - 2 * point.error - slack <= point.price - exact <= 2 * point.error + slack
    assert point.error < 0.1


def table(payoff):
    return {"option.type": None, "option.payoff": payoff}


@pytest.mark.parametrize("scheme", ["alfonsi", "hybrid"])
@pytest.mark.parametrize("name", ["fo-bermudan-20", "ckm-eur-cont", "ckm-am-cont"])
def test_published_bermudan_and_barrier_prices(name, scheme):
    entry = entries("published")[name]
    points = entry["points"][::2]
    at = {"spot": [point["spot"] for point in points], "variance": points[0]["variance"]}
    result = solve(problem_of({**entry, "at": at}, name="mc", scheme=scheme, paths=16_000))
    for found, published in zip(result.points, points, strict=True):
        assert_near(found, published["price"], entry["accuracy"] or 5e-3)


@pytest.mark.parametrize("name", ["dividend-on-the-eve", "large-rare-jumps", "call-at-negative-rate"])
def test_american_edge_cases(name):
    entry = entries("edge_cases")[name]
    assert_near(solve(problem_of(entry, name="mc", paths=40_000)).points[0], entry["price"])


def test_a_barrier_with_a_rebate_is_exact_in_two_steps_at_constant_variance():
    volatility = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.05**0.5, DAYS)
    )
    process = ql.BlackScholesMertonProcess(SPOT, CURVES[1], CURVES[0], volatility)
    constant = {"model.sigma": 0, "engine.steps": 2, "engine.paths": 400_000}
    single = value(ql.BarrierOption(ql.Barrier.UpOut, 110, 6, *QL_PUT), ql.AnalyticBarrierEngine(process))
    assert_near(price({**constant, "option.barrier": {"upper": 110, "rebate": 6}}), single)
    option = ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, 80, 110, 0, *QL_PUT)
    double = price({**constant, "option.barrier": {"lower": 80, "upper": 110}})
    assert_near(double, value(option, ql.AnalyticDoubleBarrierEngine(process)))
    assert double.error < 0.02 * double.price


def test_a_barrier_under_correlation_against_quantlib():
    option = ql.BarrierOption(ql.Barrier.DownOut, 75, 0, *QL_PUT)
    exact = value(option, ql.FdHestonBarrierEngine(QL_HESTON, 100, 300, 50))
    assert_near(price({"option.barrier.lower": 75}), exact, 0.005)


def test_a_jump_across_a_barrier_pays_the_rebate_and_cannot_be_forestalled():
    # The spot stands still but for jumps, each of which crosses the barrier.
    jumps = {"intensity": 0.5, "mean": -1.0, "std": 0.0}
    still = {
        "model.rate": 0.1,
        "model.dividend": 0.1 + 0.5 * (1 - np.exp(-1)),
        "model.sigma": 0,
        "model.theta": 1e-12,
    }
    changes = {**still, "model.jumps": jumps, "at.variance": 0, "option.barrier": {"lower": 80, "rebate": 3}}
    for exercise in ("european", "american"):
        assert_near(price({**changes, "option.exercise": exercise}), 3 * 0.5 / 0.6 * -np.expm1(-0.6))


def test_a_spot_on_or_beyond_the_barrier_is_worth_the_rebate():
    changes = {
        "option.exercise": "american",
        "option.barrier": {"lower": 80, "rebate": 2},
        "at.spot": [70, 80],
    }
    assert [(p.price, p.error, p.bound) for p in solve(BASE.replace(changes)).points] == [(2, 0, None)] * 2
    dropped = {"option.barrier": {"lower": 96, "rebate": 2}, "model.cash_dividends": [[0, 5]]}
    assert price(dropped).price == 2


@pytest.mark.parametrize("scheme", ["alfonsi", "hybrid"])
@pytest.mark.parametrize("exercise", ["european", "american"])
def test_cash_dividends_against_quantlib(exercise, scheme):
    rights = ql.AmericanExercise(TODAY, TODAY + 365) if exercise == "american" else QL_PUT[1]
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, 100), rights)
    dividends = ql.DividendVector([TODAY + 101, TODAY + 300], [3.0, 5.0])
    exact = value(option, ql.FdHestonVanillaEngine(QL_HESTON, dividends, 100, 200, 40))
    changes = {"option.type": "call", "option.exercise": exercise, "engine.scheme": scheme}
    assert_near(price({**changes, "model.cash_dividends": [[101 / 365, 3], [300 / 365, 5]]}), exact, 0.005)


def test_dividends_at_either_end_count_and_earlier_ones_do_not():
    changes = {"at.time": 0.5, "model.cash_dividends": [[0.2, 9], [0.5, 4], [1, 3]], "option.type": "call"}
    assert_near(
        price(changes), fourier({"at.time": 0.5, "at.spot": 96, "option.strike": 103, "option.type": "call"})
    )
    forestalled = {**changes, "option.exercise": "american", "at.spot": 200}
    assert price(forestalled).price == 100


def test_a_dividend_larger_than_the_spot_leaves_it_at_zero():
    assert_near(price({"model.cash_dividends": [[0.5, 1e4]]}), 100 * np.exp(-0.05))
    american = price({"model.cash_dividends": [[0.5, 1e4]], "option.exercise": "american", "model.sigma": 0})
    assert_near(american, 100 * np.exp(-0.025))


def test_a_bermudan_holder_exercises_before_a_dividend_on_the_same_date():
    changes = {
        "option.exercise": "bermudan",
        "option.exercise_times": [0.5],
        "model.cash_dividends": [[0.5, 1e4]],
    }
    assert_near(price(changes), 100 * np.exp(-0.05))


@pytest.mark.parametrize(
    "payoff",
    [
        [[0, 100], [100, 0], [200, 100]],
        [[0, -5], [90, -5], [110, 15], [200, 15]],
        [[spot, (spot - 100) ** 2 / 100] for spot in range(0, 301, 5)],
    ],
    ids=["straddle", "spread", "many-kinks"],
)
def test_tables_against_fourier(payoff):
    assert_near(price(table(payoff)), fourier(table(payoff)))


def test_a_function_of_time_spot_and_variance():
    def payoff(time, spot, variance):
        return np.maximum(100 - spot, 0) + 50 * variance + time

    extra = (50 * (0.05 + 0.04 * np.exp(-1.5)) + 1) * np.exp(-0.05)
    assert_near(price({**table(payoff), "at.variance": 0.09}), fourier({"at.variance": 0.09}) + extra)


def test_an_american_holder_stops_when_a_function_of_time_peaks():
    def payoff(time, spot, variance):
        return 10 - 40 * abs(time - 0.4) + 0 * spot

    assert price({**table(payoff), "option.exercise": "american"}).price == pytest.approx(10 * np.exp(-0.02))


def test_a_payoff_of_infinite_variance_is_flagged():
    wild = {**table(lambda time, spot, variance: spot**2 / 100), "model.rho": 0.8, "model.sigma": 1.5}
    assert "single path dominates" in solve(BASE.replace(wild)).warnings[0]


def test_a_failing_function_is_bad_input():
    with pytest.raises(InputError, match=r"option\.payoff"):
        price(table(lambda time, spot, variance: np.where(spot > 50, 1.0, np.nan)))
