"""This module checks Chapter 1's theorems on the bilinear form.

The form is the solver's own, taken in the thesis's coordinates and under its weight.
"""

import numpy as np
import scipy.linalg

from vi_heston.analysis.theorems import thesis_forms
from vi_heston.analysis.theorems.check import Finding, below_limit, within_error
from vi_heston.analysis.theorems.evidence import Evidence, prices_and_errors
from vi_heston.analysis.theorems.spaces import WeightedSpace
from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation import forms
from vi_heston.engines.fourier.characteristic import exponent
from vi_heston.problem import Model
from vi_heston.problem.decay import decay_integral

# This mesh is small enough for dense eigenvalues. The inequalities hold on every subspace, so no mesh error enters.
_CELLS = (24, 16)
# This relative error is allowed for rounding.
_ROUNDING = 1e-6


def _identity_residuals(space: WeightedSpace, model: Model) -> Array:
    """Return the relative residual (a(u, v) + (L u, v)_H) / (|L u|, v)_H of integration by parts.

    u is the real part of an exponential in (x, y), so the generator L acts on it exactly through its symbol. v
    is a bump that vanishes on the edges where the domain is cut off. The first entry uses the solver's form a,
    and the second the thesis's form as it is printed.
    """
    kappa, theta, sigma, rho = model.kappa, model.theta, model.sigma, model.rho
    reach = np.log(space.spots[-1] / space.spots[0]) / 2
    y = space.variances[:, None]
    x = np.log(space.spots / space.spots[0]) - reach
    k, w = 2j / reach, -3 / (y[-1] - y[0])
    wave = np.exp(k * x + w * (y - y[0]) + 0.7j)
    symbol = (
        y / 2 * (k * k + 2 * rho * sigma * k * w + sigma**2 * w * w)
        + (rho * kappa * theta / sigma - y / 2) * k
        + kappa * (theta - y) * w
    )
    bump = (
        (1 - (x / reach) ** 2) ** 2
        * (1 + x / reach / 2)
        * (y[-1] - y)
        / (y[-1] - y[0])
        * (1 + 6 * (y - y[0]) / (y[-1] - y[0]))
    )
    generator = (symbol * wave).real
    bump = bump * space.uncut
    by_parts = np.array([space.solver_a(wave.real, bump), space.a(wave.real, bump)])
    return (by_parts + space.h_product(generator, bump)) / space.h_product(np.abs(generator), bump)


def _weight_of(space: WeightedSpace) -> str:
    return f"gamma = {space.weight.gamma:.3g}, mu = {space.weight.mu:.3g}"


def integration_by_parts(evidence: Evidence) -> Finding:
    """(L u, v)_H = -a(u, v), with no term from y = 0."""
    spaces = [evidence.space(cells) for cells in ((256, 128), (128, 64))]
    fine, coarse = (_identity_residuals(space, evidence.problem.heston) for space in spaces)
    detail = f"relative to the terms' size; {_weight_of(spaces[0])}"
    return within_error(np.abs(fine), np.abs(coarse - fine) + _ROUNDING, detail)


def _matrices(space: WeightedSpace) -> tuple[Array, Array]:
    """Return the matrices of the solver's form and of ((1 + y) u, v)_H, in a basis orthonormal in V.

    The basis comes from a Cholesky factor of V's Gram matrix. It spans the functions that vanish on the edges
    where the domain is cut off, and on those functions the solver's form is the thesis's a.
    """
    a, growth, v = map(
        space.uncut_matrix, (forms.pricing_form, thesis_forms.growth_product, thesis_forms.v_product)
    )
    scale = np.diag(v) ** -0.5
    basis = scale[:, None] * np.linalg.inv(np.linalg.cholesky(scale[:, None] * v * scale)).T
    return basis.T @ a @ basis, basis.T @ growth @ basis


def continuity(evidence: Evidence) -> Finding:
    """|a(u, v)| <= C1 |u|_V |v|_V."""
    space = evidence.space(_CELLS)
    limit = space.constants.continuity
    return below_limit(
        float(np.linalg.norm(_matrices(space)[0], 2)),
        limit,
        _ROUNDING * limit,
        "the least C1 on the mesh, against the thesis's",
    )


def garding(evidence: Evidence) -> Finding:
    """a(u, u) >= C2 |u|_V^2 - C3 |sqrt(1 + y) u|_H^2."""
    space = evidence.space(_CELLS)
    a, growth = _matrices(space)
    _, coercivity, shift = space.constants
    least = scipy.linalg.eigvalsh(coercivity * np.eye(len(a)) - (a + a.T) / 2, growth)[-1]
    return below_limit(least, shift, _ROUNDING * shift, "the least C3 on the mesh, against the thesis's")


def coercivity(evidence: Evidence) -> Finding:
    """a_lambda(u, u) >= delta1 / 2 |u|_V^2, with the thesis's lambda."""
    space = evidence.space(_CELLS)
    a, growth = _matrices(space)
    _, constant, shift = space.constants
    lowest = np.linalg.eigvalsh((a + a.T) / 2 + shift * growth)[0]
    detail = f"minus the least ratio on the mesh; lambda = {shift:.3g}"
    return below_limit(-lowest, -constant, _ROUNDING * constant + 1e-15 * shift, detail)


def weight_independence(evidence: Evidence) -> Finding:
    """The price does not depend on the weight's gamma and mu."""
    problem = evidence.sampled
    weight = evidence.result.stats["weight"]
    # A weight that is nearly flat over the mesh is compared with a steeper one, or the two would be the same.
    top = evidence.surface.fields[0].variances[-1]
    gamma = 0.0 if weight["gamma"] > 0.25 else 0.5
    mu = weight["mu"] / 2 if weight["mu"] * top > 1 else 2 / top
    other, error = prices_and_errors(evidence.price(problem, gamma=gamma, mu=mu))
    own = evidence.surface.evaluate(
        problem.at.spot, np.array(problem.at.variance)[:, None], problem.at.time[0]
    )
    return within_error(
        np.abs(other - own.price.ravel()),
        error + own.error.ravel(),
        f"against gamma = {gamma:g}, mu = {mu:.3g}",
    )


def semigroup(evidence: Evidence) -> Finding:
    """The form's semigroup is the transition semigroup: it reproduces the characteristic functions.

    The payoff K/4 (cos(u log(S / K) + 1) + exp(-w y)) is priced by finite elements. Its exact price comes from
    the characteristic function of the log spot at u, and the Laplace transform of the variance at w.
    """
    problem = evidence.sampled
    model = problem.heston
    strike = problem.option.strike
    start = problem.at.time[0]
    end = problem.option.maturity
    # A wave much shorter than the drift would be carried over many of its lengths, which no mesh here resolves.
    length = max(evidence.spread(end - start), abs(float(model.carry(start, end))))
    u, w = 0.7 / length, 0.7 / evidence.variance_scale

    def wave(time: float, spot: Array, variance: Array) -> Array:
        return strike / 4 * (np.cos(u * np.log(spot / strike) + 1) + np.exp(-w * variance))

    option = {"payoff": wave, "exercise": "european", "strike": strike, "maturity": end}
    result = evidence.price(problem.replace({"option": option, "model.cash_dividends": None}), tol=1e-4)
    decay_time = float(decay_integral(model.kappa, end - start))
    exact = []
    laplace_term = max(w * model.sigma**2 * decay_time / 2, 1e-300)
    for point in result.points:
        in_spot = exponent(model, np.array(1j * u), point.variance, end - start).value
        phase = u * (np.log(point.spot / strike) + model.carry(start, end)) + 1
        in_variance = model.kappa * model.theta * decay_time * np.log1p(laplace_term) / laplace_term
        in_variance += point.variance * np.exp(-model.kappa * (end - start)) / (1 + laplace_term)
        exact.append(np.exp(in_spot + 1j * phase).real + np.exp(-w * in_variance))
    prices, errors = prices_and_errors(result)
    return within_error(
        np.abs(prices - strike / 4 * np.exp(-model.rate_curve.between(start, end)) * np.array(exact)), errors
    )
