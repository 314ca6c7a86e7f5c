"""This module assembles -(L u, v)_H on bilinear hat functions, directly from the generator.

    L = y/2 (S^2 d_SS + 2 rho sigma S d_Sy + sigma^2 d_yy) + (r - q) S d_S + kappa (theta - y) d_y

It uses no weak form and none of the solver's code. A hat's second derivative is a point mass at each of its
kinks. So nothing is integrated by parts, and the weight is never differentiated. Matrices are indexed [v, u],
with the nodes in the order [variance, spot].
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.special import roots_sh_jacobi, roots_sh_legendre

from vi_heston.arrays import Array
from vi_heston.problem import Model

type Matrix = scipy.sparse.csr_array

# Each cell has this many Gauss points, twice what the solver takes for the weight's moments.
_POINTS = 32


@dataclass(frozen=True, eq=False)
class Hats:
    """These are the hat functions of one coordinate z, with a quadrature rule for a measure.

    The rule has the weights `masses` at `points`, both indexed [cell, point].
    """

    nodes: Array
    points: Array
    masses: Array
    density: Callable[[Array], Array]

    @property
    def _values(self) -> Array:
        """Return the values of each cell's falling and rising hat, indexed [hat, cell, point]."""
        rising = (self.points - self.nodes[:-1, None]) / np.diff(self.nodes)[:, None]
        return np.array([1 - rising, rising])

    def _integral(self, power: int, trial: Array) -> Array:
        """Assemble the matrix of (z^power f, v), where `trial` holds f for each hat at the quadrature points."""
        local = np.einsum("icp,jcp,cp->cij", self._values, trial, self.masses * self.points**power)
        matrix = np.zeros((len(self.nodes), len(self.nodes)))
        for cell, block in enumerate(local):
            matrix[cell : cell + 2, cell : cell + 2] += block
        return matrix

    def value(self, power: int) -> Array:
        """Return the matrix of (z^power u, v)."""
        return self._integral(power, self._values)

    def slope(self, power: int) -> Array:
        """Return the matrix of (z^power u', v)."""
        slopes = np.array([-1, 1])[:, None, None] / np.diff(self.nodes)[:, None]
        return self._integral(power, np.broadcast_to(slopes, (2, *self.points.shape)))

    def curvature(self, power: int) -> Array:
        """Return the matrix of (z^power u'', v), with u' = 0 beyond the last node.

        The first node is an edge of the domain, or y = 0, and has no term.
        """
        slopes = np.diff(np.eye(len(self.nodes)), axis=0) / np.diff(self.nodes)[:, None]
        kinks = np.diff(slopes, axis=0, append=0)
        z = self.nodes[1:, None]
        return np.pad(z**power * self.density(z) * kinks, ((1, 0), (0, 0)))


def spot_hats(spots: Array, gamma: float) -> Hats:
    """Return the hats in S = e^x under the measure exp(-gamma |x|) dx, with Gauss-Legendre points in x.

    The weight's kink at S = 1 must not lie inside a cell.
    """
    s, weights = roots_sh_legendre(_POINTS)
    widths = np.diff(np.log(spots))[:, None]

    def density(spot: Array) -> Array:
        return np.exp(-gamma * np.abs(np.log(spot))) / spot

    points = spots[:-1, None] * np.exp(widths * s)
    return Hats(spots, points, weights * widths * points * density(points), density)


def variance_hats(variances: Array, beta: float, mu: float) -> Hats:
    """Return the hats in y, from y = 0, under a measure proportional to y^(beta - 1) exp(-mu y) dy.

    The first cell uses Gauss-Jacobi points for the power of y, and the others Gauss-Legendre points.
    """
    s, weights = roots_sh_legendre(_POINTS)
    heights = np.diff(variances)[:, None]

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
    """Return the terms of -(L u, v)_H, in the order of the module's formula, with r - q = `carry`."""
    return [
        -product(y.value(1), spot.curvature(2)) / 2,
        -model.rho * model.sigma * product(y.slope(1), spot.slope(1)),
        -(model.sigma**2) / 2 * product(y.curvature(1), spot.value(0)),
        -carry * product(y.value(0), spot.slope(1)),
        -model.kappa * model.theta * product(y.slope(0), spot.value(0)),
        model.kappa * product(y.slope(1), spot.value(0)),
    ]
