"""Which solver takes a mesh's steps: the stencils' where it can, and else PETSc's on DOLFINx's matrices."""

from functools import cache

import numpy as np

from vi_heston.engines.fem.formulation.damping import damping_rate
from vi_heston.engines.fem.formulation.generator import Generator
from vi_heston.engines.fem.formulation.obstacle_data import ObstacleData
from vi_heston.engines.fem.formulation.weight import Weight
from vi_heston.engines.fem.mesh.strip import Strip
from vi_heston.errors import cannot_start
from vi_heston.obstacle import profile
from vi_heston.obstacle.bdf import StepSolver
from vi_heston.obstacle.newton import NewtonSolver, SolverSettings
from vi_heston.obstacle.operator import Resources
from vi_heston.problem import Problem

# Jumps in one step, beyond which lagging them takes longer than Krylov's method on the whole Jacobian.
_MOST_JUMPS = 2.0


@cache
def has_numba() -> bool:
    """It is the first to fail beside a NumPy that is too new, and PETSc can do without it."""
    try:
        import numba  # noqa: F401
    except ImportError:
        return False
    return True


def suits_stencils(problem: Problem, settings: SolverSettings, longest_step: float) -> bool:
    """Sweeps hold nodes on the obstacle, so they solve for a penalty only if it is stiff."""
    asks_for_petsc = settings.bound_constrained or settings.petsc_options or profile.is_in_environment()
    jumps = law.intensity * longest_step if (law := problem.model.active_jumps) else 0
    return (
        not asks_for_petsc and settings.epsilon <= settings.tolerance and jumps <= _MOST_JUMPS and has_numba()
    )


def _is_exercised_at_low_spots(data: ObstacleData) -> bool:
    option = data.option
    ends = option.payoff_at(option.maturity, data.line_spots()[[0, -1]], data.problem.typical_variance)
    return bool(ends[0] >= ends[1])


def generator_for(data: ObstacleData, weight: Weight) -> Generator:
    problem, lines = data.problem, data.partition.spot_lines if isinstance(data.partition, Strip) else None
    return Generator(problem.model, problem.option.strike, weight, 0.0, damping_rate(data.sized_by), lines)


def step_solver(
    data: ObstacleData, generator: Generator, settings: SolverSettings, resources: Resources, time: float
) -> StepSolver:
    problem, comm, partition, steps = data.problem, data.comm, data.partition, -np.diff(data.time_grid.times)
    scale = data.unit / problem.option.strike

    def plain() -> NewtonSolver:
        try:
            from vi_heston.engines.fem.formulation.operator import PricingOperator
            from vi_heston.engines.fem.mesh import patches  # noqa: F401
        except ImportError as error:
            raise cannot_start("fem", error) from error

        operator = PricingOperator(
            comm, partition, generator, scale, resources, time, data.jumps, data.on_barrier
        )
        return NewtonSolver(operator, settings, steps)

    if not (isinstance(partition, Strip) and suits_stencils(problem, settings, steps.max())):
        return plain()
    from vi_heston.engines.fem.stencil.operator import StencilOperator
    from vi_heston.engines.fem.stencil.solver import StencilSolver
    from vi_heston.engines.fem.stencil.window import Window

    own_comm = comm
    if comm.size > 1:
        # Its messages must not meet the user's.
        resources.callback((own_comm := comm.Dup()).Free)
    # The elimination has to run towards the exercise region.
    window = Window(own_comm, partition, backwards=partition.falling != _is_exercised_at_low_spots(data))
    operator = StencilOperator(
        window, generator, partition.by_line(scale)[0], time, data.jumps, data.on_barrier
    )
    return StencilSolver(operator, settings, steps, resources, plain)
