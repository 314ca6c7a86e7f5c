"""The time and the memory of `calibrate`, beside QuantLib's.

With --chains DIR, also on the DAX and AAPL files there, which are not part of the project.
"""

import argparse
import resource
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import QuantLib as ql
from quantlib_peer import price

import vi_heston

_MODEL = {"rate": 0.045, "kappa": 2.2, "theta": 0.06, "sigma": 0.6, "rho": -0.6}
_PAID = {
    "a yield": {"dividend": 0.02},
    "cash dividends": {"cash_dividends": [[(40 + 90 * i) / 360, 0.6] for i in range(8)]},
}
_DAYS, _VARIANCE = (14, 30, 60, 90, 120, 180, 270, 360, 540, 720), 0.05
_DAX_DAYS = (0, 13, 41, 75, 165, 256, 345, 524, 703)
_DAX_RATES = (0.0357, 0.0357, 0.0349, 0.0341, 0.0355, 0.0359, 0.0368, 0.0386, 0.0401)
_DAX_SPOT, _SAMPLED = 4468.17, 40


def contracts(paid: dict[str, Any], strikes: int) -> list[vi_heston.Problem]:
    return [
        vi_heston.Problem(
            model=_MODEL | paid,
            option={
                "type": kind,
                "strike": 100 * np.exp(deviation * np.sqrt(_VARIANCE * days / 360)),
                "maturity": days / 360,
            },
            at={"spot": 100, "variance": _VARIANCE},
            engine={"name": "tree"},
        )
        for days in _DAYS
        for kind, ends in (("put", (-2, 0.6)), ("call", (-0.6, 1.5)))
        for deviation in np.linspace(*ends, strikes)
    ]


def timed_fit(source: Any, **settings: Any) -> tuple[vi_heston.Calibration, float]:
    start = time.perf_counter()
    return vi_heston.calibrate(source, **settings), time.perf_counter() - start


def american(name: str, paid: dict[str, Any]) -> None:
    """The tree prices 500 quotes, and splines through those give 5,000."""
    from scipy.interpolate import CubicSpline

    problems = contracts(paid, 25)
    chain = pd.DataFrame(
        [p.to_dict()["option"] | {"price": vi_heston.solve(p).points[0].price} for p in problems]
    )
    finer = pd.concat(
        pd.DataFrame(
            {
                "type": kind,
                "maturity": maturity,
                "strike": strikes,
                "price": CubicSpline(own.strike, own.price)(strikes),
            }
        )
        for (kind, maturity), own in chain.groupby(["type", "maturity"])
        for strikes in [np.linspace(own.strike.min(), own.strike.max(), 250)]
    )
    sample = problems[:: len(problems) // _SAMPLED]
    peer = len(problems) * np.mean([price(problem, 100, _VARIANCE, (100, 50, 100))[1] for problem in sample])
    for quotes in (chain, finer):
        fit, seconds = timed_fit(quotes, spot=100, changes={"rate": _MODEL["rate"], **paid})
        worst = max(
            abs(value / (_MODEL | {"variance": _VARIANCE})[key] - 1) for key, value in fit.parameters.items()
        )
        print(
            f"{name}, {len(quotes):,} quotes: {seconds:.1f} s, {fit.stats['solves']} solves, parameters "
            f"within {worst:.2%}"
        )
    print(f"  QuantLib prices the 500 once in {peer:.0f} s, judging by {len(sample)} of them")


def quantlib_dax(quotes: pd.DataFrame) -> tuple[float, float]:
    start, today, count = time.perf_counter(), ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    rates = ql.YieldTermStructureHandle(ql.ZeroCurve([today + days for days in _DAX_DAYS], _DAX_RATES, count))
    nothing = ql.YieldTermStructureHandle(ql.FlatForward(today, 0, count))
    model = ql.HestonModel(
        ql.HestonProcess(rates, nothing, ql.makeQuoteHandle(_DAX_SPOT), 0.1, 1, 0.1, 0.5, -0.5)
    )
    engine, helpers = ql.AnalyticHestonEngine(model, 64), []
    for row in quotes.itertuples():
        terms = ql.Period(round(365 * row.maturity), ql.Days), ql.NullCalendar(), _DAX_SPOT, row.strike
        volatility = ql.makeQuoteHandle(row.implied_volatility)
        helpers.append(
            ql.HestonModelHelper(
                *terms, volatility, rates, nothing, ql.BlackCalibrationHelper.ImpliedVolError
            )
        )
        helpers[-1].setPricingEngine(engine)
    model.calibrate(
        helpers, ql.LevenbergMarquardt(1e-8, 1e-8, 1e-8), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8)
    )
    return sum((100 * helper.calibrationError()) ** 2 for helper in helpers), time.perf_counter() - start


def real_chains(folder: Path) -> None:
    dax, curve = (
        folder / "dax_2002-07-05.csv",
        [[days / 365, rate] for days, rate in zip(_DAX_DAYS, _DAX_RATES, strict=True)],
    )
    given = {"rate": curve, "exercise": "european"}
    print("DAX by QuantLib: {:.1f} in {:.2f} s".format(*quantlib_dax(pd.read_csv(dax))))
    for name, changes in (("DAX", {}), ("DAX, kappa in two pieces", {"kappa": [[0.25, 1], [2, 1]]})):
        fit, seconds = timed_fit(dax, spot=_DAX_SPOT, changes=given | changes, fit_also=list(changes))
        print(f"{name}: {fit.stats['sum_of_squares']:.2f} in {seconds:.2f} s")
    fit, seconds = timed_fit(
        folder / "yfinance_aapl_2025-09-28.csv", changes={"rate": 0.04, "dividend": 0.004}
    )
    print(f"AAPL: {len(fit.quotes):,} quotes in {seconds:.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chains", type=Path)
    folder = parser.parse_args().chains
    for name, paid in _PAID.items():
        american(name, paid)
    if folder:
        real_chains(folder)
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")


if __name__ == "__main__":
    main()
