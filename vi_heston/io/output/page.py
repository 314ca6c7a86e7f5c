"""This module builds the parts of an HTML page that loads nothing from outside itself."""

import base64
import io
from collections.abc import Collection, Iterable
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from vi_heston.io.atomic import atomic_write
from vi_heston.io.output.formats import Table
from vi_heston.problem import Problem
from vi_heston.results.tables import toml_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_ROWS = 500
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


def html_table(table: Table, text: tuple[int, ...] = ()) -> str:
    def row(cells: list[str], tag: str) -> str:
        classes = [" ".join(["text"] * (i in text) + [c] * (c in _VERDICTS)) for i, c in enumerate(cells)]
        return (
            "<tr>"
            + "".join(f'<{tag} class="{k}">{escape(c)}</{tag}>' for k, c in zip(classes, cells, strict=True))
            + "</tr>"
        )

    header, rows = table
    body = "\n".join(row(cells, "td") for cells in rows[:_MAX_ROWS])
    note = f'<p class="note">The first {_MAX_ROWS} of {len(rows):,} rows; the CSV file has all.</p>' * (
        len(rows) > _MAX_ROWS
    )
    return f'<div class="table"><table>{row(header, "th")}\n{body}</table></div>{note}'


class Figures(NamedTuple):
    """This names the directory and the formats in which a page's figures are also written as files."""

    directory: Path
    formats: Collection[str]


def html_figure(name: str, caption: str, figure: "Figure", files: Figures) -> str:
    """Write the figure's files, and return HTML that embeds it as a PNG image."""
    for kind in files.formats:
        # The figure is drawn in memory first, because matplotlib does not fail cleanly on a full disk.
        figure.savefig(drawing := io.BytesIO(), format=kind, dpi=300)
        with atomic_write(files.directory / "figures" / f"{name}.{kind}") as partial:
            partial.write_bytes(drawing.getvalue())
    figure.savefig(image := io.BytesIO(), format="png", dpi=170)
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    return f'<figure><img alt="{escape(caption)}" src="{source}"><figcaption>{escape(caption)}</figcaption></figure>'


def html_warnings(warnings: Iterable[str]) -> str:
    return "\n".join(
        f'<p class="warning">Warning: {escape(warning)}</p>' for warning in dict.fromkeys(warnings)
    )


def html_note(text: str) -> str:
    return f'<p class="note">{escape(text)}</p>'


def html_problem(problem: Problem) -> str:
    return f"<h2>Problem</h2><pre>{escape(toml_text(problem.to_dict()))}</pre>"


def html_page(title: str, sections: Iterable[str]) -> str:
    title = escape(title)
    body = "\n".join(filter(None, sections))
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{title}</title>'
    content = f"<head>{head}<style>{_STYLE}</style></head>\n<body><h1>{title}</h1>\n{body}\n</body>"
    return f'<!doctype html>\n<html lang="en">{content}</html>\n'
