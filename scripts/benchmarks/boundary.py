"""Times `boundary` at default settings on the README's model and the built-in cases, and for one sharp entry."""

import sys
import time

import numpy as np

import vi_heston
from vi_heston import Boundary, Problem

README = Problem(
    model={
        "rate": 0.04,
        "rho": -0.5,
        "leverage": "(spot / 100)**-0.3",
        "variance_process": {"drift": "3 * (0.05 - variance)", "diffusion": "1.6 * variance"},
    },
    option={"type": "put", "strike": 100, "maturity": 1},
    at={"spot": 100, "variance": 0.04},
)
SHARP = {"engine.boundary_tol": 2e-5, "at.time": 0.01}


def problems() -> dict[str, Problem]:
    cases = {name: vi_heston.load(name) for name in vi_heston.list_cases()}
    early = {
        name: own
        for name, own in cases.items()
        if own.option.exercise != "european" and not own.second_factor
    }
    sharp = {
        f"{name}, one entry": cases[name].replace(SHARP | {"at.variance": cases[name].at.variance[0]})
        for name in ("ikonen-toivanen", "feller-violated")
    }
    return {"README": README, **early, **sharp}


def largest_drawn_bar(boundary: Boundary) -> float:
    times = boundary.curve_times(200) if boundary.is_continuous else boundary.times
    variances = np.union1d(np.linspace(*boundary.drawn_range, 41), boundary.problem.at.variance)
    return max(
        np.nanmax(boundary.error(times[:, None], variances, region))
        for region in range(len(boundary.regions))
    )


def main() -> None:
    vi_heston.boundary(README.replace({"engine.tol": 1e-2}))
    print(
        "| problem | seconds | tolerance met | largest bar of an entry | largest drawn bar |\n"
        + "| --- " * 5
        + "|"
    )
    for name, problem in problems().items():
        if sys.argv[1:] and name not in sys.argv[1:]:
            continue
        start = time.perf_counter()
        boundary = vi_heston.boundary(problem)
        seconds = time.perf_counter() - start
        bars = (
            np.array([max(entry.error for entry in boundary.intervals), largest_drawn_bar(boundary)])
            / problem.option.strike
        )
        print(
            f"| {name} | {seconds:.1f} | {boundary.tolerance_met} | {bars[0]:.1e} | {bars[1]:.1e} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
