"""Batch files as people and spreadsheets save them."""

import itertools

import pytest

from vi_heston import InputError
from vi_heston.io.input import batch_file, batch_rows
from vi_heston.io.input.sheet import MAX_COLUMNS
from vi_heston.io.studies import batch
from vi_heston.text.table import MAX_LINES

HEADER = "id,type,exercise,strike,maturity,spot,variance,rate,dividend,kappa,theta,sigma,rho\n"
FIRST = "M\u00fcller,put,european,100,0.5,95.5,0.04,0.05,0.02,2,0.04,0.4,-0.6\n"
SECOND = "b,call,european,1250.5,1.125,1300,0.0625,0.03,0,1.5,0.09,0.5,-0.7\n"
CLEAN = HEADER + FIRST + SECOND
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def priced(tmp_path):
    def price(content):
        (tmp_path / "book.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return batch(tmp_path / "book.csv", changes={"engine.name": "fourier"})

    return price


def prices(result):
    return [row["price"] for row in result.rows]


MESSY = {
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "excel unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "windows-1252": CLEAN.encode("cp1252"),
    "doubled returns": CLEAN.replace("\n", "\r\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "grouped digits": GERMAN.replace("1250,5", "1.250,5"),
    "quoted decimal commas": "".join(f'"{line}"\n' for line in GERMAN.replace(";", '","').splitlines()),
    "separator line": "sep=;\n" + GERMAN,
    "title": 'Rate, strike and "more\n\n' + CLEAN,
    "blank rows and remarks": HEADER + "\n,,,,\n" + FIRST + "# calls\n" + SECOND + " \n",
    "joined files": HEADER + FIRST + "\ufeff" + HEADER + SECOND,
    "spaces": CLEAN.replace(",", " , "),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "trailing separators in rows": HEADER + (FIRST + SECOND).replace("\n", ",\n"),
    "case": HEADER.upper() + FIRST.replace("put,european", "Put,EUROPEAN") + SECOND.replace("call", "C"),
    "aliases": "id,Option Type,style,K,T,S,v0,r,q,kappa,model.theta,xi,rho\n" + FIRST + SECOND,
    "percent cells": CLEAN.replace("0.05,0.02", "5%,2 %"),
    "units in the header": CLEAN.replace("dividend", "Dividend (%)")
    .replace("0.02", "2")
    .replace("maturity", "T [years]"),
    "empty optional cell": CLEAN.replace(",0,", ",,"),
    "a spare volatility": CLEAN.replace("-0.6", "-0.6,0.2")
    .replace("-0.7", "-0.7,")
    .replace("rho", "rho,vol"),
}


@pytest.mark.parametrize("content", MESSY.values(), ids=MESSY)
def test_a_messy_file_gives_the_prices_of_the_clean_one(priced, content):
    result = priced(content)
    assert result.failures == ()
    assert prices(result) == prices(priced(CLEAN))
    assert result.rows[0][result.columns[0]].strip() == "M\u00fcller"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("id", "K", r"columns 1 \('K'\) and 4 \('strike'\) both give option.strike"),
        ("variance", "vol", "'vol' is ambiguous"),
        ("id", "upper", "write barrier.upper"),
        ("dividend", "divdend", "Did you mean model.dividend"),
        ("dividend", "dividend_pct", "Did you mean model.dividend"),
        ("dividend", "dividend (bp)", "the unit 'bp'"),
        ("maturity", "T (days)", "must be in years"),
        ("strike", "strike %", "the unit '%'"),
        ("id", "engine.tolerence", "Did you mean engine.tol"),
        ("kappa", "speed", "no column for kappa.*--set model.kappa=VALUE"),
        (HEADER, "", "has no header"),
        (FIRST + SECOND, "", "no rows below its header"),
        ("rho", "rho" + ",x" * MAX_COLUMNS, "limit is 1,000"),
        (SECOND, "\n" * MAX_LINES, "limit is 1,000,000"),
    ],
    ids=lambda text: text[:16],
)
def test_an_unclear_file_is_refused_by_its_cause(priced, old, new, message):
    with pytest.raises(InputError, match=message):
        priced(CLEAN.replace(old, new, 1))


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        (CLEAN.replace("95.5", '"1,234"'), "spot", "write 1234 or 1.234"),
        (GERMAN.replace("95,5", "1.234"), "spot", "write 1234 or 1,234"),
        (CLEAN.replace("95.5", '"95,5"'), "spot", "has a comma"),
        (CLEAN.replace("95.5", "95,5"), None, "14 for 13 columns, which leaves ['-0.6']"),
        (CLEAN.replace("0.02,", ""), None, "12 for 13 columns"),
        (CLEAN.replace("put", '"put'), None, "unclosed quote"),
        (CLEAN.replace("0.5,95.5", "15/01/2027,95.5"), "maturity", "a time in years"),
    ],
    ids=["thousands", "german thousands", "lone comma", "long", "short", "quote", "date"],
)
def test_an_unclear_row_is_refused_alone_and_again_when_fed_back(priced, content, column, message):
    result = priced(content)
    (failure,) = result.failures
    assert (failure.line, failure.column) == (2, column)
    assert message in failure.message
    assert prices(result) == prices(priced(result.to_csv())) == [None, prices(priced(CLEAN))[1]]


def test_what_is_passed_over_or_guessed_is_reported(priced):
    warnings = " ".join(priced((FIRST + CLEAN).encode("cp1252")).warnings)
    assert "the rows above it are not read" in warnings
    assert "Windows-1252" in warnings
    assert "no part in the prices: 'id'" in warnings


def test_repeated_and_unnamed_columns_are_all_kept(priced):
    (row,) = priced("," + HEADER.replace("rho", "rho,id") + "0," + FIRST.replace("\n", ",x\n")).rows
    assert (row[""], row["id"], row["id_15"]) == ("0", "M\u00fcller", "x")


def test_rows_like_an_earlier_one_are_read_as_if_each_were_checked_in_full(tmp_path, monkeypatch):
    cells = (
        ("100", "95.5", "0", "-1", "", "1e20", "x", "9000", "2", "[90]", "1e-9"),
        ("0.04", "0.2", "4", "5%", "-1", ""),
    )
    rows = [
        f"a,put,american,{strike},0.5,{spot},{variance},0.05,0,2,0.04,0.4,-0.6,{barrier}\n"
        for barrier, strike, spot, variance in itertools.product(("", "120"), cells[0], *cells)
    ]
    (path := tmp_path / "book.csv").write_text(HEADER.replace("\n", ",barrier.upper\n") + "".join(rows))
    stages, checked, in_full = [], [], batch_rows.ContractFile.problem
    monkeypatch.setattr(
        batch_rows.ContractFile, "problem", lambda *given: (checked.append(1), in_full(*given))[1]
    )
    quick = batch_file.read_batch(path, {}, (), lambda stage, done, total: stages.append(done))
    assert len(checked) < len(rows) - 20
    assert stages == [0, 0, 1000]
    monkeypatch.setattr(batch_file, "is_ordinary", lambda *_: False)
    assert quick == batch_file.read_batch(path, {}, ())


@pytest.mark.parametrize(
    "table",
    [
        {"at": {"spot": 90, "variance": 0.05}},
        {"option": {"type": "call", "exercise": "european", "strike": 80, "maturity": 1}},
    ],
)
def test_a_table_that_is_set_for_all_rows_holds_for_like_rows_too(tmp_path, table):
    (tmp_path / "book.csv").write_text(HEADER + FIRST + FIRST)
    first, second = prices(batch(tmp_path / "book.csv", changes={"engine.name": "fourier", **table}))
    assert first == second
