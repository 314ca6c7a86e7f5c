"""This module refines a mesh locally along the free boundary."""

from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from dolfinx import fem, mesh

from vi_heston.arrays import Array
from vi_heston.errors import InputError, invalid
from vi_heston.obstacle.assembly import summed_over_ranks


def _widened(space: Any, is_marked: Array) -> Array:
    """Return a mask of the marked cells, and of those that share a node with one, on whichever rank."""
    touched = np.zeros(space.dofmap.index_map.size_local + space.dofmap.index_map.num_ghosts)
    touched[space.dofmap.list[is_marked]] = 1
    return (summed_over_ranks(space, touched)[space.dofmap.list] > 0).any(axis=1)


def refine_along_free_boundary(contact: Any, layers: int = 1) -> Any:
    """Return a refined mesh, split in the cells where the Function `contact` changes and in `layers` around them."""
    if not isinstance(contact, fem.Function):
        raise InputError("contact must be a Function, such as a solution's `contact`.")
    if not (isinstance(layers, int | np.integer) and layers >= 0):
        raise invalid("layers", layers, "a whole number, 0 or more")
    space = contact.function_space
    topology = space.mesh.topology
    if not space.mesh.ufl_cell().is_simplex:
        raise InputError(
            f"DOLFINx refines intervals, triangles and tetrahedra locally, but not {topology.cell_name()} cells."
        )
    is_marked = np.ptp(contact.x.array[space.dofmap.list], axis=1) > 0
    for _ in range(layers):
        is_marked = _widened(space, is_marked)
    topology.create_entities(1)
    topology.create_connectivity(topology.dim, 1)
    edges = mesh.compute_incident_entities(
        topology, np.flatnonzero(is_marked).astype(np.int32), topology.dim, 1
    )
    # The new cells gather on few ranks, and are dealt out again.
    return mesh.refine(space.mesh, edges, mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2))[0]
