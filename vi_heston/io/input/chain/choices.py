"""This module holds what a user says about a chain's columns, units and time zone, which beats the file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from vi_heston.errors import InputError, invalid
from vi_heston.io.input.chain.headings import TIMES, Heading, are_twins, heading_of, unit_of
from vi_heston.text.dates import PER_YEAR

NAMES = (
    *("type", "strike", "expiry", "maturity", "bid", "ask", "price", "implied_volatility"),
    *("exercise", "spot", "forward", "date"),
)
UNITS = {
    "price": ("currency", "cents", "underlying"),
    "strike": ("currency", "thousandths", "percent", "moneyness"),
    "maturity": tuple(PER_YEAR),
    "implied_volatility": ("fraction", "percent"),
}
_SHARES_A_UNIT = {"bid": "price", "ask": "price", "expiry": "maturity", "days": "maturity"}
_OTHER_WORDS = {"%": "percent", "coin": "underlying", "coins": "underlying", "pence": "cents"}


def _name(text: object) -> str:
    word = str(text).strip().lower().replace("-", "_").replace(" ", "_")
    return "implied_volatility" if word in ("iv", "implied_vol", "volatility") else word


def _folded(heading: str) -> str:
    return " ".join(heading.casefold().split())


@dataclass(frozen=True)
class Choices:
    columns: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """These are the headings for each name. An empty tuple leaves that name out."""
    units: Mapping[str, str] = field(default_factory=dict)
    zone: ZoneInfo | None = None

    @classmethod
    def of(
        cls,
        columns: Mapping[str, str | Sequence[str] | None] | None,
        units: Mapping[str, str] | None,
        timezone: str | None,
    ) -> Self:
        chosen: dict[str, tuple[str, ...]] = {}
        for key, value in (columns or {}).items():
            if (name := _name(key)) not in NAMES:
                raise InputError(f"--column {key} is not known. The names are: {', '.join(NAMES)}.")
            headings = value if isinstance(value, list | tuple) else [value]
            chosen[name] = tuple(str(own) for own in headings if str(own).strip().lower() != "none")
        stated = {}
        for key, unit in (units or {}).items():
            if (name := _SHARES_A_UNIT.get(_name(key), _name(key))) not in UNITS:
                raise InputError(f"--unit {key} is not known. These have units: {', '.join(UNITS)}.")
            stated[name] = _OTHER_WORDS.get(_name(unit), _name(unit))
            if stated[name] not in UNITS[name]:
                raise invalid(f"the unit of {key}", unit, f"one of {', '.join(UNITS[name])}")
        try:
            return cls(chosen, stated, ZoneInfo(timezone) if timezone else None)
        except (ZoneInfoNotFoundError, ValueError, TypeError, OSError):
            raise invalid("--timezone", timezone, "a zone's name, such as America/New_York or UTC") from None

    def is_named(self, *names: str) -> bool:
        return any(self.columns.get(name) for name in names)

    def heading_of(self, cell: str) -> Heading:
        """Give a named heading its role, and take that role from every other.

        A name that is given only the calls' heading takes its twin for the puts too, and the other way round.
        """
        usual = heading_of(cell)
        if not self.columns:
            return usual
        for name, headings in self.columns.items():
            is_a_twin = len(headings) == 1 and are_twins(cell, headings[0])
            if is_a_twin or _folded(cell) in map(_folded, headings):
                unit = usual.unit if usual.role == "days" and name in TIMES else unit_of(name, cell)
                return usual._replace(role=name, rank=0, unit=unit)
        is_replaced = usual.role in self.columns or (usual.role in TIMES and self.is_named(*TIMES))
        return usual._replace(role=None) if is_replaced else usual

    def require_headings(self, cells: Sequence[str], known: Sequence[str]) -> None:
        """Refuse a named heading that is not among the cells. The message lists the `known` headings."""
        present = set(map(_folded, cells))
        for name, headings in self.columns.items():
            for heading in headings:
                if _folded(heading) not in present:
                    listed = f" Its headings are: {', '.join(map(repr, known[:60]))}." if known else ""
                    raise InputError(f"it has no column {heading!r} to give {name}.{listed}")
