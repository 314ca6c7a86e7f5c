"""This module loads problem files and built-in cases, and applies changes to them."""

import difflib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from vi_heston.cases import case_names, case_text
from vi_heston.errors import InputError
from vi_heston.io.input.aliases import dotted_key
from vi_heston.io.input.text_lists import require_no_thousands
from vi_heston.io.input.text_toml import parse_toml, parse_value
from vi_heston.io.input.text_values import clean_changes, clean_table
from vi_heston.problem import Problem
from vi_heston.problem.leverage_file import is_a_path
from vi_heston.problem.problem import set_keys
from vi_heston.text.files import STANDARD_INPUT, read_text

MAX_MEGABYTES = 20
# Several engines have these keys, each with its own meaning or sensible size, so a change of engine drops them.
_ENGINE_SPECIFIC_KEYS = ("steps", "scheme", "tol")


def _source_text(source: str) -> tuple[str, Path | None]:
    """Return the problem's text, and the folder of its file. A file hides a case of the same name."""
    names = case_names()
    if source.lower() in names and not os.path.isfile(source):
        return case_text(source.lower()), None
    if not (os.path.lexists(source) or source == STANDARD_INPUT):
        path = Path(source)
        close = [f"{source}.toml"] if os.path.isfile(f"{source}.toml") else []
        close += difflib.get_close_matches(path.stem.lower(), names, n=3)
        hint = f" Did you mean {' or '.join(close)}?" if close else ""
        raise InputError(
            f"{source or repr(source)} does not exist, as a file or as a built-in case.{hint} "
            "`vi-heston cases` lists the cases."
        )
    return read_text(Path(source), MAX_MEGABYTES).content, Path(source).parent


def build_problem(tables: Mapping[str, Any], changes: Mapping[str, Any], folder: Path | None) -> Problem:
    """Build the problem from a file's cleaned tables and cleaned changes.

    Paths in the tables are taken relative to `folder`.
    """
    if isinstance(engine := tables.get("engine"), dict):
        if "name" in engine and changes.get("engine.name", engine["name"]) != engine["name"]:
            engine = {key: value for key, value in engine.items() if key not in _ENGINE_SPECIFIC_KEYS}
        if folder and isinstance(mesh := engine.get("mesh"), str) and mesh:
            engine = {**engine, "mesh": str((folder / os.path.expanduser(mesh)).absolute())}
        tables = {**tables, "engine": engine}
    if folder and isinstance(model := tables.get("model"), dict) and is_a_path(model.get("leverage")):
        tables = set_keys(tables, {"model.leverage": folder / os.path.expanduser(model["leverage"].strip())})
    tables = set_keys(tables, changes)
    problem = Problem.from_dict(tables)
    if isinstance(at := tables["at"], Mapping):
        require_no_thousands("at.spot", at["spot"], problem.option.strike)
    return problem


def read_tables(source: str | os.PathLike[str]) -> tuple[dict[str, Any], Path | None]:
    """Return the cleaned tables of a file or a built-in case, and the file's folder or None for a case."""
    text, folder = _source_text(os.fspath(source))
    return clean_table("", parse_toml(text, os.fspath(source))), folder


def load(source: str | os.PathLike[str], changes: Mapping[str, Any] | None = None) -> Problem:
    """Read a problem file, or the built-in case of that name.

    Args:
        source: A path, a case's name, or `-` for standard input.
        changes: Dotted keys to set before the problem is validated. None removes one.

    Example:
        ```python
        problem = vi_heston.load("feller-violated", {"model.rho": -0.5})
        ```
    """
    tables, folder = read_tables(source)
    return build_problem(tables, clean_changes(changes), folder)


def parse_setting(setting: str) -> tuple[str, Any]:
    """Return the key and the value of "table.key=VALUE". The value `none` removes the key."""
    name, equals, text = setting.partition("=")
    if not (equals and name.strip() and text.strip()):
        raise InputError(f"the setting {setting!r} is not of the form table.key=VALUE, as in model.rho=-0.5.")
    value = None if text.strip().lower() == "none" else parse_value(text, name.strip()[:80])
    return dotted_key(name, value), value
