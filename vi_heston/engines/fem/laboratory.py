"""The solver on one small grid and one rank, for variations of the problem that the theorems speak of."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
import scipy.sparse

from vi_heston.arrays import Array
from vi_heston.engines.fem.contract import Contract
from vi_heston.engines.fem.grid import Resolution
from vi_heston.engines.fem.ladder import Ladder
from vi_heston.engines.fem.newton import SolverSettings, StepSolver
from vi_heston.engines.fem.operator import Operator, Resources
from vi_heston.engines.fem.share import Strip
from vi_heston.engines.fem.space import WeightedSpace
from vi_heston.engines.fem.stepping import State, march
from vi_heston.engines.fem.weight import Weight
from vi_heston.engines.run import Goal, Run
from vi_heston.problem import Model, Problem
from vi_heston.problem.bounds import price_size

_SETTINGS = SolverSettings(tolerance=1e-10, epsilon=1e-10)


def operator_matrices(
    model: Model, weight: Weight, spots: Array, variances: Array, reaction: float
) -> list[scipy.sparse.csr_array]:
    """The `Operator`'s matrices as they act on prices, with the nodes in the order [variance, spot].

    Spots are fractions of the strike. The operator is scaled as for a call, and that scaling is undone here.
    """
    strip = Strip(spots, variances, np.array([0, len(variances)]), 0, model.rho < 0)
    scale, order = np.maximum(strip.spots, 1), strip.to_stored(np.arange(strip.total))
    with Resources() as resources:
        operator = Operator(MPI.COMM_SELF, strip, model, weight, scale, resources, reaction)
        matrices = [scipy.sparse.csr_array(matrix.getValuesCSR()[::-1]) for matrix in operator.matrices]
    left, right = scipy.sparse.diags_array(scale), scipy.sparse.diags_array(1 / scale)
    return [(left @ matrix @ right)[order][:, order] for matrix in matrices]


@dataclass(frozen=True, eq=False)
class Variation:
    """Arrays are in currency, and broadcast to [step, variance, spot]."""

    raised: Array | float = 0.0
    """Added to the obstacle and the terminal value."""
    source: Array | float = 0.0
    reaction: float = 0.0
    epsilon: float = _SETTINGS.epsilon


class _Varied(Contract):
    def vary(self, variation: Variation, at_step: Callable[[Array | float, int], Array]) -> "_Varied":
        self._variation, self._at_step = variation, at_step
        return self

    def terminal(self) -> Array:
        return super().terminal() + self._at_step(self._variation.raised, 0) / self.unit

    def obstacle(self, step: int) -> Array:
        return self.payoff(step) + self._at_step(self._variation.raised, step) / self.unit

    def source(self, step: int) -> Array:
        return self._at_step(self._variation.source, step) / self.unit


class Laboratory:
    """For an American problem without jumps or events. A grid's nodes are among those of twice its refinement."""

    def __init__(self, problem: Problem, base: tuple[int, int, int], refinement: int) -> None:
        ladder, resolution = (
            Ladder(problem, Run(MPI.COMM_SELF), _SETTINGS, Goal()),
            Resolution.of(base, refinement),
        )
        self.problem, self._ladder, self._timeline = problem, ladder, ladder.calendar.timeline(resolution.t)
        spots, self.variances = ladder.gridder.spots(resolution.x), ladder.gridder.variances(resolution.y)
        self._strip = Strip(
            spots, self.variances, np.array([0, len(self.variances)]), 0, problem.model.rho < 0
        )
        self.spots, self.times = problem.option.strike * spots, self._timeline.times
        self.space = WeightedSpace(problem, self.spots, self.variances, ladder.weight)
        self.size = price_size(problem, self.spots)
        self.payoff = np.array(
            [problem.option._payoff(t, self.spots, self.variances[:, None]) for t in self.times]
        )

    def _at_step(self, values: Array | float, step: int) -> Array:
        return self._strip.from_stored(np.broadcast_to(values, self.payoff.shape)[step])

    def solve(self, variation: Variation) -> Array:
        """The raw values, indexed [step, variance, spot]."""
        problem, strip, timeline, comm = self.problem, self._strip, self._timeline, MPI.COMM_SELF
        data = _Varied(problem, comm, strip, timeline, self._ladder.domain.on_barrier).vary(
            variation, self._at_step
        )
        with Resources() as resources:
            scale = data.unit / problem.option.strike
            operator = Operator(
                comm, strip, problem.model, self._ladder.weight, scale, resources, variation.reaction
            )
            solver = StepSolver(
                operator, replace(_SETTINGS, epsilon=variation.epsilon), -np.diff(timeline.times)
            )
            states = march(solver, data, timeline, State.initial(data.terminal()), range(len(self.times)))
            levels = [data.terminal(), *(state.values for state in states)]
        return np.array([strip.by_line(values * data.unit) for values in levels])
