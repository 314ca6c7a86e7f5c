"""Do the finite-element error bars cover the true errors on seeded random problems?

European prices are checked against Fourier, American ones against much finer solves.
Run it under mpirun to share the problems among ranks.
"""

import argparse
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from random_problems import random_problem

import vi_heston
from vi_heston.io.checkpoint import fingerprint
from vi_heston.parallel import alone, world

_FINE_GRID = np.array([384, 128, 128])


@dataclass(frozen=True)
class Trial:
    """Errors are fractions of the strike."""

    seed: int
    true: np.ndarray
    estimated: np.ndarray
    tolerance_met: bool
    seconds: float

    @property
    def ratios(self) -> np.ndarray:
        return self.true / np.maximum(self.estimated, 1e-300)


def reference_prices(problem: vi_heston.Problem, grid: np.ndarray, cache: Path | None) -> np.ndarray:
    """At least twice as fine as `grid` in each direction, with a hundredth of the solver tolerance."""
    if problem.option.exercise == "european":
        exact = vi_heston.solve(problem.replace({"engine": {"name": "fourier"}}), comm=alone())
        return np.array([point.price for point in exact.points])
    nx, ny, steps = (4 * np.ceil(np.maximum(_FINE_GRID, 2 * grid) / 4).astype(int)).tolist()
    settings = {"cells": [nx, ny], "steps": steps, "tol": 1e-7, "extrapolate": True, "estimate_error": False}
    fine = problem.replace({"engine": settings})
    stored = cache and cache / f"{fingerprint(fine)}.json"
    if stored and stored.exists():
        return np.array(json.loads(stored.read_text()))
    prices = [point.price for point in vi_heston.solve(fine, comm=alone()).points]
    if stored:
        stored.parent.mkdir(parents=True, exist_ok=True)
        stored.write_text(json.dumps(prices))
    return np.array(prices)


def trial(seed: int, exercise: str, cache: Path | None = None) -> Trial:
    problem = random_problem(seed, exercise)
    result = vi_heston.solve(problem, comm=alone())
    prices, errors = np.array([(point.price, point.error) for point in result.points]).T
    truth = reference_prices(problem, np.array([*result.stats["cells"], result.stats["steps"]]), cache)
    strike = problem.option.strike
    return Trial(
        seed,
        np.abs(prices - truth) / strike,
        errors / strike,
        bool(result.tolerance_met),
        result.stats["seconds"],
    )


def summary(exercise: str, trials: list[Trial]) -> str:
    ratios = np.concatenate([t.ratios for t in trials])
    worst = max(trials, key=lambda t: t.ratios.max())
    cells = (
        exercise.title(),
        f"{len(trials)} ({len(ratios)})",
        f"{np.mean(ratios <= 1):.1%}",
        f"{ratios.max():.2f} (seed {worst.seed})",
        f"{max(t.true.max() for t in trials):.1e}",
        f"{sum(t.tolerance_met for t in trials)}",
        f"{np.median([t.seconds for t in trials]):.2f} s",
    )
    return "| " + " | ".join(cells) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--exercise", nargs="+", default=["european", "american"])
    parser.add_argument("--cache", type=Path, help="keep the fine American solves here")
    options, comm = parser.parse_args(), world()
    seeds = range(options.first_seed, options.first_seed + options.problems)[comm.rank :: comm.size]
    lines = [
        "| exercise | problems (points) | covered | worst error over its bar | largest error | `tol` met | median time |"
    ]
    lines.append("| --- " * 7 + "|")
    is_honest = True
    for exercise in options.exercise:
        trials = [
            t for part in comm.allgather([trial(s, exercise, options.cache) for s in seeds]) for t in part
        ]
        lines.append(summary(exercise, trials))
        ratios = np.concatenate([t.ratios for t in trials])
        is_honest &= bool(np.mean(ratios <= 1) >= 0.95 and ratios.max() <= 3)
    if comm.rank == 0:
        print("\n".join(lines))
    raise SystemExit(not is_honest)


if __name__ == "__main__":
    main()
