"""`verify` fails when any term of the form that the solver assembles is wrong."""

import json
from dataclasses import replace
from functools import cache
from itertools import cycle

import pytest
from flipped_forms import TERMS, ZERO_FOR_HESTON, flip
from typer.testing import CliRunner

import vi_heston
from vi_heston.analysis.theorems import catalogue, solver_form, thesis_forms
from vi_heston.analysis.theorems.evidence import Evidence
from vi_heston.cli.app import app
from vi_heston.engines.fem.formulation import forms
from vi_heston.engines.fem.formulation.generator import Generator, GridCoefficients
from vi_heston.engines.fem.mesh import patches
from vi_heston.engines.fem.stencil import assembly
from vi_heston.engines.fem.stencil.backend import StencilBackend

BY_NAME = {theorem.name: theorem for theorem in catalogue.THEOREMS}
FORM_CHECKS = ("integration-by-parts", "continuity", "garding", "coercivity")
COARSE = {"engine.cells": [24, 8], "engine.steps": 8, "engine.estimate_error": False}
# The other three are flipped in test_own_models.py.
HESTONS_TERMS = [term for term in TERMS if term not in ZERO_FOR_HESTON]
IN_SPOT, MIXED = (f"_second_order{axes}: s.span[i] * k_over_span * s.d(i, s.v)" for axes in ([0, 0], [0, 1]))
CASES = [name for name in vi_heston.list_cases() if not vi_heston.load(name).model.short_rate]


@cache
def evidence(name, *changes):
    problem = vi_heston.load(name, COARSE | dict(changes))
    return Evidence(problem, vi_heston.boundary(problem))


def status(check, found):
    return BY_NAME[check].check(found).status


@pytest.mark.parametrize("name", CASES)
def test_it_holds_to_rounding_in_every_case(name):
    check = BY_NAME["solver-form"].check(evidence(name))
    assert (check.status, check.measured < 1e-11) == ("holds", True), check


def test_the_flipped_forms_are_the_solvers_until_a_term_is_flipped(monkeypatch):
    flip(monkeypatch, None)
    assert solver_form.every_term().status == "holds"
    # Three for each of three second derivatives, three of drift, three of the weight, two of reaction, and transport.
    assert (len(set(TERMS)), len(ZERO_FOR_HESTON)) == (18, 3)


@pytest.mark.parametrize(("term", "name"), list(zip(HESTONS_TERMS, cycle(CASES))))
def test_a_flipped_sign_fails_even_where_its_term_is_zero(term, name, monkeypatch):
    cases = [evidence(name), *(evidence("tiny-vol-of-vol", ("model.sigma", sigma)) for sigma in (0, 1e-8))]
    flip(monkeypatch, term)
    assert {status("solver-form", case) for case in cases} == {"fails"}


def test_the_problems_own_weight_and_curves_are_checked_too(monkeypatch):
    """The faults here spare the model in which no term is 0."""
    curved = evidence("tiny-vol-of-vol", ("model.rate", ((0.5, 0.02), (1, 0.06))))
    assert status("solver-form", curved) == "holds"
    start, constants = GridCoefficients.__init__, Generator.constants.func

    def wrong_drift(self, generator, *box):
        model = generator.model.model_copy(update={"theta": 1.01 * generator.model.theta})
        start(self, replace(generator, model=model) if generator.weight.beta == 2 else generator, *box)

    def short_rate(self):
        return constants(self) | ({"carry": 0.02} if self.model is curved.problem.model else {})

    for fault in (
        (GridCoefficients, "__init__", wrong_drift),
        (Generator, "constants", property(short_rate)),
    ):
        with monkeypatch.context() as patch:
            patch.setattr(*fault)
            assert (solver_form.every_term().status, status("solver-form", curved)) == ("holds", "fails")


@pytest.mark.parametrize("check", ["solver-form", *FORM_CHECKS])
def test_no_form_check_holds_without_the_solvers_form(check, monkeypatch):
    def broken(symbols):
        raise RuntimeError("no form")

    found = evidence("ikonen-toivanen")
    monkeypatch.setattr(forms, "pricing_form", broken)
    with pytest.raises(RuntimeError, match="no form"):
        status(check, found)


def test_the_thesis_checks_see_the_solvers_form(monkeypatch):
    found = evidence("ikonen-toivanen")
    flip(monkeypatch, IN_SPOT)
    assert {status(check, found) for check in ("integration-by-parts", "garding", "coercivity")} == {"fails"}


def test_the_printed_form_is_held_to_the_generator_too(monkeypatch):
    monkeypatch.setattr(thesis_forms, "thesis_form", thesis_forms.v_product)
    assert status("integration-by-parts", evidence("ikonen-toivanen")) == "fails"


def test_the_command_exits_1_on_a_term_that_changes_no_price(monkeypatch):
    flip(monkeypatch, MIXED)
    done = CliRunner().invoke(app, ["verify", "bates", "--set", "sigma=0", "--set", "tol=1e-3", "--json"])
    failed = [check["name"] for check in json.loads(done.stdout)["checks"] if check["status"] == "fails"]
    assert (done.exit_code, failed) == (1, ["solver-form"])


def test_a_solve_that_breaks_down_is_blamed_on_the_form(monkeypatch):
    flip(monkeypatch, IN_SPOT)
    problem = vi_heston.load("european", {"engine.petsc_options": "-pc_type none -ksp_max_it 1"})
    with pytest.raises(vi_heston.SolveError, match="solver-form fails"):
        vi_heston.verify(problem)


def with_a_larger_mixed_term(coefficients):
    return coefficients | {"a_01": 1.01 * coefficients["a_01"]}


def test_an_error_in_the_stencils_alone_fails(monkeypatch):
    terms = assembly.Assembler.terms
    monkeypatch.setattr(
        assembly.Assembler, "terms", lambda self, given: terms(self, with_a_larger_mixed_term(given))
    )
    (check,) = vi_heston.verify(vi_heston.load("bates", {"tol": 1e-3})).failures
    assert (check.name, "in the stencil backend" in check.detail) == ("solver-form", True)


def test_so_does_one_in_dolfinx_alone(monkeypatch):
    class Wrong(GridCoefficients):
        def at(self, time):
            return with_a_larger_mixed_term(super().at(time))

    monkeypatch.setattr(patches, "GridCoefficients", Wrong)
    found = solver_form.every_term()
    assert (found.status, "in the DOLFINx backend" in found.detail) == ("fails", True)


def test_so_does_one_in_the_residual_or_under_a_leverage_alone(monkeypatch):
    combine, terms = StencilBackend.combine, assembly.Assembler.terms
    with monkeypatch.context() as patch:
        patch.setattr(
            StencilBackend, "combine", lambda self, factors: combine(self, [1.001 * f for f in factors])
        )
        assert solver_form.every_term().status == "fails"
    monkeypatch.setattr(
        assembly.Assembler,
        "terms",
        lambda self, given: terms(self, {name: values[:1] for name, values in given.items()}),
    )
    assert solver_form.every_term().status == "fails"


def test_the_small_grids_are_solved_by_the_default_backend(monkeypatch):
    found, calls, apply = evidence("ikonen-toivanen"), [], StencilBackend.apply
    monkeypatch.setattr(StencilBackend, "apply", lambda *given: (calls.append(1), apply(*given))[1])
    assert (status("comparison-in-source", found), bool(calls)) == ("holds", True)
