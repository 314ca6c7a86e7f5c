"""The exercise boundary and smooth fit."""

from collections.abc import Iterator

import numpy as np

from vi_heston.arrays import Array
from vi_heston.errors import InputError
from vi_heston.plots.canvas import Axes, label, new_axes, shades, surface_of, top_variance
from vi_heston.results.boundary import Boundary


def _edges(boundary: Boundary, times: Array, variances: Array) -> Iterator[Array]:
    """Each free edge, indexed [time, variance]."""
    for region in range(len(boundary.regions)):
        for spots in (boundary(times[:, None], variances, edge, region) for edge in ("lower", "upper")):
            if (is_free := np.isfinite(spots) & (spots > 0)).any():
                yield np.where(is_free, spots, np.nan)


def is_continuous(boundary: Boundary) -> bool:
    problem = boundary.problem
    return problem.option.exercise == "american" and not problem.dividends_due and len(boundary.times) > 1


def _times(boundary: Boundary, count: int) -> Array:
    if not is_continuous(boundary):
        return boundary.times
    return boundary.times[-1] - np.ptp(boundary.times) * np.linspace(1, 0, count) ** 2


def boundary_curves(boundary: Boundary, axes: Axes = None) -> Axes:
    """The boundary against time, at five variances. Dots mark the solved times."""
    axes = new_axes() if axes is None else axes
    top, times = top_variance(boundary.result), _times(boundary, 200)
    for variance, colour in zip(
        [float(f"{top * share:.2g}") for share in (0.1, 0.25, 0.45, 0.7, 0.94)], shades(5), strict=True
    ):
        for spots in _edges(boundary, times, np.array([variance])) if is_continuous(boundary) else ():
            axes.plot(times, spots, color=colour, linewidth=1.4)
        for index, spots in enumerate(_edges(boundary, boundary.times, np.array([variance]))):
            axes.plot(
                boundary.times,
                spots,
                "o",
                color=colour,
                markersize=3,
                label=None if index else f"{variance:g}",
            )
    label(axes, "time $t$ (years)", "exercise boundary $b(t, y)$")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(title="variance $y$", frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return axes


def boundary_surface(boundary: Boundary, axes: Axes = None) -> Axes:
    """The boundary over time and variance. Given axes must have projection="3d"."""
    axes = new_axes(size=(6.4, 4.6), projection="3d") if axes is None else axes
    times, variances = _times(boundary, 49), top_variance(boundary.result) * np.linspace(0.1, 1, 41) ** 2
    grid = np.meshgrid(times, variances, indexing="ij")
    for spots in _edges(boundary, times, variances):
        if is_continuous(boundary):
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
    """The raw nodal values around the first boundary point, and their slopes, on two axes."""
    if not boundary.smooth_fit:
        raise InputError("there is no free boundary at the requested points, and so no smooth fit to draw.")
    axes = new_axes(1, 2, (7.2, 3.1)) if axes is None else axes
    fit, field, option = (
        boundary.smooth_fit[0],
        surface_of(boundary.result).live.fields[0],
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
