"""This module defines the commands `vi-heston quotes` and `vi-heston calibrate`."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from vi_heston.cli import common
from vi_heston.errors import InputError, NotSaved
from vi_heston.parallel import on_first_rank, world

if TYPE_CHECKING:
    from vi_heston.market.calibration import Calibration
    from vi_heston.market.quotes import Quotes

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
ColumnOption = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        metavar="NAME=HEADING",
        help="Take this column, as in bid='Best Bid', or none. The names are type, strike, expiry, maturity, bid, "
        "ask, price, implied_volatility, exercise, spot, forward and date. May repeat.",
    ),
]
UnitOption = Annotated[
    list[str] | None,
    typer.Option(
        "--unit",
        metavar="NAME=UNIT",
        help="State a unit, as in maturity=days, implied_volatility=percent, price=underlying or strike=percent. "
        "May repeat.",
    ),
]
TimezoneOption = Annotated[
    str | None,
    typer.Option(
        "--timezone", metavar="ZONE", help="The exchange's, for time stamps in UTC: America/New_York."
    ),
]
ForwardOption = Annotated[
    str | None,
    typer.Option(
        "--forward", metavar="FROM", help="Take each expiry's forward from: column, parity or none."
    ),
]
ExpiriesOption = Annotated[
    str | None,
    typer.Option("--expiries", metavar="LOW:HIGH", help="Keep only these, as dates, tenors or years: 1M:1Y."),
]
MoneynessOption = Annotated[
    str | None,
    typer.Option("--moneyness", metavar="LOW:HIGH", help="Keep only these strikes over the spot: 0.8:1.2."),
]
ExcludeOption = Annotated[
    list[str] | None,
    typer.Option(
        "--exclude",
        metavar="QUOTE",
        help="Leave out a line of the file, a symbol, or terms such as 'put 95 2026-06-19'. May repeat.",
    ),
]
ForceOption = Annotated[bool, typer.Option("--force", help="Go on although the chain fails a check.")]


def _pairs(flag: str, settings: Sequence[str] | None, form: str) -> list[tuple[str, str]]:
    pairs = [setting.partition("=") for setting in settings or ()]
    for name, equals, value in pairs:
        if not (name.strip() and value.strip()):
            raise InputError(f"{flag} {name}{equals}{value} is not of the form {form}.")
    return [(name.strip(), value.strip()) for name, _, value in pairs]


def _reading_arguments(
    settings: Sequence[str] | None, column: Sequence[str] | None, unit: Sequence[str] | None
) -> dict[str, Any]:
    """Turn the flags into keyword arguments. A name may have two headings, the calls' and the puts'."""
    columns: dict[str, list[str]] = {}
    for name, heading in _pairs("--column", column, "NAME=HEADING, as in bid='Best Bid'"):
        columns.setdefault(name, []).append(heading)
    units = dict(_pairs("--unit", unit, "NAME=UNIT, as in maturity=days"))
    return {"changes": common.changes_from(None, settings), "columns": columns, "units": units}


def _print_reading(outcome: "Quotes | Calibration") -> None:
    from vi_heston.io.output.chain_tables import reading_footer, reading_table

    if outcome.reading and outcome.source:
        common.print_table(*reading_table(outcome.reading), left=(0, 1, 2))
        print(reading_footer(outcome.reading, outcome.source))


def quotes(
    file: FileArgument,
    spot: SpotOption = None,
    date: DateOption = None,
    settings: common.SetOption = None,
    column: ColumnOption = None,
    unit: UnitOption = None,
    timezone: TimezoneOption = None,
    forward: ForwardOption = None,
    expiries: ExpiriesOption = None,
    moneyness: MoneynessOption = None,
    exclude: ExcludeOption = None,
    force: ForceOption = False,
    as_json: common.JsonOption = False,
) -> None:
    """Clean an option chain, check it against itself, and imply its volatilities.

    Those need --set model.rate=R. Quotes are American unless the file or --set option.exercise=european says
    otherwise. --json also lists the dropped quotes, each with its reason.
    """
    from vi_heston.io import chains
    from vi_heston.io.output.chain_tables import quotes_footer, quotes_table

    read = on_first_rank(
        world(),
        lambda: chains.quotes(
            file,
            spot=spot,
            date=date,
            **_reading_arguments(settings, column, unit),
            timezone=timezone,
            forward=forward,
            expiries=expiries,
            moneyness=moneyness,
            exclude=exclude or (),
            force=force,
        ),
    )
    if as_json:
        common.print_json(read.to_dict())
    else:
        if "ok" in read.counts:
            common.print_table(*quotes_table(read))
            print()
        _print_reading(read)
        print(quotes_footer(read))
    sys.stdout.flush()
    common.warn(read.warnings)
    if "ok" not in read.counts:
        reasons = ", ".join(f"{count:,} {status}" for status, count in read.counts.items())
        raise InputError(f"no quote of {file} is kept: {reasons}.")


def _print_fit(fit: "Calibration", as_json: bool) -> None:
    from vi_heston.io.output.chain_tables import fit_footer, parameter_table, residual_table

    if as_json:
        common.print_json(fit.to_dict())
    else:
        _print_reading(fit)
        print()
        common.print_table(*parameter_table(fit), left=(0,))
        print("\nThe quotes that are missed most; --json and --out have all:")
        common.print_table(*residual_table(fit, _WORST_SHOWN))
        print(f"\n{fit_footer(fit)}")
    sys.stdout.flush()
    common.warn(fit.warnings)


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
    drop_outliers: Annotated[
        bool,
        typer.Option("--drop-outliers", help="Leave out the quotes that are missed by far, and fit again."),
    ] = False,
    column: ColumnOption = None,
    unit: UnitOption = None,
    timezone: TimezoneOption = None,
    forward: ForwardOption = None,
    expiries: ExpiriesOption = None,
    moneyness: MoneynessOption = None,
    exclude: ExcludeOption = None,
    force: ForceOption = False,
    as_json: common.JsonOption = False,
    out: common.OutOption = None,
    overwrite: common.OverwriteOption = False,
) -> None:
    """Fit a model to an option chain, with standard errors.

    With --out, `price` and `boundary` take DIR/problem.toml, `report DIR` draws the smiles, and the same command
    again finishes a fit that was interrupted.
    """
    from vi_heston.io import chains

    try:
        with common.progress_bar() as progress:
            result = chains.calibrate(
                file,
                spot=spot,
                date=date,
                **_reading_arguments(settings, column, unit),
                start=start,
                fit_also=fit or (),
                bounds=dict(map(_bounds, bound or ())),
                weights=weights,
                drop_outliers=drop_outliers,
                timezone=timezone,
                forward=forward,
                expiries=expiries,
                moneyness=moneyness,
                exclude=exclude or (),
                force=force,
                out=out,
                overwrite=overwrite,
                progress=progress,
            )
    except NotSaved as error:
        _print_fit(error.result, as_json)
        raise
    _print_fit(result, as_json)
    if out is not None:
        common.say_saved(out, result.stats)
