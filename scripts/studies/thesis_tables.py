"""Regenerates docs/thesis-tables.md and its figures: the thesis's chapter 3, beside our own numbers."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from vi_heston import Point, Problem, solve
from vi_heston.plots.canvas import label, new_axes

ROOT = Path(__file__).parents[2]
ENTRIES = {e["name"]: e for e in json.loads((ROOT / "tests/reference/thesis_tables.json").read_text())}
PRINTED_RATIOS = {
    200: [1.919250, 1.961063, 1.894156, 2.299666, 2.109026],
    400: [2.172836, 2.209762, 2.556021, 1.673541, 1.996332],
    800: [1.544849, 1.851932, 1.463712, 2.935697, 2.106880],
}
BENCHMARKS = {"fourier": "Fourier", "psor": "PSOR", "method_of_lines": "lines", "monte_carlo": "Monte Carlo"}
SMILE_ENGINES = {
    "Fourier": {"name": "fourier"},
    "tree, 50 steps, dx = 0.005": {"name": "tree", "steps": 50, "dx": 0.005},
    "Monte Carlo, 50 steps, 50,000 paths": {"name": "mc", "scheme": "hybrid", "steps": 50, "paths": 50_000},
}

INTRODUCTION = """# The thesis's tables

Chapter 3 of G. Terenzi, *Option prices in stochastic volatility models* (2018), recomputed with the
[tree engine](tree.md). `python scripts/studies/thesis_tables.py` writes this page and its figures.

Every option is a call with strike 100. The rate is 0.03, the yield 0.05, the variance and `theta` 0.04, and
`kappa` 2. Merton jumps have intensity 5, mean -0.005 and standard deviation 0.1. The Hull-White rate has
`kappa` 1 and `sigma` 0.2. Each table gives the other parameters.
"""
DIFFERENCES = """The gaps fall about as `dx` squared, down to the rounding of the printed prices: the two
programs differ only in how they treat the log spot. Ours averages the payoff over each cell, interpolates
shifts with cubics, and prices all five spots on one grid.
"""
RATIOS = """## Convergence ratios

(P(N/2) - P(N/4)) / (P(N) - P(N/2)) for `bates-american-rho-neg` with N steps and `dx` = 0.0025, with the
printed values in brackets. A scheme of order 1 gives 2. The price differences are below 1e-3, so errors of
1e-5 are enough to scatter the ratios.
"""
SMILES = """## Smiles

Implied volatilities of `bates-european-rho-neg` at spot 100, with the thesis's settings for each engine. The
bars are Monte Carlo's 95% intervals. The thesis gives these two figures without numbers.

![Implied volatility against moneyness](figures/thesis-smile-moneyness.png)

![Implied volatility against maturity](figures/thesis-smile-maturity.png)
"""
PRICES = """## Prices

`python scripts/studies/thesis_tables.py` also prints every table, with the thesis's values in brackets. The
thesis's American Monte Carlo benchmarks exercise on finitely many dates, so they lie below the true price.
"""


def problem_of(entry: dict[str, Any], **engine: Any) -> Problem:
    return Problem(model=entry["model"], option=entry["option"], at=entry["at"], engine=engine)


def tree_prices(entry: dict[str, Any], steps: int, dx: float) -> np.ndarray:
    return np.array(
        [point.price for point in solve(problem_of(entry, name="tree", steps=steps, dx=dx)).points]
    )


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    lines = (header, ["---"] * len(header), *rows)
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def price_table(entry: dict[str, Any]) -> tuple[str, list[float]]:
    """One table of the thesis, and its largest gap for each dx."""
    model, points, rows, gaps = entry["model"], entry["points"], [], [0.0] * len(entry["dx"])
    for steps in (50, 100):
        for index, dx in enumerate(entry["dx"]):
            ours, printed = tree_prices(entry, steps, dx), [p[f"tree_{steps}_steps"][index] for p in points]
            gaps[index] = max(gaps[index], np.abs(ours - printed).max())
            cells = (f"{a:.4f} ({b:.4f})" for a, b in zip(ours, printed, strict=True))
            rows.append([f"{steps} steps, {dx}", *cells])
    refined = solve(problem_of(entry, name="tree", tol=2e-5)).points
    rows.append(["refined", *(f"{point.price:.4f} ± {point.error:.4f}" for point in refined)])
    for key, name in BENCHMARKS.items():
        if key in points[0]:
            widths = (f" ± {p[f'{key}_half_width']}" if key == "monte_carlo" else "" for p in points)
            rows.append([name, *(f"({p[key]:.4f}{width})" for p, width in zip(points, widths, strict=True))])
    caption = f"Maturity {entry['option']['maturity']}, `sigma` {model['sigma']}, `rho` {model['rho']}"
    if "short_rate" in model:
        caption += f", correlation of spot and rate {model['short_rate']['rho']}"
    body = table(["steps, `dx`", *(f"spot {p['spot']}" for p in points)], rows)
    return f"### {entry['name']}\n\n{caption}.\n\n{body}", gaps


def ratio_table() -> str:
    entry = ENTRIES["bates-american-rho-neg"]
    prices = {steps: tree_prices(entry, steps, 0.0025) for steps in (50, 100, 200, 400, 800)}
    rows = []
    for n, printed in PRINTED_RATIOS.items():
        ratios = (prices[n // 2] - prices[n // 4]) / (prices[n] - prices[n // 2])
        rows.append([n, *(f"{a:.2f} ({b:.2f})" for a, b in zip(ratios, printed, strict=True))])
    return table(["N", *(f"spot {spot}" for spot in entry["at"]["spot"])], rows)


def volatility_error(problem: Problem, point: Point) -> float:
    """The price's error over Black-Scholes's vega."""
    model, option = problem.model, problem.option
    width = point.implied_volatility * np.sqrt(option.maturity)
    d = (
        np.log(point.spot / option.strike) + (model.rate - model.dividend) * option.maturity
    ) / width + width / 2
    vega = (
        point.spot
        * np.exp(-model.dividend * option.maturity - d * d / 2)
        * np.sqrt(option.maturity / 2 / np.pi)
    )
    return (point.error or 0.0) / vega


def draw_smile(name: str, key: str, values: np.ndarray, unit: float, axis_label: str) -> list[str]:
    """Draws one figure, and returns the largest gaps from Fourier."""
    axes, curves = new_axes(), []
    for (legend, engine), style in zip(SMILE_ENGINES.items(), ("k-", "C0o", "C1."), strict=True):
        base = problem_of(ENTRIES["bates-european-rho-neg"], **engine).replace({"at.spot": 100})
        problems = [base.replace({key: value * unit}) for value in values.tolist()]
        points = [solve(problem).points[0] for problem in problems]
        curves.append(100 * np.array([point.implied_volatility for point in points]))
        bars = (
            100 * np.array(list(map(volatility_error, problems, points))) if engine["name"] == "mc" else None
        )
        axes.errorbar(values, curves[-1], bars, fmt=style, fillstyle="none", linewidth=1, label=legend)
    label(axes, axis_label, "implied volatility (%)")
    axes.legend(frameon=False)
    axes.figure.savefig(ROOT / f"docs/figures/thesis-smile-{name}.png", dpi=130)
    return [name, *(f"{np.abs(curve - curves[0]).max():.3f}" for curve in curves[1:])]


def main() -> None:
    (ROOT / "docs/figures").mkdir(exist_ok=True)
    tables, gaps = zip(*map(price_table, ENTRIES.values()), strict=True)
    summary = [
        [name, *(f"{gap:.1e} at {dx}" for gap, dx in zip(row, ENTRIES[name]["dx"], strict=True))]
        for name, row in zip(ENTRIES, gaps, strict=True)
    ]
    smiles = [
        draw_smile("moneyness", "option.strike", np.linspace(0.7, 1.3, 13), 100, "strike / spot"),
        draw_smile(
            "maturity", "option.maturity", np.array([0.1, *np.arange(1, 13) / 4]), 1, "maturity (years)"
        ),
    ]
    sections = [
        INTRODUCTION,
        "## Largest gap from the printed prices\n\nOver five spots, at 50 and 100 steps, for each `dx`.\n",
        table(["table", "first `dx`", "second", "third", "fourth"], summary),
        DIFFERENCES,
        RATIOS,
        ratio_table(),
        SMILES,
        table(["largest gap from Fourier, in points of volatility", "tree", "Monte Carlo"], smiles),
        PRICES,
    ]
    print(*tables, sep="\n")
    (ROOT / "docs/thesis-tables.md").write_text("\n".join(sections), encoding="utf-8")


if __name__ == "__main__":
    main()
