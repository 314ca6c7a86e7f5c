"""The boundary's tolerance over all times and variances, its limit at the maturity, and its derivatives."""

from functools import cache

import numpy as np
import pytest
from black_scholes import put_boundary
from launch import command, command_json
from scipy.optimize import brentq
from scipy.special import ndtr

import vi_heston
from vi_heston.analysis.boundary.limit import limit_at_maturity
from vi_heston.engines.fem.mesh.grading import Grading, graded_nodes
from vi_heston.engines.fem.mesh.spacing import Wishes, fitted_grading
from vi_heston.errors import SolveError

LOOSE = {"engine.tol": 1e-4}


def constant_variance(rate, dividend, volatility, maturity, kappa=0, **changes):
    """Without mean reversion each variance has its own Black-Scholes boundary."""
    return vi_heston.Problem(
        model={
            "rate": rate,
            "dividend": dividend,
            "kappa": kappa,
            "theta": volatility**2,
            "sigma": 0,
            "rho": 0,
        },
        option={"type": "put", "strike": 100, "maturity": maturity},
        at={"spot": 100, "variance": volatility**2},
    ).replace(changes)


@pytest.mark.parametrize(
    ("rate", "dividend", "volatility", "maturity"), [(0.07, 0.01, 0.15, 1.5), (0.03, 0.07, 0.3, 1)]
)
def test_down_to_a_millionth_of_the_life_the_bar_is_small_beside_the_distance_from_the_limit(
    rate, dividend, volatility, maturity
):
    left = maturity * 10.0 ** -np.arange(7)
    boundary = vi_heston.boundary(
        constant_variance(rate, dividend, volatility, maturity, 2, **{"at.time": maturity - left})
    )
    assert boundary.tolerance_met
    for entry, tau in zip(boundary.intervals, left, strict=True):
        truth = 100 * put_boundary(rate, volatility, tau, dividend, nodes=20)
        assert abs(entry.upper - truth) <= entry.error <= 0.02 * (100 * min(1, rate / dividend) - truth)


@cache
def still():
    return vi_heston.boundary(constant_variance(0.06, 0.02, 0.25, 0.5))


def test_every_drawn_point_is_inside_its_bar_and_the_tolerance():
    boundary, rng = still(), np.random.default_rng(0)
    assert boundary.tolerance_met
    assert (
        boundary.error(boundary.curve_times(100)[:, None], np.linspace(*boundary.drawn_range, 30)).max()
        <= 0.05
    )
    ratios = []
    for tau, variance in zip(
        0.5 * 10 ** rng.uniform(-6, 0, 24), rng.uniform(*boundary.drawn_range, 24), strict=True
    ):
        truth = 100 * put_boundary(0.06, variance**0.5, tau, 0.02, nodes=16)
        ratios.append(abs(boundary(0.5 - tau, variance) - truth) / boundary.error(0.5 - tau, variance))
    assert max(ratios) <= 1
    assert np.median(ratios) >= 0.05


def test_a_tight_tolerance_at_listed_times_holds_for_their_entries():
    problem = constant_variance(0.06, 0.02, 0.25, 0.5, **{"at.time": 0.2, "engine.boundary_tol": 6e-5})
    boundary = vi_heston.boundary(problem)
    (entry,) = boundary.intervals
    assert boundary.tolerance_met
    assert abs(entry.upper - 100 * put_boundary(0.06, 0.25, 0.3, 0.02)) <= entry.error <= 6e-3
    assert boundary(0.2, 0.0625) == pytest.approx(entry.upper)


def test_a_missed_tolerance_is_named_with_its_place():
    boundary = vi_heston.boundary(
        vi_heston.load("feller-violated", LOOSE | {"boundary_tol": 1e-4, "max_unknowns": 3000})
    )
    assert boundary.tolerance_met is False
    assert any("at time" in warning and "engine.max_unknowns" in warning for warning in boundary.warnings)


def test_a_fixed_grid_is_judged_only_if_a_tolerance_is_given():
    problem = vi_heston.load("feller-violated", {"engine.cells": [64, 24], "engine.steps": 16})
    verdicts = [
        vi_heston.boundary(problem.replace({"engine.boundary_tol": tol})).tolerance_met
        for tol in (None, 1e-4, 1)
    ]
    assert verdicts == [None, False, True]


def test_an_edge_far_from_the_strike_is_followed_to_the_maturity():
    boundary = vi_heston.boundary(vi_heston.load("two-boundaries", LOOSE | {"at.time": 1 - 1e-4}))
    (entry,) = boundary.intervals
    # Where r K = q S the edge leaves its limit by 0.639 standard deviations (Evans, Kuske and Keller, 2002).
    assert entry.lower == pytest.approx(20 * (1 + 0.639 * np.sqrt(0.02e-4)), abs=entry.error + 1e-4)
    assert (boundary(1, 0.02, "lower"), boundary(1, 0.02, "upper")) == (20, 100)


def test_with_jumps_the_limit_is_where_their_gain_matches_the_interest():
    jumps = {"intensity": 2, "mean": 0.05, "std": 0.15}
    problem = vi_heston.load("feller-violated", {"model.jumps": jumps, **LOOSE})

    def cost(spot):
        d = (np.log(spot / 100) + 0.05) / 0.15
        return 4 - 2 * (spot * np.exp(0.05 + 0.15**2 / 2) * ndtr(d + 0.15) - 100 * ndtr(d))

    limit = brentq(cost, 50, 100)
    assert limit_at_maturity(problem, None) == {(0, 0): (0, pytest.approx(limit))}
    (entry,) = vi_heston.boundary(problem.replace({"at.time": 0.25 - 1e-4})).intervals
    assert limit * (1 - np.sqrt(0.0348e-4)) < entry.upper < limit


def test_a_fitted_mesh_has_the_cells_that_were_wished_for():
    wishes = Wishes(*np.array([[0.3, 0.8], [1e-4, 2e-3], [1e-3, 0.02], [1e-3, 0.02]]))
    grading, cells = fitted_grading(wishes, Grading(lambda x: x, lambda x: x), 20, np.array([0.0, 1.0]))
    nodes = graded_nodes(grading, np.array([0.0, 1.0]), round(cells), 1)
    widths = np.diff(nodes)
    assert widths[np.searchsorted(nodes, [0.3, 0.8])] == pytest.approx([1e-4, 2e-3], rel=0.15)
    assert widths.max() <= 0.051
    assert np.abs(np.diff(np.log(widths))).max() < 0.15


def test_the_derivatives_are_those_of_the_integral_equation():
    boundary = vi_heston.boundary(constant_variance(0.06, 0.02, 0.25, 0.5, **LOOSE), sensitivities=True)
    for entry in boundary.intervals[::4]:
        point = {"rate": 0.06, "variance": 0.0625, "time": entry.time, "dividend": 0.02}

        def spot(rate, variance, time, dividend):
            return 100 * put_boundary(rate, variance**0.5, 0.5 - time, dividend, nodes=16)

        for name, value in point.items():
            up, down = (spot(**point | {name: value + step}) for step in (1e-4, -1e-4))
            truth = (up - down) / 2e-4
            assert (
                abs(entry.sensitivities[name] - truth) <= entry.sensitivity_errors[name] <= 0.3 * abs(truth)
            ), name


def test_a_bermudan_boundarys_derivatives_are_those_of_the_european_price():
    dates = {"option.exercise": "bermudan", "option.exercise_times": [0.1], **LOOSE}
    (entry,) = vi_heston.boundary(vi_heston.load("feller-violated", dates), sensitivities=True).intervals
    european = {
        "option.exercise": "european",
        "engine.name": "fourier",
        "at.time": 0.1,
        "at.spot": entry.upper,
    }
    (point,) = vi_heston.solve(vi_heston.load("feller-violated", european), sensitivities=True).points
    slopes = point.sensitivities | {"variance": point.vega / (2 * np.sqrt(0.0348))}
    assert entry.sensitivities.keys() == {*slopes, "time"}
    assert entry.sensitivities["time"] is None
    for name, slope in slopes.items():
        truth = -slope / (point.delta + 1)
        assert (
            abs(entry.sensitivities[name] - truth)
            <= entry.sensitivity_errors[name]
            <= 0.2 * abs(truth) + 0.01
        ), name


def test_with_a_short_rate_the_derivative_in_it_is_the_slope_between_cuts():
    changes = {"model.short_rate": {"kappa": 0.5, "sigma": 0.01}, "at.short_rate": [0.035, 0.04, 0.045]}
    grid = {"engine.cells": [128, 40, 12], "engine.steps": 24}
    boundary = vi_heston.boundary(vi_heston.load("feller-violated", changes | grid), sensitivities=True)
    low, middle, high = (cut.intervals[0] for cut in boundary.cuts)
    assert middle.sensitivities.keys() == {"time", "variance", "short_rate"}
    slope = (high.upper - low.upper) / 0.01
    assert abs(middle.sensitivities["short_rate"] - slope) <= min(
        middle.sensitivity_errors["short_rate"], 0.05 * slope
    )
    later = boundary.cuts[1].intervals[1]
    assert middle.sensitivities["time"] == pytest.approx((later.upper - middle.upper) / later.time, rel=0.2)


def test_the_command_gives_and_saves_the_same_derivatives_on_two_ranks(tmp_path):
    arguments = (
        "boundary",
        "feller-violated",
        "--set",
        "tol=1e-4",
        "--set",
        "at.time=0.2",
        "--sensitivities",
    )
    (one,) = command_json(*arguments)["boundary"]
    done = command(*arguments, "--out", tmp_path, ranks=2)
    assert "db/d sigma" in done.stdout and "boundary_tol 0.005 met" in done.stdout
    (two,) = vi_heston.load_run(tmp_path).boundary.intervals
    assert two.upper == pytest.approx(one["upper"], abs=0.02 * one["error"])
    for name, value in one["sensitivities"].items():
        assert two.sensitivities[name] == pytest.approx(value, abs=0.2 * one["sensitivity_errors"][name])
    assert "d_rho_error" in (tmp_path / "boundary.csv").read_text()
    assert "db/d time" in vi_heston.report(tmp_path).read_text()


def test_a_run_that_stops_inside_a_patch_resumes_there(tmp_path):
    problem = vi_heston.load("feller-violated", LOOSE)
    stages = []
    whole = vi_heston.boundary(problem, progress=lambda *report: stages.append(report))
    last = "{} x {} cells".format(*whole.result.stats["patches"][-1]["cells"])
    checkpoints = vi_heston.Checkpoints(tmp_path, seconds=1e9)

    def stop(stage, done, total):
        if stage.startswith(last) and done == 10:
            checkpoints._record_signal(15, None)

    with pytest.raises(SolveError, match="SIGTERM"):
        vi_heston.boundary(problem, progress=stop, checkpoints=checkpoints)
    stages.clear()
    again = vi_heston.boundary(
        problem,
        progress=lambda *report: stages.append(report),
        checkpoints=vi_heston.Checkpoints(tmp_path, resume=True),
    )
    assert min(done for stage, done, _ in stages if stage.startswith(last)) == 10
    assert again.spots == pytest.approx(whole.spots, abs=1e-4, nan_ok=True)


def test_a_concave_payoff_has_no_false_hole_in_its_region_near_the_maturity():
    payoff = {"option.type": None, "option.payoff": "max(strike - spot**2 / strike, 0) / 2"}
    boundary = vi_heston.boundary(vi_heston.load("feller-violated", LOOSE | payoff | {"at.time": 0.249}))
    (entry,) = boundary.intervals
    assert (len(boundary.regions), entry.lower, boundary.tolerance_met) == (1, 0, True)


def test_an_edge_far_from_the_strike_is_found_for_a_payoff_formula():
    payoff = {"option.type": None, "option.payoff": "max(100 - spot, 0) + 0 * variance"}
    problem = vi_heston.load("feller-violated", LOOSE | {"model.dividend": 0.06, "at.time": 0.24})
    (formula,), (put,) = (vi_heston.boundary(own).intervals for own in (problem.replace(payoff), problem))
    assert abs(formula.upper - put.upper) <= formula.error + put.error <= 1


def test_the_bar_covers_an_end_at_a_kink_on_a_dividends_date():
    spread = {"option.payoff": [[0, 0], [90, 0], [110, 20], [220, 20]], "model.cash_dividends": [[0.5, 5.3]]}
    (entry,) = vi_heston.boundary(vi_heston.load("straddle", LOOSE | spread | {"at.time": 0.5})).intervals
    # From the cap plus the dividend on, the spot stays above the cap, and waiting loses nothing.
    assert abs(entry.upper - 115.3) <= entry.error
