"""This module maps the names that people use to the dotted keys of a problem."""

import difflib
import re
import unicodedata
from collections.abc import Iterable

from vi_heston.errors import InputError, shown
from vi_heston.problem import At, Barrier, Engine, Jumps, Option, Problem, ShortRate
from vi_heston.problem.general_model import GeneralModel, VarianceProcess
from vi_heston.problem.unsupported import refuse_unsupported_model

MAX_DEPTH = 16
"""Dotted keys, tables and lists may nest this deep. A problem needs four levels."""

TABLES = {
    table.prefix.rstrip("."): table
    for table in (Problem, GeneralModel, VarianceProcess, Jumps, ShortRate, Option, Barrier, At, Engine)
}
KEYS = tuple(table.prefix + name for table in TABLES.values() for name in table.model_fields)

ALIASES = {
    "model.rate": "r interest_rate risk_free_rate riskfree_rate rf",
    "model.dividend": "q div div_yield dividend_yield dividend_rate yield foreign_rate foreign_interest_rate",
    "model.kappa": "\u03ba mean_reversion",
    "model.theta": "\u03b8 long_run_variance long_term_variance vbar",
    "model.sigma": "\u03c3 \u03be xi vol_of_vol volvol sigma_v",
    "model.rho": "\u03c1 correlation corr",
    "model.jumps": "jump",
    "model.jumps.intensity": "\u03bb lambda",
    "model.jumps.std": "stdev",
    "model.short_rate": "hull_white",
    "option.type": "option_type opt_type put_call call_put put_or_call call_or_put cp pc cp_flag",
    "option.exercise": "style exercise_style exercise_type ex_style ex_type option_style",
    "option.strike": "k strike_price",
    "option.maturity": "t tau expiry ttm time_to_maturity time_to_expiry",
    "at.spot": "s s0 spots spot_price",
    "at.variance": "v0 v y0 var variances initial_variance",
    "at.time": "times",
    "at.date": "valuation_date",
    "engine.tol": "tolerance",
}

_VOLATILITY = (
    "write variance for the spot's variance (its volatility squared), or sigma for the volatility of variance"
)
AMBIGUOUS = dict.fromkeys(("vol", "volatility", "vol0", "sigma0"), _VOLATILITY) | {
    "dividends": "write dividend for a yield, or cash_dividends for a list of [time, amount]",
    **dict.fromkeys(
        ("rd", "domesticrate"), "write rate for the domestic rate, and dividend for the foreign one"
    ),
    "exercisedates": "write exercise_times for a Bermudan option's times, or engine.exercise_dates",
    "lower": "write barrier.lower for a knock-out level",
    "upper": "write barrier.upper for a knock-out level",
}

# Without their table these would be taken for a user's own columns, or for a Greek.
_ONLY_DOTTED = {
    *("engine.name", "engine.method", "engine.gamma", "engine.mu", "engine.mesh", "engine.penalty"),
    *("engine.exercise_dates", "option.barrier.lower", "option.barrier.upper"),
    *("at.date", "at.day_count", "at.short_rate"),
    *("model.leverage", "model.parameters", "model.variance_process"),
    *("model.variance_process.drift", "model.variance_process.diffusion"),
}
PARAMETERS = "model.parameters"
"""The keys in this table are the user's own, and keep their case."""
_PARAMETER = re.compile(r"(?:model\s*\.\s*)?parameters\s*\.\s*(\w+)", re.IGNORECASE)


def squeezed(name: str) -> str:
    """Return a name without its case and separators.

    Other signs, such as % or a root, are kept, because they change what it means.
    """
    return re.sub(r"[\s\u200b_./#'-]+", "", unicodedata.normalize("NFKC", name).casefold())


def _names(key: str) -> list[str]:
    return [squeezed(name) for name in (key.rpartition(".")[2], *ALIASES.get(key, "").split())]


def _flat_names() -> dict[str, str]:
    names: dict[str, str] = {"engine": "engine.name"}
    # KEYS has the model before its short rate, so a bare kappa, sigma or rho is Heston's.
    for key in KEYS:
        table = key.rpartition(".")[0]
        if not table:
            continue
        prefixes = [squeezed(table), *_names(table)] + ([] if key in _ONLY_DOTTED else [""])
        for prefix in prefixes:
            for name in _names(key):
                names.setdefault(prefix + name, key)
    return names | {"lowerbarrier": "option.barrier.lower", "upperbarrier": "option.barrier.upper"}


FLAT_NAMES = _flat_names()
"""This gives the key for each squeezed name that stands outside any table, as a column's heading does."""

_IN_TABLE = {(key.rpartition(".")[0], name): key for key in KEYS for name in _names(key)}


def parameter_key(name: str) -> str | None:
    return f"{PARAMETERS}.{found[1]}" if (found := _PARAMETER.fullmatch(name.strip())) else None


def key_in(table: str, name: str, value: object = None) -> str:
    """Return the dotted key that `name` means inside a table.

    An unknown name is left for validation to refuse, unless it or its value names a model that is not supported.
    """
    if table == PARAMETERS:
        return f"{table}.{name}"
    if key := _IN_TABLE.get((table, squeezed(name))):
        return key
    key = f"{table}.{name}" if table else name
    if value is not None:
        refuse_unsupported_model(key, value)
    if advice := AMBIGUOUS.get(squeezed(name)):
        raise InputError(f"{key} is ambiguous: {advice}.")
    if home := FLAT_NAMES.get(squeezed(name)):
        refuse_unsupported_model(key)
        home_table, _, last = home.rpartition(".")
        raise InputError(f"{key} is in the wrong table: write {last} under [{home_table}].")
    return key


def dotted_key(name: str, value: object) -> str:
    """Return the dotted key that a setting means.

    model.rho, Model.Rho and rho are one key, and engine = WORD sets engine.name.
    """
    if key := parameter_key(name):
        return key
    if (isinstance(value, str) or squeezed(name) not in TABLES) and (key := FLAT_NAMES.get(squeezed(name))):
        return key
    if name.count(".") >= MAX_DEPTH:
        raise InputError(f"{shown(name)} is not a key: it nests too deeply.")
    key = ""
    *tables, last = name.split(".")
    for part in tables:
        key = key_in(key, part.strip())
    return key_in(key, last.strip(), value)


def require_known(keys: Iterable[str]) -> None:
    """Refuse a misspelt key once, before each row or case would."""
    for key in keys:
        if key not in KEYS and not parameter_key(key):
            refuse_unsupported_model(key)
            close = difflib.get_close_matches(key.lower(), [*KEYS, *FLAT_NAMES], n=1)
            hint = f" Did you mean {FLAT_NAMES.get(close[0], close[0])}?" if close else ""
            if not close and key.isidentifier():
                hint = f" A number in a formula is model.parameters.{key}."
            raise InputError(f"{key} is not a known key.{hint}")
