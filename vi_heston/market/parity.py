"""This module finds forwards by put-call parity, and the yield curve that reproduces given forwards."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from statistics import median
from typing import NamedTuple

import numpy as np

from vi_heston.market.european_prices import Forwards
from vi_heston.market.quotes import Quote, column, with_volatilities
from vi_heston.problem import Problem
from vi_heston.problem.curve import Curve

_PAIRS = 5
# Rounded prices leave this much doubt in a forward, as a share of it.
_ROUNDING = 2e-4
# A yield curve is settled when no forward moves by this share in a round.
_SETTLED, _MOST_ROUNDS = 1e-5, 20
_HIGHEST_YIELD = 10

type Pair = tuple[float, Quote, Quote]
"""A pair is the call's price less the put's, the call, and the put."""
type YieldCurve = tuple[tuple[float, float], ...]


class ParityForward(NamedTuple):
    maturity: float
    forward: float
    noise: float
    """Spreads and rounding may move the forward by this share of it."""
    quote: Quote
    """This is one of the quotes that gave it."""


def _half_spread(quote: Quote) -> float:
    return ((quote.ask or 0) - (quote.bid or 0)) / 2


def _nearest_pairs(quotes: Sequence[Quote]) -> Iterator[tuple[float, list[Pair]]]:
    """Yield each maturity, from the nearest, with the five pairs in which the call and the put differ least."""
    by_type = {(q.maturity, q.strike, q.type): q for q in quotes if q.price and q.maturity and q.strike}
    pairs = defaultdict(list)
    for (maturity, strike, kind), call in by_type.items():
        if kind == "call" and (put := by_type.get((maturity, strike, "put"))):
            pairs[maturity or 0].append(((call.price or 0) - (put.price or 0), call, put))
    for maturity, own in sorted(pairs.items()):
        yield maturity, sorted(own, key=lambda pair: abs(pair[0]))[:_PAIRS]


def parity_discounts(quotes: Sequence[Quote]) -> Iterator[tuple[float, float, float]]:
    """Yield each maturity with its discount factor, and how far spreads and rounding may move that.

    For European options, call - put falls with the strike at the rate of the discount factor, whatever the dividends.
    """
    for maturity, pairs in _nearest_pairs([quote for quote in quotes if quote.exercise == "european"]):
        by_strike = sorted(pairs, key=lambda pair: pair[1].strike or 0)
        (low_difference, *low), (high_difference, *high) = by_strike[0], by_strike[-1]
        if width := (high[0].strike or 0) - (low[0].strike or 0):
            noise = sum(map(_half_spread, [*low, *high])) + _ROUNDING * (high[0].strike or 0)
            yield maturity, (low_difference - high_difference) / width, noise / width


def parity_forwards(quotes: Sequence[Quote], rates: Curve) -> list[ParityForward]:
    """Solve call - put = discount (forward - strike) at each maturity, from the nearest.

    The forward is the median over the five strikes at which the call and the put differ least.
    """
    found = []
    for maturity, nearest in _nearest_pairs(quotes):
        growth = float(np.exp(rates.between(0, maturity)))
        forwards = [(call.strike or 0) + growth * difference for difference, call, _ in nearest]
        if (forward := median(forwards)) > 0:
            spread = growth * median(_half_spread(call) + _half_spread(put) for _, call, put in nearest)
            scatter = 2 * median(abs(other - forward) for other in forwards)
            found.append(
                ParityForward(maturity, forward, (spread or scatter) / forward + _ROUNDING, nearest[0][1])
            )
    return found


def stated_forwards(quotes: Sequence[Quote]) -> dict[float, float]:
    """Return the median of the file's own forwards at each maturity."""
    stated = defaultdict(list)
    for quote in quotes:
        if quote.forward and quote.maturity and quote.status == "ok":
            stated[quote.maturity].append(quote.forward)
    return {maturity: median(own) for maturity, own in stated.items()}


def yield_curve(forwards: Mapping[float, float], market: Problem) -> YieldCurve:
    """Return the zero yields q for which forward = spot exp((r - q) T) at each maturity T."""
    times = np.array(sorted(forwards))
    growth = np.log([forwards[time] / market.at.spot[0] for time in times])
    yields = (market.model.rate_curve.between(0, times) - growth) / times
    return tuple(zip(times.tolist(), np.clip(yields, -_HIGHEST_YIELD, _HIGHEST_YIELD).tolist(), strict=True))


def with_yields(market: Problem, curve: YieldCurve) -> Problem:
    return market.model_copy(update={"model": market.model.model_copy(update={"dividend": curve})})


def european_parity(implied: Sequence[Quote], market: Problem) -> list[ParityForward]:
    """Apply parity to the European prices at the quotes' implied volatilities, which removes early exercise."""
    good = [quote for quote in implied if quote.status == "ok"]
    if not good:
        return []
    prices = Forwards.of(market.model, market.at.spot[0], good).black(column(good, "implied_volatility"))[0]
    european = [replace(quote, price=price) for quote, price in zip(good, prices.tolist(), strict=True)]
    return parity_forwards(european, market.model.rate_curve)


def forwards_by_parity(quotes: Sequence[Quote], market: Problem) -> dict[float, float]:
    """Find the forwards at which calls and puts near the money have the same implied volatilities.

    European quotes give them at once. American ones depend on the yield through early exercise, so the yield and
    the volatilities are updated in turn.
    """
    good = [quote for quote in quotes if quote.status == "ok"]
    forwards = {found.maturity: found.forward for found in parity_forwards(good, market.model.rate_curve)}
    if not forwards or all(quote.exercise == "european" for quote in good):
        return forwards
    for _ in range(_MOST_ROUNDS):
        trial = with_yields(market, yield_curve(forwards, market))
        moved = {
            found.maturity: found.forward for found in european_parity(with_volatilities(good, trial), trial)
        }
        change = max((abs(forward / forwards[time] - 1) for time, forward in moved.items()), default=0)
        forwards |= moved
        if change < _SETTLED:
            break
    return forwards
