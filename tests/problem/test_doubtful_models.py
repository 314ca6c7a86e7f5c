"""Formulas and models that would be priced wrongly are refused, or warned of, by their cause."""

import numpy as np
import pytest

import vi_heston
from vi_heston import InputError
from vi_heston.problem.soundness import check_model
from vi_heston.problem.unit_warnings import unit_warnings


def problem(key, text, **changes):
    kind = {"option.type": None} if key == "payoff" else {}
    return vi_heston.load(
        "feller-violated", kind | {key if key == "payoff" else f"model.{key}": text} | changes
    )


@pytest.mark.parametrize(
    ("key", "text", "cause"),
    [
        ("leverage", "max(0,5, 100/spot)", "0,5 may be one number"),
        ("leverage", "min(1,5,100/spot)", "1,5 may be one number"),
        ("payoff", "max(spot - 1,000, 0)", "1,000 may be one number"),
        ("leverage", "sqrt(0,5)", "decimal mark is a point"),
        ("payoff", "1 / (spot - 93)", "pole at spot 93,"),
        ("payoff", "max(100 - spot, 0) + 1e-6 * (spot - 93.3)**-2", r"pole at spot 93\.3,"),
        ("payoff", "-log(abs(spot - 104))", "pole at spot 104,"),
        ("payoff", "-abs(spot - 104)**-0.5", "pole at spot 104,"),
        ("leverage", "max(0,5*spot/100,100/spot)", "0,5 may be one number"),
        ("leverage", "min(1,5*100/spot,2*spot/100)", "1,5 may be one number"),
        ("payoff", "max(spot - 100,5, 0)", "100,5 may be one number"),
        ("payoff", "tan(spot / 60)", r"pole at spot 94\.24"),
        ("payoff", "spot / (time - 0.1)", r"pole at time 0\.1,"),
        ("payoff", "spot / (variance - 0.07)", r"pole at variance 0\.07,"),
        (
            "payoff",
            lambda time, spot, variance: 1 / (spot - 93.3 + 1e-300),
            r"without bound at the spot 93\.3",
        ),
        ("leverage", "1 + 0.01 / abs(spot - 93)", "pole at spot 93,"),
        ("payoff", "floor(spot * 400)", "more than 1,000 steps"),
        ("leverage", "exp(spot)", "at the spot 110.*far too large"),
        ("payoff", "\u03ba * spot", "write kappa"),
        ("payoff", "spot\u00b2", r"as in \*\*2"),
    ],
)
def test_refused(key, text, cause):
    with pytest.raises(InputError, match=cause):
        vi_heston.solve(problem(key, text))


@pytest.mark.parametrize(
    ("text", "changes"),
    [
        ("max(spot-100,0)", {}),
        ("max(spot-100,100-spot,0)", {}),
        ("max(0, 5, spot)", {}),
        ("min(1 / abs(spot - 93), 5)", {}),
        ("sin(spot - 93) / (spot - 93)", {}),
        ("abs(spot - 93)**0.25", {}),
        ("abs(spot - 93) / (spot - 93)", {}),
        ("1 / ((spot - 93)**2 + 1e-6)", {}),
        ("1 / spot + log(spot)", {}),
        ("1 / (spot - 80)", {"option.barrier.lower": 85}),
        ("spot / (time - 0.1)", {"exercise": "european"}),
        ("floor(spot)", {}),
        ("log(abs(spot - 90))", {}),
        ("-log(abs(spot - 90))", {"exercise": "european"}),
        (lambda time, spot, variance: np.where(spot > 93, 1.0, np.sqrt(np.abs(spot - 90))), {}),
    ],
)
def test_their_harmless_neighbours_are_not(text, changes):
    assert check_model(problem("payoff", text, **changes)) == ([], {})


def test_a_leverage_in_percent_or_as_a_volatility_draws_a_warning():
    assert "divide it by 100" in unit_warnings(problem("leverage", "100 * (spot / 100)**-0.3"))[0]
    assert "local volatilities" in unit_warnings(problem("leverage", "0.25"))[0]
    sabr = problem("leverage", "spot**-0.5", variance=4)
    assert unit_warnings(sabr) + unit_warnings(vi_heston.load("sabr")) == []
    assert check_model(sabr)[1]["starting_volatility"] == pytest.approx(2 / 95**0.5)


@pytest.mark.parametrize(
    ("changes", "kind"),
    [
        ({"model.regimes": [1, 2]}, "regime switching"),
        ({"model.transition_matrix": [[1, 0], [0, 1]]}, "regime switching"),
        ({"model.jumps.variance_mean": 0.05}, "jumps in the variance"),
        ({"model.variance_process.jumps": {"mean": 0.05}}, "jumps in the variance"),
        ({"model.jumps.law": "CGMY"}, "Levy process"),
        ({"model.name": "Variance Gamma"}, "Levy process"),
        ({"model.type": "svjj"}, "jumps in the variance"),
        ({"model": {"type": "SVCJ"}}, "jumps in the variance"),
        ({"model.hurst": 0.1}, "rough volatility"),
    ],
)
def test_a_model_that_we_lack_is_called_unsupported(changes, kind):
    with pytest.raises(InputError, match=f"{kind}.*which is not supported"):
        vi_heston.load("bates", changes)


def test_only_whole_words_name_such_a_model():
    with pytest.raises(InputError, match="through = 1 is not a known key"):
        vi_heston.load("bates", {"model.through": 1})
    with pytest.raises(InputError, match="rough volatility, which is not supported"):
        vi_heston.quotes("unread.csv", changes={"model.name": "rough heston"})


@pytest.mark.parametrize(
    ("key", "text", "value", "reading"),
    [
        ("payoff", "max(0,90-spot, spot-110)", 10, "max(0, 90-spot, spot-110), with 3 arguments"),
        ("payoff", "max(0,1.1*spot-100, 90-spot)", 10, None),
        ("leverage", "min(2,1*spot/80,400/spot)", 1, "min(2, 1*spot/80, 400/spot), with 3 arguments"),
    ],
)
def test_a_comma_with_a_natural_reading_parts_arguments(key, text, value, reading):
    doubtful = problem(key, text)
    check_model(doubtful)
    formula = doubtful.option.payoff if key == "payoff" else doubtful.model.leverage
    assert formula.value({"spot": np.array(80.0)}) == value
    assert [reading in warning for warning in unit_warnings(doubtful)] == [True] * bool(reading)
