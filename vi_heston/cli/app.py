"""This module registers the commands, in the order of the help page."""

from typing import Annotated

import typer

from vi_heston.cli.batch import batch
from vi_heston.cli.cases import cases
from vi_heston.cli.doctor import doctor
from vi_heston.cli.market import calibrate, quotes
from vi_heston.cli.price import price
from vi_heston.cli.ranks import on_all_ranks, on_one_process
from vi_heston.cli.research import boundary, bracket, compare, converge, report
from vi_heston.cli.sweep import sweep
from vi_heston.cli.verify import verify
from vi_heston.version import VERSION

app = typer.Typer(
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"vi-heston {VERSION}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """American options under stochastic volatility, with error bars.

    Start with `vi-heston price ikonen-toivanen`. Exit status: 0 done, 1 a solve or a check failed, 2 bad input.
    """


for command in (price, boundary, verify, compare, bracket, converge, sweep, batch, quotes, calibrate):
    app.command()(on_all_ranks(command))
app.command()(on_one_process(report))
app.command()(on_one_process(cases))
app.command()(doctor)
