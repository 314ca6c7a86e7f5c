"""Formulas: their values, and how a bad one is refused."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import vi_heston
from vi_heston import InputError, Model
from vi_heston.problem.formula import Formula
from vi_heston.problem.formula_tree import FUNCTIONS, MAX_DEPTH, MAX_LENGTH

PUT = vi_heston.load("feller-violated", {"tol": 1e-3})


def value(text, **named):
    return Formula.parse("f", text).value(named)


def marked(error):
    """The part of the formula that the message underlines."""
    *_, line, mark = str(error.value).split("\n")
    return "".join(letter for letter, sign in zip(line + " ", mark, strict=False) if sign == "^")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x**2 + 1e-1 * x / 4", -8.925),
        ("2**-1**2", 0.5),
        ("1 / 2 + 10**-1", 0.6),
        ("max(1, x, 2) - min(x, 5)", 0),
        ("(x > 2) + (x > 2) + (x <= 2)", 2),
        ("1 < x < 2", 0),
        ("1 < x <= 3 and not x == 2 or 0", 1),
        ("7 if x != 3 else 8", 8),
        ("where(x < 0, log(-x), clip(x, 0, 2))", 2),
        ("cos(pi) + ln(exp(x)) + erf(0.5)", 2 + math.erf(0.5)),
        ("lambda * \u03bd\n  + 1", 11),
        ("9**9**9**9", math.inf),
    ],
)
def test_values(text, expected):
    assert value(text, **{"x": 3.0, "lambda": 2.0, "\u03bd": 5.0}) == pytest.approx(expected)


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if hasattr(math, name) and name != "pow"])
def test_functions_are_the_usual_ones(name):
    assert value(f"{name}(0.3)") == pytest.approx(getattr(math, name)(0.3))


@pytest.mark.parametrize(
    ("text", "cause", "place"),
    [
        ("1 + spto / 100", "unknown name 'spto'.*Did you mean spot", "spto"),
        ("(S / 100)**2", "Did you mean spot", "S"),
        ("1 + sqr(spot)", "unknown function 'sqr'.*Did you mean sqrt", "sqr"),
        ("spot^2", r"Write a power as \*\*", "^"),
        ("2spot", "Write a product", "2s"),
        ("(1 + spot", "brackets do not match", "("),
        ("0,5 * spot", "decimal mark", "0,5 * spot"),
        ("max(spot)", "two or more", "max(spot)"),
        ("sqrt(variance)", "cannot use variance", "variance"),
        ("spot.real", "not arithmetic", "spot.real"),
        ("spot // 2", "not arithmetic", "spot // 2"),
        ("1e999", "too large", "1e999"),
        ("__import__('os')", "cannot hold", "'"),
        ("[x for x in spot]", "cannot hold", "["),
        ("1 # + spot", "cannot hold", "#"),
        ("(" * (MAX_DEPTH + 1) + "1" + ")" * (MAX_DEPTH + 1), "nests more than 100", "("),
        ("-" * (MAX_LENGTH - 1) + "1", "nests more than 100", "-"),
        ("1 + " * MAX_LENGTH + "1", "limit of 2,000", "1"),
    ],
    ids=lambda part: part[:20],
)
def test_a_bad_one_is_refused_at_its_place(text, cause, place):
    with pytest.raises(InputError, match=f"model.leverage .*{cause}") as error:
        PUT.replace({"model.leverage": text})
    assert marked(error) == place


@settings(max_examples=400, derandomize=True, deadline=None)
@given(
    st.lists(
        st.sampled_from([*"()+-*/<>=!.,_ 01e", "**", "spot", "max", "if", "else", "not", "0x"]), max_size=9
    )
)
def test_any_text_has_a_value_or_is_refused(parts):
    try:
        formula = Formula.parse("f", "".join(parts))
    except InputError:
        return
    assert np.asarray(formula.value(dict.fromkeys(formula.names, 2.0))).dtype == float


@pytest.mark.parametrize("engine", ["fem", "mc"])
@pytest.mark.parametrize(
    ("changes", "place"),
    [
        ({"model.leverage": "1 + log(spot - 90) / 9"}, "log(spot - 90)"),
        ({"model.leverage": "1 + (sqrt(0.1 - time) > 0)"}, "sqrt(0.1 - time)"),
        (
            {"model.variance_process": {"drift": "sqrt(0.06 - variance)", "diffusion": "variance"}},
            "sqrt(0.06 - variance)",
        ),
        ({"option.type": None, "option.payoff": "2 * sqrt(100 - spot)"}, "sqrt(100 - spot)"),
    ],
)
def test_a_nan_on_the_domain_is_refused_at_its_place(changes, place, engine):
    with pytest.raises(InputError, match="is not a number for") as error:
        vi_heston.solve(PUT.replace(changes).with_engine(engine))
    assert marked(error) == place


def test_a_payoff_follows_the_numbers_of_its_problem():
    problem = PUT.replace(
        {
            "option.type": None,
            "option.payoff": "strike * cap + rho - spot",
            "model.parameters.cap": [[0.1, 2], [1, 3]],
        }
    )
    changed = pickle.loads(pickle.dumps(problem.replace({"model.rho": 0.5, "option.strike": 90})))
    assert [changed.option.payoff_at(time, 10, 0) for time in (0, 0.2)] == [170.5, 260.5]
    assert vi_heston.Problem.from_dict(problem.to_dict()) == problem
    with pytest.raises(InputError, match=r"option\.payoff has the unknown name 'cap'"):
        problem.replace({"model.parameters": None})


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"theta": [[0.5, 0.04], [0.2, 0.05]]}, "model.theta = .* increasing times"),
        ({"rho": [[0.5, -0.5], [1, -1.5]]}, "model.rho = .* between -1 and 1"),
        ({"sigma": [0.3, 0.4]}, "model.sigma = .* pieces"),
        ({"sigma": []}, "model.sigma = .* pieces"),
        ({"parameters": {"spot": 1}}, "has a meaning already"),
        ({"parameters": {"a b": 1}}, "not a name"),
        ({"parameters": {"nu": "high"}}, "model.parameters = "),
        ({"variance_process": {"drift": "0"}}, "diffusion is missing"),
        ({"variance_process": {"drift": "spot", "diffusion": 0}}, "cannot use spot"),
        ({"leverage": "1 + rate", "rate": [[1, 0.01], [2, 0.02]]}, "is a curve"),
        ({"leverage": True}, "model.leverage = true"),
        ({"levrage": "1"}, "Did you mean model.leverage"),
        ({"leverage": "1", "kappa": None}, "model.kappa is missing"),
    ],
)
def test_a_bad_model_table_is_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        Model(**PUT.to_dict()["model"] | changes)
