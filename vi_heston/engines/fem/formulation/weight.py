"""The measure m(dx, dy) = y^(beta - 1) exp(-gamma |x| - mu y) dx dy, and quadrature against it."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy
from numpy.polynomial import legendre

from vi_heston.arrays import Array
from vi_heston.errors import invalid
from vi_heston.problem import Problem

# Gauss points along each axis: enough for the forms' integrands, of degree 3.
POINTS = 4
_MOMENT_POINTS, LARGEST_UNSCALED = 16, 30
# A steeper weight than this varies too much within a coarse cell, and gains nothing.
_LARGEST_POWER, _DEFAULT_DECAY = 2.0, 10.0
# At beta = 0 the speed measure has infinite mass. The form makes up for any other exponent.
_SMALLEST_POWER = 1e-3
# The largest fall of the weight's logarithm over the domain that a user may ask for.
_LARGEST_DECAY = 200.0


@cache
def gauss_rule(points: int, power: float = 0.0) -> tuple[Array, Array]:
    """Points and weights on [0, 1] for the weight s^power."""
    nodes, weights = scipy.special.roots_jacobi(points, 0, power) if power else legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2 ** (power + 1)


@cache
def _basis_coefficients(points: int) -> Array:
    """Of the Lagrange polynomial of each Gauss point, over that point's weight: [power, point]."""
    nodes, weights = gauss_rule(points)
    return np.linalg.inv(np.vander(nodes, increasing=True)) / weights


def _fit(points: int, samples: Array, masses: Array) -> Array:
    """Values at the Gauss points that make the Gauss rule reproduce the moments of a measure.

    The measure is `masses` at `samples` in [0, 1], one row for each cell.
    """
    moments = np.empty((len(masses), points))
    for power in range(points):
        moments[:, power], masses = np.add.reduce(masses, axis=1), masses * samples
    return moments @ _basis_coefficients(points)


@dataclass(frozen=True)
class Weight:
    beta: float
    gamma: float
    mu: float

    def to_dict(self) -> dict[str, float]:
        return {"beta": self.beta, "gamma": self.gamma, "mu": self.mu}

    def density(self, y: Array) -> Array:
        """y^(beta - 1) exp(-mu y). Past beta = 30 that leaves floating point, and is scaled to 1 at its peak."""
        if self.beta <= LARGEST_UNSCALED or self.mu == 0:
            return y ** (self.beta - 1) * np.exp(-self.mu * y)
        distance = y * self.mu / (self.beta - 1) - 1
        return np.exp((self.beta - 1) * (np.log1p(distance) - distance))

    def in_spot(self, spots: Array) -> Array:
        """exp(-gamma |x|) dx/dS, fitted on each cell: [cell, quadrature point]."""
        s, weights = gauss_rule(_MOMENT_POINTS)
        widths = np.log(spots[1:] / spots[:-1])[:, None]
        x = np.log(spots[:-1, None]) + widths * s
        masses = weights * widths * np.exp(-self.gamma * np.abs(x)) / np.diff(spots)[:, None]
        return _fit(POINTS, np.expm1(widths * s) / np.expm1(widths), masses)

    def in_variance(self, variances: Array) -> Array:
        """y^(beta - 1) exp(-mu y), fitted on each cell. Gauss-Jacobi takes the singularity at y = 0."""
        s, weights = gauss_rule(_MOMENT_POINTS)
        s = s + np.zeros((len(variances) - 1, 1))
        heights = np.diff(variances)[:, None]
        masses = weights * self.density(variances[:-1, None] + heights * s)
        if variances[0] == 0 and self.beta <= LARGEST_UNSCALED:
            s[0], singular = gauss_rule(_MOMENT_POINTS, self.beta - 1)
            masses[0] = singular * heights[0] ** (self.beta - 1) * np.exp(-self.mu * heights[0] * s[0])
        return _fit(POINTS, s, masses)


def choose_weight(problem: Problem, x_reach: float, y_max: float) -> Weight:
    """The speed measure of the variance, tempered where it would vary too much within a cell."""
    (beta, level), engine = problem.model.weight_in(problem.region), problem.engine
    for key, value, reach in (("gamma", engine.gamma, x_reach), ("mu", engine.mu, y_max)):
        if value is not None and value * reach > _LARGEST_DECAY:
            allowed = (
                f"at most {_LARGEST_DECAY / reach:.3g} on this domain, or the weight vanishes within a cell"
            )
            raise invalid(f"engine.{key}", value, allowed)
    beta = max(beta, _SMALLEST_POWER)
    if engine.mu is not None:
        # The weight peaks near beta / mu, which has to stay near the variance's mean for the form to be stable.
        return Weight(
            min(beta, max(_LARGEST_POWER, engine.mu * level), LARGEST_UNSCALED),
            engine.gamma or 0.0,
            engine.mu,
        )
    beta = min(beta, _LARGEST_POWER)
    return Weight(beta, engine.gamma or 0.0, beta / max(level, beta * y_max / _DEFAULT_DECAY))
