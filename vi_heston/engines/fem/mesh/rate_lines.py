"""The mesh's planes in the short rate. Their coordinate is its offset from today's forward rate for the same time."""

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.mesh.grading import Count, Grading, graded_nodes
from vi_heston.problem import Problem

# The edges lie this many standard deviations beyond where the rate is expected.
_DEVIATIONS, _LEAST_MARGIN = 4.5, 1e-3
# Requested rates get planes of their own, unless they lie within this share of the range of an earlier one.
_MOST_PINNED, _CLOSEST = 12, 0.04


def requested_offsets(problem: Problem) -> Array:
    """[time, requested rate]: first at the requested times, and then wherever the forward rate may be extreme."""
    start, end, knots = (
        min(problem.at.time),
        problem.option.maturity,
        np.array(problem.model.rate_curve.times),
    )
    times = np.append(np.unique(problem.at.time), np.clip([*knots, *knots * (1 - 1e-12), end], start, end))
    return np.array([problem.rate_offset(times, rate) for rate in problem.at.reported_rates]).T


class RateLines:
    def __init__(self, problem: Problem) -> None:
        rate, end, offsets = problem.model.short_rate, problem.option.maturity, requested_offsets(problem)
        assert rate is not None
        horizon, low, high = end - min(problem.at.time), min(offsets.min(), 0), max(offsets.max(), 0)
        # The offset drifts upwards, and discounting moves the weight downwards by as much.
        margin = (
            _DEVIATIONS * np.sqrt(rate.variance(horizon)) + rate.variance(end) * rate.duration(horizon) / 2
        )
        margin = max(float(margin), (high - low) / 4, _LEAST_MARGIN)
        self.pins = [low - margin, high + margin]
        for wish in offsets[0, :_MOST_PINNED]:
            if np.abs(np.array(self.pins) - wish).min() > _CLOSEST * (high - low + 2 * margin):
                self.pins.append(float(wish))

    def offsets(self, count: Count) -> Array:
        return graded_nodes(Grading(lambda z: z, lambda z: z), np.sort(self.pins[: count.base + 1]), *count)
