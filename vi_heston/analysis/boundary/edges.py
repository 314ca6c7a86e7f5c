"""The ends of the exercise region on one grid, located inside their cells."""

from dataclasses import dataclass, replace

import numpy as np

from vi_heston.analysis.boundary.boundary_fit import BoundaryFit, evaluate
from vi_heston.analysis.boundary.contact import at_concave_kink, exercised_nodes, find_runs, is_event
from vi_heston.analysis.boundary.derivatives import Tangents, differentiate
from vi_heston.arrays import Array
from vi_heston.problem import Problem
from vi_heston.problem.bounds import price_size
from vi_heston.results import Field

# This share of the layer sets the width of the window that locates the boundary; see `BoundaryFit.widened`.
_WIDENING = 0.1
# The contact set moves the fit by this share of cell^2 / unit, often alike on neighbouring lines and on nested grids.
_FIT_NOISE = 0.01
# What is left of the lines' scatter after the fit across them is taken to be this share of it.
_OF_SCATTER = 0.4
# The bound on the solver's error is five times its tolerance. The tolerance itself is taken to move a crossing.
_OF_NOISE = 1 / 5
# The fit is biased by about a cell where the layer holds this many.
_BIAS = 1.3
# The fit across the lines moves a line's own estimate by at most this share of a cell.
_MOST_SMOOTHING = 0.5

type Label = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Ends:
    """Holds one end of a region on each line, with NaN where the region is empty.

    `location_error` is what the locating itself may add to the error. `derivatives` and their `scatter` are indexed
    [quantity, line], and are NaN where the end is not free. `window` covers the lines on which the end is a free
    boundary that the price leaves gradually.
    """

    spot: Array
    location_error: Array
    derivatives: Array
    scatter: Array
    window: BoundaryFit | None = None


type Regions = dict[Label, tuple[Ends, Ends]]
"""Holds the lower and the upper end of each region."""


def _tangent_point(start: BoundaryFit, noise: Array) -> tuple[BoundaryFit, Array]:
    """Return the fit moved to the lowest point of the fitted excess p, and that point's location error.

    Newton's method solves p' = 0. If there is no such point, the middle of the cell is taken. The window follows the
    estimate, so that rounding in the contact set cannot move the answer.
    """
    window = start
    across = start.across_lines()
    for is_first in (True, False):
        slopes = across.slopes(window.origin)
        cell = window.cell(slopes)
        layer = window.layer(slopes)
        window = window.widened(
            cell, _WIDENING * (layer if is_first else np.fmin(layer, window.seen_layer(across)))
        )
        for _ in range(2):
            fit = window.fit()
            offset = np.zeros(len(cell))
            for _ in range(3):
                bend = evaluate(fit, offset, 2)
                offset = np.clip(offset - evaluate(fit, offset, 1) / np.where(bend > 0, bend, np.inf), -2, 2)
            spot = window.origin + window.side * window.unit * offset
            is_tangent = (
                (np.abs(spot - start.origin) < 1.5 * cell)
                & (np.abs(evaluate(fit, offset)) < bend)
                & window.has_room
                & (spot > window.field.spots[0])
            )
            window = replace(window, origin=np.where(is_tangent, spot, start.origin))
    across = window.across_lines(np.where(is_tangent, 1, 0.01))
    shift = np.clip(
        across.values(window.origin) - window.origin, -_MOST_SMOOTHING * cell, _MOST_SMOOTHING * cell
    )
    location_error = _FIT_NOISE * cell**2 / window.unit + _OF_SCATTER * across.scatter(shift)
    location_error += window.unit * noise / (30 * np.where(is_tangent, bend, 1.0))
    # A window that spans much of the layer is biased, on coarser grids alike.
    location_error += cell * np.minimum((_BIAS * cell / layer) ** 3, 1.5)
    window = replace(window, origin=window.origin + shift)
    return window, np.where(is_tangent, location_error, 2 * cell)


def _crossing_point(window: BoundaryFit, noise: Array) -> tuple[Array, Array]:
    """Return the spot in the cell where the excess changes sign, and its location error.

    The first estimate is by false position, and the chord method refines it.
    """
    inner, outer, beyond = window.excess(np.array([-0.5, 0.5, 2.5]), window.lines).T
    rise = np.where(outer > inner, outer - inner, np.inf)
    first = spot = window.inner + window.side * window.unit * np.clip(-inner / rise, 0, 1)
    for _ in range(5):
        value = replace(window, origin=spot).excess(np.zeros(1), window.lines)[:, 0]
        spot = np.clip(
            spot - window.side * window.unit * value / rise,
            window.origin - window.unit,
            window.origin + window.unit,
        )
    # The nodes within the solver's noise of the payoff are left out, so a shallow crossing may lie cells further on.
    error = np.abs(spot - first) / 4 + window.unit * (np.abs(value) + _OF_NOISE * noise) / rise
    # Where holding on is worth just the payoff from there on, there is no crossing but a kink, somewhere in the cell.
    return spot, error + np.where(np.abs(beyond - outer) < rise / 2, window.unit, 0)


def _end_of_payoff(window: BoundaryFit) -> Array:
    """Return the spot where the payoff falls to zero, by bisection. The region ends there at the maturity."""
    inside, outside = window.inner, window.inner + window.side * window.unit
    for _ in range(55):
        middle = (inside + outside) / 2
        pays = (
            window.problem.option.payoff_at(
                window.field.times[window.frame], middle, window.field.variances[window.lines]
            )
            > 0
        )
        inside, outside = np.where(pays, middle, inside), np.where(pays, outside, middle)
    return outside


def _locate(
    problem: Problem,
    field: Field,
    frame: int,
    lines: Array,
    nodes: Array,
    side: int,
    noise: float,
    tangents: Tangents | None,
) -> Ends:
    """Locate one end of a region inside its cell, from the last node in contact on each of these lines.

    It is a point of tangency, but a crossing on the date of an event, and the payoff's end at the maturity.
    """
    option = problem.option
    time = float(field.times[frame])
    last = len(field.spots) - 1
    spot, location_error = np.full((2, len(field.variances)), np.nan)
    derivatives, scatter = np.full((2, 1 + len(tangents.shifts if tangents else ()), len(spot)), np.nan)
    spot[lines] = field.spots[nodes]
    location_error[lines] = 0.0
    end = 0 if side < 0 else last
    if not (option.barrier and option.barrier.lies_at(field.spots[end])):
        spot[lines[nodes == end]] = 0.0 if side < 0 else np.inf
    is_last = option.has_matured(time)
    is_gradual = not (is_last or is_event(problem, time))
    free = (nodes != end) & ~(is_gradual & at_concave_kink(problem, field.spots[nodes]))
    if not free.any():
        return Ends(spot, location_error, derivatives, scatter)
    lines = lines[free]
    inner = field.spots[nodes[free]]
    outer = field.spots[nodes[free] + side]
    window = BoundaryFit(
        problem, field, frame, side, lines, inner, (inner + outer) / 2, np.abs(outer - inner)
    )
    # The solver works on prices over their size, so its error grows with that.
    noises = noise * price_size(problem, inner) / option.strike
    if is_gradual:
        window, location_error[lines] = _tangent_point(window, noises)
        spot[lines] = np.clip(window.origin, field.spots[0], field.spots[-1])
    else:
        spot[lines], location_error[lines] = (
            (_end_of_payoff(window), 0.0) if is_last else _crossing_point(window, noises)
        )
    # Contact at an end node alone says only that the boundary lies there or beyond.
    location_error[lines] += np.where(nodes[free] == last - end, inner, 0)
    window = replace(window, origin=spot[lines])
    if not is_last:
        derivatives[:, lines], scatter[:, lines] = differentiate(window, is_gradual, tangents)
    return Ends(spot, location_error, derivatives, scatter, window if is_gradual else None)


def locate_regions(
    problem: Problem, field: Field, frame: int, noise: float, tangents: Tangents | None = None
) -> Regions:
    """Return the lower and upper ends of each region. `noise` is the solver's own error, in currency."""
    runs = find_runs(problem, field.spots, exercised_nodes(problem, field, frame, noise))
    regions = {}
    for region in set(runs.regions):
        own = np.array([label == region for label in runs.regions])
        lower = _locate(problem, field, frame, runs.lines[own], runs.first[own], -1, noise, tangents)
        upper = _locate(problem, field, frame, runs.lines[own], runs.last[own], 1, noise, tangents)
        # Where a region closes, its two ends may pass each other.
        crossed = lower.spot > upper.spot
        lower.spot[crossed] = upper.spot[crossed] = (lower.spot[crossed] + upper.spot[crossed]) / 2
        regions[region] = lower, upper
    return regions
