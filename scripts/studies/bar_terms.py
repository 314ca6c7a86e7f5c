"""What each term of the finite-element bar earns: the coverage of the true errors without it.

Each problem is solved once to its `tol`, and the bars on those same grids are worked out again with one term off.
Run it under mpirun to share the problems among ranks.
"""

import argparse
from contextlib import nullcontext
from dataclasses import replace
from unittest.mock import patch

import numpy as np
from error_coverage import settings, truth, with_volatile_rate
from random_models import random_model
from random_problems import market_problem, random_contract

import vi_heston
from vi_heston.engines.fem.adaptivity import error_estimate
from vi_heston.engines.support import unsupported
from vi_heston.parallel import alone, map_over_ranks, world
from vi_heston.results.snapshot import Snapshot

KINDS = {
    "contracts": random_contract,
    "models": random_model,
    "market": market_problem,
    "rate": with_volatile_rate,
}
# Each term, with what turns it off.
TERMS = {
    "nothing": None,
    "the gap between the corrections": (error_estimate, "OF_GAP", 0.0),
    "the share of the correction": (error_estimate, "OF_CORRECTION", 0.0),
    "the safety factor": (error_estimate, "safety_factor", lambda _: 1.0),
    "interpolation": (Snapshot, "interpolation_error", lambda *_: 0.0),
    "location between spots": (error_estimate, "between_spots", lambda *_: 0.0),
    "location between planes": (
        error_estimate,
        "between_planes",
        lambda _, snapshot: np.zeros_like(snapshot.raw),
    ),
}


def bars(result: vi_heston.Result) -> np.ndarray:
    """Work out the points' bars afresh from the result's fields."""
    fresh = replace(
        result.surface, knocked_in=result.surface.knocked_in and replace(result.surface.knocked_in)
    )
    cuts = [
        fresh.at_factor(point.short_rate) if point.short_rate is not None else fresh
        for point in result.points
    ]
    return np.array(
        [cut.evaluate(p.spot, p.variance, p.time).error for cut, p in zip(cuts, result.points, strict=True)]
    )


def ratios(problem: vi_heston.Problem, seed: int) -> np.ndarray:
    """Return each point's true error over its bar, with a row for each term that is left out."""
    if unsupported(problem, "fem"):
        return np.empty((len(TERMS), 0))
    result = vi_heston.solve(problem.replace({"engine": settings("fem", seed)}), comm=alone())
    if (true := truth(problem, result)) is None:
        return np.empty((len(TERMS), 0))
    misses = np.abs([point.price for point in result.points] - true[0])
    rows = []
    for term in TERMS.values():
        with patch.object(*term) if term else nullcontext():
            rows.append(misses / (bars(result) + 1e-12 * problem.option.strike))
    return np.array(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=KINDS)
    parser.add_argument("--problems", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=400_000)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.problems)
    make = KINDS[options.kind]
    table = np.hstack(map_over_ranks(world(), lambda own: [ratios(make(seed), seed) for seed in own], seeds))
    if world().rank == 0:
        print(
            f"| left out | covered, of {table.shape[1]:,} points | worst error over its bar |\n"
            + "| --- " * 3
            + "|"
        )
        for name, row in zip(TERMS, table, strict=True):
            print(f"| {name} | {np.mean(row <= 1):.2%} | {row.max():.2f} |")


if __name__ == "__main__":
    main()
