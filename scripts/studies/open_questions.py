"""Regenerates the tables in docs/open-questions.md. It takes about ten minutes on one core, and 2 GB."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

import vi_heston
from vi_heston import Boundary, Problem

PAGE = Path(__file__).parents[2] / "docs" / "open-questions.md"
# The case feller-violated, with sigma chosen to give each beta.
BETAS = (0.1, 0.5, 2.0)
KAPPA, THETA, STRIKE, MATURITY = 1.15, 0.0348, 100, 0.25
GRIDS = ((432, 144, 32), (864, 288, 64), (1728, 576, 128))
GAP_VARIANCES = (THETA, THETA / 10, THETA / 50, 0.0)
EXPONENT_RANGES = ((3e-3, 1e-2), (1e-3, 3e-3), (3e-4, 1e-3))
TIMES_LEFT = 10.0 ** -np.arange(2, 7)
TIMES_LEFT_AT_ZERO = TIMES_LEFT[:3]


class Measures(NamedTuple):
    """Holds the table cells from one grid, so that its solution need not be kept."""

    gaps: list[str]
    largest_move: str
    largest_jump: str
    exponents: dict[str, list[str]]


def with_bar(value: float, error: float, digits: int) -> str:
    return f"{value:.{digits}f} ± {max(error, 10.0**-digits):.{digits}f}"


def problem_for(beta: float, changes: dict) -> Problem:
    return vi_heston.load("feller-violated", {"model.sigma": np.sqrt(2 * KAPPA * THETA / beta), **changes})


def variance_gap(boundary: Boundary, variance: float) -> str:
    """Return the gap in du/dy and its resolution over du/dy at the strike, as root mean squares over half the life."""
    fits = [fit for fit in boundary.smooth_fit if fit.variance == variance and fit.time < MATURITY / 2]
    fits = [fit for fit in fits if fit.variance_gap is not None]
    if not fits:
        return "-"
    gap, resolution = np.sqrt(
        np.mean(np.square([(fit.variance_gap, fit.variance_resolution) for fit in fits]), axis=0)
    )
    scale = boundary.result.at(STRIKE, THETA).vega / (2 * np.sqrt(THETA))
    return with_bar(gap / scale, resolution / scale, 3)


def moves(boundary: Boundary) -> tuple[str, str]:
    """Return the largest move between neighbouring times, and the largest jump that could hide in one.

    A jump J between the middle two of six even times changes their fifth difference by 6 J. The times are even in
    (T - t)^(1 / 1.75).
    """
    times = boundary.times[boundary.times < 0.75 * MATURITY]
    spots, errors = 1e4 * boundary(times, THETA) / STRIKE, 1e4 * boundary.error(times, THETA) / STRIKE
    largest = int(np.argmax(np.abs(np.diff(spots))))
    move = with_bar(abs(np.diff(spots)[largest]), errors[largest : largest + 2].sum(), 1)
    return move, with_bar(np.abs(np.diff(spots, 5)).max(initial=0) / 6, 2 * errors.max(), 1)


def exponent(boundary: Boundary, spot: float, low: float, high: float) -> str:
    """Return the slope of log (u(y) - u(0)) against log y."""
    values = boundary.result.surface.evaluate(spot, [0, low, high])
    rises = values.price[1:] - values.price[0]
    errors = (values.error[1:] + values.error[0]) / rises
    return with_bar(np.log(rises[1] / rises[0]) / np.log(high / low), errors.sum() / np.log(high / low), 2)


def on_grid(beta: float, grid: tuple[int, int, int]) -> Measures:
    changes = {
        "at.time": MATURITY * (1 - np.linspace(1, 0, grid[2] // 4, endpoint=False) ** 1.75),
        "at.variance": GAP_VARIANCES,
        "engine": {"cells": grid[:2], "steps": grid[2]},
    }
    boundary = vi_heston.boundary(problem_for(beta, changes))
    spots = {"101": 101.0, "b(0, 0)": float(boundary(0, 0))}
    exponents = {
        name: [exponent(boundary, spot, *pair) for pair in EXPONENT_RANGES] for name, spot in spots.items()
    }
    return Measures([variance_gap(boundary, y) for y in GAP_VARIANCES], *moves(boundary), exponents)


def near_maturity(
    problem: Problem, times_left: np.ndarray, variance: float, law: np.ndarray, digits: int
) -> list[str]:
    """Return (K - b) / K over a law, at these times before the maturity."""
    boundary = vi_heston.boundary(
        problem.replace({"at.time": MATURITY - times_left, "at.variance": variance})
    )
    entries = zip(boundary.intervals, STRIKE * law, strict=True)
    return [with_bar((STRIKE - entry.upper) / scale, entry.error / scale, digits) for entry, scale in entries]


def table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join("| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows))


def tables_on_grids() -> list[str]:
    solved = {f"{beta:g}": [on_grid(beta, grid) for grid in GRIDS] for beta in BETAS}
    grids = [" x ".join(map(str, grid)) for grid in GRIDS]
    gaps = [
        [beta, f"{variance:.2g}", *(run.gaps[row] for run in runs)]
        for beta, runs in solved.items()
        for row, variance in enumerate(GAP_VARIANCES)
    ]
    steps = [
        [beta, *(run.largest_move for run in runs), runs[-1].largest_jump] for beta, runs in solved.items()
    ]
    powers = [
        [beta, name, *cells] for beta, runs in solved.items() for name, cells in runs[-1].exponents.items()
    ]
    return [
        table(["beta", "variance", *grids], gaps),
        table(["beta", *grids, "largest hidden jump"], steps),
        table(["beta", "spot", *(f"y from {low:g} to {high:g}" for low, high in EXPONENT_RANGES)], powers),
    ]


def tables_near_maturity() -> list[str]:
    law = np.sqrt(THETA * TIMES_LEFT * np.abs(np.log(TIMES_LEFT)))
    models = {f"beta {beta:g}": problem_for(beta, {}) for beta in BETAS}
    still = {"constant variance": problem_for(1, {"model.sigma": 0})}
    at_theta = [
        [name, *near_maturity(own, TIMES_LEFT, THETA, law, 3)] for name, own in (models | still).items()
    ]
    looser = {"engine.boundary_tol": 1e-3, "engine.tol": 1e-4, "engine.max_unknowns": 100_000}
    at_zero = [
        [name, *near_maturity(own.replace(looser), TIMES_LEFT_AT_ZERO, 0.0, TIMES_LEFT_AT_ZERO, 3)]
        for name, own in models.items()
    ]
    return [
        table(["model", *(f"tau = {tau:.0e}" for tau in times)], rows)
        for times, rows in ((TIMES_LEFT, at_theta), (TIMES_LEFT_AT_ZERO, at_zero))
    ]


def main() -> None:
    tables = iter([*tables_on_grids(), *tables_near_maturity()])
    PAGE.write_text(re.sub(r"(?m)(^\|.*\n)+", lambda _: next(tables) + "\n", PAGE.read_text()))


if __name__ == "__main__":
    main()
