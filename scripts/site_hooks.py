"""For `mkdocs build`: the README as the first page, the reference from the docstrings, and mathematics as MathML."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

import vi_heston

_MATHEMATICS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def _entries(package: Any) -> str:
    named = (getattr(package, name) for name in sorted(package.__all__, key=lambda name: name[0].isupper()))
    return "".join(
        f"::: {item.__module__}.{item.__name__}\n    options: {{ heading_level: 3 }}\n" for item in named
    )


def on_files(files: Any, config: Any) -> Any:
    readme = (Path(config.config_file_path).parent / "README.md").read_text()
    pages = {
        "index.md": re.sub(r'(?<=[("])docs/', "", readme),
        "reference.md": f"# Reference\n\n## vi_heston\n\n{_entries(vi_heston)}\n## "
        "vi_heston.plots\n\n{_entries(plots)}",
    }
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_content(content: str, **unused: Any) -> str:
    """Browsers draw MathML themselves, so the site loads no script for it."""
    return _MATHEMATICS.sub(
        lambda found: convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline"),
        content,
    )
