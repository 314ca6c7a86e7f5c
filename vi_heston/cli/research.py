"""This module defines `vi-heston boundary`, `compare`, `bracket`, `converge` and `report`."""

from collections.abc import Callable
from functools import partial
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
    sensitivities: Annotated[
        bool,
        typer.Option(
            "--sensitivities", help="Add the derivatives in time, in the factors and in the model's numbers."
        ),
    ] = False,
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
            found = vi_heston.boundary(
                loaded, progress=progress, checkpoints=store.checkpoints, sensitivities=sensitivities
            )
        if as_json:
            common.print_json(found.to_dict())
        else:
            print(formats.title(loaded))
            if found.intervals:
                common.print_table(*formats.boundary_table(found))
                if sensitivities:
                    common.print_table(*formats.boundary_sensitivity_table(found))
                print(formats.boundary_notes(found))
            else:
                print(formats.NO_EXERCISE)
            print(formats.boundary_footer(found))
        common.warn(found.warnings)
        store.finish(found)


def run_study[T: "vi_heston.Verification | vi_heston.Comparison | vi_heston.Bracket | vi_heston.Convergence"](
    command: str,
    study: Callable[..., T],
    show: Callable[[T], None],
    problem: "vi_heston.Problem",
    as_json: bool,
    out: Path | None,
    overwrite: bool,
) -> T:
    """Claim the output directory, run the study, print its outcome, and only then save it."""
    from vi_heston.io.output import formats

    with storage.claim(problem, command, out, overwrite) as store:
        with common.progress_bar() as progress:
            found = study(problem, progress=progress)
        if as_json:
            common.print_json(found.to_dict())
        else:
            print(formats.title(problem))
            show(found)
        common.warn(found.warnings)
        store.finish(found)
    return found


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

    def show(comparison: "vi_heston.Comparison") -> None:
        common.print_table(*formats.comparison_table(comparison))
        for name, reason in comparison.skipped.items():
            print(f"{name}: {reason}")
        print(f"verdict: {comparison.verdict}")

    loaded = common.read_problem(problem, engine, settings)
    comparison = run_study("compare", vi_heston.compare, show, loaded, as_json, out, overwrite)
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

    def show(found: "vi_heston.Bracket") -> None:
        common.print_table(*formats.bracket_table(found))
        print(formats.bracket_footer(found))

    loaded = common.read_problem(problem, engine, settings)
    found = run_study("bracket", vi_heston.bracket, show, loaded, as_json, out, overwrite)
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

    def show(study: "vi_heston.Convergence") -> None:
        common.print_table(*formats.convergence_table(study), left=(0, 1, 2))

    loaded = common.read_problem(problem, engine, settings)
    run_study("converge", partial(vi_heston.converge, levels=levels), show, loaded, as_json, out, overwrite)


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
