"""Which key each column of a batch file holds."""

import difflib
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from vi_heston.errors import InputError
from vi_heston.io.aliases import AMBIGUOUS, FLAT_NAMES, TABLES, require_known, squeezed
from vi_heston.io.text_values import FRACTIONS

_REQUIRED = (
    *("model.rate", "model.kappa", "model.theta", "model.sigma", "model.rho"),
    *("option.type", "option.strike", "option.maturity", "at.spot", "at.variance"),
)
_TIMES = {"option.maturity", "option.exercise_times", "at.time"}
_AMOUNTS = {
    "option.strike",
    "at.spot",
    "option.barrier.lower",
    "option.barrier.upper",
    "option.barrier.rebate",
}
_WITH_UNIT = re.compile(r"([^(\[%]*)(?:[(\[]([^)\]]*)[)\]]|(%))\s*")


class Column(NamedTuple):
    position: int
    name: str
    in_percent: bool


def _name_and_unit(heading: str) -> tuple[str, str]:
    if found := _WITH_UNIT.fullmatch(heading):
        return squeezed(found[1]), (found[2] or found[3] or "").strip()
    return squeezed(heading), ""


def is_key(heading: str) -> bool:
    return _name_and_unit(heading)[0] in FLAT_NAMES


def _has_our_unit(key: str, unit: str) -> bool:
    """Also true of a second name in brackets, as in "Strike (K)"."""
    return (
        not unit
        or FLAT_NAMES.get(squeezed(unit)) == key
        or (unit == "%" and key in FRACTIONS)
        or (key in _TIMES and unit.lower() in ("y", "yr", "yrs", "year", "years"))
        or (key in _AMOUNTS and bool(re.fullmatch("[$\u20ac\u00a3\u00a5]|[A-Z]{3}", unit)))
    )


def _refuse_a_near_miss(heading: str, given: Collection[str]) -> None:
    """A column that was meant as a key must not be passed over, since the key's default would be priced."""
    name, unit = _name_and_unit(heading)
    rename = "If it is a column of your own, rename it."
    if name in FLAT_NAMES and FLAT_NAMES[name] not in given:
        raise InputError(
            f"column {heading!r} has the unit {unit!r}: times must be in years, prices in currency, "
            f"and the rest plain numbers or (%). {rename}"
        )
    is_a_spare_volatility = name.startswith(("vol", "sigma")) and {"at.variance", "model.sigma"} <= set(given)
    if name in AMBIGUOUS and not is_a_spare_volatility:
        raise InputError(f"column {heading!r} is ambiguous: {AMBIGUOUS[name]}. {rename}")
    absent = [
        known for known, key in FLAT_NAMES.items() if key not in given and not key.startswith("engine.")
    ]
    if len(name) > 3 and (close := difflib.get_close_matches(name, absent, n=1, cutoff=0.82)):
        raise InputError(f"column {heading!r} is not a key. Did you mean {FLAT_NAMES[close[0]]}? {rename}")
    table, dot, _ = heading.strip().lower().partition(".")
    if dot and name not in FLAT_NAMES and any(table == known.rpartition(".")[2] for known in TABLES if known):
        require_known([heading])


def read_columns(header: Sequence[str], changed: Collection[str]) -> dict[str, Column]:
    """The column for each dotted key. `changed` are the keys that are set for all rows."""
    columns: dict[str, Column] = {}
    others = []
    for position, heading in enumerate(header):
        name, unit = _name_and_unit(heading)
        key = FLAT_NAMES.get(name)
        if key is None or not _has_our_unit(key, unit):
            others.append(heading)
        elif key in columns:
            raise InputError(
                f"columns {columns[key].position + 1} ({columns[key].name!r}) and {position + 1} "
                f"({heading!r}) both give {key}. Rename or remove one."
            )
        else:
            columns[key] = Column(position, heading, unit == "%")
    given = {*columns, *changed}
    for heading in others:
        _refuse_a_near_miss(heading, given)
    if "option.payoff" in given:
        given.add("option.type")
    if missing := [key for key in _REQUIRED if not {key, key.partition(".")[0]} & given]:
        raise InputError(
            f"there is no column for {', '.join(key.partition('.')[2] for key in missing)}. "
            f"Add what is missing, or give it for all rows, as in --set {missing[0]}=VALUE."
        )
    return columns
