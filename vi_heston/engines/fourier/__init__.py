"""European prices from the characteristic function, by Lewis's formula."""

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fourier.characteristic import exponent
from vi_heston.engines.fourier.filon import END, fit_panels
from vi_heston.engines.run import Run, judge
from vi_heston.errors import InputError
from vi_heston.problem import Problem
from vi_heston.problem.bounds import price_bounds, value_at_maturity
from vi_heston.results import Result, Values
from vi_heston.results.result import requested_points

_NEGLIGIBLE = 1e-30


def _claims(
    problem: Problem,
    spot: Array,
    variance: float,
    time: float,
    strikes: Array,
    amounts: Array,
    *,
    are_digital: bool,
) -> Array:
    """The fields of `Values`, as rows, for `amounts` of the claims min(S_T, K), or of the digitals S_T > K.

    The first is worth (K / pi) e^(-rT) times the integral over u > 0 of Re[e^(pk) M(p)] / (p (1 - p)),
    where p = 1/2 + iu, k = log(forward / K), and M is the moment function. The second is its slope in K.
    """
    model, end = problem.affine, problem.option.maturity
    total, error = np.zeros((5, spot.size)), np.zeros(spot.size)
    rate, carry = (
        model.rate_curve.forward(time),
        model.rate_curve.forward(time) - model.yield_curve.forward(time),
    )

    def integrands(u: Array) -> tuple[Array, Array]:
        p = 0.5 + 1j * u
        log_moment = exponent(model, p, variance, end - time, time)
        in_time = rate - carry * p - log_moment.in_horizon
        factors = np.stack([np.ones_like(p), p, p * (p - 1), in_time, log_moment.in_variance])
        return log_moment.value, factors / (p if are_digital else u * u + 0.25)

    if len(strikes):
        panels, at_end = fit_panels(integrands), integrands(np.array([END]))[0][0]
        left = np.exp(at_end.real)
        for strike, amount in zip(strikes, amounts, strict=True):
            k = np.log(spot / strike) + model.carry(time, end)
            scale = (
                amount
                * (1 if are_digital else strike)
                / np.pi
                * np.exp(k / 2 - model.rate_curve.between(time, end))
            )
            total += scale * panels.integrate(k)
            # Beyond the end, an integrand in 1 / u is kept small only by its oscillation.
            tail = np.pi / np.maximum(np.abs(k * END + at_end.imag), 1) if are_digital else 1 / END
            error += np.abs(scale) * (panels.error + left * tail + 1e-13)
        if left > _NEGLIGIBLE:
            # The spot has no density, and the integrals of its higher derivatives do not converge.
            total[1 if are_digital else 2 :] = np.nan
    price, delta, gamma, theta, in_variance = total
    return np.array([price, error, delta / spot, gamma / spot**2, theta, 2 * np.sqrt(variance) * in_variance])


def european(problem: Problem, spot: Array, variance: float, time: float) -> Values:
    """The payoff at maturity, whatever the problem's exercise: cash, shares and digitals, less covered calls."""
    if time == problem.option.maturity:
        price, delta = value_at_maturity(problem, spot, variance)
        return Values(price, np.zeros(spot.shape), delta, *np.full((3, spot.size), np.nan))
    option = problem.option.model_copy(update={"exercise": "european", "exercise_times": ()})
    problem, model, end = problem.model_copy(update={"option": option}), problem.model, option.maturity
    if (table := option.payoff_table) is None:
        raise InputError("option.payoff must be a table, not a formula or a function, for a Fourier price.")
    kinks, bends = table.kinks
    covered = _claims(problem, spot, variance, time, kinks, -bends, are_digital=False)
    claims = Values(*covered + _claims(problem, spot, variance, time, *table.steps, are_digital=True))
    cash = table(0.0) * np.exp(-model.rate_curve.between(time, end))
    shares = table.slopes[-1] * spot * np.exp(-model.yield_curve.between(time, end))
    least = 0.0 if table.is_convex else -np.inf
    return Values(
        np.clip(cash + shares + claims.price, *price_bounds(problem, time, spot, variance)),
        claims.error + 1e-15 * (np.abs(cash) + np.abs(shares)),
        shares / spot + claims.delta,
        np.maximum(claims.gamma, least),
        model.rate_curve.forward(time) * cash + model.yield_curve.forward(time) * shares + claims.theta,
        np.maximum(claims.vega, least),
    )


def solve(problem: Problem, run: Run) -> Result:
    spot = np.array(problem.at.spot)
    points = requested_points(problem, lambda time, variance: european(problem, spot, variance, time))
    met, warnings = judge(problem, points, "The quadrature is at its limit for these parameters.")
    return Result(problem, points, {}, met, warnings)
