"""This module defines `vi-heston batch`."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from vi_heston.cli import common

_FAILURES_SHOWN = 20


def exit_if_any(failures: Sequence[Any], total: int, things: str, lacking: str = "price") -> None:
    """Name the rows or cases without a price, and exit if there are any.

    The status is 2 if any has bad input, and otherwise 1 for a failed solve.
    """
    if not failures:
        return
    for failure in failures[:_FAILURES_SHOWN]:
        print(f"error: {failure}", file=sys.stderr)
    rest = " The output has the cause for each." if len(failures) > _FAILURES_SHOWN else ""
    print(f"No {lacking} for {len(failures):,} of {total:,} {things}.{rest}", file=sys.stderr)
    raise typer.Exit(2 if any(failure.status == "invalid" for failure in failures) else 1)


def batch(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE", help="CSV, .xlsx or - for standard input: one contract a row.", readable=False
        ),
    ],
    engine: common.EngineOption = None,
    settings: common.SetOption = None,
    keep: Annotated[
        list[str] | None,
        typer.Option("--keep", metavar="COLUMN", help="Copy this column unread: it is your own. May repeat."),
    ] = None,
    as_json: common.JsonOption = False,
    out: common.OutOption = None,
    overwrite: common.OverwriteOption = False,
) -> None:
    """Price a table of contracts.

    The columns are the keys of a problem file: rate, kappa, theta, sigma, rho, type, strike, maturity, spot
    and variance, and any others such as dividend, exercise or barrier.upper. --set gives a key for all rows.
    With --out, the same command again finishes a batch that was interrupted.
    """
    from vi_heston.io import studies as pricing

    changes = common.changes_from(engine, settings)
    with common.progress_bar() as progress:
        result = pricing.batch(
            file, changes=changes, keep=keep or (), out=out, overwrite=overwrite, progress=progress
        )
    if as_json:
        common.print_json(result.to_dict())
    else:
        # The user's own text must come back whole, whatever the locale.
        sys.stdout.buffer.write(result.to_csv().encode("utf-8", errors="replace"))
    sys.stdout.flush()
    common.warn(result.warnings)
    if out is not None:
        common.say_saved(out, result.stats)
    exit_if_any(result.failures, len(result.rows), "rows")
