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


def random_contract(seed: int) -> Problem:
    """A random problem of up to three years, with some of: dates, jumps, dividends, a curve, barriers, a table."""
    rng, problem = np.random.default_rng([seed, 1]), random_problem(seed, "european")
    model, strike, maturity = problem.model, problem.option.strike, min(problem.option.maturity, 3)
    width = np.sqrt((model.theta + problem.at.variance[0]) / 2 * maturity)
    exercise = str(rng.choice(["european", "american", "american", "bermudan"]))
    changes = {"option.exercise": exercise, "option.maturity": maturity}

    def dates(most: int) -> list[float]:
        return np.sort(rng.uniform(0, maturity, rng.integers(1, most + 1))).tolist()

    if exercise == "bermudan":
        changes["option.exercise_times"] = dates(8)
    if rng.random() < 0.3:
        merton = {"mean": rng.uniform(-0.2, 0.1), "std": rng.uniform(0, 0.2)}
        kou = {
            "law": "kou",
            "p_up": rng.random(),
            "decay_up": rng.uniform(5, 30),
            "decay_down": rng.uniform(4, 30),
        }
        changes["model.jumps"] = {
            "intensity": log_uniform(rng, 0.1, 20),
            **(merton if rng.random() < 0.5 else kou),
        }
    if rng.random() < 0.35:
        changes["model.cash_dividends"] = [[time, strike * rng.uniform(0, 0.05)] for time in dates(3)]
    if rng.random() < 0.25:
        changes["model.rate"] = [[time, rng.uniform(-0.01, 0.08)] for time in dates(6)]
    if rng.random() < 0.4:
        sides = [[-1], [1], [-1, 1]][rng.integers(3)]
        barrier = {
            "upper" if s > 0 else "lower": strike * np.exp(s * width * rng.uniform(0.5, 2)) for s in sides
        }
        changes["option.barrier"] = {**barrier, "rebate": strike * width * max(rng.uniform(-1, 1), 0)}
    if rng.random() < 0.25:
        straddle, spread = [[0, 1], [1, 0], [2, 1]], [[0, 0], [1, 0], [1 + width, width], [3 + width, width]]
        table = np.array(straddle if rng.random() < 0.5 else spread)
        changes |= {"option.type": None, "option.payoff": strike * table}
    return problem.replace(changes)
