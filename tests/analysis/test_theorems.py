"""No theorem fails on a sound solution, and each one fails on a solution or an operator that is corrupted."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from flipped_forms import flip
from references import entries, problem_of

import vi_heston
from vi_heston.analysis.boundary import extract_boundary
from vi_heston.analysis.theorems import stopping
from vi_heston.analysis.theorems.catalogue import THEOREMS
from vi_heston.analysis.theorems.evidence import Evidence
from vi_heston.analysis.theorems.small_grid import SmallGrid
from vi_heston.analysis.theorems.spaces import WeightedSpace
from vi_heston.engines.fem.formulation import forms
from vi_heston.engines.fem.formulation.generator import GridCoefficients
from vi_heston.obstacle.penalty import Penalty

BY_NAME = {theorem.name: theorem for theorem in THEOREMS}


@pytest.fixture(autouse=True)
def fewer_paths(monkeypatch):
    monkeypatch.setattr(stopping, "_PATHS", 8000)


@pytest.mark.parametrize("name", entries("heston_american"))
def test_no_check_fails(name):
    verification = vi_heston.verify(problem_of(entries("heston_american")[name], tol=1e-4, max_unknowns=8000))
    statuses = {check.name: check.status for check in verification.checks}
    assert verification.failures == ()
    assert list(statuses.values()).count("holds") >= 18
    assert (statuses["smooth-fit-in-variance"] == "not-applicable") == (
        verification.problem.model.beta < 1 or name == "two-boundaries"
    )


@cache
def sound():
    return vi_heston.boundary(
        vi_heston.load("ikonen-toivanen", {"at.variance": 0.16, "at.spot": [9, 10, 11]})
    )


def with_values(change):
    """The same change to the values on every grid, so that comparing grids cannot show it."""

    def corrupt(monkeypatch):
        result = sound().result
        fields = tuple(
            replace(f, values=change(f.values, f.spots, f.variances[:, None], f.times[:, None, None]))
            for f in result.surface.fields
        )
        return extract_boundary(replace(result, surface=replace(result.surface, fields=fields)))

    return corrupt


def with_boundary(change):
    def corrupt(monkeypatch):
        boundary = sound()
        upper = change(boundary.regions[0].upper, boundary.variances, boundary.times[:, None])
        return replace(boundary, regions=(replace(boundary.regions[0], upper=upper),))

    return corrupt


def with_form(factor):
    def corrupt(monkeypatch):
        assemble = WeightedSpace._assemble
        monkeypatch.setattr(
            WeightedSpace,
            "_assemble",
            lambda self, form: assemble(self, form) * (factor if form is forms.pricing_form else 1),
        )
        return sound()

    return corrupt


def with_variation(**changes):
    def corrupt(monkeypatch):
        solve = SmallGrid.solve

        def wrong(self, variation):
            return solve(
                self, replace(variation, **{k: f(getattr(variation, k)) for k, f in changes.items()})
            )

        monkeypatch.setattr(SmallGrid, "solve", wrong)
        return sound()

    return corrupt


def with_operator(change):
    """The solver's matrices are assembled for a wrong generator from here on."""

    def corrupt(monkeypatch):
        boundary, start = sound(), GridCoefficients.__init__
        monkeypatch.setattr(
            GridCoefficients, "__init__", lambda self, generator, *box: start(self, change(generator), *box)
        )
        return boundary

    return corrupt


def with_flipped(term):
    def corrupt(monkeypatch):
        boundary = sound()
        flip(monkeypatch, term)
        return boundary

    return corrupt


def with_weak_penalty(monkeypatch):
    boundary, start = sound(), Penalty.__init__
    monkeypatch.setattr(
        Penalty, "__init__", lambda self, psi, strength, diagonal: start(self, psi, strength**0.1, diagonal)
    )
    return boundary


def bump(spots, centre, width):
    return np.exp(-(((spots - centre) / width) ** 2))


def excess(values, spots):
    return np.maximum(values - (10 - spots), 0)


KINKED = with_values(lambda u, s, y, t: u + 0.15 * np.sqrt(excess(u, s)) * (s < 9.5))
CORRUPTIONS = {
    "solver-form": with_operator(
        lambda g: replace(g, model=g.model.model_copy(update={"sigma": g.model.sigma * 1.000001}))
    ),
    "integration-by-parts": with_form(1.02),
    "continuity": with_form(4),
    "garding": with_form(0.3),
    "coercivity": with_form(0.3),
    "complementarity": with_values(lambda u, s, y, t: u + 0.01 * bump(s, 11, 1)),
    "bounds": with_values(lambda u, s, y, t: u - 0.01),
    "penalty-bound": with_weak_penalty,
    "comparison-in-obstacle": with_variation(raised=lambda rise: 2 * rise),
    "comparison-in-source": with_variation(source=lambda source: -source),
    "decreasing-iteration": with_variation(source=lambda source: 1.2 * source),
    "weight-independence": with_flipped("_second_order[0, 0]: s.slope[i] * k_over_span"),
    "semigroup": with_operator(lambda g: replace(g, model=g.model.model_copy(update={"rho": -g.model.rho}))),
    "optimal-stopping": with_boundary(lambda b, y, t: b * 1.15),
    "monotone-in-time": with_values(lambda u, s, y, t: u + 0.1 * t),
    "monotone-in-variance": with_values(lambda u, s, y, t: u - 0.2 * y),
    "monotone-in-spot": with_values(lambda u, s, y, t: u + 0.02 * s),
    "convex": with_values(lambda u, s, y, t: u + 0.05 * bump(s, 12, 0.7)),
    "strictly-convex": with_values(
        lambda u, s, y, t: np.where((s > 10) & (s < 12), 0.7 - 0.25 * (s - 10), u)
    ),
    "lipschitz-in-log-spot": with_values(lambda u, s, y, t: 1.6 * u),
    "holder-in-variance": with_values(lambda u, s, y, t: u + 10 * np.tanh((y - 0.16) / 0.03)),
    "boundary-inside": with_boundary(lambda b, y, t: b * 1.3),
    "boundary-monotone-in-time": with_boundary(lambda b, y, t: b - 8 * t),
    "boundary-monotone-in-variance": with_boundary(lambda b, y, t: b + 10 * y),
    "early-exercise-premium": with_boundary(lambda b, y, t: b * 0.9),
    "smooth-fit-in-spot": KINKED,
    "smooth-fit-in-variance": KINKED,
    "gamma-jump": with_values(lambda u, s, y, t: u + excess(u, s)),
    "put-call-symmetry": with_operator(
        lambda g: replace(g, model=g.model.model_copy(update={"kappa": g.model.kappa * 1.02}))
    ),
}


@cache
def sound_evidence():
    return Evidence(sound().problem, sound())


@pytest.mark.parametrize("name", BY_NAME)
def test_each_check_holds_until_it_is_corrupted(name, monkeypatch):
    before = BY_NAME[name].check(sound_evidence())
    assert (before.status, before.measured <= before.threshold) == ("holds", True), before
    after = BY_NAME[name].check(Evidence(sound().problem, CORRUPTIONS[name](monkeypatch)))
    assert (after.status, after.measured > after.threshold) == ("fails", True), after


FORM_CHECKS = ("integration-by-parts", "continuity", "garding", "coercivity")


@pytest.mark.parametrize(
    ("name", "gamma", "mu"),
    [
        ("tiny-vol-of-vol", None, 0),
        ("tiny-vol-of-vol", 1e-300, 1e-300),
        ("low-vol-of-vol", 150, 1e-12),
        ("feller-far-violated", 1e6, 1e12),
    ],
)
def test_the_form_checks_hold_under_extreme_weights(name, gamma, mu):
    evidence = Evidence(vi_heston.load(name, {"engine.gamma": gamma, "engine.mu": mu}), sound())
    assert {BY_NAME[check].check(evidence).status for check in FORM_CHECKS} == {"holds"}


def test_a_flat_weight_is_verified_and_compared_with_a_steeper_one():
    flat = {"engine.mu": 0, "engine.gamma": 1e-300, "engine.tol": 1e-3, "option.exercise": "european"}
    verification = vi_heston.verify(vi_heston.load("tiny-vol-of-vol", flat))
    checks = {check.name: check for check in verification.checks}
    assert {checks[name].status for name in ("solver-form", "weight-independence", *FORM_CHECKS)} == {"holds"}
    assert "gamma = 0.5" in checks["weight-independence"].detail


@pytest.mark.parametrize(
    ("name", "value"), [("kappa", 0), ("theta", 0), ("sigma", 0), ("rho", 1), ("rho", -1)]
)
def test_a_degenerate_model_is_outside_the_thesis_space(name, value):
    problem = sound().problem
    problem = problem.model_copy(update={"model": problem.model.model_copy(update={name: value})})
    for check in (BY_NAME[each].check(Evidence(problem, sound())) for each in FORM_CHECKS):
        assert (check.status, check.detail.startswith(f"needs {name} ")) == ("not-applicable", True)
    with pytest.raises(vi_heston.InputError, match=f"model.{name} = {value} .* thesis's spaces"):
        vi_heston.weighted_space(problem)


def test_theorems_do_not_apply_beyond_their_assumptions():
    problem = vi_heston.load("bates", {"engine.tol": 1e-3, "model.sigma": 0})
    checks = {check.name: check for check in vi_heston.verify(problem).checks}
    assert {name for name, check in checks.items() if check.status == "holds"} == {
        "solver-form",
        "weight-independence",
        "semigroup",
    }
    assert "jumps" in checks["convex"].detail
    assert checks["garding"].measured is None


def test_no_check_is_left_inconclusive_where_the_trusted_variances_reach_the_top_edge():
    verification = vi_heston.verify(vi_heston.load("tiny-vol-of-vol"))
    assert {check.status for check in verification.checks} == {"holds"}
