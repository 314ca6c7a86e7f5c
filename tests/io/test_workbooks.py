"""Workbooks are read as a spreadsheet shows them, by the reader that batches, chains and leverage tables share."""

import tracemalloc
import zipfile

import openpyxl
import pytest
from openpyxl.styles import PatternFill

import vi_heston
from vi_heston.text import workbook

HEADER = ["type", "strike", "maturity", "rate"]
REST = {"kappa": 2, "theta": 0.04, "sigma": 0.3, "rho": -0.5, "spot": 100, "variance": 0.04}
REST |= {"exercise": "european", "dividend": 0, "engine": "fourier"}


def book_of(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


def saved(book, path, edits=()):
    """`edits` are pairs of bytes to replace in the workbook's XML."""
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in parts.items():
            for old, new in edits:
                data = data.replace(old, new)
            archive.writestr(name, data)
    return path


def price_at(rate):
    changes = REST | {"rate": rate, "maturity": 1, "strike": 100}
    return vi_heston.solve(vi_heston.load("european", changes | {"type": "put"})).points[0].price


@pytest.mark.parametrize(
    ("value", "number_format", "rate"),
    [
        (0.005, "0.00%", 0.005),
        (0.5, '0.00"%"', 0.005),
        (0.5, r"0.00\%", 0.005),
        (0.05, r"#,##0.00_%_);\(#,##0.00\)_%", 0.05),
        (0.05, "0.00;[Red]-0.00%", 0.05),
        (0.04, '[<0.01]0.00"%";0.00%', 0.04),
        (0.5, '[>=0.2]0.00"%";0.00%', 0.005),
        (0.04, '[>1]0"%";[<0]0.0;0.00%', 0.04),
        (-0.005, "0.00%;@", -0.005),
        (0.5, '0.00"\uff05"', 0.005),
        (0.5, "0.00\uff05", 0.005),
        (0.5, "0.00[$%-409]", 0.005),
        (-0.5, '0.00;-0.00" %"', -0.005),
    ],
)
def test_a_percent_sign_means_what_the_cell_shows(tmp_path, value, number_format, rate):
    book = book_of(HEADER, ["put", 100, 1, value])
    book.active["D2"].number_format = number_format
    (row,) = vi_heston.batch(saved(book, tmp_path / "book.xlsx"), changes=REST).rows
    assert row["price"] == pytest.approx(price_at(rate))


@pytest.mark.parametrize(
    ("stored", "flag", "status", "warning"),
    [
        (b"0", b"1", "invalid", "never calculated"),
        (b"0.05", b"1", "ok", "out of date"),
        (b"0", b"0", "ok", None),
    ],
)
def test_a_formula_that_awaits_calculation(tmp_path, stored, flag, status, warning):
    edits = [(empty, b"<v>%s</v>" % stored) for empty in (b"<v></v>", b"<v />", b"<v/>")]
    edits.append((b'fullCalcOnLoad="1"', b'fullCalcOnLoad="%s"' % flag))
    path = saved(book_of(HEADER, ["put", 100, 1, "=C2/20"]), tmp_path / "book.xlsx", edits)
    result = vi_heston.batch(path, changes=REST)
    assert result.rows[0]["status"] == status
    assert [warning in text and "D2" in text for text in result.warnings] == [True] * bool(warning)


def with_a_hidden_sheet(*rows):
    book = book_of(*rows)
    hidden = book.create_sheet("old", 0)
    for row in rows:
        hidden.append([2 * cell if isinstance(cell, float) else cell for cell in row])
    hidden.sheet_state, book.active = "hidden", 1
    return book


def test_hidden_sheets_are_left_out_of_every_kind_of_table(tmp_path, caplog):
    path, note = tmp_path / "book.xlsx", "Hidden sheets are left out: 'old'."
    batch = vi_heston.batch(saved(with_a_hidden_sheet(HEADER, ["put", 100, 1, 0.05]), path), changes=REST)
    assert (batch.rows[0]["price"], note in batch.warnings) == (pytest.approx(price_at(0.05)), True)
    quotes = vi_heston.quotes(
        saved(with_a_hidden_sheet([*HEADER[:3], "price"], ["put", 100, 1, 7.5]), path), spot=100
    )
    assert ([quote.price for quote in quotes.quotes], note in quotes.warnings) == ([7.5], True)
    saved(with_a_hidden_sheet(["time", 80, 120], [0, 1.25, 0.75]), path)
    assert vi_heston.load("european", {"model.leverage": path}).model.leverage.values == ((1.25, 0.75),)
    assert note in caplog.text


def test_work_follows_the_cells_that_hold_data(tmp_path, monkeypatch):
    book = book_of(HEADER, ["put", 100, 1, 0.05])
    book.active["XFD1048576"].fill = PatternFill("solid", fgColor="FFFF00")
    book.active["XFC900000"] = "a note"
    blank = b"".join(
        b'<row r="%d" s="1" customFormat="1"><c r="A%d" s="1"/></row>' % (n, n) for n in range(3, 20_000)
    )
    path = saved(book, tmp_path / "book.xlsx", [(b'<row r="900000"', blank + b'<row r="900000"')])
    parsed, parse_row = [], workbook._ValuesAndFormulas.parse_row
    monkeypatch.setattr(
        workbook._ValuesAndFormulas, "parse_row", lambda *given: (parsed.append(1), parse_row(*given))[1]
    )
    tracemalloc.start()
    rows = workbook.read_workbook(path.read_bytes(), 200).sheets["Sheet"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert [(line, cells[3], cells[-1]) for line, cells in rows[1:]] == [
        (2, 0.05, None),
        (900000, None, "a note"),
    ]
    assert (len(parsed), len(rows[0][1]) < 20, peak < 2e7) == (3, True, True)


def test_dates_that_were_saved_as_counts_of_days_and_tenors(tmp_path):
    (path := tmp_path / "book.csv").write_text("type,strike,date,expiration,rate\nput,100,45996,46361,0.05\n")
    assert vi_heston.batch(path, changes=REST).rows[0]["price"] == pytest.approx(price_at(0.05))
    path.write_text("type,strike,maturity,rate\nput,100,12M,0.05\n")
    assert vi_heston.batch(path, changes=REST).rows[0]["price"] == pytest.approx(price_at(0.05))


def test_a_formula_under_manual_calculation_draws_a_warning(tmp_path):
    edits = [(empty, b"<v>0</v>") for empty in (b"<v></v>", b"<v />", b"<v/>")]
    edits.append((b'fullCalcOnLoad="1"', b'calcMode="manual"'))
    path = saved(book_of(HEADER, ["put", 100, 1, "=C2/20"]), tmp_path / "book.xlsx", edits)
    result = vi_heston.batch(path, changes=REST)
    assert result.rows[0]["price"] == pytest.approx(price_at(0))
    assert "D2 are calculated only on request" in result.warnings[0]
