"""This module computes a whole chain's European prices and their derivatives, fast enough for a search.

It uses Lewis's formula, with Black's price at the quoted level as a control variate:

    price = Black(s) - D sqrt(F K) / pi * integral over u > 0 of Re[e^(i u k) g(u)] / (u^2 + 1/4) du
    g(u) = E[(S_T / F)^(1/2 + i u)] - exp(-s^2 (u^2 + 1/4) / 2)

D is the discount factor, F the forward, K the strike, k = log(F / K), and s the implied standard deviation of
the quote nearest the money. The integral is taken by Gauss-Legendre quadrature, on panels that all strikes of
an expiry share. Cash dividends only lower the forward. A fit corrects both that approximation and the
quadrature with the engines' own prices.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fourier.characteristic import curve_weights, exponent, exponent_slopes
from vi_heston.engines.implied import black_deviation, black_time_value
from vi_heston.market.quotes import Quote, column
from vi_heston.problem import Model, Problem, StochasticVolatility

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
# The integral is cut off after this many panels at the latest.
_MAX_PANELS = 160
# The integrand turns through no more than about this many radians in one panel.
_MAX_PHASE_PER_PANEL = 18
# The integral is cut off where its tail is about this small.
_TAIL_TOLERANCE = 1e-9
# The tail is examined after each of these numbers of panels.
_PROBED_PANEL_COUNTS = np.unique(np.geomspace(4, _MAX_PANELS, 20).astype(int))
# A time value below this fraction of sqrt(forward x strike) is lost in the quadrature's noise.
_MIN_TIME_VALUE = 1e-10


@dataclass(frozen=True, eq=False)
class Forwards:
    """This holds the inputs of Black's formula, as arrays with one entry for each quote."""

    is_call: Array
    strikes: Array
    maturities: Array
    discounts: Array
    forwards: Array

    @classmethod
    def of(cls, model: StochasticVolatility, spot: float, quotes: Sequence[Quote]) -> "Forwards":
        """Return the inputs for these quotes under a model and a spot."""
        is_call = np.array([quote.type == "call" for quote in quotes])
        return cls(
            is_call, column(quotes, "strike"), times := column(quotes, "maturity"), times, times
        ).under(model, spot)

    def under(self, model: StochasticVolatility, spot: float) -> "Forwards":
        """Return the same contracts with the discount factors and forwards of another model and spot."""
        times = self.maturities
        paid = sum(
            amount * np.exp(-model.carry(0, date)) * (date <= times + 1e-9)
            for date, amount in model.cash_dividends
        )
        forwards = np.maximum(spot - paid, 1e-3 * spot) * np.exp(model.carry(0, times))
        return Forwards(
            self.is_call, self.strikes, times, np.exp(-model.rate_curve.between(0, times)), forwards
        )

    @property
    def moneyness(self) -> Array:
        return np.log(self.forwards / self.strikes)

    @property
    def units(self) -> Array:
        """Return D sqrt(F K), the discount factor times the geometric mean of the forward and the strike."""
        return self.discounts * np.sqrt(self.forwards * self.strikes)

    @property
    def intrinsic(self) -> Array:
        return self.discounts * np.maximum((2 * self.is_call - 1) * (self.forwards - self.strikes), 0)

    def black(self, volatilities: Array) -> tuple[Array, Array]:
        """Return Black's prices and vegas at these volatilities."""
        root = np.sqrt(self.maturities)
        value, slope = black_time_value(np.abs(self.moneyness), volatilities * root)
        return self.intrinsic + self.units * value, self.units * slope * root

    def volatilities(self, prices: Array) -> Array:
        """Return Black's implied volatilities. A price that has none is moved to the nearest that has one."""
        distance = np.abs(self.moneyness)
        value = np.clip(
            (prices - self.intrinsic) / self.units,
            _MIN_TIME_VALUE * np.exp(-distance / 2),
            0.9999 * np.exp(-distance / 2),
        )
        return black_deviation(distance, value) / np.sqrt(self.maturities)


class _Expiry:
    """This holds the quadrature rule that the quotes of one expiry share.

    The panels widen geometrically, up to a width that resolves the oscillation of e^(i u k). The weights
    include the factor 1 / (pi (u^2 + 1/4)).
    """

    def __init__(self, maturity: float, members: Array, moneyness: Array, volatilities: Array) -> None:
        self.maturity = maturity
        self.members = members
        self.deviation = float(volatilities[np.argmin(np.abs(moneyness))] * np.sqrt(maturity))
        widest = _MAX_PHASE_PER_PANEL / (np.abs(moneyness).max() + 2 * self.deviation)
        edges = [0.0]
        while len(edges) <= _MAX_PANELS:
            edges.append(edges[-1] + min(max(1.5 * edges[-1], min(0.5 / self.deviation, 3)), widest))
        self.edges = np.array(edges)
        halves = np.diff(edges)[:, None] / 2
        self.nodes = (self.edges[:-1, None] + halves * (1 + _NODES)).ravel()
        self.weights = (halves * _WEIGHTS).ravel() / (self.nodes**2 + 0.25) / np.pi
        self._moneyness, self._waves = moneyness, np.empty((0, 0), complex)

    def waves(self, moneyness: Array, count: int) -> Array:
        """Return e^(i u k) at the first `count` nodes u for each moneyness k, cached while k is unchanged."""
        if count > len(self._waves) or (moneyness != self._moneyness).any():
            self._moneyness, self._waves = moneyness, np.exp(1j * np.outer(self.nodes[:count], moneyness))
        return self._waves[:count]


def _exponents(
    model: Model, names: Sequence[str], variance: float, nodes: list[Array], maturities: list[float]
) -> list[Array]:
    """Return, for each expiry, log E[(S_T / F)^(1/2 + i u)] at its nodes u, and its derivatives.

    The rows are the value, the derivative in each of `names`, and that in the variance. With constant
    parameters and a deterministic rate, one call serves all expiries.
    """

    def rows(u: Array, horizon: Array | float) -> Array:
        if not names:
            with np.errstate(all="ignore"):
                found = exponent(model, 0.5 + 1j * u, variance, horizon)  # type: ignore[arg-type]
            return np.array([found.value, found.in_variance])
        found, slopes = exponent_slopes(model, names, 0.5 + 1j * u, variance, horizon)
        return np.array([found.value, *slopes, found.in_variance])

    if not model.is_heston or model.short_rate:
        return list(map(rows, nodes, maturities))
    sizes = list(map(len, nodes))
    return np.split(rows(np.concatenate(nodes), np.repeat(maturities, sizes)), np.cumsum(sizes)[:-1], axis=1)


class EuropeanPrices:
    """This prices a chain's quotes as European options for any trial model, on quadrature rules made once."""

    def __init__(self, market: Problem, quotes: Sequence[Quote]) -> None:
        self.terms = terms = Forwards.of(market.model, market.at.spot[0], quotes)
        volatilities = column(quotes, "implied_volatility")
        groups = (
            (time, np.flatnonzero(terms.maturities == time)) for time in np.unique(terms.maturities).tolist()
        )
        self._expiries = [_Expiry(time, own, terms.moneyness[own], volatilities[own]) for time, own in groups]

    def _nodes(self, model: Model, variance: float) -> list[Array]:
        """Return each expiry's quadrature nodes, up to where the integral's tail is negligible."""
        probes = [expiry.edges[_PROBED_PANEL_COUNTS] for expiry in self._expiries]
        found = []
        exponents = _exponents(model, (), variance, probes, [expiry.maturity for expiry in self._expiries])
        for expiry, u, rows in zip(self._expiries, probes, exponents, strict=True):
            is_significant = np.maximum(rows[0].real, -((expiry.deviation * u) ** 2) / 2) > np.log(
                _TAIL_TOLERANCE * u
            )
            found.append(
                expiry.nodes[: len(_NODES) * _PROBED_PANEL_COUNTS[min(is_significant.sum(), len(u) - 1)]]
            )
        return found

    def __call__(self, market: Problem, names: Sequence[str]) -> tuple[Array, Array]:
        """Return the prices, and their derivatives indexed [name, quote] with that in the variance last."""
        model = market.affine
        variance = market.at.variance[0]
        terms = self.terms.under(market.model, market.at.spot[0])
        nodes = self._nodes(model, variance)
        k = terms.moneyness
        exponents = _exponents(model, names, variance, nodes, [expiry.maturity for expiry in self._expiries])
        sums = np.empty((len(names) + 3, len(k)))
        deviations = np.empty(len(k))
        for expiry, u, rows in zip(self._expiries, nodes, exponents, strict=True):
            moment = np.exp(rows[0])
            gap = moment - np.exp(-(expiry.deviation**2) * (u * u + 0.25) / 2)
            integrands = np.vstack([gap, (0.5 + 1j * u) * gap, moment * rows[1:]]) * expiry.weights[: len(u)]
            sums[:, expiry.members] = (integrands @ expiry.waves(k[expiry.members], len(u))).real
            deviations[expiry.members] = expiry.deviation
        sums *= -terms.units
        prices = terms.black(deviations / np.sqrt(terms.maturities))[0] + sums[0]
        slopes = sums[2:]
        if any(name.startswith(("rate", "dividend")) for name in names):
            from scipy.special import ndtr

            in_forward = (
                terms.discounts * terms.forwards * (ndtr(k / deviations + deviations / 2) - ~terms.is_call)
                + sums[1]
            )
            discounting, carrying = curve_weights(model, names, 0.0, terms.maturities)
            slopes[:-1] += carrying * in_forward - discounting * prices
        return prices, slopes
