"""What each rule of the search for `tol` earns: how much more work, in unknowns times steps, it takes without it."""

import argparse
from unittest.mock import patch

import numpy as np
from random_problems import market_problem, random_contract

import vi_heston
from vi_heston.engines.fem.adaptivity import axis_growth, error_estimate, first_grid
from vi_heston.engines.support import unsupported
from vi_heston.parallel import alone, map_over_ranks, world

# Each rule, with the value of its constant that turns it off.
RULES = {
    "the first grid follows the problem's traits": (first_grid, "_FOR_TRAITS", (1, 1)),
    "lines gather at points beside the boundary": (error_estimate, "_CLOSE", np.inf),
    "the largest source of error is given more than its share": (axis_growth, "_SHARE_EXPONENT", 1.0),
    "the variance may lose lines at first": (axis_growth, "_LEAST_FIRST_GROWTH", np.ones(4)),
}


def work(problem: vi_heston.Problem) -> float:
    grids = vi_heston.solve(problem, comm=alone()).stats["grids"]
    return sum(grid["unknowns"] * grid["steps"] for grid in grids)


def ratios(seed: int) -> list[float]:
    """Return the work without each rule over that with all. Odd seeds give any contract, at a looser tolerance."""
    problem = random_contract(seed) if seed % 2 else market_problem(seed)
    if unsupported(problem, "fem"):
        return [1.0] * len(RULES)
    problem = problem.with_engine("fem", tol=1e-4 if seed % 2 else 5e-6, max_unknowns=40_000)
    usual, found = work(problem), []
    for rule in RULES.values():
        with patch.object(*rule):
            found.append(work(problem) / usual)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=60)
    seeds = range(parser.parse_args().problems)
    table = np.array(map_over_ranks(world(), lambda own: map(ratios, own), seeds))
    if world().rank == 0:
        print(
            "| rule | problems that it acts on | work without it, geometric mean | at worst |\n"
            + "| --- " * 4
            + "|"
        )
        for name, column in zip(RULES, table.T, strict=True):
            acted = column[column != 1] if (column != 1).any() else np.ones(1)
            print(
                f"| {name} | {(column != 1).sum()} | {np.exp(np.log(acted).mean()):.2f} | {acted.max():.1f} |"
            )


if __name__ == "__main__":
    main()
