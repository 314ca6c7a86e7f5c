"""Does the bracket hold the true price? On three reference cases over many seeds, also with a spoilt surface; and on
random contracts and models, against a finite-element solve ten times as accurate as the default.

Run it under mpirun to share the work among ranks.
"""

import argparse
import json
from collections.abc import Callable
from pathlib import Path

import numpy as np
from random_models import random_model
from random_problems import random_contract

import vi_heston
from vi_heston import Problem
from vi_heston.parallel import alone, map_over_ranks, world

_REFERENCES = Path(__file__).parents[2] / "tests" / "reference"
_CASES = {
    "ikonen-toivanen": "heston_american",
    "feller-violated": "heston_american",
    "three-halves-american": "other_models",
}
SPOILT = {"engine.cells": [16, 6], "engine.steps": 4, "engine.penalty": 1.0}

type Trial = tuple[bool, float, float]
"""Whether the bracket holds the truth, its width over the strike, and its seconds."""


def trial(problem: Problem, truth: float, uncertainty: float) -> Trial:
    found = vi_heston.bracket(problem, comm=alone())
    (point,) = found.points
    low, high = point.lower - point.lower_error, point.upper + point.upper_error
    return (
        low - uncertainty <= truth <= high + uncertainty,
        (high - low) / problem.option.strike,
        found.stats["seconds"],
    )


def on_reference(name: str, seed: int, changes: dict[str, object]) -> Trial:
    """The seeds take the points in turn."""
    entry = next(
        e for e in json.loads((_REFERENCES / f"{_CASES[name]}.json").read_text()) if e["name"] == name
    )
    point = entry["points"][seed % len(entry["points"])]
    at = {"spot": point["spot"], "variance": point["variance"]}
    problem = Problem(model=entry["model"], option=entry["option"], at=at, engine={"seed": seed})
    return trial(problem.replace(changes), point["price"], entry["uncertainty"])


def on_random(make: Callable[[int], Problem], seed: int) -> Trial:
    problem = make(seed)
    at = {"spot": problem.at.spot[seed % 5], "variance": problem.at.variance[0], "time": problem.at.time[-1]}
    problem = problem.replace({"at": at, "model.short_rate": None, "engine.max_unknowns": 40_000})
    truth = vi_heston.solve(
        problem.replace({"engine.tol": 1e-6, "engine.max_unknowns": 100_000}), comm=alone()
    ).points[0]
    return trial(problem.replace({"engine.seed": seed}), truth.price, truth.error or 0.0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument(
        "--first-seed", type=int, default=300_000, help="seeds below this one set the constants"
    )
    options, comm = parser.parse_args(), world()
    studies = {
        f"`{name}`{label}": lambda seed, name=name, changes=changes: on_reference(name, seed, changes)
        for label, changes in (("", {}), (", spoilt", SPOILT))
        for name in _CASES
    }
    studies["random contracts"] = lambda seed: on_random(random_contract, seed)
    studies["random models"] = lambda seed: on_random(random_model, seed)
    rows = ["| problem | holds | median width | widest | longest time |", "| --- " * 5 + "|"]
    for name, study in studies.items():
        seeds = range(options.first_seed, options.first_seed + options.seeds)
        holds, widths, seconds = np.array(map_over_ranks(comm, lambda own, f=study: map(f, own), seeds)).T
        cells = (
            name,
            f"{holds.sum():.0f} of {len(holds)}",
            f"{np.median(widths):.1e}",
            f"{widths.max():.1e}",
            f"{seconds.max():.0f} s",
        )
        rows.append("| " + " | ".join(cells) + " |")
    if comm.rank == 0:
        print("\n".join(rows))


if __name__ == "__main__":
    main()
