"""This module plots sweeps."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from vi_heston.analysis.studies.sweep import Sweep
from vi_heston.plots.canvas import Axes, label, new_axes, shades

# A sweep with more curves than this is thinned out.
_MAX_CURVES = 8
# A label with more characters than this is shortened.
_MAX_LABEL_LENGTH = 40


def _text(value: Any) -> str:
    if value is None or value != value:
        return "none"
    return f"{value:g}" if isinstance(value, float) else str(value)


def _shown(text: str) -> str:
    """Cut the middle out of a long text, and keep matplotlib from reading dollar signs as mathematics."""
    short = (
        text
        if len(text) <= _MAX_LABEL_LENGTH
        else f"{text[: _MAX_LABEL_LENGTH // 4]}...{text[-3 * _MAX_LABEL_LENGTH // 4 :]}"
    )
    return short.replace("$", r"\$")


def _curves(frame: Any, x: str, names: list[str], others: list[str], is_joined: bool, axes: Axes) -> None:
    """Draw the columns `names` against `x`, in one colour for each combination of the `others` that differ.

    Only a few of the combinations are drawn if there are many.
    """
    keys = [key for key in others if key != x and frame[key].map(_text).nunique() > 1]
    every = (
        list(frame.groupby([frame[key].map(_text) for key in keys], sort=False)) if keys else [((), frame)]
    )
    groups = every[:: -(-len(every) // _MAX_CURVES) or 1]
    is_numeric = frame[x].dtype.kind in "fi" and frame[x].notna().all()
    places = {text: place for place, text in enumerate(dict.fromkeys(frame[x].map(_text)))}
    handles = {}
    for (texts, group), colour in zip(groups, shades(len(groups)), strict=True):
        group = group.sort_values(x) if is_numeric else group.assign(**{x: group[x].map(_text).map(places)})
        style = {
            "color": colour,
            "marker": "o",
            "markersize": 3,
            "linestyle": "-" * (is_numeric and is_joined),
        }
        for name in names:
            handles[texts] = axes.errorbar(group[x], group[name], group["error"].fillna(0), **style)
    if not is_numeric:
        axes.set_xticks(list(places.values()), list(map(_shown, places)))
    if keys and len(frame):
        title = ",\n".join(key.rpartition(".")[2] for key in keys)
        title += f"\n({len(groups)} of {len(every)} curves)" * (len(groups) < len(every))
        placement = {"frameon": False, "loc": "center left", "bbox_to_anchor": (1, 0.5)}
        # The labels are set afterwards, since a legend leaves out any that starts with an underscore.
        legend = axes.legend(list(handles.values()), [" "] * len(handles), title=title, **placement)
        for entry, texts in zip(legend.get_texts(), handles, strict=True):
            entry.set_text(", ".join(map(_shown, texts)))


def draw_sweep(frame: Any, vary: Sequence[str], tables: Mapping[str, Any], axes: Axes = None) -> Axes:
    """Plot a sweep from its data frame, its varied keys and the tables of its problem."""
    axes = new_axes() if axes is None else axes
    has_prices = "price" in frame
    axes_of_points = ("spot", "variance", "time", "short_rate", *tables["at"].get("factors", ()))
    places = [*vary, *(name for name in axes_of_points if name in frame)]
    drawn = frame.dropna(subset="time")
    if missing := frame["case"].nunique() - drawn["case"].nunique():
        reason = "no price" if has_prices else "no exercise, or no solution"
        axes.set_title(
            f"Not drawn: {missing} of {frame['case'].nunique()} cases, with {reason}", fontsize="small"
        )
    if has_prices:
        _curves(drawn, vary[0], ["price"], places, True, axes)
        label(axes, vary[0], "price")
        return axes
    has_dates = tables["option"]["exercise"] != "american" or "cash_dividends" in tables["model"]
    has_dates |= not {"option.exercise", "model.cash_dividends"}.isdisjoint(vary)
    x = "time" if drawn["time"].nunique() > 1 else vary[0]
    edges = drawn.replace({"lower": {0: np.nan}, "upper": {np.inf: np.nan}})
    _curves(edges, x, ["upper", "lower"], places, x != "time" or not has_dates, axes)
    has_lower, has_upper = edges[["lower", "upper"]].notna().any()
    side = "between a case's edges" if has_lower and has_upper else "above" if has_lower else "below"
    label(axes, "time $t$ (years)" if x == "time" else x, f"exercise boundary $b$ (exercise {side})")
    return axes


def sweep_curves(study: Sweep, axes: Axes = None) -> Axes:
    """Plot a sweep's prices against its first varied key, or its boundaries against time, with error bars.

    Args:
        study: What `sweep` returned.
        axes: The matplotlib axes to draw on, by default new ones.

    Example:
        ```python
        plots.sweep_curves(vi_heston.sweep(problem, {"model.rho": [-0.5, 0]}))
        ```
    """
    return draw_sweep(study.to_frame(), list(study.vary), study.problem.to_dict(), axes)
