"""A result's solution as a DOLFINx Function."""

from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from dolfinx import fem, mesh

from vi_heston.errors import InputError
from vi_heston.parallel import Comm
from vi_heston.results import Result


def solution_function(result: Result, time: float | None, comm: Comm) -> Any:
    if (surface := result.surface) is None:
        raise InputError(
            f'engine "{result.problem.engine.name}" gives no function of spot and variance. Use engine "fem".'
        )
    frame, field, piece = surface.frame_at(time), surface.fields[0], result.piece
    if piece and piece.space and piece.space.mesh.comm.size == comm.size:
        function = fem.Function(piece.space, name="price")
        function.x.array[:] = piece.values[frame]
        return function
    cells = [len(field.spots) - 1, len(field.variances) - 1]
    grid = mesh.create_rectangle(comm, [[0, 0], cells], cells, mesh.CellType.quadrilateral)
    function = fem.Function(fem.functionspace(grid, ("Lagrange", 1)), name="price")
    column, row, _ = np.rint(function.function_space.tabulate_dof_coordinates()).astype(int).T
    function.x.array[:] = field.values[frame][row, column]
    for axis, lines in enumerate((field.spots, field.variances)):
        grid.geometry.x[:, axis] = lines[np.rint(grid.geometry.x[:, axis]).astype(int)]
    return function
