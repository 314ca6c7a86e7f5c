"""A result's solution as a DOLFINx Function."""

from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from dolfinx import fem, mesh

from vi_heston.errors import InputError
from vi_heston.parallel import Comm
from vi_heston.results import Result


def solution_function(result: Result, time: float | None, comm: Comm) -> Any:
    """Return the price at a kept time as a DOLFINx Function of spot and variance, distributed over `comm`."""
    if (surface := result.surface) is None:
        raise InputError(
            f'engine "{result.problem.engine.name}" gives no function of spot and variance. Use engine "fem".'
        )
    frame = surface.frame_at(time)
    field = surface.fields[0]
    piece = result.piece
    if piece and piece.space and piece.space.mesh.comm.size == comm.size:
        function = fem.Function(piece.space, name="price")
        function.x.array[:] = piece.values[frame]
        return function
    # A large solution is read from the ranks that hold it, if those are the ranks that ask.
    is_shared = bool(surface.shards) and surface.shards[0].ranks == comm.size
    whole = surface.shards[0] if is_shared else field
    cells = [len(whole.spots) - 1, len(whole.variances) - 1]
    grid = mesh.create_rectangle(comm, [[0, 0], cells], cells, mesh.CellType.quadrilateral)
    function = fem.Function(fem.functionspace(grid, ("Lagrange", 1)), name="price")
    column, row, _ = np.rint(function.function_space.tabulate_dof_coordinates()).astype(int).T
    if is_shared:
        window = surface.fetch(
            surface.window_around(surface.times[frame], whole.variances[row]) if len(row) else None
        )
        field, frame = (window.fields[0], 0) if window else (field, frame)
    function.x.array[:] = field.values[frame][np.searchsorted(field.variances, whole.variances[row]), column]
    for axis, lines in enumerate((whole.spots, whole.variances)):
        grid.geometry.x[:, axis] = lines[np.rint(grid.geometry.x[:, axis]).astype(int)]
    return function
