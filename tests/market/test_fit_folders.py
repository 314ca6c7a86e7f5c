"""A fit's folder: what it records, its table read back, and a fit that is stopped or cannot be saved."""

import errno
import hashlib
import json
import shutil

import pandas as pd
import pytest
from launch import ROOT, python

import vi_heston
from vi_heston import InputError
from vi_heston.engines.fem import chain_values
from vi_heston.io import atomic

MARKET = {"rate": 0.04, "dividend": 0.01}
STORED = ROOT / "tests" / "stored" / "fit-1"


@pytest.fixture
def file(tmp_path):
    page = (ROOT / "docs" / "calibration.md").read_text()
    (tmp_path / "chain.csv").write_text(page.split("```csv\n")[1].split("```")[0])
    return tmp_path / "chain.csv"


def european(file):
    """The manual's chain as European prices alone, which are quick to fit."""
    frame = vi_heston.quotes(file, changes=MARKET).to_frame().query("status == 'ok'")
    frame = frame[["type", "strike", "expiry", "implied_volatility"]].assign(exercise="european")
    frame = frame.assign(spot=100, date="2025-12-19")
    prices = vi_heston.quotes(frame, changes=MARKET).to_frame().price
    return (
        frame.drop(columns="implied_volatility")
        .assign(price=prices.round(2).to_numpy())
        .reset_index(drop=True)
    )


def test_its_table_gives_the_same_fit_and_its_source_is_recorded(file, tmp_path):
    european(file).to_csv(file, index=False)
    first = vi_heston.calibrate(file, changes=MARKET, exclude=[2], out=tmp_path / "fit")
    stored = json.loads((tmp_path / "fit" / "fit.json").read_text())
    assert stored["source"] == {"file": str(file), "sha256": hashlib.sha256(file.read_bytes()).hexdigest()}
    assert stored["source"]["sha256"][:12] in vi_heston.report(tmp_path / "fit").read_text()
    again = vi_heston.calibrate(tmp_path / "fit" / "quotes.csv", changes=MARKET)
    assert again.stats["sum_of_squares"] == pytest.approx(first.stats["sum_of_squares"], rel=1e-6)
    assert again.parameters == pytest.approx(first.parameters, rel=1e-6)
    with pytest.raises(InputError, match="would replace the input"):
        vi_heston.calibrate(
            tmp_path / "fit" / "quotes.csv", changes=MARKET, out=tmp_path / "fit", overwrite=True
        )


def test_a_fit_of_format_1_opens_and_can_be_fitted_again(tmp_path):
    shutil.copytree(STORED, tmp_path / "fit")
    assert "A fit to 28 quotes" in vi_heston.report(tmp_path / "fit").read_text()
    again = vi_heston.calibrate(STORED / "quotes.csv", spot=100, date="2025-12-19", changes=MARKET)
    assert again.parameters == pytest.approx(
        json.loads((STORED / "fit.json").read_text())["parameters"], rel=0.01
    )


def test_outliers_are_dropped_and_good_quotes_are_not(file):
    clean = european(file)
    stale = clean.assign(price=clean.price + pd.Series({5: 0.9, 22: -1.5}).reindex(clean.index, fill_value=0))
    right = vi_heston.calibrate(clean, changes=MARKET, drop_outliers=True)
    pulled, mended = (
        vi_heston.calibrate(stale, changes=MARKET, drop_outliers=drop) for drop in (False, True)
    )
    assert ([row["line"] for row in mended.dropped], right.dropped) == ([6, 23], [])
    assert mended.parameters == pytest.approx(right.parameters, rel=0.05)
    assert pulled.parameters != pytest.approx(right.parameters, rel=0.05)


def test_a_stopped_fit_goes_on_from_its_solves(file, tmp_path, monkeypatch):
    whole, solve, calls = vi_heston.calibrate(file, changes=MARKET), chain_values.chain_values, []

    def stopping(*arguments):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return solve(*arguments)

    monkeypatch.setattr(chain_values, "chain_values", stopping)
    with pytest.raises(KeyboardInterrupt):
        vi_heston.calibrate(file, changes=MARKET, out=tmp_path / "fit")
    resumed = vi_heston.calibrate(file, changes=MARKET, out=tmp_path / "fit")
    assert (resumed.parameters, resumed.stats["reused"], len(calls)) == (
        whole.parameters,
        2,
        whole.stats["solves"] + 1,
    )
    assert sorted(path.name for path in (tmp_path / "fit").iterdir()) == [
        "fit.json",
        "problem.toml",
        "quotes.csv",
    ]


def full(path):
    raise OSError(errno.ENOSPC, "No space left on device")


FULL = """
import errno, vi_heston.cli, vi_heston.io.atomic
def full(path):
    raise OSError(errno.ENOSPC, "No space left on device")
vi_heston.io.atomic._flush = full
vi_heston.cli.main()
"""


def test_a_full_disk_does_not_lose_the_fit(file, tmp_path, monkeypatch):
    flags = ("--set", "rate=0.04", "--set", "dividend=0.01", "--out", tmp_path / "fit", "--json")
    done = python("-c", FULL, "calibrate", file, *flags, ranks=2)
    assert (done.returncode, "No space left on device" in done.stderr) == (2, True)
    monkeypatch.setattr(atomic, "_flush", full)
    with pytest.raises(InputError, match="No space left") as failure:
        vi_heston.calibrate(file, changes=MARKET, out=tmp_path / "fit")
    assert json.loads(done.stdout)["parameters"] == pytest.approx(failure.value.result.parameters)
