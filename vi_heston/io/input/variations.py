"""This module parses and validates the keys and values that a sweep varies."""

import json
import os
import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from itertools import islice
from typing import Any

import numpy as np

from vi_heston.analysis.studies.sweep import MAX_CASES
from vi_heston.errors import InputError, invalid
from vi_heston.io.input.aliases import PARAMETERS, dotted_key, require_known
from vi_heston.io.input.problem_file import parse_setting
from vi_heston.io.input.text_lists import mark_tight_commas, require_no_thousands, require_plain_commas
from vi_heston.io.input.text_values import AMOUNTS, FORMULAS, clean_value, is_numeric
from vi_heston.problem import Problem
from vi_heston.problem.heston import RANGES
from vi_heston.problem.table import Table

_RANGE = re.compile("({0}):({0})(?::({0}))?".format(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d\d?)?"))
_PIECE = re.compile(r""""[^"]*"|'[^']*'|.""", re.DOTALL)


def _split_values(text: str) -> list[str]:
    """Split the text at the commas that are outside brackets and quotes."""
    values = [""]
    depth = 0
    for piece in _PIECE.findall(text):
        depth += (piece in "[{(") - (piece in "]})")
        if piece == "," and depth == 0:
            values.append("")
        else:
            values[-1] += piece
    return values


def _expanded(name: str, piece: str) -> list[str]:
    """Expand FROM:TO:STEP into its values, with both ends. Any other piece is a single value.

    Decimal arithmetic keeps 0.3 from becoming 0.30000000000000004.
    """
    if not (found := _RANGE.fullmatch(piece.strip())):
        return [piece]
    first, last, step = (Decimal(part or 0) for part in found.group(1, 2, 3))
    if not step or not 1 <= (last - first) / step < MAX_CASES:
        raise InputError(
            f"--vary {name}={piece} is not a range FROM:TO:STEP of 2 to {MAX_CASES:,} values, as in 0.2:0.6:0.1."
        )
    return [f"{first + index * step:f}" for index in range(int((last - first) / step) + 1)]


def parse_variations(settings: Iterable[str]) -> dict[str, list[Any]]:
    """Return the keys and values of "table.key=A,B,C" settings. A key that repeats gains values."""
    vary: dict[str, list[Any]] = {}
    for setting in settings:
        name, _, text = setting.partition("=")
        pieces = _split_values(text)
        if not (name.strip() and all(piece.strip() for piece in pieces)):
            raise InputError(
                f"--vary {setting!r} is not of the form table.key=A,B,C, as in model.rho=-0.9,-0.5,0."
            )
        parsed = [parse_setting(f"{name}={one}") for piece in pieces for one in _expanded(name, piece)]
        key = parsed[0][0]
        values = [value for _, value in parsed]
        if (
            len(values) > 1
            and ":" not in text
            and is_numeric(key)
            and not any(re.search(r"[a-df-z(]", piece) for piece in pieces if key in FORMULAS)
        ):
            require_plain_commas(f"[{text}]", f"--vary {key}")
            mark_tight_commas(values, text)
        if len(values) == 1 and isinstance(values[0], list) and not _is_one_value(key, values[0]):
            values = values[0]
        vary.setdefault(key, []).extend(values)
    return vary


def _is_one_value(key: str, listed: list[Any]) -> bool:
    """Return whether a lone list is one value of the key, such as a curve, and not the values to vary over."""
    depth = 2 if listed and isinstance(listed[0], list) else 1
    if depth == 2 and listed[0] and isinstance(listed[0][0], list):
        return False
    if key in ("model.rate", "model.dividend", "model.cash_dividends", "option.payoff"):
        return depth == 2
    if key.removeprefix("model.") in RANGES or key.startswith(f"{PARAMETERS}."):
        return depth == 2
    return depth == 1 and key in ("engine.cells", "option.exercise_times")


def _as_plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Table):
        return value.model_dump(exclude_none=True)
    return os.fspath(value)


def _listed(name: str, values: Iterable[Any]) -> list[Any]:
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        raise invalid(f"vary[{name!r}]", values, "a list of values")
    if not (listed := list(islice(values, MAX_CASES + 1))) or len(listed) > MAX_CASES:
        raise InputError(f"{name} must have from 1 to {MAX_CASES:,} values to vary over.")
    return listed


def _plain(key: str, value: Any) -> Any:
    """Return the value in a form that JSON can hold, since it goes into the table and the stored sweep."""
    cleaned = clean_value(key, value)
    try:
        return json.loads(json.dumps(cleaned, default=_as_plain, allow_nan=False))
    except (TypeError, ValueError):
        raise invalid(key, value, "a finite number, text, a list or a table, to be varied") from None


def clean_vary(vary: Mapping[str, Iterable[Any]], problem: Problem) -> dict[str, list[Any]]:
    """Return the cleaned values by their dotted keys, and refuse a key that is unknown or varied twice."""
    if not vary:
        raise InputError("a sweep needs a key to vary, as in --vary model.rho=-0.9,-0.5,0.")
    cleaned = {}
    strike = problem.option.strike
    # The parameters of a user's model go by their own names.
    own = {f"model.{name}" for name in problem.model.own_parameters() if problem.model.is_code}
    for name, values in vary.items():
        listed = _listed(name, values)
        if (key := name if name in own else dotted_key(name, listed[0])) in cleaned:
            raise InputError(f"{key} is varied twice, under two names. Remove one.")
        for amounts in (listed, *listed) if key in AMOUNTS else ():
            require_no_thousands(key, amounts, strike)
        cleaned[key] = [_plain(key, value) for value in listed]
    require_known(key for key in cleaned if key not in own)
    known = getattr(problem.model, "parameters", None) or {}
    for key in cleaned if FORMULAS.isdisjoint(cleaned) and "model.variance_process" not in cleaned else ():
        if key.startswith(f"{PARAMETERS}.") and key.rpartition(".")[2] not in known:
            raise InputError(
                f"{key} is not among the problem's parameters: {', '.join(known) or 'it has none'}."
            )
    return cleaned
