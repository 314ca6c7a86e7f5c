"""The ends of the exercise region on one grid, located inside their cells."""

from dataclasses import dataclass, replace

import numpy as np

from vi_heston.analysis.boundary.boundary_fit import BoundaryFit, evaluate
from vi_heston.analysis.boundary.contact import at_concave_kink, exercised_nodes, find_runs, is_event
from vi_heston.arrays import Array
from vi_heston.problem import Problem
from vi_heston.results import Field

# This sets the width of the window that locates the boundary; see `BoundaryFit.at`.
_WIDENING = 0.05
# The contact set moves the fit by about a thirtieth of a cell, often alike on nested grids, whose changes
# then do not show it. This is its measured scatter about the Black-Scholes boundary, with no margin.
_FIT_NOISE = 0.03
# Between two planes of a second factor, the boundary's slope is taken to change by up to twice this share of itself.
_SLOPE_VARIATION = 0.5

type Label = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Ends:
    """Holds one end of a region on each line, with NaN where the region is empty.

    `location_error` is what the locating itself may add to the error. `window` covers the lines on which the end
    is a free boundary that the price leaves gradually.
    """

    spot: Array
    location_error: Array
    window: BoundaryFit | None = None


def _tangent_point(start: BoundaryFit, noise: float) -> tuple[BoundaryFit, Array]:
    """Return the fit moved to the lowest point of the fitted excess p, and that point's location error.

    Newton's method solves p' = 0. If there is no such point, the middle of the cell is taken. The window follows the
    estimate, so that rounding in the contact set cannot move the answer.
    """
    window = start
    cell = start.cell()
    for _ in range(6):
        window = window.at(window.origin, _WIDENING)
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
    location_error = _FIT_NOISE * cell + window.unit * (
        np.abs(offset) + noise / (30 * np.where(is_tangent, bend, 1.0))
    )
    # A window that spans much of the layer in which gamma changes is biased, on coarser grids alike.
    location_error += cell * np.minimum((11 * cell / window.layer) ** 3, 1.5)
    return window, np.where(is_tangent, location_error, 2 * cell)


def _crossing_point(window: BoundaryFit) -> tuple[Array, Array]:
    """Return the spot in the cell where the excess changes sign, and its location error.

    The first estimate is by false position, and the chord method refines it.
    """
    inner, outer = window.excess(np.array([-0.5, 0.5]), window.lines).T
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
    return spot, np.abs(spot - first) / 4 + window.unit * np.abs(value) / rise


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
    problem: Problem, field: Field, frame: int, lines: Array, nodes: Array, side: int, noise: float
) -> Ends:
    """Locate one end of a region inside its cell, from the last node in contact on each of these lines.

    It is a point of tangency, but a crossing on the date of an event, and the payoff's end at the maturity.
    """
    option = problem.option
    time = float(field.times[frame])
    last = len(field.spots) - 1
    spot, location_error = np.full((2, len(field.variances)), np.nan)
    spot[lines] = field.spots[nodes]
    location_error[lines] = 0.0
    end = 0 if side < 0 else last
    if not (option.barrier and option.barrier.lies_at(field.spots[end])):
        spot[lines[nodes == end]] = 0.0 if side < 0 else np.inf
    is_last = option.has_matured(time)
    is_gradual = not (is_last or is_event(problem, time))
    free = (nodes != end) & ~(is_gradual & at_concave_kink(problem, field.spots[nodes]))
    if not free.any():
        return Ends(spot, location_error)
    lines = lines[free]
    inner = field.spots[nodes[free]]
    outer = field.spots[nodes[free] + side]
    window = BoundaryFit(
        problem, field, frame, side, lines, inner, (inner + outer) / 2, np.abs(outer - inner)
    )
    if is_gradual:
        window, location_error[lines] = _tangent_point(window, noise)
        spot[lines] = np.clip(window.origin, field.spots[0], field.spots[-1])
    else:
        spot[lines], location_error[lines] = (
            (_end_of_payoff(window), 0.0) if is_last else _crossing_point(window)
        )
    # Contact at an end node alone says only that the boundary lies there or beyond.
    location_error[lines] += np.where(nodes[free] == last - end, inner, 0)
    return Ends(spot, location_error, window if is_gradual else None)


def locate_regions(
    problem: Problem, field: Field, frame: int, noise: float
) -> dict[Label, tuple[Ends, Ends]]:
    """Return the lower and upper ends of each region. `noise` is the solver's own error, in currency."""
    runs = find_runs(problem, field.spots, exercised_nodes(problem, field, frame, noise))
    regions = {}
    for region in set(runs.regions):
        own = np.array([label == region for label in runs.regions])
        lower = _locate(problem, field, frame, runs.lines[own], runs.first[own], -1, noise)
        upper = _locate(problem, field, frame, runs.lines[own], runs.last[own], 1, noise)
        # Where a region closes, its two ends may pass each other.
        crossed = lower.spot > upper.spot
        lower.spot[crossed] = upper.spot[crossed] = (lower.spot[crossed] + upper.spot[crossed]) / 2
        regions[region] = lower, upper
    return regions


def blended(planes: list[tuple[dict[Label, tuple[Ends, Ends]], float]]) -> dict[Label, tuple[Ends, Ends]]:
    """Interpolate the regions linearly between two planes of a second factor, from each one's regions and weight.

    A region that the nearer plane lacks is left out.
    """
    (near, weight), *others = sorted(planes, key=lambda plane: -plane[1])
    if not others:
        return near
    regions = {}
    for label, ends in near.items():
        moved = []
        width = np.where(np.isinf(ends[1].spot), ends[0].spot, ends[1].spot - ends[0].spot)
        for own, other in zip(ends, others[0][0].get(label, (None, None)), strict=True):
            with np.errstate(invalid="ignore"):
                gap = np.where(own.spot == other.spot, 0, other.spot - own.spot) if other else np.nan * width
            is_known = np.isfinite(gap)
            interpolation_error = np.where(
                is_known, _SLOPE_VARIATION * weight * (1 - weight) * np.abs(gap), width
            )
            moved.append(
                Ends(
                    own.spot + (1 - weight) * np.where(is_known, gap, 0),
                    own.location_error + interpolation_error,
                )
            )
        regions[label] = moved[0], moved[1]
    return regions
