"""The largest peak memory of a rank, beyond its libraries. Run it under mpirun, and compare the counts of ranks."""

import argparse
import resource

import vi_heston
from vi_heston.parallel import world

RATE = {"model.short_rate": {"kappa": 0.3, "sigma": 0.02, "rho": 0.3}}
WORK = {
    "price": vi_heston.solve,
    "sensitivities": lambda problem: vi_heston.solve(problem, sensitivities=True),
    "boundary": vi_heston.boundary,
}


def peak_bytes() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", choices=WORK)
    parser.add_argument("--cells", type=int, nargs="+", default=[3072, 768])
    options, comm = parser.parse_args(), world()
    # A short life keeps the steps as short as those of a full run.
    changes = {"maturity": 0.002, "steps": 4} | (RATE if len(options.cells) == 3 else {})
    problem = vi_heston.load("ikonen-toivanen", changes)
    # A small grid loads the libraries and the kernels.
    WORK[options.work](problem.replace({"engine.cells": [64, 32, 8][: len(options.cells)]}))
    libraries = peak_bytes()
    WORK[options.work](problem.replace({"engine.cells": options.cells}))
    most = max(comm.allgather(peak_bytes() - libraries))
    if comm.rank == 0:
        print(f"{options.work} on {comm.size} ranks: {most / 1e6:.0f} MB on the largest.")


if __name__ == "__main__":
    main()
