"""Results in Python and in Jupyter, and the gallery."""

import inspect
import os
import sys
from functools import cache
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import openpyxl
import pandas as pd
import pytest
from launch import ROOT, python

import vi_heston
from vi_heston import plots

GALLERY = ROOT / "docs" / "examples" / "gallery"
PUT = vi_heston.load("feller-violated", {"engine.tol": 1e-4})
MODEL = {"rate": 0.04, "kappa": 2, "theta": 0.04, "sigma": 0.4, "rho": -0.6, "variance": 0.04, "spot": 100}
BOOK = pd.DataFrame(
    {"id": ["007", "<b>"], "type": ["put", "call"], "strike": [100.125, 90], "maturity": [0.25, 0.5]}
)
MAKERS = {
    "result": lambda: vi_heston.solve(PUT),
    "surface": lambda: made("result").surface,
    "boundary": lambda: vi_heston.boundary(PUT),
    "sweep": lambda: vi_heston.sweep(PUT, {"model.rho": [-0.5, 0], "option.type": ["put", "call"]}),
    "boundaries": lambda: vi_heston.sweep(PUT, {"model.rate": [0, 0.04]}, boundary=True),
    "batch": lambda: vi_heston.batch(BOOK, changes=MODEL),
    "comparison": lambda: vi_heston.compare(PUT.replace({"option.exercise": "european", "at.spot": 100})),
    "convergence": lambda: vi_heston.converge(PUT.with_engine("tree"), levels=3),
    "bracket": lambda: vi_heston.bracket(
        PUT.replace({"at.spot": 100, "engine.paths": 200, "engine.exercise_dates": 40})
    ),
    "quotes": lambda: vi_heston.quotes(GALLERY / "chain.csv"),
    "fit": lambda: vi_heston.calibrate(GALLERY / "chain.csv", changes={"rate": 0.04}),
}


@cache
def made(name):
    return MAKERS[name]()


@pytest.mark.parametrize("name", MAKERS)
def test_every_result_is_brief_and_has_a_frame_of_numbers(name):
    outcome = made(name)
    assert len(repr(outcome)) < 200
    assert len(html := outcome._repr_html_()) < 20_000 and "<b></td>" not in html
    frame = outcome.to_frame()
    texts = {name for name in frame if frame[name].dtype.kind not in "fib"}
    assert texts <= {
        "status",
        "message",
        "type",
        "option.type",
        "id",
        "engine",
        "refined",
        "quantity",
        "verdict",
        "bound",
        "expiry",
        "exercise",
    }
    assert len(frame) > 0


def test_a_batch_takes_a_frame_or_a_workbook_and_leaves_text_alone(tmp_path):
    frame = made("batch").to_frame()
    assert (list(frame.id), list(frame.strike), list(frame.status)) == (
        ["007", "<b>"],
        [100.125, 90],
        ["ok"] * 2,
    )
    BOOK.to_excel(tmp_path / "book.xlsx", index=False)
    assert vi_heston.batch(tmp_path / "book.xlsx", changes=MODEL).rows == made("batch").rows


def test_a_frames_index_comes_back():
    book = BOOK.assign(dividend=[0.08, 0.0]).iloc[::-1]
    plain, indexed = (
        vi_heston.batch(frame, changes=MODEL).to_frame() for frame in (book, book.set_index("dividend"))
    )
    assert (list(plain.index), plain.strike[0]) == ([1, 0], 100.125)
    assert indexed.price[0.08] == plain.price[0] > made("batch").rows[0]["price"]


def test_a_workbooks_percentages_and_uncalculated_formulas(tmp_path):
    sheet = (book := openpyxl.Workbook()).active
    for row in (
        ["type", "strike", "maturity", "rate (%)", "dividend"],
        ["put", 100.125, 0.25, 0.04],
        ["put", 90, 1, 4, "=0.04*2"],
    ):
        sheet.append(row)
    sheet["D2"].number_format = "0.00%"
    book.save(tmp_path / "book.xlsx")
    first, second = vi_heston.batch(
        tmp_path / "book.xlsx", changes={k: v for k, v in MODEL.items() if k != "rate"}
    ).rows
    assert (first["price"], second["status"]) == (made("batch").rows[0]["price"], "invalid")


def test_cases_without_rows_keep_their_places():
    study = vi_heston.sweep(PUT, {"option.barrier": [None, {"upper": 120}], "model.rho": [0, 2, -0.5]})
    prices = study.to_xarray().price.sel({"option.barrier": "none", "spot": 100}).squeeze()
    assert (list(prices["model.rho"]), list(prices.isnull())) == ([0, 2, -0.5], [False, True, False])
    assert "2 of 6 cases" in plots.sweep_curves(study).get_title()
    never = vi_heston.sweep(PUT, {"model.rate": [0, -0.01]}, boundary=True)
    assert (never.to_xarray().sizes["model.rate"], "2 of 2" in plots.sweep_curves(never).get_title()) == (
        2,
        True,
    )
    assert vi_heston.boundary(PUT.replace({"option.type": "call"})).to_frame()["upper"].empty


def test_datasets_hold_the_same_numbers():
    result, boundary, point = made("result"), made("boundary"), made("result").points[1]
    place = {"spot": 100, "variance": 0.0348, "time": 0}
    assert result.to_xarray().delta.sel(place) == point.delta
    assert result.surface.to_xarray().price.sel(place, method="nearest") == pytest.approx(point.price)
    assert boundary.to_xarray().spot.sel(time=0, variance=0.0348) == pytest.approx(
        boundary.intervals[0].upper
    )
    assert (
        made("sweep").to_xarray().price.sel(place | {"model.rho": 0, "option.type": "put"})
        == made("sweep").rows[7]["price"]
    )
    edges = made("boundaries").to_xarray().upper
    assert edges.sel({"model.rate": 0.04, "time": 0}).item() == boundary.intervals[0].upper


def test_curves_name_the_users_variance_and_both_sides_in_truetype(tmp_path):
    axes = plots.boundary_curves(made("boundary"))
    assert "0.0348" in axes.get_legend_handles_labels()[1]
    assert [text.get_text() for text in sorted(axes.texts, key=lambda text: text.get_position()[1])] == [
        "exercise",
        "continue",
    ]
    axes.figure.savefig(tmp_path / "figure.pdf")
    assert b"/Type3" not in (pdf := (tmp_path / "figure.pdf").read_bytes()) and b"/FontFile2" in pdf


def test_a_barrier_is_no_free_boundary():
    boundary = vi_heston.boundary(vi_heston.load("barrier", {"engine.tol": 1e-3}))
    level = boundary.problem.option.barrier.upper
    assert not any(
        np.isclose(line.get_ydata(), level, rtol=1e-9).sum() > 3
        for line in plots.boundary_curves(boundary).lines
    )


@pytest.mark.parametrize("package", [vi_heston, plots])
def test_public_functions_explain_each_parameter_and_show_an_example(package):
    for function in filter(inspect.isfunction, (getattr(package, name) for name in package.__all__)):
        wanted = ["Example:", *(f"{name}:" for name in inspect.signature(function).parameters)]
        assert [word for word in wanted if word not in function.__doc__] == [], function.__name__


def test_the_notebook_goes_from_a_chain_to_a_boundary_and_shows_progress(monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    notebook = nbformat.read(GALLERY / "chain_to_boundary.ipynb", 4)
    slow = (
        "from vi_heston.engines import notebook\nnotebook._QUIET_SECONDS = 0\nvi_heston.solve(fit.problem);"
    )
    notebook.cells.append(nbformat.v4.new_code_cell(slow))
    nbclient.execute(notebook, cwd=str(GALLERY), timeout=600)
    *_, boundary, figure, bar = (
        cell.outputs[-1]["data"] for cell in notebook.cells if cell.cell_type == "code"
    )
    assert ("<table" in boundary["text/html"], "image/png" in figure, "text/html" in bar) == (
        True,
        True,
        True,
    )


@pytest.mark.parametrize("script", sorted(GALLERY.glob("*.py")), ids=lambda script: script.stem)
def test_the_gallery_draws_its_figures(script, tmp_path):
    done = python(script, ranks=2 if script.stem == "large_run" else 1, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / f"{script.stem}.png").stat().st_size > 10_000
    assert f"figures/{script.stem}.png" in (ROOT / "docs" / "gallery.md").read_text()
