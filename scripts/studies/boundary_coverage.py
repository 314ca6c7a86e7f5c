"""Do the exercise boundary's error bars cover its true errors, on seeded random American problems?

The truth for an entry is a solve of its own, on a mesh for that one variance, to an eighth of the entry's bar. With
--derivatives the truth is a central difference of two such solves. Under mpirun the ranks share the problems.
"""

import argparse
import json
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from random_models import random_model
from random_problems import market_problem, random_contract, random_problem

import vi_heston
from vi_heston import Boundary, Problem
from vi_heston.analysis.boundary.chart import SPOT
from vi_heston.analysis.boundary.standard import Standard
from vi_heston.engines import importing
from vi_heston.engines.run import Run
from vi_heston.parallel import alone, map_over_ranks, world
from vi_heston.problem.parameters import parameters_of, with_parameters

# The cap keeps a far finer solve affordable. Coarse grids are the harder test of a bar.
_MOST_UNKNOWNS, _MOST_FOR_TRUTH = 20_000, 60_000
_TIGHTER = 8
# An entry is judged only if the truth's own bar is below this share of its bar.
_SHARP_ENOUGH = 0.5
_BUMP = 0.08
_EXACT = 1e-12


class Trial(NamedTuple):
    """Holds one problem's errors and bars, with the bars of their truths, as fractions of the strike."""

    seed: int
    rows: list[tuple[str, float, float, float, float, float]]
    """The kind of number, its time and variance, its error, its bar and the truth's bar."""
    tolerance_met: bool | None
    seconds: float


def american_problem(seed: int) -> Problem:
    """A quarter each: Heston's model far and wide, as markets price it, with other terms, and other models."""
    problem = [lambda s: random_problem(s, "american", 5), market_problem, random_contract, random_model][
        seed % 4
    ](seed)
    rng = np.random.default_rng([seed, 5])
    changes = {
        "option.exercise": "american",
        "option.exercise_times": None,
        "model.short_rate": None,
        "at.time": 0,
    }
    if problem.option.type and not problem.model.has_curves:
        # Otherwise a third of the calls and puts would never be exercised.
        key = "model.rate" if problem.option.type == "put" else "model.dividend"
        changes[key] = rng.uniform(0.01, 0.1)
    engine = {"tol": 1e-4, "boundary_tol": [5e-4, 2e-3][seed // 4 % 2], "max_unknowns": _MOST_UNKNOWNS}
    return problem.replace(changes | {"engine": engine})


def fine_ends(
    problem: Problem, times: Sequence[float], variance: float, tolerance: float, seen: Sequence[float]
) -> list[np.ndarray]:
    """Return for each time the ends of its regions, indexed [region, value or bar, side].

    The domain holds the spots `seen`.
    """
    with importing("fem"):
        from vi_heston.analysis.boundary.patches import solve_alone
    standard = Standard(problem.replace({"engine.max_unknowns": _MOST_FOR_TRUTH}), tolerance)
    solved = solve_alone(
        standard, Run(alone()), np.array(times), variance, [spot for spot in seen if 0 < spot < np.inf]
    )
    if solved is None:
        # The solver failed, so nothing is known of the truth.
        return [np.array([[[0, np.inf], [np.inf, np.inf]]])] * len(times)
    tables = [table[:, :, SPOT, :, 0] for _, table in sorted(solved.charts[0].regions.items())]
    return [
        np.array([own[..., row] for own in tables if np.isfinite(own[0, 0, row])])
        for row in range(len(times))
    ]


def _row(
    kind: str,
    at: tuple[float, float],
    regions: np.ndarray,
    own: int,
    bar: float,
    truths: np.ndarray,
    strike: float,
) -> tuple:
    """Compare the ends of one of the regions with those of the nearest true region.

    If the numbers of regions differ, an end may belong to a false hole or a false region. Its error is then the width
    of that, unless a true end is nearer.
    """
    ends = regions[own]
    with np.errstate(invalid="ignore"):
        distances = (
            np.where(truths[:, 0] == ends, 0, np.abs(truths[:, 0] - ends))
            if len(truths)
            else np.full((1, 2), np.inf)
        )
        if len(truths) != len(regions):
            widths = np.sort(np.nan_to_num(np.abs(regions.reshape(-1, 1) - ends), posinf=np.inf), axis=0)[1]
            distances = np.minimum(
                distances, np.where((ends > 0) & (ends < np.inf), np.minimum(widths, ends), 0)
            )
    errors = distances.max(axis=1)
    own_bar = truths[errors.argmin(), 1].max() if len(truths) else 0.0
    return kind, *at, errors.min() / strike, bar / strike, own_bar / strike


def _tolerance(problem: Problem, bar: float, time: float, variance: float) -> float:
    """Return the tolerance that asks for an eighth of a bar, allowing for its stricter form near the maturity."""
    spread = problem.scales.spread(variance, problem.option.maturity - time)
    return max(bar / problem.option.strike / _TIGHTER / min(1, 60 * spread), 2e-6)


def _entries(boundary: Boundary, rng: np.random.Generator) -> Iterator[tuple]:
    """Judge the entries of up to three neighbouring times, at one requested variance."""
    problem = boundary.problem
    variance = float(rng.choice(problem.at.variance))
    entries = [entry for entry in boundary.intervals if entry.variance == variance and entry.error]
    times = sorted({entry.time for entry in entries if not problem.option.has_matured(entry.time)})
    if times:
        first = rng.integers(max(len(times) - 2, 1))
        entries = [entry for entry in entries if entry.time in times[first : first + 3]]
        times = times[first : first + 3]
        tolerance = min(_tolerance(problem, entry.error, entry.time, variance) for entry in entries)
        seen = [end or 0 for entry in entries for end in (entry.lower, entry.upper)]
        truths = dict(zip(times, fine_ends(problem, times, variance, tolerance, seen), strict=True))
        for at in times:
            same = [entry for entry in boundary.intervals if (entry.time, entry.variance) == (at, variance)]
            regions = np.array([(entry.lower, entry.upper or np.inf) for entry in same])
            for own, entry in enumerate(same):
                if entry.error:
                    yield _row(
                        "entries",
                        (at, variance),
                        regions,
                        own,
                        entry.error,
                        truths[at],
                        problem.option.strike,
                    )


def _drawn_point(boundary: Boundary, rng: np.random.Generator) -> Iterator[tuple]:
    """Judge a point of the drawn curves, from the whole life down to a hundred thousandth of it."""
    problem = boundary.problem
    if not (boundary.is_continuous and boundary.regions):
        return
    left = problem.option.maturity - boundary.times
    at = (
        problem.option.maturity - max(left[0] * 10 ** rng.uniform(-5, 0), left[-1]),
        rng.uniform(*boundary.drawn_range),
    )
    if (bar := boundary.error(*at)) > 0:
        regions = np.array(
            [[boundary(*at, edge, n) for edge in ("lower", "upper")] for n in range(len(boundary.regions))]
        )
        (truths,) = fine_ends(problem, at[:1], at[1], _tolerance(problem, bar, *at), regions.ravel())
        yield _row(
            "drawn points", at, regions[~np.isnan(regions[:, 0])], 0, bar, truths, problem.option.strike
        )


def _derivative(boundary: Boundary, rng: np.random.Generator) -> Iterator[tuple]:
    """Judge one derivative of one entry of a call or a put, against a central difference."""
    problem = boundary.problem
    entries = [entry for entry in boundary.intervals if entry.time > 0 and entry.variance > 0]
    if not (entries and problem.option.is_vanilla and boundary.is_continuous):
        return
    entry = entries[rng.integers(len(entries))]
    values = parameters_of(problem.model) | {
        "time": problem.option.maturity - entry.time,
        "variance": entry.variance,
    }
    names = [name for name, value in values.items() if value and abs(value) < 0.9 + 1e9 * ("rho" not in name)]
    # A number that hardly moves the boundary cannot be judged by a difference.
    moves = np.array([abs((entry.sensitivities[name] or 0) * values[name]) for name in names])
    name = str(rng.choice(np.array(names)[moves >= 0.1 * moves.max()]))
    bump = _BUMP * values[name]
    found = []
    for step in (bump, -bump):
        model = (
            problem.model
            if name in ("time", "variance")
            else with_parameters(problem.model, {name: values[name] + step})
        )
        at = entry.time + step * (name == "time"), entry.variance + step * (name == "variance")
        tolerance = _tolerance(problem, entry.error / 2, *at)
        found += fine_ends(
            problem.with_model(model), at[:1], at[1], tolerance, [entry.lower, entry.upper or 0]
        )
    if all(map(len, found)) and entry.sensitivity_errors[name] is not None:
        (up, up_bar), (down, down_bar) = (own[0, :, int(problem.option.type == "put")] for own in found)
        truth = (up - down) / (2 * bump)
        errors = (
            abs(entry.sensitivities[name] - truth),
            entry.sensitivity_errors[name],
            np.hypot(up_bar, down_bar) / abs(2 * bump),
        )
        yield "derivatives", entry.time, entry.variance, *(error / abs(truth) for error in errors)


def trial(seed: int, has_derivatives: bool) -> Trial:
    """Judge a problem's derivatives, or else its entries and, for half of the problems, a drawn point."""
    rng = np.random.default_rng([seed, 6])
    start = time.perf_counter()
    boundary = vi_heston.boundary(american_problem(seed), comm=alone(), sensitivities=has_derivatives)
    seconds = time.perf_counter() - start
    judges = [_derivative] if has_derivatives else [_entries, _drawn_point][: 1 + (seed // 8 % 2)]
    rows = [(kind, *map(float, numbers)) for judge in judges for kind, *numbers in judge(boundary, rng)]
    return Trial(seed, rows, boundary.tolerance_met, seconds)


def report(trials: Sequence[Trial]) -> None:
    print(
        "| numbers | problems | judged | covered | worst error / bar | median bar / error |\n"
        + "| --- " * 6
        + "|"
    )
    for kind in dict.fromkeys(row[0] for own in trials for row in own.rows):
        rows = [(own.seed, *row[3:]) for own in trials for row in own.rows if row[0] == kind]
        # An edge on a barrier or on a peak of the payoff is exact, and says nothing about the bars.
        seeds, errors, bars, own_bars = np.array([row for row in rows if max(row[1:3]) > _EXACT]).T
        is_judged = (own_bars <= _SHARP_ENOUGH * bars) | (errors > bars + own_bars)
        ratios = (errors / np.maximum(bars, _EXACT))[is_judged]
        print(
            f"| {kind} | {len(set(seeds))} | {is_judged.sum()} of {len(seeds)} | {np.mean(ratios <= 1):.1%} "
            f"| {ratios.max():.2f} | {1 / np.median(ratios):.1f} |"
        )
        if (ratios > 1).any():
            print(
                f"{kind} beyond their bars:",
                *sorted(set(seeds[is_judged][ratios > 1].astype(int))),
                file=sys.stderr,
            )
    print(
        f"\n{len(trials)} problems; the tolerance was met in {np.mean([own.tolerance_met for own in trials]):.0%}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=900_000, help="the first seed")
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--derivatives", action="store_true")
    parser.add_argument(
        "--log", type=Path, help="a file that gets each trial as it ends; those in it are not run again"
    )
    options = parser.parse_args()
    lines = options.log.read_text().splitlines() if options.log and options.log.exists() else []
    done = {own.seed: own for own in (Trial(*json.loads(line)) for line in lines)}

    def work(seeds: Sequence[int]) -> Iterator[Trial]:
        for seed in seeds:
            if seed not in done:
                done[seed] = trial(seed, options.derivatives)
                if options.log:
                    with options.log.open("a") as file:
                        print(json.dumps(done[seed]), file=file)
            yield done[seed]

    # The ranks take the problems in turn, and four kinds alternate. So they are shuffled.
    seeds = np.random.default_rng(0).permutation(options.count) + options.first
    trials = map_over_ranks(world(), work, seeds.tolist())
    if world().rank == 0:
        report(trials)


if __name__ == "__main__":
    main()
