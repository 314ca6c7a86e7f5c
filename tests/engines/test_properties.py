"""No-arbitrage properties over wide, seeded ranges of parameters.

A bar is an estimate: what it promises at every point is that it is not exceeded threefold.
"""

import numpy as np
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from raw_fields import below_payoff, beyond_bounds_and_shape

import vi_heston

QUICK = settings(max_examples=15, deadline=None, derandomize=True, database=None, phases=[Phase.generate])
COARSE = {"tol": 1e-3, "max_unknowns": 5000}


def log_uniform(low, high):
    return st.floats(np.log(low), np.log(high)).map(np.exp)


JUMPS = st.one_of(
    st.none(),
    st.fixed_dictionaries(
        {"intensity": log_uniform(0.05, 30), "mean": st.floats(-0.4, 0.2), "std": st.floats(0, 0.3)}
    ),
)


@st.composite
def problems(draw):
    strike, maturity = draw(log_uniform(1e-2, 1e4)), draw(log_uniform(1 / 365, 20))
    model = {
        "rate": draw(st.floats(-0.05, 0.2)),
        "dividend": draw(st.floats(-0.05, 0.2)),
        "kappa": draw(log_uniform(0.05, 20)),
        "theta": draw(log_uniform(0.002, 0.8)),
        "sigma": draw(st.one_of(log_uniform(1e-3, 3), st.just(0))),
        "rho": draw(st.floats(-0.99, 0.99)),
        "jumps": draw(JUMPS),
    }
    option = {"type": draw(st.sampled_from(["put", "call"])), "strike": strike, "maturity": maturity}
    at = {"spot": strike * np.array([0.3, 0.9, 1, 1.05, 3]), "variance": draw(st.floats(0, 0.8))}
    return vi_heston.Problem(model=model, option=option, at=at, engine=COARSE)


def columns(result):
    return np.array([(point.price, point.error, point.gamma) for point in result.points], dtype=float).T


def priced(problem):
    return columns(vi_heston.solve(problem))


@QUICK
@given(problems())
def test_american_is_at_least_bermudan_is_at_least_european_is_fourier(problem):
    option = problem.option
    dates = [option.maturity / 3, option.maturity * 0.8]
    bermudan = problem.replace({"option.exercise": "bermudan", "option.exercise_times": dates})
    european = problem.replace({"option.exercise": "european"})
    results = [vi_heston.solve(each) for each in (problem, bermudan, european)]
    (a, a_error, _), (b, b_error, _), (e, e_error, _) = map(columns, results)
    exact = priced(european.replace({"engine": {"name": "fourier"}}))[0]
    assert np.isfinite([a, b, e, a_error, b_error, e_error]).all()
    assert (np.abs(e - exact) <= 3 * e_error + 1e-9 * option.strike).all()
    assert (b - a <= 3 * (a_error + b_error)).all()
    assert (e - b <= 3 * (b_error + e_error)).all()
    assert below_payoff(results[0]) <= 1
    for result in (results[0], results[2]):
        ratios = beyond_bounds_and_shape(result)
        assert max(ratios.values()) <= 3, ratios


@settings(QUICK, max_examples=6)
@given(problems())
def test_the_tree_agrees_with_finite_elements_on_american_prices(problem):
    fem, fem_error, _ = priced(problem)
    tree, tree_error, _ = priced(problem.replace({"engine": {"name": "tree", "tol": 1e-2}}))
    assert (np.abs(fem - tree) <= 3 * (fem_error + tree_error) + 1e-9 * problem.option.strike).all()
