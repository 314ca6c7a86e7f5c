"""Whether the tree's error bars cover the truth on seeded random problems."""

import numpy as np
import pytest
from random_problems import log_uniform, random_problem

from vi_heston import solve


def european(seed):
    """Of every four problems, one has Merton jumps and one Kou jumps. Fourier is the truth."""
    rng = np.random.default_rng([seed, 2])
    merton = {"law": "merton", "mean": rng.uniform(-0.2, 0.1), "std": rng.uniform(0, 0.25)}
    kou = {
        "law": "kou",
        "p_up": rng.random(),
        "decay_up": rng.uniform(4, 30),
        "decay_down": rng.uniform(4, 30),
    }
    problem = random_problem(seed, "european")
    if law := [None, merton, None, kou][seed % 4]:
        problem = problem.replace({"model.jumps": {**law, "intensity": log_uniform(rng, 0.1, 5)}})
    return problem, problem.with_engine("fourier")


def american(seed):
    problem = random_problem(seed, "american")
    return problem, problem.with_engine("fem", max_unknowns=30_000)


def study(kind, seeds):
    """The distance from the truth over the two errors, the error over the strike, and which met `tol`."""
    ratios, errors, met = [], [], []
    for problem, reference in map(kind, seeds):
        result, strike = solve(problem.with_engine("tree")), problem.option.strike
        met.append(result.tolerance_met)
        for point, truth in zip(result.points, solve(reference).points, strict=True):
            ratios.append(abs(point.price - truth.price) / (point.error + truth.error + 1e-12 * strike))
            errors.append(point.error / strike)
    return np.array(ratios), np.array(errors), np.array(met)


@pytest.mark.parametrize(("kind", "seeds"), [(european, range(10)), (american, range(5))])
def test_errors_cover_the_truth(kind, seeds):
    ratios, errors, met = study(kind, seeds)
    assert ratios.max() <= 1
    assert met.all() and errors.max() <= 1e-4


def test_grid_allows_for_a_spot_that_returns_with_its_variance():
    """At rho near 1 a far edge is reached on a high variance, and the spot falls back as that decays."""
    changes = {"model.kappa": 1.4, "model.theta": 0.12, "model.sigma": 1.7, "model.rho": 0.97}
    problem = random_problem(0, "european").replace({**changes, "option.maturity": 2, "at.variance": 0.1})
    problem = problem.replace({"at.spot": 1.8 * problem.option.strike})
    (point,) = solve(problem.with_engine("tree", steps=100, extrapolate=True)).points
    (exact,) = solve(problem.with_engine("fourier")).points
    assert abs(point.price - exact.price) <= point.error < 1e-3 * problem.option.strike
