"""This module fits a model to quotes, and says how far to trust the fit."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.run import Run
from vi_heston.errors import InputError, invalid
from vi_heston.market.quotes import Quote, Quotes, Reading, Source, with_volatilities
from vi_heston.market.unknowns import Uncertainty, Unknowns
from vi_heston.problem import Problem
from vi_heston.problem.soundness import check_model
from vi_heston.results.display import Tabular, counted
from vi_heston.results.result import document

if TYPE_CHECKING:
    from vi_heston.market.engine_prices import SolveStore
    from vi_heston.market.search import Found

# In volatility points, for the median quote.
_POOR_FIT = 3.0
# A price's bar is about this many times its true error.
_BAR_OVER_ERROR = 5
# An outlier's residual passes this many robust standard deviations. At most this share of the quotes is dropped.
_OUTLIER, _MOST_OUTLIERS = 5.0, 0.2
# The median absolute value of a standard normal variable.
_NORMAL_MEDIAN = 0.6745


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Tabular):
    """This is the result of a fit. `problem` has the fitted model and variance, and an option at the money.

    Each of `quotes` is a fitted quote, with the model's `price`; `dropped` are the others.
    """

    problem: Problem
    parameters: Mapping[str, float]
    standard_errors: Mapping[str, float | None]
    undetermined: Sequence[str]
    on_bounds: Sequence[str]
    short_cut: Mapping[str, float] | None
    """For American quotes, this is the fit to European prices at the same constant volatilities."""
    weights: str
    quotes: Sequence[dict[str, Any]] = field(repr=False)
    dropped: Sequence[dict[str, Any]] = field(repr=False)
    stats: Mapping[str, Any]
    warnings: Sequence[str]
    source: Source | None = None
    """This names the file that the quotes came from, and its checksum."""
    reading: Reading | None = None

    def to_dict(self) -> dict[str, Any]:
        entries = {name: value for name, value in vars(self).items() if name != "problem"}
        entries |= {name: entries[name] and asdict(entries[name]) for name in ("source", "reading")}
        model = self.problem.to_dict()["model"]
        return document(self.problem, model=model, variance=self.problem.at.variance[0], **entries)

    def _summary(self) -> str:
        return f"{counted(len(self.quotes), 'quote')}; " + ", ".join(
            f"{name} {value:.4g}" for name, value in list(self.parameters.items())[:10]
        )

    def table(self) -> list[dict[str, Any]]:
        return list(self.quotes)

    def parameter_frame(self) -> Any:
        """Return the fitted numbers, with their standard errors and the short cut's, as a pandas data frame."""
        import pandas

        columns = {
            "value": self.parameters,
            "standard_error": self.standard_errors,
            "short_cut": self.short_cut,
        }
        return pandas.DataFrame({name: column for name, column in columns.items() if column}, dtype=float)

    def _shown(self) -> Any:
        return self.parameter_frame().reset_index(names="parameter")


def _rows(quotes: Sequence[Quote], found: "Found", fitted: Problem) -> list[dict[str, Any]]:
    prices, errors = found.priced.prices.tolist(), found.priced.errors.tolist()
    modelled = [
        replace(quote, price=price, implied_volatility=None)
        for quote, price in zip(quotes, prices, strict=True)
    ]
    return [
        quote.to_dict()
        | {"quoted_price": quote.price, "price": price, "error": error if np.isfinite(error) else None}
        | {"residual": price - (quote.price or 0), "spread": quote.ask and quote.ask - (quote.bid or 0)}
        | {"model_volatility": own.implied_volatility}
        for quote, price, error, own in zip(
            quotes,
            prices,
            errors,
            with_volatilities(modelled, fitted, np.nan_to_num(found.priced.errors) / _BAR_OVER_ERROR),
            strict=True,
        )
    ]


def _quality(rows: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    misses = 100 * np.array([(row["model_volatility"] or np.nan) - row["implied_volatility"] for row in rows])
    misses = np.abs(misses[np.isfinite(misses)]) if np.isfinite(misses).any() else np.array([100.0])
    inside = [abs(row["residual"]) <= row["spread"] / 2 for row in rows if row["spread"] is not None]
    return {
        "rms_volatility_points": float(np.sqrt(np.mean(misses**2))),
        "median_volatility_points": float(np.median(misses)),
        "inside_spread": float(np.mean(inside)) if inside else None,
    }


def _stale_quotes(quotes: Sequence[Quote], residuals: Array) -> list[str]:
    worst = np.argsort(-np.abs(residuals))[: len(quotes) // 50]
    if not (share := np.sum(residuals[worst] ** 2) / (residuals @ residuals + len(quotes))) > 0.5:
        return []
    lines = ", ".join(str(quotes[index].line) for index in worst[:5])
    return [
        f"{len(worst)} of {len(quotes):,} quotes make {share:.0%} of the squared misfit, and may be stale. "
        f"The worst are in line {lines}; --exclude or --drop-outliers leaves them out."
    ]


def _warnings(uncertainty: Uncertainty, quality: Mapping[str, Any]) -> list[str]:
    warnings = []
    if (usual := quality["median_volatility_points"]) > _POOR_FIT and (quality["inside_spread"] or 0) < 0.5:
        warnings.append(
            f"the fit is poor: half the quotes are missed by {usual:.1f} volatility points or more. Check "
            "the spot, the "
            "date, the rate and the dividends, or try another model."
        )
    if names := uncertainty.undetermined:
        warnings.append(
            f"the quotes do not determine {', '.join(names)}. Fix some with --set, or add expiries."
        )
    if names := uncertainty.on_bounds:
        warnings.append(
            f"the fit ends on a bound for {', '.join(names)}. The standard errors take that as fixed."
        )
    return warnings


def _least_squares(
    read: Quotes, unknowns: Unknowns, weights: str | None, run: Run, store: "SolveStore | None"
) -> tuple[Calibration, Array]:
    """Fit the good quotes, and return their weighted residuals too."""
    from vi_heston.market.search import Misfit, Search  # SciPy's optimisers are slow to import.

    start, quotes = time.perf_counter(), [quote for quote in read.quotes if quote.status == "ok"]
    if len(quotes) <= len(unknowns.names):
        counts = ", ".join(f"{count} {status}" for status, count in read.counts.items())
        raise InputError(
            f"{len(quotes)} good quotes are too few to fit {len(unknowns.names)} numbers. "
            + " ".join([f"The file has: {counts}.", *read.warnings])
        )
    has_spreads = all(quote.ask for quote in quotes) and any(quote.ask != quote.bid for quote in quotes)
    if weights not in (None, "vega", *["spread"] * has_spreads):
        raise invalid("weights", weights, '"vega", or "spread" for quotes with a bid and an ask')
    weights = weights or ("spread" if has_spreads else "vega")
    misfit = Misfit.of(unknowns.market, quotes, weights)
    if moves_forwards := any(name.startswith(("rate", "dividend", "cash")) for name in unknowns.names):
        misfit = Misfit(misfit.prices, misfit.scales)
    search = Search(unknowns, quotes, misfit, run, store)
    found = search.run()
    residuals, scales = misfit(found.priced.prices)
    noise = np.fmax(found.priced.errors, 1e-8 * read.spot) / scales
    uncertainty = unknowns.uncertainty(found.values, residuals, (found.priced.slopes / scales).T, noise)
    fitted, short_cut = unknowns.market_at(found.values).replace({}), found.short_cut
    if moves_forwards:
        again = with_volatilities([replace(quote, implied_volatility=None) for quote in quotes], fitted)
        quotes = [new if new.status == "ok" else old for old, new in zip(quotes, again, strict=True)]
    rows = _rows(quotes, found, fitted)
    quality, is_american = _quality(rows), any(quote.exercise == "american" for quote in quotes)
    stats = {
        "seconds": run.comm.bcast(time.perf_counter() - start),
        "ranks": run.comm.size,
        "solves": search.engines.solved,
        "reused": sum(run.comm.allgather(search.engines.reused)),
    }
    calibration = Calibration(
        fitted,
        dict(zip(unknowns.names, found.values.tolist(), strict=True)),
        *uncertainty,
        dict(zip(unknowns.names, short_cut.tolist(), strict=True))
        if is_american and short_cut is not None
        else None,
        weights,
        rows,
        [quote.to_dict() for quote in read.quotes if quote.status != "ok"],
        stats | {"steps": search.steps, "sum_of_squares": float(residuals @ residuals), **quality},
        [
            *read.warnings,
            *check_model(fitted)[0],
            *_stale_quotes(quotes, residuals),
            *_warnings(uncertainty, quality),
        ],
        read.source,
        read.reading,
    )
    return calibration, residuals


def _worst_outliers(residuals: Array) -> Array:
    """Mark the residuals that pass 1 and five robust standard deviations, as the median absolute residual gives it.

    A gross outlier pulls the fit away from its good neighbours, so only those within half of the worst are marked.
    """
    sizes = np.abs(residuals)
    return sizes > max(1, _OUTLIER * np.median(sizes) / _NORMAL_MEDIAN, sizes.max() / 2)


def fit(
    read: Quotes,
    unknowns: Unknowns,
    weights: str | None,
    drop_outliers: bool,
    run: Run,
    store: "SolveStore | None",
) -> Calibration:
    """Fit by weighted least squares. With `drop_outliers`, drop the worst and fit again until none is left."""
    calibration, residuals = _least_squares(read, unknowns, weights, run, store)
    fewest = max((1 - _MOST_OUTLIERS) * len(residuals), len(unknowns.names) + 1)
    while drop_outliers and (is_outlier := _worst_outliers(residuals)).any():
        if np.sum(~is_outlier) < fewest:
            warning = f"more outliers are left, but at most {_MOST_OUTLIERS:.0%} of the quotes are dropped."
            return replace(calibration, warnings=[*calibration.warnings, warning])
        marks = iter(is_outlier)
        quotes = (
            replace(q, status="outlier") if q.status == "ok" and next(marks) else q for q in read.quotes
        )
        read, earlier = replace(read, quotes=tuple(quotes)), calibration.stats
        calibration, residuals = _least_squares(read, unknowns, calibration.weights, run, store)
        totals = {
            name: earlier[name] + calibration.stats[name] for name in ("seconds", "solves", "reused", "steps")
        }
        calibration = replace(calibration, stats={**calibration.stats, **totals})
    return calibration
