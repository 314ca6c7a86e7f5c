"""Cross-examines every engine on seeded random contracts: do the error bars cover the true errors?

The truth is Fourier's price where there is one, and else a finite-element solve twice as fine as the one that is
judged. Run it under mpirun to share the problems among ranks.
"""

import argparse
import json
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from random_models import random_model
from random_problems import log_uniform, market_problem, random_contract

import vi_heston
from vi_heston import Problem, Result
from vi_heston.engines.support import applicable_engines
from vi_heston.parallel import alone, map_over_ranks, world

ENGINES = ("fem", "tree", "mc")
# Small, so that a solve eight times the size stays affordable. Coarse grids are the harder test of a bar.
_MOST_UNKNOWNS, _PATHS = 6_000, 10_000
_COARSEST_REFERENCE, _COARSEST_IN_3D = np.array([160, 56, 56]), np.array([96, 32, 32, 32])


class Trial(NamedTuple):
    """`ratios` are each price's distance from the truth, over its error bar. `worst` is a fraction of the strike."""

    seed: int
    engine: str
    ratios: list[float]
    worst: float
    tolerance_met: bool | None
    seconds: float


def settings(engine: str, seed: int) -> dict[str, float]:
    """Half of the problems get the default tolerance."""
    looser = [1, 10, 1, 100][seed % 4]
    return {
        "fem": {"tol": 1e-5 * looser, "max_unknowns": _MOST_UNKNOWNS},
        "tree": {"tol": 1e-4 * min(looser, 10)},
        "mc": {"paths": _PATHS, "seed": seed},
    }[engine]


def with_short_rate(seed: int) -> Problem:
    """A third are uncorrelated, and half ask for another short rate."""
    problem, rng = (random_contract if seed % 2 else market_problem)(seed), np.random.default_rng([seed, 3])
    rho, other = problem.heston.rho, rng.uniform(-0.7, 0.7) * (seed % 3 == 2)
    own = (rho * other + rng.uniform(-0.8, 0.8) * np.sqrt((1 - rho**2) * (1 - other**2))) * bool(seed % 3)
    rate = {
        "kappa": rng.uniform(0.02, 2),
        "sigma": 10 ** rng.uniform(-2.3, -1),
        "rho": own,
        "rho_variance": other,
    }
    return problem.replace(
        {"model.short_rate": rate, "at.short_rate": rng.uniform(-0.02, 0.08) if seed % 4 < 2 else None}
    )


def with_volatile_rate(seed: int) -> Problem:
    """Options far into the money, whose exercise waits on the rate. Half cannot be exercised yet."""
    problem, rng = market_problem(seed), np.random.default_rng([seed, 4])
    rate = {
        "kappa": log_uniform(rng, 0.03, 1),
        "sigma": log_uniform(rng, 0.015, 0.1),
        "rho": rng.uniform(-0.4, 0.4),
    }
    spots = 100 * np.array([0.4, 0.6, 0.75, 0.88, 1]) ** (1 if problem.option.type == "put" else -1)
    rates = np.sort(problem.model.rate + rng.uniform(-0.03, 0.05, rng.integers(1, 4)))
    maturity, dates = log_uniform(rng, 0.5, 4), rng.integers(2, 13)
    not_yet = [
        {"option.exercise_start": maturity * log_uniform(rng, 0.005, 0.4)},
        {"option.exercise": "bermudan", "option.exercise_times": np.linspace(0, maturity, dates + 1)[1:]},
        {
            "option.barrier": {
                "knock": "in",
                "upper" if spots[0] < 100 else "lower": spots[1] ** 0.9 * 100**0.1,
            }
        },
    ]
    return problem.replace(
        {
            **(not_yet[seed // 2 % 3] if seed % 2 else {}),
            "model.short_rate": rate,
            "option.maturity": maturity,
            "at.spot": spots,
            "at.short_rate": rates,
        }
    )


def _solve(problem: Problem, engine: str, **options: object) -> Result:
    return vi_heston.solve(problem.replace({"engine": {"name": engine, **options}}), comm=alone())


def _prices_and_errors(result: Result) -> np.ndarray:
    return np.array([(point.price, point.error) for point in result.points]).T


def truth(problem: Problem, elements: Result | None) -> np.ndarray | None:
    """Prices and their uncertainty, given the finite-element result that is to be judged."""
    if "fourier" in applicable_engines(problem):
        return _prices_and_errors(_solve(problem, "fourier"))
    if elements is None:
        return None
    least = _COARSEST_IN_3D if problem.second_factor else _COARSEST_REFERENCE
    # The exercise region's edge between two planes in the rate is the slowest to settle.
    finer = [2, 2, 4, 2] if problem.second_factor else 2
    grid = np.maximum(finer * np.array([*elements.stats["cells"], elements.stats["steps"]]), least)
    *cells, steps = (4 * np.ceil(grid / 4).astype(int)).tolist()
    try:
        fine = _solve(
            problem,
            "fem",
            cells=cells,
            steps=steps,
            tol=1e-6 if problem.second_factor else 1e-7,
            extrapolate=True,
        )
    except vi_heston.SolveError as error:
        print(f"A problem has no truth: {error}", file=sys.stderr)
        return None
    prices, errors = _prices_and_errors(fine)
    return np.array([prices, np.minimum(errors, _prices_and_errors(elements)[1])])


def judge(seed: int, result: Result, true: np.ndarray) -> Trial:
    """The truth's uncertainty is added in quadrature, except that the finite elements cannot plead their own."""
    (prices, errors), engine, strike = (
        _prices_and_errors(result),
        result.problem.engine.name,
        result.problem.option.strike,
    )
    misses = prices - true[0]
    misses = np.where(
        [point.bound == "lower" for point in result.points], np.maximum(misses, 0), np.abs(misses)
    )
    bars = np.hypot(errors, true[1] * (engine != "fem")) + 1e-12 * strike
    return Trial(
        seed,
        engine,
        (misses / bars).tolist(),
        misses.max() / strike,
        result.tolerance_met,
        result.stats["seconds"],
    )


def examine(seed: int, problem: Problem, engines: tuple[str, ...] = ENGINES) -> list[Trial]:
    """Without a Fourier price or the finite elements, the tree is the truth for Monte Carlo and is not judged."""
    results = {}
    for engine in (name for name in applicable_engines(problem) if name in engines):
        try:
            results[engine] = _solve(problem, engine, **settings(engine, seed))
        except vi_heston.SolveError as error:
            print(f"Seed {seed} has no price by {engine}: {error}", file=sys.stderr)
    if (true := truth(problem, results.get("fem"))) is None:
        if "tree" not in results:
            return []
        true = _prices_and_errors(results.pop("tree"))
    return [judge(seed, result, true) for result in results.values()]


def coverage(trials: list[Trial]) -> tuple[float, float]:
    """The share of points within their bars, and the worst ratio."""
    ratios = np.concatenate([trial.ratios for trial in trials])
    return float(np.mean(ratios <= 1)), float(ratios.max())


def _row(name: str, trials: list[Trial]) -> str:
    (covered, ratio), worst = coverage(trials), max(trials, key=lambda trial: max(trial.ratios))
    judged = [trial.tolerance_met for trial in trials if trial.tolerance_met is not None]
    cells = (
        name,
        f"{len({trial.seed for trial in trials}):,} ({sum(len(trial.ratios) for trial in trials):,})",
        f"{covered:.2%}",
        f"{ratio:.2f} (seed {worst.seed})",
        f"{np.mean(judged):.0%}" if judged else "",
    )
    return "| " + " | ".join(cells) + " |"


def _kept(seed: int, options: argparse.Namespace) -> list[Trial]:
    folder = options.keep
    if folder and (path := folder / f"{seed}.json").exists():
        return [Trial(*fields) for fields in json.loads(path.read_text())]
    trials = examine(seed, options.make(seed), tuple(options.engines))
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(trials))
    return trials


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=1000)
    parser.add_argument(
        "--first-seed", type=int, default=300_000, help="seeds below this one set the constants"
    )
    parser.add_argument(
        "--keep", type=Path, help="store each problem's outcome here, and go on from those stored"
    )
    parser.add_argument("--engines", nargs="+", choices=ENGINES, default=ENGINES)
    kinds = parser.add_mutually_exclusive_group()
    for flag, make, words in (
        ("--models", random_model, "under models other than Heston's"),
        ("--short-rate", with_short_rate, "each with a Hull-White rate"),
        ("--volatile-rate", with_volatile_rate, "far into the money, under a volatile rate"),
    ):
        kinds.add_argument(flag, action="store_const", dest="make", const=make, help=words)
    parser.set_defaults(make=random_contract)
    options, comm = parser.parse_args(), world()
    seeds = range(options.first_seed, options.first_seed + options.problems)
    outcomes = map_over_ranks(comm, lambda own: [_kept(seed, options) for seed in own], seeds)
    trials = [trial for part in outcomes for trial in part]
    groups = {engine: [trial for trial in trials if trial.engine == engine] for engine in options.engines}
    if comm.rank == 0:
        print("| engine | problems (points) | covered | worst error over its bar | `tol` met |")
        print("| --- " * 5 + "|")
        print("\n".join(_row(name, group) for name, group in groups.items()))
    # Monte Carlo's bar is a 95% interval, so it is held only to the limit on the worst ratio.
    is_covered = all(coverage(groups[engine])[0] >= 0.99 for engine in groups.keys() - {"mc"})
    raise SystemExit(not (is_covered and coverage(trials)[1] <= 2))


if __name__ == "__main__":
    main()
