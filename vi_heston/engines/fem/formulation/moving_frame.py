"""The thesis's moving frame. A European price is a discounted function of the forward, which has no drift.

So where the drift outweighs the diffusion, the mesh lines follow the forward and the kink stays among them.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.mesh.domain import Domain
from vi_heston.problem import Problem
from vi_heston.problem.bounds import dividend_at
from vi_heston.results.interpolation import differences, lagrange

# A curve's knots cost steps, and none in the frame.
_FEW_KNOTS = 4
_FARTHEST, _MOST_TIMES = 10.0, 6


@dataclass(frozen=True, eq=False)
class MovingFrame:
    """A grid's spots are those of the first requested time, over the strike."""

    problem: Problem

    @classmethod
    def where_it_pays(cls, problem: Problem) -> "MovingFrame | None":
        """An exercise boundary or a barrier stays with the spot, and so does a leverage."""
        option, start, frame = problem.option, min(problem.at.time), cls(problem)
        if (
            option.exercise != "european"
            or option.barrier
            or problem.has_rate_axis
            or problem.model.depends_on_spot
            or option.has_matured(start)
        ):
            return None
        drift, width = (
            np.abs(frame._drifts).max(),
            problem.scales.core_spread(min(problem.at.variance), option.maturity - start),
        )
        pays = drift > width or len(problem.model.sharp_knots(start, option.maturity)) > _FEW_KNOTS
        return frame if pays and drift < _FARTHEST else None

    def _drift(self, time: Array | float) -> Array:
        return self.problem.model.carry(time, self.problem.option.maturity)

    @cached_property
    def _drifts(self) -> Array:
        return self._drift(np.linspace(min(self.problem.at.time), self.problem.option.maturity, 65))

    @cached_property
    def growth(self) -> float:
        """A grid's forwards over its spots."""
        return float(np.exp(self._drifts[0]))

    @cached_property
    def in_forwards(self) -> Problem:
        """The same contract with no rates."""
        problem = self.problem
        dividends = tuple(
            (time, amount * float(np.exp(self._drift(time)))) for time, amount in problem.dividends_due
        )
        model = problem.model.model_copy(update={"rate": 0.0, "dividend": 0.0, "cash_dividends": dividends})
        return problem.model_copy(update={"model": model})

    def domain_in_forwards(self, domain: Domain) -> Domain:
        """It holds the spots' domain at all times, so its truncation costs no more."""
        at, maturity = self.problem.at, self.problem.option.maturity
        drifts = self._drift(np.array([time for time in at.time if time < maturity]))
        # A later time's prices are interpolated to the grid's spots, where its kinks need lines too.
        shifts = np.unique(
            [0.0, *self._drifts[0] - np.quantile(drifts, np.linspace(0, 1, _MOST_TIMES), method="nearest")]
        )
        return replace(
            domain,
            x_min=domain.x_min + self._drifts.min(),
            x_max=domain.x_max + self._drifts.max(),
            asked=np.add.outer(drifts, domain.asked).ravel(),
            kinks=np.add.outer(shifts[np.argsort(np.abs(shifts))], domain.kinks).ravel(),
        )

    def resolved(self, kept: Array) -> Array:
        """Those of the times that are requested, or at which the kink has not yet left the grid's dense lines."""
        at, scales, maturity = self.problem.at, self.problem.scales, self.problem.option.maturity

        def is_near(time: float) -> bool:
            shift = abs(self._drifts[0] - self._drift(time))
            return time < maturity and shift <= scales.core_spread(min(at.variance), maturity - time)

        return np.array([time for time in kept if time in at.time or is_near(time)])

    def in_spots(
        self, spots: Array, forwards: Array, time: float, values: Array, theta: Array
    ) -> tuple[Array, Array]:
        """Prices and theta at a grid's spots, from those at its forwards. All are flat, line after line."""
        model = self.problem.model
        values, theta = values.reshape(-1, len(spots)), theta.reshape(-1, len(spots))
        rate = model.rate_curve.forward(time)
        slope = differences(forwards, 3)[0].along_spots(values)
        # On a dividend's date, theta is that of the forward after it.
        carried = np.maximum(forwards - dividend_at(self.in_forwards, time) / self.problem.option.strike, 0)
        theta = theta + rate * values - (rate - model.yield_curve.forward(time)) * carried * slope
        wanted = spots * np.exp(self._drift(time))
        inside = np.clip(wanted, forwards[0], forwards[-1])
        stencil = lagrange(forwards, inside, 4)
        beyond = (wanted - inside) * np.where(wanted < inside, slope[:, :1], slope[:, -1:])
        discount = np.exp(-model.rate_curve.between(time, self.problem.option.maturity))
        values, theta = stencil.along_spots(values) + beyond, stencil.along_spots(theta)
        return discount * values.ravel(), discount * theta.ravel()
