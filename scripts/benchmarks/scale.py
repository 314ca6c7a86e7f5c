"""Large grids: time for each unknown and step, speed-up, memory, iterations by rank count, and the cost of jumps."""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

MPIRUN = shutil.which("mpirun", path=str(Path(sys.executable).parent)) or "mpirun"
PLAIN = ("--set", "engine.estimate_error=false", "--checkpoint-every", "inf")


def price(case: str, grid: tuple[int, int, int] | None, *more: str, ranks: int = 1) -> dict:
    """The solve's statistics, with the command's seconds and its peak memory over all ranks."""
    line = [MPIRUN, "-n", str(ranks), sys.executable, "-m", "vi_heston", "price", case, "--json", *more]
    if grid:
        line += ["--set", f"engine.cells=[{grid[0]},{grid[1]}]", "--set", f"engine.steps={grid[2]}"]
    start, peak = time.perf_counter(), 0
    with tempfile.TemporaryFile() as output:
        process = psutil.Popen(line, stdout=output, stderr=subprocess.DEVNULL, stdin=subprocess.DEVNULL)
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, sum(child.memory_info().rss for child in process.children(recursive=True)))
            time.sleep(0.1)
        output.seek(0)
        return {**json.load(output)["stats"], "wall": time.perf_counter() - start, "bytes": peak}


def command() -> None:
    price("ikonen-toivanen", None)
    stats = price("ikonen-toivanen", None)
    print(f"The whole command on ikonen-toivanen: {stats['wall']:.1f} s, {stats['bytes'] / 1e6:.0f} MB.")


def growth() -> None:
    print(
        "| case | ranks | unknowns | steps | seconds | microseconds per unknown and step | Newton | Krylov |\n"
        + "| --- " * 8
        + "|"
    )
    small, large = (512, 128, 32), (2048, 512, 128)
    for case, runs in (
        ("ikonen-toivanen", ((small, 1), (large, 1), (large, 2))),
        ("feller-far-violated", ((small, 1), (large, 1))),
    ):
        for grid, ranks in runs:
            s = price(case, grid, *PLAIN, ranks=ranks)
            each = 1e6 * s["seconds"] / s["unknowns"] / s["steps"]
            counts = f"{s['newton_iterations']} | {s['linear_iterations']}"
            print(
                f"| {case} | {ranks} | {s['unknowns']:,} | {s['steps']} | {s['seconds']:.1f} | {each:.2f} | {counts} |",
                flush=True,
            )


def memory() -> None:
    # A short life keeps the steps as short as those of a full run, without the wait for hundreds of them.
    with tempfile.TemporaryDirectory() as directory:
        short = ("--set", "option.maturity=0.01", "--out", directory, "--checkpoint-every", "20")
        stats = price("ikonen-toivanen", (4096, 1024, 16), *short, ranks=2)
    print(
        f"4096 x 1024 on 2 ranks: {stats['bytes'] / stats['unknowns']:.0f} bytes per unknown, {stats['wall']:.0f} s."
    )
    peaks = [price("ikonen-toivanen", (256, 64, steps), *PLAIN)["bytes"] / 1e6 for steps in (64, 1024)]
    print(f"256 x 64 with 64 and with 1,024 steps: {peaks[0]:.0f} and {peaks[1]:.0f} MB.", flush=True)


def counts() -> None:
    print("| ranks | Newton | Krylov | Newton, beta = 0.04 | Krylov, beta = 0.04 |\n" + "| --- " * 5 + "|")
    for ranks in (1, 2, 4, 8, 16):
        runs = [
            price(case, (512, 128, 32), *PLAIN, ranks=ranks)
            for case in ("ikonen-toivanen", "feller-far-violated")
        ]
        print(
            f"| {ranks} | "
            + " | ".join(f"{s['newton_iterations']} | {s['linear_iterations']}" for s in runs)
            + " |",
            flush=True,
        )


def jumps() -> None:
    for grid in ((128, 44, 44), (512, 128, 64)):
        bates, heston = (
            price("bates", grid, *PLAIN, *more)["seconds"] for more in ((), ("--set", "model.jumps=none"))
        )
        print(
            f"Jumps on {' x '.join(map(str, grid))}: {bates:.2f} s against {heston:.2f} s, {bates / heston:.1f} times."
        )


def main() -> None:
    parts = {part.__name__: part for part in (command, jumps, counts, growth, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}; all by default")
    for name in parser.parse_args().parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
