"""Knock-in barriers, and an earliest exercise date."""

import os
import signal

import numpy as np
import pytest
import QuantLib as ql
from agreement import assert_covers, priced
from launch import command_json

import vi_heston

ENGINES = ["fem", "tree", "mc"]
PUT = vi_heston.Problem(
    model={"rate": 0.06, "kappa": 1.5, "theta": 0.0625, "sigma": 0.5, "rho": -0.6},
    option={"type": "put", "strike": 50, "maturity": 1},
    at={"spot": [46, 52], "variance": 0.0625},
)
DOWN = {"lower": 42, "knock": "in"}
JUMPS = {"intensity": 1.5, "mean": -0.12, "std": 0.1}


@pytest.mark.parametrize("engine", ENGINES)
def test_a_european_knock_in_has_its_known_price(engine):
    """The vanilla price less a sine series, which is exact when rho = 0 and the rate is the yield."""
    model = {"rate": 0.02, "dividend": 0.02, "kappa": 2, "theta": 0.05, "sigma": 0.35, "rho": 0}
    option = {"option.exercise": "european", "option.maturity": 0.5, "option.barrier": DOWN}
    problem = PUT.replace({"model": model, "at": {"spot": 50, "variance": 0.05}, **option})
    assert_covers(problem, engine, 2.226361, 5e-7)


def american_at_the_barrier(days):
    today, count = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(42.0)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, 0.06, count)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.25, count)),
    )
    put = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 50), ql.AmericanExercise(today, today + days))
    put.setPricingEngine(ql.QdFpAmericanEngine(process))
    return put.NPV() if days else 8.0


@pytest.mark.parametrize("engine", ENGINES)
def test_an_american_knock_in_is_the_american_option_at_the_first_passage(engine):
    """At constant variance, from the density of the first passage. The rebate is paid if there is none."""
    t, distance = np.arange(1, 366) / 365, np.log(np.array([[46], [52]]) / 42)
    density = (
        distance / np.sqrt(2 * np.pi * 0.0625 * t**3) * np.exp(-((distance + 0.02875 * t) ** 2) / (0.125 * t))
    )
    live = np.exp(-0.06 * t) * [american_at_the_barrier(days) for days in range(364, -1, -1)]
    exact = np.trapezoid(density * (live - 2 * np.exp(-0.06)), t) + 2 * np.exp(-0.06)
    assert_covers(
        PUT.replace({"model.sigma": 0, "option.barrier": {**DOWN, "rebate": 2}}), engine, exact, 5e-5
    )


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("levels", "changes"),
    [
        ({"lower": 40, "upper": 60}, {"model.jumps": JUMPS}),
        ({"lower": 42}, {"model.cash_dividends": [[0.3, 2], [1, 1]]}),
    ],
    ids=["jumps", "dividends"],
)
def test_in_and_out_make_the_whole_european_option(levels, changes, engine):
    problem = PUT.replace({"option.exercise": "european", **changes})
    whole, out = priced(problem, "tree"), priced(problem.replace({"option.barrier": levels}), "fem")
    knock_in = problem.replace({"option.barrier": {**levels, "knock": "in"}})
    assert_covers(knock_in, engine, whole[0] - out[0], whole[1] + out[1])


@pytest.mark.parametrize(
    "changes",
    [
        {"model.jumps": JUMPS, "model.cash_dividends": [[0, 4.5], [0.4, 1]], "at.spot": [41, 46, 52]},
        {"option.exercise": "bermudan", "option.exercise_times": [0.3, 0.6], "option.barrier.lower": 38},
        {"option.exercise_start": 0.6, "option.barrier.upper": 60},
    ],
    ids=["jumps-and-dividends", "bermudan", "late-start"],
)
def test_the_engines_agree_with_early_exercise(changes):
    problem = PUT.replace({"option.barrier": DOWN}).replace(changes)
    for engine in ("tree", "mc"):
        assert_covers(problem, engine, *priced(problem, "fem"))


def test_it_cannot_be_exercised_until_it_is_knocked_in(tmp_path):
    problem = PUT.replace(
        {"option.barrier": {"upper": 55, "knock": "in"}, "at.spot": [35, 56], "engine.tol": 1e-4}
    )
    vi_heston.save(vi_heston.solve(problem), tmp_path)
    run = vi_heston.load_run(tmp_path)
    live, error = priced(PUT.replace({"at.spot": [55, 56]}), "fem")
    assert run.result.at(35, 0.0625).price < 1
    assert run.result.surface.evaluate([55 - 1e-9, 56], 0.0625).price == pytest.approx(
        live, abs=2 * error.max()
    )
    assert 33 < run.boundary(0, 0.0625) < 42
    assert vi_heston.report(tmp_path).exists()


def test_it_resumes_from_a_checkpoint_on_two_ranks(tmp_path):
    settings = {"barrier": "{lower=85,knock='in'}", "cells": "[64,24]", "steps": "24", "time": "[0,0.9]"}
    words = [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]
    changes = {"barrier": {"lower": 85, "knock": "in"}, "cells": [64, 24], "steps": 24, "time": [0, 0.9]}
    problem = vi_heston.load("dividends", changes)

    def stop(stage, done, total):
        if (done, total) == (13, 24):
            os.kill(os.getpid(), signal.SIGTERM)

    with pytest.raises(vi_heston.SolveError, match="stopped by SIGTERM"):
        vi_heston.solve(problem, progress=stop, checkpoints=vi_heston.Checkpoints(tmp_path))
    points = command_json("price", "dividends", *words, "--checkpoint", tmp_path, "--resume", ranks=2)[
        "points"
    ]
    whole = [point.price for point in vi_heston.solve(problem).points]
    assert [point["price"] for point in points] == pytest.approx(whole, abs=1e-5)


LATE = PUT.replace({"model.sigma": 0, "option.strike": 55, "option.exercise_start": 0.5, "at.spot": 50})


@pytest.mark.parametrize("engine", ENGINES)
def test_an_earliest_exercise_date_has_its_known_price(engine):
    """QuantLib's FdBlackScholesVanillaEngine with an earliest date, on 4,000 steps and 2,000 nodes."""
    assert_covers(LATE, engine, 6.5286, 2e-4)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_start_at_either_end_is_american_or_european(engine):
    problem = PUT.replace({"at.spot": [35, 50], "at.time": [0.2, 0.4]})
    assert (priced(problem.replace({"option.exercise_start": 0.2}), engine) == priced(problem, engine)).all()
    european = priced(problem.replace({"option.exercise": "european"}), "fourier")[0]
    assert_covers(problem.replace({"option.exercise_start": 1}), engine, european)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_call_is_not_exercised_for_a_dividend_before_its_start(engine):
    call = PUT.replace({"option.type": "call", "model.cash_dividends": [[0.3, 6]], "at.spot": 60})
    european, american = (
        priced(call.replace({"option.exercise": e}), "fem") for e in ("european", "american")
    )
    assert american[0] > european[0] + 1
    assert_covers(call.replace({"option.exercise_start": 0.31}), engine, *european)
    assert_covers(call.replace({"option.exercise_start": 0.3}), engine, *american)


def test_the_boundary_begins_at_the_start():
    problem = PUT.replace({"engine.tol": 1e-4, "at.spot": 50})
    late = vi_heston.boundary(problem.replace({"option.exercise_start": 0.5}))
    first, (american,) = late.intervals[0], vi_heston.boundary(problem.replace({"at.time": 0.5})).intervals
    assert first.time == 0.5
    assert first.upper == pytest.approx(american.upper, abs=first.error + american.error)
    assert np.isnan(late(0.25, 0.0625))
    assert late(0.52, 0.0625) == pytest.approx(american.upper, abs=0.5)
