"""Smooth fit, measured without assuming it.

The boundary's location uses tangency, so the gaps do not use that location. They come from a polynomial
with a free value and slope, fitted on the continuation side and read off in the cell where contact ends.
"""

from dataclasses import fields, replace

import numpy as np

from vi_heston.analysis.boundary.boundary_fit import BoundaryFit, cell_sizes, evaluate
from vi_heston.analysis.boundary.contact import waiting_cost
from vi_heston.analysis.boundary.scales import deviation
from vi_heston.arrays import Array
from vi_heston.results.boundary import OPTIONAL, SmoothFit

MEASURES = [field.name for field in fields(SmoothFit)[2:] if field.name not in OPTIONAL]
# The lesser of these shares, of the spot's standard deviation and of the layer, sets the width of the window that
# measures gamma; see `BoundaryFit.widened`.
_WIDENING = 0.09
_OF_LAYER = 0.15


def _largest_in_cell(window: BoundaryFit, fit: Array, derivative: int) -> Array:
    """Return the larger magnitude of a fit's derivative at the two ends of the cell where contact ends."""
    width = cell_sizes(window.field, window.lines, window.inner)[0] / window.unit
    return np.maximum(np.abs(evaluate(fit, 0.0, derivative)), np.abs(evaluate(fit, width, derivative)))


def _variance_gap(window: BoundaryFit, b_y: Array) -> tuple[Array, Array]:
    """Return the gap in the derivative of price less payoff in the variance, and its truncation error.

    The gap comes from one-sided differences of second order, and the error is their distance from those of first
    order. They go the way in which the region retreats, and so stay outside it.
    """
    variances = window.field.variances
    spacing = cell_sizes(window.field, window.lines, window.inner)[1] / np.gradient(variances)[window.lines]
    lines = (
        window.lines
        + np.round(spacing).astype(int) * np.where(window.side * b_y > 0, -1, 1) * np.arange(3)[:, None]
    )
    is_inside = (lines[2] >= 0) & (lines[2] < len(variances))
    lines = np.where(is_inside, lines, np.arange(3)[:, None])
    y = variances[lines]
    fits = [window.fit(line) for line in lines]
    near, far = (fits[1] - fits[0]) / (y[1] - y[0]), (fits[2] - fits[1]) / (y[2] - y[1])
    correction = (near - far) * (y[1] - y[0]) / (y[2] - y[0])
    gap = np.where(is_inside, _largest_in_cell(window, near + correction, 0), np.nan)
    return gap, _largest_in_cell(window, correction, 0)


def measure(located: BoundaryFit) -> dict[str, Array]:
    """Return the measures of `SmoothFit` on the window's lines."""
    problem = located.problem
    field = located.field
    model = located.problem.model
    b, y = located.origin, field.variances[located.lines]
    across = located.across_lines()
    b_y = across.slopes(b)
    cell = located.cell(b_y)
    spread = b * deviation(problem, located.time, y, b)
    layer = np.fmin(located.layer(b_y), located.seen_layer(across))
    wide = located.widened(cell, np.minimum(_WIDENING * spread, _OF_LAYER * layer))
    raw = replace(located, origin=located.inner, unit=cell)
    gamma = evaluate(wide.fit(), 0.0, 2) / wide.unit**2
    variance_gap, truncation = _variance_gap(raw, b_y)
    resolution = 2 * np.abs(gamma) * cell
    jump = np.full(len(b), np.nan)
    if problem.option.payoff_table and not (model.active_jumps or problem.second_factor):
        in_spot, mixed, in_variance = model.covariance(float(field.times[located.frame]), b, y)
        diffusion = gamma / 2 * (in_spot * b**2 - 2 * mixed * b * b_y + in_variance * b_y**2)
        is_resolved = 12 * cell < spread
        cost = waiting_cost(problem, field, located.frame, b)
        jump = diffusion / np.where((cost > 0) & (y > 0) & is_resolved, cost, np.nan)
    spot_gap = _largest_in_cell(raw, raw.fit(), 1) / raw.unit
    values = (b, spot_gap, resolution, variance_gap, resolution * np.abs(b_y) + truncation, gamma, jump)
    return {
        name: np.where(wide.has_room, column, np.nan) for name, column in zip(MEASURES, values, strict=True)
    }
