"""What each cluster of mesh lines earns: how much the true error on a fixed grid grows without it."""

import argparse
from collections import defaultdict
from unittest.mock import patch

import numpy as np
from random_problems import random_contract

import vi_heston
from vi_heston.engines.fem.mesh import mesh_lines
from vi_heston.engines.support import unsupported

# Those that draw lines to the exercise boundary act only when `tol` drives the grid.
RULES = [
    name for name in vars(mesh_lines) if name.startswith("_SHARE_") and name[-5:] not in ("FOCUS", "ANCES")
]


def solve(problem: vi_heston.Problem, size: int) -> tuple[np.ndarray, np.ndarray]:
    grid = {"cells": [80 * size, 28 * size], "steps": 32 * size, "extrapolate": True, "estimate_error": False}
    result = vi_heston.solve(problem.replace({"engine": grid}))
    return np.array([point.price for point in result.points]), result.surface.fields[0].spots


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=120)
    growths = defaultdict(list)
    for seed in range(parser.parse_args().problems):
        if unsupported(problem := random_contract(seed), "fem"):
            continue
        (truth, _), (prices, lines) = solve(problem, 3), solve(problem, 1)
        floor = 1e-7 * problem.option.strike
        for rule in RULES:
            with patch.object(mesh_lines, rule, 0.0):
                others, other_lines = solve(problem, 1)
            if not np.array_equal(lines, other_lines):
                errors = [np.abs(found - truth).max() + floor for found in (others, prices)]
                growths[rule].append(errors[0] / errors[1])
    print(
        "| rule | problems that it acts on | error without it, geometric mean | at worst |\n"
        + "| --- " * 4
        + "|"
    )
    for rule, ratios in growths.items():
        print(f"| `{rule}` | {len(ratios)} | {np.exp(np.mean(np.log(ratios))):.2f} | {max(ratios):.1f} |")


if __name__ == "__main__":
    main()
