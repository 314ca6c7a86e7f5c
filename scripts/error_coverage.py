"""Do the finite-element error bars cover the true errors on seeded random problems?

European prices are checked against Fourier, American ones and mixed contracts against much finer solves.
Run it under mpirun to share the problems among ranks.
"""

import argparse
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from random_problems import random_contract, random_problem

import vi_heston
from vi_heston.engines.support import unsupported
from vi_heston.io.checkpoint import fingerprint
from vi_heston.parallel import alone, world

_FINE_GRID = np.array([384, 128, 128])
# Beyond this a solve twice as fine, which an American price is checked against, would take minutes.
_MOST_UNKNOWNS = {"american": 20_000, "european": 100_000, "contracts": 6_000}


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
    """At least twice as fine as `grid` in each direction, extrapolated, with a hundredth of the solver tolerance."""
    if not unsupported(problem, "fourier"):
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


def trial(seed: int, kind: str, cache: Path | None = None) -> Trial:
    problem = random_contract(seed) if kind == "contracts" else random_problem(seed, kind)
    problem = problem.replace({"engine.max_unknowns": _MOST_UNKNOWNS[kind]})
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


def summary(kind: str, trials: list[Trial]) -> str:
    ratios = np.concatenate([t.ratios for t in trials])
    worst = max(trials, key=lambda t: t.ratios.max())
    cells = (
        kind.title(),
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
    parser.add_argument("--kinds", nargs="+", choices=_MOST_UNKNOWNS, default=["european", "american"])
    parser.add_argument("--cache", type=Path, help="keep the fine American solves here")
    options, comm = parser.parse_args(), world()
    seeds = range(options.first_seed, options.first_seed + options.problems)[comm.rank :: comm.size]
    if comm.rank == 0:
        print(
            "| kind | problems (points) | covered | worst error / bar | largest error | `tol` met | median time |"
        )
        print("| --- " * 7 + "|")
    is_honest = True
    for kind in options.kinds:
        trials = [t for part in comm.allgather([trial(s, kind, options.cache) for s in seeds]) for t in part]
        if comm.rank == 0:
            print(summary(kind, trials), flush=True)
        ratios = np.concatenate([t.ratios for t in trials])
        is_honest &= bool(np.mean(ratios <= 1) >= 0.95 and ratios.max() <= 3)
    raise SystemExit(not is_honest)


if __name__ == "__main__":
    main()
