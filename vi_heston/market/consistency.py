"""Checks a chain against itself, and finds the misreading that would explain a failure.

The checks need only Black's formula and no-arbitrage bounds. So they are quick enough to repeat under each of the
usual misreadings, and the one under which they pass is named as the likely cause.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vi_heston.arrays import Array
from vi_heston.market.european_prices import Forwards
from vi_heston.market.parity import ParityForward, parity_forwards
from vi_heston.market.quotes import TOO_LONG, Chain, Quote, column, screened
from vi_heston.problem import StochasticVolatility
from vi_heston.text.dates import PER_YEAR

# The spot may be this share away from where it stood when the options were quoted.
_SPOT_DOUBT = 0.002
# In a year, the true carry may differ by this much from a given one, or from 0 where none is given.
_GIVEN_CARRY_DOUBT, _UNKNOWN_CARRY_DOUBT = 0.04, 0.12
# This share of the quotes may pass the no-arbitrage bounds. Last trades are often stale, and get twice as much.
_SHARE_OUT_OF_BOUNDS = 0.05
# The factor by which the vendor's volatilities may differ from ours, through its rates and its count of days.
_VENDOR_FACTOR, _FEWEST_DAYS = 1.25, 5
_LOWEST_VOLATILITY, _HIGHEST_VOLATILITY = 0.015, 6.0
# The dearest of several options near the money is worth at least this share of the spot.
_LEAST_PRICE = 1e-4
_LONGEST_MATURITY = 30
_NO_FAULT_OF_THE_READING = {
    *("ok", "expired", "no bid", "no ask", "no price", "duplicate", "adjusted contract", "row of totals"),
    *(
        "of another day",
        "of another time",
        "left out",
        "outside the expiries",
        "outside the moneyness",
        "outlier",
    ),
}


class Carry(NamedTuple):
    model: StochasticVolatility
    """It has the rate, the yield and the cash dividends."""
    is_given: bool
    """Whether the user or the file gave both the rate and the dividends."""
    slack: float = 0.0
    """A further share by which a forward may lie from the spot's."""


class Diagnosis(NamedTuple):
    message: str
    is_of_a_unit: bool
    """Whether a unit is the likely cause, so that no number can be trusted."""


@dataclass(frozen=True, eq=False)
class _Checks:
    """Each check returns what it found wrong, or None."""

    chain: Chain
    carry: Carry

    @cached_property
    def _indices(self) -> list[int]:
        """A misreading makes quotes look too cheap or too long, so those are examined too."""
        statuses = ("ok", "below intrinsic value", TOO_LONG)
        return [index for index, quote in enumerate(self._screened) if quote.status in statuses]

    @cached_property
    def _screened(self) -> list[Quote]:
        return screened(self.chain)

    @cached_property
    def _quotes(self) -> list[Quote]:
        return [self._screened[index] for index in self._indices]

    @cached_property
    def _has_prices(self) -> bool:
        return all(quote.price for quote in self._quotes)

    def _terms_of(self, quotes: Sequence[Quote]) -> Forwards:
        terms, stated = Forwards.of(self.carry.model, self.chain.spot, quotes), column(quotes, "forward")
        return replace(terms, forwards=np.where(np.isnan(stated), terms.forwards, stated))

    @cached_property
    def _terms(self) -> Forwards:
        return self._terms_of(self._quotes)

    def _doubt(self, maturities: Array | float) -> Array | float:
        yearly = _GIVEN_CARRY_DOUBT if self.carry.is_given else _UNKNOWN_CARRY_DOUBT
        return _SPOT_DOUBT + self.carry.slack + yearly * maturities

    @cached_property
    def _volatilities(self) -> Array:
        if self._has_prices:
            return self._terms.volatilities(column(self._quotes, "price"))
        return column(self._quotes, "implied_volatility")

    def _near_the_money(self, is_usable: Array) -> Array:
        """Return the third of these quotes that lie nearest the money, out of it if there are any such."""
        terms = self._terms
        is_out = is_usable & (terms.intrinsic <= 0.01 * terms.units * np.sqrt(terms.maturities))
        indices = np.flatnonzero(is_out if is_out.any() else is_usable)
        distances = np.abs(terms.moneyness / np.sqrt(terms.maturities))[indices]
        return indices[np.argsort(distances)[: max(len(indices) // 3, 4)]]

    @cached_property
    def nearest_parity(self) -> tuple[ParityForward, float] | None:
        """Return the nearest expiry's forward by parity, and its ratio to the one that the spot gives."""
        found = next(iter(parity_forwards(self._quotes, self.carry.model.rate_curve)), None)
        return found and (found, found.forward / float(self._terms_of([found.quote]).forwards[0]))

    def parity(self) -> str | None:
        """Early exercise can lower an American pair's forward by up to the interest on the strike."""
        if not self.nearest_parity:
            return None
        found, ratio = self.nearest_parity
        interest = abs(float(self.carry.model.rate_curve.between(0, found.maturity)))
        early = interest if found.quote.exercise == "american" and ratio < 1 else 0
        if abs(np.log(ratio)) <= found.noise + early + self._doubt(found.maturity):
            return None
        return (
            f"put-call parity puts the nearest expiry's forward at {found.forward:.6g}, and not at "
            f"{found.forward / ratio:.6g}"
        )

    def bounds(self) -> str | None:
        """No ask may lie below what exercise or the forward pays, and no bid above the spot or the strike."""
        if not self._has_prices:
            return None
        terms, spot = self._terms, self.chain.spot
        asks, bids = (
            column(self._quotes, name if self.chain.has_spreads else "price") for name in ("ask", "bid")
        )
        is_american = np.array([quote.exercise == "american" for quote in self._quotes])
        exercise = is_american * (2 * terms.is_call - 1) * (spot - terms.strikes) - _SPOT_DOUBT * spot
        scale = np.maximum(spot, terms.strikes)
        floor = np.maximum(terms.intrinsic - scale * self._doubt(terms.maturities), exercise)
        ceiling = np.where(terms.is_call, spot, terms.strikes) * (1 + self._doubt(terms.maturities))
        count = int(np.sum((asks < floor) | (bids > ceiling)))
        if count < max(_SHARE_OUT_OF_BOUNDS * (1 if self.chain.has_spreads else 2) * len(asks), 2):
            return None
        return f"{count:,} of {len(asks):,} prices pass the bounds that rule out arbitrage"

    def vendor(self) -> str | None:
        """A vendor's volatilities may be fractions or percentages, so they need to agree in only one of the two."""
        theirs = np.array([self.chain.vendor_volatilities[index] for index in self._indices], float)
        is_usable = (theirs > 0.01) & (self._terms.maturities >= _FEWEST_DAYS / 365)
        if not (self._has_prices and is_usable.any()):
            return None
        near = self._near_the_money(is_usable)
        ours, theirs = self._volatilities[near], theirs[near]
        misses = [abs(np.median(np.log(ours * factor / theirs))) for factor in (1, 100)]
        if min(misses) <= np.log(_VENDOR_FACTOR):
            return None
        usual = np.median(theirs) / (100 if np.median(theirs) > _HIGHEST_VOLATILITY else 1)
        return f"the prices imply volatilities of about {np.median(ours):.1%}, where the file's own are {usual:.1%}"

    def size_of_volatilities(self) -> str | None:
        near = self._near_the_money(np.full(len(self._quotes), True))
        usual = np.median(self._volatilities[near])
        if self._has_prices:
            is_odd = not _LOWEST_VOLATILITY < usual < _HIGHEST_VOLATILITY
        else:
            deviation = np.median((self._volatilities * np.sqrt(self._terms.maturities))[near])
            is_odd = "implied_volatility" in self.chain.open_units and (
                usual > 3 or min(usual, deviation) > 1.5
            )
        return f"its volatilities near the money are about {usual:.1%}" if is_odd else None

    def size_of_prices(self) -> str | None:
        is_near = np.abs(self._terms.moneyness) < 0.15
        if not self._has_prices or len(self._quotes) < 3 or not is_near.any():
            return None
        dearest = column(self._quotes, "price").max()
        is_odd = dearest < _LEAST_PRICE * self.chain.spot
        return f"its dearest option costs {dearest:g} at a spot of {self.chain.spot:g}" if is_odd else None

    def size_of_maturities(self) -> str | None:
        times = self._terms.maturities
        are_whole = bool((times == times.round()).all())
        is_odd = times.max() > 2 * _LONGEST_MATURITY or (
            are_whole and (times.max() > _LONGEST_MATURITY or times.min() > 5)
        )
        if not (is_odd and "maturity" in self.chain.open_units):
            return None
        return f"its maturities run from {times.min():g} to {times.max():g} years"

    @cached_property
    def findings(self) -> list[str]:
        if not self._quotes:
            return []
        checks = (
            self.size_of_maturities,
            self.size_of_volatilities,
            self.size_of_prices,
            self.vendor,
            self.parity,
            self.bounds,
        )
        with np.errstate(all="ignore"):
            return list(filter(None, (check() for check in checks)))


def _scaled(chain: Chain, factor: float, *names: str) -> Chain:
    quotes = [
        replace(quote, **{name: value * factor for name in names if (value := getattr(quote, name))})
        for quote in chain.quotes
    ]
    return replace(chain, quotes=quotes)


def _other_units(chain: Chain) -> Iterator[tuple[Chain, str]]:
    """Yield the chain as it would be in each other unit, with the cause and its remedy."""
    if "maturity" in chain.open_units:
        for unit in ("days", "months", "weeks"):
            remedy = f"Give the unit: --unit maturity={unit}, or years if they are"
            yield _scaled(chain, 1 / PER_YEAR[unit], "maturity"), f"its maturities are in {unit}. {remedy}"
    if "implied_volatility" in chain.open_units:
        remedy = "Give the unit: --unit implied_volatility=percent, or fraction if they are not"
        yield _scaled(chain, 0.01, "implied_volatility"), f"its volatilities are in percent. {remedy}"
    if "price" not in chain.open_units:
        return
    if chain.is_priced_in_the_underlying:
        others = [(1 / chain.spot, "in currency, and not in the underlying", "currency")]
    else:
        others = [
            (chain.spot, "in units of the underlying, such as coins", "underlying"),
            (0.01, "in cents, or for contracts of 100", "cents"),
        ]
    for factor, words, unit in others:
        yield (
            _scaled(chain, factor, "bid", "ask", "price"),
            f"its prices are {words}. Give the unit: --unit price={unit}",
        )


def _other_terms(checks: _Checks) -> Iterator[tuple[Chain, str]]:
    """Yield the chain under each other reading of its exercise style, its spot and its types."""
    chain = checks.chain
    if any(quote.exercise == "american" for quote in chain.quotes):
        european = [replace(quote, exercise="european") for quote in chain.quotes]
        yield replace(chain, quotes=european), "its options are European. Add --set option.exercise=european"
    if checks.nearest_parity:
        spot = chain.spot * checks.nearest_parity[1]
        yield (
            replace(chain, spot=spot),
            f"the spot, {chain.spot:g}, is of another moment than the quotes, which fit --spot {spot:.6g}; or that "
            "the rate or a dividend is missing or wrong",
        )
    other = {"put": "call", "call": "put"}
    swapped = [replace(quote, type=other.get(quote.type or "")) for quote in chain.quotes]
    yield replace(chain, quotes=swapped), "its calls and puts are the wrong way round. Check their headings"


def diagnose(chain: Chain, carry: Carry) -> Diagnosis | None:
    """Return None if the chain passes every check; and else what failed, with the likeliest cause."""
    checks = _Checks(chain, carry)
    if not checks.findings:
        return None
    failure = f"{chain.source.file} fails a check: {'; '.join(checks.findings)}."
    for is_of_a_unit, readings in ((True, _other_units(chain)), (False, _other_terms(checks))):
        for other, cause in readings:
            if not _Checks(other, carry).findings:
                return Diagnosis(f"{failure} The likely cause is that {cause}.", is_of_a_unit)
    advice = (
        "Check its date, its spot and its units; --column and --unit change how it is read, and "
        "--column implied_volatility=none leaves out a vendor's volatilities that are wrong."
    )
    return Diagnosis(f"{failure} {advice}", False)


def too_many_dropped(quotes: Sequence[Quote], name: str) -> str | None:
    """A quote without a bid is ordinary. Most quotes being unreadable, crossed or too cheap is not."""
    counts = Counter(quote.status for quote in quotes)
    faulty = {
        status: count for status, count in counts.most_common() if status not in _NO_FAULT_OF_THE_READING
    }
    if (total := sum(faulty.values())) < 3 or total <= counts["ok"]:
        return None
    reasons = ", ".join(f"{count:,} {status}" for status, count in faulty.items())
    cause = (
        "the bid and the ask are the wrong way round"
        if next(iter(faulty)) == "crossed"
        else "a column is misread"
    )
    return (
        f"{name} fails a check: it loses {total:,} quotes ({reasons}) and keeps {counts['ok']:,}. The likely cause "
        f"is that {cause}; --column NAME=HEADING chooses another."
    )
