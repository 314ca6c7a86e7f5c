"""Puts one grid's solve on the ranks that it can use, and says how much memory it needs there."""

from collections.abc import Callable, Sequence
from math import prod

from mpi4py import MPI

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.mesh.layout import Layout
from vi_heston.engines.fem.mesh.process_grid import ghost_width, process_grid
from vi_heston.engines.fem.operator import backend_name
from vi_heston.obstacle.nonlinear import suits_sweeps
from vi_heston.obstacle.settings import SolverSettings
from vi_heston.parallel import Comm, collective_errors, first_ranks
from vi_heston.problem import Problem

# Below this many unknowns a rank spends longer on messages than it saves.
_UNKNOWNS_PER_RANK = 5_000
# A solver's peak for each unknown, by dimension: with the sweeps, and with Newton's method on assembled matrices.
_BYTES_WITH_SWEEPS = {2: 400, 3: 520}
_BYTES_WITH_MATRICES = {2: 1300, 3: 3600}
# This times the spots to the power 1.5 is needed while the compressed jump integral is made.
_BYTES_FOR_JUMPS = 1_000


def ranks_along_axes(
    problem: Problem, sizes: Sequence[int], most_ranks: int, all_ranks: bool
) -> tuple[int, ...]:
    """Return a grid's process grid. Unless the user chose that grid for `all_ranks`, a small one takes fewer."""
    useful = most_ranks if all_ranks else min(most_ranks, max(prod(sizes) // _UNKNOWNS_PER_RANK, 1))
    # Jumps and a knock-in work on whole lines in spot at every step.
    return process_grid(sizes, useful, not (problem.model.active_jumps or problem.option.knock_in))


def sweep_directions(problem: Problem, spots: Array) -> list[int]:
    """Return the solver's direction along each axis: towards the exercise region, and along the correlations.

    Incomplete LU then drops far less, and needs up to ten times fewer iterations.
    """
    option = problem.option
    low, high = option.payoff_at(option.maturity, option.strike * spots[[0, -1]], problem.typical_variance)
    correlations = [problem.scales.correlation]
    if factor := problem.second_factor:
        correlations.append(factor.correlation)
    along_spot = -1 if low >= high else 1
    return [along_spot, *(-along_spot if rho < 0 else along_spot for rho in correlations)]


def solve_on_ranks[T](
    problem: Problem, axes: Sequence[Array], ranks: Sequence[int], whole: Comm, solve: Callable[[Layout], T]
) -> T | None:
    """Solve on the first ranks of `whole`. The others wait, hear of a failure, and get None."""
    with collective_errors(whole):
        directions = sweep_directions(problem, axes[0])
    is_part = prod(ranks) < whole.size
    with first_ranks(whole, prod(ranks)) as comm, collective_errors(whole if is_part else MPI.COMM_SELF):
        if comm is None:
            return None
        with Layout(comm, axes, directions, ranks) as layout:
            return solve(layout)


def solver_bytes(
    problem: Problem,
    settings: SolverSettings,
    sizes: Sequence[int],
    ranks: Sequence[int],
    longest_step: float,
) -> float:
    """Estimate the memory that the busiest rank needs for one price on a grid, beside the kept times."""
    jumps = problem.model.active_jumps
    lag = jumps.intensity * longest_step if jumps else 0.0
    is_lean = backend_name(problem) == "stencil" and suits_sweeps(settings, lag)
    nodes = np.prod(np.ceil(np.divide(sizes, ranks)) + 2 * ghost_width(sizes, ranks))
    of_jumps = min(20 * sizes[0] ** 2, _BYTES_FOR_JUMPS * sizes[0] ** 1.5) if jumps else 0
    return float(nodes * (_BYTES_WITH_SWEEPS if is_lean else _BYTES_WITH_MATRICES)[len(sizes)] + of_jumps)
