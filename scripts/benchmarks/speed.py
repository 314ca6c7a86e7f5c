"""Time to a given error: this version and an earlier one driven by `tol`, beside two peers on their best grids.

All run warm, on one core, in turn. The error is the largest over a problem's points. QuantLib is charged for one price,
and the others for all of them.
"""

import argparse
import json
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import adi_peer
import numpy as np
import other_version
from matplotlib.figure import Figure
from quantlib_peer import Search
from threadpoolctl import threadpool_limits

import vi_heston
from vi_heston import Problem

sys.path.append(str(other_version.ROOT / "scripts" / "studies"))
from random_problems import market_problem

CASES = ("ikonen-toivanen", "feller-violated", "low-vol-of-vol", "call-with-yield")
OURS, ADI, QUANTLIB = "this version", "ADI", "QuantLib"
# A solve is repeated, up to three times, until it has had this many seconds.
_ENOUGH = 1.0


def problems(seeds: range, exact: int) -> Iterator[tuple[str, Problem, np.ndarray]]:
    """Each with its true prices. A random one's are ours at a low `tol`, and at a lower one for the first `exact`."""
    for case in json.loads((other_version.ROOT / "tests/reference/heston_american.json").read_text()):
        if case["name"] in CASES:
            problem = Problem(model=case["model"], option=case["option"], at=case["at"])
            yield case["name"], problem, np.array([point["price"] for point in case["points"]])
    for seed in seeds:
        tol = 3e-7 if seed - seeds.start < exact else 2e-6
        fine = vi_heston.solve(market_problem(seed).with_engine("fem", tol=tol, max_unknowns=400_000))
        yield f"seed {seed}", market_problem(seed), np.array([point.price for point in fine.points])


def driven(
    timers: dict[str, Callable], problem: Problem, target: float
) -> dict[str, tuple[float, list[float]]]:
    """Each version's least seconds, and its prices."""
    runs, tables = {name: [] for name in timers}, problem.with_engine("fem", tol=target).to_dict()
    for _ in range(3):
        for name, timed in timers.items():
            if sum(seconds for seconds, _ in runs[name]) < _ENOUGH:
                runs[name].append(timed(tables))
    return {name: min(found) for name, found in runs.items()}


def quantlib_seconds(problem: Problem, true: np.ndarray, target: float, limit: float) -> float:
    """A lower bound, if it has not reached the target within the limit."""
    places = [(spot, variance) for variance in problem.at.variance for spot in problem.at.spot]
    points = [{"spot": s, "variance": y, "price": price} for (s, y), price in zip(places, true, strict=True)]
    return Search(problem, points).best(target, limit)[1]


def draw(rows: dict[float, list[dict[str, float]]], path: Path) -> None:
    figure = Figure(figsize=(7.5, 3.2), layout="constrained")
    for axes, (target, found) in zip(
        figure.subplots(1, len(rows), sharey=True, squeeze=False)[0], rows.items(), strict=True
    ):
        found = sorted(found, key=lambda row: row[OURS])
        for name, marker in zip(next(iter(rows.values()))[0], "os^x", strict=False):
            axes.semilogy([row.get(name, np.nan) for row in found], marker, markersize=4, label=name)
        axes.set(title=f"error {target:g} of the strike", xlabel="problems, by our time", xticks=[])
        axes.grid(alpha=0.25)
    figure.axes[0].set_ylabel("seconds")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), frameon=False, loc="outside right center")
    figure.savefig(path, dpi=130)


def summary(target: float, rows: list[dict[str, float]]) -> Iterator[str]:
    for name in dict.fromkeys(name for row in rows for name in row):
        seconds, ours = np.array([(row[name], row[OURS]) for row in rows if name in row]).T
        mean, ratio = (np.exp(np.log(values).mean()) for values in (seconds, seconds / ours))
        ratios = " | " if name == OURS else f"{ratio:.3g} | {(seconds / ours).min():.3g}"
        yield f"| {target:g} | {name} | {len(ours)} | {mean:.3g} | {seconds.max():.3g} | {ratios} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default="4925d4a", help="the earlier commit")
    parser.add_argument("--problems", type=int, default=20, help="random ones, beside the four named cases")
    parser.add_argument("--first-seed", type=int, default=5000, help="seeds below this one set the constants")
    parser.add_argument("--targets", nargs="+", type=float, default=[1e-5, 1e-6])
    parser.add_argument(
        "--quantlib", type=int, default=5, help="how many problems it gets, at the first target"
    )
    parser.add_argument("--limit", type=float, default=10, help="the most seconds for one QuantLib price")
    parser.add_argument("--exact", type=int, default=8, help="how many problems the ADI gets below 1e-5")
    parser.add_argument("--figure", type=Path, help="draw the times here")
    options = parser.parse_args()
    threadpool_limits(1)
    rows, errors = ({target: [] for target in options.targets} for _ in range(2))
    seeds = range(options.first_seed, options.first_seed + options.problems)
    with other_version.timer(None) as ours, other_version.timer(options.against) as earlier:
        timers = {OURS: ours, options.against: earlier}
        driven(timers, market_problem(0), 1e-6)
        for number, (name, problem, true) in enumerate(problems(seeds, options.exact - len(CASES))):
            for target in options.targets:
                runs = driven(timers, problem, target)
                row = {version: seconds for version, (seconds, _) in runs.items()}
                if is_known := number < options.exact or target >= 1e-5:
                    errors[target].append(np.abs(runs[OURS][1] - true).max() / problem.option.strike)
                if is_known and (found := adi_peer.best(problem, true, target)):
                    row[ADI] = found[1]
                if number < options.quantlib and target == options.targets[0]:
                    row[QUANTLIB] = quantlib_seconds(problem, true, target, options.limit)
                rows[target].append(row)
                print(name, target, *(f"{k} {v:.3g} s," for k, v in row.items()), file=sys.stderr, flush=True)
    print(
        "| error | code | problems | mean seconds | longest | its time over ours: mean | least |\n"
        + "| --- " * 7
        + "|"
    )
    for target, found in rows.items():
        print("\n".join(summary(target, found)))
    print("Our largest true errors:", *(f"{max(found):.1e}" for found in errors.values()))
    if options.figure:
        draw(rows, options.figure)


if __name__ == "__main__":
    main()
