"""Dates in place of times."""

from datetime import date, timedelta

import pytest
import QuantLib as ql
from hypothesis import given, settings
from hypothesis import strategies as st

import vi_heston
from vi_heston import InputError
from vi_heston.problem.calendar import day_count_named, years_between
from vi_heston.text.dates import read_date

TODAY = {"at.date": "2025-12-19"}
PEERS = {
    "ACT/365F": ql.Actual365Fixed(),
    "Actual360": ql.Actual360(),
    "act/365.25": ql.Actual36525(),
    "Actual/Actual (ISDA)": ql.ActualActual(ql.ActualActual.ISDA),
    "30/360": ql.Thirty360(ql.Thirty360.BondBasis),
    "30E/360": ql.Thirty360(ql.Thirty360.European),
}


def load(**changes):
    return vi_heston.load("feller-violated", TODAY | changes)


@settings(derandomize=True, max_examples=300)
@given(st.dates(date(2023, 1, 1), date(2025, 1, 1)), st.integers(0, 900), st.sampled_from(list(PEERS)))
def test_day_counts_are_quantlibs(start, days, name):
    end = start + timedelta(days)
    expected = PEERS[name].yearFraction(ql.Date.from_date(start), ql.Date.from_date(end))
    assert years_between(start, end, day_count_named(name)) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        *(
            "2026-06-19",
            "2026/6/19",
            "20260619",
            20260619,
            "19.06.2026",
            "6/19/26",
            "19/06/2026",
            "19JUN26",
            "19-Jun-2026",
        ),
        *(
            "Fri Jun 19 2026",
            "June 19th, 2026",
            "19 juin 2026",
            "19. Juni 2026",
            "19 de junio de 2026",
            "2026-06-19T20:00:00Z",
        ),
    ],
)
def test_spellings(text):
    assert read_date(text) == date(2026, 6, 19)


@pytest.mark.parametrize("text", ["0.5", "1.25", "1,250.5", "1e-3", "put", "12.5%", "0.20260619", 30])
def test_a_number_is_no_date(text):
    assert read_date(text) is None


def test_every_time_takes_a_date_and_what_is_past_is_left_out():
    problem = load(
        maturity=date(2026, 12, 19),
        exercise="bermudan",
        exercise_times=["2025-06-01", "2026-03-02", 0.5],
        cash_dividends=[["2025-11-01", 1], ["2026-03-02", 2]],
        rate=[["2025-12-19", 0.02], ["2026-12-19", 0.03]],
        theta=[["2025-12-19", 0.09], ["2026-03-02", 0.05], [1, 0.04]],
        time="2026-03-02",
    )
    model, option = problem.model, problem.option
    assert (option.maturity, option.exercise_times, problem.at.time) == (1, (0.2, 0.5), (0.2,))
    assert (model.cash_dividends, model.rate, model.theta) == (
        ((0.2, 2),),
        ((0, 0.02), (1, 0.03)),
        ((0.2, 0.05), (1, 0.04)),
    )


def test_the_dates_are_kept_so_that_the_valuation_can_move(tmp_path):
    problem = load(maturity="2026-03-02")
    assert problem.replace({"at.date": "2026-03-01"}).option.maturity == 1 / 365
    vi_heston.save(result := vi_heston.solve(problem), tmp_path)
    assert vi_heston.load_run(tmp_path).problem.to_dict()["option"]["maturity"] == "2026-03-02"
    assert result.points == vi_heston.solve(vi_heston.load("feller-violated", {"maturity": 0.2})).points


def test_new_amounts_keep_their_dates():
    problem = load(maturity="2026-06-19", cash_dividends=[["2025-11-01", 1], ["2026-03-02", 2]])
    changed = problem.with_model(problem.model.model_copy(update={"cash_dividends": ((0.2, 3.0),)}))
    assert changed.to_dict()["model"]["cash_dividends"] == [["2025-11-01", 1], ["2026-03-02", 3]]


def test_a_toml_file_and_a_sweep_take_dates(tmp_path):
    (file := tmp_path / "dated.toml").write_text(
        "model = { rate = 0.04, kappa = 1, theta = 0.04, sigma = 0.3, rho = 0, cash_dividends = [[2026-01-05, 1]] }\n"
        'option = { type = "put", strike = 100, maturity = 2026-03-02 }\n'
        'at = { spot = 100, variance = 0.04, date = 2025-12-19, day_count = "ACT/360" }\n'
    )
    problem = vi_heston.load(file)
    assert (problem.option.maturity, problem.model.cash_dividends) == (73 / 360, ((17 / 360, 1),))
    early, late = vi_heston.sweep(
        problem, {"maturity": [date(2026, 2, 1), "2026-03-02"]}, out=tmp_path / "sweep"
    ).rows
    assert early["price"] < late["price"] == vi_heston.solve(problem).points[0].price


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"maturity": "03/04/2026"}, "ambiguous: write 2026-03-04 or 2026-04-03"),
        ({"maturity": "2026-02-30"}, "not a day of the calendar"),
        ({"maturity": "2025-01-01"}, "option.maturity has passed"),
        ({"maturity": "2026-06-19", "at.date": None}, "give at.date"),
        ({"maturity": "2026-06-19", "at.day_count": "bus/252"}, "actual/360"),
        ({"at.date": "soon"}, "a date"),
    ],
)
def test_refusals(changes, cause):
    with pytest.raises(InputError, match=cause):
        load(**changes)


@pytest.mark.parametrize(("today", "days"), [("19/12/2025", 105), ("12/19/2025", 75)])
def test_the_file_settles_the_order(tmp_path, today, days):
    assert load(**{"at.date": today, "maturity": "03/04/2026"}).option.maturity == days / 365
    (file := tmp_path / "book.csv").write_text(
        f"type,strike,expiration,date,spot\nput,100,03/04/2026,{today},100\n"
    )
    given = {"rate": 0.04, "kappa": 1.15, "theta": 0.0348, "sigma": 0.39, "rho": -0.64, "variance": 0.0348}
    (row,) = vi_heston.batch(file, changes=given).rows
    assert row["price"] == pytest.approx(vi_heston.solve(load(maturity=days / 365, spot=100)).points[0].price)


def test_a_date_column_that_is_not_needed_stays_the_users_own(tmp_path):
    (file := tmp_path / "book.csv").write_text("type,strike,maturity,date,spot\nput,100,0.1,03/04/2026,100\n")
    given = {"rate": 0.04, "kappa": 1, "theta": 0.04, "sigma": 0.3, "rho": 0, "variance": 0.04}
    (row,) = vi_heston.batch(file, changes=given).rows
    assert (row["status"], row["date"]) == ("ok", "03/04/2026")


@pytest.mark.parametrize(
    "name", ["30E/360 (ISDA)", "Actual/Actual (Bond basis)", "Act/365 (ISDA)", "30E/360 Bond Basis"]
)
def test_a_qualifier_that_names_another_convention_is_refused(name):
    with pytest.raises(InputError, match=r"at\.day_count"):
        load(**{"at.day_count": name, "option.maturity": "2026-03-20"})
