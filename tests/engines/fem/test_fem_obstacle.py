"""A manufactured obstacle problem, whose solution, contact set and multiplier are known."""

from functools import cache
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import pytest

from vi_heston import Model, Problem
from vi_heston.engines.fem.formulation.evolution import Evolution
from vi_heston.engines.fem.formulation.generator import Generator
from vi_heston.engines.fem.formulation.obstacle_data import ObstacleData
from vi_heston.engines.fem.formulation.weight import Weight
from vi_heston.engines.fem.mesh.layout import Layout
from vi_heston.engines.fem.mesh.time_grid import TimeGrid
from vi_heston.engines.fem.operator import PricingOperator
from vi_heston.obstacle.bdf import State
from vi_heston.obstacle.nonlinear import NonlinearSolver
from vi_heston.obstacle.settings import SolverSettings

TOP, CELLS = 0.8, (12, 24, 48)
# The Feller condition fails under the speed measure; then it holds under a tempered weight with gamma.
REGIMES = {"beta-0.47": (0.8, Weight(0.46875, 0, 4.6875)), "beta-30": (0.1, Weight(2, 1.5, 10))}
METHODS = {"penalty": SolverSettings(1e-11, 1e-9), "vi": SolverSettings(1e-11, 1e-9, bound_constrained=True)}


class Manufactured:
    """u = psi + (d+)^2 / 2, with d = x - b(y, tau) and psi = e^(-tau) cos(x + 1/2) cos(2 (TOP - y)).

    The boundary b = 0.1 - 0.4 tau + 0.35 cos(2 (TOP - y)) crosses the mesh at a slant, except at the top, where
    u_y has to be 0. The source makes u_tau - L u + r u - f equal to `multiplier` where d < 0, and 0 elsewhere.
    As for an option, the source is continuous, and gamma and the multiplier jump at the boundary.
    """

    def __init__(self, model, layout, times):
        self.model, self.layout, self.ages = model, layout, 1 - times
        self.x, self.y = np.log(layout.coordinates(0)), layout.coordinates(1)
        self.g, self.g_y = np.cos(2 * (TOP - self.y)), 2 * np.sin(2 * (TOP - self.y))
        d_y = -0.35 * self.g_y
        self.multiplier = self.y / 2 * (1 + 2 * model.rho * model.sigma * d_y + (model.sigma * d_y) ** 2)

    def distance(self, step):
        return self.x - (0.1 - 0.4 * self.ages[step] + 0.35 * self.g)

    def obstacle(self, step):
        return np.exp(-self.ages[step]) * np.cos(self.x + 0.5) * self.g

    def exact(self, step):
        return self.obstacle(step) + np.maximum(self.distance(step), 0) ** 2 / 2

    def _residual(self, u, u_tau, u_x, u_y, u_xx, u_xy, u_yy):
        m, y = self.model, self.y
        diffusion = y / 2 * (u_xx + 2 * m.rho * m.sigma * u_xy + m.sigma**2 * u_yy)
        drift = (m.rate - m.dividend - y / 2) * u_x + m.kappa * (m.theta - y) * u_y
        return u_tau - diffusion - drift + m.rate * u

    def exact_multiplier(self, step):
        """It grows away from the boundary, so that it is not 0 along y = 0."""
        d = self.distance(step)
        return np.where(d < 0, self.multiplier - d, 0)

    def source(self, step):
        f, f_x = np.exp(-self.ages[step]) * np.array([np.cos(self.x + 0.5), -np.sin(self.x + 0.5)])
        psi, d = f * self.g, np.maximum(self.distance(step), 0)
        of_obstacle = self._residual(psi, -psi, f_x * self.g, f * self.g_y, -psi, f_x * self.g_y, -4 * psi)
        d_y, d_yy = -0.35 * self.g_y, 1.4 * self.g
        of_excess = self._residual(d**2 / 2, 0.4 * d, d, d * d_y, 1, d_y, d_y**2 + d * d_yy)
        return of_obstacle + np.where(self.distance(step) < 0, 0, of_excess) - self.exact_multiplier(step)

    def edge_values(self, step):
        return self.exact(step)[self.layout.on_edge]


class Errors(NamedTuple):
    """Over all steps and nodes. The weight has no part in them, so that they see every corner."""

    root_mean_square: float
    largest: float
    misplaced: float
    """The distance from the boundary, in cells, of the farthest node on the wrong side of the contact set."""
    violation: float
    multiplier: float
    """Of (psi - u) / epsilon at the end, relative to the largest multiplier, well inside the contact set."""


@cache
def solve(regime, settings, cells):
    sigma, weight = REGIMES[regime]
    model = Model(rate=0.05, dividend=0.02, kappa=1.5, theta=0.1, sigma=sigma, rho=-0.6)
    spots, variances = np.exp(np.linspace(-1, 1, 2 * cells + 1)), np.linspace(0, TOP, cells + 1)
    time_grid = TimeGrid(1 - np.linspace(0, 1, cells + 1) ** 1.75, {})
    # A put's unit is its strike, so this operator acts on the values themselves.
    put = Problem(
        model=model,
        option={"type": "put", "strike": 1, "maturity": 1},
        at={"spot": 1, "variance": 0.1},
        engine={"backend": "dolfinx"},
    )
    with Layout(MPI.COMM_SELF, [spots, variances], [-1, 1]) as layout:
        data, errors, misplaced = Manufactured(model, layout, time_grid.times), [], 0.0
        is_inner = np.abs(data.x) < 1 - 1e-9
        operator = PricingOperator(
            ObstacleData(put, layout, time_grid, (False, False)), Generator(model, 1.0, weight), layout, 1.0
        )
        evolution = Evolution(
            data, time_grid, State([data.exact(0)], [0]), range(len(time_grid.times))
        ).start(NonlinearSolver(operator, settings, -np.diff(time_grid.times)))
        for state in evolution.steps():
            errors.append(state.values - data.exact(state.step))
            distance = data.distance(state.step)
            is_wrong = is_inner & (state.contact != (distance < 0))
            misplaced = max(misplaced, np.abs(distance[is_wrong]).max(initial=0) * cells)
    exact, is_deep = data.exact_multiplier(cells), (distance < -0.2) & (data.x > -0.8)
    violation = data.obstacle(cells) - state.values
    return Errors(
        np.sqrt(np.mean(np.square(errors))),
        np.abs(errors).max(),
        misplaced,
        violation.max(),
        np.abs(violation / settings.epsilon - exact)[is_deep].max() / exact.max(),
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("regime", REGIMES)
def test_order_two_across_a_moving_free_boundary(regime, method):
    """The mesh and the time step are halved together."""
    runs = [solve(regime, METHODS[method], cells) for cells in CELLS]
    errors = np.array([(run.root_mean_square, run.largest) for run in runs])
    in_mean, in_largest = np.log2(errors[:-1] / errors[1:]).T
    assert in_mean == pytest.approx(2, abs=0.1)
    assert in_largest[-1] == pytest.approx(2, abs=0.2)
    # Gamma jumps by 1, so moving the boundary onto a node, up to a cell h away, is worth h^2 / 2.
    assert runs[-1].largest < 0.5 / CELLS[-1] ** 2
    assert runs[-1].root_mean_square < 0.05 / CELLS[-1] ** 2


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("regime", REGIMES)
def test_the_contact_set_is_right_to_within_a_cell_at_every_step(regime, method):
    assert max(solve(regime, METHODS[method], cells).misplaced for cells in CELLS) < 1


@pytest.mark.parametrize("regime", REGIMES)
def test_the_penalty_gives_the_multiplier_and_vi_has_no_violation(regime):
    errors = np.array([solve(regime, METHODS["penalty"], cells).multiplier for cells in CELLS])
    # The multiplier is a mean over a node's cells, which lie on one side of it at y = 0: hence order 1.
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx(1, abs=0.15)
    assert errors[-1] < 0.01
    assert solve(regime, METHODS["vi"], CELLS[-1]).violation <= 0


def test_the_error_of_the_penalty_is_of_order_one_in_epsilon():
    errors = [solve("beta-0.47", SolverSettings(1e-11, epsilon), 48).largest for epsilon in (1e-2, 1e-3)]
    assert np.log10(errors[0] / errors[1]) == pytest.approx(1, abs=0.1)
