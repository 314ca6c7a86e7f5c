"""This module defines `vi-heston cases`."""

from typing import Annotated

import typer

from vi_heston.cli import common
from vi_heston.errors import invalid


def cases(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="Print this case as a problem file.")
    ] = None,
    as_json: common.JsonOption = False,
) -> None:
    """List the built-in cases, or print one."""
    from vi_heston.cases import case_text, list_cases
    from vi_heston.io.input.problem_file import load
    from vi_heston.results.result import FORMAT, document

    described = list_cases()
    if name is not None and name not in described:
        raise invalid("case", name, "one of " + ", ".join(described))
    if name is not None and as_json:
        common.print_json(document(load(name)))
    elif name is not None:
        print(case_text(name), end="")
    elif as_json:
        listed = [{"name": case, "description": text} for case, text in described.items()]
        common.print_json({"format": FORMAT, "cases": listed})
    else:
        common.print_table(["name", "description"], described.items(), left=(0, 1))
