"""Solve on a user's mesh, and refine it along the free boundary.

The error estimate is the distance from the solution on tensor grids, plus the error of that solution.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.adaptivity.hierarchy import Solution, solver_settings
from vi_heston.engines.fem.adaptivity.plan import purpose_of
from vi_heston.engines.fem.formulation.weight import Weight, choose_weight
from vi_heston.engines.fem.grid_solve import Task, solve_level
from vi_heston.engines.fem.mesh.general import MeshPart
from vi_heston.engines.fem.mesh.grading import Count
from vi_heston.engines.fem.mesh.grid import Grid
from vi_heston.engines.fem.mesh.sampling import Sampler
from vi_heston.engines.fem.mesh.time_grid import TimeGrading
from vi_heston.engines.fem.mesh.user_mesh import distributed_mesh
from vi_heston.engines.run import Goal, Run
from vi_heston.obstacle.assembly import as_function
from vi_heston.obstacle.refine import refine_along_free_boundary
from vi_heston.parallel import require_memory
from vi_heston.problem import Problem
from vi_heston.problem.bounds import exercise_value
from vi_heston.results import Surface
from vi_heston.results.field import Piece

# The solver's tolerance on a mesh is never larger than this.
_LOOSEST_SOLVER_TOLERANCE = 1e-8
# This is the peak memory per unknown, measured on 45,000 unknowns at either degree and rounded up.
_BYTES_PER_UNKNOWN = 3500


def _purpose(problem: Problem, goal: Goal, part: MeshPart) -> str:
    """Return the label that ties a checkpoint to this goal and this mesh."""
    return f"{purpose_of(problem, goal)} on the mesh {part.checksum:08x}"


def mesh_task(problem: Problem, goal: Goal, part: MeshPart, grid: Grid, weight: Weight) -> Task:
    """Return the task that solves the problem on a mesh, with the time steps of `grid`."""
    purpose = _purpose(problem, goal, part)
    barrier = problem.option.barrier
    return Task(
        problem,
        f"{part.total} nodes, {grid.time_grid.steps} steps",
        grid,
        weight,
        (bool(barrier and barrier.lower), bool(barrier and barrier.upper)),
        solver_settings(problem, min(_LOOSEST_SOLVER_TOLERANCE, problem.engine.tolerance / 100)),
        {"purpose": purpose, "grids": [grid.to_dict()], "weight": weight.to_dict()},
    )


def _resumed_or_new_task(
    problem: Problem, run: Run, goal: Goal, part: MeshPart, weight: Weight, reference: Surface
) -> Task:
    """Return the task with a checkpoint's times for this mesh, or else with times that include the reference's."""
    if plan := run.stored_plan(_purpose(problem, goal, part)):
        return mesh_task(problem, goal, part, Grid.from_dict(plan["grids"][0]), Weight(**plan["weight"]))
    count = Count.of(problem.engine.steps or 4 * max(int(np.sqrt(part.total) / 4), 8))
    time_grid = TimeGrading(problem).time_grid(count, reference.times.tolist())
    grid = Grid.of("mesh", np.empty(0), np.empty(0), time_grid, reference.times, part.checksum)
    return mesh_task(problem, goal, part, grid, weight)


def _exercise_region(problem: Problem, part: MeshPart, time: float, values: Array, contact: Array) -> Array:
    """Return a mask of the nodes where the holder exercises.

    On an exercise date the values are continuation values and the contact set is empty, so the mask also includes
    the nodes where a nonzero payoff exceeds the value.
    """
    payoff = exercise_value(problem, time, problem.option.strike * part.nodes[:, 0], part.nodes[:, 1]).price
    return contact | ((values < payoff) & (payoff != 0))


def solve_on_mesh(
    problem: Problem, run: Run, goal: Goal, solve_on_grids: Callable[[Problem, Goal], Surface]
) -> tuple[Solution, dict[str, Any]]:
    """Return the solution on `engine.mesh` and its statistics, after up to `engine.refinements` refinements.

    `solve_on_grids` gives the reference solution on tensor grids, from which the error is estimated.
    """
    engine = problem.engine
    strike = problem.option.strike
    mesh, (low, high, top) = distributed_mesh(problem, run.comm)
    weight = choose_weight(problem, max(-low, high), top)
    tensor_problem = problem.replace(
        {f"engine.{key}": None for key in ("mesh", "steps", "degree", "refinements")}
    )
    reference = solve_on_grids(tensor_problem, goal)
    history = []
    warnings = []
    while True:
        part = MeshPart(mesh, engine.degree or 1)
        require_memory(
            run.comm, _BYTES_PER_UNKNOWN * part.total / run.comm.size, f"a mesh of {part.total:,} unknowns"
        )
        task = _resumed_or_new_task(problem, run, goal, part, weight, reference)
        grid = task.grid
        frames = solve_level(task, part, run)
        history.append({"unknowns": part.total, **frames.counts(grid)})
        values, theta, contact = (
            [part.with_ghosts(part.from_stored(frame)) for frame in grid.by_kept_time(series)]
            for series in frames.series
        )
        if len(history) > (engine.refinements or 0):
            break
        # The sum of the exercise regions' indicators jumps at the free boundary of every requested time.
        nearest = {int(np.argmin(np.abs(grid.kept - time))) for time in problem.at.time}
        regions = sum(
            1.0 * _exercise_region(problem, part, grid.kept[i], values[i], contact[i]) for i in nearest
        )
        mesh = refine_along_free_boundary(as_function(part.space, np.asarray(regions)[: len(part.spots)]))
        if mesh.topology.index_map(2).size_global == part.space.mesh.topology.index_map(2).size_global:
            warnings.append("engine.refinements changes nothing: there is no exercise boundary at at.time.")
            break
    if not np.isin(grid.kept, reference.times).all():
        reference = solve_on_grids(tensor_problem, replace(goal, times=tuple(grid.kept.tolist())))
    field = Sampler(part, strike, problem.at.variance).field(grid.kept, values, theta, contact)
    spot_range = np.clip(reference.spot_range, *strike * np.exp([low - 1e-12, high + 1e-12]))
    surface = replace(
        reference,
        problem=problem,
        fields=(field,),
        spot_range=tuple(spot_range.tolist()),
        variance_range=(0.0, min(reference.variance_range[1], top)),
        extrapolate=False,
        reference=reference.gathered(),
        shards=(),
    )
    part.space.mesh.geometry.x[:, 0] *= strike
    piece = Piece(len(part.spots), part.nodes, part.cells, values, contact, part.space)
    penalty = None if task.settings.bound_constrained else task.settings.epsilon
    solution = Solution(
        surface, history[-1] | {"process_grid": [run.comm.size]}, tuple(warnings), piece=piece
    )
    return solution, {"penalty": penalty, "weight": task.weight.to_dict(), "meshes": history}
