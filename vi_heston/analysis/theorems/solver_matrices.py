"""The matrices that each of the solver's backends steps with, read off the products that it computes."""

from collections.abc import Iterator
from itertools import product

from mpi4py import MPI

import numpy as np
import scipy.sparse

from vi_heston.arrays import Array
from vi_heston.engines.fem.dolfinx_backend import DolfinxBackend
from vi_heston.engines.fem.formulation.generator import Generator
from vi_heston.engines.fem.mesh.layout import Layout
from vi_heston.engines.fem.operator import has_numba
from vi_heston.obstacle.backend import MASS, Backend
from vi_heston.obstacle.resources import Resources

type Matrix = scipy.sparse.csr_array


def _probed(backend: Backend, layout: Layout, form: int) -> Matrix:
    """Recover one form's matrix from nine products, each with every third node along both axes.

    K_i is read off the step matrix M + K_i, since that is what a residual applies.
    """
    shape = layout.sizes[::-1]
    lines, spots = (index.ravel() for index in np.indices(shape))
    backend.combine([float(form == number) for number in (1, 2)])
    matrix = scipy.sparse.csr_array((layout.total, layout.total))
    for line, spot in product(range(3), repeat=2):
        probe = layout.from_stored(1.0 * ((lines % 3 == line) & (spots % 3 == spot))) / backend.scale
        mass = backend.times(MASS, probe)
        result = mass if form == MASS else backend.apply(probe) - mass
        # Each row has just one probed node among its neighbours.
        neighbours = lines + (line - lines + 1) % 3 - 1, spots + (spot - spots + 1) % 3 - 1
        columns = np.ravel_multi_index(neighbours, shape, mode="clip")
        entries = layout.to_stored(result * backend.scale), (np.arange(layout.total), columns)
        matrix += scipy.sparse.csr_array(entries, shape=matrix.shape)
    return matrix


def _backends(layout: Layout, generator: Generator, resources: Resources) -> Iterator[tuple[str, Backend]]:
    scale = np.maximum(layout.axes[0], 1)
    yield "DOLFINx", DolfinxBackend(layout, generator, layout.at_nodes(0, scale), resources, 0.0)
    if has_numba():
        from vi_heston.engines.fem.stencil.backend import StencilBackend

        yield "stencil", StencilBackend(layout, generator, scale, resources, 0.0)


def solver_matrices(generator: Generator, spots: Array, variances: Array) -> list[tuple[str, list[Matrix]]]:
    """Return each backend's name with its matrices, as they act on prices, the nodes ordered [variance, spot].

    Spots are fractions of the strike. Each row is divided by its lumped mass. The operator is scaled as for a call,
    and that scaling is undone here. The solver runs one way for a put and the other for a call, so both are given.
    """
    along_correlation = -1 if getattr(generator.model, "rho", 0) < 0 else 1
    with Resources() as resources:
        layouts = [
            Layout(MPI.COMM_SELF, (spots, variances), (way, way * along_correlation)) for way in (1, -1)
        ]
        return [
            (name, [_probed(backend, layout, form) for form in range(len(generator.forms))])
            for layout in layouts
            for name, backend in _backends(layout, generator, resources)
        ]
