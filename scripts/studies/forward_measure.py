"""BENCHOP's ten-year Heston-Hull-White calls, by a method that shares no code with the engines.

Under the maturity's forward measure the rate drops out, and the forward F and the variance are left. A Fourier
transform in log F leaves an equation in the variance alone, for M(p) = E[(F_T / F)^p], on a very fine grid.
"""

import numpy as np
from scipy.linalg import solve_banded

KAPPA, THETA, SIGMA, RHO, VARIANCE = 0.5, 0.04, 1.0, -0.9, 0.04
RATE, RATE_KAPPA, RATE_SIGMA = 0.1, 0.08, 0.09
MATURITY, STRIKE, SPOTS = 10.0, 100.0, np.array([75, 100, 125])


def bond_volatility(time_left: float | np.ndarray) -> np.ndarray:
    return -RATE_SIGMA * np.expm1(-RATE_KAPPA * time_left) / RATE_KAPPA


def moment(p: complex, with_spot: float, with_variance: float, cells: int) -> complex:
    """By BDF2, on `cells` cells up to today's volatility, and beyond it to 40 times that."""
    root = np.sqrt(VARIANCE) * np.sinh(np.arange(int(4.6 * cells)) / cells) / np.sinh(1)
    y, steps = root**2, 4 * cells
    below, above, dt = np.diff(y)[:-1], np.diff(y)[1:], MATURITY / steps
    older = values = np.ones(len(y), complex)
    for step in range(1, steps + 1):
        bond = bond_volatility(step * dt)
        with_bond = with_variance * SIGMA * bond * root
        drift = KAPPA * (THETA - y) - with_bond + p * (RHO * SIGMA * y + with_bond)
        down = (SIGMA**2 * y[1:-1] - drift[1:-1] * above) / (below * (below + above))
        up = (SIGMA**2 * y[1:-1] + drift[1:-1] * below) / (above * (below + above))
        down, up = np.r_[0, down, -drift[-1] / above[-1]], np.r_[drift[0] / below[0], up, 0]
        decay = p * (1 - p) / 2 * (y + 2 * with_spot * bond * root + bond**2)
        lead, known = (1, values) if step == 1 else (1.5, 2 * values - older / 2)
        bands = np.array([np.roll(-dt * up, 1), lead + dt * (down + up + decay), np.roll(-dt * down, -1)])
        older, values = values, solve_banded((1, 1), bands, known)
    return complex(values[cells])


def calls(with_spot: float, with_variance: float, cells: int) -> np.ndarray:
    """Lewis's formula, by Gauss's rule on panels that widen with the frequency."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    bond = bond_volatility(MATURITY * (nodes + 1) / 2)
    discount = np.exp(-RATE * MATURITY + MATURITY / 4 * weights @ bond**2)
    ends = np.array([0, 0.4, 1, 2, 4, 7, 12])
    halves = np.diff(ends)[:, None] / 2
    u, masses = (ends[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()
    moments = np.array([moment(0.5 + 1j * one, with_spot, with_variance, cells) for one in u])
    waves = np.exp(1j * np.outer(np.log(SPOTS / discount / STRIKE), u))
    return SPOTS - np.sqrt(SPOTS * discount * STRIKE) / np.pi * (
        (waves * moments).real @ (masses / (u**2 + 0.25))
    )


if __name__ == "__main__":
    for correlations in ((0, 0), (0.6, -0.7)):
        found = np.array([calls(*correlations, cells) for cells in (50, 100, 200)])
        rough, best = found[1:] + np.diff(found, axis=0) / 3
        print(
            f"Correlations {correlations}: {np.round(best, 5)}, within about {np.abs(best - rough).max():.0e}."
        )
