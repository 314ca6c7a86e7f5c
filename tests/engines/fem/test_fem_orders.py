"""Orders of convergence on a manufactured solution, and the weighted space against closed forms."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from scipy.special import gamma, gammainc

import vi_heston
from vi_heston.analysis.theorems.spaces import WeightedSpace
from vi_heston.engines.fem.formulation.evolution import Evolution
from vi_heston.engines.fem.formulation.generator import Generator
from vi_heston.engines.fem.formulation.obstacle_data import ObstacleData
from vi_heston.engines.fem.formulation.weight import VertexRule, Weight
from vi_heston.engines.fem.mesh.layout import Layout
from vi_heston.engines.fem.mesh.time_grid import TimeGrid
from vi_heston.engines.fem.operator import PricingOperator, generator_for
from vi_heston.obstacle.bdf import State
from vi_heston.obstacle.nonlinear import NonlinearSolver
from vi_heston.obstacle.settings import SolverSettings

TOP = 0.8


def problem_with(sigma, **engine):
    return vi_heston.Problem(
        model={"rate": 0.05, "dividend": 0.02, "kappa": 1.5, "theta": 0.1, "sigma": sigma, "rho": -0.6},
        option={"type": "put", "exercise": "european", "strike": 1, "maturity": 1},
        at={"spot": 1, "variance": 0.1},
        engine=engine,
    )


class Manufactured:
    """u = e^(-2 tau) sin(2x + 1) g(y), where g has a slope at y = 0 and none at the top."""

    def __init__(self, model, layout, times):
        self.model, self.layout, self.ages = model, layout, 1 - times
        self.x, self.y = np.log(layout.coordinates(0)), layout.coordinates(1)

    def exact(self, step):
        return np.exp(-2 * self.ages[step]) * np.sin(2 * self.x + 1) * np.cos(3 * (TOP - self.y))

    def source(self, step):
        m, y, decay = self.model, self.y, np.exp(-2 * self.ages[step])
        b, a_xx, a_xy, a_yy = m.coefficients(1 - self.ages[step], self.layout.coordinates(0), y)
        f, f_x = np.sin(2 * self.x + 1), 2 * np.cos(2 * self.x + 1)
        g, g_y = np.cos(3 * (TOP - y)), 3 * np.sin(3 * (TOP - y))
        diffusion = -2 * a_xx * f * g + a_xy * f_x * g_y - 4.5 * a_yy * f * g
        drift = (m.rate - m.dividend - a_xx / 2) * f_x * g + b * f * g_y
        return decay * ((m.rate - 2) * f * g - diffusion - drift)

    def edge_values(self, step):
        return self.exact(step)[self.layout.on_edge]

    def obstacle(self, step):
        return None


def solve(problem, weight, cells, steps):
    """The computed and the exact solution, and their space."""
    spots, variances = np.exp(np.linspace(-1, 1, 2 * cells + 1)), np.linspace(0, TOP, cells + 1)
    time_grid = TimeGrid(1 - np.linspace(0, 1, steps + 1) ** 1.75, {})
    with Layout(MPI.COMM_SELF, [spots, variances], [-1, 1]) as layout:
        data = Manufactured(problem.model, layout, time_grid.times)
        # A put's unit is its strike, so this operator acts on the values themselves.
        put = ObstacleData(problem.replace({"engine.backend": "dolfinx"}), layout, time_grid, (False, False))
        operator = PricingOperator(put, Generator(problem.model, 1.0, weight), layout, 1.0)
        evolution = Evolution(
            data, time_grid, State([data.exact(0)], [0]), range(len(time_grid.times))
        ).start(NonlinearSolver(operator, SolverSettings(1e-11, 1.0), -np.diff(time_grid.times)))
        *_, state = evolution.steps()
    space = WeightedSpace(problem, spots, variances, weight)
    return layout.by_line(state.values), layout.by_line(data.exact(steps)), space


def orders(errors):
    return np.log2(np.array(errors[:-1]) / errors[1:])


# beta = 0.075, 0.47 and 1.9 under the speed measure; then beta = 30 under a tempered weight with gamma.
CASES = [
    (2.0, Weight(0.075, 0, 0.75)),
    (0.8, Weight(0.46875, 0, 4.6875)),
    (0.4, Weight(1.875, 0, 18.75)),
    (0.1, Weight(2, 1.5, 10)),
]


@pytest.mark.parametrize(("sigma", "weight"), CASES)
def test_order_two_in_space(sigma, weight):
    runs = [solve(problem_with(sigma), weight, cells, 10 * cells) for cells in (12, 24, 48)]
    in_h = [space.h_norm(u - exact) / space.h_norm(exact) for u, exact, space in runs]
    in_v = [space.v_norm(u - exact) / space.v_norm(exact) for u, exact, space in runs]
    assert orders(in_h)[-1] == pytest.approx(2, abs=0.15)
    assert orders(in_v)[-1] == pytest.approx(2, abs=0.2)
    assert max(in_h[-1], in_v[-1]) < 5e-3


@pytest.mark.parametrize(("sigma", "weight"), CASES)
def test_order_two_in_time(sigma, weight):
    limit, _, space = solve(problem_with(sigma), weight, 16, 1024)
    errors = [solve(problem_with(sigma), weight, 16, steps)[0] - limit for steps in (16, 32, 64)]
    for norm in (space.h_norm, space.v_norm):
        assert orders([norm(error) for error in errors]) == pytest.approx(2, abs=0.15)
        assert norm(errors[-1]) < 3e-3 * norm(limit)


SPEED_MEASURE = CASES[1][1]


def load_of(function, lines):
    """The nodal values with the function's integrals against each hat. With sqrt(y), interpolation is too crude."""
    y = TOP * ((np.arange(20_000) + 0.5) / 20_000) ** (1 / SPEED_MEASURE.beta)
    hats, roots = (
        np.array([np.interp(y, lines, unit) for unit in np.eye(len(lines))]),
        np.exp(-SPEED_MEASURE.mu * y / 2),
    )
    return np.linalg.lstsq((hats * roots).T, function(y) * roots)[0]


class ManufacturedWithRate(Manufactured):
    """The solution in two dimensions times cos(6 z + 1/2), with the short rate's terms in the source."""

    def __init__(self, model, layout, times):
        super().__init__(model, layout, times)
        self.flat = Manufactured(model.model_copy(update={"short_rate": None}), layout, times)
        self.z = layout.coordinates(2)
        self.with_root = [
            layout.at_nodes(1, load_of(function, layout.axes[1]))
            for function in (
                lambda y: np.sqrt(y) * np.cos(3 * (TOP - y)),
                lambda y: np.sqrt(y) * 3 * np.sin(3 * (TOP - y)),
            )
        ]

    def exact(self, step):
        return np.cos(6 * self.z + 0.5) * self.flat.exact(step)

    def source(self, step):
        flat, z, model = self.flat, self.z, self.model
        u, rate, time = flat.exact(step), model.short_rate, 1 - self.ages[step]
        decay, (g, g_y) = np.exp(-2 * flat.ages[step]), self.with_root
        u_x = decay * 2 * np.cos(2 * flat.x + 1) * np.cos(3 * (TOP - flat.y))
        in_x, in_y = decay * 2 * np.cos(2 * flat.x + 1) * g, decay * np.sin(2 * flat.x + 1) * g_y
        h, h_z = np.cos(6 * z + 0.5), -6 * np.sin(6 * z + 0.5)
        mixed = rate.sigma * (rate.rho * in_x + rate.rho_variance * model.sigma * in_y)
        own = -18 * rate.sigma**2 * h * u + (rate.variance(time) - rate.kappa * z) * h_z * u + mixed * h_z
        return h * (flat.source(step) + z * (u - u_x)) - own


def error_with_a_short_rate(spots=16, variances=8, rates=16, steps=16):
    """On the middle plane, at the coarsest grid's nodes."""
    rate = {"kappa": 0.5, "sigma": 0.1, "rho": 0.4, "rho_variance": -0.5}
    problem, settings = problem_with(0.8).replace({"model.short_rate": rate}), SolverSettings(1e-9, 1e-10)
    axes = [
        np.exp(np.linspace(-1, 1, spots + 1)),
        np.linspace(0, TOP, variances + 1),
        np.linspace(-0.5, 0.5, rates + 1),
    ]
    time_grid = TimeGrid(1 - np.linspace(0, 1, steps + 1) ** 1.75, {})
    with Layout(MPI.COMM_SELF, axes, [-1, 1, -1]) as layout:
        data = ManufacturedWithRate(problem.model, layout, time_grid.times)
        put = ObstacleData(problem, layout, time_grid, (False, False))
        generator = generator_for(put, replace(SPEED_MEASURE, second=VertexRule()))
        solver = NonlinearSolver(
            PricingOperator(put, generator, layout, 1.0), settings, -np.diff(time_grid.times)
        )
        *_, state = Evolution(data, time_grid, State([data.exact(0)], [0])).start(solver).steps()
    error = layout.by_line(state.values - data.exact(steps))[rates // 2 :: rates + 1]
    return error[:: variances // 8, :: spots // 16]


@pytest.mark.parametrize("axis", ["spots", "variances", "rates", "steps"])
def test_order_two_along_each_axis_with_a_short_rate(axis):
    errors = [error_with_a_short_rate(**{axis: 16 * k}) for k in (1, 2, 4)]
    assert orders([np.linalg.norm(change) for change in np.diff(errors, axis=0)])[0] > 1.85


def test_with_a_short_rate_the_error_itself_vanishes():
    coarse, fine = (np.abs(error_with_a_short_rate(*(k * np.array([16, 8, 16, 16])))).max() for k in (1, 2))
    assert fine < coarse / 3.3


VARYING = {
    "model.leverage": "(1 + sin(3 * time) / 2) * spot**-0.3",
    "model.variance_process": {
        "drift": "kappa * (theta * (1 + time) - variance) - variance**2",
        "diffusion": "sigma * exp(-time) * sqrt(variance * (1 + variance))",
    },
}


@pytest.mark.parametrize("weight", [Weight(0.5, 0, 4), Weight(1.5, 0, 0, tail_power=4, tail_start=0.2)])
def test_order_two_with_coefficients_that_vary_in_time(weight):
    problem = problem_with(0.8).replace(VARYING)
    runs = [solve(problem, weight, cells, 10 * cells) for cells in (12, 24, 48)]
    together = [space.h_norm(u - exact) / space.h_norm(exact) for u, exact, space in runs]
    assert (orders(together)[-1], together[-1] < 5e-3) == (pytest.approx(2, abs=0.15), True)
    limit, _, space = solve(problem, weight, 8, 512)
    in_time = [space.h_norm(solve(problem, weight, 8, steps)[0] - limit) for steps in (16, 32, 64)]
    assert orders(in_time) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("beta", [0.01, 0.5, 1, 7])
def test_the_singular_weight_is_integrated_exactly(beta):
    problem = problem_with(np.sqrt(0.3 / beta), gamma=2, mu=3)
    space = vi_heston.weighted_space(problem, np.exp(np.linspace(-1, 1, 9)), np.linspace(0, 2, 9))

    def moment(power):
        return (1 - np.exp(-2)) * gamma(beta + power) * gammainc(beta + power, 6) / 3 ** (beta + power)

    def y(x, y):
        return y

    assert space.h_norm(1) ** 2 == pytest.approx(moment(0), rel=1e-10)
    assert space.v_norm(y) ** 2 == pytest.approx(moment(1) + moment(2) + moment(3), rel=1e-10)
    # a(y, 1) is the integral of k y, whose part in sgn(x) cancels.
    k = 1.5 - 3 * problem.model.sigma**2 / 2
    assert space.a(y, 1) == pytest.approx(k * moment(1), rel=1e-9)
    assert space.a(y, 1, shift=2) - space.a(y, 1) == pytest.approx(2 * (moment(1) + moment(2)), rel=1e-9)


def test_a_weight_without_decay_is_scaled_to_one_at_the_top():
    space = vi_heston.weighted_space(problem_with(0.01, mu=0))
    beta, width = 3000, np.log(space.spots[-1] / space.spots[0])
    assert space.h_norm(1) ** 2 == pytest.approx(width * space.variances[-1] / beta, rel=1e-8)


def test_the_default_spots_follow_a_steep_weight():
    steep, flat = (vi_heston.weighted_space(problem_with(0.5, gamma=g)) for g in (1e5, 0))
    width = np.log(flat.spots[-1] / flat.spots[0])
    assert steep.h_norm(1) ** 2 == pytest.approx(flat.h_norm(1) ** 2 / width * 2 / 1e5, rel=1e-8)


@pytest.mark.parametrize(
    ("engine", "lines", "cause"),
    [
        ({"mu": 1e-300}, {}, "engine.mu = 1e-300 .* default variances"),
        ({"mu": 1e300}, {}, "engine.mu = 1e.300 .* default variances"),
        ({"gamma": 1e300}, {}, "engine.gamma = 1e.300 .* default spots"),
        ({"gamma": 1e3}, {"spots": [0.5, 1, 2]}, "engine.gamma = 1000 .* given spots"),
        ({}, {"variances": [0, 1, 2]}, "given variances"),
        ({}, {"variances": [1, 2]}, "given variances"),
    ],
)
def test_a_weight_that_the_mesh_cannot_integrate_is_refused(engine, lines, cause):
    with pytest.raises(vi_heston.InputError, match=cause):
        vi_heston.weighted_space(problem_with(0.01, **engine), **lines)


def test_converge_reports_the_orders():
    problem = vi_heston.load("feller-violated", {"engine.cells": [32, 12], "engine.steps": 8})
    found = {(s.engine, s.refined, s.quantity): s.order for s in vi_heston.converge(problem).series}
    assert found["fem", "cells", "price"] == pytest.approx(2, abs=0.3)
    assert found["fem", "cells", "H norm"] == pytest.approx(2, abs=0.3)
    assert found["fem", "steps", "price"] == pytest.approx(2, abs=0.4)
    assert found["fem", "penalty", "H norm"] == pytest.approx(1, abs=0.1)
    assert found["fem", "cells", "boundary"] > 1
    assert found["tree", "steps", "price"] == pytest.approx(1, abs=0.5)
