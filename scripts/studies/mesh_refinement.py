"""What `engine.degree` and `engine.refinements` gain on the example meshes, for the case ikonen-toivanen."""

from itertools import product
from pathlib import Path

import numpy as np

import vi_heston

MESH = Path(__file__).parents[2] / "meshes" / "triangles.msh"


def main() -> None:
    problem = vi_heston.load("ikonen-toivanen")
    fine = vi_heston.boundary(problem.replace({"engine.tol": 1e-5}))
    variances, strike = (
        np.linspace(min(problem.at.variance), max(problem.at.variance), 40),
        problem.option.strike,
    )
    print("| degree | refinements | unknowns | price error | boundary error |\n" + "| --- " * 5 + "|")
    for degree, refinements in product((1, 2), (0, 1, 2)):
        engine = {"mesh": MESH, "degree": degree, "refinements": refinements, "steps": 96, "tol": 1e-3}
        found = vi_heston.boundary(problem.replace({"engine": engine}))
        in_price = max(
            abs(a.price - b.price) for a, b in zip(found.result.points, fine.result.points, strict=True)
        )
        in_boundary = np.sqrt(np.mean((found(0, variances) - fine(0, variances)) ** 2))
        unknowns = found.result.stats["unknowns"]
        print(
            f"| {degree} | {refinements} | {unknowns:,} | {in_price / strike:.1e} | {in_boundary / strike:.1e} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
