"""This module checks Chapter 2's theorems on the shape of the price."""

from collections.abc import Callable
from functools import partial
from itertools import islice

import numpy as np

from vi_heston.analysis.theorems.check import Finding, Status, within_error
from vi_heston.analysis.theorems.evidence import Evidence, Raw, prices_and_errors
from vi_heston.analysis.theorems.inequality import over_raw
from vi_heston.arrays import Array
from vi_heston.problem.decay import decay_integral
from vi_heston.results import Field
from vi_heston.results.interpolation import differences, running_max


def _slope(raw: Raw, field: Field, axis: int) -> tuple[Array, Array]:
    """Return forward differences along an axis, and the factor by which they amplify noise.

    Axis 0 is the variance and axis 1 the spot. Central differences would average a zigzag away.
    """
    nodes = field.spots if axis else field.variances[:, None]
    widths = np.diff(nodes, axis=-1 if axis else 0)
    pad = ((0, 1 - axis), (0, axis))
    slopes = np.diff(raw.values(field), axis=axis) / widths
    return np.pad(slopes, pad, mode="edge"), np.pad(2 / widths + 0 * slopes, pad, mode="edge")


def _gamma(raw: Raw, field: Field) -> tuple[Array, Array]:
    """Return the three-point second difference in the spot, and the factor by which it amplifies noise."""
    stencil = differences(field.spots, 3)[1]
    return stencil.along_spots(raw.values(field)), np.abs(stencil.weight).sum(axis=1)


def _with_error(raw: Raw, derivative: Callable[[Field], tuple[Array, Array]]) -> tuple[Array, Array]:
    """Return a derivative on the fine grid and its error, which is its change between the grids.

    The change is capped by the local variation of the derivative on the coarse grid. Without that cap, an
    oscillation on the fine grid would raise its own error bar and pass.
    """
    (fine, noise_gain), (coarse, _) = derivative(raw.fine), derivative(raw.coarse)
    if raw.fine.cell_sizes is not None:  # Here `coarse` is the accurate one, and bounds nothing.
        return fine, raw.error(fine, coarse) + noise_gain * raw.noise
    spread = sum(running_max(coarse, 3, axis) + running_max(-coarse, 3, axis) for axis in (0, 1))
    return fine, np.minimum(
        raw.error(fine, coarse), raw.coarse.onto(raw.fine, np.asarray(spread), 2)
    ) + noise_gain * raw.noise


def monotone_in_time(evidence: Evidence) -> Finding:
    """The price does not rise as the maturity nears."""

    def measure(raw: Raw) -> tuple[Array, Array]:
        later = raw._replace(frame=min(raw.frame + 1, len(raw.fine.times) - 1))
        if later.frame == raw.frame:
            option = evidence.problem.option
            return option.payoff_at(option.maturity, raw.fine.spots, 0.0) - raw.values(
                raw.fine
            ), raw.value_error
        return later.values(raw.fine) - raw.values(raw.fine), raw.value_error + later.value_error

    return over_raw(evidence, measure, "the rise from one kept time to the next")


def monotone_in_variance(evidence: Evidence) -> Finding:
    """The price does not fall as the variance rises."""

    def measure(raw: Raw) -> tuple[Array, Array]:
        slope, error = _with_error(raw, lambda field: _slope(raw, field, 0))
        return -slope, error

    return over_raw(evidence, measure, "minus the slope in variance")


def monotone_in_spot(evidence: Evidence) -> Finding:
    """A put falls with the spot, and a call rises."""

    def measure(raw: Raw) -> tuple[Array, Array]:
        slope, error = _with_error(raw, lambda field: _slope(raw, field, 1))
        return slope if evidence.problem.option.type == "put" else -slope, error

    return over_raw(evidence, measure, "delta of the wrong sign")


def convex(evidence: Evidence) -> Finding:
    """The price is convex in the spot."""

    def measure(raw: Raw) -> tuple[Array, Array]:
        gamma, error = _with_error(raw, lambda field: _gamma(raw, field))
        return -gamma, error

    return over_raw(evidence, measure, "minus gamma")


def strictly_convex(evidence: Evidence) -> Finding:
    """Gamma is above zero wherever one continues.

    It is measured at the requested variances, where the option's time value is large enough to resolve.
    """
    option = evidence.problem.option
    found = []
    for raw in islice(evidence.raw(), 1):
        gamma, error = _with_error(raw, partial(_gamma, raw))
        for variance in set(evidence.problem.at.variance) - {0.0}:
            line = np.argmin(np.abs(raw.fine.variances - variance))
            is_clear = (
                ~running_max(running_max(raw.fine.contact[raw.frame], 8, axis=1), 4, axis=0)[line]
                & raw.inside[line]
            )
            time_value = raw.values(raw.fine)[line] - option.payoff_at(0.0, raw.fine.spots, 0.0)
            chosen = is_clear & (time_value > 0.02 * np.interp(option.strike, raw.fine.spots, time_value))
            highest = np.full(len(chosen), gamma[line, raw.inside[line]].max(initial=0))
            found.append(np.array([gamma[line], error[line], highest])[:, chosen])
    gamma, error, peak = np.hstack([np.empty((3, 0)), *found])
    if not len(gamma):
        return Finding("inconclusive", detail="the grid leaves nothing to measure")
    # The price counts as linear where gamma plus its error is negligible beside gamma's peak.
    is_refuted = gamma + 3 * error < 1e-3 * peak * (gamma <= error)
    worst = np.argmax(is_refuted) if is_refuted.any() else np.argmin(gamma / error)
    status: Status = (
        "fails" if is_refuted.any() else "holds" if gamma[worst] >= error[worst] else "inconclusive"
    )
    return Finding(
        status, float(-gamma[worst]), float(-error[worst]), "minus gamma, which has to clear its error"
    )


def _price_bound(evidence: Evidence, raw: Raw) -> Array:
    """Return the most that a put or a call can be worth at each spot."""
    problem = evidence.problem
    option = problem.option
    is_call = problem.option.type == "call"
    curve = problem.model.yield_curve if is_call else problem.model.rate_curve
    dates = np.linspace(raw.fine.times[raw.frame], option.maturity, 33)
    return np.exp(-curve.between(dates[0], dates).min()) * (
        raw.fine.spots if is_call else option.strike + 0 * raw.fine.spots
    )


def lipschitz_in_log_spot(evidence: Evidence) -> Finding:
    """|du/dx| is at most the strike for a put, and the spot for a call."""

    def measure(raw: Raw) -> tuple[Array, Array]:
        slope, error = _with_error(raw, lambda field: _slope(raw, field, 1))
        scale = raw.fine.spots / _price_bound(evidence, raw)
        return np.abs(slope) * scale - 1, error * scale

    return over_raw(evidence, measure, "the excess over the bound, relative to it")


def holder_in_variance(evidence: Evidence) -> Finding:
    """|u(y) - u(y')| <= C sqrt(|y - y'|).

    With m the expected gap between two integrated variances, the coupling gives K (m / 2 + 2 sqrt(m)).
    """
    problem = evidence.problem
    largest = [0.0]
    speed = problem.heston.kappa - (
        problem.heston.rho * problem.heston.sigma if problem.option.type == "call" else 0
    )

    def measure(raw: Raw) -> tuple[Array, Array]:
        u = raw.values(raw.fine)
        y = raw.fine.variances[:, None]
        error = raw.value_error
        decay_time = decay_integral(speed, problem.option.maturity - raw.fine.times[raw.frame])
        excess = np.full(u.shape, -np.inf)
        for offset in 2 ** np.arange(int(np.log2(len(y) - 1)) + 1):
            m = (y[offset:] - y[:-offset]) * decay_time
            change = np.abs(u[offset:] - u[:-offset])
            bound = _price_bound(evidence, raw) * (m / 2 + 2 * np.sqrt(m))
            excess[offset:] = np.maximum(excess[offset:], change - bound)
            largest.append((change / bound)[raw.inside[offset:]].max(initial=0))
        return excess, 2 * error

    finding = over_raw(evidence, measure)
    return finding._replace(detail=f"the excess over the bound, of which {max(largest):.0%} is reached")


def put_call_symmetry(evidence: Evidence) -> Finding:
    """A call is a put with spot and strike, and rate and yield, exchanged, -rho, and kappa - rho sigma."""
    problem = evidence.sampled
    model = problem.heston
    option = problem.option
    spots = np.array(problem.at.spot)
    kappa = model.kappa - model.rho * model.sigma
    mirrored = {
        "model.rate": model.dividend,
        "model.dividend": model.rate,
        "model.rho": -model.rho,
        "model.kappa": kappa,
        "model.theta": model.theta if kappa == model.kappa else model.kappa * model.theta / kappa,
        "option.type": "put" if option.type == "call" else "call",
        "at.spot": option.strike**2 / spots,
    }
    other, error = (
        prices_and_errors(evidence.price(problem.replace(mirrored))).reshape(2, -1, len(spots))
        * spots
        / option.strike
    )
    own = evidence.surface.evaluate(spots, np.array(problem.at.variance)[:, None], problem.at.time[0])
    return within_error(np.abs(other - own.price), error + own.error)
