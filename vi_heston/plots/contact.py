"""This module plots how the price leaves the payoff at the exercise boundary."""

import numpy as np

from vi_heston.errors import InputError
from vi_heston.plots.canvas import Axes, label, new_axes, surface_of
from vi_heston.results.boundary import Boundary

# So many nodes are drawn to each side of the boundary.
_NODES = 12


def smooth_fit(
    boundary: Boundary, axes: Axes = None, *, time: float | None = None, variance: float | None = None
) -> Axes:
    """Plot the raw nodal values around one entry of the boundary, and their slopes, on two axes.

    Args:
        boundary: What `boundary` returned.
        axes: The matplotlib axes to draw on, by default new ones.
        time: The entry nearest to this time is drawn, by default the first. The legend names it.
        variance: The same for the variance.

    Example:
        ```python
        plots.smooth_fit(vi_heston.boundary(problem), time=0.1)
        ```
    """
    if not boundary.smooth_fit:
        raise InputError("there is no free boundary at the requested points, and so no smooth fit to draw.")
    axes = new_axes(1, 2, (7.2, 3.1)) if axes is None else axes
    fit = min(
        boundary.smooth_fit,
        key=lambda own: (
            0 if time is None else abs(own.time - time),
            0 if variance is None else abs(own.variance - variance),
        ),
    )
    factor = boundary.problem.second_factor
    field = surface_of(boundary.result).live.at_factor(factor.value_of(fit) if factor else None).fields[0]
    frame, line, node = (
        int(np.argmin(np.abs(a - b)))
        for a, b in ((field.times, fit.time), (field.variances, fit.variance), (field.spots, fit.spot))
    )
    near = slice(max(node - _NODES, 0), node + _NODES + 1)
    spots = field.spots[near]
    excess = field.values[frame, line, near] - boundary.problem.option.payoff_at(
        fit.time, spots, field.variances[line]
    )
    axes[0].plot(spots, excess, "o", markersize=3)
    axes[1].plot((spots[1:] + spots[:-1]) / 2, np.diff(excess) / np.diff(spots), "o", markersize=3)
    for one, name in zip(axes, ("price $-$ payoff", "its slope in the spot"), strict=True):
        one.axvline(fit.spot, color="0.35", linestyle="--", linewidth=0.9, label=f"$b$ = {fit.spot:.5g}")
        label(one, "spot", name)
    axes[0].legend(title=f"$t$ = {fit.time:g}, $y$ = {fit.variance:g}", frameon=False)
    return axes
