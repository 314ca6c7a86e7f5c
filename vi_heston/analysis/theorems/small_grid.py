"""This module solves, on one small grid and one rank, the variations of a problem that the theorems speak of."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from vi_heston.analysis.theorems.spaces import WeightedSpace
from vi_heston.arrays import Array
from vi_heston.engines.fem.adaptivity.hierarchy import GridHierarchy
from vi_heston.engines.fem.formulation.evolution import Evolution
from vi_heston.engines.fem.formulation.generator import Generator
from vi_heston.engines.fem.formulation.obstacle_data import ObstacleData
from vi_heston.engines.fem.grid_ranks import sweep_directions
from vi_heston.engines.fem.mesh.layout import Layout
from vi_heston.engines.fem.mesh.mesh_lines import Resolution
from vi_heston.engines.fem.operator import PricingOperator
from vi_heston.engines.run import Goal, Run
from vi_heston.obstacle.bdf import State
from vi_heston.obstacle.nonlinear import NonlinearSolver
from vi_heston.obstacle.resources import Resources
from vi_heston.obstacle.settings import SolverSettings
from vi_heston.problem import Problem
from vi_heston.problem.bounds import price_size

_SETTINGS = SolverSettings(tolerance=1e-10, epsilon=1e-10, prefix="engine.")


@dataclass(frozen=True, eq=False)
class Variation:
    """A variation perturbs the problem's data. Arrays are in currency, and broadcast to [step, variance, spot]."""

    raised: Array | float = 0.0
    """The amount that is added to the obstacle and the terminal value."""
    source: Array | float = 0.0
    reaction: float = 0.0
    epsilon: float = _SETTINGS.epsilon


class _Varied(ObstacleData):
    def vary(self, variation: Variation, at_step: Callable[[Array | float, int], Array]) -> "_Varied":
        self._variation = variation
        self._at_step = at_step
        return self

    def terminal(self) -> Array:
        return super().terminal() + self._at_step(self._variation.raised, 0) / self.unit

    def obstacle(self, step: int) -> Array:
        return self.payoff(step) + self._at_step(self._variation.raised, step) / self.unit

    def source(self, step: int) -> Array:
        return self._at_step(self._variation.source, step) / self.unit


class SmallGrid:
    """This solves an American problem without jumps or events on one fixed grid.

    A grid's nodes are among those of the grid with twice its refinement.
    """

    def __init__(self, problem: Problem, base: tuple[int, int, int], refinement: int) -> None:
        hierarchy = GridHierarchy(problem, Run(MPI.COMM_SELF), _SETTINGS, Goal())
        resolution = Resolution.of(base, refinement)
        self.problem = problem
        self._hierarchy = hierarchy
        self._time_grid = hierarchy.time_grading.time_grid(resolution.t)
        spots = hierarchy.mesh_grading.spots(resolution.x)
        self.variances = hierarchy.mesh_grading.variances(resolution.y)
        self._layout = Layout(MPI.COMM_SELF, (spots, self.variances), sweep_directions(problem, spots))
        self.spots = problem.option.strike * spots
        self.times = self._time_grid.times
        self.space = WeightedSpace(problem, self.spots, self.variances, hierarchy.weight)
        self.size = price_size(problem, self.spots)
        self.payoff = np.array(
            [problem.option.payoff_at(t, self.spots, self.variances[:, None]) for t in self.times]
        )

    def _at_step(self, values: Array | float, step: int) -> Array:
        return self._layout.from_stored(np.broadcast_to(values, self.payoff.shape)[step])

    def solve(self, variation: Variation) -> Array:
        """Solve the varied problem, and return the raw nodal values, indexed [step, variance, spot]."""
        problem = self.problem
        time_grid = self._time_grid
        data = _Varied(problem, self._layout, time_grid, self._hierarchy.domain.on_barrier).vary(
            variation, self._at_step
        )
        generator = Generator(
            problem.model, problem.option.strike, self._hierarchy.weight, variation.reaction
        )
        evolution = Evolution(data, time_grid, State([data.terminal()], [0]), range(len(self.times)))
        with Resources() as resources:
            settings = replace(_SETTINGS, epsilon=variation.epsilon)
            operator = PricingOperator(data, generator, resources, self.times[1])
            states = evolution.start(NonlinearSolver(operator, settings, -np.diff(self.times))).steps()
            levels = [data.terminal(), *(state.values for state in states)]
        return np.array([data.by_line(values) for values in levels])
