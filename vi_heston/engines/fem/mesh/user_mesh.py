"""The user's Gmsh file as a distributed DOLFINx mesh, if it fits the problem."""

from typing import Any

from mpi4py import MPI  # noqa: F401

import basix.ufl
import dolfinx.mesh
import numpy as np

from vi_heston.engines.fem.mesh.gmsh_file import ROUND, Mesh, halves, read_mesh, refusal
from vi_heston.parallel import Comm, collective_errors
from vi_heston.problem import Problem
from vi_heston.problem.bounds import is_knocked_out


def _fitting_mesh(problem: Problem, path: str, ranks: int) -> Mesh:
    """Read the user's mesh, and raise an error unless it fits the problem and the number of ranks.

    Quadrilaterals are split into triangles if the mesh is to be refined.
    """
    model = problem.model
    option = problem.option
    at = problem.at
    if model.active_jumps or problem.dividends_due:
        raise refusal(
            path,
            "cannot be used with jumps or cash dividends, which move along whole mesh lines. Use engine.cells",
        )
    if option.knock_in:
        raise refusal(path, "cannot be used with a knock-in, which takes two meshes. Use engine.cells")
    if problem.engine.cells:
        raise refusal(path, "cannot be used together with engine.cells")
    mesh = read_mesh(path)
    low, _ = mesh.nodes.min(axis=0)
    high, top = mesh.nodes.max(axis=0)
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
    is_split = problem.engine.refinements and mesh.cell == "quadrilateral"
    return Mesh(mesh.nodes, halves(mesh.cells[:, ROUND[4]])) if is_split else mesh


def distributed_mesh(problem: Problem, comm: Comm) -> tuple[Any, list[float]]:
    """Return the mesh in (spot over strike, variance), with its lowest and highest x and its highest variance.

    The first rank reads the file, and lets go of it once DOLFINx has dealt out the cells.
    """
    mesh = None
    facts = None
    with collective_errors(comm):
        if comm.rank == 0:
            mesh = _fitting_mesh(problem, problem.engine.mesh or "", comm.size)
            facts = (
                mesh.cell,
                mesh.cells.shape[1],
                [float(mesh.nodes[:, 0].min()), *mesh.nodes.max(axis=0).tolist()],
            )
    cell, corners, extent = comm.bcast(facts)
    mesh = mesh or Mesh(np.empty((0, 2)), np.empty((0, corners), dtype=np.int64))
    element = basix.ufl.element("Lagrange", cell, 1, shape=(2,))
    return dolfinx.mesh.create_mesh(comm, mesh.cells, element, mesh.in_spot), extent
