"""Batches: shared solves give each contract's own price, and no bad row costs another."""

import csv
import io
import json

import numpy as np
import pytest

from vi_heston import InputError, Problem, SolveError, solve
from vi_heston.analysis.studies import batch_groups
from vi_heston.analysis.studies import batch_pricing as pricing
from vi_heston.io.studies import batch

MODEL = {"rate": 0.05, "dividend": 0.02, "kappa": 2, "theta": 0.04, "sigma": 0.4, "rho": -0.6}
ROW = MODEL | {"type": "put", "strike": 100, "maturity": 0.5, "spot": 100, "variance": 0.04}
FOURIER = {"engine.name": "fourier", "option.exercise": "european"}
COARSE = {"engine.tol": 3e-4}


@pytest.fixture
def priced(tmp_path):
    def price(differences, changes=FOURIER):
        rows = [ROW | difference for difference in differences]
        with open(tmp_path / "book.csv", "w", newline="") as file:
            writer = csv.DictWriter(file, list(dict.fromkeys(name for row in rows for name in row)))
            writer.writeheader()
            writer.writerows(rows)
        return batch(tmp_path / "book.csv", changes=changes)

    return price


def alone(difference, changes):
    row = ROW | difference
    tables = {"model": MODEL, "option": ("type", "strike", "maturity"), "at": ("spot", "variance")}
    problem = Problem(**{table: {key: row[key] for key in keys} for table, keys in tables.items()})
    return solve(problem.replace({key: value for key, value in row.items() if "." in key} | changes)).points[
        0
    ]


def test_rows_that_share_a_solve_get_their_own_price_and_greeks(priced):
    rows = [{"strike": 80}, {"strike": 1250, "spot": 1300}, {"strike": 0.5, "spot": 0.45}, {"type": "call"}]
    rows += [{"rho": 0.1}, {"variance": 0.09}, {"at.time": 0.25}, {"maturity": 2}, {"strike": 80}]
    result = priced(rows)
    assert result.stats["solves"] == 6
    for row, got in zip(rows, result.rows, strict=True):
        point = alone(row, FOURIER)
        assert (got["status"], got["theta"], got["strike"]) == ("ok", "0.04", str((ROW | row)["strike"]))
        assert got["theta_per_year"] == pytest.approx(point.theta, rel=1e-8)
        for name in ("price", "delta", "gamma", "vega", "implied_volatility"):
            assert got[name] == pytest.approx(getattr(point, name), rel=1e-8)


def test_american_puts_take_one_solve_for_each_maturity(priced):
    rows = [{"strike": k, "maturity": t} for k in range(80, 130) for t in (0.25, 1)]
    result = priced(rows, COARSE)
    assert result.stats["solves"] == 2
    assert all(got["error"] <= 3e-4 * float(got["strike"]) for got in result.rows)
    for index in (0, 41, 62):
        got, point = result.rows[index], alone(rows[index], COARSE)
        assert got["price"] == pytest.approx(point.price, abs=got["error"] + point.error)


def test_rows_between_the_sampled_points_are_as_good(priced, monkeypatch):
    monkeypatch.setattr(batch_groups, "_SPOTS_CHECKED", 2)
    monkeypatch.setattr(batch_groups, "_VARIANCES_CHECKED", 2)
    draws = np.random.default_rng(1).uniform([40, 0.01], [250, 0.2], (40, 2)).tolist()
    rows = [{"strike": k, "variance": v, "time": 0.2 * (k > 100)} for k, v in draws]
    result, exact = priced(rows, {"option.exercise": "european", "engine.tol": 3e-5}), priced(rows)
    assert result.stats["solves"] <= 2
    for got, true in zip(result.rows, exact.rows, strict=True):
        assert got["status"] == "ok"
        assert max(abs(got["price"] - true["price"]), got["error"]) <= 3e-5 * float(got["strike"])


@pytest.mark.parametrize(
    "feature", [{"option.barrier.upper": 115}, {"model.cash_dividends": [[0.25, 5]]}], ids=["barrier", "cash"]
)
def test_amounts_that_do_not_scale_keep_strikes_apart(priced, feature):
    rows = [feature | {"strike": 90}, feature | {"strike": 110}, feature | {"strike": 110, "spot": 95}]
    result = priced(rows, COARSE)
    assert result.stats["solves"] == 2
    got, point = result.rows[1], alone(rows[1], COARSE)
    assert got["price"] == pytest.approx(point.price, abs=got["error"] + point.error)


def test_a_payoff_table_does_not_scale_with_its_strike(priced):
    table = {"type": "", "payoff": [[0, 100], [100, 0], [200, 0]]}
    prices = [row["price"] for row in priced([{}, table, table | {"strike": 50}]).rows]
    assert prices == pytest.approx([prices[0]] * 3, abs=1e-7)


def test_an_outlier_is_solved_apart_and_its_failure_costs_no_other_row(priced, monkeypatch):
    def fragile(problem, comm):
        if max(problem.at.variance) > 1:
            raise SolveError("Newton's method did not converge.")
        if max(problem.at.spot) > 1e4:
            raise ZeroDivisionError("a bug")
        return solve(problem, comm=comm)

    monkeypatch.setattr(pricing, "solve", fragile)
    result = priced([{}, {"variance": 20}, {"spot": 1e5}, {"strike": 90}], COARSE)
    assert [row["status"] for row in result.rows] == ["ok", "failed", "failed", "ok"]
    assert list(map(str, result.failures)) == [
        "line 3: Newton's method did not converge.",
        "line 4: ZeroDivisionError: a bug",
    ]


def test_a_point_that_the_engine_refuses_costs_no_other_row(priced, monkeypatch):
    def narrow(problem, comm):
        if max(problem.at.spot) > 1.5 * problem.option.strike:
            raise InputError("at.spot is outside the mesh.")
        return solve(problem, comm=comm)

    monkeypatch.setattr(pricing, "solve", narrow)
    result = priced([{"strike": strike} for strike in (100, 50, 90, 110, 60, 120)])
    assert [(failure.line, failure.status) for failure in result.failures] == [(3, "invalid"), (6, "invalid")]
    assert result.rows[3]["price"] == pytest.approx(alone({"strike": 110}, FOURIER).price, rel=1e-9)


def test_a_missed_tolerance_is_flagged_in_its_row(priced):
    result = priced([{}], {"engine.tol": 1e-9, "engine.max_unknowns": 2000})
    (row,) = result.rows
    assert (row["status"], result.failures) == ("inexact", ())
    assert row["error"] > 1e-7
    assert "engine.tol = 1e-09 was not met" in result.warnings[0]


def test_bad_rows_are_named_by_line_and_column(priced):
    bad = [{"rho": 3}, {"spot": "n/a"}, {"strike": ""}, {"spot": [90, 100]}, {"barrier.upper": 120}]
    result = priced([{"id": "two\nlines"}, *bad, {"jumps.intensity": 1}, {}])
    places = [(failure.line, failure.column) for failure in result.failures]
    assert places == [(4, "rho"), (5, "spot"), (6, "strike"), (7, "spot"), (8, None), (9, None)]
    assert result.rows[1]["message"].startswith("line 4, column 'rho': model.rho = 3 is not allowed")
    assert "cannot handle option.barrier" in result.rows[5]["message"]
    assert [row["price"] is None for row in result.rows] == [False] + [True] * 6 + [False]
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["failures"][0]["status"] == "invalid"


def test_a_slip_is_flagged_in_its_own_row_only(priced):
    result = priced([{}, {"spot": 10_000}, {"rate": 5}])
    assert [row["status"] for row in result.rows] == ["ok", "warning", "warning"]
    assert result.rows[2]["message"].count("write 0.05") == 1
    assert result.warnings[0].startswith("line 3: at.spot = 10000")


def test_zero_switches_a_feature_off(priced):
    result = priced([{}, {"jumps.intensity": 0, "barrier.rebate": 0, "short_rate.sigma": 0}])
    assert (result.failures, result.stats["solves"]) == ((), 1)


def test_a_change_overrides_its_column_and_says_so(priced):
    result = priced([{"rate": "junk"}], FOURIER | {"r": "1%"})
    assert result.rows[0]["price"] == alone({"rate": 0.01}, FOURIER).price
    assert result.warnings == ("Column 'rate' is not used: model.rate is set for all rows.",)


@pytest.mark.parametrize(
    ("changes", "message"), [({"model.rho": 3}, "^model.rho = 3"), ({"model.kapa": 1}, "mean model.kappa")]
)
def test_a_bad_change_is_refused_once(priced, changes, message):
    with pytest.raises(InputError, match=message):
        priced([{}, {}], changes)


def test_own_columns_come_back_as_text_and_the_output_can_be_fed_back(priced, tmp_path):
    own = {"id": "=1+1", "code": "007", "price": "4.20", "gamma": "0.03", "name": "x", "input_price": "4"}
    first = priced([own, own | {"rho": 3}])
    (row, _) = csv.DictReader(io.StringIO(first.to_csv()))
    assert (row["id"], row["code"], row["input_gamma"], row["rho"]) == ("'=1+1", "007", "0.03", "-0.6")
    assert (row["input_price_14"], row["input_price"]) == ("4.20", "4")
    assert float(row["price"]) == alone({}, FOURIER).price
    (tmp_path / "again.csv").write_text(first.to_csv())
    assert batch(tmp_path / "again.csv", changes=FOURIER).to_csv() == first.to_csv()
