"""This module plots a fitted model beside its quotes."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from itertools import groupby
from typing import Any

import numpy as np

from vi_heston.arrays import Array
from vi_heston.errors import InputError
from vi_heston.market.calibration import Calibration
from vi_heston.market.quotes import Quote, with_volatilities
from vi_heston.plots.canvas import Axes, label, new_axes

# A new figure has a panel for no more than this many expiries, unless the caller chooses them.
_MAX_EXPIRIES = 24
# Its panels are laid out in up to this many columns.
_COLUMNS = 3
_COLOURS = {"put": "#1f5fa8", "call": "#c8571b"}
# A maturity that the caller names may be off by this share.
_ROUNDING = 0.005

type Rows = list[Mapping[str, Any]]


def _name(expiry: Rows) -> str:
    return str(expiry[0]["expiry"] or f"maturity {expiry[0]['maturity']:.3g}")


def _chosen(every: list[Rows], wanted: Iterable[str | date | float]) -> list[Rows]:
    """Return the expiries with these dates, or these maturities in years."""
    chosen = []
    for one in wanted:
        if isinstance(one, int | float):
            nearest = min(every, key=lambda rows: abs(rows[0]["maturity"] - one))
            found = nearest if abs(nearest[0]["maturity"] - one) <= _ROUNDING * one else None
        else:
            found = next((rows for rows in every if rows[0]["expiry"] == str(one)[:10]), None)
        if found is None:
            raise InputError(f"the fit has no expiry {one}. It has: {', '.join(map(_name, every))}.")
        chosen.append(found)
    return chosen


def _quoted_range(fit: Calibration, rows: Rows) -> Array:
    """Return the volatilities of the bids and the asks. A bid without one counts as 0, and a missing ask as NaN."""
    ends = np.full((2, len(rows)), np.nan)
    for side, name in enumerate(("bid", "ask")):
        places = [place for place, row in enumerate(rows) if row[name] and row["ask"]]
        quotes = [
            Quote(
                **{key: rows[place][key] for key in ("type", "strike", "maturity", "exercise")},
                price=rows[place][name],
            )
            for place in places
        ]
        ends[side, places] = [
            quote.implied_volatility or np.nan for quote in with_volatilities(quotes, fit.problem)
        ]
    ends[0] = np.where(np.isnan(ends[1]), np.nan, np.nan_to_num(ends[0]))
    return ends


def _strip_below(panel: Axes) -> Axes:
    """Return new axes under a panel, which gives up the room for them."""
    if (place := panel.get_subplotspec()) is None:
        return panel.inset_axes([0, -0.45, 1, 0.35], sharex=panel)
    halves = place.subgridspec(2, 1, height_ratios=[5, 2], hspace=0)
    panel.set_subplotspec(halves[0])
    return panel.figure.add_subplot(halves[1], sharex=panel)


def _draw_bars(axes: Axes, strikes: Array, ends: Array, colour: str) -> None:
    """Draw the ranges from bid to ask. They set no limits, since one wide quote would squash the rest."""
    limits = axes.dataLim.frozen()
    axes.vlines(strikes, *ends, color=colour, alpha=0.35, linewidth=1.2, zorder=1)
    axes.dataLim.set(limits)


def _draw_expiry(fit: Calibration, rows: Rows, panel: Axes) -> None:
    """Draw one smile, and under it the model's volatility less the quoted one. The bars reach from bid to ask."""
    strip = _strip_below(panel)
    strip.axhline(0, color="0.3", linewidth=0.6)
    half_spreads = []
    for kind, colour in _COLOURS.items():
        if own := [row for row in rows if row["type"] == kind]:
            names = ("strike", "implied_volatility", "model_volatility")
            strikes, quoted, fitted = np.array([[row[name] for name in names] for row in own], float).T
            ends = _quoted_range(fit, own)
            dots = {"color": colour, "markersize": 2.5}
            panel.plot(strikes, 100 * quoted, "o", alpha=0.55, label=f"{kind} quotes", **dots)
            panel.plot(strikes, 100 * fitted, color=colour, linewidth=1.1, label=f"{kind} model")
            strip.plot(strikes, 100 * (fitted - quoted), "o", **dots)
            _draw_bars(panel, strikes, 100 * ends, colour)
            _draw_bars(strip, strikes, 100 * (ends - quoted), colour)
            half_spreads += [half for half in 100 * (ends[1] - quoted) if np.isfinite(half)]
    usual = 1.3 * np.median(half_spreads) if half_spreads else 0
    strip.set_ylim(np.array([-1, 1]) * max(*np.abs(strip.get_ylim()), usual))
    # The axis is capped, because one stale quote would squash the rest.
    quoted = 100 * np.array([row["implied_volatility"] for row in rows])
    top = 160 * max(row["model_volatility"] or 0 for row in rows)
    hidden = np.count_nonzero(quoted > top) if panel.get_ylim()[1] > top > np.median(quoted) else 0
    if hidden:
        panel.set_ylim(0.9 * quoted.min(), top)
    panel.set_title(_name(rows) + f" ({hidden} above the axis)" * bool(hidden), fontsize="medium")
    label(panel, "", "volatility (%)")
    panel.tick_params(labelbottom=False)
    label(strip, "strike", "residual")


def smiles(
    fit: Calibration, axes: Axes = None, *, expiries: Sequence[str | date | float] | None = None
) -> Axes:
    """Plot quoted and fitted implied volatilities against the strike, with a panel of residuals under each expiry.

    A bar reaches from the bid's volatility to the ask's. A residual is the model's volatility less the quoted one, in
    percentage points.

    Args:
        fit: What `calibrate` returned.
        axes: An array of axes, which also sets the number of panels.
        expiries: The dates or the maturities to draw, by default all. If not all find room, the figure says so.

    Example:
        ```python
        plots.smiles(fit)
        ```
    """
    rows = sorted(fit.quotes, key=lambda row: (row["maturity"], row["strike"]))
    every: list[Rows] = [list(group) for _, group in groupby(rows, lambda row: row["maturity"])]
    listed = [expiries] if isinstance(expiries, str | date | int | float) else expiries
    wanted = every if listed is None else _chosen(every, listed)
    if not wanted:
        raise InputError("expiries is empty, so there is nothing to draw.")
    count = min(
        len(wanted),
        np.size(axes) if axes is not None else len(wanted) if expiries is not None else _MAX_EXPIRIES,
    )
    if axes is None:
        columns = min(count, _COLUMNS)
        height = -(-count // columns)
        axes = np.atleast_1d(new_axes(height, columns, (max(2.9 * columns, 4.5), 3.0 * height + 0.3)))
        for spare in axes.flat[count:]:
            spare.set_visible(False)
    panels = np.ravel(axes)
    for panel, index in zip(panels, np.linspace(0, len(wanted) - 1, count).round(), strict=False):
        _draw_expiry(fit, wanted[int(index)], panel)
    note = f"{count} of {len(wanted)} expiries" if count < len(wanted) else None
    panels[0].legend(frameon=False, fontsize="x-small", title=note, title_fontsize="x-small")
    return axes
