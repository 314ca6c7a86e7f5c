"""Seeded random problems under models other than Heston's."""

from typing import Any

import numpy as np
from random_problems import log_uniform, random_problem, with_random_terms

from vi_heston import Problem

type Changes = dict[str, Any]


def _pieces(rng: np.random.Generator, problem: Problem) -> Changes:
    model, maturity, changes = problem.model, problem.option.maturity, {}
    untils = np.sort(rng.uniform(0.02, 1.1, rng.integers(2, 6))) * maturity
    for name in rng.choice(["kappa", "theta", "sigma", "rho"], rng.integers(1, 5), replace=False):
        factors = np.exp(rng.uniform(-0.7, 0.7, len(untils)))
        values = rng.uniform(-0.9, 0.5, len(untils)) if name == "rho" else getattr(model, name) * factors
        changes[f"model.{name}"] = np.column_stack([untils, values]).tolist()
    return changes


def _leverage(rng: np.random.Generator, problem: Problem) -> Changes:
    strike, maturity = problem.option.strike, problem.option.maturity
    width = problem.scales.spread(max(problem.at.variance), maturity)
    x, t = f"log(spot / {strike}) / {width}", f"time / {maturity}"
    power, growth, bend = rng.uniform(-0.8, 0.2), rng.uniform(-0.4, 0.6), rng.uniform(0.1, 0.5)
    times, places = np.linspace(0, 1, rng.integers(2, 9))[:, None], np.linspace(-3, 3, rng.integers(5, 40))
    table = {
        "times": (times[:, 0] * maturity).tolist(),
        "spots": (strike * np.exp(width * places)).tolist(),
        "values": ((1 + growth * times) * np.hypot(1 - bend * np.tanh(places), 0.2 * places)).tolist(),
    }
    choices = [
        f"(spot / {strike})**{power}",
        f"(1 + {growth} * {t}) * (spot / {strike})**{power}",
        f"1 - {bend} * tanh({x}) * exp(-{t})",
        f"min(1 + {bend} * abs({x} - {growth}), 2)",
        f"1 + {bend} * ({x} < {growth})",
        f"1 + {4 * bend} * exp(-(({t} - {bend}) / 0.02)**2)",
        table,
        table,
    ]
    return {"model.leverage": choices[rng.integers(len(choices))]}


def _process(rng: np.random.Generator, problem: Problem) -> Changes:
    """Each has Heston's speed and, up to a limit, its volatility of volatility, at theta."""
    model, maturity = problem.model, problem.option.maturity
    nu = min(model.sigma / model.theta**0.5, np.sqrt(1.5 * model.kappa + 1.5 / maturity))
    choices = [
        ("kappa * (theta - variance)", "nu * variance"),
        ("kappa * variance * (1 - variance / theta)", "nu * variance * sqrt(variance / theta)"),
        ("kappa * (theta - variance)", f"nu * theta * (variance / theta)**{rng.uniform(0.55, 1.3)}"),
        ("kappa * variance * log(theta / variance)", "nu * variance"),
        (f"kappa * (theta * (1 + sin(6 * time / {maturity}) / 2) - variance)", "sigma * sqrt(variance)"),
    ]
    drift, diffusion = choices[rng.integers(len(choices))]
    return {
        "model.variance_process": {"drift": drift, "diffusion": diffusion},
        "model.parameters": {"nu": nu},
    }


def _sabr(rng: np.random.Generator, problem: Problem) -> Changes:
    return {
        "model.variance_process": {"drift": "nu**2 * variance", "diffusion": "2 * nu * variance"},
        "model.leverage": f"(spot / {problem.option.strike})**(beta - 1)",
        "model.parameters": {
            "nu": min(log_uniform(rng, 0.1, 2), 0.9 / problem.option.maturity**0.5),
            "beta": rng.uniform(0, 1),
        },
        "model.rho": rng.uniform(-0.8, 0.3),
    }


def _payoff(rng: np.random.Generator, problem: Problem) -> Changes:
    choices = [
        "max(strike - spot, 0) * (1 + variance)",
        "max(strike * exp(-0.1 * time) - spot, 0)",
        "abs(spot - strike)",
        "max(strike - spot**2 / strike, 0) / 2",
        "strike * log(1 + exp(10 * (1 - spot / strike))) / 10",
    ]
    return {"option.type": None, "option.payoff": choices[rng.integers(len(choices))]}


KINDS = ((_pieces,), (_leverage,), (_process,), (_sabr,), (_pieces, _leverage), (_process, _leverage))


def random_model(seed: int) -> Problem:
    """A random problem of up to five years. Half have random terms too, and some a payoff formula."""
    rng = np.random.default_rng([seed, 3])
    plain = random_problem(seed, str(rng.choice(["european", "american"])), longest=5)
    problem = with_random_terms(rng, plain, has_corners=False) if rng.random() < 0.5 else plain
    changes = {key: value for make in KINDS[seed % len(KINDS)] for key, value in make(rng, plain).items()}
    return problem.replace(changes | (_payoff(rng, plain) if rng.random() < 0.15 else {}))
