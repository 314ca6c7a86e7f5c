"""This module builds one HTML page from what a command has saved."""

import os
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

from vi_heston.analysis.studies.search import Search
from vi_heston.errors import InputError, invalid
from vi_heston.io.atomic import write_text
from vi_heston.io.output import chain_tables, formats
from vi_heston.io.output.page import (
    Figures,
    html_figure,
    html_note,
    html_page,
    html_problem,
    html_table,
    html_warnings,
)
from vi_heston.io.storage import batch_folder, sweep_folder
from vi_heston.io.storage.fit_folder import FitFolder
from vi_heston.io.storage.lock import Lock
from vi_heston.io.storage.output_folder import Manifest, OutputFolder
from vi_heston.io.storage.run_directory import REPORT, RunDirectory
from vi_heston.io.storage.saved_run import SavedRun, load_run
from vi_heston.io.storage.search_folder import SearchFolder
from vi_heston.market.calibration import Calibration
from vi_heston.parallel import alone
from vi_heston.results.tables import toml_text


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
        if run.boundary.intervals:
            yield html_table(formats.boundary_table(run.boundary))
            if run.boundary.sensitivity_columns:
                yield html_table(formats.boundary_sensitivity_table(run.boundary))
            yield html_note(formats.boundary_notes(run.boundary))
        else:
            yield f"<p>{formats.NO_EXERCISE}</p>"
        if run.boundary.tolerance_met is not None:
            yield html_note(formats.boundary_footer(run.boundary).rpartition("\n")[2])
    if run.verification:
        header, rows = formats.check_table(run.verification.checks)
        rows = [
            [*row[:-1], row[-1] if check.is_claim else f"{check.statement} {row[-1] and f'({row[-1]})'}"]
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


def _run_page(run: SavedRun, files: Figures) -> str:
    from vi_heston.plots.gallery import gallery

    drawn = gallery(run.result, run.boundary, run.convergence)
    figures = {name: html_figure(name, caption, figure, files) for name, caption, figure in drawn}
    return html_page(formats.title(run.problem), _sections(run, figures))


def _reading_section(fit: Calibration) -> str:
    if not (fit.reading and fit.source):
        return ""
    table = html_table(chain_tables.reading_table(fit.reading), (0, 1, 2))
    return f"<h2>The quotes</h2>{table}{html_note(chain_tables.reading_footer(fit.reading, fit.source))}"


def _fit_page(fit: Calibration, files: Figures) -> str:
    from vi_heston.plots import smiles

    sections = (
        html_warnings(fit.warnings),
        "<h2>Parameters</h2>" + html_table(chain_tables.parameter_table(fit), (0,)),
        html_note(chain_tables.fit_footer(fit)),
        html_figure(
            "smiles",
            "Implied volatilities, quoted and fitted, with bars from bid to ask. A residual is model less quote.",
            smiles(fit).flat[0].figure,
            files,
        ),
        _reading_section(fit),
        "<h2>Residuals</h2>" + html_table(chain_tables.residual_table(fit)),
        html_problem(fit.problem),
    )
    return html_page(f"A fit to {len(fit.quotes):,} quotes", sections)


def _cell(value: Any) -> str:
    return (
        ""
        if value is None or value != value
        else formats.general(value, 8)
        if isinstance(value, float)
        else str(value)
    )


def _rows_table(rows: Sequence[Mapping[str, Any]], columns: Iterable[str]) -> str:
    filled = [name for name in columns if any(_cell(row.get(name)) for row in rows)]
    texts = tuple(place for place, name in enumerate(filled) if name in ("status", "message"))
    return html_table((filled, [[_cell(row.get(name)) for name in filled] for row in rows]), texts)


def _statuses(rows: Sequence[Mapping[str, Any]]) -> str:
    return html_note(
        ", ".join(f"{count:,} {status}" for status, count in Counter(row["status"] for row in rows).items())
    )


def _sweep_page(directory: Path, stored: Manifest, files: Figures) -> str:
    import pandas

    from vi_heston.plots.studies import draw_sweep

    if not (directory / "sweep.csv").exists():
        raise InputError(
            f"the sweep in {directory} is not finished. Run the same command again to finish it."
        )
    frame = pandas.read_csv(directory / "sweep.csv", keep_default_na=False, na_values=[""])
    has_curves = sweep_folder.CURVES in stored.get("files", ()) and (directory / sweep_folder.CURVES).exists()
    curves = pandas.read_csv(directory / sweep_folder.CURVES) if has_curves else None
    what = "Exercise boundaries" if stored.get("boundary") else "Prices"
    rows = frame.to_dict("records")
    problem = stored["problem"]
    sections = (
        html_figure(
            "sweep",
            f"{what}, with their error bars.",
            draw_sweep(frame, list(stored["vary"]), problem, curves).figure,
            files,
        ),
        _statuses(rows) + _rows_table(rows, frame.columns),
        f"<h2>Problem</h2><pre>{escape(toml_text(problem))}</pre>",
    )
    return html_page(f"{what} over {', '.join(stored['vary'])}", sections)


def _search_page(search: Search) -> str:
    rows = search.table()
    faults = [row for row in rows if row["status"] not in ("holds", "not-applicable")]
    columns = ["case", *search.vary, "name", "status", "measured", "threshold", "detail"]
    sections = (
        html_warnings(search.warnings) + html_table(formats.search_table(search), (0, 5)),
        "<h2>Checks that do not hold</h2>" + _rows_table(faults, columns) if faults else "",
        html_problem(search.problem),
    )
    return html_page(f"Checks over {', '.join(search.vary)}", sections)


def _batch_page(stored: Manifest) -> str:
    rows = stored["rows"]
    faults = [row for row in rows if row["status"] != "ok"]
    sections = (
        html_warnings(stored.get("warnings", ())) + _statuses(rows),
        "<h2>Rows to look at</h2>" + _rows_table(faults, stored["columns"]) if faults else "",
        "<h2>All rows</h2>" + _rows_table(rows, stored["columns"]),
    )
    return html_page(f"A batch of {len(rows):,} contracts", sections)


def _page(folder: OutputFolder, stored: Manifest, files: Figures) -> str:
    if isinstance(folder, RunDirectory):
        return _run_page(load_run(folder.directory), files)
    try:
        if isinstance(folder, FitFolder):
            return _fit_page(folder.read(stored), files)
        if isinstance(folder, SearchFolder):
            return _search_page(folder.read(stored))
        return _batch_page(stored) if "rows" in stored else _sweep_page(folder.directory, stored, files)
    except KeyError as error:
        raise InputError(f"the {folder.layout.noun} in {folder.directory} is damaged: {error!r}.") from None


def report(directory: str | os.PathLike[str], *, formats: Collection[str] = ("pdf",)) -> Path:
    """Write `report.html` and its figures' files beside what a command saved, and return the page's path.

    Args:
        directory: The directory of a saved run, sweep, search, batch or fit.
        formats: The file formats of the figures, from `pdf`, `png` and `svg`.

    Example:
        ```python
        vi_heston.report("run", formats=["pdf", "svg"])
        ```
    """
    comm = alone()
    path = Path(directory)
    kinds = [formats] if isinstance(formats, str) else formats
    if unknown := set(kinds) - {"pdf", "png", "svg"}:
        raise invalid("the figures' format", min(unknown), "pdf, png or svg")
    studies = (OutputFolder(path, module.LAYOUT) for module in (sweep_folder, batch_folder))
    found = (
        folder
        for folder in (RunDirectory(path), FitFolder(path), SearchFolder(path), *studies)
        if folder.manifest()
    )
    if not (folder := next(found, None)):
        raise InputError(f"{path} holds no saved run, sweep, batch, fit or search. `--out DIR` saves one.")
    # Reports take turns, since every rank of a script may ask for one.
    with Lock(path, "report", wait=True), folder.held(comm), folder.staging(comm) as staging:
        stored = folder.manifest() or {}
        write_text(staging / REPORT, _page(folder, stored, Figures(staging, kinds)))
        folder.commit(staging, stored, overwrite=True, extend=True)
    return path / REPORT
