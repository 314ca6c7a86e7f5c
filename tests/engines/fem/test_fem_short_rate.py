"""Bates-Hull-White by finite elements in three dimensions."""

from functools import partial

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from launch import command_json
from references import benchop_call

import vi_heston
from vi_heston import InputError, solve
from vi_heston.engines.fem.formulation.generator import Generator
from vi_heston.engines.fem.formulation.weight import VertexRule, Weight
from vi_heston.engines.fem.mesh.layout import Layout
from vi_heston.engines.fem.stencil.backend import StencilBackend

RATE = {"kappa": 0.5, "sigma": 0.04, "rho": 0.3}
PUT = vi_heston.load("feller-violated", {"maturity": 1, "model.short_rate": RATE, "engine.tol": 1e-4})
EUROPEAN = PUT.replace({"option.exercise": "european", "model.short_rate.rho": 0})
SMALL = {"engine.cells": [48, 16, 8], "engine.steps": 16, "engine.tol": None}


def prices(result):
    return np.array([(point.price, point.error) for point in result.points]).T


def assert_agree(problem, engine, widening=1, **settings):
    result = solve(problem)
    (ours, bar), (theirs, doubt) = prices(result), prices(solve(problem.with_engine(engine, **settings)))
    assert result.tolerance_met
    assert (np.abs(ours - theirs) <= bar + widening * doubt).all()
    return result


def test_prices_and_greeks_are_fouriers():
    problem = EUROPEAN.replace(
        {"model.jumps": {"intensity": 1, "mean": -0.1, "std": 0.1}, "model.short_rate.sigma": 0.15}
    )
    duration = -np.expm1(-0.5) / 0.5
    for ours, true in zip(
        assert_agree(problem, "fourier").points, solve(problem.with_engine("fourier")).points, strict=True
    ):
        convexity = (0.15 * duration) ** 2 / 2 * (true.price - true.spot * true.delta)
        assert abs(ours.theta + convexity - true.theta) <= ours.theta_error
        for name in ("delta", "gamma", "vega"):
            assert abs(getattr(ours, name) - getattr(true, name)) <= getattr(ours, f"{name}_error"), name
        assert (
            abs(ours.rate_delta + duration * (true.price - true.spot * true.delta))
            <= ours.rate_delta_error
            < 0.5
        )


def test_a_requested_rate_is_inside_the_mesh_where_the_forward_rate_spikes():
    curve = [[0.5, 0.02], [0.502, 0.021], [1, 0.02]]
    assert_agree(
        EUROPEAN.replace(
            {"model.rate": curve, "at.short_rate": 0.03, "at.time": [0, 0.501], "engine.tol": 1e-3}
        ),
        "fourier",
    )


def test_theta_holds_the_requested_rate_on_a_sloping_curve():
    problem = EUROPEAN.replace({"model.rate": [[0, 0.01], [1, 0.05]], "at.short_rate": 0.03, "at.spot": 100})
    now, soon = solve(problem.replace({"at.time": [0, 1e-4]}).with_engine("fourier")).points
    (point,) = solve(problem).points
    assert abs(point.theta - (soon.price - now.price) / 1e-4) <= point.theta_error < 0.1


def test_a_neighbouring_plane_lends_no_exercise_at_rate_zero():
    found = vi_heston.boundary(PUT.replace(SMALL | {"at.short_rate": [-0.02, 0, 0.01, 0.06]}))
    assert min(interval.short_rate for interval in found.intervals) > 0


def test_later_times_and_other_rates_on_a_curve():
    problem = EUROPEAN.replace(
        {"model.rate": [[0.3, 0.01], [1, 0.04]], "at.time": [0, 0.5], "at.short_rate": [-0.02, 0.06]}
    )
    points = assert_agree(problem, "fourier").points
    assert [(p.short_rate, p.time) for p in points[::3]] == [(-0.02, 0), (-0.02, 0.5), (0.06, 0), (0.06, 0.5)]


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"at.short_rate": -0.01, "at.time": 0.4},
        {"at.short_rate": [0.04, 0.042, 0.06], "at.spot": 100, "engine.tol": 1e-3},
        {"model.short_rate": {"kappa": 5, "sigma": 0}, "at.short_rate": 0.3, "engine.tol": 1e-3},
        {"model.cash_dividends": [[0.5, 2]], "option.type": "call"},
        {"option.exercise": "bermudan", "option.exercise_times": [0.3, 0.6]},
        {"option.barrier": {"upper": 120, "rebate": 1}},
        {"option.barrier": {"lower": 85, "knock": "in", "rebate": 1}},
        {"option.type": None, "option.payoff": "abs(spot - 100)", "option.exercise": "european"},
    ],
)
def test_contracts_agree_with_the_tree(change):
    assert_agree(PUT.replace(change), "tree", tol=3e-4)


def test_the_thesiss_american_calls_agree_with_the_tree():
    assert_agree(vi_heston.load("bates-hull-white", {"engine": {"tol": 1e-4}}), "tree")


def test_monte_carlo_takes_the_correlation_with_the_variance():
    problem = EUROPEAN.replace(
        {"model.short_rate": {"kappa": 0.2, "sigma": 0.15, "rho": -0.3, "rho_variance": 0.7}}
    )
    with_it = prices(assert_agree(problem, "mc", 1.5))[0]
    assert (
        np.abs(with_it - prices(solve(problem.replace({"model.short_rate.rho_variance": None})))[0]).max()
        > 0.1
    )


def test_benchops_ten_year_call():
    """On a grid that is quick. scripts/studies/validate.py has both rows at `tol` = 1e-4.

    The correlated row is from scripts/studies/forward_measure.py. The published one is 0.03 to 0.04 too low.
    """
    for correlations, true in (
        ((0, 0), [35.43790, 54.72807, 75.39760]),
        ((0.6, -0.7), [37.5505, 57.4500, 78.6192]),
    ):
        ours, bar = prices(
            solve(
                benchop_call(*correlations).with_engine(
                    "fem", cells=[48, 24, 32], steps=80, tol=1e-5, extrapolate=True
                )
            )
        )
        assert (np.abs(ours - true) <= np.minimum(bar, 0.025)).all()


def test_as_the_rate_settles_the_price_tends_to_that_in_two_dimensions():
    flat, bar = prices(solve(PUT.replace({"model.short_rate": None, "engine.tol": 1e-5})))
    results = [prices(solve(PUT.replace({"model.short_rate.sigma": sigma}))) for sigma in (0.02, 1e-6)]
    assert (np.abs(results[1][0] - flat) <= bar + results[1][1]).all()
    assert (np.abs(results[0][0] - flat) > 10 * np.abs(results[1][0] - flat)).all()


def rate_terms(problem, x, y, z, u):
    """The terms in d/dz of L u at t = 0.25, on the inner spots. Arrays are indexed [spot, plane, variance].

    They are what is left beside the generator in two dimensions, with each plane's own carry and discount.
    """

    def times(matrix, axes, generator, values):
        with Layout(MPI.COMM_SELF, axes) as layout:
            backend = StencilBackend(layout, generator, np.ones(len(x)), layout, 0.25)
            return backend.times(matrix, values.ravel()).reshape(values.shape)

    model, plane = problem.model, [np.exp(x), y]
    whole = Generator(model, 1, Weight(0.5, 0, 4, second=VertexRule()), factor=problem.second_factor)
    terms = -times(1, [*plane, z], whole, u)
    for k, offset in enumerate(z):
        carry = model.rate - model.dividend + offset
        flat = Generator(model.model_copy(update={"short_rate": None}), 1, Weight(0.5, 0, 4), carry=carry)
        terms[:, k] += times(1, plane, flat, u[:, k]) + offset * times(0, plane, flat, u[:, k])
    return terms[1:-1]


def test_the_rates_terms_are_of_second_order_along_each_axis_and_exact_for_the_bond():
    problem = PUT.replace({"model.short_rate.rho_variance": -0.4, "option.strike": 1, "at.spot": 1})
    rate, errors = problem.model.short_rate, []
    for cells in (8, 16, 32):
        x, y, z = (np.linspace(*ends, cells + 1) for ends in ((-0.5, 0.5), (0.02, 0.3), (-0.2, 0.2)))
        terms = partial(rate_terms, problem, x, y, z)
        x, z, y = np.meshgrid(x, z, y, indexing="ij")
        u, drift = np.exp(3 * z + 2 * x - 4 * y), rate.variance(0.25) - 0.5 * z
        true = u * (9 * 0.04**2 / 2 + 3 * drift + 3 * 0.04 * np.sqrt(y) * (2 * 0.3 + 4 * 0.4 * 0.39))
        coarsest = slice(cells // 8, -1, cells // 8)
        misses = np.abs(terms(u) - true[1:-1]) / u[1:-1]
        errors.append(misses[cells // 8 - 1 :: cells // 8, coarsest, coarsest].max())
    assert np.log2(errors[1] / errors[2]) == pytest.approx(2, abs=0.15)
    bond = np.exp(-(duration := rate.duration(0.75)) * z)
    true = bond * ((0.04 * duration) ** 2 / 2 - drift * duration)
    assert terms(bond) == pytest.approx(true[1:-1], abs=1e-12)


def test_the_boundary_rises_with_the_rate_and_a_negative_one_ends_it(tmp_path):
    problem = PUT.replace(
        {"at.short_rate": [-0.02, 0.02, 0.06], "at.time": 0.5, "model.short_rate.sigma": 0.01}
    )
    found = vi_heston.boundary(problem)
    low, high = found.intervals
    assert (found.tolerance_met, low.short_rate, low.lower, low.upper + 1 < high.upper < 100) == (
        True,
        0.02,
        0,
        True,
    )
    assert np.isnan(found.at_rate(-0.02)(0.5, 0.0348))
    inside, outside = (found.result.at(high.upper + gap, 0.0348, 0.5, 0.06) for gap in (-2, 2))
    assert (inside.price + inside.spot, outside.price + outside.spot > 100.01) == (pytest.approx(100), True)
    vi_heston.save(found, tmp_path)
    run = vi_heston.load_run(tmp_path)
    assert run.boundary.at_rate(0.06)(0.7, 0.05) == found.at_rate(0.06)(0.7, 0.05)
    assert run.result.at(97, 0.04, 0.5, 0.03) == found.result.at(97, 0.04, 0.5, 0.03)
    mesh = meshio.read(tmp_path / "paraview" / "time0_rank0.vtu")
    assert (mesh.cells[0].type, len(mesh.points)) == ("hexahedron", found.result.stats["unknowns"])
    assert "boundary over the short rate" in vi_heston.report(tmp_path).read_text()


def test_between_two_planes_the_boundary_is_within_its_bar():
    problem = PUT.replace(
        {"at.short_rate": 0.05, "at.time": [0, 0.6], "model.rate": [[0.2, 0.03], [1, 0.04]]}
    )
    between, on_a_plane = (
        vi_heston.boundary(problem.replace({"at.time": times})).intervals[-1] for times in ([0, 0.6], 0.6)
    )
    assert abs(between.upper - on_a_plane.upper) <= between.error + on_a_plane.error < 1.5


def test_a_negative_rate_above_the_yield_gives_two_edges():
    changes = {
        "model.dividend": -0.06,
        "at.short_rate": -0.02,
        "at.time": 0.8,
        "model.short_rate.sigma": 0.005,
    }
    (interval,) = vi_heston.boundary(PUT.replace(changes)).intervals
    assert 100 / 3 < interval.lower < interval.upper < 100


def test_ranks_agree():
    settings = {
        "model.short_rate": "{kappa=0.5, sigma=0.05, rho=0.3, rho_variance=-0.4}",
        "engine.cells": [64, 24, 8],
        "engine.steps": 16,
    }
    line = [
        "price",
        "feller-violated",
        *(part for item in settings.items() for part in ("--set", "{}={}".format(*item))),
    ]
    one, *others = (
        [point["price"] for point in command_json(*line, ranks=ranks)["points"]] for ranks in (1, 2, 3)
    )
    assert others == [pytest.approx(one, abs=1e-7 * 100)] * 2


@pytest.mark.parametrize("barrier", [None, {"lower": 85, "knock": "in"}])
def test_a_checkpoint_resumes(tmp_path, barrier):
    problem, steps = PUT.replace(SMALL | {"option.barrier": barrier}), []

    def stop(stage, done, total):
        if stage.startswith("48 x") and done == 9:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve(problem, checkpoints=vi_heston.Checkpoints(tmp_path, seconds=0), progress=stop)
    resumed = solve(
        problem,
        checkpoints=vi_heston.Checkpoints(tmp_path, resume=True),
        progress=lambda *args: steps.append(args[1]),
    )
    assert (prices(resumed)[0], min(steps)) == (pytest.approx(prices(solve(problem))[0], abs=1e-5), 8)


def test_petscs_solver_gives_the_same():
    plain = solve(PUT.replace(SMALL | {"engine.method": "vi", "engine.estimate_error": False}))
    assert prices(plain)[0].astype(float) == pytest.approx(prices(solve(PUT.replace(SMALL)))[0], abs=1e-5)


def test_a_batch_keeps_its_rates_apart(tmp_path):
    (file := tmp_path / "book.csv").write_text("strike,short_rate\n100,0\n100,0.08\n")
    given = {
        "model": PUT.to_dict()["model"],
        "type": "put",
        "maturity": 1,
        "spot": 100,
        "variance": 0.0348,
        "tol": 1e-4,
    }
    together = solve(PUT.replace({"at.spot": 100, "at.short_rate": [0, 0.08]}))
    assert [row["price"] for row in vi_heston.batch(file, changes=given).rows] == pytest.approx(
        prices(together)[0], abs=0.01
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"model.short_rate.rho": 0.6, "model.short_rate.rho_variance": 0.6}, "positive semidefinite"),
        ({"model.short_rate.rho_variance": 0.1, "engine.name": "tree"}, "correlated with the variance"),
        ({"model.short_rate": None, "at.short_rate": 0.02}, "at.short_rate"),
        ({"model.short_rate": None, "engine.cells": [32, 8, 8]}, "two numbers"),
    ],
)
def test_refusals(change, cause):
    with pytest.raises(InputError, match=cause):
        solve(PUT.replace(change))


VOLATILE = PUT.replace(
    {
        "option.maturity": 3,
        "model.short_rate": {"kappa": 0.05, "sigma": 0.08},
        "at.spot": [40, 60, 100],
        "at.short_rate": [0.02, 0.04, 0.06],
    }
)


@pytest.fixture(scope="module")
def on_many_planes():
    return prices(solve(VOLATILE.replace({"engine.cells": [64, 16, 72], "engine.steps": 24})))


@pytest.mark.parametrize("settings", [SMALL, {"engine.tol": 2e-2}, {"engine.tol": 5e-3}])
def test_the_bar_covers_an_exercise_region_that_ends_between_two_planes(on_many_planes, settings):
    (ours, bar), (true, doubt) = prices(solve(VOLATILE.replace(settings))), on_many_planes
    assert (np.abs(ours - true) <= bar).all()
    assert (true[-3] - 60 > 2 * doubt[-3], bar.max() < 15) == (True, True)


@pytest.mark.parametrize(
    ("change", "settings"),
    [
        ({"option.exercise_start": 0.02, "at.spot": [40, 60]}, SMALL | {"engine.extrapolate": True}),
        ({"option.barrier": {"upper": 61, "knock": "in"}, "at.spot": [58, 60]}, {"engine.tol": 2e-2}),
    ],
)
def test_so_does_the_bar_of_an_option_that_cannot_be_exercised_yet(change, settings):
    problem = VOLATILE.replace(change)
    ours, bar = prices(solve(problem.replace(settings)))
    true = prices(solve(problem.replace({"engine.cells": [48, 12, 72], "engine.steps": 16})))[0]
    assert (np.abs(ours - true) <= bar).all()


def test_a_far_edge_alone_makes_no_exercise_region():
    rate = {"kappa": 0.1, "sigma": 0.04}
    found = vi_heston.boundary(
        PUT.replace(SMALL | {"model.short_rate": rate, "at.short_rate": 0.005, "at.time": [0, 0.1]})
    )
    assert not found.intervals
    assert found.result.at(40, 0.0348, 0).price > 60.1


def test_a_region_within_the_first_cell_stays_under_a_quiet_rate():
    dates = {"option.exercise": "bermudan", "option.exercise_times": [0.5, 1], "at.time": 0.5}
    rates = {"model.rate": 0.001, "model.dividend": 0.08, "model.short_rate.sigma": 1e-6}
    (interval,) = vi_heston.boundary(PUT.replace(SMALL | dates | rates)).intervals
    assert abs(interval.upper - 100 * np.expm1(-0.0005) / np.expm1(-0.04)) <= interval.error < 0.01


def test_a_steep_weight_keeps_a_correlated_price_at_the_usual_variance():
    problem = PUT.replace(SMALL | {"at.spot": 100, "at.variance": [0.03, 0.5]})
    steep, usual = (solve(problem.replace({"engine.mu": mu})).points[0] for mu in (100, None))
    assert abs(steep.price - usual.price) <= min(steep.error + usual.error, 0.05)


@pytest.mark.parametrize("correlation", ["rho", "rho_variance"])
def test_order_two_in_a_variance_that_reaches_zero_under_a_correlated_rate(correlation):
    """The price has a term in y^(3/2) there, which a smooth manufactured solution lacks."""
    problem = EUROPEAN.replace(
        {
            "model.short_rate": {"kappa": 0.5, "sigma": 0.1, correlation: -0.3},
            "at.spot": 100,
            "engine": {"steps": 8, "tol": 1e-8, "extrapolate": False, "estimate_error": False},
        }
    )
    found = [
        solve(problem.replace({"engine.cells": [24, lines, 4]})).points[0].price for lines in (48, 96, 192)
    ]
    coarse, fine = np.diff(found)
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.1)
