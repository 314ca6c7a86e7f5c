"""Standard input, completion, ranges, sweeps of boundaries, and reports on studies."""

import json
import subprocess

import pytest
from launch import command, command_json, python_line

import vi_heston
from vi_heston import InputError
from vi_heston.cases import case_text
from vi_heston.io.input.variations import parse_variations

BOOK = """type,strike,maturity,spot,variance,rate,kappa,theta,sigma,rho
put,100,0.5,100,0.04,0.04,2,0.04,0.4,-0.6
put,<i>,1,1,1,0,1,1,1,0
"""


def piped(text, *arguments):
    line = python_line("-m", "vi_heston", *arguments, "--json")
    return json.loads(subprocess.run(line, input=text, capture_output=True, text=True, timeout=600).stdout)


def test_a_dash_is_standard_input():
    points = piped(case_text("european"), "price", "-", "--engine", "fourier")["points"]
    assert (
        points[0]["price"]
        == vi_heston.solve(vi_heston.load("european").with_engine("fourier")).points[0].price
    )
    assert [row["status"] for row in piped(BOOK, "batch", "-")["rows"]] == ["ok", "invalid"]
    assert piped("type,strike,maturity,price\nput,100,1,5", "quotes", "-", "--spot", "100")["counts"] == {
        "ok": 1
    }


@pytest.mark.parametrize(
    ("words", "offered"),
    [("cal", "calibrate"), ("price ikon", "ikonen-toivanen"), ("price x --set model.kap", "model.kappa=")],
)
def test_completion(words, offered):
    asked = {
        "_VI_HESTON_COMPLETE": "complete_bash",
        "COMP_WORDS": f"vi-heston {words}",
        "COMP_CWORD": str(len(words.split())),
    }
    assert command(env=asked).stdout.split() == [offered]


def test_ranges_have_both_ends_and_no_rounding():
    found = parse_variations(["model.rho=-0.9:0:0.3,0.5", "engine.steps=30:10:-10"])
    assert found == {"model.rho": [-0.9, -0.6, -0.3, 0, 0.5], "engine.steps": [30, 20, 10]}
    for text in ("-0.9:0:4", "0:1", "0:1:0", "1:0:0.1", "0:1:1e-9"):
        with pytest.raises(InputError, match="FROM:TO:STEP"):
            parse_variations([f"model.rho={text}"])


def test_a_sweep_of_boundaries_is_stored_resumed_and_drawn(tmp_path):
    line = (
        "sweep",
        "feller-violated",
        "--set",
        "engine.tol=1e-3",
        "--vary",
        "model.rate=0:0.08:0.04",
        "--out",
        tmp_path,
    )
    first = command_json(*line, "--boundary", ranks=2)
    never, *rows = first["rows"]
    low, high = (row["upper"] for row in rows if row["time"] == 0)
    assert (never["message"], low < high < 100) == ("Exercise never pays.", True)
    again = command_json(*line, "--boundary")
    assert (again["rows"], again["stats"]["reused"]) == (first["rows"], 3)
    assert "never" in command(*line, "--boundary").stdout
    assert "holds a sweep of boundaries" in command(*line).stderr
    assert command("report", tmp_path, "--format", "svg", "--format", "png").returncode == 0
    assert sorted(path.name for path in (tmp_path / "figures").iterdir()) == ["sweep.png", "sweep.svg"]


def test_reports_on_prices_of_sweeps_and_batches(tmp_path):
    problem = vi_heston.load("european", {"engine.name": "fourier"})
    vi_heston.sweep(problem, {"option.type": ["put", "call"], "model.rho": [0, 2]}, out=tmp_path / "sweep")
    assert "2 invalid" in vi_heston.report(tmp_path / "sweep").read_text()
    (tmp_path / "book.csv").write_text(BOOK)
    vi_heston.batch(tmp_path / "book.csv", out=tmp_path / "batch")
    page = vi_heston.report(tmp_path / "batch").read_text()
    assert ("1 ok, 1 invalid" in page, "<i>" in page) == (True, False)
    with pytest.raises(InputError, match="pdf, png or svg"):
        vi_heston.report(tmp_path / "batch", formats=["gif"])
