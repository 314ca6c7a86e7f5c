"""A user's own claims: true ones hold, false ones fail at the right place, and a search finds a small corner."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from launch import command

import vi_heston
from vi_heston import InputError
from vi_heston.analysis.claims.claim import Claim, Measured
from vi_heston.analysis.claims.price_terms import PriceTerms
from vi_heston.analysis.claims.samples import Samples
from vi_heston.analysis.claims.verdict import check_claim
from vi_heston.analysis.theorems.evidence import Evidence

PUT = vi_heston.load("feller-violated", {"engine.tol": 1e-4, "engine.max_unknowns": 20_000})
TRUE = [
    *("u >= payoff", "european <= u", "u_ss >= 0", "u_y >= 0", "u_t <= 0", "abs(u_s) <= 1"),
    *("u - european <= strike * (1 - exp(-rate * (maturity - time)))", "b < strike", "b_t >= 0", "b_y < 0"),
    "where(spot < b - 1, u - payoff, 0) <= 0",
]
FALSE = [
    "u_yy <= 0",
    "u_sy >= 0",
    "u <= european + 0.5",
    "u > payoff",
    "b >= 0.9 * strike",
    "b_t <= 20",
    "kappa >= 2",
    "b <= 0.998 * strike",
    "u_ss <= 5",
    "b_t <= 2000",
    "log(u - payoff) > -50",
]


@cache
def verified():
    return vi_heston.verify(PUT, claims=TRUE + FALSE, theorems=False)


@pytest.mark.parametrize("text", TRUE + FALSE)
def test_true_claims_hold_and_false_ones_fail(text):
    (check,) = (check for check in verified().checks if check.name == text)
    assert check.status == ("holds" if text in TRUE else "fails"), check
    assert {"time", "variance"} <= check.where.keys()


def test_a_failure_names_its_worst_point_and_is_refined_there():
    check = next(check for check in verified().checks if check.name == "u <= european + 0.5")
    # Deep in the money the premium is the interest on the strike, less a call that is almost worthless.
    assert check.measured == pytest.approx(100 * -np.expm1(-0.01) - 0.5, abs=1e-3)
    assert (check.where["time"], check.where["spot"] < 80, "refined there" in check.detail) == (0, True, True)


def evidence_with(change):
    boundary = verified().boundary
    surface = boundary.result.surface
    fields = tuple(replace(f, values=change(f.values, f.spots, f.variances[:, None])) for f in surface.fields)
    return Evidence(
        PUT, replace(boundary, result=replace(boundary.result, surface=replace(surface, fields=fields)))
    )


def test_a_violation_that_finer_solves_do_not_bear_out_is_no_failure():
    spoilt = evidence_with(lambda u, s, y: u - 3 * np.exp(-(((s - 115) / 8) ** 2)))
    claim = Claim("u_ss >= 0")
    violation = claim.violation(*next(Samples(spoilt).of(claim.names))[:2])
    assert np.nanmax(violation.value - 3 * violation.error) > 0
    assert check_claim(claim, Samples(spoilt)).status == "inconclusive"


def test_the_derivatives_are_fouriers_within_their_bars():
    european = PUT.replace({"option.exercise": "european"})
    spots, variance, step = np.array([92.0, 100.0, 109.0]), 0.04, 1e-4
    at = {"engine": {"name": "fourier"}, "at.spot": spots, "at.variance": variance + step * np.arange(-1, 2)}
    frame = vi_heston.solve(european.replace(at)).to_frame()
    price, delta, gamma, theta = (
        frame[name].to_numpy().reshape(3, 3) for name in ("price", "delta", "gamma", "theta")
    )
    truths = {"u": price[1], "u_t": theta[1], "u_s": delta[1], "u_ss": gamma[1]}
    truths |= {"u_y": (price[2] - price[0]) / (2 * step), "u_sy": (delta[2] - delta[0]) / (2 * step)}
    truths["u_yy"] = (price[2] - 2 * price[1] + price[0]) / step**2
    surface = vi_heston.solve(european.replace({"engine.tol": 1e-5})).surface
    for name, (value, error) in (
        PriceTerms(surface, 0, spots, np.full(3, variance)).measure(list(truths)).items()
    ):
        assert (np.abs(value - truths[name]) <= error).all(), name
        assert error.max() <= 0.1 * np.abs(truths[name]).max(), name


def test_a_strict_claim_on_a_tie_is_inconclusive():
    spot = verified().boundary.intervals[0].upper
    text = f"where(time == 0 and variance == 0.0348, b, 0) < {spot + 1e-3}"
    assert (
        vi_heston.verify(PUT.replace({"engine.max_unknowns": 4000}), claims=text, theorems=False)
        .checks[0]
        .status
        == "inconclusive"
    )


def test_a_claim_with_nothing_to_measure_is_inconclusive():
    (check,) = vi_heston.verify(PUT.replace({"model.rate": 0}), claims="b <= strike", theorems=False).checks
    assert (check.status, check.where, check.to_dict()["where"]) == ("inconclusive", None, None)


def test_errors_add_up_through_the_formula():
    one = np.ones(1)
    value, error, _ = Claim("2 * u >= u_s**2").violation(
        {}, {"u": Measured(one, 0.1 * one), "u_s": Measured(3 * one, 0.5 * one)}
    )
    assert (value[0], error[0]) == pytest.approx((7, 0.2 + 3.25))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("u_yy", "not an inequality"),
        ("u == payoff", "not an inequality"),
        ("0 <= u <= strike", "more than one comparison"),
        ("u >= 0 and u <= strike", "more than one comparison"),
        ("u_xx >= 0", "unknown name 'u_xx'"),
        ("u >= ", "cannot be read"),
        ("u^2 >= 0", "Write a power"),
    ],
)
def test_a_bad_claim_is_refused_with_its_cause(text, words):
    with pytest.raises(InputError, match=words):
        vi_heston.verify(PUT, claims=[text])


def test_a_claim_that_does_not_suit_the_problem_is_refused():
    with pytest.raises(InputError, match="no exercise boundary"):
        vi_heston.verify(PUT.replace({"option.exercise": "european"}), claims="b < strike")
    with pytest.raises(InputError, match="number of that name"):
        vi_heston.verify(
            PUT.replace({"model.parameters": {"b": 0.1}, "model.leverage": "1 + b"}), claims="b < strike"
        )
    with pytest.raises(InputError, match="nothing to check"):
        vi_heston.verify(PUT, theorems=False)


def test_claims_stand_beside_the_theorems_and_are_saved(tmp_path):
    settings = ("--set", "tol=1e-3", "--set", "max_unknowns=4000", "--set", "exercise=european")
    done = command(
        "verify", "feller-violated", *settings, "--claim", "u_s >= -0.5", "--json", "--out", tmp_path
    )
    *theorems, claim = json.loads(done.stdout)["checks"]
    assert (done.returncode, claim["name"], claim["status"], len(theorems)) == (1, "u_s >= -0.5", "fails", 29)
    assert vi_heston.load_run(tmp_path).verification.checks[-1].where == claim["where"]
    assert "u_s &gt;= -0.5" in vi_heston.report(tmp_path).read_text()


# A European put is worth at least its payoff where the rate is at most 0 and the yield at least 0.
CORNER = ("--claim", "u >= payoff", "--no-theorems", "--set", "exercise=european", "--set", "tol=1e-4")


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_search_finds_a_small_corner_and_writes_its_problem(ranks, tmp_path):
    vary = ("--vary", "model.rate=-0.04,-0.02,0.001", "--vary", "model.dividend=0:0.04:0.02")
    done = command("verify", "feller-violated", *CORNER, *vary, "--json", ranks=ranks, cwd=tmp_path)
    cases = json.loads(done.stdout)["cases"]
    (found,) = (case for case in cases if case["checks"][0]["status"] != "holds")
    assert (done.returncode, len(cases), found["checks"][0]["status"]) == (1, 9, "fails")
    assert found["changes"] == {"model.rate": 0.001, "model.dividend": 0}
    (path,) = tmp_path.glob("counterexamples/*.toml")
    assert path == tmp_path / found["files"]["u >= payoff"]
    (point,) = vi_heston.solve(vi_heston.load(path, {"engine.name": "fourier", "tol": 1e-9})).points
    assert 100 - point.spot - point.price == pytest.approx(found["checks"][0]["measured"], abs=1e-3)


def test_a_search_is_stored_and_keeps_a_case_that_cannot_be_solved(tmp_path):
    problem = PUT.replace({"option.exercise": "european"})
    search = {
        "vary": {"model.rho": [0, 2], "model.rate": [0, 0.04]},
        "claims": "u >= payoff",
        "theorems": False,
    }
    found = vi_heston.search(problem, out=tmp_path, **search)
    assert [case.status for case in found.cases] == ["ok", "ok", "invalid", "invalid"]
    (counterexample,) = found.counterexamples
    assert vi_heston.load(found.cases[1].files["u >= payoff"]) == counterexample.problem
    assert list(found.to_frame()["status"]) == ["holds", "fails", "invalid", "invalid"]
    assert "Checks that do not hold" in vi_heston.report(tmp_path).read_text()
    with pytest.raises(InputError, match="already holds a search"):
        vi_heston.search(problem, out=tmp_path, **search)


def test_the_search_runs_the_theorems_too():
    problem = PUT.replace({"option.exercise": "european", "engine.tol": 1e-3})
    (case,) = vi_heston.search(problem, {"model.rho": [0.3]}).cases
    assert {check.name: check.status for check in case.checks}["convex"] == "holds"


def test_a_claim_on_the_boundary_is_tested_for_every_region_and_where_one_closes():
    loose = {"engine.tol": 1e-3, "engine.max_unknowns": 8000}
    (check,) = vi_heston.verify(vi_heston.load("straddle", loose), claims="b < strike", theorems=False).checks
    assert (check.status, "region 2" in check.detail) == ("fails", True)
    # The forward rate turns negative, and backwards from there the region comes up from 0.
    falling = PUT.replace({"model.rate": [[0.1, 0.06], [0.25, 0.01]]})
    assert vi_heston.verify(falling, claims="b >= 80", theorems=False).checks[0].status == "fails"


def test_an_identity_holds():
    european = PUT.replace({"option.exercise": "european"})
    assert (
        vi_heston.verify(european, claims="abs(u - european) <= 0", theorems=False).checks[0].status
        == "holds"
    )
