"""Models with a second factor, written outside the package.

Two square-root variances with the same speed, volatility and correlation add up to one, so the first case has
Heston's price. The Bermudan figures are from the project's reference set of factor models.
"""

from typing import ClassVar

import numpy as np
import pytest
from own_models import DoubleHeston, HestonCir

import vi_heston
import vi_heston.plots

TWO_SPEEDS = DoubleHeston(rate=0.03, kappa=(0.8, 4), theta=(0.03, 0.04), sigma=(0.2, 0.5), rho=(-0.4, -0.7))
PUT = {"type": "put", "strike": 100, "maturity": 0.75}
AT = {"spot": [90, 100, 110], "variance": 0.025, "factors": {"v2": 0.035}}
SMALL = vi_heston.Problem(model=TWO_SPEEDS, option=PUT, at=AT, engine={"cells": [32, 8, 8], "steps": 8})


def assert_within_bars(problem, expected):
    result = vi_heston.solve(problem.replace({"engine.tol": 1e-4}))
    assert result.tolerance_met
    for point, price in zip(result.points, expected, strict=True):
        assert abs(point.price - price) <= point.error
    return result


def bermudan(maturity):
    return PUT | {
        "maturity": maturity,
        "exercise": "bermudan",
        "exercise_times": np.linspace(0, maturity, 7)[1:],
    }


def test_two_like_variances_have_the_price_and_the_boundary_of_their_sum():
    shared = {"rate": 0.04, "dividend": 0.01}
    model = DoubleHeston(**shared, kappa=(2, 2), theta=(0.02, 0.05), sigma=(0.4, 0.4), rho=(-0.5, -0.5))
    one = {**shared, "kappa": 2, "theta": 0.07, "sigma": 0.4, "rho": -0.5}
    heston = vi_heston.Problem(model=one, option=PUT, at={"spot": AT["spot"], "variance": 0.06})
    double = vi_heston.Problem(model=model, option=PUT, at=AT)
    expected = vi_heston.solve(heston).points
    point = assert_within_bars(double, [point.price for point in expected]).points[1]
    # Vega is the derivative in the root of the variance.
    assert point.factor_deltas["v2"] == pytest.approx(expected[1].vega / (2 * 0.06**0.5), rel=0.01)
    found = vi_heston.boundary(double.replace({"engine.cells": [96, 16, 16], "engine.steps": 16})).intervals[
        0
    ]
    known = vi_heston.boundary(heston).intervals[0]
    assert (found.time, found.factors) == (known.time, {"v2": 0.035})
    assert abs(found.upper - known.upper) <= min(found.error + known.error, 1)


def test_double_heston_with_two_speeds():
    problem = vi_heston.Problem(model=TWO_SPEEDS, option=bermudan(0.75), at=AT)
    assert_within_bars(problem, [12.57183772, 7.57996451, 4.50906851])


def test_a_second_factor_may_be_the_discount_rate():
    at = {"spot": AT["spot"], "variance": 0.04, "factors": {"short": 0.04}}
    problem = vi_heston.Problem(model=HestonCir(rate=0.0), option=bermudan(1), at=at)
    assert_within_bars(problem, [11.22472795, 6.18030742, 3.438668])


def test_the_backends_agree():
    stencil, dolfinx = (vi_heston.solve(SMALL.replace({"engine.backend": b})) for b in ("stencil", "dolfinx"))
    assert [p.price for p in stencil.points] == pytest.approx([p.price for p in dolfinx.points], abs=1e-5)


@pytest.mark.parametrize("engine", ["tree", "mc", "fourier"])
def test_other_engines_refuse(engine):
    with pytest.raises(vi_heston.InputError):
        vi_heston.solve(SMALL.replace({"engine": {"name": engine}}))


def test_the_factor_needs_a_value():
    with pytest.raises(vi_heston.InputError, match=r"at\.factors.*v2"):
        SMALL.replace({"at.factors": {"other": 0.03}})


def test_a_covariance_that_is_not_semidefinite_is_refused_with_its_place():
    class Impossible(DoubleHeston):
        factor: ClassVar[str] = "v2"

        def dynamics(self, time, spot, variance, factor):
            drift, covariance, discount = super().dynamics(time, spot, variance, factor)
            covariance[1][2] = covariance[2][1] = 0.2 * np.sqrt(variance * factor)
            return drift, covariance, discount

    with pytest.raises(vi_heston.InputError, match=r"not positive semidefinite, at time .* v2 "):
        vi_heston.solve(SMALL.replace({"model": Impossible(**dict(TWO_SPEEDS))}))


def test_a_discount_that_lasts_a_short_while_is_not_missed():
    class Turn(DoubleHeston):
        varies_in_time = True

        def dynamics(self, time, spot, variance, factor):
            drift, covariance, _ = super().dynamics(time, spot, variance, factor)
            return drift, covariance, 0.2 if 0.255 < time < 0.305 else 0

    option = PUT | {"maturity": 0.5, "exercise": "european"}
    problem = vi_heston.Problem(model=Turn(**dict(TWO_SPEEDS)), option=option, at=AT | {"spot": 25})
    # So far in the money the put is a forward.
    (point,) = vi_heston.solve(problem.replace({"engine.tol": 1e-3})).points
    assert abs(point.price - (100 * np.exp(-0.025) - 25)) <= point.error <= 0.1


@pytest.mark.parametrize("boundary", [False, True])
def test_a_sweep_keeps_the_factors_values_apart(boundary):
    problem = SMALL.replace({"at.spot": 100, "at.factors": {"v2": [0.01, 0.2]}})
    sweep = vi_heston.sweep(problem, {"model.rate": [0.03, 0.04]}, boundary=boundary)
    assert set(sweep.to_frame()["v2"]) == {0.01, 0.2}
    dataset = sweep.to_xarray()
    assert (dataset.sizes["v2"], dataset.sizes.get("region", 1)) == (2, 1)
    assert "v2" in vi_heston.plots.sweep_curves(sweep, colour="v2").get_legend().get_title().get_text()


def test_a_factor_cannot_take_the_name_of_a_column():
    class Clash(DoubleHeston):
        factor = "variance"

    with pytest.raises(vi_heston.InputError, match=r"Clash\.factor"):
        vi_heston.Problem(model=Clash(**dict(TWO_SPEEDS)), option=PUT, at=AT | {"factors": {"variance": 0.1}})
