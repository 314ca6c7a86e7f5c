"""A model is an object that states its generator, and the finite elements price it."""

from typing import Any

import numpy as np
import pytest
from agreement import assert_covers, priced
from flipped_forms import ZERO_FOR_HESTON, flip
from launch import ROOT, python
from own_models import Displaced, Garch, Leveraged, OnAClock, ThreeHalves
from pydantic import Field
from references import entries
from scipy.interpolate import interp1d

import vi_heston
from vi_heston import InputError, Model, Option, Problem
from vi_heston.engines.support import applicable_engines, scales_with_the_strike

MODELS = {
    "quadratic-slv-european": (Leveraged, {"power": 1}),
    "slv-american": (Leveraged, {"growth": 0.2, "power": -0.3}),
    "three-halves-european": (ThreeHalves, {}),
    "three-halves-american": (ThreeHalves, {}),
    "garch-american": (Garch, {}),
}
HESTON = {"rate": 0, "kappa": 1.5, "theta": 0.06, "sigma": 0.6, "rho": -0.6}
PUT = Problem(
    model=HESTON,
    option={"type": "put", "exercise": "european", "strike": 100, "maturity": 0.5},
    at={"spot": [90, 100, 115], "variance": 0.05},
    engine={"tol": 1e-3},
)


def reference_problem(name, **engine):
    entry, (kind, own) = entries("other_models")[name], MODELS[name]
    numbers = {key: value for key, value in entry["model"].items() if not isinstance(value, str | dict)}
    return Problem(model=kind(**numbers, **own), option=entry["option"], at=entry["at"], engine=engine)


@pytest.mark.parametrize("name", MODELS)
def test_reference_prices(name):
    entry = entries("other_models")[name]
    exact = [point["price"] for point in entry["points"]]
    assert_covers(reference_problem(name), "fem", np.array(exact), entry["uncertainty"])


def displaced():
    shifted = PUT.replace({"option.strike": 40, "at.spot": [30, 40, 55]})
    return PUT.replace({"model": Displaced(**HESTON, floor=60)}), priced(shifted, "fourier")[0]


def test_a_covariance_that_depends_on_the_spot():
    problem, exact = displaced()
    assert_covers(problem, "fem", exact)


@pytest.mark.parametrize("term", ZERO_FOR_HESTON)
def test_the_terms_that_are_zero_for_heston_count(term, monkeypatch):
    garch = reference_problem("garch-american").replace({"model.sigma": 0.8})
    problem, exact = displaced() if "[0, " in term else (garch, priced(garch, "fem")[0])
    flip(monkeypatch, term)
    price, error = priced(problem, "fem")
    assert (np.abs(price - exact) > 5 * error).any()


@pytest.mark.parametrize(
    "changes",
    [{}, {"option.barrier": {"lower": 80, "rebate": 3}}, {"option.barrier": {"lower": 80, "knock": "in"}}],
    ids=["plain", "knock-out", "knock-in"],
)
def test_a_generator_that_varies_in_time(changes):
    later = priced(PUT.replace(changes | {"option.maturity": 0.75}), "fem")
    assert_covers(PUT.replace(changes | {"model": OnAClock(**HESTON)}), "fem", *later)


def test_a_step_in_the_local_volatility_is_not_taken_for_a_step_in_conductivity():
    """The spot stays a martingale, so that a payoff S^2 has a price above S^2 and a call keeps its parity."""

    class Stepped(Model):
        def covariance(self, time, spot, variance):
            return np.where(spot < 95, 4, 1) * variance, 0, self.sigma**2 * variance

    put = PUT.replace({"model": Stepped(**HESTON)})
    # On one grid, so that the first-order error from the step is the same in both.
    puts, calls = (
        priced(put.replace({"option.type": kind}), "fem", cells=[120, 32], steps=32)[0]
        for kind in ("put", "call")
    )
    assert calls - puts == pytest.approx([-10, 0, 15], abs=1e-4)


def test_it_has_a_boundary_a_report_and_a_saved_run(tmp_path):
    found = vi_heston.boundary(reference_problem("three-halves-american", tol=1e-4, max_unknowns=8000))
    assert found.smooth_fit[0].gamma_jump == pytest.approx(1, abs=0.15)
    vi_heston.save(found, tmp_path)
    run = vi_heston.load_run(tmp_path)
    assert run.result.at(95, 0.1) == found.result.at(95, 0.1)
    assert run.problem.to_dict() == found.problem.to_dict()
    assert "ThreeHalves" in vi_heston.report(tmp_path).read_text()
    with pytest.raises(InputError, match="does not hold the model's code"):
        vi_heston.solve(run.problem)


def test_its_parameters_can_be_swept(tmp_path):
    problem = PUT.replace({"model": Displaced(**HESTON, floor=60), "at.spot": 100})
    rows = vi_heston.sweep(problem, {"model.floor": [0, 60]}).rows
    assert [row["price"] for row in rows] == pytest.approx(
        [priced(PUT, "fourier")[0][1], displaced()[1][1]], abs=0.01
    )
    with pytest.raises(InputError, match="cannot be stored"):
        vi_heston.sweep(problem, {"model.floor": [0]}, out=tmp_path)


def test_a_checkpoint_knows_the_generator_and_not_only_the_name(tmp_path):
    def model(speed):
        class Own(Model):
            def variance_drift(self, time, variance):
                return speed * (self.theta - variance)

        return PUT.replace({"model": Own(**HESTON)})

    vi_heston.solve(model(1), checkpoints=vi_heston.Checkpoints(tmp_path, seconds=0))
    with pytest.raises(InputError, match="another problem: model is"):
        vi_heston.solve(model(2), checkpoints=vi_heston.Checkpoints(tmp_path, resume=True))


def test_two_ranks_agree_on_a_grid_and_on_a_mesh():
    code = f"""
import sys
sys.path.insert(0, "{ROOT / "tests"}")
import own_models, vi_heston
case = vi_heston.load("ikonen-toivanen", {{"tol": 1e-3}})
case = case.replace({{"model": own_models.Leveraged(**case.to_dict()["model"], growth=1, power=-0.2)}})
for engine in ({{"engine.cells": [48, 16]}}, {{"engine.mesh": "{ROOT / "tests/gmsh_files/plain.msh"}"}}):
    price = vi_heston.solve(case.replace(engine)).points[2].price
    if vi_heston.parallel.world().rank == 0:
        print(price)
"""
    one, two = (list(map(float, python("-c", code, ranks=n).stdout.split())) for n in (1, 2))
    assert (len(one), two) == (2, pytest.approx(one, abs=1e-5))


@pytest.mark.parametrize(
    ("drift", "covariance", "cause"),
    [
        (lambda t, y: 1 - y, lambda t, s, y: (y, 2 * y, y), "not positive semidefinite"),
        (lambda t, y: -1 - y, lambda t, s, y: (y, 0, y), "can go below 0"),
        (lambda t, y: 1 - y, lambda t, s, y: (y, 0, 0.1), "can go below 0"),
        (lambda t, y: 1 / y, lambda t, s, y: (y, 0, y), "not a finite number"),
        (lambda t, y: 1 - y, lambda t, s, y: (y, 0, s * y), "depends on the spot"),
        (lambda t, y: 1 - y, lambda t, s, y: (y, 0, y**0.5), "more slowly"),
        (lambda t, y: y**0.5 - y, lambda t, s, y: (y, 0, y**1.5), "more slowly"),
        (lambda t, y: 1 - y, lambda t, s, y: (y * interp1d([1, 1e4], [1, 1])(s), 0, y), "any spots above 0"),
        (lambda t, y: 1 + t - y, lambda t, s, y: (y, 0, y), "varies_in_time"),
        (lambda t, y: 1 - y, lambda t, s, y: (y, y), "covariance three"),
    ],
)
def test_a_generator_that_is_unsound_is_refused(drift, covariance, cause):
    methods = {"variance_drift": staticmethod(drift), "covariance": staticmethod(covariance)}
    kind = type("Own", (vi_heston.StochasticVolatility,), methods)
    with pytest.raises(InputError, match=cause):
        vi_heston.solve(PUT.replace({"model": kind(rate=0)}))


@pytest.mark.parametrize("given", [(np.nan, 1), (1, -1), 1.0])
def test_a_bad_weight_is_refused(given):
    with pytest.raises(InputError, match="weight"):
        vi_heston.solve(
            PUT.replace({"model": type("Own", (Model,), {"weight": lambda self: given})(**HESTON)})
        )


def test_a_drift_without_a_slope_at_zero_gets_a_warning():
    class SchoebelZhu(Model):
        def variance_drift(self, time, variance):
            return self.sigma**2 / 4 + self.kappa * (np.sqrt(self.theta * variance) - variance)

    assert "no slope" in vi_heston.solve(PUT.replace({"model": SchoebelZhu(**HESTON)})).warnings[0]
    assert vi_heston.solve(PUT.replace({"model": Garch(**HESTON)})).warnings == ()


def test_an_event_of_two_days_is_not_stepped_over():
    class Earnings(Model):
        varies_in_time = True

        def covariance(self, time, spot, variance):
            return 0.04 + 10.0 * (abs(time - 0.41) < 0.004), 0, 0

    same_variance = PUT.replace({"model.sigma": 0, "model.theta": 0.2, "at.variance": 0.2})
    assert_covers(PUT.replace({"model": Earnings(**HESTON)}), "fem", priced(same_variance, "fourier")[0])


def test_a_changed_problem_keeps_fields_of_any_kind(tmp_path):
    class Odd(Model):
        cap: float | None = 1.0
        bumps: tuple[float, ...] = (1.0,)
        table: Any = Field(alias="lambda")
        _hidden: float = 1.0

        def covariance(self, time, spot, variance):
            return self._hidden * variance, 0, self.sigma**2 * variance

    problem = PUT.replace({"model": Odd(**HESTON, cap=None, bumps=(), **{"lambda": np.arange(3.0)})})
    changed = problem.replace({"model.kappa": 2, "at.spot": 100}).model
    assert (changed.kappa, changed.cap, changed.bumps, changed.table.tolist()) == (2, None, (), [0, 1, 2])
    vi_heston.save(vi_heston.solve(problem), tmp_path)
    assert vi_heston.load_run(tmp_path).problem.model.table == [0, 1, 2]
    problem.model._hidden = 2.0
    assert problem.replace({"at.spot": 100}).model is problem.model
    with pytest.raises(InputError, match="more than its fields"):
        problem.replace({"model.kappa": 2})


def test_what_knows_only_heston_refuses_other_models():
    problem = PUT.replace({"model": Garch(**HESTON)})
    assert (applicable_engines(problem), scales_with_the_strike(problem)) == (["fem", "mc"], False)
    for action in (
        vi_heston.weighted_space,
        lambda p: vi_heston.solve(p.with_engine("tree")),
    ):
        with pytest.raises(InputError, match="Heston's"):
            action(problem)


def test_a_new_field_of_a_contract_is_refused_and_not_ignored():
    class Capped(Option):
        cap: float | None = None

    plain, capped = (
        Problem(model=PUT.model, option=Capped(**PUT.to_dict()["option"], cap=cap), at=PUT.at)
        for cap in (None, 5)
    )
    assert (len(applicable_engines(plain)), scales_with_the_strike(plain)) == (4, True)
    assert (applicable_engines(capped), scales_with_the_strike(capped)) == ([], False)
    with pytest.raises(InputError, match=r"cannot handle option\.cap"):
        vi_heston.solve(capped.replace({"option.strike": 90}))
