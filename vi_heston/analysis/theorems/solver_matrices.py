"""The matrices that each of the solver's backends steps with, read off the residuals that it computes."""

from collections.abc import Iterator
from itertools import product
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation.generator import Generator
from vi_heston.engines.fem.formulation.operator import PricingOperator
from vi_heston.engines.fem.mesh.strip import Strip
from vi_heston.engines.fem.step_solver import has_numba
from vi_heston.obstacle.newton import Equation
from vi_heston.obstacle.operator import Resources

type Matrix = scipy.sparse.csr_array


def _probed(operator: Any, strip: Strip, scale: Array, form: int) -> Matrix:
    """Recover one form's matrix from nine residuals, each of every third node along both axes.

    The residual is M (u - known) + the sum of factors[i] K_i u. So u = 0 shows M, and u = known shows one K_i.
    """
    lines, spots = (index.ravel() for index in np.indices((len(strip.variance_lines), strip.width)))
    factors = tuple(float(form == number) for number in (1, 2))
    matrix = scipy.sparse.csr_array((strip.total, strip.total))
    for line, spot in product(range(3), repeat=2):
        probe = strip.from_stored(1.0 * ((lines % 3 == line) & (spots % 3 == spot))) / scale
        values, known = (probe, probe) if form else (0 * probe, -probe)
        residual = operator.residual(Equation("a probe", factors, known, np.empty(0), None), values)
        residual = operator.window.own(residual) if hasattr(operator, "window") else residual
        # Each row has just one probed node among its neighbours.
        neighbours = lines + (line - lines + 1) % 3 - 1, spots + (spot - spots + 1) % 3 - 1
        columns = np.ravel_multi_index(neighbours, (len(strip.variance_lines), strip.width), mode="clip")
        entries = strip.to_stored(residual * scale), (np.arange(strip.total), columns)
        matrix += scipy.sparse.csr_array(entries, shape=matrix.shape)
    return matrix


def _operators(
    strip: Strip, generator: Generator, scale: Array, resources: Resources
) -> Iterator[tuple[str, Any]]:
    yield "DOLFINx", PricingOperator(MPI.COMM_SELF, strip, generator, scale, resources)
    if has_numba():
        from vi_heston.engines.fem.stencil.operator import StencilOperator
        from vi_heston.engines.fem.stencil.window import Window

        # The stencils are laid out one way for a put, and the other for a call.
        for backwards in (False, True):
            window = Window(MPI.COMM_SELF, strip, backwards)
            yield "stencil", StencilOperator(window, generator, strip.by_line(scale)[0], 0.0)


def solver_matrices(generator: Generator, spots: Array, variances: Array) -> list[tuple[str, list[Matrix]]]:
    """Return each backend's name with its matrices, as they act on prices, the nodes ordered [variance, spot].

    Spots are fractions of the strike. Each row is divided by its lumped mass. The operator is scaled as for a call,
    and that scaling is undone here.
    """
    strip = Strip.whole(spots, variances, getattr(generator.model, "rho", 0) < 0)
    scale = np.maximum(strip.spots, 1)
    with Resources() as resources:
        return [
            (name, [_probed(operator, strip, scale, form) for form in range(len(generator.forms))])
            for name, operator in _operators(strip, generator, scale, resources)
        ]
