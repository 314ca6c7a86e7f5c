"""Times the tree and Monte Carlo engines, warm, and the tree beside QuantLib. Prints Markdown tables.

Run it on an otherwise idle machine. It takes about two minutes.
"""

import itertools
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from functools import cache, partial

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import QuantLib as ql

import vi_heston
from vi_heston import Problem

CONVERGED = {80: 1.1357, 90: 3.3536, 100: 7.5981, 110: 13.8844, 120: 21.7200}
"""The case `bates`, from tests/reference/README.md."""
TARGET = 1e-3
PLAIN_RUNS = {"bates": (0.0025, 1.77), "bates-hull-white": (0.01, 48.65)}
"""The dx at 100 steps, and the seconds that the thesis reports on its own machine."""


def case(name: str, /, **engine: object) -> Problem:
    return vi_heston.load(name).replace({"engine": engine})


def fastest(action: Callable[[], object], clock: Callable[[], float] = time.process_time) -> float:
    action()
    seconds = []
    for _ in range(3):
        start = clock()
        action()
        seconds.append(clock() - start)
    return min(seconds)


def in_fresh_process(*arguments: object, threads: int = 1) -> list[float]:
    """Peak memory and the thread count belong to a process."""
    line = [sys.executable, __file__, *map(str, arguments)]
    env = {**os.environ, "NUMBA_NUM_THREADS": str(threads)}
    return list(map(float, subprocess.check_output(line, env=env, text=True).split()))


def measure_plain(name: str) -> tuple[float, float]:
    problem = case(name, name="tree", steps=100, dx=PLAIN_RUNS[name][0])
    seconds = fastest(lambda: vi_heston.solve(problem))
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure_paths(scheme: str, exercise: str = "european") -> tuple[float, float]:
    problem = case("bates", name="mc", scheme=scheme, steps=100, paths=400_000)
    problem = problem.replace({"option.exercise": exercise, "at.spot": 100})
    seconds = fastest(lambda: vi_heston.solve(problem), time.perf_counter)
    return problem.engine.paths * problem.engine.steps / seconds, vi_heston.solve(problem).stats["threads"]


def tree_error(problem: Problem) -> float:
    return max(abs(point.price - CONVERGED[point.spot]) for point in vi_heston.solve(problem).points)


def best_tree() -> Problem:
    """The fewest steps that meet the target, if all the finer counts tried meet it too."""
    settings = {"name": "tree", "extrapolate": True, "estimate_error": False}
    problems = [
        case("bates", steps=steps, **settings) for steps in (48, 40, 32, 24, 20, 16, 14, 12, 10, 8, 6)
    ]
    return list(itertools.takewhile(lambda problem: tree_error(problem) <= TARGET, problems))[-1]


def quantlib_price(spot: float, grid: tuple[int, ...]) -> float:
    """The case `bates` on `grid` = (steps, cells in spot, cells in variance)."""
    problem, today = bates(), ql.Date(1, 1, 2030)
    model, jumps = problem.model, problem.model.jumps
    ql.Settings.instance().evaluationDate = today
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, rate, ql.Actual360()))
        for rate in (model.rate, model.dividend)
    )
    process = ql.BatesProcess(
        *(*curves, ql.QuoteHandle(ql.SimpleQuote(spot)), problem.at.variance[0]),
        *(model.kappa, model.theta, model.sigma, model.rho, jumps.intensity, jumps.mean, jumps.std),
    )
    exercise = ql.AmericanExercise(today, today + round(360 * problem.option.maturity))
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, problem.option.strike), exercise)
    option.setPricingEngine(ql.FdBatesVanillaEngine(ql.BatesModel(process), *grid))
    return option.NPV()


@cache
def bates() -> Problem:
    return vi_heston.load("bates")


@cache
def quantlib_error(spot: float, grid: tuple[int, ...]) -> float:
    return abs(quantlib_price(spot, grid) - CONVERGED[spot])


def best_quantlib() -> dict[str, tuple[int, ...]]:
    """The cheapest grid that meets the target, and the cheapest that does not owe that to luck."""
    spots = list(CONVERGED)

    def sizes(notches: Sequence[int]) -> tuple[int, ...]:
        return tuple(round(least * 2 ** (n / 2)) for least, n in zip((25, 50, 7), notches, strict=True))

    def passes(notches: Sequence[int]) -> bool:
        failed = next((spot for spot in spots if quantlib_error(spot, sizes(notches)) > TARGET), None)
        # The spot that failed last is the likeliest to fail next.
        spots.sort(key=lambda spot: spot != failed)
        return failed is None

    def stays(notches: Sequence[int]) -> bool:
        return all(passes([n + (i == axis) for i, n in enumerate(notches)]) for axis in (None, 0, 1, 2))

    grids = sorted(itertools.product(range(8), repeat=3), key=sum)
    return {
        "any grid": sizes(next(filter(passes, grids))),
        "the next finer grids pass too": sizes(next(filter(stays, grids))),
    }


def report_plain() -> None:
    print("| American call, 100 steps | dx | seconds | peak MB | seconds in the thesis |")
    print("| --- | --- | --- | --- | --- |")
    for name, (dx, printed) in PLAIN_RUNS.items():
        seconds, megabytes = in_fresh_process("plain", name)
        print(f"| `{name}` | {dx} | {seconds:.3f} | {megabytes:.0f} | {printed} |")


def report_equal_error() -> None:
    print(f"\n| `bates` within {TARGET} | settings | largest error | seconds | QuantLib's time over ours |")
    print("| --- | --- | --- | --- | --- |")
    theirs = []
    for rule, grid in best_quantlib().items():
        theirs.append(fastest(partial(quantlib_price, 100, grid)))
        error = max(quantlib_error(spot, grid) for spot in CONVERGED)
        settings = "{} steps on {} x {}".format(*grid)
        print(
            f"| `FdBatesVanillaEngine`, one price, {rule} | {settings} | {error:.1e} | {theirs[-1]:.3f} | |"
        )
    tree, tol = best_tree(), TARGET / bates().option.strike
    for rule, settings, problem in (
        ("finer grids pass too", f"`steps = {tree.engine.steps}`, extrapolated", tree),
        ("with error bars", f"`tol = {tol:g}`", case("bates", name="tree", tol=tol)),
    ):
        ours, error = fastest(partial(vi_heston.solve, problem)), tree_error(problem)
        ratios = " and ".join(f"{seconds / ours:.1f}" for seconds in theirs)
        print(f"| tree, five prices, {rule} | {settings} | {error:.1e} | {ours:.3f} | {ratios} |")


def report_paths() -> None:
    print(
        "\n| Monte Carlo scheme | exercise | million path-steps a second | on two threads | ratio |\n"
        + "| --- " * 5
        + "|"
    )
    for exercise, scheme in itertools.product(("european", "american"), ("hybrid", "alfonsi")):
        runs = [
            [in_fresh_process("paths", scheme, exercise, threads=n)[0] / 1e6 for n in (1, 2)]
            for _ in range(2)
        ]
        one, two = map(max, zip(*runs, strict=True))
        print(f"| {scheme} | {exercise} | {one:.0f} | {two:.0f} | {two / one:.2f} |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(*{"plain": measure_plain, "paths": measure_paths}[sys.argv[1]](*sys.argv[2:]))
    else:
        # Compiling takes memory too, so fill the disk cache first.
        vi_heston.solve(case("bates", name="tree", steps=4))
        report_plain()
        report_equal_error()
        report_paths()
