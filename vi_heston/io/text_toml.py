"""TOML, with the slips of hand and word processor mended where they have one reading."""

import re
import tomllib
from typing import Any

from vi_heston.errors import InputError

_CURLY = "\u201c\u201d\u201e\u2018\u2019"
_TOKEN = re.compile(
    rf"""(?P<kept>\#.*|"(?:[^"\\\n]|\\.)*"|'[^'\n]*')
    |[{_CURLY}](?P<curly>[^{_CURLY}"'\n]*)[{_CURLY}"']
    |(?P<space>[^\S\n\t ]|\u200b)
    |(?P<bare>[^\s\u200b\#"'{_CURLY}=,\[\]{{}}]+(?:[^\S\n]%)?)(?P<assigned>[^\S\n]*=)?""",
    re.VERBOSE,
)
_HEADER = re.compile(r"\s*\[\s*[^\W\d][\w .-]*\]\s*(#.*)?")
_COMMA_VALUE = re.compile(r"^([^=#\n]*=[^\S\n]*)([+-]?\d[\d.]*,[\d,. ]*%?)", re.MULTILINE)
_PARSE_ERRORS = (ValueError, RecursionError)


def _mend_token(token: re.Match[str]) -> str:
    if token["curly"] is not None:
        return f"'{token['curly']}'"
    if token["space"]:
        return " "
    if not (bare := token["bare"]):
        return token[0]
    if token["assigned"]:
        return f"{bare} =" if bare.isascii() else f"'{bare}' ="
    return bare if re.fullmatch(r"true|false|[+-]?(0|[1-9][0-9]*)(_[0-9]+)*", bare) else f"'{bare}'"


def _mend_line(line: str) -> str:
    """Quote what TOML would refuse, so that the key's own reader can judge it."""
    if _HEADER.fullmatch(line):
        name = line.partition("[")[2].partition("]")[0]
        return "[" + ".".join(f"'{part.strip()}'" for part in name.split(".")) + "]"
    if "{" not in line:
        line = _COMMA_VALUE.sub(lambda found: f"{found[1]}'{found[2].strip()}'", line)
    return _TOKEN.sub(_mend_token, line)


def _loads(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return tomllib.loads("\n".join(map(_mend_line, text.split("\n"))))


def parse_toml(text: str, source: str) -> dict[str, Any]:
    try:
        return _loads(text)
    except _PARSE_ERRORS as error:
        reason = "its brackets nest too deeply" if isinstance(error, RecursionError) else str(error)
    if place := re.search(r" \(at line (\d+), column \d+\)", reason):
        line = text.split("\n")[int(place[1]) - 1].strip()
        reason = f"{reason[: place.start()]} in line {place[1]}: {line[:80]!r}"
    raise InputError(f"{source} is not valid TOML. {reason.replace('Cannot overwrite', 'A key repeats')}.")


def parse_value(text: str) -> Any:
    """One TOML value. Anything else is the text itself, since shells and spreadsheets strip quotes."""
    text = text.strip()
    # After a bare word, TOML would drop "#..." as a comment.
    if text.startswith(("[", "{", '"', "'", *_CURLY)) or re.fullmatch(r"true|false|[+-]?[0-9][\w.+-]*", text):
        try:
            tables = (_loads if text[0] in "[{" + _CURLY else tomllib.loads)(f"value = {text}")
        except _PARSE_ERRORS:
            return text
        if len(tables) == 1 and isinstance(tables["value"], int | float | str | list | dict):
            return tables["value"]
    return text
