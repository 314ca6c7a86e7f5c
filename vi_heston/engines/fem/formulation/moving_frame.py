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

# A curve's knots cost time steps, but none in the frame, which therefore pays with more knots than this.
_FEW_KNOTS = 4
# The frame is used only if the drift in log spot is below this.
_LARGEST_DRIFT = 10.0
# The kinks get mesh lines for at most this many of the requested times.
_MOST_TIMES = 6


@dataclass(frozen=True, eq=False)
class MovingFrame:
    """Converts between a problem in spots and the same problem in forwards.

    A grid's spots are those of the first requested time, over the strike.
    """

    problem: Problem

    @classmethod
    def where_it_pays(cls, problem: Problem) -> "MovingFrame | None":
        """Return the frame if the drift outweighs the diffusion or the curves have many knots, and else None.

        An exercise boundary, a barrier or a leverage stays with the spot, and rules the frame out.
        """
        option = problem.option
        start = min(problem.at.time)
        frame = cls(problem)
        if (
            option.exercise != "european"
            or option.barrier
            or problem.second_factor
            or problem.model.depends_on_spot
            or option.has_matured(start)
        ):
            return None
        drift = np.abs(frame._drifts).max()
        width = problem.scales.core_spread(min(problem.at.variance), option.maturity - start)
        pays = drift > width or len(problem.model.sharp_knots(start, option.maturity)) > _FEW_KNOTS
        return frame if pays and drift < _LARGEST_DRIFT else None

    def _drift(self, time: Array | float) -> Array:
        """Return log(forward / spot), the integral of r - q from this time to the maturity."""
        return self.problem.model.carry(time, self.problem.option.maturity)

    @cached_property
    def _drifts(self) -> Array:
        """The values of `_drift` at equally spaced times, from the first requested one to the maturity."""
        return self._drift(np.linspace(min(self.problem.at.time), self.problem.option.maturity, 65))

    @cached_property
    def growth(self) -> float:
        """The ratio of a grid's forwards to its spots."""
        return float(np.exp(self._drifts[0]))

    @cached_property
    def in_forwards(self) -> Problem:
        """The same problem in forwards: it has no rates, and its cash dividends are carried to the maturity."""
        problem = self.problem
        dividends = tuple(
            (time, amount * float(np.exp(self._drift(time)))) for time, amount in problem.dividends_due
        )
        model = problem.model.model_copy(update={"rate": 0.0, "dividend": 0.0, "cash_dividends": dividends})
        return problem.model_copy(update={"model": model})

    def domain_in_forwards(self, domain: Domain) -> Domain:
        """Return a domain in forwards that holds the spots' domain at all times, so that truncation costs no more."""
        at = self.problem.at
        maturity = self.problem.option.maturity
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
        """Return the kept times that are requested, or at which the kink has not yet left the grid's dense lines."""
        at = self.problem.at
        scales = self.problem.scales
        maturity = self.problem.option.maturity

        def is_near(time: float) -> bool:
            shift = abs(self._drifts[0] - self._drift(time))
            return time < maturity and shift <= scales.core_spread(min(at.variance), maturity - time)

        return np.array([time for time in kept if time in at.time or is_near(time)])

    def in_spots(
        self, spots: Array, forwards: Array, time: float, values: Array, theta: Array
    ) -> tuple[Array, Array]:
        """Return prices and theta at a grid's spots, from those at its forwards. All are flat, line after line.

            u(t, S) = D v(t, F),   u_t = D (v_t + r v - (r - q) F v_F)

        Here F is the forward of S and D the discount factor. Interpolation is cubic, and the price is extrapolated
        linearly beyond the grid.
        """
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
