"""The exercise boundary's derivatives on one grid, from the price's tangents by the implicit function theorem."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vi_heston.analysis.boundary.boundary_fit import BoundaryFit
from vi_heston.arrays import Array
from vi_heston.problem.parameters import TIME, Shift

# The payoff's derivative in time is a difference over this share of the life.
_SOON = 1e-7
# A crossing's slope is a central difference over this share of its cell each way.
_ASIDE = 0.5


class Tangents(NamedTuple):
    """Holds the price's derivative in each shifted number, indexed [shift, variance, spot]."""

    shifts: Sequence[Shift]
    values: Array

    def plane(self, number: int) -> "Tangents":
        """Return those on one plane of a second factor, which is the last axis but one of the whole."""
        return Tangents(self.shifts, self.values[:, :, number])


def _of_excess(window: BoundaryFit, tangents: Tangents) -> Array:
    """Return the derivatives of price less payoff at the nodes."""
    field = window.field
    option = window.problem.option
    if not callable(option.payoff):
        return tangents.values
    nodes = field.spots, field.variances[:, None]
    of_payoff = []
    for shift in tangents.shifts:
        later = _SOON * option.maturity * (shift.name == TIME)
        moved = shift.problem.option.payoff_at(window.time + later, *nodes)
        of_payoff.append((moved - option.payoff_at(window.time, *nodes)) / (later or shift.step))
    return tangents.values - of_payoff


def differentiate(window: BoundaryFit, is_tangent: bool, tangents: Tangents | None) -> tuple[Array, Array]:
    """Return db/dy and db/dp for each shift p on the window's lines, and the scatter of each.

    db/dy is the slope across the lines. Price less payoff, e, vanishes on the boundary, so that

        db/dp = -e_p / e_S

    At a point of tangency both vanish, and this is their limit from the continuation side.
    """
    across = window.across_lines()
    spots = window.origin
    slopes = across.slopes(spots)[None]
    of_slopes = across.slope_gain * across.scatter(across.values(spots) - spots)[None]
    if tangents is None:
        return slopes, of_slopes
    nodal = _of_excess(window, tangents)
    if is_tangent:
        rough = -window.ratio_to_slope(nodal)
    else:
        inner, outer = window.excess(np.array([-_ASIDE, _ASIDE]), window.lines).T
        rise = np.where(outer > inner, outer - inner, np.nan)
        rough = -window.value_of(nodal) * window.side * window.unit * 2 * _ASIDE / rise
    smooth = across.values(rough)
    return np.vstack([slopes, smooth]), np.vstack([of_slopes, across.scatter(smooth - rough)])
