"""Interpolate the computed surface at any time, spot and variance.

The surface only steers the simulation, so the bounds hold however wrong it is.
"""

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.kernel_cache import cached_njit
from vi_heston.problem.bounds import dividend_at, may_exercise
from vi_heston.results import Surface


def _inverse_denominators(nodes: Array) -> Array:
    """Return 1 / prod_(j != i) (x_i - x_j) for the Lagrange polynomials on each four consecutive nodes x."""
    near = np.lib.stride_tricks.sliding_window_view(nodes, 4)
    return np.asarray(1 / (near[:, :, None] - near[:, None] + np.eye(4)).prod(axis=2))


def _pad_to_four_nodes(nodes: Array, values: Array, axis: int) -> tuple[Array, Array]:
    """Insert midpoints, with linearly interpolated values, until the axis has the four nodes that a cubic needs."""
    while len(nodes) < 4:
        nodes = np.insert(nodes, 1, nodes[:2].mean())
        values = np.insert(values, 1, values.take([0, 1], axis).mean(axis), axis)
    return nodes, values


@cached_njit(nogil=True, inline="always")
def _cubic_stencil(
    nodes: Array, inverses: Array, x: float, cell: int
) -> tuple[int, int, float, float, float, float]:
    """Return the cell of x, the first of four nodes around it, and their four Lagrange weights.

    The search starts from `cell`, which should be nearby. Beyond the ends the weights extrapolate linearly.
    """
    last = len(nodes) - 1
    while cell > 0 and x < nodes[cell]:
        cell -= 1
    while cell < last - 1 and x >= nodes[cell + 1]:
        cell += 1
    first = min(max(cell - 1, 0), last - 3)
    if not nodes[0] <= x <= nodes[last]:
        s = (x - nodes[cell]) / (nodes[cell + 1] - nodes[cell])
        return (cell, first, 1 - s, s, 0.0, 0.0) if cell == 0 else (cell, first, 0.0, 0.0, 1 - s, s)
    a, b, c, d = x - nodes[first], x - nodes[first + 1], x - nodes[first + 2], x - nodes[first + 3]
    w = inverses[first]
    return cell, first, b * c * d * w[0], a * c * d * w[1], a * b * d * w[2], a * b * c * w[3]


@cached_njit(nogil=True)
def _interpolate(table: Array, axes: tuple, spots: Array, variances: Array, values: Array) -> None:
    """Fill `values` with the bicubic interpolant of table[variance, spot] at points indexed [branch, path]."""
    xs, x_inverses, ys, y_inverses = axes
    for path in range(spots.shape[1]):
        column = min(max(np.searchsorted(xs, spots[0, path]) - 1, 0), len(xs) - 2)
        line = min(max(np.searchsorted(ys, variances[0, path]) - 1, 0), len(ys) - 2)
        for k in range(len(spots)):
            column, i, x0, x1, x2, x3 = _cubic_stencil(xs, x_inverses, spots[k, path], column)
            line, j, y0, y1, y2, y3 = _cubic_stencil(ys, y_inverses, min(variances[k, path], ys[-1]), line)
            total = 0.0
            for row, weight in ((j, y0), (j + 1, y1), (j + 2, y2), (j + 3, y3)):
                total += weight * (
                    x0 * table[row, i]
                    + x1 * table[row, i + 1]
                    + x2 * table[row, i + 2]
                    + x3 * table[row, i + 3]
                )
            values[k, path] = total


class Guide:
    """A guide gives the continuation value: cubic in spot and variance, and linear between the solver's steps."""

    def __init__(self, surface: Surface) -> None:
        self._problem = surface.problem
        field = surface.fields[0]
        self._spots, frames = _pad_to_four_nodes(field.spots, field.values, 2)
        self._variances, self._frames = _pad_to_four_nodes(field.variances, frames, 1)
        self._axes = (
            self._spots,
            _inverse_denominators(self._spots),
            self._variances,
            _inverse_denominators(self._variances),
        )
        self._times = field.times
        self._cached_step = (-1, frames[0], frames[0])

    def _ends(self, step: int) -> tuple[Array, Array]:
        """Return the values just after one of the solver's times, and their change up to just before the next.

        A frame holds the value before its date's dividend, and without exercise. So the value just after a
        dividend is extrapolated from the later frames.
        """
        known = self._cached_step
        if known[0] != step:
            problem = self._problem
            times = self._times
            early, late = self._frames[step : step + 2]
            if dividend_at(problem, times[step]):
                early = late
                if step + 2 < len(times) and not dividend_at(problem, times[step + 1]):
                    share = (times[step + 1] - times[step]) / (times[step + 2] - times[step + 1])
                    early = late + min(share, 3) * (late - self._frames[step + 2])
            if may_exercise(problem, time := times[step + 1]) and not problem.option.has_matured(time):
                late = np.maximum(late, problem.option.payoff_at(time, self._spots, self._variances[:, None]))
            self._cached_step = known = step, early, late - early
        return known[1:]

    def __call__(self, time: float, spots: Array, variances: Array) -> Array:
        """Return the values just after this time's dividend, at points indexed [branch, path]."""
        times = self._times
        values = np.empty(spots.shape)
        step = (
            min(
                int(np.searchsorted(times, time + self._problem.option.date_tolerance, "right")),
                len(times) - 1,
            )
            - 1
        )
        early, change = self._ends(step)
        table = early + (time - times[step]) / (times[step + 1] - times[step]) * change
        _interpolate(table, self._axes, spots, variances, values)
        return values
