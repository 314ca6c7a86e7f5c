"""The first release's mesh lines."""

from collections.abc import Sequence

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.format_1.domain import Domain
from vi_heston.engines.fem.format_1.kinks import break_even
from vi_heston.engines.fem.format_1.tails import core_spread, spread
from vi_heston.engines.fem.mesh.grading import Count, Grading, graded_nodes, sinh_grading, spaced_pins
from vi_heston.problem import Problem
from vi_heston.problem.decay import decay_integral

_MOST_PINNED_KINKS = 12
_MOST_PINNED_VARIANCES = 8

type Peak = tuple[float, float, float]
"""The centre, width and share of a cluster of mesh lines."""


def _dividend_steps(problem: Problem, domain: Domain) -> Array:
    """Return the log-moneyness of each step that a dividend leaves in the price.

    A step lies at the spot that the dividend drops onto the lower barrier.
    """
    drops = [amount for _, amount in problem.dividends_due][:4] if domain.on_barrier[0] else []
    return np.log(np.exp(domain.x_min) + np.unique(drops) / problem.option.strike)


def _kink_peaks(problem: Problem, kink: float, narrow: float, wide: float, drift: float) -> list[Peak]:
    """Return the clusters of lines for a kink, which starts sharp, then spreads, drifts and is moved by dividends."""
    model = problem.heston
    option = problem.option
    peaks = [(kink, narrow / 4, 1.0)]
    if abs(drift) > narrow / 2:
        peaks.append((kink - drift / 2, np.hypot(drift / 2, wide / 2), min(abs(drift) / narrow, 4) / 2))
    if option.exercise != "european":
        side = {"call": 1, "put": -1, None: 0}[option.type]
        peaks.append((kink + side * wide / 2, wide / (1 + abs(side)), 0.5))
    if dividends := problem.dividends_due:
        amounts = np.array([amount for _, amount in dividends]) / option.strike
        since = max(option.maturity - dividends[-1][0], 1e-3 * option.maturity)
        sharp = core_spread(model, min(problem.at.variance), since) / 2
        peaks.append((np.log(np.exp(kink) + amounts[-1]), sharp, 0.4))
        peaks.append((np.log(np.exp(kink) + amounts.sum()), wide / 2, 0.3))
    if model.active_jumps:
        peaks.append((kink, spread(model, max(problem.at.variance), option.maturity), 0.3))
    return peaks


def _spot_grading(problem: Problem, domain: Domain, focus: Sequence[float], width: float) -> Grading:
    """Return a sinh grading in x that is dense at kinks, barriers, the exercise boundary and the requested spots."""
    model = problem.heston
    option = problem.option
    at = problem.at
    horizons = [option.maturity - time for time in at.time if time < option.maturity] or [option.maturity]
    narrow = core_spread(model, min(at.variance), min(horizons))
    wide = core_spread(model, max(at.variance), max(horizons))
    drift = float(model.carry(option.maturity - max(horizons), option.maturity))
    if jumps := model.active_jumps:
        drift -= jumps.compensator * min(max(horizons), 1 / jumps.intensity)
    kinks = domain.kinks[:_MOST_PINNED_KINKS]
    peaks = [
        (centre, extent, share / len(kinks))
        for kink in kinks
        for centre, extent, share in _kink_peaks(problem, kink, narrow, wide, drift)
    ]
    low, high = domain.asked.min(), domain.asked.max()
    peaks.append(((low + high) / 2, np.hypot((high - low) / 2, wide), 0.3))
    peaks += [(x, wide, 0.3) for x in break_even(problem) if low - 5 * wide < x < high + 5 * wide]
    if len(focus):
        chosen = np.quantile(
            np.log(np.array(focus) / option.strike), np.linspace(0, 1, min(len(focus), 6)), method="nearest"
        )
        peaks += [(x, wide * width, 1.2 / np.sqrt(len(chosen))) for x in chosen]
    edges = zip((domain.x_min, domain.x_max), domain.on_barrier, strict=True)
    peaks += [(x, narrow / 4, 0.8) for x, is_barrier in edges if is_barrier]
    steps = _dividend_steps(problem, domain)
    peaks += [(x, narrow / 6, 0.5 / np.sqrt(len(steps))) for x in steps]
    centres, widths, shares = np.array(peaks).T
    return sinh_grading(centres, widths, shares, domain.x_min, domain.x_max)


def _variance_grading(problem: Problem, domain: Domain, focus_width: float) -> Grading:
    """Return a sinh grading in the root of the expected integrated variance, dense where the variance goes."""
    model = problem.heston
    at = problem.at
    horizon = problem.option.maturity - min(at.time) or problem.option.maturity
    memory = float(decay_integral(model.kappa, horizon))
    # Where the variance lingers at zero, the price is least smooth there, and the grading must be steeper.
    offset = 0.3 * np.clip(model.beta / 2, 0.2, 1) ** 3 * core_spread(model, 0.0, horizon) ** 2 / memory
    asked = np.array([min(at.variance), max(at.variance)])
    visited = np.concatenate([asked, model.scales.mean_variance(asked, horizon)])
    low, high = np.sqrt(visited.min() + offset), np.sqrt(visited.max() + offset)
    width = (high - low) / 2 + model.sigma * np.sqrt(memory) / 5 + high / 10
    centre = (low + high) / 2
    peaks = [(centre, width, 1.0)]
    if focus_width and len(at.variance) <= _MOST_PINNED_VARIANCES:
        roots = np.sqrt(np.array(at.variance) + offset)
        peaks += [(root, 1.25 * width * focus_width, 0.8 / len(roots) ** 0.5) for root in roots]
    centres, widths, shares = np.array(peaks).T
    in_root = sinh_grading(centres, widths, shares, np.sqrt(offset), np.sqrt(domain.y_max + offset))
    return Grading(
        lambda y: in_root.stretch(np.sqrt(y + offset)), lambda s: in_root.unstretch(s) ** 2 - offset
    )


class MeshGrading:
    """Makes the mesh lines of one problem. Spots are fractions of the strike."""

    def __init__(self, problem: Problem, domain: Domain, focus: Sequence[float], width: float) -> None:
        """Gather lines at the spots in `focus` and the requested variances, within `width` standard deviations."""
        self.problem = problem
        self.domain = domain
        self._in_x = _spot_grading(problem, domain, focus, width)
        self._in_y = _variance_grading(problem, domain, width if len(focus) else 0.0)
        pins = [domain.x_min, domain.x_max]
        for x in (*domain.kinks[:_MOST_PINNED_KINKS], *_dividend_steps(problem, domain)):
            if domain.x_min < x < domain.x_max and np.abs(np.array(pins) - x).min() > 1e-7:
                pins.append(x)
        self.spot_pins = np.sort(pins)

    def spots(self, count: Count) -> Array:
        return np.exp(graded_nodes(self._in_x, self.spot_pins, *count))

    def variances(self, count: Count) -> Array:
        """Return the lines in the variance.

        A requested variance gets a line, since interpolating across the exercise boundary costs accuracy.
        """
        wishes = self.problem.at.variance[:_MOST_PINNED_VARIANCES]
        pins = spaced_pins(self._in_y, np.array([0, self.domain.y_max]), wishes, count.base)
        return graded_nodes(self._in_y, pins, *count)
