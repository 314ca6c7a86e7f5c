"""How batches scale with their rows, and whether a long sweep grows in memory or compiles again.

Run `python scripts/benchmarks/batch.py` on an idle machine. It prints Markdown, and exits 1 if a target is
missed. Each measurement has a process of its own, which is warmed by one solve first.
"""

import multiprocessing
import os
import resource
import sys
import tempfile
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from vi_heston import solve
from vi_heston.io.atomic import write_csv
from vi_heston.io.input.batch_file import read_batch
from vi_heston.io.input.problem_file import load
from vi_heston.io.studies import batch, sweep

MODEL = {"rate": 0.05, "dividend": 0.02, "kappa": 2.0, "theta": 0.04, "sigma": 0.4, "rho": -0.6}
MATURITIES = (0.05, 0.1, 0.25, 0.4, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0)


def resident_megabytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


def measure_batch(count):
    solve(load("ikonen-toivanen", {"engine.tol": 1e-3}))
    put = MODEL | {"type": "put", "exercise": "american", "spot": 100, "variance": 0.04}
    strikes = np.linspace(70, 130, count // len(MATURITIES))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "book.csv")
        write_csv(path, [put | {"strike": k, "maturity": t} for k in strikes for t in MATURITIES])
        result = batch(path)
    return {
        **result.stats,
        "ok": sum(row["status"] == "ok" for row in result.rows),
        "error": max(row["error"] / float(row["strike"]) for row in result.rows),
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6,
    }


def measure_reading(count):
    rng, put = np.random.default_rng(0), MODEL | {"type": "put", "exercise": "american"}
    points = np.round(rng.uniform([70, 90, 0.03], [130, 110, 0.05], (count, 3)), 4).tolist()
    rows = [
        put | {"strike": k, "spot": s, "variance": y, "maturity": rng.choice(MATURITIES)}
        for k, s, y in points
    ]
    with tempfile.TemporaryDirectory() as folder:
        write_csv(path := Path(folder, "book.csv"), rows)
        start = time.perf_counter()
        read_batch(path, {}, ())
        return time.perf_counter() - start


def measure_sweep():
    from vi_heston.engines.fem.stencil.polynomial import expanded

    problem = load("ikonen-toivanen", {"engine.tol": 1e-4})
    solve(problem)
    forms, memory = expanded.cache_info().misses, []
    vary = {"model.rho": np.linspace(-0.9, 0.5, 20), "model.sigma": np.linspace(0.2, 1.5, 10)}
    with tempfile.TemporaryDirectory() as folder:
        result = sweep(problem, vary, out=folder, progress=lambda *_: memory.append(resident_megabytes()))
        again = sweep(problem, vary, out=folder)
    return {
        "seconds": result.stats["seconds"],
        "failures": len(result.failures),
        "early": max(memory[:51]),
        "late": max(memory[151:]),
        "compiled": expanded.cache_info().misses - forms,
        "rerun": again.stats["seconds"],
    }


def in_a_new_process(function, *arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def print_table(header, rows):
    for cells in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(cells) + " |")
    print(flush=True)


def main():
    batches = {count: in_a_new_process(measure_batch, count) for count in (1_000, 10_000)}
    print_table(
        ["American puts", "solves", "within `tol`", "largest error / strike", "time", "peak memory"],
        [
            [
                *(f"{number:,}" for number in (count, run["solves"], run["ok"])),
                *(f"{run['error']:.1e}", f"{run['seconds']:.1f} s", f"{run['megabytes']:.0f} MB"),
            ]
            for count, run in batches.items()
        ],
    )
    study = in_a_new_process(measure_sweep)
    print_table(
        [
            "cases at `tol` 1e-4",
            "failed",
            "time",
            "memory, first 50",
            "memory, last 50",
            "forms prepared again",
            "rerun",
        ],
        [
            [
                *("200", str(study["failures"]), f"{study['seconds']:.0f} s", f"{study['early']:.0f} MB"),
                *(f"{study['late']:.0f} MB", str(study["compiled"]), f"{study['rerun']:.2f} s"),
            ]
        ],
    )
    reading = in_a_new_process(measure_reading, 100_000)
    print(f"100,000 rows are read in {reading:.1f} s.")
    small, large = batches.values()
    targets = {
        "about 10 solves for 1,000 rows": small["solves"] <= 12,
        "ten times the rows in ten times the time": large["seconds"] <= 10 * small["seconds"],
        "ten times the rows in ten times the memory": large["megabytes"] <= 10 * small["megabytes"],
        "100,000 rows read in 5 s": reading <= 5,
        "flat memory over a sweep": study["late"] <= 1.1 * study["early"],
        "no compilation in a sweep": study["compiled"] == 0,
    }
    if missed := [target for target, is_met in targets.items() if not is_met]:
        sys.exit(f"Missed: {'; '.join(missed)}.")


if __name__ == "__main__":
    main()
