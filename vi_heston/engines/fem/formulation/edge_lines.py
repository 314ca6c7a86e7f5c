"""The value on the two edges in spot, for a payoff that may depend on the time and the variance.

Far out the price is taken to go like S^0 or S^1, as the payoff does. That leaves an obstacle problem in the variance
alone. It is the true one where a leverage absorbs the spot at 0.
"""

import numpy as np
import scipy

from vi_heston.arrays import Array
from vi_heston.engines.fem.mesh.layout import Layout
from vi_heston.engines.fem.mesh.time_grid import TimeGrid
from vi_heston.problem import Problem
from vi_heston.problem.bounds import value_at_maturity


def elasticity(problem: Problem, spot: float, side: int) -> int:
    """Return 1 on the upper side if the payoff grows there, and else 0."""
    spots = spot * np.array([1.0, 4.0])
    near, far = np.abs(problem.option.payoff_at(problem.option.maturity, spots, problem.typical_variance))
    return int(side > 0 and far > 2 * near)


def _transition_rates(variances: Array, drift: Array, diffusion: Array) -> Array:
    """Return the generator's rates to the lines below and above, with the least upwinding that keeps them >= 0."""
    below, above = np.pad(np.diff(variances), (1, 0), "edge"), np.pad(np.diff(variances), (0, 1), "edge")
    diffusion = np.maximum.reduce([diffusion, drift * above, -drift * below])
    rates = np.array([(diffusion - drift * above) / below, (diffusion + drift * below) / above]) / (
        below + above
    )
    rates[:, 0], rates[:, -1] = (0, max(drift[0], 0) / above[0]), (rates[:, -1].sum(), 0)
    return rates


def _euler_step(rates: Array, dt: float, values: Array) -> Array:
    """Take one implicit Euler step, (I - dt Q) u = values, where Q is the tridiagonal generator with these rates."""
    down, up = dt * rates
    bands = np.array([np.roll(-up, 1), 1 + down + up, np.roll(-down, -1)])
    return np.asarray(scipy.linalg.solve_banded((1, 1), bands, values, check_finite=False))


class EdgeLines:
    """Gives the values on the edges in place of `FarField`. Each rank solves for whole edges, and keeps its part."""

    def __init__(self, problem: Problem, time_grid: TimeGrid, layout: Layout) -> None:
        self._problem = problem
        self._time_grid = time_grid
        self._variances = layout.axes[1]
        indices = [layout.along_edge(axis, np.arange(size)) for axis, size in enumerate(layout.sizes)]
        self._own = np.minimum(indices[0], 1), indices[1]
        spots = problem.option.strike * layout.axes[0][[0, -1]]
        self._spots = spots[:, None]
        self._step = 0
        self._powers = [elasticity(problem, spot, side) for spot, side in zip(spots, (-1, 1), strict=True)]
        unbarred = problem.model_copy(update={"option": problem.option.model_copy(update={"barrier": None})})
        self._values = value_at_maturity(unbarred, *np.broadcast_arrays(self._spots, self._variances)).price

    def _advance(self) -> None:
        """Take one step back in time on both edges, then discount and project on the payoff.

        The step is implicit Euler with Richardson extrapolation: u = 2 u(two half steps) - u(one step).
        """
        model = self._problem.model
        option = self._problem.option
        y = self._variances
        late, early = self._time_grid.times[self._step : self._step + 2].tolist()
        values = self._values
        event = self._time_grid.events.get(self._step)
        dt = late - early
        if event and event.exercise:
            values = np.maximum(values, option.payoff_at(late, self._spots, y))
        for edge, spot, power in zip(values, self._spots, self._powers, strict=True):
            if np.ptp(edge):
                drift, _, mixed, diffusion = model.coefficients((early + late) / 2, spot, y)
                rates = _transition_rates(y, drift + power * mixed, diffusion)
                halves = _euler_step(rates, dt / 2, _euler_step(rates, dt / 2, edge))
                edge[:] = 2 * halves - _euler_step(rates, dt, edge)
            edge *= np.exp(-(model.yield_curve if power else model.rate_curve).between(early, late))
        if option.is_american_at(early):
            values = np.maximum(values, option.payoff_at(early, self._spots, y))
        self._values = values
        self._step = self._step + 1

    def bonds(self, step: int) -> Array:
        """Return the value of 1 that is paid at the maturity."""
        return np.exp(
            -self._problem.model.rate_curve.between(
                self._time_grid.times[step], self._problem.option.maturity
            )
        )

    def values(self, step: int) -> Array:
        """Return the values at this rank's nodes on the edges. The steps have to come in order."""
        while self._step < step:
            self._advance()
        return self._values[self._own]
