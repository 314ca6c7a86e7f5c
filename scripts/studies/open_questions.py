"""Regenerates the tables in docs/open-questions.md, and the README's picture."""

import re
from pathlib import Path

import numpy as np

import vi_heston

DOCS = Path(__file__).parents[2] / "docs"
# The case feller-violated, with sigma chosen to give each beta.
BETAS = (0.1, 0.5, 2.0)
GRIDS = ((96, 32, 32), (192, 64, 64), (384, 128, 128))
VARIANCE, STRIKE, MATURITY = 0.0348, 100, 0.25


def solve(beta: float, grid: tuple[int, int, int]) -> vi_heston.Boundary:
    changes = {
        "model.sigma": np.sqrt(2 * 1.15 * 0.0348 / beta),
        "at.time": MATURITY * (1 - np.linspace(1, 0, grid[2] // 4, endpoint=False) ** 1.75),
        "at.variance": VARIANCE,
        "engine": {"cells": grid[:2], "steps": grid[2], "estimate_error": False},
    }
    return vi_heston.boundary(vi_heston.load("feller-violated", changes))


def variance_gap(boundary: vi_heston.Boundary) -> float:
    """The root mean square over the first half of the life, relative to du/dy at the strike."""
    gaps = [fit.variance_gap for fit in boundary.smooth_fit if fit.time < MATURITY / 2]
    scale = boundary.result.at(STRIKE, VARIANCE).vega / (2 * np.sqrt(VARIANCE))
    return float(np.sqrt(np.mean(np.square(gaps))) / scale)


def largest_step(boundary: vi_heston.Boundary) -> float:
    """Between neighbouring kept times, up to three quarters of the life."""
    times = boundary.times[boundary.times < 0.75 * MATURITY]
    return float(np.abs(np.diff(boundary(times, VARIANCE))).max() / STRIKE)


def exponent(boundary: vi_heston.Boundary, spot: float, low: float, high: float) -> float:
    """The slope of log (u(y) - u(0)) against log y."""
    prices = boundary.result.surface.evaluate(spot, [0, low, high]).price
    return float(np.log((prices[2] - prices[0]) / (prices[1] - prices[0])) / np.log(high / low))


def table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join("| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows))


def under_refinement(solved: dict, measure) -> str:
    rows = []
    for beta, runs in solved.items():
        values = [measure(run) for run in runs]
        rows.append(
            [f"{beta:g}", *(f"{value:.4f}" for value in values), f"{np.log2(values[0] / values[-1]) / 2:.2f}"]
        )
    return table(["beta", *(" x ".join(map(str, grid)) for grid in GRIDS), "order"], rows)


def at_zero_variance(solved: dict) -> str:
    rows, ranges = [], ((3e-3, 1e-2), (1e-3, 3e-3), (3e-4, 1e-3))
    for beta, runs in solved.items():
        for place, spots in (("101", [101.0] * 2), ("b(0, 0)", [float(run(0, 0)) for run in runs[1:]])):
            cells = [
                " / ".join(f"{exponent(run, s, *pair):.2f}" for run, s in zip(runs[1:], spots, strict=True))
                for pair in ranges
            ]
            rows.append([f"{beta:g}", place, *cells])
    return table(["beta", "spot", *(f"y from {low:g} to {high:g}" for low, high in ranges)], rows)


def main() -> None:
    solved = {beta: [solve(beta, grid) for grid in GRIDS] for beta in BETAS}
    tables = iter(
        [
            under_refinement(solved, variance_gap),
            under_refinement(solved, largest_step),
            at_zero_variance(solved),
        ]
    )
    page = DOCS / "open-questions.md"
    page.write_text(re.sub(r"(?m)(^\|.*\n)+", lambda _: next(tables) + "\n", page.read_text()))


if __name__ == "__main__":
    main()
