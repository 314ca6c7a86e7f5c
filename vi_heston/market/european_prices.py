"""A whole chain's European prices and their derivatives, fast enough to search with.

Lewis's integral, less Black's at the quoted level, by Gauss's rule on panels that all strikes of an expiry share.
Cash dividends only lower the forward. A fit corrects both this and the quadrature with the engines' own prices.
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
_MOST_PANELS, _RADIANS_IN_A_PANEL, _NEGLIGIBLE = 160, 18, 1e-9
_PROBED = np.unique(np.geomspace(4, _MOST_PANELS, 20).astype(int))
# Over sqrt(forward x strike), the least time value that is more than the quadrature's noise.
_LEAST_VALUE = 1e-10


@dataclass(frozen=True, eq=False)
class Forwards:
    """For each quote."""

    is_call: Array
    strikes: Array
    maturities: Array
    discounts: Array
    forwards: Array

    @classmethod
    def of(cls, model: StochasticVolatility, spot: float, quotes: Sequence[Quote]) -> "Forwards":
        is_call = np.array([quote.type == "call" for quote in quotes])
        return cls(
            is_call, column(quotes, "strike"), times := column(quotes, "maturity"), times, times
        ).under(model, spot)

    def under(self, model: StochasticVolatility, spot: float) -> "Forwards":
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
        return self.discounts * np.sqrt(self.forwards * self.strikes)

    @property
    def intrinsic(self) -> Array:
        return self.discounts * np.maximum((2 * self.is_call - 1) * (self.forwards - self.strikes), 0)

    def black(self, volatilities: Array) -> tuple[Array, Array]:
        """Prices and vegas."""
        root = np.sqrt(self.maturities)
        value, slope = black_time_value(np.abs(self.moneyness), volatilities * root)
        return self.intrinsic + self.units * value, self.units * slope * root

    def volatilities(self, prices: Array) -> Array:
        """A price that has none gets the nearest."""
        distance = np.abs(self.moneyness)
        value = np.clip(
            (prices - self.intrinsic) / self.units,
            _LEAST_VALUE * np.exp(-distance / 2),
            0.9999 * np.exp(-distance / 2),
        )
        return black_deviation(distance, value) / np.sqrt(self.maturities)


class _Expiry:
    def __init__(self, maturity: float, members: Array, moneyness: Array, volatilities: Array) -> None:
        self.maturity, self.members = maturity, members
        self.deviation = float(volatilities[np.argmin(np.abs(moneyness))] * np.sqrt(maturity))
        widest, edges = _RADIANS_IN_A_PANEL / (np.abs(moneyness).max() + 2 * self.deviation), [0.0]
        while len(edges) <= _MOST_PANELS:
            edges.append(edges[-1] + min(max(1.5 * edges[-1], min(0.5 / self.deviation, 3)), widest))
        self.edges, halves = np.array(edges), np.diff(edges)[:, None] / 2
        self.nodes = (self.edges[:-1, None] + halves * (1 + _NODES)).ravel()
        self.weights = (halves * _WEIGHTS).ravel() / (self.nodes**2 + 0.25) / np.pi
        self._moneyness, self._waves = moneyness, np.empty((0, 0), complex)

    def waves(self, moneyness: Array, count: int) -> Array:
        if count > len(self._waves) or (moneyness != self._moneyness).any():
            self._moneyness, self._waves = moneyness, np.exp(1j * np.outer(self.nodes[:count], moneyness))
        return self._waves[:count]


def _exponents(
    model: Model, names: Sequence[str], variance: float, nodes: list[Array], maturities: list[float]
) -> list[Array]:
    """For each expiry: the exponent, its slopes, and its slope in the variance. Without pieces, one call serves all."""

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
    def __init__(self, market: Problem, quotes: Sequence[Quote]) -> None:
        self.terms = terms = Forwards.of(market.model, market.at.spot[0], quotes)
        volatilities = column(quotes, "implied_volatility")
        groups = (
            (time, np.flatnonzero(terms.maturities == time)) for time in np.unique(terms.maturities).tolist()
        )
        self._expiries = [_Expiry(time, own, terms.moneyness[own], volatilities[own]) for time, own in groups]

    def _nodes(self, model: Model, variance: float) -> list[Array]:
        """As far as the integrand is felt."""
        probes, found = [expiry.edges[_PROBED] for expiry in self._expiries], []
        exponents = _exponents(model, (), variance, probes, [expiry.maturity for expiry in self._expiries])
        for expiry, u, rows in zip(self._expiries, probes, exponents, strict=True):
            is_felt = np.maximum(rows[0].real, -((expiry.deviation * u) ** 2) / 2) > np.log(_NEGLIGIBLE * u)
            found.append(expiry.nodes[: len(_NODES) * _PROBED[min(is_felt.sum(), len(u) - 1)]])
        return found

    def __call__(self, market: Problem, names: Sequence[str]) -> tuple[Array, Array]:
        """Prices, and their derivatives [name, quote] with those in the variance last."""
        model, variance, terms = (
            market.affine,
            market.at.variance[0],
            self.terms.under(market.model, market.at.spot[0]),
        )
        nodes, k = self._nodes(model, variance), terms.moneyness
        exponents = _exponents(model, names, variance, nodes, [expiry.maturity for expiry in self._expiries])
        sums, deviations = np.empty((len(names) + 3, len(k))), np.empty(len(k))
        for expiry, u, rows in zip(self._expiries, nodes, exponents, strict=True):
            moment = np.exp(rows[0])
            gap = moment - np.exp(-(expiry.deviation**2) * (u * u + 0.25) / 2)
            integrands = np.vstack([gap, (0.5 + 1j * u) * gap, moment * rows[1:]]) * expiry.weights[: len(u)]
            sums[:, expiry.members] = (integrands @ expiry.waves(k[expiry.members], len(u))).real
            deviations[expiry.members] = expiry.deviation
        sums *= -terms.units
        prices, slopes = terms.black(deviations / np.sqrt(terms.maturities))[0] + sums[0], sums[2:]
        if any(name.startswith(("rate", "dividend")) for name in names):
            from scipy.special import ndtr

            in_forward = (
                terms.discounts * terms.forwards * (ndtr(k / deviations + deviations / 2) - ~terms.is_call)
                + sums[1]
            )
            discounting, carrying = curve_weights(model, names, 0.0, terms.maturities)
            slopes[:-1] += carrying * in_forward - discounting * prices
        return prices, slopes
