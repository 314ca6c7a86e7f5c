"""This module plots a fitted model beside its quotes."""

from itertools import groupby

import numpy as np

from vi_heston.market.calibration import Calibration
from vi_heston.plots.canvas import Axes, label, new_axes

# A new figure has a panel for no more than this many expiries.
_MAX_EXPIRIES = 12
# Its panels are laid out in up to this many columns.
_COLUMNS = 3
_COLOURS = {"put": "#1f5fa8", "call": "#c8571b"}


def smiles(fit: Calibration, axes: Axes = None) -> Axes:
    """Plot quoted and fitted implied volatilities against the strike, in a panel for each of up to 12 expiries.

    Args:
        fit: What `calibrate` returned.
        axes: An array of axes, which also sets the number of panels.

    Example:
        ```python
        plots.smiles(fit)
        ```
    """
    rows = sorted(fit.quotes, key=lambda row: (row["maturity"], row["strike"]))
    expiries = [list(group) for _, group in groupby(rows, lambda row: row["maturity"])]
    count = min(len(expiries), _MAX_EXPIRIES if axes is None else np.size(axes))
    if axes is None:
        columns = min(count, _COLUMNS)
        height = -(-count // columns)
        axes = np.atleast_1d(new_axes(height, columns, (max(2.7 * columns, 4.5), 2.1 * height + 0.4)))
        for spare in axes.flat[count:]:
            spare.set_visible(False)
    for panel, index in zip(np.ravel(axes), np.linspace(0, len(expiries) - 1, count).round(), strict=False):
        expiry = expiries[int(index)]
        for kind, colour in _COLOURS.items():
            names = ("strike", "implied_volatility", "model_volatility")
            if own := [[row[name] for name in names] for row in expiry if row["type"] == kind]:
                strikes, quoted, fitted = np.array(own, float).T
                panel.plot(
                    strikes,
                    100 * quoted,
                    "o",
                    color=colour,
                    markersize=2.5,
                    alpha=0.55,
                    label=f"{kind} quotes",
                )
                panel.plot(strikes, 100 * fitted, color=colour, linewidth=1.1, label=f"{kind} model")
        # The axis is capped, because one stale quote would squash the rest.
        top = 160 * max(row["model_volatility"] or 0 for row in expiry)
        if panel.get_ylim()[1] > top > 100 * np.median([row["implied_volatility"] for row in expiry]):
            panel.set_ylim(90 * min(row["implied_volatility"] for row in expiry), top)
        panel.set_title(expiry[0]["expiry"] or f"maturity {expiry[0]['maturity']:.3g}", fontsize="medium")
        label(panel, "strike", "volatility (%)")
    np.ravel(axes)[0].legend(frameon=False, fontsize="x-small")
    return axes
