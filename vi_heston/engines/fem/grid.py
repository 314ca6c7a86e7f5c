"""The mesh lines and time levels for a problem."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.axis import Grading, graded_nodes, sinh_grading, spaced_pins
from vi_heston.engines.fem.domain import Domain, break_even
from vi_heston.problem import Problem
from vi_heston.problem.model import decay_integral
from vi_heston.problem.tails import core_spread

T = dict(xw=0.5, bshift=0.5, bshare=0.5, bw=0.5, pshare=0.3, ys=0.3, yw=0.5, yw2=0.5, tp=2.0, pin=1)


class Count(NamedTuple):
    """`base` x `refinement` cells. Counts with the same base give nested nodes."""

    base: int
    refinement: int

    @property
    def cells(self) -> int:
        return self.base * self.refinement

    def halved(self) -> "Count":
        if self.refinement % 2 == 0:
            return Count(self.base, self.refinement // 2)
        return Count((self.cells + 1) // 2, 1)


@dataclass(frozen=True)
class Resolution:
    x: Count
    y: Count
    t: Count

    def halved(self, axes: str = "xyt") -> "Resolution":
        return replace(self, **{axis: getattr(self, axis).halved() for axis in axes})

    @property
    def unknowns(self) -> int:
        return (self.x.cells + 1) * (self.y.cells + 1)


@dataclass(frozen=True, eq=False)
class Grid:
    """`spots` are fractions of the strike; `times` fall from the maturity."""

    spots: Array
    variances: Array
    times: Array


def _spot_grading(problem: Problem, domain: Domain) -> Grading:
    """Dense at the strike, along the exercise boundary's path, and around the requested spots."""
    model, option, at = problem.model, problem.option, problem.at
    horizons = [option.maturity - time for time in at.time if time < option.maturity] or [option.maturity]
    narrow = core_spread(model, min(at.variance), min(horizons))
    wide = core_spread(model, max(at.variance), max(horizons))
    drift = float(model._carry(option.maturity - max(horizons), option.maturity))
    peaks = [(0.0, T["xw"] * narrow, 1.0)]
    if abs(drift) > narrow / 2:
        peaks.append((-drift / 2, np.hypot(drift / 2, wide / 2), min(abs(drift) / narrow, 4) / 2))
    if option.exercise != "european":
        side = 1 if option.type == "call" else -1
        peaks.append((side * T["bshift"] * wide, T["bw"] * wide, T["bshare"]))
    asked = np.log(np.array(at.spot) / option.strike)
    peaks.append(((asked.max() + asked.min()) / 2, np.hypot(np.ptp(asked) / 2, wide), T["pshare"]))
    peaks += [
        (x, wide, 0.3) for x in break_even(problem) if asked.min() - 5 * wide < x < asked.max() + 5 * wide
    ]
    centres, widths, shares = np.array(peaks).T
    return sinh_grading(centres, widths, shares, domain.x_min, domain.x_max)


def _variance_grading(problem: Problem, domain: Domain) -> Grading:
    """Graded in the root of the expected integrated variance, around where the variance goes."""
    model, at = problem.model, problem.at
    horizon = problem.option.maturity - min(at.time) or problem.option.maturity
    memory = float(decay_integral(model.kappa, horizon))
    offset = T["ys"] * core_spread(model, 0.0, horizon) ** 2 / memory
    ends = model._mean_variance(np.array(at.variance), horizon)
    low, high = np.sqrt(np.array([min(*at.variance, *ends), max(*at.variance, *ends)]) + offset)
    width = T["yw"] * (high - low) + T["yw2"] * model.sigma * np.sqrt(memory) / 2 + 0.1 * high
    centre = (low + high) / 2
    return Grading(
        lambda y: np.arcsinh((np.sqrt(y + offset) - centre) / width),
        lambda s: (centre + width * np.sinh(s)) ** 2 - offset,
    )


class Gridder:
    """Makes the grids of one problem."""

    def __init__(self, problem: Problem, domain: Domain) -> None:
        self.problem, self.domain = problem, domain
        self._in_x, self._in_y = _spot_grading(problem, domain), _variance_grading(problem, domain)

    def spots(self, count: Count) -> Array:
        return np.exp(graded_nodes(self._in_x, np.array([self.domain.x_min, 0, self.domain.x_max]), *count))

    def variances(self, count: Count) -> Array:
        """A requested variance gets a mesh line: interpolating across the exercise boundary costs accuracy."""
        ends = np.array([0, self.domain.y_max])
        pins = spaced_pins(self._in_y, ends, self.problem.at.variance[: 8 * T["pin"]], count.base)
        return graded_nodes(self._in_y, pins, *count)

    def times(self, count: Count) -> Array:
        """Time to maturity grows as the square of the step's number, as the boundary moves with its root."""
        maturity = self.problem.option.maturity
        grading = Grading(lambda t: (maturity - t) ** (1 / T["tp"]), lambda s: maturity - s ** T["tp"])
        pins = np.unique([*self.problem.at.time, maturity])[::-1]
        return graded_nodes(grading, pins, *count) if len(pins) > 1 else pins

    def grid(self, resolution: Resolution) -> Grid:
        return Grid(self.spots(resolution.x), self.variances(resolution.y), self.times(resolution.t))
