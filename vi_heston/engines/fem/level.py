"""One solve on one grid."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from vi_heston.engines.fem.contract import Contract, unknown_scale
from vi_heston.engines.fem.grid import Grid
from vi_heston.engines.fem.newton import SolverSettings, StepSolver
from vi_heston.engines.fem.operator import Operator, Resources
from vi_heston.engines.fem.patch import form_parameters, strip_patch, strip_rows
from vi_heston.engines.fem.stepping import initial_state, march
from vi_heston.engines.fem.weight import Weight
from vi_heston.engines.run import Run
from vi_heston.problem import Problem
from vi_heston.results import Field


@dataclass(frozen=True, eq=False)
class Level:
    field: Field
    violation: float
    stats: dict[str, Any]


def solve_level(problem: Problem, grid: Grid, weight: Weight, settings: SolverSettings, run: Run) -> Level:
    comm = run.comm
    model, strike = problem.model, problem.option.strike
    rows = strip_rows(len(grid.variances), comm.rank, comm.size)
    steps = len(grid.times) - 1
    kept = []
    with Resources() as resources:
        patch = strip_patch(grid.spots, grid.variances, weight, rows)
        parameters = form_parameters(model, weight, float(model._carry(0, 1)))
        operator = Operator(comm, patch, parameters, lambda spots: unknown_scale(problem, spots), resources)
        contract = Contract(problem, operator, grid.times)
        solver = StepSolver(operator, settings, steps)
        for state in march(solver, contract, grid.times, initial_state(contract)):
            if grid.times[state.step] in problem.at.time:
                unit = strike * operator.scale
                kept.append(
                    (state.values * unit, state.theta * unit, state.contact & (contract.terminal() > 0))
                )
    shape = (len(kept), -1, len(grid.spots))
    values, theta, contact = (np.stack(part[::-1]).reshape(shape) for part in zip(*kept))
    field = Field(strike * grid.spots, grid.variances, np.unique(problem.at.time), values, theta, contact)
    return Level(
        field, state.violation, dict(newton=solver.newton_iterations, linear=solver.linear_iterations)
    )
