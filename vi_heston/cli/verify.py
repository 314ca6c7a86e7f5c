"""This module defines `vi-heston verify`, on one problem or over a range of parameters."""

import sys
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

import vi_heston
from vi_heston.cli import common
from vi_heston.cli.batch import exit_if_any
from vi_heston.cli.research import run_study
from vi_heston.parallel import on_first_rank, world

ClaimOption = Annotated[
    list[str] | None,
    typer.Option("--claim", metavar="TEXT", help="An inequality of your own, as in 'u_yy <= 0'. May repeat."),
]
VaryOption = Annotated[
    list[str] | None,
    typer.Option(
        "--vary",
        metavar="KEY=A,B,C",
        help="Search these values of a key for counterexamples, as for sweep. Repeat it for every combination.",
    ),
]
_FILES_SHOWN = 10


def _show(verification: "vi_heston.Verification") -> None:
    from vi_heston.io.output import formats

    common.print_table(*formats.check_table(verification.checks), left=(0, 1, 4))
    counts = Counter(check.status for check in verification.checks)
    print(", ".join(f"{status}: {count}" for status, count in counts.items()))


def _search(
    problem: "vi_heston.Problem",
    vary: list[str],
    claims: list[str],
    theorems: bool,
    as_json: bool,
    out: Path | None,
    overwrite: bool,
) -> None:
    """Run a search, write its counterexamples, print it, and exit with 1 if it found any."""
    from vi_heston.io.input.variations import parse_variations
    from vi_heston.io.output import formats
    from vi_heston.io.storage.search_folder import write_or_warn

    with common.progress_bar() as progress:
        found = vi_heston.search(
            problem,
            parse_variations(vary),
            claims=claims,
            theorems=theorems,
            out=out,
            overwrite=overwrite,
            progress=progress,
        )
    if out is None:
        found = on_first_rank(world(), partial(write_or_warn, found, Path()))
    if as_json:
        common.print_json(found.to_dict())
    else:
        print(formats.title(problem))
        common.print_table(*formats.search_table(found), left=(0, 5))
        files = [path for case in found.cases for path in case.files.values()]
        for path in files[:_FILES_SHOWN]:
            print(f"counterexample: {path}")
        if len(files) > _FILES_SHOWN:
            print(f"and {len(files) - _FILES_SHOWN:,} more in {Path(files[0]).parent}")
        print(f"{len(found.cases):,} case{'s' * (len(found.cases) > 1)}, {formats.duration(found.stats)}")
    sys.stdout.flush()
    common.warn(found.warnings)
    if out is not None:
        print(f"Saved in {out}.", file=sys.stderr)
    exit_if_any(found.unsolved, len(found.cases), "cases", "checks")
    if found.counterexamples:
        raise typer.Exit(1)


def verify(
    problem: common.ProblemArgument,
    claims: ClaimOption = None,
    theorems: Annotated[
        bool, typer.Option(" /--no-theorems", help="Check the claims alone.", show_default=False)
    ] = True,
    vary: VaryOption = None,
    engine: common.EngineOption = None,
    settings: common.SetOption = None,
    as_json: common.JsonOption = False,
    out: common.OutOption = None,
    overwrite: common.OverwriteOption = False,
) -> None:
    """The thesis's theorems and your own claims, checked on this problem.

    With --vary, each counterexample is written as a problem file, in the folder counterexamples here or under --out.
    """
    loaded = common.read_problem(problem, engine, settings)
    if vary:
        _search(loaded, vary, claims or [], theorems, as_json, out, overwrite)
        return
    study = partial(vi_heston.verify, claims=claims or (), theorems=theorems)
    if run_study("verify", study, _show, loaded, as_json, out, overwrite).failures:
        raise typer.Exit(1)
