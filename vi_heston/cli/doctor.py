"""This module defines `vi-heston doctor`."""

from contextlib import suppress

import typer

from vi_heston.cli import common, streams
from vi_heston.errors import InputError
from vi_heston.parallel import world


def doctor(as_json: common.JsonOption = False) -> None:
    """Check the installation."""
    from vi_heston.analysis import doctor as checks
    from vi_heston.results.result import FORMAT

    with suppress(InputError):  # A launcher that MPI does not know is one of the findings.
        streams.speak_only_if(world().rank == 0)
    findings = checks.doctor()
    versions = checks.versions()
    if as_json:
        common.print_json({"format": FORMAT, "versions": versions, "findings": [vars(f) for f in findings]})
    else:
        print(", ".join(f"{name} {version}" for name, version in versions.items()))
        rows = [(finding.name, "ok" if finding.ok else "FAILED", finding.detail) for finding in findings]
        common.print_table(["check", "status", "detail"], rows, left=(0, 1, 2))
    if not all(finding.ok for finding in findings):
        raise typer.Exit(1)
