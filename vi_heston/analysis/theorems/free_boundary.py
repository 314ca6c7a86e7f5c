"""This module checks Chapter 2's theorems on the exercise boundary and smooth fit."""

import numpy as np

from vi_heston.analysis.boundary import Slice
from vi_heston.analysis.theorems.check import Finding, Status, within_error
from vi_heston.analysis.theorems.evidence import Evidence
from vi_heston.arrays import Array
from vi_heston.results.boundary import SmoothFit


def _normalized_boundary(evidence: Evidence) -> tuple[Array, Array]:
    """Return b / K for a put and K / b for a call, and its error, where b is the boundary and K the strike.

    Both arrays are indexed [time, variance], and cover the times before the maturity and the drawn variances.
    """
    problem = evidence.problem
    boundary = evidence.boundary
    low, high = boundary.drawn_range
    is_requested = np.isin(boundary.variances, problem.at.variance) & (boundary.variances > 0)
    chosen = np.ix_(
        boundary.times < problem.option.maturity,
        (boundary.variances >= low) & (boundary.variances <= high) | is_requested,
    )
    spots = boundary.spots[chosen]
    error = boundary.regions[0].error[chosen] if boundary.regions else np.zeros(spots.shape)
    ratio = spots / problem.option.strike if problem.option.type == "put" else problem.option.strike / spots
    return ratio, ratio * error / spots


def boundary_inside(evidence: Evidence) -> Finding:
    """0 < b < K for a put, and K < b < infinity for a call."""
    ratio, error = _normalized_boundary(evidence)
    if not ratio.size or np.isnan(ratio).any():
        # Where exercise gains less than the solver resolves, the region may simply be too faint to find.
        model = evidence.problem.model
        option = evidence.problem.option
        gain = (model.rate_curve if option.type == "put" else model.yield_curve).integral(option.maturity)
        return Finding(
            "fails" if ratio.size and gain > 1e-3 else "inconclusive", detail="no exercise at some points"
        )
    margin = np.minimum(ratio, 1 - ratio)
    worst = np.unravel_index(np.argmin(margin - np.nan_to_num(error)), ratio.shape)
    status: Status = (
        "holds"
        if margin[worst] >= error[worst]
        else "fails"
        if margin[worst] <= -3 * error[worst]
        else "inconclusive"
    )
    detail = "minus the margin, which has to clear its error"
    return Finding(status, float(-margin[worst]), float(-error[worst]), detail)


def _check_nondecreasing(ratio: Array, error: Array) -> Finding:
    """Check that the values do not fall along the first axis, from any point to any later one."""
    first, second = np.triu_indices(len(ratio), 1)
    return within_error(
        ratio[first] - ratio[second], error[first] + error[second], "the largest step the wrong way, over K"
    )


def boundary_in_time(evidence: Evidence) -> Finding:
    """The boundary moves towards the strike as the maturity nears."""
    return _check_nondecreasing(*_normalized_boundary(evidence))


def boundary_in_variance(evidence: Evidence) -> Finding:
    """The boundary moves away from the strike as the variance rises."""
    return _check_nondecreasing(*(part.T[::-1] for part in _normalized_boundary(evidence)))


def _fits(evidence: Evidence) -> list[SmoothFit]:
    """Return the smooth fits in the first half of the option's life, where the mesh resolves a gamma jump."""
    problem = evidence.problem
    middle = (min(problem.at.time) + problem.option.maturity) / 2
    return [fit for fit in evidence.boundary.smooth_fit if fit.time <= middle and fit.gamma_jump is not None]


def smooth_fit_in_spot(evidence: Evidence) -> Finding:
    """The derivative in spot is continuous across the boundary."""
    fits = _fits(evidence)
    return within_error(
        [fit.spot_gap for fit in fits], [fit.spot_resolution for fit in fits], "the gap in delta"
    )


def smooth_fit_in_variance(evidence: Evidence) -> Finding:
    """The derivative in variance is continuous across the boundary."""
    gaps = np.array(
        [(fit.variance_gap, fit.variance_resolution) for fit in _fits(evidence)], dtype=float
    ).reshape(-1, 2)
    return within_error(gaps[:, 0], gaps[:, 1], "the gap in du/dy")


def gamma_jump(evidence: Evidence) -> Finding:
    """y/2 gamma (b^2 - 2 rho sigma b b_y + sigma^2 b_y^2) = |r K - q b| on the boundary.

    Gamma on the boundary is extrapolated, so its error is taken from its scatter over nearby variances.
    """
    ratios = []
    errors = []
    part = Slice(evidence.surface, 0)
    lines = part.fine.variances
    for fit in (fit for fit in _fits(evidence) if fit.time == part.fine.times[0]):
        line = int(np.searchsorted(lines, fit.variance))
        nearby = [
            other.gamma_jump
            for other in part.smooth_fit(lines[max(line - 6, 1) : line + 7])
            if other.gamma_jump
        ]
        ratios.append(fit.gamma_jump)
        # The fit's own bias is of the order of its width over that of the layer in which gamma changes.
        layer = fit.spot * np.sqrt(
            evidence.problem.scales.mean_integrated_variance(
                fit.variance, evidence.problem.option.maturity - fit.time
            )
        )
        errors.append(np.ptp(nearby or [0]) + 2 * fit.spot_resolution / max(abs(fit.gamma), 1e-300) / layer)
    return within_error(np.abs(np.array(ratios, dtype=float) - 1), errors, "the sides' relative difference")
