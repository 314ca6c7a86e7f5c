"""`vi-heston quotes` and `vi-heston calibrate`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from vi_heston.cli import common
from vi_heston.errors import InputError
from vi_heston.parallel import on_first_rank, world

_WORST_SHOWN = 5

FileArgument = Annotated[
    Path,
    typer.Argument(
        metavar="FILE", help="An option chain: CSV, JSON, .xlsx or - for standard input.", readable=False
    ),
]
SpotOption = Annotated[
    str | None, typer.Option("--spot", metavar="S", help="The underlying's price, if the file lacks it.")
]
DateOption = Annotated[
    str | None, typer.Option("--date", metavar="D", help="The day of the quotes, if the file lacks it.")
]


def quotes(
    file: FileArgument,
    spot: SpotOption = None,
    date: DateOption = None,
    settings: common.SetOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """Clean an option chain, and imply its volatilities.

    Those need --set model.rate=R. Quotes are American unless a column or --set option.exercise=european says
    otherwise. --json also lists the dropped quotes, each with its reason.
    """
    from vi_heston.io import chains
    from vi_heston.io.output.chain_tables import quotes_footer, quotes_table

    where: dict[str, Any] = {"spot": spot, "date": date, "changes": common.changes_from(None, settings)}
    read = on_first_rank(world(), lambda: chains.quotes(file, **where))
    if as_json:
        common.print_json(read.to_dict())
    else:
        common.print_table(*quotes_table(read))
        print(quotes_footer(read))
    common.warn(read.warnings)


def _bounds(text: str) -> tuple[str, tuple[float, float]]:
    key, _, ends = text.partition("=")
    try:
        low, high = map(float, ends.strip("[] ").replace(":", ",").split(","))
    except ValueError:
        raise InputError(
            f"--bound {text} is not of the form KEY=LOW,HIGH, as in model.kappa=0.5,5."
        ) from None
    return key.strip(), (low, high)


def calibrate(
    file: FileArgument,
    spot: SpotOption = None,
    date: DateOption = None,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="Hold a key fixed, as in model.rate=0.04. May repeat."
        ),
    ] = None,
    start: Annotated[
        str | None,
        typer.Option(
            "--start", metavar="PROBLEM", help="A file or a case with the model's form and first guess."
        ),
    ] = None,
    fit: Annotated[
        list[str] | None,
        typer.Option("--fit", metavar="KEY", help="Fit this too, as in model.dividend. May repeat."),
    ] = None,
    bound: Annotated[
        list[str] | None,
        typer.Option(
            "--bound", metavar="KEY=LOW,HIGH", help="Keep a fitted number in this range. May repeat."
        ),
    ] = None,
    weights: Annotated[
        str | None,
        typer.Option("--weights", metavar="KIND", help="spread, the default where there is one, or vega."),
    ] = None,
    as_json: common.JsonOption = False,
    out: common.OutOption = None,
    overwrite: common.OverwriteOption = False,
) -> None:
    """Fit a model to an option chain, with standard errors.

    With --out, `price` and `boundary` take DIR/problem.toml, and `report DIR` draws the smiles.
    """
    from vi_heston.io import chains
    from vi_heston.io.output.chain_tables import fit_footer, parameter_table, residual_table

    where: dict[str, Any] = {"spot": spot, "date": date, "changes": common.changes_from(None, settings)}
    how: dict[str, Any] = {
        "start": start,
        "fit_also": fit or (),
        "bounds": dict(map(_bounds, bound or ())),
        "weights": weights,
    }
    with common.progress_bar() as progress:
        result = chains.calibrate(file, **where, **how, out=out, overwrite=overwrite, progress=progress)
    if as_json:
        common.print_json(result.to_dict())
    else:
        common.print_table(*parameter_table(result), left=(0,))
        print("\nThe quotes that are missed most; --json and --out have all:")
        common.print_table(*residual_table(result, _WORST_SHOWN))
        print(f"\n{fit_footer(result)}")
    sys.stdout.flush()
    common.warn(result.warnings)
    if out is not None:
        print(f"Saved in {out}.", file=sys.stderr)
