"""The generator's terms that join the planes of constant short rate.

With the rate's offset z from today's forward rate, dz = (Var r(t) - kappa z) dt + sigma dW fits the curve exactly, and

    L_z u = sigma^2/2 u_zz + (Var r(t) - kappa z) u_z + sigma (rho sqrt(a_xx) u_xz + rho_variance sqrt(a_yy) u_yz).

Under the rate's Gaussian weight, linear elements with a lumped mass make three-point differences of this. Ours are
those to second order, and are exact for 1, the bond exp(-B z) and its root: so for both legs of a forward.
"""

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation.rate_loadings import VarianceHats
from vi_heston.engines.fem.formulation.weight import Weight
from vi_heston.engines.fem.mesh.strip import Strip
from vi_heston.parallel import Comm, collective_errors
from vi_heston.problem import Problem
from vi_heston.problem.short_rate import decay_integral


def _three_points(below: Array, above: Array) -> tuple[Array, Array]:
    """The weights of the lower and the upper neighbour, each less the node itself, in u' and in u''."""
    span = below + above
    return np.array([-above / below, below / above]) / span, 2 / span / np.array([below, above])


def _applied(weights: Array, values: Array) -> Array:
    """Along the first axis."""
    rises, total = np.diff(values, axis=0), np.zeros_like(values)
    lower, upper = weights.reshape(2, -1, *[1] * (values.ndim - 1))
    np.multiply(upper[:-1], rises, out=total[:-1])
    rises *= lower[1:]
    total[1:] -= rises
    return total


def _slope_weights(nodes: Array) -> Array:
    """One-sided on the ends."""
    gaps = np.diff(nodes)
    return np.column_stack([(0, 1 / gaps[0]), _three_points(gaps[:-1], gaps[1:])[0], (-1 / gaps[-1], 0)])


class RateTerms:
    """Values are prices over `unit`, indexed [plane, spot, line] in the strip's order."""

    def __init__(
        self, problem: Problem, comm: Comm, strip: Strip, offsets: Array, unit: Array, weight: Weight
    ) -> None:
        assert problem.model.short_rate is not None
        self._problem, self._rate, self._comm, self._offsets = (
            problem,
            problem.model.short_rate,
            comm,
            offsets,
        )
        self._spots = problem.option.strike * strip.spots.reshape(strip.width, -1)[:, :1]
        self._unit = unit.reshape(strip.width, -1)[:, :1]
        self._in_spot = _slope_weights(self._spots[:, 0])
        self._hats = VarianceHats(comm, strip, weight)
        self._is_correlated = bool(self._rate.sigma and (self._rate.rho or self._rate.rho_variance))
        self._regime: object = object()

    def move_to(self, time: float) -> None:
        rate, model, offsets = self._rate, self._problem.model, self._offsets
        duration, gaps = float(rate.duration(self._problem.option.maturity - time)), np.diff(offsets)
        first, second = _three_points(
            decay_integral(-duration / 2, gaps[:-1]), decay_integral(duration / 2, gaps[1:])
        )
        slope, bend = (
            np.pad(weights, ((0, 0), (1, 1))) for weights in (first, second - duration / 2 * first)
        )
        self._slope = slope.copy()
        # On an edge the price is taken to be linear in the bond, and the mixed terms are left out.
        slope[1, 0], slope[0, -1] = (
            1 / decay_integral(duration, gaps[0]),
            -1 / decay_integral(-duration, gaps[-1]),
        )
        bend[:, [0, -1]] = -duration * slope[:, [0, -1]]
        self.weights = rate.sigma**2 / 2 * bend + (rate.variance(time) - rate.kappa * offsets) * slope
        self.bonds = np.exp(-duration * offsets)
        if self._is_correlated and (regime := model.regime(time)) != self._regime:
            self._regime = regime
            self._load(time)

    def _load(self, time: float) -> None:
        with collective_errors(self._comm):
            coefficients = self._problem.model.coefficients(time, self._spots[:, 0], self._hats.samples)
        self._spot_loading = self._hats.projected(np.sqrt(coefficients[1])).T * self._spots / self._unit
        self._in_variance = self._hats.slope_weights(np.sqrt(coefficients[3]))

    def __call__(self, values: Array) -> Array:
        rate, total = self._rate, _applied(self.weights, values)
        if not self._is_correlated:
            return total
        slopes = _applied(rate.sigma * self._slope, values)
        if rate.rho:
            across = _applied(self._in_spot, (slopes * self._unit).swapaxes(0, 1)).swapaxes(0, 1)
            total += across * (rate.rho * self._spot_loading)
        if rate.rho_variance:
            across = self._hats.projected_slope(self._in_variance, slopes.transpose(2, 0, 1))
            total += rate.rho_variance * across.transpose(1, 2, 0)
        return total

    def spread(self, changes: Array, steps: Array, is_free: Array) -> Array:
        """Solves (1 - step L_z) u = changes along the rate, without the mixed terms. Held nodes keep their change."""
        lower, upper = steps * self.weights
        solved, ratios = np.empty(changes.shape), np.empty(changes.shape)
        before: tuple[Array | float, Array | float] = (0.0, 0.0)
        for plane, free in enumerate(is_free):
            below, above = lower[plane] * free, upper[plane] * free
            pivot = 1 + above + below * (1 - before[1])
            before = solved[plane], ratios[plane] = (
                (changes[plane] + below * before[0]) / pivot,
                above / pivot,
            )
        for plane in range(len(changes) - 2, -1, -1):
            solved[plane] += ratios[plane] * solved[plane + 1]
        return solved
