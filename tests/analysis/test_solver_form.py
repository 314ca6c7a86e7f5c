"""`verify` fails when any term of the form that the solver assembles is wrong."""

import json
from dataclasses import replace
from functools import cache
from itertools import cycle

import pytest
from flipped_forms import TERMS, flip
from typer.testing import CliRunner

import vi_heston
from vi_heston.analysis.theorems import catalogue, solver_form, thesis_forms
from vi_heston.analysis.theorems.evidence import Evidence
from vi_heston.cli.app import app
from vi_heston.engines.fem.formulation import forms, operator
from vi_heston.engines.fem.mesh import patches
from vi_heston.engines.fem.stencil import assembly, kernels

BY_NAME = {theorem.name: theorem for theorem in catalogue.THEOREMS}
FORM_CHECKS = ("integration-by-parts", "continuity", "garding", "coercivity")
COARSE = {"engine.cells": [24, 8], "engine.steps": 8, "engine.estimate_error": False}
# The other three are flipped in test_own_models.py.
HESTONS_TERMS = [term for term in TERMS if "(s.a_" not in term]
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
    # Three of diffusion, four of the spot's drift, six of the variance's, two of reaction, and transport.
    assert len(set(TERMS)) == 16


@pytest.mark.parametrize(("term", "name"), list(zip(HESTONS_TERMS, cycle(CASES))))
def test_a_flipped_sign_fails_even_where_its_term_is_zero(term, name, monkeypatch):
    cases = [evidence(name), *(evidence("tiny-vol-of-vol", ("model.sigma", sigma)) for sigma in (0, 1e-8))]
    flip(monkeypatch, term)
    assert {status("solver-form", case) for case in cases} == {"fails"}


def test_the_problems_own_weight_and_curves_are_checked_too(monkeypatch):
    """The faults here spare the model in which no term is 0."""
    curved = evidence("tiny-vol-of-vol", ("model.rate", ((0.5, 0.02), (1, 0.06))))
    assert status("solver-form", curved) == "holds"
    form_data = operator.Generator.form_data

    def wrong_drift(self, time):
        model = self.model.model_copy(update={"theta": 1.01 * self.model.theta})
        return form_data(replace(self, model=model) if self.weight.beta == 2 else self, time)

    def short_rate(self, time):
        data = form_data(self, time)
        return data._replace(carry=0.02) if self.model is curved.problem.model else data

    for fault in (wrong_drift, short_rate):
        monkeypatch.setattr(operator.Generator, "form_data", fault)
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
    flip(monkeypatch, "_diffusion: s.a_xx / 2 * u_x * v_x")
    assert {status(check, found) for check in ("integration-by-parts", "garding", "coercivity")} == {"fails"}


def test_the_printed_form_is_held_to_the_generator_too(monkeypatch):
    monkeypatch.setattr(thesis_forms, "thesis_form", thesis_forms.v_product)
    assert status("integration-by-parts", evidence("ikonen-toivanen")) == "fails"


def test_the_command_exits_1_on_a_term_that_changes_no_price(monkeypatch):
    flip(monkeypatch, "_diffusion: s.a_xy * u_y * v_x")
    done = CliRunner().invoke(app, ["verify", "bates", "--set", "sigma=0", "--set", "tol=1e-3", "--json"])
    failed = [check["name"] for check in json.loads(done.stdout)["checks"] if check["status"] == "fails"]
    assert (done.exit_code, failed) == (1, ["solver-form"])


def test_a_solve_that_breaks_down_is_blamed_on_the_form(monkeypatch):
    flip(monkeypatch, "_diffusion: s.a_xx / 2 * u_x * v_x")
    problem = vi_heston.load("european", {"engine.petsc_options": "-pc_type none -ksp_max_it 1"})
    with pytest.raises(vi_heston.SolveError, match="solver-form fails"):
        vi_heston.verify(problem)


def with_a_larger_mixed_term(data):
    return data._replace(generator=lambda *nodes: (data.generator(*nodes).T * [1, 1, 1.01, 1]).T)


def test_an_error_in_the_stencils_alone_fails(monkeypatch):
    stencil = assembly.Assembler.stencil
    monkeypatch.setattr(
        assembly.Assembler,
        "stencil",
        lambda self, form, data: stencil(self, form, with_a_larger_mixed_term(data)),
    )
    (check,) = vi_heston.verify(vi_heston.load("bates", {"tol": 1e-3})).failures
    assert (check.name, "in the stencil backend" in check.detail) == ("solver-form", True)


def test_so_does_one_in_dolfinx_alone(monkeypatch):
    assemble = patches.assemble
    monkeypatch.setattr(
        patches, "assemble", lambda parts, forms, data: assemble(parts, forms, with_a_larger_mixed_term(data))
    )
    found = solver_form.every_term()
    assert (found.status, "in the DOLFINx backend" in found.detail) == ("fails", True)


def test_so_does_one_in_the_residual_or_under_a_leverage_alone(monkeypatch):
    add_residual, stencil = kernels.add_residual, assembly.Assembler.stencil
    with monkeypatch.context() as patch:
        patch.setattr(
            kernels, "add_residual", lambda m, factors, *rest: add_residual(m, 1.001 * factors, *rest)
        )
        assert solver_form.every_term().status == "fails"
    monkeypatch.setattr(
        assembly.Assembler,
        "stencil",
        lambda self, form, data: stencil(self, form, data._replace(depends_on_spot=False)),
    )
    assert solver_form.every_term().status == "fails"


def test_the_small_grids_are_solved_by_the_default_backend(monkeypatch):
    found, calls, add_residual = evidence("ikonen-toivanen"), [], kernels.add_residual
    monkeypatch.setattr(kernels, "add_residual", lambda *given: (calls.append(1), add_residual(*given))[1])
    assert (status("comparison-in-source", found), bool(calls)) == ("holds", True)
