"""This module checks Chapter 1's theorems on the variational inequality and its penalization."""

from collections.abc import Callable
from typing import Any

import numpy as np

from vi_heston.analysis.theorems.check import Finding, below_limit, within_error
from vi_heston.analysis.theorems.evidence import Evidence, Raw
from vi_heston.analysis.theorems.small_grid import SmallGrid, Variation
from vi_heston.arrays import Array
from vi_heston.problem import Problem
from vi_heston.results import Field
from vi_heston.results.interpolation import differences, running_max


def over_raw(evidence: Evidence, measure: Callable[[Raw], tuple[Array, Array]], detail: str = "") -> Finding:
    """Judge a violation against its error, both from `measure`, at every trusted node and kept time."""
    parts = [np.array(np.broadcast_arrays(*measure(raw)))[:, raw.inside] for raw in evidence.raw()]
    violations, errors = np.hstack([np.empty((2, 0)), *parts])
    return within_error(violations, errors, detail)


def _residual(problem: Problem, field: Field, frame: int) -> tuple[Array, Array]:
    """Return -u_t - L u + r u by finite differences, and the factor by which they amplify noise in u.

    L is the generator and r the rate. The differences are independent of the solver's matrices.
    """
    model = problem.model
    time = float(field.times[frame])
    u = field.values[frame]
    s = field.spots
    y = field.variances[:, None]
    rate = model.rate_curve.forward(time)
    (d_s, d_ss), (d_y, d_yy) = differences(field.spots, 3), differences(field.variances, 3)
    # The generator may jump at this time, and the Greek theta is the one just after the jump.
    b, a_xx, a_xy, a_yy = model.coefficients(time + problem.option.date_tolerance, s, y)
    u_s = d_s.along_spots(u)
    diffusion = (
        a_xx * s**2 * d_ss.along_spots(u)
        + 2 * a_xy * s * d_y.along_variances(u_s)
        + a_yy * d_yy.along_variances(u)
    )
    drift = (rate - model.yield_curve.forward(time)) * s * u_s + b * d_y.along_variances(u)
    noise_gain = a_xx * (s / np.gradient(s)) ** 2 + a_yy / np.gradient(y, axis=0) ** 2
    return rate * u - field.theta[frame] - diffusion / 2 - drift, noise_gain


def complementarity(evidence: Evidence) -> Finding:
    """min(-u_t - L u + r u, u - psi) = 0."""
    problem = evidence.problem

    def measure(raw: Raw) -> tuple[Array, Array]:
        time = raw.fine.times[raw.frame]
        contact = raw.fine.contact[raw.frame]
        horizon = problem.option.maturity - time
        residual, noise_gain = _residual(problem, raw.fine, raw.frame)
        gap = raw.values(raw.fine) - problem.option.payoff_at(
            time, raw.fine.spots, raw.fine.variances[:, None]
        )
        error = horizon * (
            raw.error(residual, _residual(problem, raw.coarse, raw.frame)[0]) + noise_gain * raw.noise / 10
        )
        # Finite differences are not valid across the jump in gamma at the free boundary.
        is_near_boundary = running_max(running_max(contact, 2, axis=0), 2, axis=1) & running_max(
            running_max(~contact, 2, axis=0), 2, axis=1
        )
        is_gap = is_near_boundary | (gap < horizon * residual)
        violation = np.where(is_near_boundary, -gap, np.abs(np.minimum(horizon * residual, gap)))
        return violation, np.where(is_gap & contact, 0, error) + raw.value_error

    return over_raw(evidence, measure, "the residual is multiplied by the time to maturity")


def _supersolution(problem: Problem, time: Array | float, spots: Array) -> Array:
    """Return the supersolution Phi, which is the strike for a put and the spot for a call.

    It is grown exponentially where the rate (for a put) or the yield (for a call) is negative.
    """
    option = problem.option
    curve = problem.model.yield_curve if option.type == "call" else problem.model.rate_curve
    growth = np.exp(
        max(-curve.forward(np.linspace(0, option.maturity, 33)).min(), 0) * (option.maturity - time)
    )
    return growth * (spots if option.type == "call" else np.full(spots.shape, option.strike))


def bounds(evidence: Evidence) -> Finding:
    """0 <= u <= Phi, where Phi is the strike for a put and the spot for a call."""

    def measure(raw: Raw) -> tuple[Array, Array]:
        u = raw.values(raw.fine)
        return np.maximum(
            -u, u - _supersolution(evidence.problem, raw.fine.times[raw.frame], raw.fine.spots)
        ), raw.value_error

    return over_raw(evidence, measure)


def _solve(small_grid: SmallGrid, **changes: Any) -> Array:
    return small_grid.solve(Variation(**changes))


def _on_small_grids(evidence: Evidence, measure: Callable[[SmallGrid], Array], detail: str = "") -> Finding:
    """Check that a quantity, indexed [..., step, variance, spot], is nowhere positive.

    Its error is its change between the two small grids.
    """
    fine, coarse = evidence.small_grids
    on_fine = measure(fine)[..., ::2, ::2, ::2]
    error = np.abs(on_fine - measure(coarse))
    for axis in (-1, -2, -3):
        error = running_max(error, 2, axis)
    low, high = evidence.surface.spot_range
    inside = (
        (coarse.variances <= evidence.surface.variance_range[1])[:, None]
        & (coarse.spots >= low)
        & (coarse.spots <= high)
    )
    return within_error(on_fine[..., inside], (error + 1e-7 * coarse.size)[..., inside], detail)


def penalty_bound(evidence: Evidence) -> Finding:
    """|(psi - u_epsilon)+| in L^2(H) is at most a constant times sqrt(epsilon)."""
    epsilons = evidence.problem.option.maturity * np.array([1e-2, 1e-3, 1e-4, 1e-5])
    norms = []
    for small_grid in evidence.small_grids:
        # Where the payoff is zero the scheme's ripples are penalized too, which is no part of the theorem.
        violations = [
            np.maximum(small_grid.payoff - _solve(small_grid, epsilon=e), 0) * (small_grid.payoff != 0)
            for e in epsilons
        ]
        squares = [[small_grid.space.h_norm(level / small_grid.size) ** 2 for level in v] for v in violations]
        norms.append(
            np.sqrt(-np.trapezoid(squares, small_grid.times) / np.ptp(small_grid.times))
            / small_grid.space.h_norm(1.0)
        )
    fine = norms[0]
    if fine[0] < 1e-9:
        return below_limit(float(fine.max()), 0.0, 1e-9, "the obstacle is never reached")
    ratios = [norm[1:] / np.maximum(norm[0], 1e-300) * np.sqrt(epsilons[0] / epsilons[1:]) for norm in norms]
    rate = np.polyfit(np.log(epsilons[:3]), np.log(fine[:3] + 1e-300), 1)[0]
    detail = (
        f"violation over sqrt(epsilon), relative to the largest epsilon's; the observed rate is {rate:.2f}"
    )
    return below_limit(
        ratios[0].max(), 1.0, min(np.abs(ratios[0] - ratios[1]).max(), 1) + 1e-9 / fine[0], detail
    )


def _bump(evidence: Evidence, small_grid: SmallGrid) -> Array:
    """Return a Gaussian bump in log spot, of height 1% of the strike, centred in the money."""
    problem = evidence.problem
    width = evidence.spread(problem.option.maturity)
    distance = np.log(small_grid.spots / problem.option.strike) / width - (
        1 if problem.option.type == "call" else -1
    )
    return 0.01 * problem.option.strike * np.exp(-(distance**2))


def comparison_in_obstacle(evidence: Evidence) -> Finding:
    """A higher obstacle gives a higher solution, by no more than the obstacle rose."""
    model = evidence.problem.model
    option = evidence.problem.option
    growth = np.exp(
        max(-model.rate_curve.forward(np.linspace(0, option.maturity, 33)).min(), 0) * option.maturity
    )

    def measure(small_grid: SmallGrid) -> Array:
        rise = _solve(small_grid, raised=_bump(evidence, small_grid)) - _solve(small_grid)
        return np.array([-rise, rise - 0.01 * option.strike * growth])

    return _on_small_grids(evidence, measure)


def comparison_in_source(evidence: Evidence) -> Finding:
    """A larger source term gives a higher solution."""
    maturity = evidence.problem.option.maturity
    return _on_small_grids(
        evidence,
        lambda small_grid: (
            _solve(small_grid) - _solve(small_grid, source=_bump(evidence, small_grid) / maturity)
        ),
    )


def decreasing_iteration(evidence: Evidence) -> Finding:
    """From u_0 = Phi, the coercive problems with source lambda (1 + y) u_(n-1) decrease to u."""
    problem = evidence.problem
    fine, _ = evidence.small_grids
    # The thesis's lambda can be so large that the iteration would take millions of rounds.
    thesis_shift = fine.space.constants.shift if problem.is_heston else np.inf
    rounds = 14
    shift = min(thesis_shift, 2 / problem.option.maturity / (1 + problem.typical_variance))

    def measure(small_grid: SmallGrid) -> Array:
        limit = _solve(small_grid)
        growth = shift * (1 + small_grid.variances[:, None])
        iterates = [_supersolution(problem, small_grid.times[:, None, None], small_grid.spots) + 0 * limit]
        for _ in range(rounds):
            iterates.append(_solve(small_grid, reaction=shift, source=growth * iterates[-1]))
        # Once the changes shrink fast, the distance to the limit is less than the change over the last two rounds.
        last = np.abs(iterates[-1] - limit) - np.abs(iterates[-1] - iterates[-3])
        return np.array([*np.diff(iterates, axis=0), limit - iterates[-1], last])

    return _on_small_grids(evidence, measure, f"{rounds} rounds at lambda = {shift:.3g}")
