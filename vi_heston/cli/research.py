"""`vi-heston boundary`, `verify`, `compare`, `bracket`, `converge` and `report`."""

from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

import vi_heston
from vi_heston.cli import common, storage
from vi_heston.parallel import on_first_rank, world


def boundary(
    problem: common.ProblemArgument,
    engine: common.EngineOption = None,
    settings: common.SetOption = None,
    as_json: common.JsonOption = False,
    out: common.OutOption = None,
    overwrite: common.OverwriteOption = False,
    resume: storage.ResumeOption = False,
    checkpoint: storage.CheckpointOption = None,
    checkpoint_every: storage.IntervalOption = 30.0,
) -> None:
    """The exercise region, and smooth fit along its edge."""
    from vi_heston.io.output import formats

    loaded = common.read_problem(problem, engine, settings)
    with storage.claim(loaded, "boundary", out, overwrite, resume, checkpoint, checkpoint_every) as store:
        with common.progress_bar() as progress:
            found = vi_heston.boundary(loaded, progress=progress, checkpoints=store.checkpoints)
        if as_json:
            common.print_json(found.to_dict())
        else:
            print(formats.title(loaded))
            if found.intervals:
                common.print_table(*formats.boundary_table(found))
                print(formats.boundary_notes(found))
            else:
                print(formats.NO_EXERCISE)
            print(formats.footer(found.result))
        common.warn(found.warnings)
        store.finish(found)


def verify(
    problem: common.ProblemArgument,
    engine: common.EngineOption = None,
    settings: common.SetOption = None,
    as_json: common.JsonOption = False,
    out: common.OutOption = None,
    overwrite: common.OverwriteOption = False,
) -> None:
    """The thesis's theorems, checked on this problem."""
    from vi_heston.io.output import formats

    loaded = common.read_problem(problem, engine, settings)
    with storage.claim(loaded, "verify", out, overwrite) as store:
        with common.progress_bar() as progress:
            verification = vi_heston.verify(loaded, progress=progress)
        if as_json:
            common.print_json(verification.to_dict())
        else:
            print(formats.title(loaded))
            common.print_table(*formats.check_table(verification.checks), left=(0, 1, 4))
            print(
                ", ".join(
                    f"{status}: {count}"
                    for status, count in Counter(c.status for c in verification.checks).items()
                )
            )
        common.warn(verification.warnings)
        store.finish(verification)
    if verification.failures:
        raise typer.Exit(1)


def compare(
    problem: common.ProblemArgument,
    engine: common.EngineOption = None,
    settings: common.SetOption = None,
    as_json: common.JsonOption = False,
    out: common.OutOption = None,
    overwrite: common.OverwriteOption = False,
) -> None:
    """Every engine that applies, side by side, with a verdict."""
    from vi_heston.io.output import formats

    loaded = common.read_problem(problem, engine, settings)
    with storage.claim(loaded, "compare", out, overwrite) as store:
        with common.progress_bar() as progress:
            comparison = vi_heston.compare(loaded, progress=progress)
        if as_json:
            common.print_json(comparison.to_dict())
        else:
            print(formats.title(loaded))
            common.print_table(*formats.comparison_table(comparison))
            for name, reason in comparison.skipped.items():
                print(f"{name}: {reason}")
            print(f"verdict: {comparison.verdict}")
        common.warn(comparison.warnings)
        store.finish(comparison)
    if comparison.verdict == "disagree":
        raise typer.Exit(1)


def bracket(
    problem: common.ProblemArgument,
    engine: common.EngineOption = None,
    settings: common.SetOption = None,
    as_json: common.JsonOption = False,
    out: common.OutOption = None,
    overwrite: common.OverwriteOption = False,
) -> None:
    """Simulated lower and upper bounds around the price."""
    from vi_heston.io.output import formats

    loaded = common.read_problem(problem, engine, settings)
    with storage.claim(loaded, "bracket", out, overwrite) as store:
        with common.progress_bar() as progress:
            found = vi_heston.bracket(loaded, progress=progress)
        if as_json:
            common.print_json(found.to_dict())
        else:
            print(formats.title(loaded))
            common.print_table(*formats.bracket_table(found))
            print(formats.bracket_footer(found))
        common.warn(found.warnings)
        store.finish(found)
    if found.failures:
        raise typer.Exit(1)


def converge(
    problem: common.ProblemArgument,
    levels: Annotated[int, typer.Option(metavar="N", help="Grids in each study, from 3 to 10.")] = 4,
    engine: common.EngineOption = None,
    settings: common.SetOption = None,
    as_json: common.JsonOption = False,
    out: common.OutOption = None,
    overwrite: common.OverwriteOption = False,
) -> None:
    """Observed orders under refinement."""
    from vi_heston.io.output import formats

    loaded = common.read_problem(problem, engine, settings)
    with storage.claim(loaded, "converge", out, overwrite) as store:
        with common.progress_bar() as progress:
            study = vi_heston.converge(loaded, levels=levels, progress=progress)
        if as_json:
            common.print_json(study.to_dict())
        else:
            print(formats.title(loaded))
            common.print_table(*formats.convergence_table(study), left=(0, 1, 2))
        common.warn(study.warnings)
        store.finish(study)


def report(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="A directory that --out wrote.")],
    formats: Annotated[
        list[str] | None,
        typer.Option(
            "--format", metavar="KIND", help="Of the figures: pdf, the default, png or svg. May repeat."
        ),
    ] = None,
    as_json: common.JsonOption = False,
) -> None:
    """One self-contained HTML page from a saved run, sweep, batch or fit, and its figures as files."""
    from vi_heston.results.result import FORMAT

    page = on_first_rank(
        world(), lambda: vi_heston.report(directory, formats=",".join(formats or ["pdf"]).split(","))
    )
    if as_json:
        common.print_json({"format": FORMAT, "report": str(page)})
    else:
        print(page)
