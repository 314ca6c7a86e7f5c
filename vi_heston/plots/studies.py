"""This module plots sweeps."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from vi_heston.analysis.studies.sweep import Sweep
from vi_heston.arrays import spread_over
from vi_heston.errors import InputError
from vi_heston.plots.canvas import Axes, label, new_axes, shades
from vi_heston.plots.time_axis import label_time

# A new figure has at most so many panels, in up to the next number of columns.
_MAX_PANELS = 24
_COLUMNS = 4
# A legend has at most so many entries.
_MAX_ENTRIES = 12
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


def _short(key: str) -> str:
    return key.rpartition(".")[2]


def _groups(frame: Any, keys: Sequence[str]) -> dict[tuple[str, ...], Any]:
    """Split the rows by the texts of their values under the keys, in the order in which those first appear."""
    return (
        dict(list(frame.groupby([frame[key].map(_text) for key in keys], sort=False)))
        if keys
        else {(): frame}
    )


def _chosen(frame: Any, where: Mapping[str, Any], keys: Sequence[str]) -> Any:
    """Return the rows that have one of the wanted values under each key."""
    is_chosen = np.ones(len(frame), dtype=bool)
    for key, wanted in where.items():
        if key not in keys:
            raise InputError(f"where has the key {key!r}, which is none of: {', '.join(keys)}.")
        texts = frame[key].map(_text)
        listed = [
            _text(value) for value in (wanted if isinstance(wanted, list | tuple | np.ndarray) else [wanted])
        ]
        if missing := [text for text in listed if text not in set(texts)]:
            raise InputError(
                f"{key} = {missing[0]} is not in the sweep, which has {', '.join(dict.fromkeys(texts))}."
            )
        is_chosen &= texts.isin(listed).to_numpy()
    return frame[is_chosen]


class _Painter:
    """Draws one curve after the other against the column `x`: prices, or the edges of exercise regions."""

    def __init__(self, frame: Any, x: str, is_joined: bool) -> None:
        self.x = x
        self.names = ["price"] if "price" in frame else ["upper", "lower"]
        is_numeric = frame[x].dtype.kind in "fi" and frame[x].notna().all()
        self.places = (
            None
            if is_numeric
            else {text: place for place, text in enumerate(dict.fromkeys(frame[x].map(_text)))}
        )
        self.is_joined = bool(is_joined and is_numeric)

    def draw(self, axes: Axes, rows: Any, colour: Any) -> None:
        """Draw a curve in time as a line in its band, and any other with markers and bars."""
        x = self.x
        rows = (
            rows.sort_values(x)
            if self.places is None
            else rows.assign(**{x: rows[x].map(_text).map(self.places)})
        )
        for _, own in rows.groupby(rows.groupby(x).cumcount() if "region" not in rows else "region"):
            errors = own["error"].fillna(0)
            for values in (own[name] for name in self.names if own[name].notna().any()):
                if x == "time" and self.is_joined:
                    axes.plot(own[x], values, color=colour, linewidth=1.4)
                    axes.fill_between(
                        own[x], values - errors, values + errors, color=colour, alpha=0.25, linewidth=0
                    )
                else:
                    style = {"marker": "o", "markersize": 3, "linestyle": "-" * self.is_joined}
                    axes.errorbar(own[x], values, errors, color=colour, **style)
        if self.places is not None:
            axes.set_xticks(list(self.places.values()), list(map(_shown, self.places)))


def _legend(axes: Axes, colours: Mapping[tuple[str, ...], Any], keys: Sequence[str]) -> None:
    """Name the colours beside the axes. Of many, which run evenly through the colour map, it names some and says so."""
    from matplotlib.lines import Line2D

    every = list(colours)
    named = [every[index] for index in spread_over(np.arange(len(every)), _MAX_ENTRIES)]
    title = ",\n".join(map(_short, keys)) + f"\n(all {len(every)} curves,\n{len(named)} named)" * (
        len(named) < len(every)
    )
    handles = [Line2D([], [], color=colours[texts], linewidth=2) for texts in named]
    # The labels are set afterwards, since a legend leaves out any that starts with an underscore.
    legend = axes.legend(
        handles, [" "] * len(named), title=title, frameon=False, loc="center left", bbox_to_anchor=(1, 0.5)
    )
    for entry, texts in zip(legend.get_texts(), named, strict=True):
        entry.set_text(", ".join(map(_shown, texts)))


def _new_panels(count: int, last_key_values: int, shares_scale: bool) -> tuple[list[Axes], int]:
    """Return so many new panels and their number of columns, which follows the last key where it can."""
    if count <= 1:
        return [new_axes()], 1
    columns = last_key_values if 1 < last_key_values <= _COLUMNS else min(count, 3)
    rows = -(-count // columns)
    panels = np.ravel(new_axes(rows, columns, (3.0 * columns + 1.2, 2.5 * rows + 0.4))).tolist()
    for panel in panels[1:count] if shares_scale else ():
        panel.sharey(panels[0])
    for spare in panels[count:]:
        spare.set_visible(False)
    return panels[:count], columns


def _boundary_label(edges: Any) -> str:
    has_lower, has_upper = edges[["lower", "upper"]].notna().any()
    side = "between edges" if has_lower and has_upper else "above" if has_lower else "below"
    return f"boundary $b$ (exercise {side})"


def draw_sweep(
    frame: Any,
    vary: Sequence[str],
    tables: Mapping[str, Any],
    curves: Any = None,
    axes: Axes = None,
    where: Mapping[str, Any] | None = None,
    colour: str | None = None,
) -> Axes:
    """Plot a sweep from its data frame, its varied keys, the tables of its problem, and any frame of its curves."""
    import pandas

    has_prices = "price" in frame
    points = ("spot", "variance", "time", "short_rate", *tables["at"].get("factors", ()))
    places = [*vary, *(name for name in points if name in frame)]
    where = where or {}
    frame = _chosen(frame, {key: value for key, value in where.items() if key in vary}, places)
    drawn = frame.dropna(subset="time")
    notes = []
    if missing := frame["case"].nunique() - drawn["case"].nunique():
        reason = "no price" if has_prices else "no exercise, or no solution"
        notes.append(f"Not drawn: {missing} of {frame['case'].nunique()} cases, with {reason}")
    of_points = {key: value for key, value in where.items() if key not in vary}
    drawn = _chosen(drawn, of_points, places)
    x = "time" if not has_prices and drawn.groupby("case")["time"].nunique().max() > 1 else vary[0]
    if x == "time" and curves is not None and len(curves) and "time" not in where:
        settings = drawn[["case", *vary]].drop_duplicates("case")
        whole = settings.merge(curves, on="case")
        whole = _chosen(whole, of_points, places) if len(whole) else whole
        rest = drawn[~drawn["case"].isin(whole["case"])]
        rest = rest.assign(
            region=rest.groupby(["case", *(name for name in points if name in rest)], dropna=False).cumcount()
        )
        drawn = pandas.concat([own for own in (whole, rest) if len(own)]).sort_values("case", kind="stable")
    if not has_prices:
        drawn = drawn.replace({"lower": {0: np.nan}, "upper": {np.inf: np.nan}})
    has_dates = tables["option"]["exercise"] != "american" or "cash_dividends" in tables["model"]
    has_dates |= not {"option.exercise", "model.cash_dividends"}.isdisjoint(vary)
    painter = _Painter(drawn, x, x != "time" or not has_dates)

    # A varied key of `at` repeats a column of the points.
    keys = [
        key for key in places if key != x and f"at.{key}" not in vary and drawn[key].map(_text).nunique() > 1
    ]
    if colour is not None and colour not in keys:
        raise InputError(
            f"colour = {colour!r} is none of the keys that tell the curves apart: {', '.join(keys)}."
        )
    first = colour or next(iter(keys), None)
    is_one_panel = axes is not None and np.size(axes) == 1
    in_colour = keys if is_one_panel else [key for key in keys if key == first]
    in_panels = [key for key in keys if key not in in_colour]
    parts = list(_groups(drawn, in_panels).items()) or [((), drawn)]
    room = _MAX_PANELS if axes is None else np.size(axes)
    if len(parts) > room:
        notes.append(f"Not drawn: {len(parts) - room} of {len(parts)} panels; `where` chooses others")
    parts = parts[:room]
    last_values = drawn[in_panels[-1]].map(_text).nunique() if in_panels else 1
    panels, columns = (
        _new_panels(len(parts), last_values, not has_prices)
        if axes is None
        else (np.ravel(axes).tolist(), len(parts))
    )
    main = panels[min(columns, len(parts)) - 1]
    every = list(_groups(drawn, in_colour))
    colours = dict(zip(every, shades(len(every)), strict=True))
    for panel, (texts, part) in zip(panels, parts, strict=False):
        for own, rows in _groups(part, in_colour).items():
            painter.draw(panel, rows, colours[own])
        label(panel, x, "price" if has_prices else _boundary_label(part))
        if x == "time":
            label_time(
                panel.xaxis,
                None if "at.date" in vary else tables["at"].get("date"),
                tables["at"].get("day_count"),
                most_ticks=4 if in_panels else 6,
            )
        settings = (f"{_short(key)} = {_shown(text)}" for key, text in zip(in_panels, texts, strict=True))
        panel.set_title(
            "\n".join(filter(None, [*notes * (panel is main), ", ".join(settings)])), fontsize="small"
        )
    if in_colour and len(drawn):
        _legend(main, colours, in_colour)
    return main if axes is None else axes


def sweep_curves(
    study: Sweep, axes: Axes = None, *, where: Mapping[str, Any] | None = None, colour: str | None = None
) -> Axes:
    """Plot a sweep's prices against its first varied key, or its boundaries against time, with their errors.

    One key sets the colour, and each combination of the others gets a panel. Without `axes` it returns the panel
    with the legend, whose `figure` has them all.

    Args:
        study: What `sweep` returned.
        axes: The matplotlib axes to draw on, by default new ones. Single axes get every curve.
        where: The value or the values to draw, by a varied key or by "spot", "variance", "time" or a factor's name.
        colour: The key that sets the colour, by default the first that tells curves apart.

    Example:
        ```python
        plots.sweep_curves(vi_heston.sweep(problem, {"model.rho": [-0.5, 0]}), where={"spot": 100})
        ```
    """
    import pandas

    curves = pandas.DataFrame(list(study.curves)).astype(float) if study.curves else None
    return draw_sweep(
        study.to_frame(), list(study.vary), study.problem.to_dict(), curves, axes, where, colour
    )
