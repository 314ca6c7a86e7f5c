"""The value on the two edges in spot, for a payoff that may depend on the time and the variance.

Far out the price is taken to go like S^0 or S^1, as the payoff does. That leaves an obstacle problem in the variance
alone. It is the true one where a leverage absorbs the spot at 0.
"""

import numpy as np
import scipy

from vi_heston.arrays import Array
from vi_heston.engines.fem.mesh.strip import Strip
from vi_heston.engines.fem.mesh.time_grid import TimeGrid
from vi_heston.problem import Problem
from vi_heston.problem.bounds import value_at_maturity


def elasticity(problem: Problem, spot: float, side: int) -> int:
    """1 on the upper side if the payoff grows there, and else 0."""
    spots = spot * np.array([1.0, 4.0])
    near, far = np.abs(problem.option.payoff_at(problem.option.maturity, spots, problem.typical_variance))
    return int(side > 0 and far > 2 * near)


def _bands(variances: Array, drift: Array, diffusion: Array) -> Array:
    """The generator's rates to the line below and to the one above, with the least upwinding that keeps them >= 0."""
    below, above = np.pad(np.diff(variances), (1, 0), "edge"), np.pad(np.diff(variances), (0, 1), "edge")
    diffusion = np.maximum.reduce([diffusion, drift * above, -drift * below])
    rates = np.array([(diffusion - drift * above) / below, (diffusion + drift * below) / above]) / (
        below + above
    )
    rates[:, 0], rates[:, -1] = (0, max(drift[0], 0) / above[0]), (rates[:, -1].sum(), 0)
    return rates


def _euler_step(rates: Array, dt: float, values: Array) -> Array:
    down, up = dt * rates
    bands = np.array([np.roll(-up, 1), 1 + down + up, np.roll(-down, -1)])
    return np.asarray(scipy.linalg.solve_banded((1, 1), bands, values, check_finite=False))


class EdgeLines:
    """Stands in for `FarField`. Each rank solves for whole edges, and keeps its own part."""

    def __init__(self, problem: Problem, time_grid: TimeGrid, strip: Strip) -> None:
        self._problem, self._time_grid, self._variances = problem, time_grid, strip.variance_lines
        sides, self._own = (1, -1) if strip.falling else (-1, 1), slice(strip.rows.start, strip.rows.stop)
        spots = problem.option.strike * strip.spot_lines[[-1, 0] if strip.falling else [0, -1]]
        self._spots, self._step = spots[:, None], 0
        self._powers = [elasticity(problem, spot, side) for spot, side in zip(spots, sides, strict=True)]
        unbarred = problem.model_copy(update={"option": problem.option.model_copy(update={"barrier": None})})
        self._values = value_at_maturity(unbarred, *np.broadcast_arrays(self._spots, self._variances)).price

    def _advance(self) -> None:
        model, option, y = self._problem.model, self._problem.option, self._variances
        late, early = self._time_grid.times[self._step : self._step + 2].tolist()
        values, event, dt = self._values, self._time_grid.events.get(self._step), late - early
        if event and event.exercise:
            values = np.maximum(values, option.payoff_at(late, self._spots, y))
        for edge, spot, power in zip(values, self._spots, self._powers, strict=True):
            if np.ptp(edge):
                drift, _, mixed, diffusion = model.coefficients((early + late) / 2, spot, y)
                rates = _bands(y, drift + power * mixed, diffusion)
                halves = _euler_step(rates, dt / 2, _euler_step(rates, dt / 2, edge))
                edge[:] = 2 * halves - _euler_step(rates, dt, edge)
            edge *= np.exp(-(model.yield_curve if power else model.rate_curve).between(early, late))
        if option.is_american_at(early):
            values = np.maximum(values, option.payoff_at(early, self._spots, y))
        self._values, self._step = values, self._step + 1

    def values(self, step: int) -> Array:
        """The steps have to come in order."""
        while self._step < step:
            self._advance()
        return self._values[:, self._own].flatten()
