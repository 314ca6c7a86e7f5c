"""Price European options from the characteristic function, by Lewis's formula."""

from collections.abc import Sequence

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fourier.characteristic import curve_weights, exponent_slopes
from vi_heston.engines.fourier.filon import END, fit_panels
from vi_heston.engines.run import Run, judge
from vi_heston.errors import InputError
from vi_heston.problem import Problem
from vi_heston.problem.bounds import price_bounds, value_at_maturity
from vi_heston.problem.parameters import Shift
from vi_heston.results import Result, Values
from vi_heston.results.greeks import without_meaningless
from vi_heston.results.result import requested_points

# Below this modulus at the end of the quadrature, the moment function counts as having decayed.
_NEGLIGIBLE = 1e-30


def _lewis_integrals(
    problem: Problem,
    spot: Array,
    variance: float,
    time: float,
    names: Sequence[str],
    strikes: Array,
    amounts: Array,
    *,
    are_digital: bool,
) -> Array:
    """Value a sum of `amounts` of the claims min(S_T, K), or of the digitals S_T > K, by Lewis's formula.

        value of min(S_T, K) = (K / pi) e^(-rT) integral over u > 0 of Re[e^(pk) M(p)] / (p (1 - p)) du

    Here p = 1/2 + iu, k = log(forward / K), and M is the moment function. The digital is the derivative of
    that in K.

    The result holds the values and then the errors, indexed [2, row, spot]. The rows are the price, delta,
    gamma, theta, vega, and the derivatives through M in the named parameters.
    """
    model = problem.affine
    end = problem.option.maturity
    total, errors = found = np.zeros((2, 5 + len(names), spot.size))
    rate = model.rate_curve.forward(time)
    carry = model.rate_curve.forward(time) - model.yield_curve.forward(time)

    def integrands(u: Array) -> tuple[Array, Array]:
        p = 0.5 + 1j * u
        log_moment, slopes = exponent_slopes(model, names, p, variance, end - time, time)
        in_time = rate - carry * p - log_moment.in_horizon
        factors = np.stack([np.ones_like(p), p, p * (p - 1), in_time, log_moment.in_variance, *slopes])
        return log_moment.value, factors / (p if are_digital else u * u + 0.25)

    if len(strikes):
        panels = fit_panels(integrands)
        at_end = integrands(np.array([END]))[0][0]
        modulus_at_end = np.exp(at_end.real)
        for strike, amount in zip(strikes, amounts, strict=True):
            k = np.log(spot / strike) + model.carry(time, end)
            scale = (
                amount
                * (1 if are_digital else strike)
                / np.pi
                * np.exp(k / 2 - model.rate_curve.between(time, end))
            )
            total += scale * panels.integrate(k)
            errors += np.abs(scale) * (panels.errors[:, None] + 1e-13)
            # Beyond the end, an integrand in 1 / u is kept small only by its oscillation.
            tail = np.pi / np.maximum(np.abs(k * END + at_end.imag), 1)
            errors[0] += np.abs(scale) * modulus_at_end * (tail if are_digital else 1 / END)
            errors[1] += np.abs(scale) * modulus_at_end * tail
        if modulus_at_end > _NEGLIGIBLE:
            # The spot has no density, and the integrals of its higher derivatives do not converge.
            total[1 if are_digital else 2 :] = np.nan
    found[:, 1:5] *= np.array(np.broadcast_arrays(1 / spot, 1 / spot**2, 1, 2 * np.sqrt(variance)))
    return found


def _payoff_rows(problem: Problem, spot: Array, variance: float, time: float, names: Sequence[str]) -> Array:
    """Value the payoff at maturity, in the layout of `_lewis_integrals`.

    A piecewise linear payoff is a sum of cash, shares, a digital at each step, and a covered call min(S_T, K)
    at each kink.
    """
    model = problem.model
    end = problem.option.maturity
    if (table := problem.option.payoff_table) is None:
        raise InputError("option.payoff must be a table, not a formula or a function, for a Fourier price.")
    kinks, bends = table.kinks
    at = problem, spot, variance, time, names
    rows, errors = found = _lewis_integrals(*at, kinks, -bends, are_digital=False)
    digitals = _lewis_integrals(*at, *table.steps, are_digital=True)
    found += digitals
    cash = table(0.0) * np.exp(-model.rate_curve.between(time, end))
    shares = table.slopes[-1] * spot * np.exp(-model.yield_curve.between(time, end))
    rows[0] = np.clip(cash + shares + rows[0], *price_bounds(problem, time, spot, variance))
    rows[1] += shares / spot
    rows[3] += model.rate_curve.forward(time) * cash + model.yield_curve.forward(time) * shares
    rows[[2, 4]] = np.maximum(rows[[2, 4]], 0.0 if table.is_convex else -np.inf)
    errors[0] += 1e-15 * (np.abs(cash) + np.abs(shares))
    return found


def european(problem: Problem, spot: Array, variance: float, time: float) -> Values:
    """Return the price and Greeks of the payoff at maturity, whatever exercise the problem allows."""
    if time == problem.option.maturity:
        return Values.at_maturity(*value_at_maturity(problem, spot, variance))
    option = problem.option.model_copy(update={"exercise": "european", "exercise_times": ()})
    rows, errors = _payoff_rows(problem.model_copy(update={"option": option}), spot, variance, time, ())
    values = Values.of(rows[0], errors[0], rows[1:], errors[1:])
    return without_meaningless(problem, time, np.full(spot.shape, variance), values)


def _sensitivities(
    problem: Problem, spot: Array, variance: float, time: float, names: Sequence[str]
) -> Array:
    """Return the price's derivatives in the named parameters and then their errors, indexed [2, spot, name]."""
    model = problem.model
    end = problem.option.maturity
    if time == end:
        paid = [name.startswith("cash_dividends") for name in names]
        return np.zeros((2, len(spot), len(names))) + np.where(paid, np.nan, 0)
    (price, delta, *_), (price_error, delta_error, *_) = found = _payoff_rows(
        problem, spot, variance, time, names
    )
    discounting, carrying = curve_weights(model, names, time, np.array([end]))
    found[0, 5:] += carrying * spot * delta - discounting * price
    found[1, 5:] += np.abs(carrying) * spot * delta_error + np.abs(discounting) * price_error
    return found[:, 5:].swapaxes(1, 2)


def solve(problem: Problem, run: Run, shifts: Sequence[Shift] = ()) -> Result:
    """Price the problem's points, with the sensitivities to the parameters that `shifts` names."""
    at = problem.at
    spot = np.array(problem.at.spot)
    names = [shift.name for shift in shifts]
    points = requested_points(problem, lambda time, variance: european(problem, spot, variance, time))
    if names:
        lines = [
            _sensitivities(problem, spot, variance, time, names)
            for time in at.time
            for variance in at.variance
        ]
        rows = zip(points, *np.concatenate(lines, axis=1).tolist(), strict=True)
        points = tuple(point.with_sensitivities(names, values, errors) for point, values, errors in rows)
    met, warnings = judge(problem, points, "The quadrature is at its limit for these parameters.")
    return Result(problem, points, {}, met, warnings)
