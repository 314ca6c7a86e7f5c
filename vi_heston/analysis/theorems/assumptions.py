"""This module tests the theorems' assumptions. Each function returns what a problem lacks, or None."""

import numpy as np

from vi_heston.analysis.theorems.spaces import unmet_assumption
from vi_heston.problem import Problem
from vi_heston.problem.feller import ends


def thesis_space(problem: Problem) -> str | None:
    """Require the Heston model of Chapter 1, with kappa, theta, sigma > 0 and |rho| < 1."""
    if lack := heston(problem):
        return lack
    unmet = unmet_assumption(problem.heston)
    return f"{unmet.name} {unmet.requirement}" if unmet else None


def volatility(problem: Problem) -> str | None:
    """Require a variance that does not stay at 0.

    If it does, the price is piecewise linear and meets the payoff at an angle.
    """
    model = problem.model
    zero = np.zeros(1)
    drifts = [model.variance_drift(time, zero) for time in model.representative_times(problem.region)]
    return None if np.min(drifts) > 1e-200 or max(problem.at.variance) > 0 else "a variance that leaves 0"


def heston(problem: Problem) -> str | None:
    return None if problem.is_heston else "Heston's model, with constant parameters"


def diffusion(problem: Problem) -> str | None:
    if problem.model.active_jumps or problem.dividends_due or problem.option.barrier:
        return f"{"Heston's" if problem.is_heston else 'a'} model, without jumps, cash dividends or barriers"
    return None


def no_leverage(problem: Problem) -> str | None:
    """Require a volatility that does not depend on the spot.

    The spot is then proportional to its starting value, which keeps the price convex.
    """
    return "a volatility that is free of the spot" if problem.model.depends_on_spot else None


def steady(problem: Problem) -> str | None:
    return "a model that does not vary in time" if problem.model.varies_in_time else flat_rates(problem)


def flat_rates(problem: Problem) -> str | None:
    return "a constant rate and yield" if problem.model.has_curves else None


def american(problem: Problem) -> str | None:
    return None if problem.option.is_american_at(min(problem.at.time)) else "American exercise throughout"


def call_or_put(problem: Problem) -> str | None:
    return None if problem.option.type else "a call or a put"


def american_or_european(problem: Problem) -> str | None:
    is_plain = problem.option.exercise == "european" or not american(problem)
    return None if is_plain else "American exercise throughout, or European"


def early_exercise(problem: Problem) -> str | None:
    """Require r > 0 and q >= 0 for a put, as the thesis does, and the same with r and q swapped for a call."""
    times = np.linspace(0, problem.option.maturity, 33)
    rate, dividend = (
        curve.forward(times).min() for curve in (problem.model.rate_curve, problem.model.yield_curve)
    )
    if problem.option.type == "call":
        return None if dividend > 0 and rate >= 0 else "dividend > 0 and rate >= 0"
    return None if rate > 0 and dividend >= 0 else "rate > 0 and dividend >= 0"


def feller(problem: Problem) -> str | None:
    """Require that the variance cannot reach 0. Under Heston's model that is 2 kappa theta >= sigma^2."""
    if problem.is_heston:
        is_met = problem.heston.beta >= 1 - 1e-12
    else:
        is_met = all(
            end.at_zero in ("entrance", "natural") for end in ends(problem.model, problem.region).values()
        )
    return None if is_met else "the Feller condition; `boundary` reports the gap without it"


def mirror_image(problem: Problem) -> str | None:
    """Require that the model of put-call symmetry is valid: its kappa at most 1,000 and its theta 100.

    That model has kappa' = kappa - rho sigma and theta' = kappa theta / kappa'.
    """
    model = problem.heston
    kappa = model.kappa - model.rho * model.sigma
    if kappa > 1000:
        return "kappa - rho sigma <= 1,000"
    return None if kappa == model.kappa or kappa > model.kappa * model.theta / 100 else "kappa > rho sigma"
