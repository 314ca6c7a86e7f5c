"""This module fits a model by least squares, first on Fourier prices and then on the engines' own."""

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

# A fit fails after this many rounds, each of which prices the chain with the engines once.
_MAX_ROUNDS = 25
# One minimisation on Fourier prices may evaluate them this often.
_MAX_EVALUATIONS = 400
# A minimisation on the engines alone may evaluate their prices this often.
_MAX_ENGINE_EVALUATIONS = 60
# The rounds end once no parameter would move by more than this fraction of its size.
_STEP_TOLERANCE = 3e-4
# They also end once the predicted gain is that of a move by this fraction of a standard error.
_STANDARD_ERROR_FRACTION = 0.1
# A quote's vega counts as at least this fraction of the vega at the money.
_VEGA_FLOOR = 0.03
# A quote's spread counts as at least this fraction of its strike.
_SPREAD_FLOOR = 1e-5
# The difference between the engines' Jacobian and Fourier's is reused within this fraction of each size.
_JACOBIAN_REUSE_RADIUS = 0.05
# The trust region starts with this radius, as a fraction of each parameter's size.
_INITIAL_TRUST_RADIUS = 0.5
# These first guesses are tried if the search from the given one ends near a bound or does not converge.
_OTHER_STARTS = ({"kappa": 0.5, "sigma": 0.2, "rho": 0.2}, {"kappa": 8.0, "sigma": 2.0, "rho": -0.8})

type Pricer = Callable[[Array], tuple[Array, Array]]
"""A pricer maps the unknowns' values to prices and their derivatives, indexed [unknown, quote]."""


@dataclass(frozen=True, eq=False)
class Misfit:
    """The misfit turns model prices into residuals, in half spreads or in volatility points.

    A residual is (model price - quoted price) / scale, where the scale is half the spread or a hundredth of the
    vega. Where Black's formula holds, volatility points are instead exact differences of implied volatilities.
    """

    prices: Array
    scales: Array
    volatilities: Array | None = None
    terms: Forwards | None = None

    @classmethod
    def of(cls, market: Problem, quotes: Sequence[Quote], weights: str) -> "Misfit":
        prices = column(quotes, "price")
        volatilities = column(quotes, "implied_volatility")
        terms = Forwards.of(market.model, market.at.spot[0], quotes)
        if weights == "spread":
            return cls(
                prices,
                np.maximum(column(quotes, "ask") - column(quotes, "bid"), _SPREAD_FLOOR * terms.strikes) / 2,
            )
        vegas = terms.black(volatilities)[1]
        least = _VEGA_FLOOR * 0.4 * terms.units * np.sqrt(terms.maturities)
        is_black = not market.model.cash_dividends and all(quote.exercise == "european" for quote in quotes)
        scales = np.maximum(vegas, least) / 100
        return cls(prices, scales, volatilities, terms) if is_black else cls(prices, scales)

    def __call__(self, prices: Array) -> tuple[Array, Array]:
        """Return the residuals, and the change in price that moves each by 1."""
        if self.terms is None or self.volatilities is None:
            return (prices - self.prices) / self.scales, self.scales
        volatilities = self.terms.volatilities(prices)
        return 100 * (volatilities - self.volatilities), self.terms.black(volatilities)[1] / 100


class Found(NamedTuple):
    values: Array
    priced: Prices
    """These are the engines' prices at `values`, with derivatives in the unknowns only."""
    short_cut: Array | None
    """These values fit European prices at the quotes' implied volatilities."""


class Search:
    def __init__(
        self, unknowns: Unknowns, quotes: Sequence[Quote], misfit: Misfit, run: Run, store: SolveStore | None
    ) -> None:
        self._unknowns = unknowns
        self._quotes = quotes
        self._misfit = misfit
        self._run = run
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
        max_evaluations: int = _MAX_EVALUATIONS,
        radius: float = np.inf,
    ) -> tuple[Array, float, bool]:
        """Minimise half the sum of squared residuals within the bounds, by SciPy's trust-region method.

        The unknowns are scaled by their sizes, and each may move by at most `radius` times its size. Return the
        values, their cost, and whether the search converged.
        """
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
            max_nfev=max_evaluations,
        )
        return np.clip(found.x * sizes, self._unknowns.lower, self._unknowns.upper), found.cost, found.success

    def _fit_european(self) -> Array:
        """Fit Fourier prices to Black's prices at the quotes' implied volatilities.

        A search that ends near a bound may have found a local minimum, so other first guesses are then tried.
        """
        unknowns = self._unknowns
        misfit = self._misfit
        tries = list[tuple[Array, float, bool]]()
        targets = self._fourier.terms.black(column(self._quotes, "implied_volatility"))[0]
        for changes in ({}, *_OTHER_STARTS):
            self._run.progress("fitting European prices", len(tries), 1 + len(_OTHER_STARTS))
            start = unknowns.first_guess(**changes)
            tries.append(
                self._minimise(
                    self._european, Misfit(targets, misfit.scales), start, 1e-4 if misfit.terms else 1e-9
                )
            )
            values, _, has_converged = min(tries, key=lambda found: found[1])
            if (
                has_converged
                and (
                    np.minimum(values - unknowns.lower, unknowns.upper - values)
                    > 0.02 * unknowns.sizes(values)
                ).all()
            ):
                break
        return self._minimise(self._european, misfit, values)[0] if misfit.terms else values

    def _cost(self, priced: Prices) -> tuple[float, float, float]:
        """Return the sum of squares, how far the prices' errors may move it, and the least gain worth a round."""
        residuals, scales = self._misfit(priced.prices)
        errors = np.nan_to_num(priced.errors) / scales
        least = _STANDARD_ERROR_FRACTION**2 * np.mean(residuals**2 + errors**2)
        return float(residuals @ residuals), float(2 * np.linalg.norm(residuals * errors)), float(least)

    def _surrogate(self, values: Array, priced: Prices) -> Pricer:
        """Return Fourier prices plus a first-order model of the engines' difference from them.

            m(x) = F(x) + (P - F)(x0) + (P' - F')(x0) (x - x0)

        F gives the Fourier prices, P the engines' prices, and x0 is `values`.
        """
        prices, slopes = self._european(values)
        gaps, slope_gaps = priced.prices - prices, priced.slopes - slopes

        def pricer(trial: Array) -> tuple[Array, Array]:
            prices, slopes = self._european(trial)
            return prices + gaps + (trial - values) @ slope_gaps, slopes + slope_gaps

        return pricer

    def _with_corrections(self) -> Found:
        """Fit the engines' prices by a trust-region method on the corrected Fourier prices.

        Each round prices the chain with the engines once, and minimises the surrogate within the trust radius.
        The radius shrinks where the correction proves wrong.
        """
        short_cut = values = self._fit_european()
        linearized_at = np.nan * values
        radius = _INITIAL_TRUST_RADIUS
        moved = 0.0
        best = None
        for number in range(1, _MAX_ROUNDS + 1):
            is_far = not (
                np.abs(values - linearized_at) <= _JACOBIAN_REUSE_RADIUS * self._unknowns.sizes(values)
            ).all()
            priced = self._solved(values, f"round {number}", is_far)
            slopes = self._european(values)[1]
            if is_far:
                linearized_at = values
                slope_gaps = np.nan_to_num(priced.slopes - slopes)
            cost, cost_error, least = self._cost(priced)
            if best is None or cost <= self._cost(best.priced)[0] + cost_error:
                is_better = best is None or cost < self._cost(best.priced)[0]
                best = Found(values, priced._replace(slopes=slopes + slope_gaps), short_cut)
                radius = min(max(radius, 2 * moved), 1.0) if is_better else moved / 2
            else:
                radius = moved / 4
            values, half_cost, _ = self._minimise(
                self._surrogate(*best[:2]), self._misfit, best.values, radius=radius
            )
            moved = float(np.max(np.abs(values - best.values) / self._unknowns.sizes(best.values)))
            if self._cost(best.priced)[0] - 2 * half_cost <= least or moved <= _STEP_TOLERANCE:
                return best
        raise self._failure(best.values if best else values, f"{_MAX_ROUNDS} rounds")

    def _on_engines_alone(self) -> Found:
        """Fit the engines' prices directly, for a model that has no Fourier price."""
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

        values, _, has_converged = self._minimise(
            pricer, self._misfit, self._unknowns.first_guess(), 1e-4, _MAX_ENGINE_EVALUATIONS
        )
        if not has_converged:
            raise self._failure(values, f"{_MAX_ENGINE_EVALUATIONS} steps")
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
