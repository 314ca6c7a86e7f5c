"""This module makes new axes, and chooses the ranges and colours that the figures share."""

import io
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from numpy.typing import ArrayLike

from vi_heston.arrays import Array, spread_over
from vi_heston.errors import InputError
from vi_heston.results import Result, Surface

type Axes = Any


class PaperFigure(Figure):
    """This figure embeds TrueType fonts, since journals refuse Type 3, and shows itself in a notebook."""

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with mpl.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*args, **kwargs)

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png", dpi=110)
        return image.getvalue()


def new_axes(rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.4, 4.0), **subplot: Any) -> Axes:
    """Return axes on a figure of their own, which pyplot neither shows nor keeps."""
    return PaperFigure(figsize=size, layout="constrained", dpi=130).subplots(
        rows, columns, subplot_kw=subplot
    )


def label(axes: Axes, x: str, y: str) -> None:
    axes.set(xlabel=x, ylabel=y)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25, linewidth=0.5)


def shades(count: int) -> Array:
    return mpl.colormaps["viridis"](np.linspace(0.05, 0.85, count))


def listed(name: str, values: ArrayLike) -> Array:
    """Return the caller's choice of values in increasing order, and refuse an empty one."""
    if not np.size(values):
        raise InputError(f"{name} is empty, so there is nothing to draw.")
    return np.unique(np.asarray(values, float))


def some_of(values: Array, most: int) -> tuple[Array, str]:
    """Return up to so many of the values, spread evenly, and the words that say so if any are left out."""
    chosen = spread_over(values, most)
    return chosen, f"({len(chosen)} of {len(values)})" * (len(chosen) < len(values))


def surface_of(result: Result) -> Surface:
    if result.surface is None:
        raise InputError(f'engine "{result.problem.engine.name}" gives no surface to draw. Use engine "fem".')
    return result.surface


def spot_window(result: Result, widths: float) -> tuple[float, float]:
    """Return a range that covers the requested spots and `widths` standard deviations around the strike."""
    problem = result.problem
    # With no time left there is no spread, but still a payoff to show.
    reach = np.exp(widths * (problem.scales.spread(max(problem.at.variance), problem.option.maturity) or 0.1))
    strike = problem.option.strike
    low, high = np.clip(
        [min(strike / reach, 0.95 * min(problem.at.spot)), max(strike * reach, 1.05 * max(problem.at.spot))],
        *surface_of(result).spot_range,
    )
    return float(low), float(high)


def spot_axis(axes: Axes, low: float, high: float) -> None:
    """Set the spot axis, and make it logarithmic if a linear one would squeeze the strike against its side."""
    axes.set_xlim(low, high)
    if high > 20 * low:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if high < 300 * low else (1,)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")


def top_variance(result: Result) -> float:
    problem = result.problem
    return min(2.5 * problem.typical_variance or np.inf, surface_of(result).variance_range[1])
