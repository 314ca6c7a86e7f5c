"""This module checks the price against simulated paths that are exercised at the computed boundary."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np

from vi_heston.analysis.theorems.check import Finding, within_error
from vi_heston.analysis.theorems.evidence import Evidence, prices_and_errors
from vi_heston.arrays import Array
from vi_heston.engines import importing
from vi_heston.engines.fourier import european
from vi_heston.problem import Problem
from vi_heston.results import Values
from vi_heston.results.boundary import Boundary

_PATHS = 40_000
_STEPS = 160
_SEED = 1
# A simulated mean may miss by this many standard errors.
_STANDARD_ERRORS = 3.5


def _region(boundary: Boundary, time: float, variance: Array) -> tuple[Array, ...]:
    """Return the exercise region's lower end, upper end and error, interpolated linearly in the variance.

    Beyond the solved variances, the values at the nearest one are used.
    """
    if not boundary.regions:
        return tuple(np.full((3, len(variance)), np.nan))
    lines = boundary.variances
    time = min(time, boundary.times[-1])
    cells = np.clip(np.searchsorted(lines, variance) - 1, 0, len(lines) - 2)
    share = np.clip((variance - lines[cells]) / np.diff(lines)[cells], 0, 1)
    frames = np.abs(boundary.times - time).argsort()[:2]
    tables = (np.minimum(boundary(time, lines, edge), 1e300) for edge in ("lower", "upper"))
    errors = np.nan_to_num(boundary.regions[0].error[frames]).max(axis=0)
    return tuple(table[cells] * (1 - share) + table[cells + 1] * share for table in (*tables, errors))


@dataclass(frozen=True, eq=False)
class _Simulation:
    """A simulation holds the solver's values and two Monte Carlo estimates of them, by spot.

    Each estimate is a mean and a half-width that covers noise, the time steps and the boundary's error.
    """

    solved: Values
    stopped: tuple[Array, Array]
    premium: tuple[Array, Array]


def _control_variate_mean(samples: Array, controls: list[Array]) -> tuple[Array, Array]:
    """Return means and standard errors by spot, after regression on control variates of mean zero."""
    residuals = []
    for index, sample in enumerate(samples):
        basis = np.column_stack([control[index] for control in controls])
        residuals.append(
            sample
            - basis @ np.linalg.lstsq(basis - basis.mean(axis=0), sample - sample.mean(), rcond=1e-10)[0]
        )
    return np.mean(residuals, axis=1), np.std(residuals, axis=1) / np.sqrt(samples.shape[1])


def _simulate(
    evidence: Evidence, problem: Problem, variance: float
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Estimate the price by Monte Carlo in two ways, and return each estimate with its half-width.

        stopped = E[D(tau) psi(S_tau)]
        premium = European price + integral of E[D(t) s (r K - q S_t); S_t in the exercise region] dt

    D is the discount factor, psi the payoff, tau the first time in the exercise region or else the maturity,
    and s is 1 for a put and -1 for a call. The integral is taken by the trapezoidal rule. The control variates
    are the stopped martingale of the spot and the discounted European payoff.
    """
    model = problem.model
    option = problem.option
    start = problem.at.time[0]
    spots = np.array(problem.at.spot)[:, None]
    sign = 1 if option.type == "put" else -1
    # The times cluster at both ends, where the premium's integrand is steep.
    times = start + (option.maturity - start) * np.sin(np.linspace(0, np.pi / 2, _STEPS + 1)) ** 2
    shape = (len(spots), _PATHS)
    alive = np.ones((2, *shape), dtype=bool)
    paid = np.zeros((2, *shape))
    martingale = np.zeros(shape)
    premium = np.zeros(shape)
    premium_rates = []
    boundary_error_rates = []
    with importing("mc"):
        from vi_heston.engines.hybrid.mc.euler import simulate_any
        from vi_heston.engines.hybrid.mc.paths import simulate
    if problem.is_heston:
        paths = simulate(problem.heston, variance, times, _PATHS, _SEED)
    else:
        paths = simulate_any(problem, variance, times, _PATHS, _SEED)
    for step, (time, span, (growth, y)) in enumerate(zip(times, np.gradient(times), paths, strict=True)):
        spot = spots * growth
        discount = np.exp(-model.rate_curve.between(start, time))
        lower, upper, error = _region(evidence.boundary, time, y)
        inside = (spot >= lower) & (spot <= upper)
        cost = (
            sign
            * discount
            * (model.rate_curve.forward(time) * option.strike - model.yield_curve.forward(time) * spot)
        )
        premium += span / (2 if step in (0, _STEPS) else 1) * cost * inside
        premium_rates.append((cost * inside).mean(axis=1))
        boundary_error_rates.append(
            (np.abs(cost) * ((np.abs(spot - lower) < error) | (np.abs(spot - upper) < error))).mean(axis=1)
            / 2
        )
        np.copyto(martingale, growth * np.exp(-model.carry(start, time)) - 1, where=alive[0])
        # A second holder may exercise only at every fourth step, which measures the bias of discrete monitoring.
        for holder in range(2 if step % 4 == 0 else 1):
            stops = alive[holder] & (inside | (step == _STEPS))
            paid[holder][stops] = discount * option.payoff_at(time, spot[stops], 0.0)
            alive[holder] &= ~stops
    held = problem.replace({"option.exercise": "european", "at.variance": variance})
    if model.is_affine:
        european_price = european(held, spots[:, 0], variance, start).price
        european_error = 0.0
    else:
        european_price, european_error = prices_and_errors(evidence.price(held))
    final = discount * option.payoff_at(time, spot, 0.0) - european_price[:, None]
    input_error = np.trapezoid(boundary_error_rates, times, axis=0) + european_error
    value, noise = _control_variate_mean(paid[0], [martingale, final])
    monitoring_bias = np.abs((paid[0] - paid[1]).mean(axis=1)) / 2
    extra, extra_noise = _control_variate_mean(premium, [martingale, final])
    quadrature = np.abs(
        np.trapezoid(premium_rates, times, axis=0) - np.trapezoid(premium_rates[::2], times[::2], axis=0)
    )
    # By the rule of three, a region that no path reached could still be worth this much.
    rare_event_bound = 3 / _PATHS * np.maximum(spots[:, 0], option.strike)
    return (
        (
            value,
            _STANDARD_ERRORS * noise
            + monitoring_bias
            + input_error
            + rare_event_bound * (noise < rare_event_bound),
        ),
        (
            european_price + extra,
            _STANDARD_ERRORS * extra_noise
            + quadrature
            + input_error
            + rare_event_bound * np.abs(cost).mean(axis=1) * np.ptp(times) / option.strike,
        ),
    )


def _each_variance(evidence: Evidence) -> Iterator[_Simulation]:
    whole = evidence.sampled
    # With a leverage function the paths do not scale with the spot, so each spot needs its own.
    parts = [whole.replace({"at.spot": s}) for s in whole.at.spot] if whole.model.depends_on_spot else [whole]
    for problem, variance in product(parts, whole.at.variance):
        solved = evidence.surface.evaluate(problem.at.spot, variance, problem.at.time[0])
        yield _Simulation(solved, *_simulate(evidence, problem, variance))


@lru_cache(maxsize=1)
def _simulations(evidence: Evidence) -> list[_Simulation]:
    return list(_each_variance(evidence))


def _compare_with_simulation(evidence: Evidence, name: str) -> Finding:
    """Compare the solver's prices with the Monte Carlo estimate that is called `name`."""
    runs = [(run.solved, *getattr(run, name)) for run in _simulations(evidence)]
    gaps = [np.abs(solved.price - value) for solved, value, _ in runs]
    return within_error(
        gaps, [solved.error + error for solved, _, error in runs], f"{_PATHS:,} paths of {_STEPS} steps"
    )


def optimal_stopping(evidence: Evidence) -> Finding:
    """Exercising simulated paths at the boundary earns the price."""
    return _compare_with_simulation(evidence, "stopped")


def early_exercise_premium(evidence: Evidence) -> Finding:
    """Price = the European price + the integral of e^(-rs) E[|r K - q S_s|; S_s in the exercise region]."""
    return _compare_with_simulation(evidence, "premium")
