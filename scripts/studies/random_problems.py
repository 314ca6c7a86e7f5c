"""Seeded random problems for the studies and the tests."""

from typing import Any

import numpy as np

from vi_heston import Problem


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_problem(seed: int, exercise: str, longest: float = 15) -> Problem:
    """Beta from 0.02 to 2000, |rho| up to 0.99, one day to 15 years, five spots and two variances."""
    rng = np.random.default_rng(seed)
    beta, sigma = log_uniform(rng, 0.02, 2000), np.inf
    while sigma > 3:
        kappa, theta = log_uniform(rng, 0.2, 8), log_uniform(rng, 0.01, 0.25)
        sigma = float(np.sqrt(2 * kappa * theta / beta))
    rho = rng.choice([-0.99, 0.99]) if rng.random() < 0.06 else rng.uniform(-0.99, 0.99)
    maturity = log_uniform(rng, 1 / 365, longest)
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


def _corner(rng: np.random.Generator, problem: Problem) -> dict[str, Any]:
    corners = [
        {"model.kappa": 0},
        {"model.theta": 0},
        {"model.rho": float(rng.choice([-1, 1]))},
        {"model.sigma": 0},
        {"model.sigma": 0, "at.variance": problem.model.theta},
        {"model.sigma": 0, "model.kappa": 0},
    ]
    return corners[rng.integers(len(corners))]


def _dates(rng: np.random.Generator, maturity: float, most: int) -> list[float]:
    """Evenly spaced, or at random and at times on the first or the last day."""
    if rng.random() < 0.3:
        count = rng.integers(2, 4 * most + 1)
        return (maturity * (np.arange(count) + rng.choice([rng.random(), 1])) / count).tolist()
    return np.unique(np.clip(rng.uniform(-0.05, 1.05, rng.integers(1, most + 1)), 0, 1) * maturity).tolist()


def _jumps(rng: np.random.Generator) -> dict[str, Any]:
    merton = {"mean": rng.uniform(-0.2, 0.1), "std": rng.uniform(0, 0.2)}
    kou = {
        "law": "kou",
        "p_up": rng.random(),
        "decay_up": rng.uniform(5, 30),
        "decay_down": rng.uniform(4, 30),
    }
    return {"intensity": log_uniform(rng, 0.1, 10), **(merton if rng.random() < 0.5 else kou)}


def _dividends(rng: np.random.Generator, strike: float, maturity: float, width: float) -> list[list[float]]:
    times = _dates(rng, maturity, 4) if rng.random() < 0.95 else [1.5 * maturity]
    amounts = strike * min(width, 0.3) * rng.uniform(0, 0.8, len(times)) / max(len(times), 2)
    return np.column_stack([times, amounts if rng.random() < 0.5 else amounts[0] + 0 * amounts]).tolist()


def _curve(rng: np.random.Generator, maturity: float) -> list[list[float]]:
    """A few knots far apart in value, or up to 60 whose forward rates jump about."""
    if rng.random() < 0.6:
        return [[time, rng.uniform(-0.01, 0.08)] for time in _dates(rng, maturity, 2)]
    times = np.sort(rng.uniform(0, maturity, rng.integers(8, 61)))
    return np.column_stack([times, 0.03 + 0.1 / len(times) * rng.uniform(-1, 1, len(times))]).tolist()


def _barrier(rng: np.random.Generator, strike: float, width: float) -> dict[str, Any]:
    sides = [[-1], [1], [-1, 1]][rng.integers(3)]
    levels = {"upper" if s > 0 else "lower": strike * np.exp(s * width * rng.uniform(0.5, 2)) for s in sides}
    rebate = strike * min(width, 1) * max(rng.uniform(-1, 1), 0)
    return {**levels, "rebate": rebate, "knock": "in" if rng.random() < 0.35 else "out"}


def _payoff(rng: np.random.Generator, width: float, has_barrier: bool) -> list[list[float]]:
    """Over the strike."""
    low, high = np.exp(width * np.sort(rng.uniform(-1, 1, 2)))
    size, far, ramp = min(width, 1), 2 * high, 1 + log_uniform(rng, 1e-9, 1e-3)
    close = high * (1 + width * log_uniform(rng, 0.01, 0.2))
    tables = {
        "straddle": [[0, 1], [1, 0], [2, 1]],
        "spread": [[0, 0], [low, 0], [high, high - low], [far, high - low]],
        "butterfly": [[0, 0], [low, 0], [(low + high) / 2, (high - low) / 2], [high, 0], [far, 0]],
        "digital": [[0, size], [low, size], [low, 0], [far, 0]],
        "digital as a ramp": [[0, 0], [high, 0], [high * ramp, size], [far, size]],
        "corridor": [[low, 0], [low, size], [high, size], [high, 0]],
        "narrow corridor": [[high, 0], [high, size], [close, size], [close, 0]],
        "double digital": [[low, size], [low, 0], [high, 0], [high, size]],
        "gap call": [[0, 0], [high, 0], [high, high - low], [far, far - low]],
    }
    if has_barrier and rng.random() < 0.4:
        return [[0, size], [1, size]]
    return list(tables.values())[rng.integers(len(tables))]


def random_contract(seed: int) -> Problem:
    return with_random_terms(np.random.default_rng([seed, 1]), random_problem(seed, "european"))


def with_random_terms(rng: np.random.Generator, problem: Problem, has_corners: bool = True) -> Problem:
    """With some of: a corner of the model, dates, dividends, curves, barriers, other payoffs."""
    strike, maturity, at = problem.option.strike, problem.option.maturity, problem.at
    width = np.sqrt((problem.model.theta + at.variance[0]) / 2 * maturity)
    exercise = str(rng.choice(["european", "american", "bermudan"], p=[0.45, 0.4, 0.15]))
    changes = {"option.exercise": exercise, "at.variance": at.variance[rng.integers(2)]}
    if rng.random() < 0.3 and has_corners:
        changes |= _corner(rng, problem)
    if exercise == "bermudan":
        changes["option.exercise_times"] = _dates(rng, maturity, 5)
    if exercise == "american" and rng.random() < 0.2:
        changes["option.exercise_start"] = maturity * rng.random()
    if rng.random() < 0.2:
        changes["model.jumps"] = _jumps(rng)
    if rng.random() < 0.3:
        changes["model.cash_dividends"] = _dividends(rng, strike, maturity, width)
    if rng.random() < 0.2:
        changes[str(rng.choice(["model.rate", "model.dividend"]))] = _curve(rng, maturity)
    if has_barrier := rng.random() < 0.35:
        changes["option.barrier"] = _barrier(rng, strike, width)
    if rng.random() < 0.3:
        changes |= {"option.type": None, "option.payoff": strike * np.array(_payoff(rng, width, has_barrier))}
    if rng.random() < 0.12:
        later = maturity * rng.uniform(0, 0.95)
        changes["at.time"] = [0, later, later + maturity * log_uniform(rng, 1e-7, 0.04)]
    elif rng.random() < 0.04 and has_corners and "model.rho" not in changes:
        changes["model.short_rate"] = {"kappa": rng.uniform(0, 1), "sigma": rng.uniform(0, 0.03)}
    return problem.replace(changes)


def market_problem(seed: int) -> Problem:
    """An American option as equity markets price them: one week to 2.5 years, nine spots, sigma from 0.3 to 3."""
    rng = np.random.default_rng([seed, 2])
    theta, maturity = log_uniform(rng, 0.02, 0.16), int(log_uniform(rng, 7, 901)) / 360
    variance, is_put = theta * log_uniform(rng, 0.4, 2), rng.random() < 0.75
    width = np.sqrt((theta + variance) / 2 * maturity)
    return Problem(
        model={
            "rate": rng.uniform(0.01, 0.06),
            "dividend": rng.uniform(0, 0.02) if is_put else rng.uniform(0.02, 0.06),
            "kappa": log_uniform(rng, 0.7, 6),
            "theta": theta,
            "sigma": log_uniform(rng, 0.3, 3),
            "rho": rng.uniform(-0.9, -0.3),
        },
        option={"type": "put" if is_put else "call", "strike": 100, "maturity": maturity},
        at={"spot": 100 * np.exp(width * np.linspace(-1.2, 1.2, 9)), "variance": variance},
    )
