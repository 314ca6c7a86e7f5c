"""Time to a given true error, beside QuantLib's FdHestonVanillaEngine. One core, warm, best grid on each side.

The error is the largest over a case's points. QuantLib is charged for one price, and we for all of them.
"""

import argparse
import itertools
import json
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from quantlib_peer import Search
from threadpoolctl import threadpool_limits

import vi_heston

ROOT = Path(__file__).parents[2]
CASES = ("ikonen-toivanen", "feller-violated", "low-vol-of-vol", "call-with-yield")
_SIZES = (24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384, 448)
# Cells in spot for each cell in variance, and for each step.
_SHAPES = tuple(itertools.product((2, 3, 4), (3, 6)))
_FINER_THAT_MUST_PASS = 3


def run(case: dict, repeats: int = 1, **engine: object) -> tuple[float, float]:
    """The least seconds of some repeats, and the true error over the strike."""
    problem = vi_heston.Problem(model=case["model"], option=case["option"], at=case["at"], engine=engine)
    seconds = np.inf
    for _ in range(repeats):
        start = time.process_time()
        points = vi_heston.solve(problem).points
        seconds = min(seconds, time.process_time() - start)
    misses = [abs(ours.price - true["price"]) for ours, true in zip(points, case["points"], strict=True)]
    return seconds, max(misses) / problem.option.strike


def fixed(size: int, shape: tuple[int, int], target: float) -> dict:
    ny, steps = (2 * max(round(size / ratio / 2), 2) for ratio in shape)
    return {"cells": [size, ny], "steps": steps, "extrapolate": True, "estimate_error": False, "tol": target}


def our_best(case: dict, target: float) -> tuple[dict, float, list[tuple[float, float]]]:
    """The quickest grid whose next finer ones pass too, its seconds, and the runs of its shape."""
    candidates = []
    for shape in _SHAPES:
        runs: list[tuple[float, float]] = []
        for size in _SIZES:
            runs.append(run(case, **fixed(size, shape, target)))
            last = runs[-1 - _FINER_THAT_MUST_PASS :]
            if len(runs) > _FINER_THAT_MUST_PASS and max(error for _, error in last) <= target:
                settings = fixed(_SIZES[len(runs) - len(last)], shape, target)
                candidates.append((settings, run(case, 5, **settings)[0], runs))
                break
            if candidates and runs[-1][1] > target and runs[-1][0] > 2 * min(c[1] for c in candidates):
                break
    return min(candidates, key=lambda candidate: candidate[1])


def draw(curves: dict[str, tuple[list, list]], path: Path) -> None:
    figure = Figure(figsize=(7.5, 5.4), layout="constrained")
    for axes, (name, both) in zip(
        figure.subplots(2, 2, sharex=True, sharey=True).flat, curves.items(), strict=False
    ):
        for runs, label in zip(both, ("vi-heston, all points", "QuantLib, one point"), strict=True):
            axes.loglog(*np.array(sorted(runs)).T, "o-", markersize=3.5, linewidth=1, label=label)
        axes.set_title(name, fontsize="medium")
        axes.grid(alpha=0.25)
    figure.axes[0].legend(frameon=False, fontsize="small")
    figure.supxlabel("seconds", fontsize="medium")
    figure.supylabel("true error over the strike", fontsize="medium")
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limit", type=float, default=300, help="the most seconds for one QuantLib price")
    parser.add_argument("--cases", nargs="+", default=CASES)
    parser.add_argument("--targets", nargs="+", type=float, default=[1e-5, 1e-6])
    parser.add_argument("--figure", type=Path, help="draw error against time here")
    options = parser.parse_args()
    threadpool_limits(1)
    known = {
        case["name"]: case for case in json.loads((ROOT / "tests/reference/heston_american.json").read_text())
    }
    ratios: dict[float, list[tuple[float, bool]]] = {target: [] for target in options.targets}
    curves = {}
    print("| case | error | QuantLib | fixed grid | ratio | driven by `tol` |\n" + "| --- " * 6 + "|")
    for name in options.cases:
        case = known[name]
        search = Search(
            vi_heston.Problem(model=case["model"], option=case["option"], at=case["at"]), case["points"]
        )
        for target in options.targets:
            grid, theirs, has_met = search.best(target, options.limit)
            settings, ours, runs = our_best(case, target)
            driven, driven_error = run(case, 3, tol=target)
            ratios[target].append((theirs / ours, has_met))
            bound, own = "" if has_met else "over ", (*settings["cells"], settings["steps"])
            print(
                f"| {name} | {target:g} | {bound}{theirs:.3g} s ({' x '.join(map(str, grid))}) "
                f"| {ours:.3f} s ({' x '.join(map(str, own))}) | {bound}{theirs / ours:.0f} "
                f"| {driven:.2f} s (true error {driven_error:.1e}) |",
                flush=True,
            )
        if options.figure:
            for target in (3e-4, 1e-4, 3e-5):
                search.trial(*search.predicted(target), 1.0)
            curves[name] = runs, search.runs
    for target, found in ratios.items():
        mean, bound = (
            np.exp(np.mean([np.log(r) for r, _ in found])),
            "" if all(met for _, met in found) else "over ",
        )
        print(f"Geometric mean at {target:g}: {bound}{mean:.0f}")
    if options.figure:
        draw(curves, options.figure)


if __name__ == "__main__":
    main()
