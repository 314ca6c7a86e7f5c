"""The stencils and their sweeps give what DOLFINx's matrices and Newton's method give."""

import numpy as np
import pytest
import scipy.sparse
from launch import command_json
from own_models import Leveraged

import vi_heston
from vi_heston.engines.fem.formulation.generator import Generator
from vi_heston.engines.fem.formulation.jumps import JumpIntegral
from vi_heston.engines.fem.formulation.weight import Weight
from vi_heston.engines.fem.mesh import patches
from vi_heston.engines.fem.mesh.layout import Layout
from vi_heston.engines.fem.stencil import level, smoother
from vi_heston.engines.fem.stencil.backend import StencilBackend
from vi_heston.obstacle.newton import Newton
from vi_heston.parallel import alone

HESTON = {"rate": 0.05, "dividend": 0.02, "kappa": 1.5, "theta": 0.05, "sigma": 0.7, "rho": -0.6}
# With a curve the transport form is assembled too.
CURVED = HESTON | {"rate": [[0.3, 0.01], [1, 0.05]]}
PUT = vi_heston.Problem(
    model=HESTON,
    option={"type": "put", "strike": 100, "maturity": 0.75},
    at={"spot": [85, 100, 115], "variance": [0.01, 0.06]},
)
GRID = {"cells": [60, 20], "steps": 16, "tol": 1e-7, "estimate_error": False}
PLAIN = {"backend": "dolfinx", "petsc_options": "-ksp_type preonly -pc_type lu"}


def nodal_values(problem, **engine):
    field = vi_heston.solve(problem.replace({"engine": GRID | engine})).surface.fields[0]
    return field.values / np.maximum(field.spots, 100)


def counted(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given, **more: (calls.append(1), original(*given, **more))[1])
    return calls


@pytest.mark.parametrize(
    "model",
    [vi_heston.Model(**CURVED), Leveraged(**CURVED, growth=0.3, power=-0.4)],
    ids=["heston", "leveraged"],
)
@pytest.mark.parametrize("weight", [Weight(0.3, 0.0, 2.0), Weight(2.0, 1.5, 9.0)], ids=["singular", "gamma"])
def test_the_stencils_are_dolfinx_s_matrices(model, weight):
    spots, variances = np.exp(np.sinh(np.linspace(-1.5, 1.5, 15))), np.linspace(0, 1, 8) ** 2
    generator = Generator(model, 100, weight, reaction=0.4)
    u = np.random.default_rng(0).normal(size=15 * 8)
    with Layout(alone(), [spots, variances]) as layout:
        rows = patches.assemble(layout, generator.forms, generator, 0.5)
        stencils = StencilBackend(layout, generator, np.ones(15), layout, 0.5)
        matrices = [scipy.sparse.csr_array((own, rows.columns, rows.starts)) for own in rows.entries]
        assert len(matrices) == 3
        for form, matrix in enumerate(matrices):
            # The stencils' rows are over their lumped mass, and those on the edges hold no equation.
            product = np.delete(matrices[0].sum(axis=1) * stencils.times(form, u), layout.on_edge)
            expected = np.delete(matrix @ u, layout.on_edge)
            assert np.abs(product - expected).max() < 1e-12 * np.abs(expected).max()


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"option.type": "call", "model.dividend": 0.08},
        {"model.rho": 0.8},
        {"option.type": "call", "model.dividend": 0.08, "model.rho": 0.5},
        {"model.rate": -0.01, "model.dividend": -0.04},
        {"model.sigma": 0.0},
        {"option.exercise": "european"},
        {"option.exercise": "bermudan", "option.exercise_times": [0.2, 0.5]},
        {"model.rate": [[0.3, 0.01], [1, 0.06]], "model.cash_dividends": [[0.4, 2]]},
        {
            "model.jumps": {"law": "kou", "intensity": 0.3, "p_up": 0.3, "decay_up": 2, "decay_down": 6},
            "option.type": "call",
        },
        {
            "model.jumps": {"intensity": 4, "mean": -0.05, "std": 0.1},
            "option.barrier": {"lower": 70, "rebate": 3},
        },
        {"option.barrier": {"upper": 120, "knock": "in"}},
        {"option.type": None, "option.payoff": [[0, 0], [90, 0], [100, 10], [110, 0], [200, 0]]},
        {
            "option.type": None,
            "option.payoff": lambda time, spot, variance: np.maximum(100 - 9 * time - spot, 0),
        },
        {"model": Leveraged(**HESTON, growth=0.3, power=-0.2)},
    ],
    ids=lambda changes: " ".join(changes) or "put",
)
def test_sweeps_and_plain_petsc_give_one_answer(monkeypatch, changes):
    plain_steps, problem = counted(monkeypatch, Newton, "start"), PUT.replace(changes)
    swept = nodal_values(problem)
    assert not plain_steps
    assert np.abs(swept - nodal_values(problem, **PLAIN)).max() < 1e-8
    assert plain_steps


@pytest.mark.parametrize("kind", ["put", "call"])
def test_the_multigrid_cycle_gives_it_too_in_few_sweeps(monkeypatch, kind):
    grid, problem = (
        {"cells": [301, 96], "steps": 6},
        PUT.replace({"option.type": kind, "model.dividend": 0.06}),
    )
    coarsenings = counted(monkeypatch, level.Level, "coarsen")
    result = vi_heston.solve(problem.replace({"engine": GRID | grid}))
    assert coarsenings
    assert result.stats["linear_iterations"] < 30 * grid["steps"]
    assert np.abs(nodal_values(problem, **grid) - nodal_values(problem, **grid, **PLAIN)).max() < 1e-8


@pytest.mark.parametrize(
    ("constant", "value", "ends_plain"), [("_STALLED", 0.0, False), ("_MOST_ITERATIONS", 1, True)]
)
def test_sweeps_that_fail_hand_over_to_newton_and_then_to_petsc(monkeypatch, constant, value, ends_plain):
    expected, plain_steps = nodal_values(PUT), counted(monkeypatch, Newton, "start")
    frozen_rounds = counted(monkeypatch, smoother.ProjectedSweeps, "_solve_frozen")
    monkeypatch.setattr(smoother, constant, value)
    monkeypatch.setattr(smoother, "_WATCHED", 1)
    assert np.abs(nodal_values(PUT) - expected).max() < 1e-8
    assert frozen_rounds
    assert bool(plain_steps) == ends_plain


def test_an_error_in_a_callback_comes_out_as_it_is(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(level.Level, "improve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        vi_heston.solve(PUT)


def test_ranks_change_neither_the_prices_nor_much_the_count():
    grid = (
        "--set",
        "engine.cells=[320,72]",
        "--set",
        "engine.steps=8",
        "--set",
        "engine.estimate_error=false",
    )
    one, five = (command_json("price", "feller-far-violated", *grid, ranks=ranks) for ranks in (1, 5))
    assert [p["price"] for p in five["points"]] == pytest.approx(
        [p["price"] for p in one["points"]], abs=1e-6
    )
    assert five["stats"]["linear_iterations"] < 1.3 * one["stats"]["linear_iterations"]


@pytest.mark.parametrize(
    "law",
    [
        {"mean": -0.1, "std": 0.15},
        {"mean": 0.05, "std": 0},
        {"law": "kou", "p_up": 0.4, "decay_up": 5, "decay_down": 20},
    ],
)
def test_the_compressed_jump_integral_is_the_dense_one(monkeypatch, law):
    spots = np.exp(0.02 * np.sinh(np.linspace(-5, 5, 900)))
    arguments = (
        vi_heston.Jumps(intensity=1, **law),
        Layout(alone(), [spots, np.arange(2.0)]),
        np.maximum(spots, 1),
        (True, False),
    )
    u, compressed = np.random.default_rng(1).normal(size=1800), JumpIntegral(*arguments)
    monkeypatch.setattr("vi_heston.engines.fem.formulation.row_blocks._FEWEST_ROWS", 1000)
    assert 0 < np.abs(compressed(u) - JumpIntegral(*arguments)(u)).max() < 1e-9
