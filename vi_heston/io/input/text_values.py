"""This module converts keys and values as people write them into those that a problem takes."""

from collections.abc import Mapping
from datetime import date
from typing import Any

from vi_heston.errors import InputError, shown
from vi_heston.io.input.aliases import KEYS, PARAMETERS, TABLES, dotted_key, key_in, squeezed
from vi_heston.text.numbers import read_number

_WORDS = {
    "option.type": {"p": "put", "puts": "put", "c": "call", "calls": "call"},
    "option.exercise": {
        **dict.fromkeys(("a", "am", "amer"), "american"),
        **dict.fromkeys(("e", "eu", "euro"), "european"),
        "bermuda": "bermudan",
    },
    "option.barrier.knock": {"knockin": "in", "ki": "in", "knockout": "out", "ko": "out"},
    "model.jumps.law": {},
    "engine.name": {},
    "engine.method": {},
    "engine.scheme": {"centered": "centred"},
}
_FLAGS = {"engine.extrapolate", "engine.estimate_error"}
_TRUTH = {"true": True, "yes": True, "false": False, "no": False}
_FREE_TEXT = {"engine.mesh", "engine.petsc_options", "at.date", "at.day_count"}
NUMERIC = {*KEYS, "format"} - {*TABLES, PARAMETERS, *_WORDS, *_FLAGS, *_FREE_TEXT}
FORMULAS = {
    "option.payoff",
    "model.leverage",
    "model.variance_process.drift",
    "model.variance_process.diffusion",
}

# Only these keys may be percentages. A strike or a barrier of 95% is a share of something that we would have to
# guess.
FRACTIONS = {
    *("model.rate", "model.dividend", "model.kappa", "model.theta", "model.sigma", "model.rho"),
    *("model.jumps.intensity", "model.jumps.mean", "model.jumps.std", "model.jumps.p_up"),
    *("model.short_rate.kappa", "model.short_rate.sigma", "model.short_rate.rho"),
    *("model.short_rate.rho_variance", "at.short_rate"),
    *("at.variance", "engine.tol", "engine.greek_tol", "engine.boundary_tol"),
}
AMOUNTS = {
    "option.strike",
    "at.spot",
    "option.barrier.lower",
    "option.barrier.upper",
    "option.barrier.rebate",
}
_MAX_LIST_DEPTH = 2


def is_numeric(key: str) -> bool:
    return key in NUMERIC or key.startswith(f"{PARAMETERS}.")


def _numbers(key: str, value: Any, sheet_mark: str | None, depth: int = 0) -> Any:
    if isinstance(value, list | tuple):
        if depth == _MAX_LIST_DEPTH:
            raise InputError(f"{key} is not allowed: its lists nest too deeply.")
        return [_numbers(key, item, None, depth + 1) for item in value]
    if not isinstance(value, str):
        return value.isoformat() if isinstance(value, date) else value
    try:
        number = read_number(
            value, sheet_mark=sheet_mark, percent=key in FRACTIONS or key.startswith(PARAMETERS)
        )
    except ValueError as fault:
        raise InputError(f"{key} = {shown(value)} {fault}.") from None
    return value if number is None else number


def clean_table(table: str, entries: Mapping[str, Any]) -> dict[str, Any]:
    """Return a table with canonical names and cleaned values, and refuse a key that is given twice."""
    cleaned: dict[str, Any] = {}
    spellings: dict[str, str] = {}
    for name, value in entries.items():
        key = key_in(table, name, value)
        last = key.removeprefix(f"{table}.")
        value = clean_value(key, value)
        if spellings.setdefault(key, name) != name:
            earlier = cleaned[last]
            # [model] and [Model.Jumps] are two parts of one table.
            if not (isinstance(earlier, dict) and isinstance(value, dict)) or earlier.keys() & value.keys():
                raise InputError(f"{key} is given twice, as {spellings[key]} and as {name}. Remove one.")
            value = earlier | value
        cleaned[last] = value
    return cleaned


def clean_value(key: str, value: Any, sheet_mark: str | None = None) -> Any:
    """Return the value that is meant for a dotted key.

    A value that makes no sense is left for validation to refuse.
    """
    if (key in TABLES or key == PARAMETERS) and isinstance(value, Mapping):
        return clean_table(key, value)
    if is_numeric(key):
        return _numbers(key, value, sheet_mark)
    if isinstance(value, str):
        word = value.strip().casefold()
        if key in _WORDS:
            return _WORDS[key].get(squeezed(word), word)
        if key in _FLAGS:
            return _TRUTH.get(word, value)
    return value


def clean_changes(changes: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return the cleaned changes by their dotted keys. Of two changes to one key, the later one holds."""
    keys = {name: dotted_key(name, value) for name, value in (changes or {}).items()}
    return {keys[name]: clean_value(keys[name], value) for name, value in (changes or {}).items()}
