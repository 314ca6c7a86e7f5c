"""This module holds the flags that commands share, and their helpers to read a problem and to print."""

import glob
import json
import os
import sys
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from vi_heston.parallel import on_first_rank, world

if TYPE_CHECKING:
    from vi_heston.engines.run import Progress
    from vi_heston.problem import Problem


def problem_names(incomplete: str) -> list[str]:
    """Return shell completions for a problem: the built-in cases, and matching folders and TOML files."""
    from vi_heston.cases import case_names

    paths = (path + "/" * os.path.isdir(path) for path in sorted(glob.glob(glob.escape(incomplete) + "*")))
    return [*case_names(), *(path for path in paths if path.endswith(("/", ".toml")))]


def _keys() -> list[str]:
    from vi_heston.io.input.aliases import KEYS, TABLES

    return [f"{key}=" for key in KEYS if key not in TABLES]


ProblemArgument = Annotated[
    str,
    typer.Argument(
        metavar="PROBLEM",
        help="A TOML file, the name of a built-in case, or - for standard input.",
        autocompletion=problem_names,
    ),
]
EngineOption = Annotated[
    str | None,
    typer.Option(
        "--engine",
        metavar="NAME",
        help="fem, tree, mc or fourier.",
        autocompletion=lambda: ["fem", "tree", "mc", "fourier"],
    ),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change a key, as in model.rho=-0.5. May repeat.",
        autocompletion=_keys,
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
OutOption = Annotated[
    Path | None, typer.Option("--out", metavar="DIR", help="Save the results in this directory.")
]
OverwriteOption = Annotated[bool, typer.Option("--overwrite", help="Replace what an earlier run stored.")]

# No progress is shown until a solve has run for this long.
_QUIET_SECONDS = 2.0
# Lines of progress in a log are at least this far apart.
_LOG_SECONDS = 15.0


def changes_from(engine: str | None, settings: Sequence[str] | None) -> dict[str, Any]:
    from vi_heston.io.input.problem_file import parse_setting

    changes = dict(map(parse_setting, settings or ()))
    return changes if engine is None else {**changes, "engine.name": engine}


def read_problem(source: str, engine: str | None, settings: Sequence[str] | None) -> "Problem":
    """Read the problem on one rank, so that all ranks solve the same problem or fail together."""
    from vi_heston.io.input.problem_file import load

    return on_first_rank(world(), lambda: load(source, changes_from(engine, settings)))


def warn(warnings: Iterable[str]) -> None:
    for warning in dict.fromkeys(warnings):
        print(f"warning: {warning}", file=sys.stderr)


def say_saved(out: Path, stats: Mapping[str, Any]) -> None:
    resumed = (
        f" {stats['reused']:,} of {stats['solves']:,} solves were done before." if stats["reused"] else ""
    )
    print(f"Saved in {out}.{resumed}", file=sys.stderr)


def print_json(document: Mapping[str, Any]) -> None:
    print(json.dumps(document, allow_nan=False))


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], left: Sequence[int] = ()) -> None:
    """Print plain columns, never wrapped or cut. Those not in `left` are aligned on the right."""
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = ((str.ljust if i in left else str.rjust)(cell, widths[i]) for i, cell in enumerate(line))
        print("  ".join(cells).rstrip())


def _log_lines() -> "Progress":
    """Return a reporter that prints progress as lines.

    It serves a pipe, a log file or mpirun, where a bar cannot redraw itself.
    """
    due = time.monotonic() + 2 * _QUIET_SECONDS

    def report(stage: str, done: int, total: int) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _LOG_SECONDS
            filled = 20 * done // max(total, 1)
            print(f"[{'#' * filled:<20}] {done}/{total}  {stage}", file=sys.stderr, flush=True)

    return report


@contextmanager
def progress_bar() -> "Iterator[Progress]":
    """Yield a reporter that shows progress on standard error, once a solve has run for a few seconds."""
    from vi_heston.engines.run import silent

    if world().rank > 0 or not sys.stderr.isatty():
        yield silent if world().rank > 0 else _log_lines()
        return
    import rich.console
    import rich.progress

    bar = rich.progress.Progress(
        console=rich.console.Console(stderr=True), transient=True, refresh_per_second=4
    )
    task = bar.add_task("")
    start = time.monotonic()

    def report(stage: str, done: int, total: int) -> None:
        if stage != bar.tasks[0].description:
            bar.reset(task, description=stage)
        bar.update(task, completed=done, total=total)
        if time.monotonic() - start > _QUIET_SECONDS:
            bar.start()

    try:
        yield report
    finally:
        if bar.live.is_started:
            bar.stop()
