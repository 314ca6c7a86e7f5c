"""Fits recover the model that made their quotes, and say how far to trust them."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from fit_recovery import random_market, tree_chain
from launch import ROOT, command, command_json

import vi_heston
from vi_heston import InputError, Problem, SolveError
from vi_heston.market import search

HESTON = {"kappa": 1.7, "theta": 0.07, "sigma": 0.5, "rho": -0.6}
TRUTH = HESTON | {"variance": 0.05}
MARKET = {"rate": 0.04, "dividend": 0.02}


def priced(
    model, maturities=(0.15, 0.5, 1.5), exercise="european", engine="fourier", strikes=range(80, 125, 5)
):
    options = [
        {"type": "put" if k < 101 else "call", "exercise": exercise, "strike": k, "maturity": t}
        for t in maturities
        for k in strikes
    ]
    problems = (
        Problem(model=model, option=o, at={"spot": 100, "variance": 0.05}, engine={"name": engine})
        for o in options
    )
    return pd.DataFrame(options).assign(
        price=[vi_heston.solve(problem).points[0].price for problem in problems]
    )


@cache
def european():
    return priced(MARKET | HESTON)


def fit(chain, changes=MARKET, **settings):
    return vi_heston.calibrate(chain, spot=100, changes=changes, **settings)


@pytest.mark.parametrize("seed", [2, 3], ids=["yield", "cash"])
def test_american_quotes_from_the_tree_give_back_their_model(seed):
    given, truth = random_market(seed)
    chain = tree_chain(given, truth, 1e-4)
    found = fit(chain, given)
    assert found.parameters == pytest.approx(truth, rel=0.01)
    assert found.short_cut != pytest.approx(truth, rel=0.01)
    for row in found.quotes[-8::3]:
        alone = vi_heston.solve(
            found.problem.replace(
                {key: row[key[7:]] for key in ("option.type", "option.strike", "option.maturity")}
            )
        )
        assert abs(row["price"] - alone.points[0].price) <= row["error"] + alone.points[0].error


def test_the_yield_can_be_fitted():
    chain = priced(MARKET | HESTON, exercise="american", engine="tree", strikes=range(85, 120, 10))
    assert fit(chain, {"rate": 0.04}, fit_also=["model.dividend"]).parameters == pytest.approx(
        {"dividend": 0.02} | TRUTH, rel=0.01
    )


@pytest.mark.parametrize("dividend", [0.02, 0.03])
def test_a_wrong_yield_still_settles(tmp_path, dividend):
    page = (ROOT / "docs" / "calibration.md").read_text()
    (file := tmp_path / "chain.csv").write_text(page.split("```csv\n")[1].split("```")[0])
    found = vi_heston.calibrate(file, changes={"rate": 0.04, "dividend": dividend})
    assert found.stats["sum_of_squares"] < 700


def test_bates_and_pieces():
    jumps = {"intensity": 0.4, "mean": -0.2, "std": 0.1}
    found = fit(priced(MARKET | HESTON | {"jumps": jumps}, (0.05, 0.2, 0.6, 1.5)), start="bates")
    assert found.parameters == pytest.approx(
        TRUTH | {f"jumps.{key}": value for key, value in jumps.items()}, rel=1e-3
    )
    chain = priced(MARKET | HESTON | {"theta": [[0.5, 0.03], [2, 0.09]]})
    found = fit(chain, MARKET | {"theta": [[0.5, 0.05], [2, 0.05]]}, fit_also=["theta"])
    assert [found.parameters[name] for name in ("theta[0]", "theta[1]")] == pytest.approx(
        [0.03, 0.09], rel=1e-3
    )


def test_a_formula_model(tmp_path):
    (start := tmp_path / "start.toml").write_text(
        "model = { rate = 0.04, dividend = 0.02, parameters = { level = 0.04, nu = 0.3 }, variance_process = "
        '{ drift = "1.7 * (level - variance)", diffusion = "nu * sqrt(variance)" } }'
    )
    found = fit(european(), {}, start=start)
    assert found.parameters == pytest.approx(
        {"parameters.level": 0.07, "parameters.nu": 0.5, "rho": -0.6, "variance": 0.05}, rel=0.005
    )


def test_standard_errors_cover_as_they_claim_even_if_the_weights_are_wrong():
    rng, chain, scores = np.random.default_rng(0), european(), []
    for _ in range(40):
        found = fit(chain.assign(price=chain.price * rng.normal(1, 0.01, len(chain))))
        scores += [
            abs(value - TRUTH[name]) / found.standard_errors[name] for name, value in found.parameters.items()
        ]
    assert 0.6 < np.mean(np.array(scores) < 1) < 0.85
    assert np.mean(np.array(scores) < 2) > 0.9


def test_fixed_keys_bounds_and_what_the_quotes_leave_open():
    found = fit(european(), MARKET | {"kappa": 3}, bounds={"model.rho": (-0.4, 0)})
    assert (found.problem.model.kappa, found.problem.model.rho) == (3, pytest.approx(-0.4))
    assert (found.on_bounds, found.standard_errors["rho"], "kappa" in found.parameters) == (
        ["rho"],
        None,
        False,
    )
    one_expiry = european().query("maturity == 0.15")
    found = fit(one_expiry.assign(price=one_expiry.price.round(2)))
    assert {"kappa", "theta"} & {*found.undetermined, *found.on_bounds}
    assert found.warnings


def test_a_poor_fit_says_so_and_an_unfinished_one_fails(monkeypatch):
    zigzag = european().drop(columns="price").assign(iv=np.resize([0.2, 0.5], 27))
    assert "the fit is poor" in " ".join(fit(zigzag).warnings)
    monkeypatch.setattr(search, "_MAX_ROUNDS", 1)
    with pytest.raises(SolveError, match="did not settle"):
        fit(european().assign(exercise="american"))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"changes": {}}, "model.rate is not given"),
        ({"changes": {}, "start": "bates"}, "model.rate is not given"),
        ({"weights": "spread"}, "a bid and an ask"),
        ({"fit_also": ["model.nu"]}, "cannot be fitted"),
        ({"bounds": {"kappa": (3, 1)}}, "a lower number and a higher one"),
        ({"bounds": {"rate": (0, 1)}}, "is not fitted"),
        ({"changes": MARKET | TRUTH}, "nothing is left"),
    ],
)
def test_refusals(settings, cause):
    with pytest.raises(InputError, match=cause):
        fit(european(), **settings)


def test_too_few_quotes():
    with pytest.raises(InputError, match="too few"):
        fit(european()[:5])


def test_from_a_file_to_a_fit_a_price_and_a_report(tmp_path):
    chain = priced(MARKET | HESTON, (73 / 365, 1), "american", "tree", range(85, 120, 5))
    chain = chain.assign(
        expiry=np.where(chain.maturity < 1, "2026-03-02", "2026-12-19"),
        bid=chain.price - 0.02,
        ask=chain.price + 0.02,
    )
    chain.drop(columns=["price", "maturity"]).to_csv(file := tmp_path / "chain.csv", index=False)
    line = (
        "calibrate",
        file,
        "--spot",
        100,
        "--date",
        "2025-12-19",
        "--set",
        "model.rate=0.04",
        "--set",
        "model.dividend=0.02",
    )
    found = command_json(*line, "--out", tmp_path / "fit", ranks=2)
    assert {key: found["model"][key] for key in HESTON} | {"variance": found["variance"]} == pytest.approx(
        TRUTH, rel=0.01
    )
    assert all(abs(row["residual"]) < row["spread"] / 2 for row in found["quotes"])
    (point,) = command_json("price", tmp_path / "fit" / "problem.toml")["points"]
    assert point["price"] == pytest.approx(
        chain.query("maturity == 1 and strike == 100").price.item(), abs=0.01
    )
    assert 'alt="Implied volatilities' in vi_heston.report(tmp_path / "fit").read_text()
    again = command(*line, "--out", tmp_path / "fit")
    assert (again.returncode, "already holds a fit" in again.stderr) == (2, True)
