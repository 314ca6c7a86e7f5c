"""This module refuses a generator that no engine could price rightly, and warns of one that calls for care."""

from typing import Any

import numpy as np

from vi_heston.errors import InputError, invalid
from vi_heston.problem.feller import Ends, ends
from vi_heston.problem.formula import Formula
from vi_heston.problem.formula_checks import check_formulas, starting_volatility
from vi_heston.problem.general_model import GeneralModel
from vi_heston.problem.generator import StochasticVolatility
from vi_heston.problem.problem import Problem
from vi_heston.problem.region import Region

# Slopes at 0 are taken over these variances.
_SMALL_VARIANCES = np.array([1e-14, 1e-8])
# Rounding may add this slope to a drift of 1.
_ROUNDING = 0.1


def _check_samples(model: StochasticVolatility, region: Region) -> None:
    samples = model.sampled_generator(region)
    name = type(model).__name__
    if not model.varies_in_time and (samples != samples[0]).any():
        raise InputError(
            f"the model {name} has coefficients that depend on the time, but not `varies_in_time = True`."
        )
    for view in model.one_factor_views(region):
        diffusion = view.sampled_generator(region)[:, 3]
        if not np.allclose(diffusion, diffusion[..., :1], atol=0):
            raise InputError(f"the model {name} has a variance whose diffusion depends on the spot.")
        with view.blamed():
            shape, mean = view.weight()
            if not (shape >= 0 and 0 <= mean < np.inf):
                raise invalid(f"{name}.weight()", (shape, mean), "a shape and a mean, each 0 or more")


def _check_at_zero(model: StochasticVolatility, time: float, spot: float) -> list[str]:
    at_zero = model.coefficients(time, np.array(spot), np.append(0, _SMALL_VARIANCES))
    label = model.variance_label
    if at_zero[0, 0] < -1e-200 or at_zero[3, 0] > 1e-200:
        cause = (
            f"drift is {at_zero[0, 0]:.6g}"
            if at_zero[0, 0] < 0
            else f"diffusion is {at_zero[3, 0] ** 0.5:.6g}"
        )
        raise InputError(
            f"{label} has a variance that can go below 0: at time {time:g} and variance 0 its {cause}. There the "
            "drift must be 0 or more, and the diffusion 0."
        )
    drift_slopes, slopes = np.abs(at_zero[[0, 3], 1:] - at_zero[[0, 3], :1]) / _SMALL_VARIANCES
    is_steep = drift_slopes[0] > 2 * drift_slopes[1] + _ROUNDING * at_zero[0, 0]
    if slopes[0] > 2 * slopes[1] or (is_steep and at_zero[0, 0] == 0):
        raise InputError(
            f"{label} has a drift or a squared diffusion that vanishes more slowly than the variance does. The "
            "equation alone then does not say how the variance leaves 0."
        )
    warning = (
        f"the drift of {label} has no slope at variance 0, so the error may exceed its bar. Try `converge`."
    )
    return [warning] if is_steep else []


def _check_at_infinity(label: str, found: dict[float, Ends]) -> list[str]:
    for time, end in found.items():
        if end.explodes:
            raise InputError(
                f"{label} explodes: by Feller's test, the drift at time {time:g} takes the variance to infinity in "
                "finite time."
            )
    warning = (
        "the discounted spot may be only a local martingale, since its volatility grows without bound as it rises. "
        "A payoff that grows with the spot then has no single price; this one keeps put-call parity. Puts and "
        "other bounded payoffs are not affected."
    )
    return [warning] if any(end.spot_may_lose_its_mean for end in found.values()) else []


def _unused_numbers(problem: Problem) -> list[str]:
    model, payoff = problem.model, problem.option.payoff
    if not isinstance(model, GeneralModel):
        return []
    used = {"rate", "dividend", *model.names_in_use, *(payoff.names if isinstance(payoff, Formula) else ())}
    return [
        f"model.{'parameters.' * (name in (model.parameters or ()))}{name} is ignored: no formula uses it."
        for name in model.numbers
        if name not in used
    ]


def _root_in_payoff(problem: Problem) -> list[str]:
    option = problem.option
    if not (isinstance(option.payoff, Formula) and "variance" in option.payoff.names):
        return []
    values = option.payoff_at(
        option.maturity, problem.region.spots(9, 2), np.append(0, _SMALL_VARIANCES)[:, None]
    )
    nearest, near = np.abs(values[1:] - values[0]) / _SMALL_VARIANCES[:, None]
    is_steep = (nearest > 2 * near + _ROUNDING * np.abs(values[0])).any()
    return [
        "option.payoff has no slope at variance 0, so the error may exceed its bar. Try `converge`."
    ] * bool(is_steep)


def check_model(problem: Problem) -> tuple[list[str], dict[str, Any]]:
    """Refuse an unsound model, and return the warnings and the facts that a result reports about the model."""
    model, region = problem.model, problem.region
    check_formulas(problem)
    warnings = _unused_numbers(problem) + _root_in_payoff(problem)
    if model.is_heston:
        return warnings, {}
    if model.is_code:
        _check_samples(model, region)
    kinds: dict[str, None] = {}
    for view in model.one_factor_views(region):
        for time in () if model.is_affine else view.representative_times(region):
            warnings += _check_at_zero(view, time, region.lowest_spot)
        found = ends(view, region)
        warnings += _check_at_infinity(view.variance_label, found)
        # The first view is that of the variance itself.
        kinds = kinds or dict.fromkeys(found[time].at_zero for time in sorted(found))
    facts: dict[str, Any] = {"variance_at_zero": list(kinds)}
    if getattr(model, "leverage", None) is not None:
        facts["starting_volatility"] = starting_volatility(problem)
    return list(dict.fromkeys(warnings)), facts
