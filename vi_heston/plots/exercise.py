"""This module plots the exercise boundary."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from vi_heston.arrays import Array
from vi_heston.errors import InputError
from vi_heston.plots.canvas import Axes, label, listed, new_axes, shades, some_of
from vi_heston.plots.time_axis import label_time
from vi_heston.results.boundary import Boundary, Edge, curve_tolerance

_EDGES: tuple[Edge, Edge] = ("lower", "upper")
# Unless the caller chooses, a figure has curves at no more than so many requested variances.
_MOST_CURVES = 12
# Beside a few requested variances it has others, at these shares of the way through the drawn range.
_OTHER_CURVES = np.array([0.02, 0.25, 0.5, 0.75, 0.98])


def _numbered_edges(
    boundary: Boundary, times: Array, variances: Array
) -> Iterator[tuple[tuple[int, Edge], Array]]:
    """Yield each free edge as its region's number and its side, and its spots, indexed [time, variance].

    An edge that lies on a barrier is not free.
    """
    barrier = boundary.problem.option.knock_out
    for region in range(len(boundary.regions)):
        for edge in _EDGES:
            spots = boundary(times[:, None], variances, edge, region)
            is_free = np.isfinite(spots) & (spots > 0) & ~(barrier.lies_at(spots) if barrier else np.False_)
            if is_free.any():
                yield (region, edge), np.where(is_free, spots, np.nan)


def _has_curves(boundary: Boundary) -> bool:
    """Return whether the boundary is a curve in time that is held to the tolerance all along."""
    problem = boundary.problem
    is_held = boundary.tolerance_met is None or curve_tolerance(problem) == problem.engine.boundary_tolerance
    return boundary.is_continuous and is_held


def _marked_times(boundary: Boundary, times: ArrayLike | None) -> Array:
    """Return the times that get a dot: the caller's, or else those of the entries, or else the solved ones."""
    if times is not None:
        return listed("times", times)
    if boundary.is_continuous and boundary.intervals:
        return np.unique([interval.time for interval in boundary.intervals])
    return boundary.times


def _curves(
    axes: Axes,
    boundary: Boundary,
    variance: float,
    times: ArrayLike | None,
    colour: Array,
    name: str,
    width: float,
) -> float:
    """Draw every free edge at one variance in the band of its error, and return the largest error."""
    marked = _marked_times(boundary, times)
    is_joined = _has_curves(boundary) if times is None else boundary.is_continuous and len(marked) > 1
    drawn = (
        boundary.curve_times(200, None if times is None else (marked[0], marked[-1])) if is_joined else marked
    )
    variances = np.array([variance])
    dots = dict(_numbered_edges(boundary, marked, variances))
    errors = [0.0]
    for count, (edge, spots) in enumerate(_numbered_edges(boundary, drawn, variances)):
        values, error = spots[:, 0], boundary.error(drawn, variance, edge[0])
        errors.append(np.nan_to_num(error[np.isfinite(values)]).max())
        if is_joined:
            axes.plot(drawn, values, color=colour, linewidth=width)
            axes.fill_between(drawn, values - error, values + error, color=colour, alpha=0.25, linewidth=0)
        else:
            axes.errorbar(drawn, values, error, fmt="none", color=colour)
        own = dots.get(edge, np.full(len(marked), np.nan))
        axes.plot(marked, own, "o", color=colour, markersize=1.8 * width, label=None if count else name)
    if len(errors) == 1:
        axes.plot([], [], " ", label=f"{name}: no exercise")
    return max(errors)


def _label_regions(axes: Axes, boundary: Boundary, variance: float) -> None:
    """Write "exercise" or "continue" above and below all the curves, and between two edges.

    Each word describes a spot at that height, at this variance.
    """
    problem = boundary.problem
    low, high = axes.get_ylim()
    axes.set_ylim(low := low - 0.07 * (high - low), high := high + 0.07 * (high - low))
    column = np.argmin(np.abs(boundary.variances - variance))
    start, end = axes.get_xlim()
    known = [
        row
        for row in np.flatnonzero((boundary.times >= start) & (boundary.times <= end))
        if any(np.isfinite(r.lower[row, column]) for r in boundary.regions)
    ]
    if not known:
        return
    row = known[len(known) // 10]
    spans = [
        (r.lower[row, column], r.upper[row, column])
        for r in boundary.regions
        if np.isfinite(r.lower[row, column])
    ]
    edges = sorted(edge for span in spans for edge in span if low < edge < high)
    margin = 0.04 * (high - low)
    barrier = problem.option.knock_out
    for spot in (low + margin, *(np.add(edges[1:], edges[:-1]) / 2), high - margin):
        if spot <= 0 or (barrier and barrier.is_hit(spot)):
            continue
        word = "exercise" if any(lower <= spot <= upper for lower, upper in spans) else "continue"
        back = {"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 1}
        place = max(boundary.times[row], start + 0.13 * (end - start))
        axes.text(place, spot, word, ha="center", va="center", style="italic", color="0.3", bbox=back)


def _cut_note(boundary: Boundary) -> str:
    """Return the words that say which value of a second factor is drawn, if the problem lists any."""
    factor = boundary.problem.second_factor
    if not (factor and factor.requested):
        return ""
    value = (
        factor.value_of(boundary.intervals[0])
        if boundary.intervals and not boundary.cuts
        else factor.requested[0]
    )
    return f"{factor.name.replace('_', ' ')} {value:g}"


def _finish(
    axes: Axes, boundary: Boundary, variance: float, legend: str, error: float, times: ArrayLike | None
) -> None:
    """Set the labels and limits, and draw the barriers, the legend, the names of the regions and the largest error."""
    problem = boundary.problem
    option = problem.option
    label(axes, "", "exercise boundary $b$")
    drawn = np.concatenate([np.ravel(line.get_ydata()) for line in axes.lines])
    if np.isfinite(drawn).any() and (span := np.nanmax(drawn) - np.nanmin(drawn)):
        # The limits follow the curves, so that a wide error band does not flatten them.
        axes.set_ylim(np.clip(axes.get_ylim(), np.nanmin(drawn) - span / 6, np.nanmax(drawn) + span / 6))
    if times is None:
        axes.update_datalim([(min(problem.at.time), 0), (option.maturity, 0)], updatey=False)
    axes.autoscale(axis="x")
    label_time(axes.xaxis, problem.at.date, problem.at.day_count)
    for level in (option.knock_out.lower, option.knock_out.upper) if option.knock_out else ():
        if level and axes.get_ylim()[0] < level < axes.get_ylim()[1]:
            axes.axhline(level, color="0.3", linestyle="--", linewidth=0.9, label="barrier")
    axes.legend(title=legend, frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    _label_regions(
        axes, max(boundary.cuts or [boundary], key=lambda cut: np.isfinite(cut.spots).sum()), variance
    )
    notes = [f"error bars up to {error / option.strike:.1e} of the strike"] * bool(error)
    if _has_curves(boundary) and any(np.isnan(np.ravel(line.get_ydata())).any() for line in axes.lines):
        notes.append("a curve may go on a little beyond its end")
    if times is None and boundary.is_continuous and not _has_curves(boundary):
        notes.append("boundary_tol holds at at.time only")
    axes.set_title("; ".join(notes), loc="right", fontsize="small", color="0.3")


def _default_variances(boundary: Boundary) -> tuple[list[float], str]:
    """Return the requested variances and, if they are few, some others. The words say if any are left out."""
    own, note = some_of(np.unique(boundary.problem.at.variance), _MOST_CURVES)
    low, high = boundary.drawn_range
    others = [float(f"{y:.2g}") for y in low + (high - low) * _OTHER_CURVES[:: 1 + len(own) // 2]]
    is_wanted = len(own) < 4 and (_has_curves(boundary) or not boundary.is_continuous)
    others = [y for y in others if is_wanted and low <= y <= high and np.abs(own - y).min() > 0.09 * high]
    return sorted({*own.tolist(), *others}), note


def boundary_curves(
    boundary: Boundary,
    axes: Axes = None,
    *,
    variances: ArrayLike | None = None,
    times: ArrayLike | None = None,
) -> Axes:
    """Plot the boundary and its error band against time, with a dot at each entry.

    Args:
        boundary: What `boundary` returned.
        axes: The axes to draw on.
        variances: The variances to draw. By default they are the requested ones, in bold, and a few others.
        times: The times to mark. The curves then run from the first of them to the last.

    Example:
        ```python
        plots.boundary_curves(vi_heston.boundary(problem), variances=[0.02, 0.04]).figure.savefig("boundary.pdf")
        ```
    """
    chosen, note = (
        _default_variances(boundary) if variances is None else (listed("variances", variances).tolist(), "")
    )
    axes = new_axes() if axes is None else axes
    asked = boundary.problem.at.variance
    cut = boundary.cuts[0] if boundary.cuts else boundary
    errors = [
        _curves(axes, cut, variance, times, colour, f"{variance:g}", 2.2 if variance in asked else 1.1)
        for variance, colour in zip(chosen, shades(len(chosen)), strict=True)
    ]
    legend = "\n".join(
        filter(None, ("variance $y$", note, _cut_note(boundary) and f"at {_cut_note(boundary)}"))
    )
    _finish(axes, cut, asked[0] if asked[0] in chosen else chosen[0], legend, max(errors), times)
    return axes


def boundary_over_rate(
    boundary: Boundary,
    axes: Axes = None,
    *,
    rates: ArrayLike | None = None,
    variance: float | None = None,
    times: ArrayLike | None = None,
) -> Axes:
    """Plot the boundary against time at one variance, for several short rates.

    Args:
        boundary: What `boundary` returned.
        axes: The matplotlib axes to draw on, by default new ones.
        rates: Those of `at.short_rate` to draw, by default all.
        variance: The variance, by default the first that was requested.
        times: The times to mark. The curves then run from the first of them to the last.

    Example:
        ```python
        plots.boundary_over_rate(vi_heston.boundary(problem))
        ```
    """
    at = boundary.problem.at
    if not (boundary.cuts and at.short_rate):
        raise InputError("there are no short rates to draw. List some in at.short_rate.")
    chosen = at.short_rate if rates is None else listed("rates", rates).tolist()
    cuts = [boundary.at_rate(rate) for rate in chosen]
    variance = at.variance[0] if variance is None else variance
    axes = new_axes() if axes is None else axes
    errors = [
        _curves(axes, cut, variance, times, colour, f"{100 * rate:g}%", 1.3)
        for rate, cut, colour in zip(chosen, cuts, shades(len(cuts)), strict=True)
    ]
    _finish(axes, boundary, variance, f"short rate,\nat variance {variance:g}", max(errors), times)
    return axes


def boundary_surface(
    boundary: Boundary,
    axes: Axes = None,
    *,
    variances: ArrayLike | None = None,
    times: ArrayLike | None = None,
) -> Axes:
    """Plot the boundary over time and variance. Given axes must have projection="3d".

    Args:
        boundary: What `boundary` returned.
        axes: The matplotlib axes to draw on, by default new ones.
        variances: The surface spans these variances, by default the boundary's `drawn_range`.
        times: It spans these times, by default the whole life.

    Example:
        ```python
        plots.boundary_surface(vi_heston.boundary(problem))
        ```
    """
    problem = boundary.problem
    option = problem.option
    low, high = boundary.drawn_range if variances is None else listed("variances", variances)[[0, -1]]
    if low == high:
        raise InputError("a surface needs two variances or more. `boundary_curves` draws a single one.")
    lines = np.clip(np.linspace(np.sqrt(low), np.sqrt(high), 41) ** 2, low, high)
    marked = _marked_times(boundary, times)
    is_joined = boundary.is_continuous and (times is None or len(marked) > 1)
    levels = (
        boundary.curve_times(49, None if times is None else (marked[0], marked[-1])) if is_joined else marked
    )
    grid = np.meshgrid(levels, lines, indexing="ij")
    axes = new_axes(size=(6.4, 4.6), projection="3d") if axes is None else axes
    errors = [0.0]
    for (region, _), spots in _numbered_edges(boundary, levels, lines):
        errors.append(np.nan_to_num(boundary.error(grid[0], grid[1], region)[np.isfinite(spots)]).max())
        if is_joined:
            axes.plot_surface(
                *grid, spots, cmap="viridis", rstride=2, cstride=2, linewidth=0.2, edgecolor="white"
            )
        else:
            for line in zip(*grid, spots, strict=True):
                axes.plot(*line, color="C0", linewidth=1)
    axes.set(ylabel="variance $y$", zlabel="exercise boundary $b(t, y)$")
    axes.view_init(elev=22, azim=-55 if option.type == "call" else 125)
    axes.locator_params(nbins=5)
    label_time(axes.xaxis, problem.at.date, problem.at.day_count, most_ticks=3)
    axes.xaxis.labelpad += 6 * bool(problem.at.date)
    axes.set_box_aspect((4, 4, 2.8), zoom=0.92)
    notes = (
        _cut_note(boundary),
        f"error bars up to {max(errors) / option.strike:.1e} of the strike" * any(errors),
    )
    axes.set_title("; ".join(filter(None, notes)), loc="right", fontsize="small", color="0.3")
    return axes
