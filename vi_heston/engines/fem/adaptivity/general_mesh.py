"""A user's mesh, refined along the free boundary. Its error is its distance from the tensor grids', plus theirs."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.adaptivity.hierarchy import Level, Solution, purpose_of, solver_settings
from vi_heston.engines.fem.adaptivity.unkeyed_checkpoint import fitting_state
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

_LOOSEST_SOLVER_TOLERANCE = 1e-8
# The peak on 45,000 unknowns, at either degree, rounded up.
_BYTES_PER_UNKNOWN = 3500


def _task(problem: Problem, run: Run, goal: Goal, part: MeshPart, weight: Weight, reference: Surface) -> Task:
    """On the times of a checkpoint for this mesh, if there is one."""
    purpose, barrier = f"{purpose_of(problem, goal)} on the mesh {part.checksum:08x}", problem.option.barrier
    if plan := run.stored_plan(purpose):
        grid, weight = Grid.from_dict(plan["grids"][0]), Weight(**plan["weight"])
    else:
        count = Count.of(problem.engine.steps or 4 * max(int(np.sqrt(part.total) / 4), 8))
        time_grid = TimeGrading(problem, store=run.checkpoints).time_grid(count, reference.times.tolist())
        grid = Grid.of("mesh", np.empty(0), np.empty(0), time_grid, reference.times, part.checksum)
    return Task(
        problem,
        f"{part.total} nodes, {grid.time_grid.steps} steps",
        grid,
        weight,
        (bool(barrier and barrier.lower), bool(barrier and barrier.upper)),
        solver_settings(problem, min(_LOOSEST_SOLVER_TOLERANCE, problem.engine.tolerance / 100)),
        {"purpose": purpose, "grids": [grid.to_dict()], "weight": weight.to_dict()},
    )


def _exercised(problem: Problem, part: MeshPart, time: float, values: Array, contact: Array) -> Array:
    """On a date the values are those of holding on, and nothing is in contact."""
    payoff = exercise_value(problem, time, problem.option.strike * part.nodes[:, 0], part.nodes[:, 1]).price
    return contact | ((values < payoff) & (payoff != 0))


def solve_on_mesh(
    problem: Problem, run: Run, goal: Goal, solve_on_grids: Callable[[Problem, Goal], Surface]
) -> tuple[Solution, dict[str, Any]]:
    engine, strike = problem.engine, problem.option.strike
    mesh, (low, high, top) = distributed_mesh(problem, run.comm)
    weight = choose_weight(problem, max(-low, high), top)
    plain = problem.replace({f"engine.{key}": None for key in ("mesh", "steps", "degree", "refinements")})
    reference, history, warnings = solve_on_grids(plain, goal), [], []
    while True:
        part = MeshPart(mesh, engine.degree or 1)
        require_memory(
            run.comm, _BYTES_PER_UNKNOWN * part.total / run.comm.size, f"a mesh of {part.total:,} unknowns"
        )
        task = _task(problem, run, goal, part, weight, reference)
        grid, frames = task.grid, solve_level(task, part, run, fitting_state(task, part, run, reference))
        history.append({"unknowns": part.total, **frames.counts(grid)})
        values, theta, contact = (
            [part.with_ghosts(part.from_stored(frame)) for frame in grid.by_kept_time(series)]
            for series in frames.series
        )
        if len(history) > (engine.refinements or 0):
            break
        # A sum of the exercise regions changes wherever one of them does.
        nearest = {int(np.argmin(np.abs(grid.kept - time))) for time in problem.at.time}
        regions = sum(1.0 * _exercised(problem, part, grid.kept[i], values[i], contact[i]) for i in nearest)
        mesh = refine_along_free_boundary(as_function(part.space, np.asarray(regions)[: len(part.spots)]))
        if mesh.topology.index_map(2).size_global == part.space.mesh.topology.index_map(2).size_global:
            warnings.append("engine.refinements changes nothing: there is no exercise boundary at at.time.")
            break
    if not np.isin(grid.kept, reference.times).all():
        reference = solve_on_grids(plain, replace(goal, times=tuple(grid.kept.tolist())))
    field = Sampler(part, strike, problem.at.variance).field(grid.kept, values, theta, contact)
    spot_range = np.clip(reference.spot_range, *strike * np.exp([low - 1e-12, high + 1e-12]))
    surface = replace(
        reference,
        problem=problem,
        fields=(field,),
        spot_range=tuple(spot_range.tolist()),
        variance_range=(0.0, min(reference.variance_range[1], top)),
        extrapolate=False,
        reference=reference,
    )
    part.space.mesh.geometry.x[:, 0] *= strike
    piece = Piece(len(part.spots), part.nodes, part.cells, values, contact, part.space)
    penalty = None if task.settings.bound_constrained else task.settings.epsilon
    solution = Solution(surface, Level(field, piece, frames.violation, history[-1]), tuple(warnings))
    return solution, {"penalty": penalty, "weight": task.weight.to_dict(), "meshes": history}
