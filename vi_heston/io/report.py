"""One HTML page from what a command saved."""

import os
from collections.abc import Iterator
from html import escape
from pathlib import Path

from vi_heston.io.atomic import write_text
from vi_heston.io.output import chain_tables, formats
from vi_heston.io.output.page import (
    html_figure,
    html_note,
    html_page,
    html_problem,
    html_table,
    html_warnings,
)
from vi_heston.io.storage.fit_folder import FitFolder
from vi_heston.io.storage.lock import Lock
from vi_heston.io.storage.run_directory import REPORT, RunDirectory
from vi_heston.io.storage.saved_run import SavedRun, load_run
from vi_heston.market.calibration import Calibration
from vi_heston.parallel import alone


def _sections(run: SavedRun, figures: dict[str, str]) -> Iterator[str]:
    parts = (run.result, run.boundary, run.verification, run.convergence, run.comparison, run.bracket)
    yield html_warnings(warning for part in parts if part for warning in part.warnings)
    if run.result:
        yield "<h2>Prices</h2>" + html_table(formats.price_table(run.problem, run.result.points))
        if run.result.points[0].sensitivities:
            yield html_table(formats.sensitivity_table(run.problem, run.result.points))
        yield html_note(formats.footer(run.result)) + figures.get("greeks", "")
    if run.bracket:
        yield "<h2>Bracket</h2>" + html_table(formats.bracket_table(run.bracket))
        yield html_note(formats.bracket_footer(run.bracket))
    if run.boundary:
        yield "<h2>Exercise boundary</h2>"
        yield from (
            figures.get(name, "")
            for name in ("boundary-surface", "boundary-curves", "boundary-rates", "smooth-fit")
        )
        yield (
            html_table(formats.boundary_table(run.boundary))
            if run.boundary.intervals
            else f"<p>{formats.NO_EXERCISE}</p>"
        )
    if run.verification:
        header, rows = formats.check_table(run.verification.checks)
        rows = [
            [*row[:-1], f"{check.statement} {row[-1] and f'({row[-1]})'}"]
            for row, check in zip(rows, run.verification.checks, strict=True)
        ]
        yield "<h2>Theorems</h2>" + html_table((header, rows), (0, 1, 4))
    if run.convergence:
        yield (
            "<h2>Convergence</h2>"
            + figures.get("convergence", "")
            + html_table(formats.convergence_table(run.convergence), (0, 1, 2))
        )
    if run.comparison:
        yield f"<h2>Engines: {escape(run.comparison.verdict)}</h2>" + html_table(
            formats.comparison_table(run.comparison)
        )
    if "mesh" in figures:
        yield "<h2>Mesh</h2>" + figures["mesh"]
    yield html_problem(run.problem)
    yield html_note(", ".join(f"{name} {version}" for name, version in run.versions.items()))


def _run_page(run: SavedRun, directory: Path) -> str:
    from vi_heston.plots.gallery import gallery

    drawn = gallery(run.result, run.boundary, run.convergence)
    figures = {name: html_figure(name, caption, figure, directory) for name, caption, figure in drawn}
    return html_page(formats.title(run.problem), _sections(run, figures))


def _fit_page(fit: Calibration, directory: Path) -> str:
    from vi_heston.plots import smiles

    sections = (
        html_warnings(fit.warnings),
        "<h2>Parameters</h2>" + html_table(chain_tables.parameter_table(fit), (0,)),
        html_note(chain_tables.fit_footer(fit)),
        html_figure(
            "smiles", "Implied volatilities: quoted and fitted.", smiles(fit).flat[0].figure, directory
        ),
        "<h2>Residuals</h2>" + html_table(chain_tables.residual_table(fit)),
        html_problem(fit.problem),
    )
    return html_page(f"A fit to {len(fit.quotes):,} quotes", sections)


def report(directory: str | os.PathLike[str]) -> Path:
    """Write `report.html`, and its figures as PDF, into a saved run's directory. Returns the page's path."""
    comm, path = alone(), Path(directory)
    folder = FitFolder(path) if FitFolder(path).manifest() else RunDirectory(path)
    if isinstance(folder, RunDirectory):
        folder.stored_run()
    # Reports take turns, since every rank of a script may ask for one.
    with Lock(path, "report", wait=True), folder.held(comm), folder.staging(comm) as staging:
        stored = folder.manifest() or {}
        page = (
            _fit_page(folder.read(stored), staging)
            if isinstance(folder, FitFolder)
            else _run_page(load_run(path), staging)
        )
        write_text(staging / REPORT, page)
        folder.commit(staging, stored, overwrite=True, extend=True)
    return path / REPORT
