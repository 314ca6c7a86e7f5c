"""How many of the coverage study's contracts meet the default `tol` in time, with no cap on unknowns.

Under mpirun the ranks share the problems, and slow each other where they share a memory bus.
"""

import argparse
import time

import numpy as np
from random_problems import random_contract

import vi_heston
from vi_heston.engines.support import applicable_engines
from vi_heston.parallel import alone, map_over_ranks, world


def seconds_to_meet(seed: int, limit: float) -> float:
    """Infinite for a solve that is too slow or misses its tolerance."""
    start = time.perf_counter()

    def stop_if_late(stage: str, done: int, total: int) -> None:
        if time.perf_counter() - start > limit:
            raise TimeoutError

    problem = random_contract(seed).with_engine("fem", max_unknowns=10**9)
    try:
        is_met = vi_heston.solve(problem, comm=alone(), progress=stop_if_late).tolerance_met
    except (TimeoutError, vi_heston.SolveError):
        return np.inf
    return seconds if is_met and (seconds := time.perf_counter() - start) <= limit else np.inf


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=300)
    parser.add_argument(
        "--first-seed", type=int, default=300_000, help="seeds below this one set the constants"
    )
    parser.add_argument("--limit", type=float, default=10, help="seconds")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.problems)
    seeds = [seed for seed in seeds if "fem" in applicable_engines(random_contract(seed))]
    vi_heston.solve(vi_heston.load("ikonen-toivanen"), comm=alone())
    times = np.array(
        map_over_ranks(world(), lambda own: [seconds_to_meet(seed, options.limit) for seed in own], seeds)
    )
    if world().rank == 0:
        print(
            f"Of {len(seeds)} contracts, {np.mean(times < np.inf):.1%} meet `tol` within {options.limit:g} s,",
            end=" ",
        )
        print(f"{np.mean(times <= 1):.0%} within 1 s, and half within {np.median(times):.2f} s.")
        print("The others' seeds:", *np.array(seeds)[np.isinf(times)])


if __name__ == "__main__":
    main()
