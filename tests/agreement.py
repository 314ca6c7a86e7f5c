"""Holds an engine's prices to known values, within its own error bars."""

import numpy as np

from vi_heston import solve

QUICK = {
    "fem": {"tol": 1e-4, "max_unknowns": 8000},
    "tree": {"tol": 1e-3},
    "mc": {"paths": 20_000},
    "fourier": {},
}
# What exercise on a few dates by a fitted rule may lose, as a part of the price.
_SHORTFALL = 0.02


def priced(problem, engine, **settings):
    """Rows of prices and errors."""
    points = solve(problem.replace({"engine": {"name": engine, **QUICK[engine], **settings}})).points
    return np.array([(point.price, point.error) for point in points]).T


def assert_covers(problem, engine, exact, uncertainty=0.0, **settings):
    """Monte Carlo gets twice its 95% interval. A bar so wide that it would cover a wrong price fails too."""
    price, error = priced(problem, engine, **settings)
    allowed = error * (2 if engine == "mc" else 1) + uncertainty
    is_lower_bound = engine == "mc" and problem.option.exercise != "european"
    assert (price - exact <= allowed).all(), (price, exact, error)
    assert (exact - price <= allowed + _SHORTFALL * np.abs(exact) * is_lower_bound).all(), (
        price,
        exact,
        error,
    )
    assert error.max() <= (6e-3 if engine == "mc" else 1e-3) * problem.option.strike
