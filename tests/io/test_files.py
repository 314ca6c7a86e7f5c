"""Numbers in text, CSV output and atomic writes."""

import csv
import io
import os
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vi_heston import InputError
from vi_heston.io.atomic import atomic_write, write_csv, write_text
from vi_heston.results.tables import csv_text, toml_text
from vi_heston.text.numbers import read_number, shown_mark

REFUSED = object()


@pytest.mark.parametrize(
    ("text", "with_points", "with_commas"),
    [
        ("0.05", 0.05, 0.05),
        ("0,05", REFUSED, 0.05),
        ("0,125", REFUSED, 0.125),
        ("1,234", REFUSED, 1.234),
        ("1.234", 1.234, REFUSED),
        ("1,234.5", 1234.5, 1234.5),
        ("1.234,5", 1234.5, 1234.5),
        ("1\u202f234", 1234, 1234),
        ("1'234.5", 1234.5, 1234.5),
        ("1,234,567", 1234567, 1234567),
        ("-2,5E-3", REFUSED, -0.0025),
        ("\u22127 %", -0.07, -0.07),
        ("9007199254740993", 2**53 + 1, 2**53 + 1),
        ("1_0", REFUSED, REFUSED),
        ("nan", REFUSED, REFUSED),
        ("1/2", REFUSED, REFUSED),
    ],
)
def test_numbers_under_each_decimal_mark(text, with_points, with_commas):
    for mark, expected in ((".", with_points), (",", with_commas)):
        try:
            number = read_number(text, sheet_mark=mark)
        except ValueError:
            number = None
        assert number == (None if expected is REFUSED else expected)


def test_only_numbers_with_one_reading_show_the_decimal_mark():
    shown = {
        "0,05": ",",
        "0.125": ".",
        "1.250,5": ",",
        "1,250,000": ".",
        "1 250.5": ".",
        "1.234": None,
        "4%": None,
    }
    assert {text: shown_mark(text, is_small=False) for text in shown} == shown
    assert shown_mark("1,125", is_small=True) == ","


@settings(derandomize=True, database=None, deadline=None)
@given(st.floats(allow_nan=False, allow_infinity=False))
def test_a_written_float_reads_back_exactly(value):
    assert read_number(csv_text([{"x": np.float64(value)}]).splitlines()[1]) == value


def cells(rows):
    return list(csv.reader(io.StringIO(csv_text(rows), newline="")))


@pytest.mark.parametrize("text", ["=1+1", "@SUM(A1)", "+A1", "-2+3", " =1", "\t1", "\r=1", "-1e5*A1"])
def test_text_is_never_a_formula(text):
    assert cells([{text: text}]) == [[f"'{text}"]] * 2


def test_other_cells_are_left_alone():
    row = dict(enumerate([-0.5, "-0,5", "-5%", "007", 'a "b",\nc', None, np.nan, True, [[1, 0.5]]]))
    assert cells([row])[1] == ["-0.5", "-0,5", "-5%", "007", 'a "b",\nc', "", "", "true", "[[1, 0.5]]"]


def test_a_semicolon_cannot_start_a_cell():
    assert csv_text([{"id": "a;=1+1"}]) == 'id\n"a;\'=1+1"\n'


def test_a_csv_file_has_the_chosen_columns_and_normal_permissions(tmp_path):
    path = tmp_path / "new" / "table.csv"
    write_csv(path, iter([{"a": 1, "b": "\u00e9"}, {"a": 2}]), ["b", "a"])
    assert path.read_bytes() == "b,a\n\u00e9,1\n,2\n".encode()
    (tmp_path / "plain").touch()
    assert path.stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path):
    write_text(tmp_path / "kept.txt", "old")
    with pytest.raises(KeyboardInterrupt), atomic_write(tmp_path / "kept.txt") as partial:
        partial.write_text("half")
        raise KeyboardInterrupt
    assert os.listdir(tmp_path) == ["kept.txt"]
    assert (tmp_path / "kept.txt").read_text() == "old"


def test_an_unwritable_path_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=r"file/table\.csv cannot be written"):
        write_csv(tmp_path / "file" / "table.csv", [])


@pytest.mark.parametrize("separator", [";", "\t", "\n"])
def test_no_piece_of_a_cell_is_a_formula_wherever_a_spreadsheet_splits(separator):
    text = csv_text([{"note": separator.join(["a", "=1+1", ' "@b', "-5", "c"])}])
    assert text.removeprefix("note\n").split(separator)[1:4] == ["'=1+1", '\' ""@b', "-5"]


def test_any_name_can_be_a_key_in_toml():
    tables = {"model": {"parameters": {"\u03bd": 0.5, "nu": 1}, "\u03ba": 2}}
    assert tomllib.loads(toml_text(tables)) == tables
