"""Prints, as JSON, what some small problems give on the ranks of this run. test_layout.py compares the runs."""

import json
import sys
from pathlib import Path

import vi_heston
from vi_heston.parallel import world
from vi_heston.results import shards

RATE = {"maturity": 1, "model.short_rate": {"kappa": 0.3, "sigma": 0.05, "rho": 0.3, "rho_variance": -0.2}}
FLAT = vi_heston.load("feller-violated", {"cells": [64, 16], "steps": 8})
SOLID = vi_heston.load("feller-violated", RATE | {"cells": [32, 8, 8], "steps": 8})
# Its three lines in variance leave the spot to be split.
NARROW = vi_heston.load("feller-violated", {"cells": [256, 2], "steps": 4, "estimate_error": False})


def numbers(points):
    return [[point.price, point.error or 0, point.delta] for point in points]


def prices(problems):
    results = [vi_heston.solve(problem) for problem in problems]
    return [{"numbers": numbers(result.points), **result.stats} for result in results]


def large(folder):
    """Read and store solutions that count as large, so that no rank holds them whole."""
    shards._MOST_VALUES = 0
    shards._ALWAYS_SMALL = 2_000
    return read(folder)


def read(folder):
    flat = FLAT.replace({"engine.cells": [64, 96], "at.variance": [0.01, 0.04, 0.3]})
    solid = SOLID.replace({"engine.cells": [32, 8, 40], "at.short_rate": [0.0, 0.05]})
    found = {}
    for name, problem in {"flat": flat, "solid": solid}.items():
        result = vi_heston.solve(problem, sensitivities=name == "flat")
        vi_heston.save(result, Path(folder) / name)
        loaded = vi_heston.load_run(Path(folder) / name).result
        first = result.points[1]
        again = loaded.at(first.spot, first.variance, short_rate=first.short_rate)
        found[name] = numbers(result.points)
        found[f"{name}, loaded"] = numbers([again])
        if name == "flat":
            found["sensitivities"] = [list(point.sensitivities.values()) for point in result.points]
    boundary = vi_heston.boundary(flat)
    found["boundary"] = [[entry.lower or 0, entry.upper or 0] for entry in boundary.intervals]
    return found


if __name__ == "__main__":
    report = large(sys.argv[1]) if sys.argv[1:] else prices([FLAT, SOLID, NARROW])
    if world().rank == 0:
        print(json.dumps(report))
