"""Finite elements with a Hull-White rate: beside QuantLib and the tree, and on a large grid over several ranks."""

import argparse
import time

import numpy as np
import QuantLib as ql
from quantlib_peer import DAY_COUNT, date
from scale import PLAIN, price

import vi_heston

RATE = {"kappa": 0.3, "sigma": 0.02, "rho": 0.3}
PUT = vi_heston.load("feller-violated", {"maturity": 1, "spot": 100, "model.short_rate": RATE})
_SETTINGS = (
    "--set",
    "maturity=1",
    *(part for key, v in RATE.items() for part in ("--set", f"model.short_rate.{key}={v}")),
)
_LONGEST_PEER = 20


def quantlib_price(steps: int, in_spot: int, in_variance: int, in_rate: int) -> tuple[float, float]:
    model = PUT.heston
    rates, nothing = (
        ql.YieldTermStructureHandle(ql.FlatForward(date(0), r, DAY_COUNT)) for r in (model.rate, 0)
    )
    dynamics = PUT.at.variance[0], model.kappa, model.theta, model.sigma, model.rho
    heston = ql.HestonModel(ql.HestonProcess(rates, nothing, ql.makeQuoteHandle(100), *dynamics))
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, 100), ql.AmericanExercise(date(0), date(1))
    )
    rate = ql.HullWhiteProcess(rates, RATE["kappa"], RATE["sigma"])
    grid = steps, in_spot, in_variance, in_rate
    option.setPricingEngine(ql.FdHestonHullWhiteVanillaEngine(heston, rate, RATE["rho"], *grid, 0, False))
    start = time.perf_counter()
    return option.NPV(), time.perf_counter() - start


def peers() -> None:
    """QuantLib's grids are (steps, spots, variances, rates), and grow in fixed proportions."""
    true = vi_heston.solve(PUT.with_engine("fem", tol=3e-6)).points[0]
    print(f"The price is {true.price:.5f} +- {true.error:.1e}.")
    bare = {"cells": [32, 12, 4], "steps": 12, "extrapolate": True, "estimate_error": False}
    for engine, settings in (("tree", {"tol": 1e-4}), ("fem", {"tol": 1e-4}), ("fem", bare)):
        results = [vi_heston.solve(PUT.with_engine(engine, **settings)) for _ in range(2)]
        miss, seconds = abs(results[1].points[0].price - true.price) / 100, results[1].stats["seconds"]
        print(f"{engine} with {settings}: off by {miss:.1e} of the strike, in {seconds:.3f} s.")
    for size in 2 ** (np.arange(16) / 3):
        grid = [round(count * size) for count in (30, 30, 10)] + [round(5 * size**0.5)]
        value, seconds = quantlib_price(*grid)
        print(
            f"QuantLib on {grid}: off by {abs(value - true.price) / 100:.1e}, in {seconds:.2f} s.", flush=True
        )
        if seconds > _LONGEST_PEER / 2:
            break


def _run(cells: list[int], steps: int, ranks: int) -> dict:
    grid = ("--set", f"engine.cells={cells}", "--set", f"engine.steps={steps}")
    return price("feller-violated", None, *_SETTINGS, *grid, *PLAIN, ranks=ranks)


def large() -> None:
    for ranks in (1, 2):
        stats = _run([960, 256, 16], 12, ranks)
        print(
            f"{stats['unknowns']:,} unknowns on {ranks}: {stats['seconds']:.1f} s, {stats['bytes'] / 1e9:.1f} GB.",
            flush=True,
        )


def counts() -> None:
    for cells in ([192, 96, 4], [128, 48, 24]):
        for ranks in (1, 16):
            stats = _run(cells, 8, ranks)
            print(
                f"{cells} on {stats['process_grid']} ranks: {stats['linear_iterations']} sweeps.", flush=True
            )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (peers, large, counts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    for name in parser.parse_args().parts:
        parts[name]()
