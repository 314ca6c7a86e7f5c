"""This module checks a chain against itself, and finds the misreading that would explain a failure.

The checks need only Black's formula and no-arbitrage bounds. So they are quick enough to repeat under each of the
usual misreadings, and the one under which they pass is named as the likely cause.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from vi_heston.arrays import Array
from vi_heston.market.european_prices import Forwards
from vi_heston.market.parity import ParityForward, parity_discounts, parity_forwards
from vi_heston.market.quotes import TOO_LONG, TOO_VOLATILE, Chain, Quote, column, scaled, screened
from vi_heston.problem import StochasticVolatility
from vi_heston.problem.unit_warnings import LONGEST_USUAL_MATURITY
from vi_heston.text.dates import PER_YEAR
from vi_heston.text.units import are_usual_years, likely_time_units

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
# Quoted volatilities above this may be percentages, and strikes lie within this many deviations of the forward.
_HIGH_VOLATILITY, _MOST_DEVIATIONS = 1.5, 6
# No price changes faster than its strike. This leaves room for stale prices.
_STEEPEST_SLOPE = 1.5
# Months earn a twelfth of the interest of as many years. This share lies midway, on a logarithmic scale.
_SHARE_OF_YEARS = 12**-0.5
# A rate or a carry below this shows nothing of the maturities' unit.
_LEAST_RATE = 0.005


class Carry(NamedTuple):
    model: StochasticVolatility
    """It has the rate, the yield and the cash dividends."""
    is_given: bool
    """This says whether the user or the file gave both the rate and the dividends."""
    slack: float = 0.0
    """A forward may lie this further share from the spot's."""


class Diagnosis(NamedTuple):
    message: str
    is_of_a_unit: bool
    """This says whether a unit is the likely cause, so that no number can be trusted."""


@dataclass(frozen=True, eq=False)
class _Checks:
    """This runs the checks on one reading of a chain. Each returns what it found wrong, or None."""

    chain: Chain
    carry: Carry

    @cached_property
    def _indices(self) -> list[int]:
        """Return the quotes to examine: the good ones, and those that a misreading may have spoilt."""
        statuses = ("ok", "below intrinsic value", TOO_LONG, TOO_VOLATILE)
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
        """Check the nearest forward against the spot's. Early exercise can lower it by the interest on the strike."""
        if not self.nearest_parity:
            return None
        found, ratio = self.nearest_parity
        interest = abs(float(self.carry.model.rate_curve.between(0, found.maturity)))
        early = interest if found.quote.exercise == "american" and ratio < 1 else 0
        if not found.noise + early + self._doubt(found.maturity) < abs(np.log(ratio)) < np.inf:
            return None
        return (
            f"put-call parity puts the nearest expiry's forward at {found.forward:.6g}, and not at "
            f"{found.forward / ratio:.6g}"
        )

    def bounds(self) -> str | None:
        """Check that no ask lies below what exercise or the forward pays, and no bid above the spot or strike."""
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

    def slopes(self) -> str | None:
        """Check that prices change no faster than their strikes."""
        curves = defaultdict(list)
        for quote in self._quotes if self._has_prices else ():
            curves[quote.type, quote.maturity].append((quote.strike or 0, quote.price or 0))
        steps = (pair for curve in curves.values() for pair in pairwise(sorted(dict(curve).items())))
        slopes = [abs(high[1] - low[1]) / (high[0] - low[0]) for low, high in steps]
        if len(slopes) < 2 or np.median(slopes) <= _STEEPEST_SLOPE:
            return None
        return f"its prices change {np.median(slopes):.3g} times as fast as its strikes"

    def vendor(self) -> str | None:
        """Check that the vendor's volatilities agree with ours, either as fractions or as percentages."""
        theirs = np.array([self.chain.vendor_volatilities[index] for index in self._indices], float)
        is_usable = (theirs > 0.01) & (self._terms.maturities >= _FEWEST_DAYS / 365)
        if not (self._has_prices and is_usable.any()):
            return None
        near = self._near_the_money(is_usable)
        ours, theirs = self._volatilities[near], theirs[near]
        misses = [abs(np.median(np.log(ours * factor / theirs))) for factor in (1, 100)]
        if not min(misses) > np.log(_VENDOR_FACTOR):
            return None
        usual = np.median(theirs) / (100 if np.median(theirs) > _HIGHEST_VOLATILITY else 1)
        return f"the prices imply volatilities of about {np.median(ours):.1%}, where the file's own are {usual:.1%}"

    @cached_property
    def _usual_volatility(self) -> float:
        return float(np.median(self._volatilities[self._near_the_money(np.full(len(self._quotes), True))]))

    @property
    def _about_volatilities(self) -> str:
        return f"its volatilities near the money are about {self._usual_volatility:.1%}"

    @property
    def _may_be_percentages(self) -> bool:
        return "implied_volatility" in self.chain.open_units and self._usual_volatility > _HIGH_VOLATILITY

    def high_volatilities(self) -> str | None:
        """Find volatilities that no market has, or that make more sense as percentages.

        Several hundred percent do occur for a few weeks, but then the strikes are too far apart for a hundredth of it.
        """
        usual = self._usual_volatility
        if not self._may_be_percentages:
            return self._about_volatilities if self._has_prices and usual > _HIGHEST_VOLATILITY else None
        deviation = usual * np.sqrt(np.median(self._terms.maturities))
        fits_percent = 0 < np.ptp(np.log(self._terms.strikes)) / 2 < _MOST_DEVIATIONS * deviation / 100
        is_odd = usual > _HIGHEST_VOLATILITY or deviation > _HIGH_VOLATILITY
        return self._about_volatilities if is_odd or (fits_percent and usual > 2 * _HIGH_VOLATILITY) else None

    def low_volatilities(self) -> str | None:
        return (
            self._about_volatilities
            if self._has_prices and self._usual_volatility < _LOWEST_VOLATILITY
            else None
        )

    def size_of_prices(self) -> str | None:
        is_near = np.abs(self._terms.moneyness) < 0.15
        if not self._has_prices or len(self._quotes) < 3 or not is_near.any():
            return None
        dearest = column(self._quotes, "price").max()
        is_odd = dearest < _LEAST_PRICE * self.chain.spot
        return f"its dearest option costs {dearest:g} at a spot of {self.chain.spot:g}" if is_odd else None

    @cached_property
    def counts(self) -> list[float]:
        """Return the distinct maturities if they have no stated unit and may have another than years, or else none."""
        times = sorted(set(self._terms.maturities.tolist()))
        return times if "maturity" in self.chain.open_units and times[-1] >= 1 else []

    @property
    def _are_whole(self) -> bool:
        return bool(self.counts) and all(count.is_integer() for count in self.counts)

    def _growth_by_parity(self) -> Iterator[tuple[float, float, float, float]]:
        """Yield maturities, each with the logarithm of a growth that parity shows, that of years, and the noise.

        Discounting comes first, since no dividend affects it. The forwards follow. Each starts from the last expiry.
        """
        rates = self.carry.model.rate_curve
        for time, discount, noise in list(parity_discounts(self._quotes))[::-1]:
            yield time, -np.log(discount), float(rates.between(0, time)), noise / discount
        for own in (
            parity_forwards(self._quotes, rates)[::-1] if self._are_whole or self.carry.is_given else ()
        ):
            expected = Forwards.of(self.carry.model, self.chain.spot, [own.quote]).forwards[0]
            shown, in_years = np.log(np.array([own.forward, expected]) / self.chain.spot)
            yield own.maturity, shown, in_years, own.noise + _SPOT_DOUBT

    @cached_property
    def _are_years(self) -> bool | None:
        """Return whether the prices show the maturities to be years, or None if they leave it open."""
        if not (self._has_prices and (self._are_whole or max(self.counts, default=0) >= 3)):
            return None
        for time, shown, in_years, noise in self._growth_by_parity():
            share, doubt = np.divide([shown, noise], [in_years, abs(in_years)])
            if abs(in_years) > _LEAST_RATE * time and abs(share) + doubt < _SHARE_OF_YEARS:
                return False
            if abs(in_years) > _LEAST_RATE * time and share - doubt > _SHARE_OF_YEARS and share < 2:
                return True
        # Over years, the forward alone would be worth more than most of these options cost.
        is_too_cheap = column(self._quotes, "price") < self._terms.intrinsic - _SPOT_DOUBT * self.chain.spot
        return False if is_too_cheap.mean() > 0.5 else None

    def size_of_maturities(self) -> str | None:
        """Find maturities without a unit that the prices deny to be years, or whose numbers are unlike years."""
        if not self.counts or self._are_years:
            return None
        finding = f"its maturities run from {self.counts[0]:g} to {self.counts[-1]:g} years"
        if self._are_years is False:
            return f"{finding}, but its prices hold far less interest than that"
        is_odd = self.counts[-1] > 2 * LONGEST_USUAL_MATURITY or (
            self._are_whole and not are_usual_years(self.counts)
        )
        return finding if is_odd else None

    def _run(self, *checks: Callable[[], str | None]) -> list[str]:
        with np.errstate(all="ignore"):
            return list(filter(None, (check() for check in checks))) if self._quotes else []

    @cached_property
    def findings(self) -> list[str]:
        """Return what is wrong with the chain."""
        vendor = [self.vendor] if self.chain.are_vendor_volatilities_implied else []
        sizes = (self.size_of_maturities, self.high_volatilities, self.size_of_prices)
        return self._run(*sizes, *vendor, self.parity, self.bounds, self.slopes)

    @cached_property
    def oddities(self) -> list[str]:
        """Return what a good chain may have too. It fails the chain only if another unit would explain it."""
        return self._run(
            self.low_volatilities, *([] if self.chain.are_vendor_volatilities_implied else [self.vendor])
        )

    def _unsure_years(self) -> str | None:
        if not self._are_whole or self._are_years:
            return None
        return (
            f"The maturities are whole numbers, up to {self.counts[-1]:g}, without a unit, and are read as "
            "years. Give the unit: --unit maturity=years, months, weeks or days."
        )

    def _unsure_fractions(self) -> str | None:
        advice = "Give the unit: --unit implied_volatility=fraction, or percent if they are percentages."
        return (
            f"As the file is read, {self._about_volatilities}. {advice}" if self._may_be_percentages else None
        )

    @property
    def warnings(self) -> list[str]:
        odd = [f"As the file is read, {text}. That is unusual, but may be right." for text in self.oddities]
        return odd + self._run(self._unsure_years, self._unsure_fractions)

    @property
    def is_clean(self) -> bool:
        return not (self.findings or self.oddities)


def _in_plain_currency(chain: Chain) -> Chain:
    """Undo the conversion of prices from the unit that the file seems to state."""
    undone = scaled(chain, 1 / chain.price_factor, "bid", "ask", "price")
    units = {
        name: "currency" if name in ("bid", "ask", "price") else u for name, u in chain.reading.units.items()
    }
    return replace(
        undone, price_factor=1, is_priced_in_the_underlying=False, reading=replace(chain.reading, units=units)
    )


def with_sound_prices(chain: Chain, carry: Carry) -> Chain:
    """Take the prices as they are written, if only so do they pass the checks.

    A file that speaks of cents or of a coin may have its strikes in cents too, or mean the underlying.
    """
    if chain.price_factor == 1 or "price" not in chain.open_units or _Checks(chain, carry).is_clean:
        return chain
    if not _Checks(plain := _in_plain_currency(chain), carry).is_clean:
        return chain
    warning = (
        f"The file speaks of {'a coin' if chain.is_priced_in_the_underlying else 'cents'}, but its prices make sense "
        "only in the unit of its strikes, and are read so. --unit price=UNIT chooses another."
    )
    return replace(plain, warnings=(*chain.warnings, warning))


def _other_units(checks: _Checks) -> Iterator[tuple[Chain, str]]:
    """Yield the chain as it would be in each other unit, with the cause and its remedy."""
    chain = checks.chain
    for unit in likely_time_units(checks.counts) if checks.counts else ():
        stated = replace(chain, open_units=chain.open_units - {"maturity"})
        remedy = f"Give the unit: --unit maturity={unit}, or another such as years if they are not"
        yield scaled(stated, 1 / PER_YEAR[unit], "maturity"), f"its maturities are in {unit}. {remedy}"
    if "implied_volatility" in chain.open_units:
        remedy = "Give the unit: --unit implied_volatility=percent, or fraction if they are not"
        yield scaled(chain, 0.01, "implied_volatility"), f"its volatilities are in percent. {remedy}"
    if "price" not in chain.open_units:
        return
    others = [
        (chain.spot, "in units of the underlying, such as coins", "underlying"),
        (0.01, "in cents, or for contracts of 100", "cents"),
    ]
    for factor, words, unit in others:
        yield (
            scaled(chain, factor / chain.price_factor, "bid", "ask", "price"),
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
        stale = f"the spot, {chain.spot:g}, is of another moment than the quotes, which fit --spot {spot:.6g}"
        cause = f"{stale}; or that the rate or a dividend is missing or wrong"
        if spot < chain.spot and not checks.carry.is_given:
            cause = (
                f"a dividend of about {chain.spot - spot:.3g} is paid before that expiry, which model.cash_dividends "
                f"or --forward parity allows for; or that {stale}"
            )
        yield replace(chain, spot=spot), cause
    other = {"put": "call", "call": "put"}
    swapped = [replace(quote, type=other.get(quote.type or "")) for quote in chain.quotes]
    yield replace(chain, quotes=swapped), "its calls and puts are the wrong way round. Check their headings"


def diagnose(chain: Chain, carry: Carry) -> Diagnosis | None:
    """Return None if the chain passes every check; and else what failed, with the likeliest cause."""
    checks = _Checks(chain, carry)
    if checks.is_clean:
        return None
    failure = f"{chain.source.file} fails a check: {'; '.join(checks.findings + checks.oddities)}."
    in_other_units = [(_Checks(other, carry), cause) for other, cause in _other_units(checks)]
    for other, cause in in_other_units:
        if other.is_clean:
            return Diagnosis(f"{failure} The likely cause is that {cause}.", True)
    if not checks.findings:
        return None
    in_other_terms = [(_Checks(other, carry), cause) for other, cause in _other_terms(checks)]
    for is_of_a_unit, readings in ((False, in_other_terms), (True, in_other_units)):
        for other, cause in readings:
            if not other.findings and len(other.oddities) <= len(checks.oddities):
                return Diagnosis(f"{failure} The likely cause is that {cause}.", is_of_a_unit)
    advice = (
        "Check its date, its spot and its units; --column and --unit change how it is read, and "
        "--column implied_volatility=none leaves out a vendor's volatilities that are wrong."
    )
    return Diagnosis(f"{failure} {advice}", False)


def doubts(chain: Chain, carry: Carry) -> list[str]:
    """Return warnings of what is unusual in a chain that passes its checks."""
    return _Checks(chain, carry).warnings
