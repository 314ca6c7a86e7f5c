"""Checkpoints on a user's mesh under the bare key "mesh", which does not say on what times they were made.

`price` and `boundary` step through other times, so such a state is used only if its own numbers show it fits.
"""

from dataclasses import replace

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.grid_solve import Task, solve_level
from vi_heston.engines.fem.mesh.general import MeshPart
from vi_heston.engines.run import Run, Saved
from vi_heston.parallel import Comm
from vi_heston.problem.bounds import price_size
from vi_heston.results import Surface

# As a share of one step's change. The solver's own error is about 1e-7 of it.
_STEP_MISMATCH = 1e-4


def _dot(comm: Comm, first: Array, second: Array) -> float:
    return float(sum(comm.allgather(first @ second)))


def _last_step_recurs(task: Task, part: MeshPart, comm: Comm, saved: Saved) -> bool:
    """Whether this time grid's step leads from the older stored levels to the newest."""
    step, (newest, *older), problem = saved.facts["step"], saved.arrays["history"], task.problem
    no_frames: dict[str, list[Array]] = {name: [] for name in saved.arrays}
    before = Saved(saved.facts | {"step": step - 1}, no_frames | {"history": older})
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
    """How far from `time` these values stand, by least squares on the reference's price and its decay."""
    spots, variances = part.to_stored(strike * part.spots), part.to_stored(part.variances)
    (low, high), (_, top) = reference.spot_range, reference.variance_range
    inside = (low <= spots) & (spots <= high) & (variances <= top)
    miss = theta = np.empty(0)
    if inside.any():
        nearest = reference.times[np.argmin(np.abs(reference.times - time))]
        expected = reference.before_withholding(float(nearest), spots[inside], variances[inside])
        miss, theta = values[inside] - expected.price, expected.theta
    size = _dot(comm, theta, theta)
    return abs(_dot(comm, miss, theta)) / size if size else np.inf


def fitting_state(task: Task, part: MeshPart, run: Run, reference: Surface) -> Saved | None:
    """The stored state, if it is on these times and its frames are those of the kept steps."""
    comm, times, strike = run.comm, task.grid.time_grid.times, task.problem.option.strike
    saved = run.checkpoints.load(comm, "mesh", part.numbers) if run.checkpoints else None
    if saved is None or saved.facts["step"] >= len(times) or len(saved.arrays["history"]) < 2:
        return None
    kept, frames = (
        sorted(step for step in set(task.grid.kept_steps) if step <= saved.facts["step"]),
        saved.arrays["values"],
    )
    if len(kept) != len(frames) or not _last_step_recurs(task, part, comm, saved):
        return None
    # The same times may have been kept at another spacing, which moves the last frame by a step or more.
    for step, values in zip(kept, frames, strict=True):
        if step:
            half_step = (times[kept[-1] - 1] - times[kept[-1]]) / 2
            if not _time_offset(part, comm, reference, strike, times[step], values) < half_step:
                return None
    return saved
