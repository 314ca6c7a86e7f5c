"""This module warns of values that are allowed, but are more often a slip of units than meant."""

import math

import numpy as np

from vi_heston.problem.formula_checks import comma_warnings
from vi_heston.problem.general_model import GeneralModel
from vi_heston.problem.leverage import LeverageTable
from vi_heston.problem.problem import Problem

LONGEST_USUAL_MATURITY = 30
_WIDEST_MONEYNESS = 50


def _percentages(problem: Problem) -> list[str]:
    model = problem.model
    usual_sizes = [
        ("model.rate", max(model.rate_curve.zero_rates, key=abs), 0.5),
        ("model.dividend", max(model.yield_curve.zero_rates, key=abs), 0.5),
    ]
    if problem.is_heston:
        usual_sizes.append(("model.sigma", problem.scales.roughness, 5))
    if model.jumps:
        usual_sizes.append(("model.jumps.mean", model.jumps.mean or 0, 1))
        usual_sizes.append(("model.jumps.std", model.jumps.std or 0, 1))
    if model.short_rate:
        usual_sizes.append(("model.short_rate.sigma", model.short_rate.sigma, 0.5))
        usual_sizes.append(("at.short_rate", max(problem.at.short_rate or [0], key=abs), 0.5))
    return [
        f"{key} = {value:g} means {100 * value:g}%. If you meant {value:g}%, write {value / 100:g}."
        for key, value, usual in usual_sizes
        if abs(value) > usual
    ]


def _is_root(variance: float, theta: float) -> bool:
    return 0 < theta < 0.25 and math.isclose(variance**2, theta, rel_tol=1e-3)


def is_ordinary(strike: float, spot: float, variance: float, theta: float) -> bool:
    """Return whether these numbers are well inside what is allowed, and draw no warning."""
    is_near = strike / _WIDEST_MONEYNESS <= spot <= strike * _WIDEST_MONEYNESS
    return 1e-6 <= strike <= 1e12 and is_near and 0 <= variance <= 1 and not _is_root(variance, theta)


def _variances(problem: Problem) -> list[str]:
    theta = problem.scales.level
    variances = problem.at.variance
    warnings = [
        f"{key} = {value:g} is a variance, and means a volatility of {math.sqrt(value):.0%}. "
        f"If you meant a volatility of {value:g}%, write {(value / 100) ** 2:g}; "
        f"for a variance of {value:g}%, write {value / 100:g}."
        for key, value in (("model.theta", theta), ("at.variance", max(variances)))
        if value > 1
    ]
    if len(variances) == 1 and _is_root(variances[0], theta):
        warnings.append(
            f"at.variance = {variances[0]:g} is the square root of model.theta. It is read as a variance; "
            f"if you meant a volatility, write {variances[0] ** 2:g}."
        )
    return warnings


def _leverage_axes(problem: Problem) -> list[str]:
    table = getattr(problem.model, "leverage", None)
    region = problem.region
    if not isinstance(table, LeverageTable):
        return []
    warnings = []
    if "spot" in table.names and (
        table.spots[-1] < region.lowest_spot / 3 or table.spots[0] > 3 * region.highest_spot
    ):
        warnings.append(
            f"model.leverage has spots from {table.spots[0]:g} to {table.spots[-1]:g}, far from at.spot and "
            "option.strike. They are prices, and not moneyness."
        )
    if "time" in table.names and table.times[-1] > max(LONGEST_USUAL_MATURITY, 2 * problem.option.maturity):
        warnings.append(
            f"model.leverage has times up to {table.times[-1]:g}. They are in years, and not days."
        )
    return warnings


def _leverage_size(problem: Problem) -> list[str]:
    """Warn of a leverage of an odd size. SABR's may have any, so the volatility that it gives is judged too."""
    model = problem.model
    spots = np.array([*problem.at.spot, problem.option.strike])
    if not isinstance(model, GeneralModel) or model.leverage is None:
        return []
    leverages = np.abs(model.leverage_at(min(problem.at.time), spots, is_checked=False) + 0 * spots)
    root = math.sqrt(problem.at.variance[0] or problem.typical_variance)
    finding = f"model.leverage is {leverages[0]:.4g} at the spot, so the volatility there is {leverages[0] * root:.1%}."
    if leverages.min() > 10 and leverages.min() * root > 3:
        return [f"{finding} If the leverage is in percent, divide it by 100."]
    if 0 < leverages.max() < 0.6 and 0 < root < 0.5 and leverages.max() * root < 0.15:
        return [
            f"{finding} That is right for a leverage, which multiplies the root of the variance. Only if these "
            f"numbers are local volatilities, divide them by that root, {root:.4g}."
        ]
    return []


def unit_warnings(problem: Problem) -> list[str]:
    """Warn of each value that looks like a percentage, a volatility, days, another currency or a decimal comma."""
    warnings = _percentages(problem) + (_variances(problem) if problem.is_heston else [])
    warnings += _leverage_axes(problem) + _leverage_size(problem) + comma_warnings(problem)
    maturity, strike, spots = problem.option.maturity, problem.option.strike, problem.at.spot
    if maturity >= LONGEST_USUAL_MATURITY:
        warnings.append(
            f"option.maturity = {maturity:g} is in years. If you meant days, write {maturity / 365:.6g}."
        )
    is_far = min(spots) > strike * _WIDEST_MONEYNESS or max(spots) < strike / _WIDEST_MONEYNESS
    if is_far and problem.option.type:
        warnings.append(
            f"at.spot = {spots[0]:g} is far from option.strike = {strike:g}. "
            "Both are prices, in the same unit."
        )
    return warnings
