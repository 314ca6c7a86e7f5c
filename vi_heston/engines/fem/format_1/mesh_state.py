"""This module finds the time levels of a format 1 checkpoint on a user's mesh, whose key says nothing of them.

They followed from the steps of a search on tensor grids. Each possibility is tried against the state's own numbers.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.adaptivity.general_mesh import mesh_task
from vi_heston.engines.fem.format_1.domain import choose_weight
from vi_heston.engines.fem.format_1.time_levels import TimeGrading, kept_times
from vi_heston.engines.fem.grid_solve import Task, solve_level
from vi_heston.engines.fem.mesh.general import MeshPart
from vi_heston.engines.fem.mesh.grading import Count
from vi_heston.engines.fem.mesh.grid import Grid
from vi_heston.engines.fem.mesh.user_mesh import distributed_mesh
from vi_heston.engines.run import Goal, Run, Saved
from vi_heston.parallel import Comm
from vi_heston.problem import Problem
from vi_heston.problem.bounds import price_size
from vi_heston.results import Surface

# The search's grids had from 4 up to about this many steps in their base.
_MOST_BASE_STEPS = 200
# A step may be off by this share of its change. The solver's own error is about 1e-7 of it.
_STEP_MISMATCH = 1e-4


def _dot(comm: Comm, first: Array, second: Array) -> float:
    return float(sum(comm.allgather(first @ second)))


def _reproduces_last_step(task: Task, part: MeshPart, comm: Comm, saved: Saved) -> bool:
    """Return whether this time grid's step leads from the older stored levels to the newest."""
    step = saved.facts["step"]
    newest, *older = saved.arrays["history"]
    problem = task.problem
    no_frames: dict[str, list[Array]] = {name: [] for name in saved.arrays}
    before = Saved(
        saved.facts | {"step": step - 1, "levels": [step - 1, step - 2][: len(older)]},
        no_frames | {"history": older},
    )
    times = task.grid.time_grid.times[: step + 1]
    one_step = replace(
        task, grid=replace(task.grid, time_grid=replace(task.grid.time_grid, times=times), kept=times[-1:])
    )
    (again,) = solve_level(one_step, part, Run(comm), before).values
    miss = again / part.to_stored(price_size(problem, problem.option.strike * part.spots)) - newest
    change = newest - older[0]
    return _dot(comm, miss, miss) < _STEP_MISMATCH**2 * _dot(comm, change, change)


def _time_offset(
    part: MeshPart, comm: Comm, reference: Surface, strike: float, time: float, values: Array
) -> float:
    """Return how far from `time` these values stand, by least squares on the reference's price and its decay.

    offset = abs((values - price) . theta) / (theta . theta)
    """
    spots = part.to_stored(strike * part.spots)
    variances = part.to_stored(part.variances)
    low, high = reference.spot_range
    _, top = reference.variance_range
    inside = (low <= spots) & (spots <= high) & (variances <= top)
    miss = theta = np.empty(0)
    if inside.any():
        nearest = reference.times[np.argmin(np.abs(reference.times - time))]
        expected = reference.before_withholding(float(nearest), spots[inside], variances[inside])
        miss, theta = values[inside] - expected.price, expected.theta
    size = _dot(comm, theta, theta)
    return abs(_dot(comm, miss, theta)) / size if size else np.inf


def _fits(task: Task, part: MeshPart, saved: Saved, reference_at: Callable[[Array], Surface]) -> bool:
    """Return whether the state is on the task's times, and its frames are those of the kept steps."""
    comm = part.comm
    times = task.grid.time_grid.times
    strike = task.problem.option.strike
    if saved.facts["step"] >= len(times) or len(saved.arrays["history"]) < 2:
        return False
    kept = sorted(step for step in set(task.grid.kept_steps) if step <= saved.facts["step"])
    if len(kept) != len(saved.arrays["values"]) or not _reproduces_last_step(task, part, comm, saved):
        return False
    # The same times may have been kept at another spacing, which moves the last frame by a step or more.
    reference = reference_at(task.grid.kept)
    return all(
        _time_offset(part, comm, reference, strike, times[step], values)
        < (times[kept[-1] - 1] - times[kept[-1]]) / 2
        for step, values in zip(kept, saved.arrays["values"], strict=True)
        if step
    )


def plan_on_mesh(
    problem: Problem, run: Run, goal: Goal, key: str, solve_on_grids: Callable[[Goal], Surface]
) -> dict[str, Any] | None:
    """Return the plan of the state that is stored under the key, or None if it is on no times that were possible."""
    if not (problem.engine.mesh and run.checkpoints):
        return None
    mesh, (_, _, top) = distributed_mesh(problem, run.comm)
    part = MeshPart(mesh, 1)
    saved = run.checkpoints.read(run.comm, key, part.numbers)
    count = Count.of(problem.engine.steps or 4 * max(int(np.sqrt(part.total) / 4), 8))
    of_search, of_mesh = TimeGrading(problem, goal.times), TimeGrading(problem)
    bases = range(4, _MOST_BASE_STEPS)
    choices = (kept_times(problem, of_search.time_grid(Count(base, 1)), 1, goal.times) for base in bases)

    def reference_at(times: Array) -> Surface:
        return solve_on_grids(replace(goal, times=tuple(times.tolist())))

    for kept in dict.fromkeys(tuple(times.tolist()) for times in choices):
        grid = Grid(key, np.empty(0), np.empty(0), of_mesh.time_grid(count, kept), np.array(kept))
        task = mesh_task(problem, goal, part, grid, choose_weight(problem, top))
        if _fits(task, part, saved, reference_at):
            return task.plan
    return None
