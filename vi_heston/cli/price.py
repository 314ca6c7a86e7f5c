"""This module defines `vi-heston price`."""

from typing import Annotated

import typer

from vi_heston.cli import common, storage


def price(
    problem: common.ProblemArgument,
    engine: common.EngineOption = None,
    settings: common.SetOption = None,
    sensitivities: Annotated[
        bool, typer.Option("--sensitivities", help="Add the price's derivatives in the model's numbers.")
    ] = False,
    as_json: common.JsonOption = False,
    out: common.OutOption = None,
    overwrite: common.OverwriteOption = False,
    resume: storage.ResumeOption = False,
    checkpoint: storage.CheckpointOption = None,
    checkpoint_every: storage.IntervalOption = 30.0,
) -> None:
    """Prices, Greeks and error estimates."""
    from vi_heston.engines import solve
    from vi_heston.io.output.formats import footer, price_table, sensitivity_table, title

    loaded = common.read_problem(problem, engine, settings)
    with storage.claim(loaded, "price", out, overwrite, resume, checkpoint, checkpoint_every) as store:
        with common.progress_bar() as progress:
            result = solve(
                loaded, progress=progress, checkpoints=store.checkpoints, sensitivities=sensitivities
            )
        if as_json:
            common.print_json(result.to_dict())
        else:
            print(title(loaded))
            common.print_table(*price_table(loaded, result.points))
            if sensitivities:
                common.print_table(*sensitivity_table(loaded, result.points))
            print(footer(result))
        common.warn(result.warnings)
        store.finish(result)
