"""One HTML page from a saved run. It loads nothing from outside itself."""

import base64
import io
import os
from collections.abc import Iterator
from html import escape
from pathlib import Path

from vi_heston.io.atomic import atomic_write, write_text
from vi_heston.io.output import formats
from vi_heston.io.storage.lock import Lock
from vi_heston.io.storage.run_directory import REPORT, RunDirectory
from vi_heston.io.storage.saved_run import SavedRun, load_run
from vi_heston.parallel import alone
from vi_heston.results.tables import toml_value

_MOST_ROWS = 500
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430 }
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.5rem } h2 { font-size: 1.15rem; margin-top: 2.2rem; border-bottom: 1px solid #d5dae1 }
.table { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .7rem; text-align: right; border-bottom: 1px solid #e8ebef; white-space: nowrap }
.text { text-align: left } td.text:last-child { white-space: normal }
.holds, .agree { color: #11632d } .fails, .disagree { color: #b3261e; font-weight: bold }
.inconclusive { color: #8a5a00 } .not-applicable, .note, figcaption { color: #5c6673 }
.warning { background: #fff4d6; padding: .5rem .8rem }
pre { background: #f4f6f8; padding: .8rem; white-space: pre-wrap }
figure { margin: 1.2rem 0 } img { max-width: 100%; width: 44rem } figcaption { font-size: .9rem }
"""
_VERDICTS = ("holds", "fails", "inconclusive", "not-applicable", "agree", "disagree")


def _table(table: formats.Table, text: tuple[int, ...] = ()) -> str:
    def row(cells: list[str], tag: str) -> str:
        classes = [" ".join(["text"] * (i in text) + [c] * (c in _VERDICTS)) for i, c in enumerate(cells)]
        return (
            "<tr>"
            + "".join(f'<{tag} class="{k}">{escape(c)}</{tag}>' for k, c in zip(classes, cells, strict=True))
            + "</tr>"
        )

    header, rows = table
    body = "\n".join(row(cells, "td") for cells in rows[:_MOST_ROWS])
    note = f'<p class="note">The first {_MOST_ROWS} of {len(rows):,} rows; the CSV file has all.</p>' * (
        len(rows) > _MOST_ROWS
    )
    return f'<div class="table"><table>{row(header, "th")}\n{body}</table></div>{note}'


def _figures(run: SavedRun, directory: Path) -> dict[str, str]:
    """Writes each figure as PDF, and returns it as HTML."""
    from vi_heston.plots.gallery import gallery

    html = {}
    for name, caption, figure in gallery(run.result, run.boundary, run.convergence):
        # matplotlib does not fail cleanly on a full disk.
        figure.savefig(drawing := io.BytesIO(), format="pdf")
        with atomic_write(directory / "figures" / f"{name}.pdf") as partial:
            partial.write_bytes(drawing.getvalue())
        figure.savefig(image := io.BytesIO(), format="png", dpi=170)
        source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
        picture = f'<img alt="{escape(caption)}" src="{source}">'
        html[name] = f"<figure>{picture}<figcaption>{escape(caption)}</figcaption></figure>"
    return html


def _sections(run: SavedRun, figures: dict[str, str]) -> Iterator[str]:
    parts = (run.result, run.boundary, run.verification, run.convergence, run.comparison, run.bracket)
    for warning in dict.fromkeys(warning for part in parts if part for warning in part.warnings):
        yield f'<p class="warning">Warning: {escape(warning)}</p>'
    if run.result:
        yield "<h2>Prices</h2>" + _table(formats.price_table(run.problem, run.result.points))
        yield f'<p class="note">{escape(formats.footer(run.result))}</p>' + figures.get("greeks", "")
    if run.bracket:
        yield "<h2>Bracket</h2>" + _table(formats.bracket_table(run.bracket))
        yield f'<p class="note">{escape(formats.bracket_footer(run.bracket))}</p>'
    if run.boundary:
        yield "<h2>Exercise boundary</h2>"
        yield from (figures.get(name, "") for name in ("boundary-surface", "boundary-curves", "smooth-fit"))
        yield (
            _table(formats.boundary_table(run.boundary))
            if run.boundary.intervals
            else f"<p>{formats.NO_EXERCISE}</p>"
        )
    if run.verification:
        header, rows = formats.check_table(run.verification.checks)
        rows = [
            [*row[:-1], f"{check.statement} {row[-1] and f'({row[-1]})'}"]
            for row, check in zip(rows, run.verification.checks, strict=True)
        ]
        yield "<h2>Theorems</h2>" + _table((header, rows), (0, 1, 4))
    if run.convergence:
        yield (
            "<h2>Convergence</h2>"
            + figures.get("convergence", "")
            + _table(formats.convergence_table(run.convergence), (0, 1, 2))
        )
    if run.comparison:
        yield f"<h2>Engines: {escape(run.comparison.verdict)}</h2>" + _table(
            formats.comparison_table(run.comparison)
        )
    if "mesh" in figures:
        yield "<h2>Mesh</h2>" + figures["mesh"]
    tables = run.problem.to_dict().items()
    toml = "\n\n".join(
        "\n".join([f"[{name}]", *(f"{key} = {toml_value(v)}" for key, v in table.items())])
        for name, table in tables
    )
    yield f"<h2>Problem</h2><pre>{escape(toml)}</pre>"
    versions = ", ".join(f"{name} {version}" for name, version in run.versions.items())
    yield f'<p class="note">{escape(versions)}</p>'


def _page(run: SavedRun, figures: dict[str, str]) -> str:
    title, body = escape(formats.title(run.problem)), "\n".join(_sections(run, figures))
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{title}</title>'
    content = f"<head>{head}<style>{_STYLE}</style></head>\n<body><h1>{title}</h1>\n{body}\n</body>"
    return f'<!doctype html>\n<html lang="en">{content}</html>\n'


def report(directory: str | os.PathLike[str]) -> Path:
    """Write `report.html`, and its figures as PDF, into a saved run's directory. Returns the page's path."""
    folder, comm = RunDirectory(Path(directory)), alone()
    folder.stored_run()
    # Reports take turns, since every rank of a script may ask for one.
    with Lock(folder.directory, "report", wait=True), folder.held(comm), folder.staging(comm) as staging:
        run = load_run(directory)
        write_text(staging / REPORT, _page(run, _figures(run, staging)))
        folder.commit(staging, folder.stored_run(), overwrite=True, extend=True)
    return folder.directory / REPORT
