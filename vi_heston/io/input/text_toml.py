"""This module parses TOML, and repairs slips of typing or of a word processor that have only one reading."""

import re
import tomllib
from itertools import islice
from typing import Any

from vi_heston.errors import InputError
from vi_heston.io.input.aliases import MAX_DEPTH
from vi_heston.io.input.text_lists import mark_tight_commas, require_plain_commas

_CURLY = "\u201c\u201d\u201e\u2018\u2019"
_TOKEN = re.compile(
    rf"""(?P<kept>\#.*|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*')
    |[{_CURLY}](?P<curly>[^{_CURLY}"'\n]*)[{_CURLY}"']
    |(?P<space>[^\S\n\t ]|\u200b)
    |(?P<bare>[^\s\u200b\#"'{_CURLY}=,\[\]{{}}]+(?:[^\S\n]%)?)(?P<assigned>[^\S\n]*=)?""",
    re.VERBOSE,
)
_HEADER = re.compile(r"\s*\[\s*[^\W\d][\w .-]*\]\s*(#.*)?")
_COMMA_VALUE = re.compile(r"^([^=#\n]*=[^\S\n]*)([+-]?\d[\d.]*,[\d,. ]*%?)", re.MULTILINE)
_STRING_OR_COMMENT = re.compile(
    r"""\#.*|"{3}(?:[^"\\]|\\[\s\S]|"(?!""))*+"{0,5}|'{3}(?:[^']|'(?!''))*+'{0,5}"""
    r"""|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?"""
)
_DEEP_KEY = re.compile(rf"(?:\.[^\n.=,\[\]{{}}/]*+){{{MAX_DEPTH}}}")
_KEY_OR_TABLE = re.compile(r"=|^[^\S\n]*+\[[^,\n\]]*+\]++[^\S\n]*+$", re.MULTILINE)
_MAX_KEYS = 1_000


def _repair_token(token: re.Match[str]) -> str:
    if token["curly"] is not None:
        return f"'{token['curly']}'"
    if token["space"]:
        return " "
    if not (bare := token["bare"]):
        return token[0]
    if token["assigned"]:
        return f"{bare} =" if bare.isascii() else f"'{bare}' ="
    return bare if re.fullmatch(r"true|false|[+-]?(0|[1-9][0-9]*)(_[0-9]+)*", bare) else f"'{bare}'"


def _repair_line(line: str) -> str:
    """Quote what TOML would refuse, so that the key's own reader can judge it."""
    if _HEADER.fullmatch(line):
        name = line.partition("[")[2].partition("]")[0]
        return "[" + ".".join(f"'{part.strip()}'" for part in name.split(".")) + "]"
    if "{" not in line:
        line = _COMMA_VALUE.sub(lambda found: f"{found[1]}'{found[2].strip()}'", line)
    return _TOKEN.sub(_repair_token, line)


def _require_shallow(value: Any, source: str, depth: int = 0) -> None:
    if depth > MAX_DEPTH:
        raise InputError(f"{source} is refused: its tables or lists nest too deeply.")
    for item in value.values() if isinstance(value, dict) else value:
        if isinstance(item, dict | list):
            _require_shallow(item, source, depth + 1)


def _strict_loads(text: str, source: str) -> dict[str, Any]:
    """Parse TOML without repairs.

    The keys are counted first, since the parser's memory grows with their number and the square of their depth.
    """
    code = _STRING_OR_COMMENT.sub(
        lambda found: "_" * (found[0][0] != "#") + "\n" * found[0].count("\n"), text
    )
    if deep := _DEEP_KEY.search(code):
        line = code.count("\n", 0, deep.start()) + 1
        raise InputError(f"{source} is refused: the keys in line {line} nest too deeply.")
    if any(islice(_KEY_OR_TABLE.finditer(code), _MAX_KEYS, None)):
        raise InputError(f"{source} is refused: it has more than {_MAX_KEYS:,} keys and tables.")
    require_plain_commas(code, source)
    tables = tomllib.loads(text)
    _require_shallow(tables, source)
    mark_tight_commas(tables, code)
    return tables


def _loads(text: str, source: str) -> dict[str, Any]:
    try:
        return _strict_loads(text, source)
    except tomllib.TOMLDecodeError:
        return _strict_loads("\n".join(map(_repair_line, text.split("\n"))), source)


def parse_toml(text: str, source: str) -> dict[str, Any]:
    try:
        return _loads(text, source)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        reason = "its brackets nest too deeply" if isinstance(error, RecursionError) else str(error)
    if place := re.search(r" \(at line (\d+), column \d+\)", reason):
        line = text.split("\n")[int(place[1]) - 1].strip()
        reason = f"{reason[: place.start()]} in line {place[1]}: {line[:80]!r}"
    raise InputError(f"{source} is not valid TOML. {reason.replace('Cannot overwrite', 'A key repeats')}.")


def parse_value(text: str, key: str) -> Any:
    """Parse one TOML value for the key.

    Text that is not a TOML value is returned as it is, since shells and spreadsheets strip quotes.
    """
    text = text.strip()
    # After a bare word, TOML would drop "#..." as a comment.
    if text.startswith(("[", "{", '"', "'", *_CURLY)) or re.fullmatch(r"true|false|[+-]?[0-9][\w.+-]*", text):
        try:
            tables = (_loads if text[0] in "[{" + _CURLY else _strict_loads)(f"value = {text}", key)
        except InputError:
            raise
        except (ValueError, RecursionError):
            return text
        if len(tables) == 1 and isinstance(tables["value"], int | float | str | list | dict):
            return tables["value"]
    return text
