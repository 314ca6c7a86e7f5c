"""The stencil backend: what `obstacle/backend.py` asks for, from Kronecker terms on a DMDA."""

from collections.abc import Sequence
from functools import cached_property
from math import prod

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation.generator import Generator
from vi_heston.engines.fem.mesh.layout import Layout
from vi_heston.engines.fem.stencil import product
from vi_heston.engines.fem.stencil.matrices import KroneckerMatrices
from vi_heston.engines.fem.stencil.smoother import ProjectedSweeps
from vi_heston.engines.fem.stencil.subdomain import Subdomain
from vi_heston.obstacle.backend import MASS
from vi_heston.obstacle.matrices import Rows
from vi_heston.obstacle.resources import Mat, Resources


class StencilBackend:
    """A `Backend` for a generator on a tensor grid. `spot_scale` is the unknown's unit at each spot."""

    def __init__(
        self, layout: Layout, generator: Generator, spot_scale: Array, resources: Resources, time: float
    ) -> None:
        self.comm = layout.comm
        self.total = layout.total
        self.fixed = layout.on_edge
        self.scale = layout.at_nodes(0, spot_scale)
        self._resources = resources
        # The fixed nodes are whole columns, which slices copy fastest.
        size = prod(layout.shape[1:])
        self._edges = [slice(first, first + size) for first in self.fixed[::size].tolist()]
        self._subdomain = Subdomain(layout)
        self._matrices = KroneckerMatrices(self._subdomain, generator, spot_scale, time)
        self._ghosted = self._subdomain.blank()
        self._owned = tuple(slice(*own) for own in self._subdomain.owned.tolist())
        in_column = np.arange(self._matrices.work.shape[1]).reshape(self._subdomain.shape[1:])
        self._owned_in_column = in_column[self._owned[1:]].ravel()
        self.mass_diagonal = self._diagonal(self._matrices.across[MASS]).astype(np.float32)

    def move_to(self, time: float) -> bool:
        return self._matrices.move_to(time)

    def _product(self, matrix: int | None, values: Array) -> Array:
        subdomain, matrices, result = self._subdomain, self._matrices, np.empty(len(values))
        ghosted = subdomain.put(values, self._ghosted)
        product.multiply(
            *matrices.terms_of(matrix), ghosted, subdomain.owned, matrices.height, matrices.work, result
        )
        for edge in () if matrix else self._edges:
            result[edge] = values[edge]
        return result

    def times(self, matrix: int, values: Array) -> Array:
        return self._product(matrix, values)

    def combine(self, factors: Sequence[float]) -> None:
        self._matrices.combine(factors)

    def apply(self, values: Array) -> Array:
        return self._product(None, values)

    def _diagonal(self, across: Array) -> Array:
        """Return the diagonal of the matrix with these F_t."""
        centres = across[:, across.shape[1] // 2, 1].take(self._owned_in_column, axis=1)
        diagonal = np.dot(self._matrices.along[self._owned[0], :, 1], centres).ravel()
        diagonal[self.fixed] = 1
        return np.asarray(diagonal)

    def diagonal(self) -> Array:
        return self._diagonal(self._matrices.step)

    @cached_property
    def _pattern(self) -> tuple[Rows, Array, Mat]:
        """The compressed rows, where their entries lie in the nodes' stencils, and a matrix for them."""
        numbers = self._subdomain.neighbour_numbers()
        order = np.argsort(numbers, axis=1) + numbers.shape[1] * np.arange(len(numbers))[:, None]
        places = order[numbers.ravel()[order] >= 0]
        rows = Rows(np.append(0, np.cumsum((numbers >= 0).sum(axis=1))), numbers.ravel()[places], [])
        return rows, places, self._resources.keep(rows.matrix(self.comm, np.zeros(len(places))))

    def assembled(self) -> Mat:
        along, step = self._matrices.along[self._owned[0]], self._matrices.step
        across = step.reshape(len(step), -1, step.shape[-1])[..., self._owned_in_column]
        stencils = np.einsum("ita,tbk->ikab", along, across, optimize=True).reshape(len(self.scale), -1)
        stencils[self.fixed, stencils.shape[1] // 2] = 1
        rows, places, matrix = self._pattern
        matrix.setValuesCSR(*rows.csr(stencils.ravel()[places]))
        matrix.assemble()
        return matrix

    def smoother(self) -> ProjectedSweeps:
        return ProjectedSweeps(self._matrices, self._resources)

    def contact_set(self, active: Array) -> Array:
        return active
