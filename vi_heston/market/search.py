"""The least-squares search: on Fourier's prices first, and then on the engines' own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from vi_heston.arrays import Array
from vi_heston.engines.run import Run
from vi_heston.errors import InputError, SolveError
from vi_heston.market.engine_prices import EnginePrices, Prices, SolveStore
from vi_heston.market.european_prices import EuropeanPrices, Forwards
from vi_heston.market.quotes import Quote, column
from vi_heston.market.unknowns import Unknowns
from vi_heston.problem import Problem

_MOST_ROUNDS, _MOST_STEPS, _MOST_SOLVED_STEPS = 25, 400, 60
# A further round is not worth making for less than this share of each number's size, or of its standard error.
_OF_SIZE, _OF_ERROR = 3e-4, 0.1
# Of the vega at the money, and of the strike: the least that counts as a quote's vega, and as its spread.
_LEAST_VEGA, _LEAST_SPREAD = 0.03, 1e-5
# Within this share of each size, the engines' slopes differ from Fourier's as they did.
_NEARBY, _FIRST_RADIUS = 0.05, 0.5
_OTHER_STARTS = ({"kappa": 0.5, "sigma": 0.2, "rho": 0.2}, {"kappa": 8.0, "sigma": 2.0, "rho": -0.8})

type Pricer = Callable[[Array], tuple[Array, Array]]
"""From the unknowns' values to prices and their derivatives [unknown, quote]."""


@dataclass(frozen=True, eq=False)
class Misfit:
    """Residuals in half spreads, or in volatility points. Where Black's formula holds, the latter are exact."""

    prices: Array
    scales: Array
    volatilities: Array | None = None
    terms: Forwards | None = None

    @classmethod
    def of(cls, market: Problem, quotes: Sequence[Quote], weights: str) -> "Misfit":
        prices, volatilities = column(quotes, "price"), column(quotes, "implied_volatility")
        terms = Forwards.of(market.model, market.at.spot[0], quotes)
        if weights == "spread":
            return cls(
                prices,
                np.maximum(column(quotes, "ask") - column(quotes, "bid"), _LEAST_SPREAD * terms.strikes) / 2,
            )
        vegas, least = (
            terms.black(volatilities)[1],
            _LEAST_VEGA * 0.4 * terms.units * np.sqrt(terms.maturities),
        )
        is_black = not market.model.cash_dividends and all(quote.exercise == "european" for quote in quotes)
        scales = np.maximum(vegas, least) / 100
        return cls(prices, scales, volatilities, terms) if is_black else cls(prices, scales)

    def __call__(self, prices: Array) -> tuple[Array, Array]:
        """The residuals, and the change in price that moves each by 1."""
        if self.terms is None or self.volatilities is None:
            return (prices - self.prices) / self.scales, self.scales
        volatilities = self.terms.volatilities(prices)
        return 100 * (volatilities - self.volatilities), self.terms.black(volatilities)[1] / 100


class Found(NamedTuple):
    values: Array
    priced: Prices
    """Its slopes are the unknowns' alone."""
    short_cut: Array | None
    """The fit to European prices at the quotes' volatilities."""


class Search:
    def __init__(
        self, unknowns: Unknowns, quotes: Sequence[Quote], misfit: Misfit, run: Run, store: SolveStore | None
    ) -> None:
        self._unknowns, self._quotes, self._misfit, self._run = unknowns, quotes, misfit, run
        self.engines = EnginePrices(unknowns.market, quotes, unknowns.in_model, run, store)
        self._fourier = EuropeanPrices(unknowns.market, quotes)
        self.steps = 0

    def _european(self, values: Array) -> tuple[Array, Array]:
        prices, slopes = self._fourier(self._unknowns.market_at(values), self._unknowns.in_model)
        return prices, slopes[: len(values)]

    def _solved(self, values: Array, stage: str, with_slopes: bool = True) -> Prices:
        found = self.engines(self._unknowns.market_at(values), stage, with_slopes)
        return found._replace(slopes=found.slopes[: len(values)])

    def _minimise(
        self,
        pricer: Pricer,
        misfit: Misfit,
        start: Array,
        precision: float = 1e-9,
        most: int = _MOST_STEPS,
        radius: float = np.inf,
    ) -> tuple[Array, float, bool]:
        """The values, their cost, and whether the search ended of itself. `radius` is a share of each size."""
        sizes = self._unknowns.sizes(start)

        @lru_cache(1)
        def evaluate(*scaled: float) -> tuple[Array, Array]:
            self.steps += 1
            with np.errstate(all="ignore"):
                prices, slopes = pricer(np.array(scaled) * sizes)
                residuals, scales = misfit(prices)
            return residuals + 0 * slopes.sum(axis=0), (slopes / scales).T * sizes

        if not np.isfinite(evaluate(*(start / sizes))[0]).all():
            raise SolveError(
                "the model has no finite prices at the fit's first guess. Give another with --start."
            )
        found = least_squares(
            lambda x: evaluate(*x)[0],
            start / sizes,
            lambda x: evaluate(*x)[1],
            (
                np.maximum(self._unknowns.lower / sizes, start / sizes - radius),
                np.minimum(self._unknowns.upper / sizes, start / sizes + radius),
            ),
            ftol=precision,
            xtol=precision,
            gtol=1e-12,
            max_nfev=most,
        )
        return np.clip(found.x * sizes, self._unknowns.lower, self._unknowns.upper), found.cost, found.success

    def _short_cut(self) -> Array:
        """A search that ends on a bound may have taken a wrong turn, so others are tried."""
        unknowns, misfit, tries = self._unknowns, self._misfit, list[tuple[Array, float, bool]]()
        targets = self._fourier.terms.black(column(self._quotes, "implied_volatility"))[0]
        for changes in ({}, *_OTHER_STARTS):
            self._run.progress("fitting European prices", len(tries), 1 + len(_OTHER_STARTS))
            start = unknowns.first_guess(**changes)
            tries.append(
                self._minimise(
                    self._european, Misfit(targets, misfit.scales), start, 1e-4 if misfit.terms else 1e-9
                )
            )
            values, _, has_ended = min(tries, key=lambda found: found[1])
            if (
                has_ended
                and (
                    np.minimum(values - unknowns.lower, unknowns.upper - values)
                    > 0.02 * unknowns.sizes(values)
                ).all()
            ):
                break
        return self._minimise(self._european, misfit, values)[0] if misfit.terms else values

    def _cost(self, priced: Prices) -> tuple[float, float, float]:
        """The sum of squares; how far the prices' errors may move it; and the least gain that is worth a round."""
        residuals, scales = self._misfit(priced.prices)
        errors = np.nan_to_num(priced.errors) / scales
        least = _OF_ERROR**2 * np.mean(residuals**2 + errors**2)
        return float(residuals @ residuals), float(2 * np.linalg.norm(residuals * errors)), float(least)

    def _corrected(self, values: Array, priced: Prices) -> Pricer:
        """Fourier's prices, plus the engines' difference from them to first order."""
        prices, slopes = self._european(values)
        gaps, slope_gaps = priced.prices - prices, priced.slopes - slopes

        def pricer(trial: Array) -> tuple[Array, Array]:
            prices, slopes = self._european(trial)
            return prices + gaps + (trial - values) @ slope_gaps, slopes + slope_gaps

        return pricer

    def _with_corrections(self) -> Found:
        """Each round fits the corrected prices, within a radius that shrinks where the correction proves wrong."""
        short_cut = values = self._short_cut()
        differentiated, radius, moved, best = np.nan * values, _FIRST_RADIUS, 0.0, None
        for number in range(1, _MOST_ROUNDS + 1):
            is_far = not (np.abs(values - differentiated) <= _NEARBY * self._unknowns.sizes(values)).all()
            priced, slopes = self._solved(values, f"round {number}", is_far), self._european(values)[1]
            if is_far:
                differentiated, slope_gaps = values, np.nan_to_num(priced.slopes - slopes)
            cost, doubt, least = self._cost(priced)
            if best is None or cost <= self._cost(best.priced)[0] + doubt:
                is_better = best is None or cost < self._cost(best.priced)[0]
                best = Found(values, priced._replace(slopes=slopes + slope_gaps), short_cut)
                radius = min(max(radius, 2 * moved), 1.0) if is_better else moved / 2
            else:
                radius = moved / 4
            values, half_cost, _ = self._minimise(
                self._corrected(*best[:2]), self._misfit, best.values, radius=radius
            )
            moved = float(np.max(np.abs(values - best.values) / self._unknowns.sizes(best.values)))
            if self._cost(best.priced)[0] - 2 * half_cost <= least or moved <= _OF_SIZE:
                return best
        raise self._failure(best.values if best else values, f"{_MOST_ROUNDS} rounds")

    def _on_engines_alone(self) -> Found:
        solved: dict[tuple[float, ...], Prices] = {}

        def pricer(values: Array) -> tuple[Array, Array]:
            try:
                priced = solved[tuple(values)] = self._solved(values, f"step {len(solved) + 1}")
            except (InputError, SolveError):
                if not solved:
                    raise
                # The optimiser steps back from a model that is refused.
                return np.nan * self._misfit.prices, np.zeros((len(values), len(self._quotes)))
            return priced.prices, priced.slopes

        values, _, has_ended = self._minimise(
            pricer, self._misfit, self._unknowns.first_guess(), 1e-4, _MOST_SOLVED_STEPS
        )
        if not has_ended:
            raise self._failure(values, f"{_MOST_SOLVED_STEPS} steps")
        return Found(values, solved.get(tuple(values)) or self._solved(values, "last prices"), None)

    def _failure(self, values: Array, effort: str) -> SolveError:
        reached = ", ".join(
            f"{name} {value:.4g}" for name, value in zip(self._unknowns.names, values, strict=True)
        )
        return SolveError(
            f"the fit did not settle in {effort}; it had reached {reached}. Fix or bound some numbers, or "
            "give another --start."
        )

    def run(self) -> Found:
        return self._with_corrections() if self._unknowns.market.model.is_affine else self._on_engines_alone()
