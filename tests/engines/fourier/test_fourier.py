"""The Fourier engine against published prices, QuantLib, Riccati's equations and its own differences."""

import numpy as np
import pytest
import QuantLib as ql
from random_problems import random_problem
from references import entries, problem_of
from scipy.integrate import quad, solve_ivp
from scipy.special import ndtr

from vi_heston import InputError, Model, Problem, solve
from vi_heston.engines.fourier import european
from vi_heston.engines.fourier.characteristic import exponent

HESTON = {"rate": 0.03, "dividend": 0.01, "kappa": 1.5, "theta": 0.05, "sigma": 0.6, "rho": -0.6}
MERTON = {"law": "merton", "intensity": 0.7, "mean": -0.15, "std": 0.2}
KOU = {"law": "kou", "intensity": 2.0, "p_up": 0.3, "decay_up": 12.0, "decay_down": 6.0}
CURVES = {"rate": [[0.1, 0.01], [2.0, 0.06]], "dividend": [[0.0, 0.04], [3.0, 0.0]]}
BUTTERFLY = {"type": None, "payoff": [[50, 0], [80, 0], [100, 20], [120, 0], [150, 0]]}
SPOTS = [70.0, 98.0, 100.0, 135.0]


def make(model=None, option=None, **at):
    return Problem(
        model={**HESTON, **(model or {})},
        option={"type": "call", "exercise": "european", "strike": 100, "maturity": 1.0, **(option or {})},
        at={"spot": SPOTS, "variance": 0.04, **at},
        engine={"name": "fourier"},
    )


def column(problem, name="price"):
    return np.array([getattr(point, name) for point in solve(problem).points])


def european_entries(file):
    return {name: e for name, e in entries(file).items() if e["option"]["exercise"] == "european"}


@pytest.mark.parametrize("name", [n for n in european_entries("published") if not n.startswith("ckm")])
def test_published_prices(name):
    entry = entries("published")[name]
    (point,) = entry["points"]
    at = {"spot": point["spot"], "variance": point["variance"]}
    price = column(problem_of({**entry, "at": at}, name="fourier"))
    assert price == pytest.approx(point["price"], abs=entry["accuracy"])


@pytest.mark.parametrize("name", [n for n, e in entries("edge_cases").items() if "fourier" in e["engines"]])
def test_edge_cases(name):
    entry = entries("edge_cases")[name]
    result = solve(problem_of(entry, name="fourier"))
    assert result.tolerance_met
    assert 0 <= result.points[0].price == pytest.approx(entry["price"], abs=1e-9 * entry["option"]["strike"])


@pytest.mark.parametrize("name", [n for n in european_entries("thesis_tables") if n.startswith("bates")])
def test_the_thesis_s_fourier_column(name):
    entry = entries("thesis_tables")[name]
    printed = [point["fourier"] for point in entry["points"]]
    assert column(problem_of(entry, name="fourier")) == pytest.approx(printed, abs=1e-4)


@pytest.mark.parametrize("name", entries("heston_american"))
def test_european_twin_of_an_american_problem(name):
    entry = entries("heston_american")[name]
    problem = problem_of(entry)
    for point in entry["points"]:
        price = european(problem, np.array([float(point["spot"])]), point["variance"], 0.0).price
        assert price == pytest.approx(point["european"], abs=1e-9 * problem.option.strike)


@pytest.mark.parametrize("days", [1, 30, 365, 30 * 365])
def test_bates_and_hull_white_against_quantlib(days):
    today = ql.Settings.instance().evaluationDate
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, HESTON[key], ql.Actual365Fixed()))
        for key in ("rate", "dividend")
    )
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(today + days))
    heston = [rate, dividend, ql.QuoteHandle(ql.SimpleQuote(99.0)), 0.04]
    heston += [HESTON[key] for key in ("kappa", "theta", "sigma", "rho")]
    bates = ql.BatesModel(ql.BatesProcess(*heston, MERTON["intensity"], MERTON["mean"], MERTON["std"]))
    hybrid = ql.HestonModel(ql.HestonProcess(*heston)), ql.HullWhite(rate, 0.2, 0.03)
    for extra, engine in [
        ({"jumps": MERTON}, ql.BatesEngine(bates, 1e-13, 10**6)),
        (
            {"short_rate": {"kappa": 0.2, "sigma": 0.03}},
            ql.AnalyticHestonHullWhiteEngine(*hybrid, 1e-13, 10**6),
        ),
    ]:
        option.setPricingEngine(engine)
        assert column(make(extra, {"maturity": days / 365}, spot=99)) == pytest.approx(option.NPV(), abs=1e-7)


@pytest.mark.parametrize(
    ("kappa", "sigma", "rho"), [(0.1, 3, 0.99), (0.5, 1, -0.99), (8, 1e-6, 0.5), (1, 2, 1e-3)]
)
def test_exponent_solves_riccati_s_equations_without_changing_branch(kappa, sigma, rho):
    model = Model(rate=0, kappa=kappa, theta=0.07, sigma=sigma, rho=rho)
    p = 0.5 + 1j * np.array([0, 0.1, 0.5, 1, 3, 10])

    def slopes(_, state):
        b = state[: len(p)]
        return np.r_[sigma**2 * b * b / 2 - (kappa - rho * sigma * p) * b + (p * p - p) / 2, kappa * 0.07 * b]

    for horizon in (0.3, 30):
        end = solve_ivp(slopes, (0, horizon), np.zeros(2 * len(p), complex), "DOP853", rtol=1e-12, atol=1e-13)
        b, a = end.y[:, -1].reshape(2, -1)
        assert exponent(model, p, 0.2, horizon).value == pytest.approx(a + 0.2 * b, abs=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_quadrature_against_quadpack_on_random_problems(seed):
    problem = random_problem(seed, "european").with_engine("fourier").replace({"option.type": "put"})
    problem = problem.replace({"option.maturity": [1 / 365, 1, 30][seed % 3]})
    model, strike, end = problem.model, problem.option.strike, problem.option.maturity
    result = solve(problem)
    point = result.points[2]
    k = np.log(point.spot / strike) + (model.rate - model.dividend) * end

    def integrand(u):
        log_moment = exponent(model, np.array(0.5 + 1j * u), point.variance, end).value
        return np.exp((0.5 + 1j * u) * k + log_moment).real / (u * u + 0.25)

    edges = np.r_[0, 2.0 ** np.arange(24)]
    covered = sum(
        quad(integrand, *edges[i : i + 2], epsabs=1e-12, epsrel=0, limit=2000)[0] for i in range(24)
    )
    assert result.tolerance_met
    assert point.price == pytest.approx(
        strike * np.exp(-model.rate * end) * (1 - covered / np.pi), abs=1e-10 * strike
    )


def black_call(forward, strike, total_variance):
    d = np.log(forward / strike) / np.sqrt(total_variance) + np.sqrt(total_variance) / 2
    return forward * ndtr(d) - strike * ndtr(d - np.sqrt(total_variance))


@pytest.mark.parametrize(("p_up", "decay"), [(1.0, 5.0), (0.0, -3.0)])
def test_kou_is_a_gamma_mixture_of_black_prices(p_up, decay):
    jumps = {"law": "kou", "intensity": 0.8, "p_up": p_up, "decay_up": 5.0, "decay_down": 3.0}
    problem = make({"rate": 0, "dividend": 0, "sigma": 0, "theta": 0.04, "jumps": jumps}, spot=100)
    forward = 100 * np.exp(-0.8 / (decay - 1))
    counts = np.arange(1, 30)
    factorials = np.cumprod(counts, dtype=float)

    def integrand(z):
        density = np.exp(-z) * np.sum(0.8**counts / factorials * z ** (counts - 1) * counts / factorials)
        return density * black_call(forward * np.exp(z / decay), 100, 0.04)

    expected = np.exp(-0.8) * (black_call(forward, 100, 0.04) + quad(integrand, 0, 80, epsabs=1e-11)[0])
    assert column(problem) == pytest.approx(expected, abs=1e-8)


def test_a_table_is_cash_shares_and_calls():
    def call(strike):
        return column(make({"jumps": KOU}, {"strike": strike}))

    table = {"type": None, "payoff": [[20, 30], [80, 0], [100, -10], [110, 10], [130, 15]]}
    legs = 40 * np.exp(-0.03) - 0.5 * np.array(SPOTS) * np.exp(-0.01) + 2.5 * call(100) - 1.75 * call(110)
    assert column(make({"jumps": KOU}, table)) == pytest.approx(legs, abs=1e-10)
    forward = column(make(option={"type": None, "payoff": [[0, -100], [100, 0]]}))
    assert forward == pytest.approx(np.array(SPOTS) * np.exp(-0.01) - 100 * np.exp(-0.03), abs=1e-12)


def test_curves_act_through_their_averages_over_the_time_left():
    def average(curve):
        times, rates = np.transpose(curve)
        return (np.interp(1.0, times, rates) - 0.4 * np.interp(0.4, times, rates)) / 0.6

    flat = make({key: average(curve) for key, curve in CURVES.items()}, {"maturity": 0.6})
    assert column(make(CURVES, time=0.4)) == pytest.approx(column(flat), abs=1e-10)


def test_at_maturity_the_price_is_the_payoff():
    assert column(make(option=BUTTERFLY, time=1.0)).tolist() == [0, 18, 20, 0]


@pytest.mark.parametrize("option", [{"type": "call"}, {"type": "put"}, BUTTERFLY])
def test_greeks_against_differences(option):
    def prices(spot=0.0, volatility=0.0, time=0.0):
        at = {"spot": np.add(SPOTS, spot), "variance": (0.2 + volatility) ** 2, "time": 0.3 + time}
        return column(make({**CURVES, "jumps": KOU}, option, **at))

    problem = make({**CURVES, "jumps": KOU}, option, time=0.3)
    for name, difference in {
        "delta": (prices(spot=1e-3) - prices(spot=-1e-3)) / 2e-3,
        "gamma": (prices(spot=1e-2) - 2 * prices() + prices(spot=-1e-2)) / 1e-4,
        "theta": (prices(time=1e-5) - prices(time=-1e-5)) / 2e-5,
        "vega": (prices(volatility=1e-5) - prices(volatility=-1e-5)) / 2e-5,
    }.items():
        assert column(problem, name) == pytest.approx(difference, abs=1e-7), name


def test_theta_with_a_short_rate_on_a_flat_curve():
    def problem(maturity):
        return make({"short_rate": {"kappa": 0.5, "sigma": 0.1}}, {"maturity": maturity})

    difference = (column(problem(1 - 1e-5)) - column(problem(1 + 1e-5))) / 2e-5
    assert column(problem(1), "theta") == pytest.approx(difference, abs=1e-7)


def test_a_correlated_rate_is_sent_to_other_engines():
    with pytest.raises(InputError, match='Use engine "fem" or "tree" or "mc"'):
        solve(make({"short_rate": {"kappa": 0.5, "sigma": 0.1, "rho": 0.3}}))
