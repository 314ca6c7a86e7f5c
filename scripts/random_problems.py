"""Seeded random problems for the studies and the tests."""

import numpy as np

from vi_heston import Problem


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_problem(seed: int, exercise: str) -> Problem:
    """Beta from 0.02 to 2000, |rho| up to 0.99, one day to 15 years, five spots and two variances."""
    rng = np.random.default_rng(seed)
    beta, sigma = log_uniform(rng, 0.02, 2000), np.inf
    while sigma > 3:
        kappa, theta = log_uniform(rng, 0.2, 8), log_uniform(rng, 0.01, 0.25)
        sigma = float(np.sqrt(2 * kappa * theta / beta))
    rho = rng.choice([-0.99, 0.99]) if rng.random() < 0.06 else rng.uniform(-0.99, 0.99)
    maturity = log_uniform(rng, 1 / 365, 15)
    variances = [theta * log_uniform(rng, 0.25, 4) for _ in range(2)]
    if rng.random() < 0.1:
        variances[1] = 0.0
    width = np.sqrt((theta + variances[0]) / 2 * maturity)
    strike = log_uniform(rng, 1, 1000)
    return Problem(
        model={
            "rate": rng.uniform(-0.02, 0.1),
            "dividend": rng.uniform(-0.02, 0.08),
            "kappa": kappa,
            "theta": theta,
            "sigma": sigma,
            "rho": rho,
        },
        option={
            "type": str(rng.choice(["put", "call"])),
            "exercise": exercise,
            "strike": strike,
            "maturity": maturity,
        },
        at={"spot": strike * np.exp(width * np.sort(rng.uniform(-1.5, 1.5, 5))), "variance": variances},
    )
