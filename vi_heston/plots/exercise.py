"""This module plots the exercise boundary and smooth fit."""

from collections.abc import Iterator

import numpy as np

from vi_heston.arrays import Array
from vi_heston.errors import InputError
from vi_heston.plots.canvas import Axes, label, new_axes, shades, surface_of, top_variance
from vi_heston.results.boundary import Boundary


def _numbered_edges(boundary: Boundary, times: Array, variances: Array) -> Iterator[tuple[int, Array]]:
    """Yield each free edge as its region's number and its spots, indexed [time, variance].

    An edge that lies on a barrier is not free.
    """
    barrier = boundary.problem.option.knock_out
    for region in range(len(boundary.regions)):
        for spots in (boundary(times[:, None], variances, edge, region) for edge in ("lower", "upper")):
            is_free = np.isfinite(spots) & (spots > 0) & ~(barrier.lies_at(spots) if barrier else np.False_)
            if is_free.any():
                yield region, np.where(is_free, spots, np.nan)


def _edges(boundary: Boundary, times: Array, variances: Array) -> Iterator[Array]:
    return (spots for _, spots in _numbered_edges(boundary, times, variances))


def is_continuous(boundary: Boundary) -> bool:
    problem = boundary.problem
    return problem.option.exercise == "american" and not problem.dividends_due and len(boundary.times) > 1


def _times(boundary: Boundary, count: int) -> Array:
    """Return the times to draw: the solved ones, or for a continuous boundary `count` graded towards the last."""
    if not is_continuous(boundary):
        return boundary.times
    return boundary.times[-1] - np.ptp(boundary.times) * np.linspace(1, 0, count) ** 2


def _curves(
    axes: Axes, boundary: Boundary, variance: float, colour: Array, name: str, width: float = 1.3
) -> None:
    """Draw every free edge at one variance, with dots at the solved times and a band for their error."""
    is_joined = is_continuous(boundary)
    variances = np.array([variance])
    count = 0
    for spots in _edges(boundary, times := _times(boundary, 200), variances) if is_joined else ():
        axes.plot(times, spots, color=colour, linewidth=width)
    for count, (region, spots) in enumerate(_numbered_edges(boundary, boundary.times, variances), 1):
        errors = np.array(
            [np.interp(variance, boundary.variances, row) for row in boundary.regions[region].error]
        )
        axes.plot(
            boundary.times, spots, "o", color=colour, markersize=2 * width, label=None if count > 1 else name
        )
        if is_joined:
            axes.fill_between(
                boundary.times,
                spots[:, 0] - errors,
                spots[:, 0] + errors,
                color=colour,
                alpha=0.15 * width,
                linewidth=0,
            )
        else:
            axes.errorbar(boundary.times, spots[:, 0], errors, fmt="none", color=colour)
    if not count:
        axes.plot([], [], " ", label=f"{name}: no exercise")


def _label_regions(axes: Axes, boundary: Boundary) -> None:
    """Write "exercise" or "continue" above and below all the curves, and between two edges.

    Each word describes a spot at that height, at the first requested variance.
    """
    problem = boundary.problem
    low, high = axes.get_ylim()
    axes.set_ylim(low := low - 0.07 * (high - low), high := high + 0.07 * (high - low))
    column = np.argmin(np.abs(boundary.variances - problem.at.variance[0]))
    known = [
        row
        for row in range(len(boundary.times))
        if any(np.isfinite(r.lower[row, column]) for r in boundary.regions)
    ]
    if not known:
        return
    row = known[len(known) // 5]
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
        place = max(boundary.times[row], boundary.times[0] + 0.1 * np.ptp(boundary.times))
        axes.text(place, spot, word, ha="center", va="center", style="italic", color="0.3", bbox=back)


def _finish(axes: Axes, boundary: Boundary, legend: str) -> None:
    """Set the labels and limits, and draw the barriers, the legend and the names of the regions."""
    label(axes, "time $t$ (years)", "exercise boundary $b$")
    drawn = np.concatenate([line.get_ydata() for line in axes.lines])
    if np.isfinite(drawn).any() and (span := np.nanmax(drawn) - np.nanmin(drawn)):
        # The limits follow the curves, so that a wide error band does not flatten them.
        axes.set_ylim(np.clip(axes.get_ylim(), np.nanmin(drawn) - span / 6, np.nanmax(drawn) + span / 6))
    option = boundary.problem.option
    start = min(boundary.problem.at.time)
    axes.update_datalim([(start, 0), (option.maturity, 0)], updatey=False)
    axes.autoscale(axis="x")
    for level in (option.knock_out.lower, option.knock_out.upper) if option.knock_out else ():
        if level and axes.get_ylim()[0] < level < axes.get_ylim()[1]:
            axes.axhline(level, color="0.3", linestyle="--", linewidth=0.9, label="barrier")
    axes.legend(title=legend, frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    _label_regions(axes, max(boundary.cuts or [boundary], key=lambda cut: np.isfinite(cut.spots).sum()))


def boundary_curves(boundary: Boundary, axes: Axes = None) -> Axes:
    """Plot the boundary and its error band against time, at the requested variances (bold) and a few others.

    Args:
        boundary: What `boundary` returned.
        axes: The axes to draw on.

    Example:
        ```python
        plots.boundary_curves(vi_heston.boundary(problem)).figure.savefig("boundary.pdf")
        ```
    """
    axes = new_axes() if axes is None else axes
    top = top_variance(boundary.result)
    own = np.unique(boundary.problem.at.variance)
    own = own[:: -(-len(own) // 5)]
    others = [float(f"{top * share:.2g}") for share in (0.1, 0.25, 0.45, 0.7, 0.94)][:: 1 + len(own) // 2] * (
        len(own) < 4
    )
    variances = sorted({*own.tolist(), *(y for y in others if np.abs(own - y).min() > 0.09 * top)})
    for variance, colour in zip(variances, shades(len(variances)), strict=True):
        _curves(axes, boundary, variance, colour, f"{variance:g}", 2.2 if variance in own else 1.1)
    _finish(axes, boundary.cuts[0] if boundary.cuts else boundary, "variance $y$")
    return axes


def boundary_over_rate(boundary: Boundary, axes: Axes = None) -> Axes:
    """The boundary against time at the first requested variance, for each of `at.short_rate`.

    Args:
        boundary: What `boundary` returned.
        axes: The matplotlib axes to draw on, by default new ones.

    Example:
        ```python
        plots.boundary_over_rate(vi_heston.boundary(problem))
        ```
    """
    if not (boundary.cuts and boundary.problem.at.short_rate):
        raise InputError("there are no short rates to draw. List some in at.short_rate.")
    axes = new_axes() if axes is None else axes
    at = boundary.problem.at
    for rate, cut, colour in zip(at.short_rate or (), boundary.cuts, shades(len(boundary.cuts)), strict=True):
        _curves(axes, cut, at.variance[0], colour, f"{100 * rate:g}%")
    _finish(axes, boundary, f"short rate,\nat variance {at.variance[0]:g}")
    return axes


def boundary_surface(boundary: Boundary, axes: Axes = None) -> Axes:
    """Plot the boundary over time and variance. Given axes must have projection="3d".

    Args:
        boundary: What `boundary` returned.
        axes: The matplotlib axes to draw on, by default new ones.

    Example:
        ```python
        plots.boundary_surface(vi_heston.boundary(problem))
        ```
    """
    axes = new_axes(size=(6.4, 4.6), projection="3d") if axes is None else axes
    times = _times(boundary, 49)
    variances = top_variance(boundary.result) * np.linspace(0.1, 1, 41) ** 2
    grid = np.meshgrid(times, variances, indexing="ij")
    for spots in _edges(boundary, times, variances):
        if is_continuous(boundary):
            # Where exercise never pays, a call's boundary has met the upper barrier, and a put's the lower one.
            option = boundary.problem.option
            if option.knock_out and option.type:
                level = option.knock_out.upper if option.type == "call" else option.knock_out.lower
                spots = np.nan_to_num(spots, nan=level or np.nan)
            axes.plot_surface(
                *grid, spots, cmap="viridis", rstride=2, cstride=2, linewidth=0.2, edgecolor="white"
            )
        else:
            for line in zip(*grid, spots, strict=True):
                axes.plot(*line, color="C0", linewidth=1)
    axes.set(xlabel="time $t$ (years)", ylabel="variance $y$", zlabel="exercise boundary $b(t, y)$")
    axes.view_init(elev=22, azim=-55 if boundary.problem.option.type == "call" else 125)
    axes.locator_params(nbins=5)
    axes.set_box_aspect((4, 4, 2.8), zoom=0.95)
    return axes


def smooth_fit(boundary: Boundary, axes: Axes = None) -> Axes:
    """Plot the raw nodal values around the first boundary point, and their slopes, on two axes.

    Args:
        boundary: What `boundary` returned.
        axes: The matplotlib axes to draw on, by default new ones.

    Example:
        ```python
        plots.smooth_fit(vi_heston.boundary(problem))
        ```
    """
    if not boundary.smooth_fit:
        raise InputError("there is no free boundary at the requested points, and so no smooth fit to draw.")
    axes = new_axes(1, 2, (7.2, 3.1)) if axes is None else axes
    fit, field, option = (
        boundary.smooth_fit[0],
        surface_of(boundary.result).live.at_rate(boundary.smooth_fit[0].short_rate).fields[0],
        boundary.problem.option,
    )
    frame, line, node = (
        int(np.argmin(np.abs(a - b)))
        for a, b in ((field.times, fit.time), (field.variances, fit.variance), (field.spots, fit.spot))
    )
    near = slice(max(node - 12, 0), node + 13)
    spots = field.spots[near]
    excess = field.values[frame, line, near] - option.payoff_at(fit.time, spots, field.variances[line])
    axes[0].plot(spots, excess, "o", markersize=3)
    axes[1].plot((spots[1:] + spots[:-1]) / 2, np.diff(excess) / np.diff(spots), "o", markersize=3)
    for one, name in zip(axes, ("price $-$ payoff", "its slope in the spot"), strict=True):
        one.axvline(fit.spot, color="0.35", linestyle="--", linewidth=0.9, label=f"$b$ = {fit.spot:.5g}")
        label(one, "spot", name)
    axes[0].legend(title=f"$t$ = {fit.time:g}, $y$ = {fit.variance:g}", frameon=False)
    return axes
