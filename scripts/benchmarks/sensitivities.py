"""What the six Heston sensitivities add to a solve, in solves: the best of three each."""

import sys
from pathlib import Path

import numpy as np

import vi_heston

sys.path.append(str(Path(__file__).parents[1] / "studies"))
from random_problems import market_problem


def seconds(problem: vi_heston.Problem, sensitivities: bool) -> float:
    return min(vi_heston.solve(problem, sensitivities=sensitivities).stats["seconds"] for _ in range(3))


if __name__ == "__main__":
    problems = map(market_problem, range(300_000, 300_024))
    extra = np.array([seconds(problem, True) / seconds(problem, False) - 1 for problem in problems])
    print(
        f"More solves: {np.exp(np.log(extra).mean()):.2f} on average, {extra.min():.2f} to {extra.max():.2f}."
    )
