"""Sweeps and batches."""

from typing import Any

import numpy as np

from vi_heston.plots.canvas import Axes, label, new_axes, shades

_MOST_CURVES = 8


def _curves(frame: Any, x: str, names: list[str], others: list[str], axes: Axes) -> None:
    """One colour for each combination of the `others` that differ, up to a few of them."""
    keys = [key for key in others if key != x and frame[key].astype(str).nunique() > 1]
    groups = (
        list(frame.groupby([frame[key].astype(str) for key in keys], sort=False)) if keys else [((), frame)]
    )
    groups = groups[:: -(-len(groups) // _MOST_CURVES) or 1]
    is_numeric = frame[x].dtype.kind in "fi"
    for (_, group), colour in zip(groups, shades(len(groups)), strict=True):
        group = group.sort_values(x) if is_numeric else group.astype({x: str})
        text = ", ".join(
            f"{value:g}" if isinstance(value := group[key].iloc[0], float) else str(value)[:24]
            for key in keys
        )
        for number, name in enumerate(names):
            style = {"color": colour, "marker": "o", "markersize": 3, "linestyle": "-" if is_numeric else ""}
            axes.errorbar(
                group[x], group[name], group["error"].fillna(0), label=None if number else text, **style
            )
    if keys and len(frame):
        title = ",\n".join(key.rpartition(".")[2] for key in keys)
        axes.legend(title=title, frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))


def sweep_curves(frame: Any, vary: list[str], axes: Axes = None) -> Axes:
    """A sweep's prices against its first varied key, or its boundaries against time, with their error bars.

    Args:
        frame: The sweep's `to_frame()`.
        vary: The keys that it varies.
        axes: The axes to draw on.

    Example:
        ```python
        plots.sweep_curves(study.to_frame(), list(study.vary))
        ```
    """
    axes = new_axes() if axes is None else axes
    places = [*vary, *(name for name in ("spot", "variance", "time", "short_rate") if name in frame)]
    if "price" in frame:
        _curves(frame.dropna(subset="price"), vary[0], ["price"], places, axes)
        label(axes, vary[0], "price")
        return axes
    edges = frame.dropna(subset="lower").replace({"lower": {0: np.nan}, "upper": {np.inf: np.nan}})
    x = "time" if edges["time"].nunique() > 1 else vary[0]
    _curves(edges, x, ["upper", "lower"], places, axes)
    label(axes, "time $t$ (years)" if x == "time" else x, "exercise boundary $b$")
    return axes
