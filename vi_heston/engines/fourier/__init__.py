"""European prices from the characteristic function, by Lewis's formula."""

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fourier.characteristic import exponent
from vi_heston.engines.fourier.filon import fit_panels
from vi_heston.engines.run import Run, judge
from vi_heston.errors import InputError
from vi_heston.problem import Model, Problem
from vi_heston.problem.bounds import exercise_value, price_bounds
from vi_heston.problem.payoff import PiecewiseLinear
from vi_heston.results import Result, Values
from vi_heston.results.result import requested_points


def _covered_calls(
    model: Model, table: PiecewiseLinear, spot: Array, variance: float, time: float, end: float
) -> Values:
    """The sum over the table's kinks K of min(S_T, K), each times the change of slope there.

    One is worth (K / pi) e^(-rT) times the integral over u > 0 of Re[e^(pk) M(p)] / (p (1 - p)),
    where p = 1/2 + iu, k = log(forward / K), and M is the moment function.
    """
    rate, carry = model._rates.forward(time), model._rates.forward(time) - model._yields.forward(time)

    def integrands(u: Array) -> tuple[Array, Array]:
        p = 0.5 + 1j * u
        log_moment = exponent(model, p, variance, end - time)
        in_time = rate - carry * p - log_moment.in_horizon
        factors = np.stack([np.ones_like(p), p, p * (p - 1), in_time, log_moment.in_variance])
        return log_moment.value, factors / (u * u + 0.25)

    panels = fit_panels(integrands)
    total, error = np.zeros((5, spot.size)), np.zeros(spot.size)
    for strike, amount in zip(*table.kinks, strict=True):
        k = np.log(spot / strike) + model._carry(time, end)
        scale = amount * strike / np.pi * np.exp(k / 2 - model._rates.between(time, end))
        total += scale * panels.integrate(k)
        error += np.abs(scale) * (panels.error + 1e-13)
    price, delta, gamma, theta, in_variance = total
    return Values(price, error, delta / spot, gamma / spot**2, theta, 2 * np.sqrt(variance) * in_variance)


def european(problem: Problem, spot: Array, variance: float, time: float) -> Values:
    """The payoff at maturity, whatever the problem's exercise: cash and shares less covered calls."""
    option = problem.option.model_copy(update={"exercise": "european", "exercise_times": ()})
    problem, model, end = problem.model_copy(update={"option": option}), problem.model, option.maturity
    if (table := option._table) is None:
        raise InputError("option.payoff must be a table, not a function, for a Fourier price.")
    if time == end:
        price, delta = exercise_value(problem, time, spot, variance)
        return Values(price, np.zeros(spot.shape), delta, *np.full((3, spot.size), np.nan))
    covered = _covered_calls(model, table, spot, variance, time, end)
    cash = table(0.0) * np.exp(-model._rates.between(time, end))
    shares = table.slopes[-1] * spot * np.exp(-model._yields.between(time, end))
    least = 0.0 if table.is_convex else -np.inf
    return Values(
        np.clip(cash + shares - covered.price, *price_bounds(problem, time, spot, variance)),
        covered.error + 1e-15 * (np.abs(cash) + np.abs(shares)),
        shares / spot - covered.delta,
        np.maximum(-covered.gamma, least),
        model._rates.forward(time) * cash + model._yields.forward(time) * shares - covered.theta,
        np.maximum(-covered.vega, least),
    )


def solve(problem: Problem, run: Run) -> Result:
    spot = np.array(problem.at.spot)
    points = requested_points(problem, lambda time, variance: european(problem, spot, variance, time))
    met, warnings = judge(problem, points, "The quadrature is at its limit for these parameters.")
    return Result(problem, points, {}, met, warnings)
