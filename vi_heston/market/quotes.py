"""This module defines quotes, drops the bad ones with a reason, and implies the volatilities of the rest."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.implied import black_prices, implied
from vi_heston.problem import At, Model, Option, Problem
from vi_heston.problem.bounds import price_bounds
from vi_heston.results.display import Tabular
from vi_heston.results.result import FORMAT

_LONGEST_KEPT_MATURITY = 100
TOO_LONG = f"over {_LONGEST_KEPT_MATURITY} years"
_HIGHEST_KEPT_VOLATILITY = 10
TOO_VOLATILE = f"volatility over {_HIGHEST_KEPT_VOLATILITY:.0%}"


@dataclass(frozen=True)
class Quote:
    """This is one quote. `price` is the mid of any bid and ask, and `status` is "ok" or why it is dropped."""

    type: str | None = None
    strike: float | None = None
    expiry: date | None = None
    maturity: float | None = None
    exercise: str = "american"
    bid: float | None = None
    ask: float | None = None
    price: float | None = None
    implied_volatility: float | None = None
    status: str = "ok"
    line: int = 0
    forward: float | None = None
    """This is its expiry's forward, where forwards were taken from a column or from put-call parity."""

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"expiry": self.expiry and self.expiry.isoformat()}


@dataclass(frozen=True)
class Source:
    file: str
    sha256: str
    """This is the checksum of the file's bytes, or of a data frame's cells."""


@dataclass(frozen=True)
class Reading:
    """This says how a file was read."""

    sources: Mapping[str, str]
    """This names the column, or other place, that gave each quantity."""
    units: Mapping[str, str]
    unused: Sequence[str]
    """These are the headings of the columns that could matter, but gave nothing."""
    notes: Sequence[str]

    def with_source(self, name: str, source: str) -> "Reading":
        return replace(self, sources={**self.sources, name: source})


class UnreadCarry(NamedTuple):
    """This is a rate or a yield that a file states."""

    key: str
    text: str
    number: float


@dataclass(frozen=True, eq=False)
class Chain:
    """This is what a file holds, before its quotes are screened."""

    quotes: list[Quote]
    spot: float
    date: date | None
    has_spreads: bool
    warnings: tuple[str, ...]
    reading: Reading
    source: Source
    vendor_volatilities: Sequence[float | None]
    """There is one for each quote. Those without a stated unit may be percentages."""
    are_vendor_volatilities_implied: bool
    """This is false if their heading leaves open that they are historical."""
    price_factor: float
    """The file's prices have been multiplied by this, for their unit."""
    symbols: Sequence[str]
    open_units: frozenset[str]
    """These are the quantities whose unit was assumed, and may be wrong."""
    is_priced_in_the_underlying: bool
    """If so, the prices have been multiplied by the spot."""
    unread_carry: Sequence[UnreadCarry]


@dataclass(frozen=True, eq=False, repr=False)
class Quotes(Tabular):
    """This holds every quote that was read, in the file's order."""

    quotes: tuple[Quote, ...] = field(repr=False)
    spot: float
    date: date | None
    warnings: tuple[str, ...] = ()
    reading: Reading | None = None
    source: Source | None = None
    fault: str | None = None
    """This is the check that the chain fails, with its likely cause. It is among the warnings too."""

    @property
    def counts(self) -> dict[str, int]:
        """Return the number of quotes with each status."""
        return dict(Counter(quote.status for quote in self.quotes).most_common())

    def to_dict(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "spot": self.spot,
            "date": self.date and self.date.isoformat(),
            "quotes": [quote.to_dict() for quote in self.quotes],
            "counts": self.counts,
            "warnings": list(self.warnings),
            "reading": self.reading and asdict(self.reading),
            "source": self.source and asdict(self.source),
            "fault": self.fault,
        }

    def _summary(self) -> str:
        return f"spot {self.spot:g}{f' on {self.date}' * bool(self.date)}; " + ", ".join(
            f"{n:,} {status}" for status, n in self.counts.items()
        )

    def table(self) -> list[dict[str, Any]]:
        return [vars(quote) for quote in self.quotes]


def column(quotes: Sequence[Quote], name: str) -> Array:
    return np.array([getattr(quote, name) for quote in quotes], float)


def scaled(chain: Chain, factor: float, *names: str) -> Chain:
    """Return the chain with these fields of every quote multiplied by the factor."""
    quotes = [
        replace(quote, **{name: value * factor for name in names if (value := getattr(quote, name))})
        for quote in chain.quotes
    ]
    return replace(chain, quotes=quotes)


def _status(quote: Quote, chain: Chain) -> str:
    if quote.status != "ok":
        return quote.status
    bid, ask, gain = quote.bid or 0, quote.ask or 0, chain.spot - (quote.strike or 0)
    intrinsic = (gain if quote.type == "call" else -gain) if quote.exercise == "american" else 0
    faults = {
        "expired": (quote.maturity or 0) < 1e-8,
        "no bid": chain.has_spreads and bid <= 0,
        "no ask": chain.has_spreads and ask <= 0,
        "crossed": bid > ask,
        "no price": (quote.price or quote.implied_volatility or 0) <= 0,
        TOO_LONG: (quote.maturity or 0) > _LONGEST_KEPT_MATURITY,
        TOO_VOLATILE: (quote.implied_volatility or 0) > _HIGHEST_KEPT_VOLATILITY,
        "below intrinsic value": quote.price is not None and quote.price < intrinsic - 1e-12 * chain.spot,
    }
    return next((status for status, applies in faults.items() if applies), "ok")


def screened(chain: Chain) -> list[Quote]:
    """Apply the checks that need no rate. Of several good quotes on one contract, the first stays."""
    quotes, seen = [], set()
    for quote in chain.quotes:
        if quote.bid and quote.ask:
            quote = replace(quote, price=(quote.bid + quote.ask) / 2)
        if (status := _status(quote, chain)) == "ok":
            contract = quote.type, quote.strike, quote.maturity, quote.exercise
            status = "duplicate" if contract in seen else status
            seen.add(contract)
        quotes.append(replace(quote, status=status))
    return quotes


def _contracts(quotes: Sequence[Quote], market: Problem) -> Iterator[tuple[list[int], Problem, Array]]:
    """Yield the good quotes that one contract stands for, and their strikes over its own."""
    groups, spot, given = defaultdict(list), market.at.spot[0], market.model
    first_dividend = min((time for time, amount in given.cash_dividends if amount), default=np.inf)
    for index, quote in enumerate(quotes):
        if quote.status == "ok":
            strike = quote.strike if (quote.maturity or 0) >= first_dividend - 1e-7 else spot
            groups[quote.type, quote.exercise, quote.maturity, strike].append(index)
    curves = {name: getattr(given, name) for name in ("rate", "dividend", "cash_dividends")}
    model, at = (
        Model(**curves, kappa=0, theta=0, sigma=0, rho=0),
        At(spot=(spot,), variance=(0.0,), time=(0.0,)),
    )
    for terms, indices in groups.items():
        option = Option.model_validate(
            dict(zip(("type", "exercise", "maturity", "strike"), terms, strict=True))
        )
        problem = Problem.model_construct(model=model, option=option, at=at, engine=market.engine)
        yield indices, problem, column([quotes[i] for i in indices], "strike") / option.strike


def with_volatilities(quotes: Sequence[Quote], market: Problem, errors: Array | None = None) -> list[Quote]:
    """Give each price its volatility, and each quoted volatility its price, at the spot and carry of `market`."""
    found = list(quotes)
    for indices, problem, scales in _contracts(quotes, market):
        own, spots = [quotes[i] for i in indices], market.at.spot[0] / scales
        prices, volatilities = column(own, "price") / scales, column(own, "implied_volatility")
        if np.isnan(prices).any():
            prices = black_prices(problem, spots, volatilities)
        else:
            noise = 0 * scales if errors is None else errors[indices] / scales
            volatilities = implied(problem, 0.0, spots, prices, noise).volatility
        is_low = prices < price_bounds(problem, 0.0, spots, 0.0)[0] - 1e-12 * problem.option.strike
        for index, quote, price, volatility, low in zip(
            indices, own, (prices * scales).tolist(), volatilities.tolist(), is_low, strict=True
        ):
            if np.isnan(volatility):
                found[index] = replace(
                    quote, status="below intrinsic value" if low else "no implied volatility"
                )
            else:
                found[index] = replace(quote, price=quote.price or price, implied_volatility=volatility)
    return found
