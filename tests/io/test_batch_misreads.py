"""A batch file is priced as it was meant, or refused: never as another contract."""

import csv
import io

import pandas as pd
import pytest

from vi_heston import InputError, batch

ROW = {
    **{"id": "A", "type": "put", "exercise": "european", "strike": "1250", "maturity": "0.5", "spot": "1200"},
    **{"variance": "0.04", "rate": "0.05", "dividend": "0.02"},
    **{"kappa": "2", "theta": "0.04", "sigma": "0.4", "rho": "-0.6"},
}
PERCENT = {"variance": "4%", "rate": "5%", "dividend": "2%", "theta": "4%", "sigma": "40%", "rho": "-60%"}
RIGHT = pytest.approx(79.12, abs=0.005)


def table(*differences, separator=","):
    """None removes a column."""
    rows = [{name: cell for name, cell in (ROW | row).items() if cell is not None} for row in differences]
    writer = csv.DictWriter(text := io.StringIO(), list(rows[0]), delimiter=separator, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


@pytest.fixture
def priced(tmp_path):
    def price(text, changes=None, **options):
        (tmp_path / "book.csv").write_text(text, encoding="utf-8")
        return batch(tmp_path / "book.csv", changes={"engine.name": "fourier"} | (changes or {}), **options)

    return price


def prices(result):
    return [row["price"] for row in result.rows]


@pytest.mark.parametrize("separator", ",;\t|")
@pytest.mark.parametrize("strike", ["1.250", "1,250"])
def test_a_mark_that_the_file_does_not_explain_is_refused(priced, separator, strike):
    result = priced(table(PERCENT | {"maturity": "1", "strike": strike, "id": "1.1"}, separator=separator))
    assert "ambiguous" in result.failures[0].message
    assert prices(priced(result.to_csv())) == [None]


@pytest.mark.parametrize("mark", ".,")
@pytest.mark.parametrize("evidence", [{"kappa": "2.0"}, {"kappa": "2.000"}, {"spot": "1.2"}])
def test_another_number_settles_the_mark(priced, mark, evidence):
    row = PERCENT | {"maturity": "1", "strike": "1.250", "spot": "1.200"}
    expected = prices(priced(table(PERCENT | {"maturity": "1"})))[0] / 1000
    text = table(row, row | evidence, separator=";").replace(".", mark)
    assert prices(priced(text)) == pytest.approx([expected] * 2)


def test_in_a_file_with_both_marks_a_row_must_vouch_for_itself(priced):
    small = {"strike": "1.250", "spot": "1.200"}
    result = priced(table(small, {"spot": "1200,5"}, PERCENT | small | {"maturity": "1"}, separator=";"))
    assert prices(result) == [pytest.approx(0.07912, abs=1e-5), None, None]


@pytest.mark.parametrize(
    "names",
    [
        {"rate": "rd", "dividend": "rf"},
        {"rate": "Domestic Rate", "dividend": "r_f"},
        {"rate": "r_dom", "dividend": "r_for"},
        {"rate": "Rate (domestic)", "dividend": "Rate (foreign)"},
        {"rate": "rf", "dividend": "foreign_rate"},
        {"rate": "rf"},
        {"type": "P/C"},
        {"type": "Put or Call"},
        {"type": "Right"},
        {"exercise": "Ex Type"},
    ],
    ids=str,
)
def test_other_names_are_read(priced, names):
    renamed = dict.fromkeys(names) | {new: ROW[old] for old, new in names.items()}
    assert prices(priced(table(renamed))) == [RIGHT]


SUSPECTS = {
    **{"Barrier Level": "1300", "KO": "1300", "knockInLevel": "900", "H": "1300", "Rebate Amt": "5"},
    **{"DivAmount": "3", "Ex-Div Date": "0.2", "borrow_cost": "0.01", "repo": "0.01", "conv. yield": "1%"},
    **{"funding rate": "0.06", "Forward": "1210", "jump_size": "-0.1", "mu_J": "-0.1", "Dividende": "0.02"},
    **{"Notional (USD)": "1e6", "multiplier": "100", "Contract Size": "100", "strike2": "1300"},
    **{"is_american": "0", "Early Exercise": "no", "payoff_kind": "x", "first_exercise_date": "0.2"},
    **{"kind": "American", "product": "SPX Bermudan put", "side": "Call", "flavour": "Up-and-Out"},
    **{"structure": "digital", "code": "DO", "model_name": "Bates"},
    **{"rate_foreign_ccy": "0.02", "yield_asset": "2%", "borrow_stock": "0,01", "KOLevel": "1300"},
    **{"barr": "1300", "H_up": "1300", "threshold": "1300"},
}


@pytest.mark.parametrize(("name", "cell"), SUSPECTS.items())
def test_a_column_that_may_change_the_price_is_refused_unless_kept(priced, name, cell):
    with pytest.raises(InputError, match="--keep") as refusal:
        priced(table({name: cell}))
    assert repr(name) in str(refusal.value)
    (row,) = priced(table({name: cell}), keep=[name]).rows
    assert (row["price"], row[name]) == (RIGHT, cell)


@pytest.mark.parametrize("cell", ["european", "E", "European put"])
def test_exercise_under_an_unknown_name_does_not_lose_to_the_default(priced, cell):
    text = table({"exercise": None, "kind": cell})
    with pytest.raises(InputError, match="'american' would be priced"):
        priced(text)
    assert prices(priced(text, {"exercise": "european"})) == [RIGHT]


def test_harmless_columns_are_copied_also_when_fed_back(priced):
    own = {"desk": "EU", "trader": "Bates", "comment": "American barrier hedge", "bid": "78", "ask": "80"}
    own |= {"market price": "79", "Open Interest": "12", "quantity": "10", "ticker": "KO", "rating": "A"}
    own |= {"trade date": "2026-01-05", "division": "x", "P/C": "P", "category": "European", "delta": "-0.5"}
    own |= {
        "hedge ratio": "0.5",
        "market cap": "9",
        "description": "American Airlines put",
        "expiry date": "x",
    }
    first = priced(table(own))
    assert prices(first) == [RIGHT]
    assert priced(first.to_csv()).to_csv() == first.to_csv()


def test_an_idle_suspect_has_a_warning_of_its_own(priced):
    result = priced(table({"Barrier Level": "", "multiplier": "1", "borrow": "0"}))
    assert prices(result) == [RIGHT]
    assert [note.split("'")[1] for note in result.warnings] == ["Barrier Level", "multiplier", "borrow", "id"]


def test_keep_takes_a_key_for_ones_own_and_needs_a_column(priced):
    assert prices(priced(table({"time": "10:30"}), keep=["Time"])) == [RIGHT]
    with pytest.raises(InputError, match="no column 'notional' to keep"):
        priced(table({}), keep=["notional"])


def test_the_defaults_that_were_assumed_are_named(priced):
    result = priced(
        table({"exercise": None}, {"exercise": None, "dividend": ""}), {"engine.name": "fem", "tol": 1e-2}
    )
    assert result.warnings[-1] == (
        "These defaults are assumed: option.exercise = 'american' in every row; "
        "model.dividend = 0 in 1 of 2 rows, first in line 3."
    )
    assert "defaults" not in " ".join(priced(table({})).warnings)


def test_a_second_header_with_the_same_columns_is_followed(priced):
    swapped = "".join(",".join(line.split(",")[::-1]) + "\n" for line in table({}).upper().splitlines())
    result = priced(table({}) + "\n" + swapped + table({}))
    assert prices(result) == prices(priced(result.to_csv())) == [RIGHT] * 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table({}) + table({"dividend": None, "time": "0.02"}), "two tables.*lines 1 and 3"),
        (table({"dividend": None}) + table({}), "two tables.*lines 1 and 3"),
        (table({}) + table({"id": None}, separator=";"), "two tables"),
        (table({}) + "Nr,Art,Stil,Kurs,Laufzeit,Basis,Zins\n" + table({}).split()[1], "two tables"),
        ("Exercise: European\n" + table({"exercise": None}), "line 1 seems to give option.exercise"),
        (table({"dividend": None}) + "# q = 2%\n", "line 3 seems to give model.dividend"),
        ("Dividend yield 2%\n" + table({"dividend": None}), "line 1 seems to give model.dividend"),
        ("Up-and-out puts at 1300\n" + table({}), "line 1 seems to describe the contracts"),
        (table(dict.fromkeys(ROW, "") | {"maturity": "days"}, {}), "line 2 seems to give units"),
    ],
    ids=[
        "other columns",
        "wider below",
        "other separator",
        "other language",
        "title",
        "remark",
        "prose",
        "barrier",
        "units",
    ],
)
def test_what_stands_outside_the_table_is_not_passed_over(priced, text, message):
    with pytest.raises(InputError, match=message):
        priced(text)


@pytest.mark.parametrize(
    "cells", [{"spot": "[1,200]"}, {"exercise": "bermudan", "exercise_times": "[0,25, 0,5]"}]
)
def test_commas_inside_the_numbers_of_a_listed_cell_are_refused(priced, cells):
    (failure,) = priced(table(cells)).failures
    assert (failure.column, "ambiguous" in failure.message) == (list(cells)[-1], True)


def test_a_row_of_totals_is_left_out_but_a_contract_named_total_is_priced(priced):
    total = dict.fromkeys(ROW, "") | {"id": "Total", "strike": "3750"}
    text = table({}, {}, {"id": "Total"}, total)
    for result in (priced(text), batch(pd.read_csv(io.StringIO(text)), changes={"engine.name": "fourier"})):
        assert [row["price"] for row in result.rows] == [RIGHT] * 3
        assert "Rows of totals are left out: line 5." in result.warnings


def test_a_title_with_another_unit_of_time_is_refused(priced):
    with pytest.raises(InputError, match="times are in days"):
        priced("Maturity in days\n" + table({"maturity": "20"}))


def test_a_column_for_a_model_that_we_lack_is_called_unsupported(priced):
    with pytest.raises(InputError, match="jumps in the variance, which is not supported"):
        priced(table({"vol_jump": "0.1"}))
