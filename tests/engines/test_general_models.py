"""Pieces, leverage and variance processes, on every engine that takes them."""

import numpy as np
import pytest
from agreement import assert_covers, priced
from references import entries, problem_of
from scipy.integrate import solve_ivp
from scipy.special import ndtr

import vi_heston
from vi_heston import InputError, Model
from vi_heston.engines.fourier.characteristic import exponent
from vi_heston.engines.support import applicable_engines

REFERENCES = entries("other_models") | entries("benchop")
CIR = {"drift": "kappa * (theta - variance)", "diffusion": "sigma * sqrt(variance)"}
PIECES = vi_heston.load("piecewise", {"option.exercise": "european"})
PUT = vi_heston.load("feller-violated", {"option.exercise": "european"})


def exact(entry):
    return np.array([point["price"] for point in entry["points"]])


@pytest.mark.parametrize("name", REFERENCES)
def test_reference_prices_at_the_default_tolerance(name):
    entry = REFERENCES[name]
    result = vi_heston.solve(problem_of(entry))
    price, error = np.array([(point.price, point.error) for point in result.points]).T
    assert result.tolerance_met
    assert (np.abs(price - exact(entry)) <= error + entry["uncertainty"]).all()


@pytest.mark.parametrize("name", REFERENCES)
def test_monte_carlo_is_a_second_opinion(name):
    entry = REFERENCES[name]
    problem = problem_of(entry).replace({"at.spot": entry["at"]["spot"][-1]})
    assert_covers(problem, "mc", exact(entry)[-1:], entry["uncertainty"], paths=30_000)


@pytest.mark.parametrize(
    ("name", "engine"), [("european", "fourier"), ("european", "tree"), ("american", "tree")]
)
def test_the_other_engines_take_pieces(name, engine):
    entry = REFERENCES[f"piecewise-{name}"]
    assert_covers(problem_of(entry), engine, exact(entry), entry["uncertainty"], tol=1e-4)


def test_the_tree_refuses_a_sigma_that_it_cannot_follow():
    uneven = PIECES.replace({"model.sigma": [[0.5, 0.6], [1, 0]]})
    assert applicable_engines(uneven) == ["fem", "mc", "fourier"]
    assert_covers(uneven, "fem", priced(uneven, "fourier")[0])


@pytest.mark.parametrize("seed", range(6))
def test_the_exponent_in_pieces_solves_riccati_s_equations(seed):
    """Also where a large sigma follows a small one, and the logarithm leaves its principal branch."""
    rng, p = np.random.default_rng(seed), 0.5 + 1j * np.array([0.3, 3, 10, 40])
    values = rng.uniform([0, 0.01, 0.5, -1], [3, 0.3, 3, 1], (3, 4)) * [
        [1, 1, 1, 1],
        [1, 1, 0.05, 1],
        [0, 1, 0, 1],
    ]
    names, untils = ("kappa", "theta", "sigma", "rho"), [2.0, 4.0, 6.0]
    model = Model(
        rate=0,
        **{name: np.column_stack([untils, column]) for name, column in zip(names, values.T, strict=True)},
    )
    state = np.zeros(8, complex)
    for kappa, theta, sigma, rho in values[::-1]:

        def slopes(_, z, kappa=kappa, theta=theta, sigma=sigma, rho=rho):
            b = z[4:]
            return [
                *kappa * theta * b,
                *sigma**2 * b * b / 2 - (kappa - rho * sigma * p) * b + (p * p - p) / 2,
            ]

        state = solve_ivp(slopes, (0, 2), state, rtol=1e-11, atol=1e-12, method="DOP853").y[:, -1]
    assert exponent(model, p, 0.1, 6.0).value == pytest.approx(state[:4] + 0.1 * state[4:], abs=1e-7)


def test_fourier_s_theta_and_later_times_follow_the_pieces():
    early, here, late = vi_heston.solve(
        PIECES.with_engine("fourier").replace({"at.spot": 100, "at.time": [0.299, 0.3, 0.301]})
    ).points
    assert here.theta == pytest.approx((late.price - early.price) / 0.002, rel=1e-5)
    assert_covers(PIECES.replace({"at.spot": 100, "at.time": 0.3}), "fem", here.price)


@pytest.mark.parametrize("case", ["ikonen-toivanen", "bates", "dividends", "barrier", "bermudan"])
def test_heston_as_formulas_is_heston(case):
    problem = vi_heston.load(case)
    typed = problem.replace({"model.variance_process": CIR, "model.leverage": "1"})
    assert_covers(typed, "fem", *priced(problem, "fem", tol=1e-5, max_unknowns=30_000))


@pytest.mark.parametrize("engine", ["fem", "tree", "mc"])
def test_a_payoff_formula_is_the_payoff(engine):
    put = PUT.replace({"option.exercise": "american"})
    typed = put.replace(
        {"option.type": None, "option.payoff": "max(strike - spot, floor)", "model.parameters.floor": 0}
    )
    assert_covers(typed, engine, *priced(put, "fem"))


@pytest.mark.parametrize("engine", ["fem", "mc"])
@pytest.mark.parametrize(
    "leverage",
    [
        "sqrt(1 + 2 / sqrt(pi) / 0.002 * exp(-((time - 0.1) / 0.002)**2) / 8)",
        "sqrt(1 + 250 * (0.1 < time < 0.101))",
        {
            "times": [0, 0.1, 0.1 + 1 / 88, 0.1 + 2 / 88],
            "spots": [100],
            "values": [[1], [1], [(135**0.5 - 2) / 2], [1]],
        },
    ],
    ids=["bump", "step", "table"],
)
def test_a_short_event_is_not_stepped_over(leverage, engine):
    """Each doubles the variance of the life, or as good as."""
    steady = PUT.replace({"model.sigma": 0, "model.theta": 0.04, "at.variance": 0.04, "model.rate": 0})
    model, times = steady.replace({"model.leverage": leverage}).model, (np.arange(25_000) + 0.5) / 100_000
    variance = 0.04 * np.mean([model.leverage_at(time, 100.0) ** 2 for time in times])
    assert variance > 0.07
    same = steady.replace({"model.theta": variance, "at.variance": variance})
    assert_covers(steady.replace({"model": model}), engine, priced(same, "fourier")[0])


def test_a_step_in_the_leverage_keeps_the_error_inside_its_bar():
    """Lipton and Sepp's two-valued volatility: at the step, a call is worth 2 s1 s2 / (s1 + s2) sqrt(T / 2 pi)."""
    model = {
        "rate": 0,
        "kappa": 0,
        "theta": 0,
        "sigma": 0,
        "rho": 0,
        "leverage": "where(spot < 100, 30, 10) / spot",
    }
    call = {"payoff": "max(spot - 100, 0)", "strike": 97, "maturity": 0.25, "exercise": "european"}
    problem = vi_heston.Problem(model=model, option=call, at={"spot": 100, "variance": 1})
    assert_covers(problem, "fem", 15 * np.sqrt(0.25 / 2 / np.pi), tol=1e-5, max_unknowns=100_000)
    between_lines = problem.replace({"option.payoff": "max(spot - 104, 0)"})
    assert_covers(
        between_lines,
        "fem",
        *priced(between_lines, "fem", cells=[2048, 8], steps=256, extrapolate=True),
        tol=1e-5,
    )


@pytest.mark.parametrize("name", ["sabr", "three-halves"])
@pytest.mark.parametrize("kind", ["put", "call"])
def test_a_payoff_formula_needs_no_thin_tails(name, kind):
    vanilla = vi_heston.load(
        name, {"option.type": kind, "option.exercise": "bermudan", "option.exercise_times": 0.2}
    )
    payoff = f"max({'-' * (kind == 'call')}(strike - spot), 0)"
    assert_covers(
        vanilla.replace({"option.type": None, "option.payoff": payoff}), "fem", *priced(vanilla, "fem")
    )


def test_the_variance_moves_on_after_the_spot_is_absorbed():
    """Under SABR, E[Y] grows at the rate nu^2, and many of these paths end at a spot of 0."""
    problem = vi_heston.load(
        "sabr",
        {"option.type": None, "option.payoff": "variance", "option.exercise": "european", "at.spot": 0.2},
    )
    assert_covers(problem, "fem", 0.25 * np.exp(2 * (0.4**2 - 0.03)))


@pytest.mark.parametrize("cells", [[8, 2], [16, 6], [32, 12]])
def test_a_heavy_tail_is_stable_on_coarse_grids(cells):
    result = vi_heston.solve(vi_heston.load("three-halves", {"cells": cells, "steps": 4}))
    assert 7 < result.points[1].price < 15
    assert result.stats["weight"]["tail_power"] == 5


@pytest.mark.parametrize("name", ["local-stochastic", "three-halves"])
@pytest.mark.parametrize(
    "changes",
    [
        {"model.jumps": {"intensity": 2, "mean": -0.1, "std": 0.1}, "model.cash_dividends": [[0.2, 4]]},
        {"option.barrier": {"lower": 80, "upper": 130, "rebate": 2}},
        {"option.barrier": {"upper": 110, "knock": "in"}},
    ],
    ids=["jumps-and-dividends", "knock-out", "knock-in"],
)
def test_contracts_agree_with_monte_carlo(name, changes):
    problem = vi_heston.load(name, changes | {"option.exercise": "european", "at.spot": 100})
    assert_covers(problem, "mc", *priced(problem, "fem"))


def test_euler_s_scheme_takes_a_hull_white_rate_and_heston_s_model():
    problem = PIECES.replace({"model.short_rate": {"kappa": 0.5, "sigma": 0.1, "rho": 0.4}, "at.spot": 100})
    assert_covers(problem, "mc", *priced(problem, "tree"))
    assert_covers(PUT, "mc", priced(PUT, "fourier")[0], scheme="euler")
    with pytest.raises(InputError, match='must be "euler"'):
        vi_heston.solve(PIECES.with_engine("mc", scheme="alfonsi"))


def test_verify_runs_what_makes_sense_and_says_that_it_is_outside_the_thesis():
    problem = vi_heston.load("local-stochastic", {"tol": 1e-4, "at.spot": 100})
    checks = {check.name: check for check in vi_heston.verify(problem).checks}
    assert all(check.is_outside_thesis and check.status != "fails" for check in checks.values())
    for name in ("complementarity", "optimal-stopping", "early-exercise-premium", "gamma-jump"):
        assert (checks[name].status, checks[name].detail.startswith("outside the thesis")) == ("holds", True)
    assert [checks[name].detail for name in ("garding", "convex", "monotone-in-time")] == [
        "needs Heston's model, with constant parameters",
        "needs a volatility that is free of the spot",
        "needs a model that does not vary in time",
    ]


FLAT = {
    "model": {"rate": 0.03, "kappa": 1, "theta": 0.04, "sigma": 0, "rho": 0},
    "at": {"spot": [90, 100, 115], "variance": 0.04},
}


def paying(payoff, **option):
    return {"option": {"payoff": payoff, "strike": 100, "maturity": 1, "exercise": "european"} | option}


@pytest.mark.parametrize(
    ("payoff", "steps"),
    [
        ("100 * (103 < spot < 103.1)", {103: 100, 103.1: -100}),
        ("1e4 * (abs(spot - 103.025) < 0.005)", {103.02: 1e4, 103.03: -1e4}),
        ("floor(spot / 10)", dict.fromkeys(range(10, 900, 10), 1)),
    ],
)
def test_a_payoff_formulas_steps_are_found_however_close_or_many(payoff, steps):
    for point in vi_heston.solve(vi_heston.Problem(**FLAT | paying(payoff))).points:
        true = np.exp(-0.03) * sum(
            rise * ndtr((np.log(point.spot / level) + 0.01) / 0.2) for level, rise in steps.items()
        )
        assert abs(point.price - true) <= point.error


@pytest.mark.parametrize("nu", [1.6, 3])
def test_a_payoff_that_grows_with_a_heavy_tailed_variance_has_the_tail_in_its_bar(nu):
    model = {
        "rate": 0.03,
        "rho": -0.5,
        "variance_process": {"drift": "0.05 - variance", "diffusion": f"{nu} * variance"},
    }
    problem = vi_heston.Problem(
        **FLAT | paying("100 * variance") | {"model": model, "engine": {"max_unknowns": 10_000}}
    )
    point = vi_heston.solve(problem).points[1]
    assert abs(point.price - 100 * np.exp(-0.03) * (0.05 - 0.01 / np.e)) <= point.error


def test_a_strike_in_pieces_holds_on_its_own_last_date():
    model = FLAT["model"] | {"parameters": {"k": [[0.5, 100], [1, 0]]}}
    scheduled = vi_heston.Problem(
        **FLAT | paying("max(k - spot, 0)", exercise="bermudan", exercise_times=[0.5]) | {"model": model}
    )
    assert vi_heston.solve(scheduled).points[1].price == pytest.approx(
        4.8822, abs=1e-3
    )  # Black and Scholes's.


def test_payoffs_that_no_grid_serves_are_refused_or_warned_of():
    with pytest.raises(InputError, match="exercise_times"):
        vi_heston.Problem(**FLAT | paying("max(100 - spot, 0) * (time == 0.5)", exercise="american"))
    assert (
        "no slope" in vi_heston.solve(vi_heston.Problem(**FLAT | paying("100 * sqrt(variance)"))).warnings[0]
    )


def test_a_heavy_tailed_variance_that_stays_at_zero():
    process = {"drift": "0", "diffusion": "2 * variance"}
    problem = PUT.replace(
        {"model.variance_process": process, "at.variance": 0, "at.spot": 90, "engine.tol": 1e-4}
    )
    (point,) = vi_heston.solve(problem).points
    assert abs(point.price - (100 * np.exp(-0.01) - 90)) <= point.error
