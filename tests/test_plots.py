"""Figures draw what the caller chooses, and say so if they leave anything out."""

from functools import cache

import numpy as np
import pytest
from launch import ROOT

import vi_heston
from vi_heston import InputError, plots
from vi_heston.plots.canvas import new_axes

PUT = vi_heston.load("feller-violated", {"engine.tol": 1e-3})


def curves(axes):
    return [line for line in axes.lines if line.get_linestyle() == "-" and len(line.get_xdata()) > 2]


@cache
def dated():
    return vi_heston.boundary(PUT.replace({"at.date": "2026-01-15", "option.maturity": "2026-07-15"}))


def test_the_caller_chooses_variances_and_times():
    axes = plots.boundary_curves(dated(), variances=[0.02, 0.05], times=[0.1, 0.3])
    assert axes.get_legend_handles_labels()[1] == ["0.02", "0.05"]
    times, spots = curves(axes)[1].get_data()
    assert (times[0], times[-1]) == pytest.approx((0.1, 0.3))
    assert spots == pytest.approx(dated()(times, 0.05))
    band = axes.collections[1].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx((spots + dated().error(times, 0.05)).max())


def test_a_dated_problem_has_dates_on_its_axis():
    axes = plots.boundary_curves(dated())
    ticks = dict(zip((text.get_text() for text in axes.get_xticklabels()), axes.get_xticks(), strict=True))
    assert (axes.get_xlabel(), ticks["2026-03"]) == ("date", pytest.approx(45 / 365))


def test_a_legend_says_how_many_requested_variances_it_leaves_out():
    problem = PUT.replace({"at.variance": np.linspace(0.02, 0.06, 14), "engine.cells": [64, 24]})
    boundary = vi_heston.boundary(problem)
    assert "12 of 14" in plots.boundary_curves(boundary).get_legend().get_title().get_text()
    assert "8 of 14" in plots.greeks(boundary.result).flat[0].get_legend().get_title().get_text()


@cache
def study(folder):
    vary = {"model.sigma": [0.2, 0.4, 0.6], "model.rho": [-0.5, 0], "model.rate": [0.03, 0.06]}
    return vi_heston.sweep(PUT.replace({"engine.cells": [96, 32]}), vary, boundary=True, out=folder)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("sweep")


def test_a_sweep_draws_every_boundary_up_to_the_maturity_in_panels(folder):
    panels = plots.sweep_curves(study(folder)).figure.axes
    assert [len(curves(panel)) for panel in panels] == [len(panel.collections) for panel in panels] == [3] * 4
    assert panels[-1].get_title() == "rho = 0, rate = 0.06"
    times, spots = curves(panels[-1])[0].get_data()
    alone = vi_heston.boundary(
        PUT.replace({"engine.cells": [96, 32], "model.sigma": 0.2, "model.rho": 0, "model.rate": 0.06})
    )
    assert (len(times) > 50, times[-1], spots[-1]) == (True, 0.25, 100)
    assert spots == pytest.approx(alone(times, 0.0348))


def test_a_sweep_draws_the_chosen_curves_or_all_on_given_axes(folder):
    chosen = plots.sweep_curves(study(folder), where={"model.sigma": 0.4, "model.rho": [0]})
    assert [text.get_text() for text in chosen.get_legend().get_texts()] == ["0.03", "0.06"]
    assert len(curves(plots.sweep_curves(study(folder), new_axes()))) == 12
    with pytest.raises(InputError, match="not in the sweep"):
        plots.sweep_curves(study(folder), where={"model.rho": 0.5})


def test_a_stored_sweep_keeps_its_curves(folder):
    first = study(folder)
    again = vi_heston.sweep(first.problem, first.vary, boundary=True, out=folder)
    assert (again.stats["reused"], again.curves) == (12, first.curves)
    assert len((folder / "curves.csv").read_text().splitlines()) == len(first.curves) + 1
    assert vi_heston.report(folder).exists()


def test_smiles_have_bars_from_bid_to_ask_and_residuals():
    chain = ROOT / "docs" / "examples" / "gallery" / "chain.csv"
    fit = vi_heston.calibrate(chain, changes={"rate": 0.04, "dividend": 0.01, "engine.tol": 1e-3})
    (panel,) = plots.smiles(fit, expiries=["2026-06-19"])
    strip = panel.figure.axes[-1]
    puts = [row for row in fit.quotes if (row["expiry"], row["type"]) == ("2026-06-19", "put")]
    quoted, fitted = 100 * np.array([(row["implied_volatility"], row["model_volatility"]) for row in puts]).T
    bids, asks = np.array(panel.collections[0].get_segments())[:, :, 1].T
    assert ((bids < quoted) & (quoted < asks)).all()
    assert (bids + asks) / 2 == pytest.approx(quoted, abs=0.02)
    assert strip.lines[1].get_ydata() == pytest.approx(fitted - quoted)
    assert "2 of 3 expiries" in plots.smiles(fit, new_axes(1, 2))[0].get_legend().get_title().get_text()
    with pytest.raises(InputError, match="no expiry 2026-06-20"):
        plots.smiles(fit, expiries=["2026-06-20"])
