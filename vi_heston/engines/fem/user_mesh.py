"""The solve on a user's mesh. Its error is its distance from a solve on the engine's own grids, plus that one's."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from vi_heston.engines.fem.axis import Count
from vi_heston.engines.fem.ladder import Level, solver_settings
from vi_heston.engines.fem.level import Task, checkpoint_key, solve_level
from vi_heston.engines.fem.mesh_file import Mesh, read_mesh, refusal
from vi_heston.engines.fem.mesh_sampling import Sampler
from vi_heston.engines.fem.mesh_share import split_mesh
from vi_heston.engines.fem.refinement import Solution
from vi_heston.engines.fem.share import even_cuts
from vi_heston.engines.fem.timeline import Calendar
from vi_heston.engines.fem.unkeyed_checkpoint import fitting_state
from vi_heston.engines.fem.weight import choose_weight
from vi_heston.engines.run import Run
from vi_heston.parallel import on_first_rank, together
from vi_heston.problem import Problem
from vi_heston.problem.bounds import is_knocked_out
from vi_heston.results.field import Piece


def _fitting_mesh(problem: Problem, path: str, ranks: int) -> Mesh:
    model, option, at = problem.model, problem.option, problem.at
    if model._jumps or problem._dividends:
        raise refusal(
            path,
            "cannot be used with jumps or cash dividends, which move along whole mesh lines. Use engine.cells",
        )
    if option._knock_in:
        raise refusal(path, "cannot be used with a knock-in, which takes two meshes. Use engine.cells")
    if problem.engine.cells:
        raise refusal(path, "cannot be used together with engine.cells")
    mesh = read_mesh(path)
    (low, _), (high, top) = mesh.nodes.min(axis=0), mesh.nodes.max(axis=0)
    for level, edge, side in (
        ((option.barrier.lower, low, -1), (option.barrier.upper, high, 1)) if option.barrier else ()
    ):
        if level and abs((x := np.log(level / option.strike)) - edge) > 1e-9:
            raise refusal(
                path,
                f"must have its {'upper' if side > 0 else 'lower'} side on the barrier, "
                f"x = {x:.12g}, not at {edge:.12g}",
            )
    spots = np.array(at.spot)
    asked = np.log(spots[~is_knocked_out(problem, spots)] / option.strike)
    if (outside := asked[(asked < low) | (asked > high)]).size:
        covered = f"{option.strike * np.exp(low):.6g} to {option.strike * np.exp(high):.6g}"
        raise refusal(
            path,
            f"does not cover at.spot = {option.strike * np.exp(outside[0]):g}: its spots run from {covered}",
        )
    if max(at.variance) > top:
        raise refusal(
            path, f"does not cover at.variance = {max(at.variance):g}: its variances run from 0 to {top:g}"
        )
    if len(mesh.nodes) < max(4 * ranks, 9):
        raise refusal(path, f"has only {len(mesh.nodes)} nodes: it needs nine, and four for each rank")
    return mesh


def solve_on_mesh(
    problem: Problem, run: Run, solve_on_grids: Callable[[Problem], Solution]
) -> tuple[Solution, dict[str, Any]]:
    """The first rank reads the file and samples the answer. All ranks assemble and solve."""
    comm, option, bands = run.comm, problem.option, None
    with together(comm):
        if comm.rank == 0:
            mesh = _fitting_mesh(problem, problem.engine.mesh or "", comm.size)
            bands = split_mesh(mesh, even_cuts(len(mesh.nodes), comm.size), problem.model.rho < 0)
    band = comm.scatter(bands)
    (low, _), (high, top) = on_first_rank(comm, lambda: (mesh.nodes.min(axis=0), mesh.nodes.max(axis=0)))
    weight, settings = (
        choose_weight(problem, max(-low, high), top),
        solver_settings(problem, min(1e-8, problem.engine._tol / 100)),
    )
    reference = solve_on_grids(problem.replace({"engine.mesh": None, "engine.steps": None})).surface

    count = Count.of(problem.engine.steps or 4 * max(int(np.sqrt(band.total) / 4), 8))
    timeline = Calendar(problem, store=run.checkpoints).timeline(count, reference.times.tolist())
    steps = [timeline.step_at(time) for time in reference.times]
    on_barrier = (
        bool(option.barrier and option.barrier.lower),
        bool(option.barrier and option.barrier.upper),
    )
    name = f"{band.total} nodes, {timeline.steps} steps"
    key = on_first_rank(comm, lambda: checkpoint_key("mesh", [mesh.nodes.ravel()], timeline, reference.times))
    task = Task(problem, name, timeline, set(steps), weight, on_barrier, settings, key)
    frames = solve_level(task, band, run, fitting_state(task, band, run, reference))
    order = np.searchsorted(np.unique(steps), steps)
    arrays = [np.array(series)[order] for series in (frames.values, frames.theta, frames.contact)]
    parts = comm.gather(arrays)
    field = on_first_rank(
        comm,
        lambda: Sampler(mesh, option.strike, problem.at.variance).field(
            reference.times, *map(np.hstack, zip(*parts, strict=True))
        ),
    )
    spot_range = np.clip(reference.spot_range, *option.strike * np.exp([low - 1e-12, high + 1e-12]))
    surface = replace(
        reference,
        _problem=problem,
        fields=(field,),
        spot_range=(float(spot_range[0]), float(spot_range[1])),
        variance_range=(0.0, min(reference.variance_range[1], float(top))),
        _extrapolate=False,
        _reference=reference,
    )
    counts = {"newton_iterations": frames.newton_iterations, "linear_iterations": frames.linear_iterations}
    stats = {"unknowns": band.total, "steps": timeline.steps, **counts}
    level = Level(
        field, Piece(band.numbers, list(arrays[0]), list(arrays[2]), band.drawing), frames.violation, stats
    )
    penalty = None if settings.bound_constrained else settings.epsilon
    return Solution(surface, level), {"penalty": penalty, "weight": weight.to_dict()}
