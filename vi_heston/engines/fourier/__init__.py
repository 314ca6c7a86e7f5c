"""European prices from the characteristic function, by Lewis's formula."""

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fourier.characteristic import exponent
from vi_heston.engines.fourier.filon import fit_panels
from vi_heston.engines.run import Run, judge
from vi_heston.problem import Model, Problem
from vi_heston.problem.bounds import exercise_value, price_bounds
from vi_heston.results import Result, Values
from vi_heston.results.result import requested_points


def _covered_call(
    model: Model, strike: float, spot: Array, variance: float, time: float, end: float
) -> Values:
    """The claim min(S_T, K), worth (K / pi) e^(-rT) times the integral of Re[e^(pk) M(p)] / (p (1 - p)).

    Here p = 1/2 + iu, k = log(forward / K), and M is the moment function.
    """
    rate, carry = model._rates.forward(time), model._rates.forward(time) - model._yields.forward(time)

    def integrands(u: Array) -> tuple[Array, Array]:
        p = 0.5 + 1j * u
        log_moment = exponent(model, p, variance, end - time)
        in_time = rate - carry * p - log_moment.in_horizon
        factors = np.stack([np.ones_like(p), p, p * (p - 1), in_time, log_moment.in_variance])
        return log_moment.value, factors / (u * u + 0.25)

    panels = fit_panels(integrands)
    k = np.log(spot / strike) + model._carry(time, end)
    scale = strike / np.pi * np.exp(k / 2 - model._rates.between(time, end))
    price, delta, gamma, theta, in_variance = scale * panels.integrate(k)
    error = scale * (panels.error + 1e-13)
    return Values(price, error, delta / spot, gamma / spot**2, theta, 2 * np.sqrt(variance) * in_variance)


def european(problem: Problem, spot: Array, variance: float, time: float) -> Values:
    """A call is the share less the covered call; a put is the cash less the covered call."""
    model, option = problem.model, problem.option
    if time == option.maturity:
        price, delta = exercise_value(problem, time, spot, variance)
        return Values(price, np.zeros(spot.shape), delta, *np.full((3, spot.size), np.nan))
    covered = _covered_call(model, option.strike, spot, variance, time, option.maturity)
    is_call = option.type == "call"
    curve = model._yields if is_call else model._rates
    leg = (spot if is_call else option.strike) * np.exp(-curve.between(time, option.maturity))
    return Values(
        np.clip(leg - covered.price, *price_bounds(problem, time, spot, variance)),
        covered.error + 1e-15 * leg,
        is_call * leg / spot - covered.delta,
        np.maximum(-covered.gamma, 0),
        curve.forward(time) * leg - covered.theta,
        np.maximum(-covered.vega, 0),
    )


def solve(problem: Problem, run: Run) -> Result:
    spot = np.array(problem.at.spot)
    points = requested_points(problem, lambda time, variance: european(problem, spot, variance, time))
    met, warnings = judge(problem, points, "The quadrature is at its limit for these parameters.")
    return Result(problem, points, {}, met, warnings)
