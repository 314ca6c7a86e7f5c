"""Whole commands: start-up, hard regimes, the cost of jumps, iterations by rank count, large grids and their memory."""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import other_version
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
        process = psutil.Popen(
            line,
            stdout=output,
            stderr=subprocess.DEVNULL,
            stdin=subprocess.DEVNULL,
            cwd=tempfile.gettempdir(),
        )
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, sum(child.memory_info().rss for child in process.children(recursive=True)))
            time.sleep(0.1)
        output.seek(0)
        return {**json.load(output)["stats"], "wall": time.perf_counter() - start, "bytes": peak}


def least_seconds(*arguments: str, repeats: int = 5) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        subprocess.run([sys.executable, "-m", "vi_heston", *arguments], capture_output=True, check=True)
        times.append(time.perf_counter() - start)
    return min(times)


def command() -> None:
    for arguments in (["--help"], ["price", "ikonen-toivanen"]):
        print(f"vi-heston {' '.join(arguments)}: {least_seconds(*arguments):.2f} s.", flush=True)


def hard() -> None:
    for case in json.loads((other_version.ROOT / "tests/reference/hard_regimes.json").read_text()):
        with tempfile.NamedTemporaryFile("w", suffix=".toml") as file:
            for table, keys in case["problem"].items():
                print(
                    f"[{table}]",
                    *(f"{k} = {json.dumps(v)}" for k, v in keys.items()),
                    sep="\n",
                    file=file,
                    flush=True,
                )
            name = "boundary" if "boundary" in case else "price"
            print(
                f"vi-heston {name} on {case['name']}: {least_seconds(name, file.name, repeats=1):.1f} s.",
                flush=True,
            )


def growth() -> None:
    print("| ranks | seconds | nanoseconds per unknown and step | bytes per unknown |\n" + "| --- " * 4 + "|")
    model = ("--set", "model.sigma=0.55", "--set", "model.rho=-0.35")
    price("ikonen-toivanen", (256, 64, 4), *PLAIN)
    runs = [price("ikonen-toivanen", (2048, 512, 40), *PLAIN, *model, ranks=ranks) for ranks in (1, 2) * 3]
    for ranks in (1, 2):
        s = min((run for run in runs if run["ranks"] == ranks), key=lambda run: run["seconds"])
        each = f"{1e9 * s['seconds'] / s['unknowns'] / s['steps']:.0f} | {s['bytes'] / s['unknowns']:,.0f}"
        print(f"| {ranks} | {s['seconds']:.1f} | {each} |", flush=True)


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
    print("| ranks | rounds | sweeps | rounds, beta = 0.04 | sweeps, beta = 0.04 |\n" + "| --- " * 5 + "|")
    for ranks in (1, 2, 16):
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
    parts = {part.__name__: part for part in (command, hard, jumps, counts, growth, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}; all by default")
    for name in parser.parse_args().parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
