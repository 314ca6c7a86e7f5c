"""How often Monte Carlo's 95% intervals cover Fourier prices, and how fast it simulates.

python scripts/studies/mc_coverage.py random [--scheme hybrid] [--count 200] [--paths 100000]
python scripts/studies/mc_coverage.py seeds [--scheme hybrid] [--count 200] [--paths 100000]
NUMBA_NUM_THREADS=2 python scripts/studies/mc_coverage.py speed [--scheme hybrid]
"""

import argparse
import time

import numpy as np
from random_problems import log_uniform, random_problem

from vi_heston import Problem, solve


def random_european(seed: int) -> Problem:
    """A random Heston problem. Of every four, one has Merton jumps, one Kou jumps and one a random rate."""
    rng = np.random.default_rng([seed, 1])
    problem, intensity = random_problem(seed, "european"), log_uniform(rng, 0.1, 10)
    merton = {"law": "merton", "mean": rng.uniform(-0.2, 0.05), "std": rng.uniform(0.02, 0.3)}
    kou = {
        "law": "kou",
        "p_up": rng.random(),
        "decay_up": rng.uniform(3, 30),
        "decay_down": rng.uniform(3, 30),
    }
    extras = [
        {},
        {"model.jumps": {**merton, "intensity": intensity}},
        {"model.jumps": {**kou, "intensity": intensity}},
        {"model.short_rate": {"kappa": log_uniform(rng, 0.03, 2), "sigma": log_uniform(rng, 0.005, 0.1)}},
    ]
    return problem.replace({**extras[seed % 4], "at.variance": problem.at.variance[1]})


def fixed_european(seed: int) -> Problem:
    """The same for every seed, with beta = 0.53."""
    return Problem(
        model={"rate": 0.04, "kappa": 1.15, "theta": 0.0348, "sigma": 0.39, "rho": -0.64},
        option={"type": "put", "exercise": "european", "strike": 100, "maturity": 0.25},
        at={"spot": [90, 100, 110], "variance": 0.0348},
    )


def misses(problem: Problem, **settings: object) -> np.ndarray:
    """The true errors, in half-widths."""
    exact, simulated = solve(problem.with_engine("fourier")), solve(problem.with_engine("mc", **settings))
    return np.array(
        [(s.price - e.price) / s.error for s, e in zip(simulated.points, exact.points, strict=True)]
    )


def speed(scheme: str) -> None:
    problem = fixed_european(0).replace({"at.spot": 100}).with_engine("mc", scheme=scheme, steps=400)
    solve(problem)
    wall, processor = time.perf_counter(), time.process_time()
    stats = solve(problem.replace({"engine.paths": 10**6})).stats
    wall, processor = time.perf_counter() - wall, time.process_time() - processor
    work = stats["paths"] * stats["steps"] / 1e6
    print(
        f"{scheme}, {stats['threads']} threads: {work / wall:.0f} million path-steps a second "
        f"({work / processor:.0f} million a processor second)"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", choices=["random", "seeds", "speed"])
    parser.add_argument("--scheme", choices=["alfonsi", "hybrid"], default="alfonsi")
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--paths", type=int)
    options = parser.parse_args()
    if options.study == "speed":
        return speed(options.scheme)
    make = random_european if options.study == "random" else fixed_european
    settings = {"scheme": options.scheme, "paths": options.paths}
    ratios = np.abs([misses(make(seed), seed=seed, **settings) for seed in range(options.count)])
    print(
        f"{options.scheme}: {np.mean(ratios <= 1):.1%} of {ratios.size} intervals cover; the largest miss is "
        f"{ratios.max():.2f} half-widths (seed {ratios.max(axis=1).argmax()})"
    )


if __name__ == "__main__":
    main()
