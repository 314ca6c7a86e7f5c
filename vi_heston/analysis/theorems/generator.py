"""-(L u, v)_H on bilinear hat functions, straight from the generator: no weak form, and no code of the solver's.

    L = y/2 (S^2 d_SS + 2 rho sigma S d_Sy + sigma^2 d_yy) + (r - q) S d_S + kappa (theta - y) d_y

A hat's second derivative is a point mass at each of its kinks. So nothing is integrated by parts, and the weight
is never differentiated. Matrices are indexed [v, u], with the nodes in the order [variance, spot].
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.special import roots_sh_jacobi, roots_sh_legendre

from vi_heston.arrays import Array
from vi_heston.problem import Model

type Matrix = scipy.sparse.csr_array

# In each cell. Twice what the solver takes for the weight's moments.
_POINTS = 32


@dataclass(frozen=True, eq=False)
class Hats:
    """The hat functions of one coordinate z, under a measure: `masses` at `points`, indexed [cell, point]."""

    nodes: Array
    points: Array
    masses: Array
    density: Callable[[Array], Array]

    @property
    def _values(self) -> Array:
        """Of each cell's falling and rising hat: [hat, cell, point]."""
        rising = (self.points - self.nodes[:-1, None]) / np.diff(self.nodes)[:, None]
        return np.array([1 - rising, rising])

    def _integral(self, power: int, trial: Array) -> Array:
        local = np.einsum("icp,jcp,cp->cij", self._values, trial, self.masses * self.points**power)
        matrix = np.zeros((len(self.nodes), len(self.nodes)))
        for cell, block in enumerate(local):
            matrix[cell : cell + 2, cell : cell + 2] += block
        return matrix

    def value(self, power: int) -> Array:
        """(z^power u, v)."""
        return self._integral(power, self._values)

    def slope(self, power: int) -> Array:
        """(z^power u', v)."""
        slopes = np.array([-1, 1])[:, None, None] / np.diff(self.nodes)[:, None]
        return self._integral(power, np.broadcast_to(slopes, (2, *self.points.shape)))

    def curvature(self, power: int) -> Array:
        """(z^power u'', v), with u' = 0 beyond the last node. The first is an edge, or y = 0, and has no term."""
        slopes = np.diff(np.eye(len(self.nodes)), axis=0) / np.diff(self.nodes)[:, None]
        kinks, z = np.diff(slopes, axis=0, append=0), self.nodes[1:, None]
        return np.pad(z**power * self.density(z) * kinks, ((1, 0), (0, 0)))


def spot_hats(spots: Array, gamma: float) -> Hats:
    """Under exp(-gamma |x|) dx, for S = e^x. The weight's kink at S = 1 must not lie inside a cell."""
    (s, weights), widths = roots_sh_legendre(_POINTS), np.diff(np.log(spots))[:, None]

    def density(spot: Array) -> Array:
        return np.exp(-gamma * np.abs(np.log(spot))) / spot

    points = spots[:-1, None] * np.exp(widths * s)
    return Hats(spots, points, weights * widths * points * density(points), density)


def variance_hats(variances: Array, beta: float, mu: float) -> Hats:
    """Under y^(beta - 1) exp(-mu y) dy, from y = 0."""
    (s, weights), heights = roots_sh_legendre(_POINTS), np.diff(variances)[:, None]

    def density(y: Array) -> Array:
        return (y / variances[-1]) ** (beta - 1) * np.exp(-mu * y)

    points = variances[:-1, None] + heights * s
    masses = weights * heights * density(points)
    s, weights = roots_sh_jacobi(_POINTS, beta, beta)
    points[0] = heights[0] * s
    masses[0] = weights * heights[0] * density(points[0]) / s ** (beta - 1)
    return Hats(variances, points, masses, density)


def product(in_variance: Array, in_spot: Array) -> Matrix:
    return scipy.sparse.csr_array(scipy.sparse.kron(in_variance, scipy.sparse.csr_array(in_spot), "csr"))


def generator_terms(model: Model, carry: float, spot: Hats, y: Hats) -> list[Matrix]:
    """The terms of -(L u, v)_H, in the order of the formula above, with r - q = `carry`."""
    return [
        -product(y.value(1), spot.curvature(2)) / 2,
        -model.rho * model.sigma * product(y.slope(1), spot.slope(1)),
        -(model.sigma**2) / 2 * product(y.curvature(1), spot.value(0)),
        -carry * product(y.value(0), spot.slope(1)),
        -model.kappa * model.theta * product(y.slope(0), spot.value(0)),
        model.kappa * product(y.slope(1), spot.value(0)),
    ]
