"""The measure m(dx, dy) = y^(beta - 1) exp(-gamma |x| - mu y) dx dy, and quadrature against it.

A second factor multiplies it by a weight of its own. On each cell a weight is replaced by values at the Gauss points
that reproduce its moments up to degree 3, so the forms' integrands are integrated exactly.
"""

from dataclasses import KW_ONLY, dataclass, replace
from functools import cache

import numpy as np
import scipy
from numpy.polynomial import legendre

from vi_heston.arrays import Array
from vi_heston.errors import invalid
from vi_heston.problem import Model, Problem, StochasticVolatility

# Gauss points along each axis: enough for the forms' integrands, of degree 3.
POINTS = 4
_MOMENT_POINTS = 16
# Beyond this beta, y^(beta - 1) leaves floating point.
LARGEST_UNSCALED = 30
# A steeper weight than this varies too much within a coarse cell, and gains nothing.
_LARGEST_POWER = 2.0
_DEFAULT_DECAY = 10.0
# The same for a power tail, which is worth following if the domain is this many typical variances high.
_STEEPEST_TAIL = 4.0
_LONG_TAIL = 10
# At beta = 0 the speed measure has infinite mass. The form makes up for any other exponent.
_SMALLEST_POWER = 1e-3
# The largest fall of the weight's logarithm over the domain that a user may ask for.
_LARGEST_DECAY = 200.0


@cache
def gauss_rule(points: int, power: float = 0.0) -> tuple[Array, Array]:
    """Return Gauss's points and weights on [0, 1] for the weight s^power."""
    nodes, weights = scipy.special.roots_jacobi(points, 0, power) if power else legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2 ** (power + 1)


@cache
def _basis_coefficients(points: int) -> Array:
    """Return the coefficients of each Gauss point's Lagrange polynomial, over its weight: [power, point]."""
    nodes, weights = gauss_rule(points)
    return np.linalg.inv(np.vander(nodes, increasing=True)) / weights


def _fit(points: int, samples: Array, masses: Array) -> Array:
    """Return the values at the Gauss points that make the Gauss rule reproduce the moments of a measure.

    The measure is `masses` at `samples` in [0, 1], one row for each cell.
    """
    moments = np.empty((len(masses), points))
    for power in range(points):
        moments[:, power], masses = np.add.reduce(masses, axis=1), masses * samples
    return moments @ _basis_coefficients(points)


def lumped_masses(nodes: Array, density: Array) -> Array:
    """Return the integral of each node's hat function, from a weight's fitted values [cell, point]."""
    shares, weights = gauss_rule(POINTS)
    on_lower, on_upper = np.array([1 - shares, shares]) * weights @ density.T * np.diff(nodes)
    return np.append(on_lower, 0) + np.append(0, on_upper)


@dataclass(frozen=True)
class VertexRule:
    """The flat weight of a factor that does not degenerate, lumped at the nodes by the trapezoidal rule."""

    @property
    def pearson(self) -> dict[str, float]:
        return {"level": 1.0, "tilt": 0.0, "beta": 0.0, "mu": 0.0}

    def in_variance(self, nodes: Array) -> Array:
        """Return the rule's values at the Gauss points: [cell, point]."""
        return _fit(POINTS, np.array([0.0, 1.0]), np.full((len(nodes) - 1, 2), 0.5))


@dataclass(frozen=True)
class Weight:
    """The weight over the spot and the variance, and over a `second` factor if there is one."""

    beta: float
    gamma: float
    mu: float
    _: KW_ONLY
    tail_power: float = 0.0
    tail_start: float = 1.0
    """The further factor (1 + y / tail_start)^-tail_power, for a variance whose speed measure has such a tail."""
    second: "Weight | VertexRule | None" = None
    """Of another `Weight`, only the part in the variance counts."""

    def to_dict(self) -> dict[str, float]:
        """Return the numbers that concern the spot and the variance."""
        tail = {"tail_power": self.tail_power, "tail_start": self.tail_start} if self.tail_power else {}
        return {"beta": self.beta, "gamma": self.gamma, "mu": self.mu, **tail}

    @property
    def factors(self) -> list["Weight | VertexRule"]:
        """The weight along each factor."""
        return [self, self.second] if self.second else [self]

    @property
    def pearson(self) -> dict[str, float]:
        """The numbers in (span m)' = slope m along the variance: span = level + tilt y and slope = beta - mu y."""
        return {"level": 0.0, "tilt": 1.0, "beta": self.beta, "mu": self.mu}

    def fitted(self, axis: int, nodes: Array) -> Array:
        """Return the weight along one axis, fitted on each cell between these rising nodes: [cell, point]."""
        return self.factors[axis - 1].in_variance(nodes) if axis else self.in_spot(nodes)

    def _decay(self, y: Array) -> Array:
        return np.exp(-self.mu * y - self.tail_power * np.log1p(y / self.tail_start))

    def tail_slope(self, y: Array) -> Array:
        """Return the slope of the tail factor's log. The forms know no such factor, so it joins the drift."""
        return -self.tail_power / (self.tail_start + y)

    def density(self, y: Array) -> Array:
        """Return y^(beta - 1) exp(-mu y). Past beta = 30 that leaves floating point, and is scaled to 1 at its peak."""
        if self.beta <= LARGEST_UNSCALED or self.mu == 0:
            return y ** (self.beta - 1) * self._decay(y)
        distance = y * self.mu / (self.beta - 1) - 1
        return np.exp((self.beta - 1) * (np.log1p(distance) - distance))

    def in_spot(self, spots: Array) -> Array:
        """Return exp(-gamma |x|) dx/dS, fitted on each cell: [cell, quadrature point]."""
        s, weights = gauss_rule(_MOMENT_POINTS)
        widths = np.log(spots[1:] / spots[:-1])[:, None]
        x = np.log(spots[:-1, None]) + widths * s
        masses = weights * widths * np.exp(-self.gamma * np.abs(x)) / np.diff(spots)[:, None]
        return _fit(POINTS, np.expm1(widths * s) / np.expm1(widths), masses)

    def in_variance(self, variances: Array) -> Array:
        """Return y^(beta - 1) exp(-mu y), fitted on each cell. Gauss-Jacobi takes the singularity at y = 0."""
        s, weights = gauss_rule(_MOMENT_POINTS)
        s = s + np.zeros((len(variances) - 1, 1))
        heights = np.diff(variances)[:, None]
        masses = weights * self.density(variances[:-1, None] + heights * s)
        if variances[0] == 0 and self.beta <= LARGEST_UNSCALED:
            s[0], singular = gauss_rule(_MOMENT_POINTS, self.beta - 1)
            masses[0] = singular * heights[0] ** (self.beta - 1) * self._decay(heights[0] * s[0])
        return _fit(POINTS, s, masses)

    def tempered(self, y_max: float) -> "Weight":
        """Return a weight like this one that is no steeper than a default one."""
        return replace(self, beta=min(self.beta, _LARGEST_POWER), mu=min(self.mu, _DEFAULT_DECAY / y_max))

    def rule_for_roots(self, variances: Array) -> tuple[Array, Array]:
        """Return points in [0, 1] and their masses, [cell, point], for integrands that are smooth in sqrt(y)."""
        s, weights = gauss_rule(POINTS)
        s, heights = s + np.zeros((len(variances) - 1, 1)), np.diff(variances)[:, None]
        masses = weights * heights * self.density(variances[:-1, None] + heights * s)
        if variances[0] == 0:
            roots, singular = gauss_rule(POINTS, 2 * self.beta - 1)
            s[0] = roots**2
            masses[0] = 2 * singular * heights[0] ** self.beta * self._decay(heights[0] * s[0])
        return s, masses


def _speed_power(problem: Problem, y_max: float) -> float | None:
    """Return p, if the speed measure exp(integral of 2 b / a_yy) / a_yy goes about like y^p at the top edge."""
    region = problem.region
    model = problem.model.one_factor_views(region)[0]
    if model.is_affine or type(model).weight not in (Model.weight, StochasticVolatility.weight):
        return None
    y = y_max * np.array([[0.25], [1]]) * [1, 1.001]
    terms = np.mean(
        [model.coefficients(t, region.spots(1), y) for t in model.sampled_times(region, 5)], axis=0
    )
    with np.errstate(all="ignore"):
        lower, top = (2 * terms[0] * y / terms[3])[:, 0] - np.diff(np.log(terms[3]))[:, 0] / np.log(1.001)
    return float(top) if 2 * lower < top < 0 and y_max > _LONG_TAIL * problem.typical_variance > 0 else None


def choose_weight(problem: Problem, x_reach: float, y_max: float) -> Weight:
    """Return the speed measure of the variance, tempered where it would vary too much within a cell."""
    beta, level = problem.model.weight_in(problem.region)
    engine = problem.engine
    for key, value, reach in (("gamma", engine.gamma, x_reach), ("mu", engine.mu, y_max)):
        if value is not None and value * reach > _LARGEST_DECAY:
            allowed = (
                f"at most {_LARGEST_DECAY / reach:.3g} on this domain, or the weight vanishes within a cell"
            )
            raise invalid(f"engine.{key}", value, allowed)
    beta = max(beta, _SMALLEST_POWER)
    if (power := _speed_power(problem, y_max)) is not None:
        beta = min(beta, _LARGEST_POWER)
        tail = max(beta - 1 - max(power, -_STEEPEST_TAIL), 1e-3)
        start = problem.typical_variance * max(tail / beta - 1, 1)
        return Weight(beta, engine.gamma or 0.0, engine.mu or 0.0, tail_power=tail, tail_start=start)
    if engine.mu is not None:
        # The weight peaks near beta / mu, which has to stay near the variance's mean for the form to be stable.
        return Weight(
            min(beta, max(_LARGEST_POWER, engine.mu * level), LARGEST_UNSCALED),
            engine.gamma or 0.0,
            engine.mu,
        )
    beta = min(beta, _LARGEST_POWER)
    return Weight(beta, engine.gamma or 0.0, beta / max(level, beta * y_max / _DEFAULT_DECAY))
