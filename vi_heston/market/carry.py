"""This module checks a chain, and settles each expiry's forward from dividends, a column or put-call parity."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vi_heston.errors import InputError
from vi_heston.market import parity
from vi_heston.market.consistency import Carry, diagnose, doubts, with_sound_prices
from vi_heston.market.european_prices import Forwards
from vi_heston.market.quotes import Chain, Quote, Quotes, screened, with_volatilities
from vi_heston.problem import Problem
from vi_heston.problem.unit_warnings import unit_warnings

FORWARDS = ("column", "parity", "none")
# Forwards from parity allow for any dividends, so the spot may then be this much further from them.
_SLACK_UNDER_PARITY = 0.03
# A yield that differs from parity's by this much in a year, and by this share besides, earns a warning.
_YEARLY_GAP, _GAP = 0.02, 0.0015
# A stated forward may lie this far from the spot, in its logarithm and besides that in a year, without a warning.
_USUAL_BASIS, _USUAL_CARRY = 0.05, 0.15
# Beyond this, and that carry, it is no forward at all. Futures on gas or on volatility stay within it.
_WIDEST_BASIS = np.log(2.5)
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
_NO_DIVIDEND = "No dividend is assumed. model.dividend gives a yield, and model.cash_dividends amounts."


class Given(NamedTuple):
    """This is what the user said of the carry."""

    rate: bool
    dividends: bool
    fits_dividends: bool
    forward: str | None
    """This is one of `FORWARDS`, or None for whichever suits the chain."""


class Examined(NamedTuple):
    quotes: Quotes
    yields: parity.YieldCurve | None
    """This is the curve that reproduces the forwards, if any were taken."""


def _gaps(found: Sequence[parity.ParityForward], market: Problem) -> list[float]:
    """Return the log of each forward by parity over the model's."""
    expected = Forwards.of(market.model, market.at.spot[0], [own.quote for own in found]).forwards
    return np.log([own.forward for own in found] / expected).tolist()


def _with_sound_forwards(chain: Chain, given: Given, force: bool) -> Chain:
    """Check the file's forwards against the spot. Those that cannot be forwards are left out, with a warning."""
    stated = parity.stated_forwards(screened(chain))
    excess = {
        time: abs(np.log(forward / chain.spot)) - _USUAL_CARRY * time for time, forward in stated.items()
    }
    if max(excess.values(), default=0) <= _USUAL_BASIS:
        return chain
    time = max(excess, key=excess.__getitem__)
    finding = (
        f"The forward {stated[time]:g} for {time:.3g} years, in {chain.reading.sources['forward']}, is far from the "
        f"spot, {chain.spot:g}. Check the spot, and that the column holds prices and not forward points."
    )
    if excess[time] <= _WIDEST_BASIS or (given.forward == "column" and force):
        return replace(chain, warnings=(*chain.warnings, finding))
    if given.forward == "column":
        raise InputError(f"{finding} To take it as it is, add --force.")
    sources = {name: source for name, source in chain.reading.sources.items() if name != "forward"}
    return replace(
        chain,
        quotes=[replace(quote, forward=None) for quote in chain.quotes],
        reading=replace(chain.reading, sources=sources),
        warnings=(*chain.warnings, f"{finding} The column is not used."),
    )


def _forwards(
    chain: Chain, good: Sequence[Quote], market: Problem, given: Given
) -> tuple[dict[float, float], str]:
    """Return the forwards to use, by maturity, and where they come from.

    Unless the user chooses, the user's dividends beat a column, which beats parity. Parity serves unasked only for
    European quotes, for which it is exact, and only if it shows that the share does pay something.
    """
    stated = parity.stated_forwards(good)
    if given.forward in ("column", "parity") and market.model.cash_dividends:
        raise InputError("forwards include all dividends, so model.cash_dividends cannot be given with them.")
    if given.forward == "parity":
        if not (forwards := parity.forwards_by_parity(good, market)):
            raise InputError(
                "--forward parity needs the prices of a call and a put with one strike and expiry."
            )
        return forwards, "parity"
    if given.forward == "column" and not stated:
        raise InputError(
            "--forward column needs a column of forwards. Name it with --column forward=HEADING."
        )
    # A price in coins means nothing without the forward that converts it.
    is_needed = given.forward == "column" or (
        chain.is_priced_in_the_underlying and not market.model.cash_dividends
    )
    if stated and given.forward != "none" and (is_needed or not given.dividends):
        return stated, "column"
    is_open = not (given.forward or given.dividends or given.fits_dividends)
    if is_open and all(quote.exercise == "european" for quote in good):
        found = parity.parity_forwards(good, market.model.rate_curve)
        if any(abs(gap) > own.noise for own, gap in zip(found, _gaps(found, market), strict=True)):
            return {own.maturity: own.forward for own in found}, "parity"
    return {}, ""


def _in_currency(chain: Chain, market: Problem) -> Chain:
    """Convert prices in units of the underlying, which were read at the spot, at the discounted forward."""

    def converted(quote: Quote) -> Quote:
        factor = float(np.exp(-market.model.yield_curve.between(0, quote.maturity or 0)))
        prices = {name: value * factor for name in ("bid", "ask", "price") if (value := getattr(quote, name))}
        return replace(quote, **prices)

    return replace(chain, quotes=list(map(converted, chain.quotes)))


def _parity_warning(implied: Sequence[Quote], market: Problem) -> list[str]:
    """Warn if, at most expiries, calls and puts of one strike have clearly different implied volatilities."""
    found = parity.european_parity(implied, market)
    misses = [
        (own, gap)
        for own, gap in zip(found, _gaps(found, market), strict=True)
        if abs(gap) > own.noise + _GAP + _YEARLY_GAP * own.maturity
    ]
    if 2 * len(misses) <= len(found):
        return []
    own, gap = misses[0]
    return [
        f"Put-call parity puts the forward for {own.quote.expiry or f'{own.maturity:.3g} years'} at "
        f"{own.forward:.6g}, and not at {own.forward / np.exp(gap):.6g}. Check the spot, the rate and the dividends, "
        "or take the forwards from the quotes with --forward parity."
    ]


def _unread_carry(chain: Chain, market: Problem, has_forwards: bool) -> list[str]:
    """Name the first rate and yield in the file that are not in use, whether as fractions or as percentages."""
    curves = {"model.rate": market.model.rate_curve, "model.dividend": market.model.yield_curve}
    warnings: dict[str, str] = {}
    for key, text, number in chain.unread_carry:
        if key in warnings or (has_forwards and key == "model.dividend"):
            continue
        if not np.isclose(curves[key].zero_rates, [[number], [number / 100]], rtol=0, atol=5e-4).any():
            warnings[key] = f"The file's {text}, which is not read. To use it, set {key}."
    return list(warnings.values())


def _too_many_dropped(quotes: Sequence[Quote], name: str) -> str | None:
    """Return a fault if most quotes are unreadable, crossed or too cheap. A quote without a bid is ordinary."""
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


def examine(chain: Chain, market: Problem, given: Given, force: bool) -> Examined:
    """Check the chain, settle its forwards, and imply its volatilities. Without a rate it is only checked.

    Raises:
        InputError: If the chain fails a check and a unit is the likely cause, unless `force` is set.
    """
    chain = _with_sound_forwards(chain, given, force)
    chain = with_sound_prices(chain, Carry(market.model, is_given=False))
    good = [quote for quote in screened(chain) if quote.status == "ok"]
    forwards, origin = _forwards(chain, good, market, given) if given.rate else ({}, "")
    is_known = given.rate and not given.fits_dividends and (given.dividends or origin == "column")
    carry = Carry(market.model, is_known)
    diagnosis = diagnose(chain, carry)
    if diagnosis and diagnosis.is_of_a_unit and not force:
        raise InputError(diagnosis.message)
    warnings = list(chain.warnings)
    if diagnosis and origin == "parity" and not diagnose(chain, carry._replace(slack=_SLACK_UNDER_PARITY)):
        warnings.append(
            f"The forwards from put-call parity lie far from the spot, {chain.spot:g}, which may be of another "
            "moment than the quotes. The volatilities do not depend on it."
        )
        diagnosis = None
    warnings += [] if diagnosis else doubts(chain, carry)
    reading = chain.reading
    yields = None
    if forwards:
        yields = parity.yield_curve(forwards, market)
        if given.dividends:
            warnings.append("model.dividend is replaced by the yields that give the forwards.")
        market = parity.with_yields(market, yields)
        chain = replace(
            chain, quotes=[replace(q, forward=forwards.get(q.maturity or 0)) for q in chain.quotes]
        )
        chain = _in_currency(chain, market) if chain.is_priced_in_the_underlying else chain
        reading = reading.with_source("forward", "put-call parity") if origin == "parity" else reading
    elif given.rate:
        if "forward" in reading.sources:
            warnings.append(
                f"The forwards in {reading.sources['forward']} are not used; --forward column takes them."
            )
        chain = replace(chain, quotes=[replace(quote, forward=None) for quote in chain.quotes])
        reading = reading.with_source("forward", "the spot, the rate and the dividends")
        warnings += [] if given.dividends or given.fits_dividends else [_NO_DIVIDEND]
    quotes = screened(chain)
    if given.rate:
        quotes = with_volatilities(quotes, market)
        keys = ("model.rate",) if forwards else ("model.rate", "model.dividend")
        warnings += [warning for warning in unit_warnings(market) if warning.startswith(keys)]
        warnings += [] if diagnosis or given.fits_dividends else _parity_warning(quotes, market)
    warnings += _unread_carry(chain, market, bool(forwards))
    fault = diagnosis.message if diagnosis else _too_many_dropped(quotes, chain.source.file)
    warnings += [fault] if fault else []
    return Examined(
        Quotes(tuple(quotes), chain.spot, chain.date, tuple(warnings), reading, chain.source, fault), yields
    )
