"""This module defines `vi-heston sweep`."""

import sys
from itertools import groupby
from typing import TYPE_CHECKING, Annotated

import typer

from vi_heston.cli import common
from vi_heston.cli.batch import exit_if_any

if TYPE_CHECKING:
    from vi_heston.analysis.studies.sweep import Sweep

VaryOption = Annotated[
    list[str],
    typer.Option(
        "--vary",
        metavar="KEY=A,B,C",
        help="Values for a key, as in model.rho=-0.9,-0.5,0 or FROM:TO:STEP. Repeat it for every combination.",
    ),
]


def _print_table(result: "Sweep") -> None:
    """Print the sweep, with each case rounded according to its own errors.

    A column that only some cases have shows "-" for the rest.
    """
    from vi_heston.analysis.studies.sweep import BOUNDARY_COLUMNS, POINT_COLUMNS, case_problem
    from vi_heston.io.output.formats import interval_table, price_table
    from vi_heston.results import Point
    from vi_heston.results.boundary import ExerciseInterval
    from vi_heston.results.tables import as_typed

    lines = []
    for _, group in groupby(result.rows, key=lambda row: row["case"]):
        rows = list(group)
        changes = {key: rows[0][key] for key in result.vary}
        label = {key: as_typed(value) for key, value in changes.items()} | {"status": rows[0]["status"]}
        if rows[0]["time"] is None:
            lines.append(
                label | ({"lower": "never"} if rows[0]["status"] not in ("failed", "invalid") else {})
            )
            continue
        problem = case_problem(result.problem, changes)
        if result.is_of_boundaries:
            header, cells = interval_table(
                problem, [ExerciseInterval(**{name: row[name] for name in BOUNDARY_COLUMNS}) for row in rows]
            )
        else:
            header, cells = price_table(
                problem, [Point(**{name: row[name] for name in POINT_COLUMNS}) for row in rows]
            )
        lines += [label | dict(zip(header, line, strict=True)) for line in cells]
    present = dict.fromkeys(name for line in lines for name in line if name != "status")
    first = [
        name
        for name in (*result.vary, "spot", "variance", "time", "short_rate", "price", "lower bound")
        if name in present
    ]
    columns = list(dict.fromkeys([*first, *present]))
    if any(line["status"] != "ok" for line in lines):
        columns.append("status")
    common.print_table(columns, [[line.get(name, "-") for name in columns] for line in lines])
    stats = result.stats
    reused = f" ({stats['reused']:,} reused)" if stats["reused"] else ""
    print(
        f"{stats['cases']:,} case{'s' * (stats['cases'] > 1)}{reused}, "
        f"{stats['seconds']:.2f} s on {stats['ranks']} rank{'s' * (stats['ranks'] > 1)}"
    )


def sweep(
    problem: common.ProblemArgument,
    vary: VaryOption,
    boundary: Annotated[
        bool, typer.Option("--boundary", help="Find exercise boundaries, and not prices.")
    ] = False,
    engine: common.EngineOption = None,
    settings: common.SetOption = None,
    as_json: common.JsonOption = False,
    out: common.OutOption = None,
    overwrite: common.OverwriteOption = False,
) -> None:
    """A parameter study, shared among the ranks.

    With --out, each case is stored as it finishes, and the same command again skips those that are done.
    """
    from vi_heston.io import studies
    from vi_heston.io.input.variations import parse_variations

    variations = parse_variations(vary)
    loaded = common.read_problem(problem, engine, settings)
    with common.progress_bar() as progress:
        result = studies.sweep(
            loaded, variations, boundary=boundary, out=out, overwrite=overwrite, progress=progress
        )
    if as_json:
        common.print_json(result.to_dict())
    else:
        _print_table(result)
    sys.stdout.flush()
    common.warn(result.warnings)
    if out is not None:
        print(f"Saved in {out}.", file=sys.stderr)
    exit_if_any(result.failures, result.stats["cases"], "cases")
