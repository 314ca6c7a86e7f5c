"""This module interpolates a table of the exercise boundary between its solved times and variances."""

import numpy as np

from vi_heston.arrays import Array
from vi_heston.problem import Problem
from vi_heston.results.interpolation import Stencil, across_gaps, at_points, cell_of, lagrange

# The power law towards the maturity is fitted over so many solved times. Its power of sqrt(T - t) is in this range.
_TIMES_FOR_POWER = 3
_POWERS = (0.5, 2.0)
# That law leaves out a logarithm, which costs up to this share of the last solved distance from the limit.
_ERROR_OF_POWER_LAW = 0.04


def is_continuous(problem: Problem) -> bool:
    """Return whether the exercise boundary is a curve in time, and not a set of dates or broken by dividends."""
    return problem.option.exercise == "american" and not problem.dividends_due


def kink_times(problem: Problem) -> list[float]:
    """Return the times at which the model or a forward rate jumps. Backwards from each, the boundary starts afresh."""
    model = problem.model
    start, end = min(problem.at.time), problem.option.maturity
    jumps = [] if model.is_code else model.jump_times(problem.region)
    slack = problem.option.date_tolerance
    return sorted(
        time for time in {*jumps, *model.sharp_knots(start, end)} if start + slack < time < end - slack
    )


class InTime:
    """Interpolates tables [time, variance] by cubics in sqrt(t_end - t), where t_end is the next kink or the maturity.

    Between the last solved time and the maturity, the distance from the limit follows a power of T - t.
    """

    def __init__(self, problem: Problem, times: Array) -> None:
        option = problem.option
        self.times = times
        self._maturity = option.maturity
        is_solved = [np.abs(times - time).min() <= option.date_tolerance for time in kink_times(problem)]
        self._ends = np.append(np.compress(is_solved, kink_times(problem)), option.maturity)
        self._slack = option.date_tolerance
        self._has_limit = (
            is_continuous(problem) and len(times) > _TIMES_FOR_POWER and option.has_matured(times[-1])
        )

    def _stencil(self, wanted: Array, width: int) -> Stencil:
        """Return the stencil at the wanted times. It reaches across no kink, and only the last gap uses the limit."""
        index = np.zeros((len(wanted), width), dtype=int)
        weight = np.zeros(index.shape)
        pieces = np.minimum(np.searchsorted(self._ends, wanted), len(self._ends) - 1)
        for piece in np.unique(pieces):
            start, end = self._ends[piece - 1] if piece else -np.inf, self._ends[piece]
            own = np.flatnonzero((self.times >= start - self._slack) & (self.times <= end + self._slack))
            if self._has_limit and end == self._maturity and width > 2 and len(own) > 2:
                own = own[:-1]
            roots, points = (
                -np.sqrt(np.maximum(end - t, 0)) for t in (self.times[own], wanted[pieces == piece])
            )
            stencil = lagrange(roots, points, width)
            used = stencil.index.shape[1]
            index[pieces == piece] = own[stencil.index[:, :1]]
            index[pieces == piece, :used] = own[stencil.index]
            weight[pieces == piece, :used] = stencil.weight
        return Stencil(index, weight)

    def _continued(self, table: Array) -> Array:
        """Return the table with each curve carried two times into a gap beside it, by cubic extrapolation."""
        table = np.where(np.isfinite(table) & (table != 0), table, np.nan)
        roots = -np.sqrt(np.maximum(self._maturity - self.times, 0))
        for way in (1, -1) if np.isnan(table).any() else ():
            rows, nodes = table[::way], way * roots[::way]
            for _ in range(2):
                for row in reversed(range(4, len(rows))):
                    weights = lagrange(nodes[row - 4 : row], nodes[row : row + 1], 4).weight[0]
                    rows[row] = np.where(np.isnan(rows[row]), weights @ rows[row - 4 : row], rows[row])
        return table

    def _polynomial(self, table: Array, lines: Array, times: Array, variances: Array, width: int) -> Array:
        """Interpolate through `width` times, or through two where a curve is too short for that."""

        def interpolate(values: Array, most: int) -> Array:
            return at_points(
                values, lagrange(lines, variances, most), self._stencil(times, width if most > 2 else 2)
            )

        plain = across_gaps(table, interpolate)
        if np.isfinite(table).all():
            return plain
        return np.where(
            np.isfinite(plain) & (plain != 0), across_gaps(self._continued(table), interpolate), plain
        )

    def _in_last_gap(self, times: Array) -> Array:
        return self._has_limit & (times > self.times[-2 if self._has_limit else -1])

    def _power_law(self, table: Array, lines: Array, times: Array, variances: Array) -> tuple[Array, Array]:
        """Return limit + distance (s / s_last)^power and its error, for s = sqrt(T - t) below the last solved one."""
        rows = [-1 - _TIMES_FOR_POWER, -2, -1]
        far, near, limit = across_gaps(
            table[rows], lambda own, width: lagrange(lines, variances, width).along_spots(own)
        )
        root_far, root_near, _ = np.sqrt(np.maximum(self._maturity - self.times[rows], 0))
        share = np.sqrt(np.maximum(self._maturity - times, 0)) / root_near
        with np.errstate(all="ignore"):
            distance = np.where(near == limit, 0, near - limit)
            power = np.clip(
                np.nan_to_num(np.log((far - limit) / distance) / np.log(root_far / root_near), nan=1),
                *_POWERS,
            )
            values = np.where(share > 0, limit + distance * share**power, limit)
            return values, _ERROR_OF_POWER_LAW * np.abs(distance) * np.minimum(np.sqrt(10 * share), 1)

    def values(self, table: Array, lines: Array, times: Array, variances: Array) -> Array:
        """Return a table on the variances `lines` at some points. It takes on a gap or an open end from beside it."""
        values = self._polynomial(table, lines, times, variances, 4)
        if (is_late := self._in_last_gap(times)).any():
            values[is_late] = self._power_law(table, lines, times[is_late], variances[is_late])[0]
        return values

    def linear(self, table: Array, lines: Array, times: Array, variances: Array) -> Array:
        """Return a table at some points by linear interpolation, and NaN beside a gap."""
        stencils = lagrange(lines, variances, 2), self._stencil(times, 2)
        is_missing = at_points(1.0 * np.isnan(table), *stencils) > 1e-9
        return np.where(is_missing, np.nan, at_points(np.nan_to_num(table), *stencils))

    def error(self, table: Array, lines: Array, times: Array, variances: Array) -> Array:
        """Estimate the error of `values` in time, from the distance to the quartic or else the quadratic interpolant.

        Where it had to be linear, the error is a share of the change between the two times.
        """
        quartic, cubic, quadratic, straight = (
            self._polynomial(table, lines, times, variances, n) for n in (5, 4, 3, 2)
        )
        cells = cell_of(self.times, times)
        early, late = (self.times[np.minimum(cells + step, len(self.times) - 1)] for step in (0, 1))
        before, after = (self._polynomial(table, lines, ends, variances, 2) for ends in (early, late))
        with np.errstate(all="ignore"):
            share = np.nan_to_num((times - early) / (late - early))
            errors = share * (1 - share) * np.abs(after - before)
            # With few times, interpolants of several widths are the same.
            for distance in (
                np.abs(cubic - straight),
                np.abs(cubic - quadratic),
                2 * np.abs(cubic - quartic),
            ):
                errors = np.where(distance > 1e-13 * np.abs(cubic), distance, errors)
        if (is_late := self._in_last_gap(times)).any():
            errors[is_late] = self._power_law(table, lines, times[is_late], variances[is_late])[1]
        return np.where(np.isfinite(errors), errors, 0.0)
