"""What a typed model costs beside the built-in one: whole solves to the default `tol`, the best of three each."""

import argparse
import sys
import time
from pathlib import Path

import numpy as np

import vi_heston
from vi_heston import Problem

sys.path.append(str(Path(__file__).parents[1] / "studies"))
from random_problems import market_problem

_DIFFUSION = "sigma * sqrt(variance)"


def variants(problem: Problem) -> dict[str, dict[str, object]]:
    theta, maturity = problem.heston.theta, problem.option.maturity
    return {
        "Heston as formulas": {
            "model.variance_process": {"drift": "kappa * (theta - variance)", "diffusion": _DIFFUSION}
        },
        "theta in three pieces": {
            "model.theta": [[maturity / 3, theta], [maturity / 1.5, 1.2 * theta], [maturity, theta]]
        },
        "a drift that varies in time": {
            "model.variance_process": {
                "drift": "kappa * (theta * (1 + time / 5) - variance)",
                "diffusion": _DIFFUSION,
            }
        },
        "leverage in time and spot": {"model.leverage": "(1 + time / 5) * (spot / 100)**-0.3"},
    }


def timed(problem: Problem) -> tuple[float, np.ndarray]:
    """Each repeat has a model of its own, so that nothing about it is remembered."""
    best = np.inf
    for repeat in range(3):
        fresh, start = (
            problem.replace({"model.rate": problem.model.rate + 1e-12 * repeat}),
            time.perf_counter(),
        )
        points = vi_heston.solve(fresh).points
        best = min(best, time.perf_counter() - start)
    return best, np.array([(point.price, point.error) for point in points]).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=24)
    ratios, gaps = {}, []
    for seed in range(300_000, 300_000 + parser.parse_args().problems):
        seconds, (prices, errors) = timed(problem := market_problem(seed))
        for name, changes in variants(problem).items():
            own_seconds, own = timed(problem.replace(changes))
            ratios.setdefault(name, []).append(own_seconds / seconds)
            if name == "Heston as formulas":
                gaps.append((np.abs(own[0] - prices) / (own[1] + errors)).max())
    print("| model | time over Heston's, geometric mean | median | worst |\n" + "| --- " * 4 + "|")
    for name, values in ratios.items():
        print(
            f"| {name} | {np.exp(np.mean(np.log(values))):.2f} | {np.median(values):.2f} | {max(values):.1f} |"
        )
    print(f"Heston as formulas is within {max(gaps):.2f} of the two error bars.")


if __name__ == "__main__":
    main()
