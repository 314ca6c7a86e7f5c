"""What a problem accepts, and what it says when it refuses."""

import json
import math

import numpy as np
import pytest
from pydantic import ValidationError

from vi_heston import InputError, Problem
from vi_heston.cases import case_names
from vi_heston.io.input.problem_file import load
from vi_heston.problem.unit_warnings import unit_warnings

PUT = load("ikonen-toivanen")
KOU = {"law": "kou", "intensity": 1, "p_up": 0.3, "decay_up": 20, "decay_down": 10}


@pytest.mark.parametrize(
    ("key", "value", "allowed"),
    [
        ("model.rho", 3, "between -1 and 1"),
        ("model.rho", -1.001, "between -1 and 1"),
        ("model.kappa", -1, "from 0"),
        ("model.theta", -0.04, "from 0"),
        ("model.sigma", True, "from 0 to 100"),
        ("model.rate", "high", "zero curve"),
        ("model.rate", [[1, 0.02], [0.5, 0.03]], "increasing times"),
        ("model.rate", [], "zero curve"),
        ("model.cash_dividends", [[0.1, -1]], "amounts >= 0"),
        ("option.type", "straddle", '"put" or "call"'),
        ("option.exercise", "asian", '"bermudan"'),
        ("option.strike", 0, "above 0"),
        ("option.maturity", -1, "years"),
        ("option.exercise_times", [0.1], '"bermudan"'),
        ("option.maturity", 1e-9, "0, or from 1e-8"),
        ("option.exercise_start", 0.3, "option.maturity = 0.25"),
        ("option.barrier", 13, "a table"),
        ("at.variance", -0.04, "from 0 to 100"),
        ("at.spot", [], "above 0"),
        ("at.spot", [1e12], "factor of 1e8"),
        ("at.time", [0.3], "option.maturity = 0.25"),
        ("engine.name", "quantlib", '"fem"'),
        ("engine.steps", 2.5, "whole number"),
        ("engine.paths", 10**11, "ten billion"),
        ("engine.cells", [100], "[nx, ny]"),
        ("format", 2, "later vi-heston"),
    ],
)
def test_a_bad_value_is_named_with_what_is_allowed(key, value, allowed):
    with pytest.raises(InputError) as refusal:
        PUT.replace({key: value})
    assert str(refusal.value).startswith(f"{key} = ")
    assert allowed in str(refusal.value)


@pytest.mark.parametrize(
    "value", [math.nan, math.inf, -math.inf, 10**400], ids=["nan", "inf", "-inf", "huge"]
)
@pytest.mark.parametrize(
    "key", ["model.rate", "model.rho", "model.sigma", "option.strike", "at.spot", "at.variance", "engine.mu"]
)
def test_no_number_may_be_nan_or_infinite(key, value):
    with pytest.raises(InputError, match=f"^{key} = "):
        PUT.replace({key: value})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model.kapa": 5, "model.kappa": None}, "Did you mean model.kappa"),
        ({"modle.rho": 0}, "Did you mean model"),
        ({"model.rho": None}, "model.rho is missing"),
        ({"at": None}, "at is missing"),
        ({"option.type": None}, "option.type is missing"),
        ({"option.payoff": [[0, 1], [1, 0]]}, "left out when option.payoff is given"),
        ({"option.exercise": "bermudan"}, "option.exercise_times is missing"),
        ({"option.barrier": {"lower": 12, "upper": 9}}, "above option.barrier.lower"),
        ({"option.barrier": {"lower": 8, "knock": "on"}}, '"out" or "in"'),
        ({"option.exercise": "european", "option.exercise_start": 0.1}, "left out unless"),
        ({"option.type": None, "option.payoff": [[5, 0], [5, 1], [5, 2]]}, "twice for a step"),
        ({"option.type": None, "option.payoff": [[0, 0], [0, 1], [5, 2]]}, "twice for a step"),
        ({"model.jumps": {"intensity": 1, "mean": 0}}, "model.jumps.std is missing"),
        ({"model.jumps": KOU | {"std": 0.1}}, "model.jumps.std = 0.1 is not allowed"),
        ({"model.jumps": KOU | {"decay_up": 1}}, "finite mean"),
        ({"model.rho": 0.8, "model.short_rate": {"kappa": 1, "sigma": 0.1, "rho": 0.7}}, "at most 0.6"),
        ({"engine.name": "tree", "engine.scheme": "alfonsi"}, '"centred" or "upwind"'),
        ({"at.spot": np.arange(1, 1002), "at.variance": np.linspace(0, 1, 1000)}, "the limit is 1,000,000"),
        ({"model.rho.x": 1}, "is not a table"),
    ],
)
def test_keys_are_checked_together(changes, message):
    with pytest.raises(InputError, match=message):
        PUT.replace(changes)


def test_a_problem_is_frozen_and_replace_copies_it():
    with pytest.raises(ValidationError):
        PUT.model.rho = 0.5
    changed = PUT.replace({"model.rho": np.float64(-0.5), "at.spot": np.array([9.0, 11.0])})
    assert (changed.model.rho, changed.at.spot, PUT.model.rho) == (-0.5, (9, 11), 0.1)


@pytest.mark.parametrize("name", case_names())
def test_each_case_survives_json_and_has_no_slip(name):
    problem = load(name)
    assert Problem.from_dict(json.loads(json.dumps(problem.to_dict()))) == problem
    assert unit_warnings(problem) == []


@pytest.mark.parametrize(
    ("key", "value", "advice"),
    [
        ("model.rate", 5, "write 0.05"),
        ("model.rate", [[0, 0.01], [1, -2]], "write -0.02"),
        ("model.dividend", 2, "write 0.02"),
        ("model.sigma", 40, "write 0.4"),
        ("model.theta", 4, "for a variance of 4%, write 0.04"),
        ("at.variance", 20, "a volatility of 20%, write 0.04"),
        ("at.variance", 0.4, "write 0.16"),
        ("option.maturity", 73, "write 0.2"),
        ("at.spot", 1000, "same unit"),
    ],
)
def test_a_slip_of_units_is_pointed_out(key, value, advice):
    (slip,) = unit_warnings(PUT.replace({key: value}))
    assert slip.startswith(key)
    assert advice in slip
