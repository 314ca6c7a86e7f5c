"""The tree engine on curves, dividends, exercise dates, barriers, other payoffs and hard parameters."""

import numpy as np
import pytest
from references import entries, problem_of
from scipy.integrate import quad
from scipy.stats import norm

from vi_heston import Problem, solve

PUBLISHED, EDGES = entries("published"), entries("edge_cases")
RATE, VOLATILITY = 0.04, 0.25
HESTON = Problem(
    model={"rate": RATE, "kappa": 2, "theta": VOLATILITY**2, "sigma": 0.5, "rho": -0.6},
    option={"type": "call", "exercise": "european", "strike": 100, "maturity": 1},
    at={"spot": [88, 100, 117], "variance": VOLATILITY**2},
    engine={"name": "tree"},
)
SPOTS = np.array(HESTON.at.spot)
# Black-Scholes, but with two thirds of the spot's variance coming from the tree.
CONSTANT = HESTON.replace({"model.sigma": 1e-6, "model.rho": -0.8})


def prices(problem):
    return np.array([point.price for point in solve(problem).points])


def assert_covers(problem, exact, slack=0.0):
    result = solve(problem)
    price, error = np.array([(point.price, point.error) for point in result.points]).T
    assert result.tolerance_met
    assert (np.abs(price - exact) <= error + slack).all(), (price, exact, error)


def assert_matches_fourier(problem):
    assert_covers(problem, prices(problem.with_engine("fourier")), 1e-9 * problem.option.strike)


def black_scholes(spot, time, sign=1):
    spot, width = max(spot, 1e-300), VOLATILITY * np.sqrt(time)
    d = (np.log(spot / 100) + RATE * time) / width + width / 2
    return sign * (spot * norm.cdf(sign * d) - 100 * np.exp(-RATE * time) * norm.cdf(sign * (d - width)))


def discounted_mean(value, time, low=1e-3, high=1e4, spots=SPOTS):
    """E[e^(-rt) value(S_t); low < S_t < high] in Black-Scholes."""
    drift, width = (RATE - VOLATILITY**2 / 2) * time, VOLATILITY * np.sqrt(time)

    def mean(centre):
        ends = max(np.log(low), centre - 8 * width), min(np.log(high), centre + 8 * width)
        return quad(lambda x: value(np.exp(x)) * norm.pdf(x, centre, width), *ends, epsabs=1e-5)[0]

    return np.exp(-RATE * time) * np.array([mean(np.log(spot) + drift) for spot in spots])


def knock_out(value, level, time=1.0):
    """The method of images."""
    inside = {"low": level} if level < SPOTS[0] else {"high": level}
    image = discounted_mean(value, time, spots=level**2 / SPOTS, **inside)
    return discounted_mean(value, time, **inside) - (level / SPOTS) ** (2 * RATE / VOLATILITY**2 - 1) * image


def paid_at_the_hit(level):
    mu = RATE / VOLATILITY**2 - 0.5
    root, ratio = np.sqrt(mu**2 + 2 * RATE / VOLATILITY**2), level / SPOTS
    side, z = np.sign(SPOTS - level), np.log(ratio) / VOLATILITY + root * VOLATILITY
    late = norm.cdf(side * (z - 2 * root * VOLATILITY))
    return ratio ** (mu + root) * norm.cdf(side * z) + ratio ** (mu - root) * late


def published(name):
    entry = PUBLISHED[name]
    at = {"spot": [point["spot"] for point in entry["points"]], "variance": entry["points"][0]["variance"]}
    return problem_of({**entry, "at": at}), np.array([point["price"] for point in entry["points"]])


@pytest.mark.parametrize("name", ["fo-bermudan-20", "fo-bermudan-40", "fo-bermudan-60", "ckm-am-cont"])
def test_published_prices(name):
    problem, printed = published(name)
    assert prices(problem.with_engine("tree")) == pytest.approx(
        printed, abs=PUBLISHED[name]["accuracy"] or 5e-3
    )


def test_published_european_barrier_is_the_one_that_is_off():
    problem, printed = published("ckm-eur-cont")
    elements = prices(problem.with_engine("fem"))
    assert_covers(problem.with_engine("tree", tol=1e-5), elements, slack=3e-4)
    assert 0.009 < np.abs(elements - printed).max() < 0.012


@pytest.mark.parametrize("name", EDGES)
def test_edge_cases(name):
    entry = EDGES[name]
    problem = problem_of(entry, name="tree")
    assert_covers(problem, entry["price"], slack=entry["tolerance"] / 10)
    if "tree" in entry["engines"]:
        assert prices(problem) == pytest.approx(entry["price"], abs=entry["tolerance"])


@pytest.mark.parametrize(
    "changes",
    [
        {
            "model.rate": [[0.2, -0.01], [0.7, 0.06]],
            "model.dividend": [[0, 0.05], [1, 0]],
            "at.time": [0, 0.4],
        },
        {"model.sigma": 0, "at.variance": 0},
        {"model.kappa": 1e-9},
        {"model.rho": 0.98},
        {"model.rate": -1},
        {"model.theta": 1e-4, "model.sigma": 0.01, "at.variance": 1e-4, "at.spot": [95, 96, 97]},
        {"option.maturity": 1e-8},
        {"option.type": "put", "at.spot": [1e-6, 100, 1e10]},
        {"at.time": [1 - 1e-12, 1]},
        {"model.jumps": {"intensity": 1e4, "mean": 0, "std": 0.002}},
        {"model.jumps": {"intensity": 0.5, "mean": -3, "std": 0}},
        {"model.jumps": {"law": "kou", "intensity": 0.2, "p_up": 0.5, "decay_up": 1.2, "decay_down": 0.5}},
        {"option.type": None, "option.payoff": [[0, -5], [91, -5], [103.3, 12], [120, 0], [130, 1]]},
    ],
    ids=str,
)
def test_hard_parameters_against_fourier(changes):
    assert_matches_fourier(HESTON.replace(changes))


@pytest.mark.parametrize(("kind", "sign"), [("call", 1), ("put", -1)])
@pytest.mark.parametrize(("side", "level"), [("lower", 85.0), ("upper", 130.0)])
def test_barrier_with_rebate(kind, sign, side, level):
    problem = CONSTANT.replace({"option.type": kind, "option.barrier": {side: level, "rebate": 3}})
    assert_covers(problem, knock_out(lambda s: max(sign * (s - 100), 0), level) + 3 * paid_at_the_hit(level))


def test_grid_allows_for_a_barrier_where_the_payoff_is_straight():
    problem = CONSTANT.replace({"option.strike": 10, "option.barrier": {"lower": 85}, "engine.tol": 1e-3})
    assert_covers(problem, knock_out(lambda s: s - 10, 85))


def test_american_holder_exercises_just_before_the_hit():
    problem = CONSTANT.replace({"option.exercise": "american", "option.barrier": {"upper": 130, "rebate": 3}})
    assert_covers(problem, knock_out(lambda s: max(s - 100, 0), 130) + 30 * paid_at_the_hit(130))


def test_spots_on_or_beyond_a_barrier_are_worth_the_rebate():
    barrier = {"lower": 88, "upper": 110, "rebate": 2}
    low, _, high = solve(HESTON.replace({"option.exercise": "american", "option.barrier": barrier})).points
    assert {(point.price, point.error, point.delta) for point in (low, high)} == {(2, 0, 0)}


@pytest.mark.parametrize(("kind", "sign", "amount"), [("call", 1, 6), ("put", -1, 6), ("put", -1, 90)])
def test_cash_dividend(kind, sign, amount):
    problem = CONSTANT.replace({"option.type": kind, "model.cash_dividends": [[0.37, amount]]})
    assert_covers(problem, discounted_mean(lambda s: black_scholes(s - amount, 0.63, sign), 0.37))


@pytest.mark.parametrize("date", [0.003, 0.61, 0.999])
def test_american_call_is_exercised_just_before_a_dividend(date):
    problem = CONSTANT.replace({"option.exercise": "american", "model.cash_dividends": [[date, 9]]})
    assert_covers(problem, discounted_mean(lambda s: max(s - 100, black_scholes(s - 9, 1 - date)), date))


def test_dividends_at_the_valuation_time_and_at_maturity():
    now, last = (HESTON.replace({"model.cash_dividends": [[date, 12]]}) for date in (0, 1))
    dropped = prices(HESTON.replace({"at.spot": SPOTS - 12}).with_engine("fourier"))
    assert_covers(now, dropped)
    assert_covers(now.replace({"option.exercise": "american"}), np.maximum(dropped, SPOTS - 100))
    assert_covers(last, prices(HESTON.replace({"option.strike": 112}).with_engine("fourier")))
    assert_covers(last.replace({"option.exercise": "american"}), prices(HESTON.with_engine("fourier")))
    assert_covers(now.replace({"option.type": "put", "at.spot": 5}), 100 * np.exp(-RATE), 1e-9)


def test_bermudan_put_with_one_early_date():
    dates = {"option.type": "put", "option.exercise": "bermudan", "option.exercise_times": [0.43]}
    exact = discounted_mean(lambda s: max(100 - s, black_scholes(s, 0.57, -1)), 0.43)
    assert_covers(CONSTANT.replace(dates), exact)
    today = CONSTANT.replace({**dates, "option.exercise_times": [0, 0.43], "at.spot": 50})
    assert prices(today) == [50]


def test_american_spread_is_exercised_at_its_cap():
    spread = {"option.type": None, "option.payoff": [[0, 0], [100, 0], [130, 30], [200, 30]]}
    exact = knock_out(lambda s: max(s - 100, 0), 130) + 30 * paid_at_the_hit(130)
    assert_covers(CONSTANT.replace({**spread, "option.exercise": "american"}), exact)


def test_payoff_functions():
    def paying(function, problem=HESTON):
        return problem.replace({"option.type": None, "option.payoff": function})

    digital = paying(lambda time, spot, variance: 10.0 * (spot > 103), CONSTANT)
    assert_covers(digital, discounted_mean(lambda s: 10, 1, low=103))
    later_variance = paying(lambda time, spot, variance: 1000 * variance).replace({"at.variance": 0.02})
    assert_covers(later_variance, 1000 * np.exp(-RATE) * HESTON.model.scales.mean_variance(0.02, 1))
    # Discounted, this payoff peaks at time 0.6.
    timed = paying(lambda time, spot, variance: np.exp(RATE * time) * (50 - 10 * (time - 0.6) ** 2))
    assert_covers(timed.replace({"option.exercise": "american"}), 50)


@pytest.mark.parametrize(
    "changes",
    [
        {"option.barrier": {"lower": 75, "upper": 140, "rebate": 1}},
        {"option.barrier": {"upper": 125}, "model.jumps": {"intensity": 2, "mean": 0.05, "std": 0.1}},
        {"option.barrier": {"lower": 80, "rebate": 2}, "model.cash_dividends": [[0.2, 3], [0.7, 3]]},
    ],
    ids=str,
)
@pytest.mark.parametrize("exercise", ["european", "american"])
def test_combinations_against_finite_elements(changes, exercise):
    problem = HESTON.replace({**changes, "option.type": "put", "option.exercise": exercise})
    elements = solve(problem.with_engine("fem", tol=1e-4, max_unknowns=6000)).points
    assert max(point.error for point in elements) < 0.02
    assert_covers(problem, [point.price for point in elements], np.array([point.error for point in elements]))
