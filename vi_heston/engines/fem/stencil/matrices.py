"""The matrices of the stencil backend on one grid: they are applied from their Kronecker terms, and never stored."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation.damping import damping_bands
from vi_heston.engines.fem.formulation.generator import Generator, GridCoefficients
from vi_heston.engines.fem.stencil import product
from vi_heston.engines.fem.stencil.assembly import Assembler, KroneckerTerms
from vi_heston.engines.fem.stencil.subdomain import Subdomain
from vi_heston.parallel import collective_errors

_PRICING = 1


class KroneckerMatrices:
    """A generator's matrices on a subdomain, and the step matrix A that is combined from them.

    A coarse grid of multigrid `is_upwind`, since its corrections are unstable where the drift outweighs diffusion.
    """

    def __init__(
        self,
        subdomain: Subdomain,
        generator: Generator,
        spot_scale: Array,
        time: float,
        is_upwind: bool = False,
    ) -> None:
        self.subdomain = subdomain
        self.generator = generator
        self.spot_scale = spot_scale
        self._is_upwind = is_upwind
        self._assembler = Assembler(subdomain, generator, spot_scale)
        self._coefficients = GridCoefficients(generator, subdomain.layout.axes, self._assembler.indices)
        self.height = subdomain.shape[2]
        self.work = np.zeros((2, subdomain.shape[1] * self.height))
        self._assemble(time)
        self.combine((0.0, 0.0))

    def _assemble(self, time: float) -> None:
        self.time = time
        with collective_errors(self.subdomain.comm):
            coefficients = self._coefficients.at(time)
        terms = self._assembler.terms(coefficients)
        if self._is_upwind:
            terms = self._upwinded(terms, coefficients.get("c"))
        if self.generator.damping:
            terms = self._with_term(terms, self._identity_in_spot, self._damping)
        self.along, self.across = terms
        self.single_along = self.along.astype(np.float32)
        self._is_in_matrix = self.across.any(axis=(3, 4))
        self.is_used = self._is_in_matrix.any(axis=0)
        self.__dict__.pop("_matrices", None)

    def move_to(self, time: float) -> bool:
        """Assemble again if the generator is another at this time. Return whether it was."""
        has_changed = self.generator.regime(time) != self.generator.regime(self.time)
        if has_changed:
            self._assemble(time)
        return bool(has_changed)

    def _swept(self, axis: int) -> slice:
        return slice(*self.subdomain.swept[axis].tolist())

    def _on_swept(self, axis: int, values: Array) -> Array:
        """Take values [..., node] at all rising nodes of an axis to the swept ones."""
        subdomain = self.subdomain
        start, stop = subdomain.swept[-axis].tolist()
        return values[..., subdomain.layout.index(axis, subdomain.origins[axis] + np.arange(start, stop))]

    def _with_term(self, terms: KroneckerTerms, along: Array, lines: Array) -> KroneckerTerms:
        """Add to the pricing form a term that couples no planes. `lines` is [neighbouring node, place in a column]."""
        across = np.zeros((len(terms.across), 1, *terms.across.shape[2:]))
        across[_PRICING, 0, across.shape[2] // 2] = lines
        return KroneckerTerms(np.hstack([terms.along, along[:, None]]), np.hstack([terms.across, across]))

    def _in_column(self, bands: Array) -> Array:
        """Lay bands [neighbouring node, ...] over the swept planes and nodes out on a whole column."""
        lines = np.zeros((3, *self.subdomain.shape[1:]))
        lines[:, self._swept(1), self._swept(2)] = bands
        return lines.reshape(3, -1)

    @cached_property
    def _identity_in_spot(self) -> Array:
        along = np.zeros((self.subdomain.shape[0], 3))
        along[self._swept(0), 1] = 1
        return along

    @cached_property
    def _damping(self) -> Array:
        layout = self.subdomain.layout
        bands = self._on_swept(1, damping_bands(layout.axes[1]))[:: layout.directions[1], None]
        return self._in_column(self.generator.damping * bands)

    def _upwinded(self, terms: KroneckerTerms, discount: Array | None) -> KroneckerTerms:
        """Add the least diffusion that outweighs each factor's drift, and first-order upwinding along the spot."""
        subdomain, layout = self.subdomain, self.subdomain.layout
        # The first term is that of the mass in spot, so it has the factors' own drifts and diffusions.
        stencil = terms.across[_PRICING, 0]
        for along_axis in (stencil, stencil.swapaxes(0, 1))[len(stencil) == 1 :]:
            centre = along_axis[:, along_axis.shape[1] // 2]
            excess = np.maximum(along_axis[::2].sum(axis=1).max(axis=0), 0) * (centre[::2] != 0)
            centre[::2] -= excess
            centre[1] += excess.sum(axis=0)
        spots, scale = layout.axes[0], self.spot_scale
        strengths = np.pad(spots[1:-1] / (spots[2:] - spots[:-2]), 1)
        bands = strengths * np.array(
            [-np.roll(scale, 1) / scale, np.full(len(spots), 2), -np.roll(scale, -1) / scale]
        )
        along = np.zeros((subdomain.shape[0], 3))
        along[self._swept(0)] = self._on_swept(0, bands)[:: layout.directions[0]].T
        drift = np.zeros(subdomain.shape[1:])
        in_grid = tuple(slice(*own) for own in subdomain.in_grid[1:].tolist())
        drift[in_grid] = np.abs(self.generator.constants["carry"] + (0 if discount is None else discount[0]))
        diagonal = drift[self._swept(1), self._swept(2)] * np.array([0, 1, 0])[:, None, None]
        return self._with_term(terms, along, self._in_column(diagonal))

    @cached_property
    def _matrices(self) -> list[tuple[Array, Array, Array]]:
        """Each matrix by itself, with only the terms that it has."""
        wanted = self._is_in_matrix.any(axis=2)
        return [
            (self.along.compress(own, axis=1), across[own], is_used[own])
            for own, across, is_used in zip(wanted, self.across, self._is_in_matrix, strict=True)
        ]

    def terms_of(self, matrix: int | None) -> tuple[Array, Array, Array]:
        """Return X, F and which planes each term couples, for one matrix or else for A."""
        return (self.along, self.step, self.is_used) if matrix is None else self._matrices[matrix]

    def combine(self, factors: Sequence[float]) -> None:
        """Set the F_t of A = M + the sum of factors[i] K_i."""
        self.factors = factors
        self.step = self.across[0] + factors[0] * self.across[1]
        if len(self.across) > 2:
            self.step += factors[1] * self.across[2]

    def defect(self, added: Array, x: Array, right: Array, residual: Array) -> Array:
        """Compute right - (A + diag(added)) x for ghosted arrays."""
        swept = self.subdomain.swept
        product.defect(
            self.along, self.step, self.is_used, added, x, right, swept, self.height, self.work, residual
        )
        return residual
