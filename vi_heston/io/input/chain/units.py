"""This module settles the unit of each of a chain's columns, from the user, a heading, a title or the cells."""

import math
import re
from collections.abc import Sequence
from functools import cached_property
from statistics import median

from vi_heston.errors import InputError
from vi_heston.io.input.chain.choices import UNITS, Choices
from vi_heston.io.input.chain.layout import Record
from vi_heston.io.input.chain.spelling import Spelling, distinct_cells
from vi_heston.text.units import time_unit_stated

_PRICES_IN_CENTS = re.compile(r"\b(prices?|premi\w+|quotes)( are)?( in | ?\()(cents|pence)\b", re.IGNORECASE)


class Units:
    """This gives the units that are stated. The user beats a heading, which beats a title."""

    def __init__(
        self, records: Sequence[Record], titles: Sequence[str], spelling: Spelling, choices: Choices
    ) -> None:
        self._records = records
        self._titles = titles
        self._spelling = spelling
        self._choices = choices
        self._time_in_titles = time_unit_stated(titles)

    def _stated(self, name: str, role: str, record: Record, in_titles: str | None = None) -> str | None:
        """Return the unit of the quantity `name` in the column with this role, and refuse one that is not known."""
        in_heading = record.layout.units.get(role)
        unit = self._choices.units.get(name) or in_heading or in_titles
        if unit and unit not in UNITS[name]:
            place = f"heading {record.layout.header[record.layout.places[role]]!r}" if in_heading else "title"
            raise InputError(
                f"its {place} gives the {name.replace('_', ' ')} in {unit!r}, a unit that is not understood. "
                f"Convert the numbers; or if they are in one of {', '.join(UNITS[name])}, say so with "
                f"--unit {name}=UNIT."
            )
        return unit

    def of_time(self, role: str, record: Record) -> str | None:
        """Return the unit of a count in the column with this role."""
        return self._stated("maturity", role, record, self._time_in_titles)

    def of_strike(self, record: Record) -> str | None:
        is_in_cents = record.layout.units.get("strike") == "cents"
        unit = self._choices.units.get("strike") if is_in_cents else self._stated("strike", "strike", record)
        return "percent" if record.cells.get("strike", "").endswith("%") else unit

    def of_prices(self, roles: Sequence[str]) -> str | None:
        """Return the one unit of the prices with these roles. Cents are the currency if the strikes are in cents."""
        in_titles = "cents" if any(_PRICES_IN_CENTS.search(title[:400]) for title in self._titles) else None
        samples = {record.layout: record for record in self._records}.values()
        stated = {self._stated("price", role, record, in_titles) for record in samples for role in roles}
        units = sorted(filter(None, stated))
        if units[1:]:
            raise InputError(f"its prices have two units, {units[0]} and {units[1]}. Convert them to one.")
        has_strikes_in_cents = any(record.layout.units.get("strike") == "cents" for record in samples)
        if units == ["cents"] and has_strikes_in_cents and "price" not in self._choices.units:
            return "currency"
        return units[0] if units else None

    @cached_property
    def _usual_percentage(self) -> float | None:
        """Return the median of the volatilities that are written with a percent sign."""
        signed = (
            cell[:-1] for cell in distinct_cells(self._records, "implied_volatility") if cell[-1] == "%"
        )
        numbers = (self._spelling.number_or_none("implied_volatility", cell) for cell in signed)
        positive = [number for number in numbers if number and number > 0]
        return median(positive) if positive else None

    def of_volatility(self, record: Record) -> str | None:
        """Return a volatility's unit. A bare number among percentages has the one that brings it nearer to them."""
        cell = record.cells.get("implied_volatility", "")
        unit = self._stated("implied_volatility", "implied_volatility", record)
        if cell.endswith("%"):
            return "percent"
        if unit or not self._usual_percentage:
            return unit
        number = self._spelling.number_or_none("implied_volatility", cell) or math.inf
        return "percent" if number > self._usual_percentage / 10 else "fraction"
