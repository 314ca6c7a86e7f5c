"""Designs the grids of a patch from a chart of where its boundary lies."""

from typing import NamedTuple

import numpy as np

from vi_heston.analysis.boundary.chart import IN_VARIANCE, SPOT, Chart
from vi_heston.analysis.boundary.scales import depth_in_tail, deviation, layer
from vi_heston.analysis.boundary.standard import Standard
from vi_heston.arrays import Array
from vi_heston.engines.fem.mesh.spacing import Design, Wishes
from vi_heston.problem import Problem

# The boundary's error is about cell^2 / layer, so a cell is this multiple of sqrt(layer allowed).
_CELL = 0.95
# The layer holds at least this many cells, but no cell is below the next share of the allowed error.
_CELLS_IN_LAYER = 5.5
_FINEST = 1 / 3
# The mesh coarsens just below the lowest variance, where the layer is thinner still. So the cells there are smaller.
_AT_LOWEST_VARIANCE = 0.8
# The cells start to grow no further than this many from a target, or twice as many where the price bends.
_WIDEST = 20
# From one line of constant variance to the next, the boundary moves by this share of a cell.
_SLANT = 0.7
# For each cell in a standard deviation, the background has so many cells in spot and variance, and so many steps.
_BACKGROUND = (5.0, 2.0)
_STEPS = 4.3
# For that purpose a deviation holds at least so many cells, and unless the tolerance is tight at most the next number.
_FINENESS = (8, 28)
# Beyond that they grow by this power only.
_POWER_BEYOND = 0.6
# The steps also grow with the boundary's depth in a kink's tail, from this many deviations on.
_SHALLOW = 2.3
# The whole grid grows by this power of the largest refinement at a point.
_SHARED_REFINEMENT = 0.8
# The first design has these background cells, steps and planes.
_FIRST_SIZES = ((240, 72), 48, 1.5)
_LEAST_DEVIATION = 1e-6


class Targets(NamedTuple):
    """Lists free points of the boundary, with the lengths in log spot that `scales.py` gives there."""

    times: Array
    variances: Array
    spots: Array
    sides: Array
    tilts: Array
    """The size of the derivative of log b in the variance."""
    spreads: Array
    layers: Array
    allowed: Array
    doubts: Array
    """How far the point may be from the true boundary."""
    refinements: Array


def _targets(standard: Standard, charts: list[Chart], refinements: Array, doubts: Array) -> Targets:
    """Return the charts' free points. `refinements` is indexed [side, time, variance]."""
    problem = standard.problem
    rows = [np.empty((len(Targets._fields), 0))]
    for cut, chart in enumerate(charts):
        for label, (values, _) in chart.regions.items():
            allowed = standard.allowed(cut, chart, label)
            for row, time in enumerate(chart.times):
                sides, columns = np.nonzero(np.isfinite(values[:, IN_VARIANCE, row]))
                spots, slopes = (values[sides, quantity, row, columns] for quantity in (SPOT, IN_VARIANCE))
                variances = chart.variances[columns]
                own = Targets(
                    np.full(len(spots), time),
                    variances,
                    spots,
                    sides,
                    np.abs(slopes) / spots,
                    deviation(problem, time, variances, spots),
                    layer(problem, time, variances, spots, slopes),
                    allowed[sides, row, columns] / spots,
                    np.interp(spots, *doubts),
                    refinements[sides, row, columns],
                )
                rows.append(np.array(own))
    return Targets(*np.hstack(rows))


def _in_spot(problem: Problem, targets: Targets, cells: Array) -> Wishes:
    """Ask for the cells at the targets. They stay small further on the continuation side, where the price bends."""
    outwards = np.minimum(np.sqrt(targets.spreads * targets.layers), 2 * _WIDEST * cells) + targets.doubts
    inwards = np.minimum(targets.layers, _WIDEST * cells) + targets.doubts
    below, above = np.where(targets.sides > 0, [inwards, outwards], [outwards, inwards])
    return Wishes(np.log(targets.spots / problem.option.strike), cells, below, above)


def _in_variance(problem: Problem, targets: Targets, cells: Array) -> Wishes:
    """Ask for lines between which the boundary moves by less than a cell, and the variance's own range is resolved."""
    scales = problem.scales
    variances = targets.variances
    horizons = problem.option.maturity - targets.times
    means = scales.mean_variance(variances, horizons)
    wander = scales.roughness * np.sqrt(scales.memory(horizons) * (variances + means) / 2)
    reach = (
        (wander + np.abs(means - variances)) / 2 + variances / 4 + 1e-9 * max(problem.typical_variance, 1e-18)
    )
    per_spot = 1 / np.maximum(targets.tilts, 1e-100)
    sizes = np.minimum(
        _SLANT * cells * per_spot, reach * np.minimum(cells / targets.layers, 1 / _CELLS_IN_LAYER)
    )
    widths = np.minimum(np.minimum(reach, 2 * targets.layers * per_spot), 2 * _WIDEST * sizes)
    return Wishes(variances, sizes, widths, widths)


def _fineness(targets: Targets, cells: Array) -> float:
    """Return how many cells a standard deviation typically holds. That sizes the background mesh and the steps."""
    least, usual = _FINENESS
    if not len(cells):
        return least
    most = np.maximum(usual, 2 * np.sqrt(targets.spreads / targets.allowed))
    fineness = float(np.median(np.clip(targets.spreads / cells, least, most)))
    return fineness / max(fineness / usual, 1) ** (1 - _POWER_BEYOND)


def _steps(problem: Problem, targets: Targets, fineness: float) -> float:
    """Return the number of time steps. Far out in a kink's tail the price grows fast in time, and needs more."""
    depth = np.median(depth_in_tail(problem, targets.spots, targets.spreads)) if len(targets.spots) else 0
    return float(_STEPS * fineness * max(depth / _SHALLOW, 1))


def _at_limits(standard: Standard, times: Array, variances: Array) -> Wishes:
    """Ask for cells at the boundary's limits at the maturity, so that no mesh can step over an edge there."""
    problem = standard.problem
    spots = standard.landmarks
    narrow, wide = (
        np.maximum(deviation(problem, times[0], np.full(len(spots), variance), spots), _LEAST_DEVIATION)
        for variance in variances[[0, -1]]
    )
    return Wishes(
        np.log(spots / problem.option.strike), np.sqrt(narrow * wide) / _FINENESS[0], 2 * wide, 2 * wide
    )


def first_design(standard: Standard, times: Array, variances: Array) -> Design:
    """Return the design for a first look at the boundary, of which only the limit at the maturity is known."""
    return Design(_at_limits(standard, times, variances), Wishes(*np.empty((4, 0))), *_FIRST_SIZES)


def design_for(
    standard: Standard, charts: list[Chart], refinements: Array, nodes: Array
) -> tuple[Design, bool]:
    """Return the design that should meet the standard, and whether the charts' own mesh resolved their boundary.

    That mesh has the `nodes` in spot. `refinements` say how much finer than by rule the cells are to be, indexed
    [side, time, variance].
    """
    problem = standard.problem
    targets = _targets(standard, charts, refinements, np.array([nodes, np.gradient(np.log(nodes))]))
    by_rule = np.minimum(_CELL * np.sqrt(targets.layers * targets.allowed), targets.layers / _CELLS_IN_LAYER)
    by_rule = np.maximum(by_rule, _FINEST * targets.allowed)
    cells = by_rule / targets.refinements
    if len(charts[0].variances) > 1:
        cells[targets.variances == charts[0].variances[0]] *= _AT_LOWEST_VARIANCE
    fineness = _fineness(targets, by_rule)
    growth = float(refinements.max(initial=1)) ** _SHARED_REFINEMENT
    in_spot = _in_spot(problem, targets, cells), _at_limits(standard, charts[0].times, charts[0].variances)
    design = Design(
        Wishes(*np.hstack(in_spot)),
        _in_variance(problem, targets, cells),
        (_BACKGROUND[0] * fineness * growth, _BACKGROUND[1] * fineness * growth),
        _steps(problem, targets, fineness) * growth,
        growth,
    )
    return design, bool((targets.doubts <= np.maximum(targets.layers, 6 * cells)).all())
