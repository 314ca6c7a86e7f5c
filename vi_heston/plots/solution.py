"""This module plots prices, Greeks, the mesh and convergence."""

import numpy as np
from numpy.typing import ArrayLike

from vi_heston.analysis.studies.convergence import Convergence
from vi_heston.plots.canvas import (
    Axes,
    label,
    listed,
    new_axes,
    shades,
    some_of,
    spot_axis,
    spot_window,
    surface_of,
    top_variance,
)
from vi_heston.results import Result

_REFINED = {"cells": "cells in spot", "steps": "time steps", "penalty": r"$\varepsilon$", "dx": "$dx$"}
_MAX_MESH_LINES = 260
_MAX_CURVES = 8


def greeks(
    result: Result, axes: Axes = None, *, variances: ArrayLike | None = None, time: float | None = None
) -> Axes:
    """Plot price, delta, gamma, theta, vega and the error bar against the spot, on six axes.

    The band around a Greek is its error.

    Args:
        result: What `solve` returned, with engine `fem`.
        axes: The matplotlib axes to draw on, by default new ones.
        variances: The variances to draw, by default the requested ones. Of more than eight, the legend says how many.
        time: A kept time, by default the first.

    Example:
        ```python
        plots.greeks(vi_heston.solve(problem))
        ```
    """
    axes = new_axes(2, 3, (8.4, 5.0)) if axes is None else axes
    problem = result.problem
    spots = np.geomspace(*spot_window(result, 2.2), 402)[1:-1]
    panels = np.ravel(axes)
    drawn, note = (
        some_of(np.unique(problem.at.variance), _MAX_CURVES)
        if variances is None
        else (listed("variances", variances), "")
    )
    time = min(problem.at.time) if time is None else time
    names = ("price", "delta", "gamma", "theta", "vega", "error")
    payoff = problem.option.payoff_at(time, spots, drawn[0])
    panels[0].plot(spots, payoff, color="0.5", linestyle="--", linewidth=0.9, label="payoff")
    for variance, colour in zip(drawn, shades(len(drawn)), strict=True):
        values = surface_of(result).evaluate(spots, variance, time)
        for panel, name in zip(panels, names, strict=True):
            panel.plot(spots, getattr(values, name), color=colour, linewidth=1.3, label=f"$y$ = {variance:g}")
            label(panel, "spot", "error bar" if name == "error" else name)
            spot_axis(panel, spots[0], spots[-1])
        for panel, greek, error in zip(panels[1:5], values.greeks, values.greek_errors, strict=True):
            # The curves alone set the limits: where exercise is in doubt, a band spans both answers.
            limits = panel.dataLim.frozen()
            panel.fill_between(spots, greek - error, greek + error, color=colour, alpha=0.2, linewidth=0)
            panel.dataLim.set(limits)
    rate = problem.at.short_rate
    if (values.error > 0).any():
        panels[-1].set_yscale("log")
    notes = (
        f"short rate {rate[0]:g}" if rate else "",
        f"time {time:g}" * (problem.at.time != (0.0,) or time > 0),
        note,
    )
    panels[0].legend(frameon=False, fontsize="small", title=" ".join(filter(None, notes)) or None)
    return axes


def mesh(result: Result, axes: Axes = None) -> Axes:
    """Plot the mesh around the requested points, and mark those points and the nodes in contact at the first time.

    Args:
        result: What `solve` returned, with engine `fem`.
        axes: The matplotlib axes to draw on, by default new ones.

    Example:
        ```python
        plots.mesh(vi_heston.solve(problem))
        ```
    """
    axes = new_axes() if axes is None else axes
    field = surface_of(result).live.fields[0]
    low, high = spot_window(result, 3)
    top = top_variance(result)
    if field.cell_sizes is None:
        stride = -(-max(len(field.spots), len(field.variances)) // _MAX_MESH_LINES)
        axes.vlines(field.spots[::stride], 0, top, color="0.3", linewidth=0.25)
        axes.hlines(field.variances[::stride], low, high, color="0.3", linewidth=0.25)
        axes.set_title(f"one mesh line in {stride}" if stride > 1 else "", fontsize="small")
    else:
        sizes = np.log10(field.cell_sizes[0] / field.spots)
        axes.figure.colorbar(
            axes.pcolormesh(field.spots, field.variances, sizes, cmap="Greys_r", rasterized=True),
            label=r"$\log_{10}$ of the cell's width in log spot",
        )
    if field.contact[0].any():
        axes.contourf(
            field.spots, field.variances, field.contact[0], levels=[0.5, 1.5], colors=["C0"], alpha=0.3
        )
    axes.plot(
        *np.meshgrid(result.problem.at.spot[:50], result.problem.at.variance[:20]),
        "o",
        color="C3",
        markersize=3.5,
    )
    spot_axis(axes, low, high)
    axes.set(ylim=(0, top), xlabel="spot", ylabel="variance $y$")
    return axes


def convergence(study: Convergence, axes: Axes = None) -> Axes:
    """Plot the change from each refinement, in one panel for each setting that was refined.

    Args:
        study: What `converge` returned.
        axes: The matplotlib axes to draw on, by default new ones.

    Example:
        ```python
        plots.convergence(vi_heston.converge(problem))
        ```
    """
    groups = list(dict.fromkeys((series.engine, series.refined) for series in study.series))
    rows, columns = -(-len(groups) // 3), min(len(groups), 3)
    axes = new_axes(rows, columns, (2.9 * columns, 2.9 * rows)) if axes is None else axes
    for panel, (engine, refined) in zip(np.ravel(axes), groups, strict=False):
        for series in (s for s in study.series if (s.engine, s.refined) == (engine, refined)):
            name = series.quantity + ("" if series.order is None else f": order {series.order:.1f}")
            panel.loglog(
                series.sizes[1:],
                np.maximum(series.changes, 1e-16),
                "o-",
                markersize=3.5,
                linewidth=1.1,
                label=name,
            )
        sizes = np.array(series.sizes[1:], float)
        lowest = panel.get_ylim()[0]
        order = 1 if refined == "penalty" or (engine, refined) == ("tree", "steps") else 2
        guide = lowest * np.exp(order * np.abs(np.log(sizes / sizes[-1])))
        panel.loglog(sizes, guide / 2, color="0.4", linestyle="--", linewidth=0.9, label=f"slope {order}")
        panel.set_xticks(sizes, [f"{size:.3g}" if size < 100 else f"{size:g}" for size in sizes])
        panel.set_xticks([], minor=True)
        label(panel, f"{engine}: {_REFINED[refined]}", "change over the strike")
        panel.legend(frameon=False, fontsize="x-small", ncols=2, loc="lower center", bbox_to_anchor=(0.4, 1))
    for unused in np.ravel(axes)[len(groups) :]:
        unused.set_visible(False)
    return axes
