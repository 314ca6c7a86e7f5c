"""This module reads option symbols, and knows what the name of an underlying says of its options."""

import re
from datetime import date
from functools import lru_cache
from typing import NamedTuple

from vi_heston.text.dates import read_date

_OSI = re.compile(r"(?:O:|[.-])?([A-Z][A-Z0-9.]{0,5}) {0,5}(\d{6})([CP])(\d{8})(?:-\w)?")
_OF_A_COIN = re.compile(
    r"([A-Z]{2,8}(?:_[A-Z]{3,4})?)(?:-USD)?-(\d\d?[A-Z]{3}\d\d|\d{6})-(\d+(?:[.d]\d+)?)-([CP])(?:-USD[TC])?"
)
_TYPES = {"C": "call", "P": "put"}

EUROPEAN_ROOTS = {"SPX", "SPXW", "XSP", "NDX", "NDXP", "RUT", "RUTW", "DJX", "XEO", "NIFTY", "BANKNIFTY"}
"""All listed options on these are European."""
LIKELY_EUROPEAN = EUROPEAN_ROOTS | {"DAX", "ODAX", "SX5E", "OESX", "STOXX", "FTSE", "NIKKEI", "KOSPI", "VIX"}
"""A file's name or title that has one of these words earns a warning."""
EVENING_ROOTS = {"SPX": "SPXW", "NDX": "NDXP", "RUT": "RUTW"}
"""For each root that settles at the open, this gives the one on the same index that settles at the close."""


class Symbol(NamedTuple):
    root: str
    expiry: date
    type: str
    strike: float
    is_of_a_coin: bool = False


@lru_cache(100_000)
def symbol_of(cell: str) -> Symbol | None:
    """Read a symbol of the Options Symbology Initiative, as SPY220715C00195000, or a coin's, as BTC-27JUN25-64000-P."""
    try:
        if found := _OSI.fullmatch(cell) or re.search(rf"\({_OSI.pattern}\)$", cell[-40:]):
            root, day, kind, strike = found.groups()
            return Symbol(root, date.fromisoformat(f"20{day}"), _TYPES[kind], int(strike) / 1000)
        if found := _OF_A_COIN.fullmatch(cell):
            root, day, strike, kind = found.groups()
            expiry = read_date(f"20{day}" if day.isdigit() else day)
            return (
                Symbol(root, expiry, _TYPES[kind], float(strike.replace("d", ".")), True) if expiry else None
            )
    except ValueError:
        return None
    return None
