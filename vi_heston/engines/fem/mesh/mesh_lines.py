"""The mesh lines for a problem."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.mesh.domain import Domain
from vi_heston.engines.fem.mesh.grading import Count, Grading, graded_nodes, sinh_grading, spaced_pins
from vi_heston.engines.fem.mesh.kinks import break_even
from vi_heston.problem import Problem
from vi_heston.problem.breaks import lasting_breaks
from vi_heston.problem.scales import LEAST_VARIANCE

_MOST_PINNED_KINKS, _MOST_PINNED_PEAKS, _MOST_PINNED_VARIANCES = 12, 100, 8

# Of the widest spread. Where the variance stays at zero the kink never spreads, and would take every line.
_NARROWEST = 1e-3
# Of the jumps' own spread.
_NARROWEST_WITH_JUMPS = 0.05

# Shares of the lines in spot, beside a kink's 1. scripts/studies/mesh_rules.py measures what each one earns.
_SHARE_ALONG_DRIFT, _SHARE_IN_EXERCISE, _SHARE_FOR_JUMPS = 0.5, 0.5, 0.3
_SHARE_AT_LAST_DIVIDEND, _SHARE_AT_ALL_DIVIDENDS, _SHARE_AT_DIVIDEND_STEPS = 0.4, 0.3, 0.5
_SHARE_AT_POINTS, _SHARE_AT_BREAK_EVEN, _SHARE_AT_BARRIER, _SHARE_IN_FOCUS = 0.3, 0.3, 0.8, 1.2
# Widths, over the narrowest spread.
_AT_A_KINK, _AT_A_STEP = 1 / 4, 1 / 6
# In spreads: the drift beyond which its path gets no more lines, and how far off a break-even point still counts.
_LONGEST_DRIFT, _NEAR_ENOUGH = 4, 5
_MOST_FOCUSED_SPOTS = 6
# In variance: the share and the relative width of the lines at requested points beside the boundary.
_SHARE_AT_VARIANCES, _WIDTH_AT_VARIANCES = 0.8, 1.25
# The main cluster's width gains these shares of the volatility's own spread and of its level.
_OF_ROUGHNESS, _OF_LEVEL = 1 / 5, 1 / 10
# The offset under the root, as a share of the variance that the drift adds; it falls to the least Feller factor cubed.
_OFFSET, _LEAST_FELLER_FACTOR = 0.3, 0.2
# A tail starts at the variance that is passed at these log odds. One that ends within this multiple is left alone.
_ODDS_OF_TAIL, _USUAL_TAIL, _THINNEST = 0.0, 5, 0.15

type Peak = tuple[float, float, float]
"""The centre, width and share of a cluster of mesh lines."""


@dataclass(frozen=True)
class Resolution:
    x: Count
    y: Count
    t: Count
    r: Count | None = None
    """In the short rate."""

    @classmethod
    def of(cls, base: tuple[int, ...], refinement: int) -> "Resolution":
        return cls(*(Count(cells, refinement) for cells in base))

    def halved(self) -> "Resolution":
        return Resolution(self.x.halved(), self.y.halved(), self.t.halved(), self.r and self.r.halved())

    def doubled(self, axis: str) -> "Resolution":
        count = getattr(self, axis)
        return replace(self, **{axis: Count(count.base, 2 * count.refinement)})

    @property
    def key(self) -> str:
        return "-".join(
            f"{count.base}x{count.refinement}" for count in (self.x, self.y, self.t, self.r) if count
        )

    @property
    def unknowns(self) -> int:
        return (self.x.cells + 1) * (self.y.cells + 1) * (self.r.cells + 1 if self.r else 1)


def _dividend_steps(problem: Problem, domain: Domain) -> Array:
    """A dividend leaves a step in the price, at the spot that it drops onto the lower barrier."""
    barrier, drops = (
        problem.option.barrier,
        list(dict.fromkeys(amount for _, amount in problem.dividends_due)),
    )
    if not (barrier and barrier.lower and np.log(barrier.lower / problem.option.strike) in domain.barriers):
        return np.empty(0)
    return np.log((barrier.lower + np.sort(drops[:_MOST_PINNED_KINKS])) / problem.option.strike)


def _pinned_kinks(problem: Problem, domain: Domain) -> Array:
    """Other kinks are smoothed away at once, and may lie in a cell. An American price keeps those at peaks."""
    peaks = len(lasting_breaks(problem))
    return domain.kinks[: np.clip(peaks, _MOST_PINNED_KINKS, _MOST_PINNED_PEAKS)]


def _kink_peaks(problem: Problem, kink: float, narrow: float, wide: float, drift: float) -> list[Peak]:
    """A kink starts sharp, and then spreads, drifts and is moved by dividends."""
    model, option = problem.model, problem.option
    peaks = [(kink, _AT_A_KINK * narrow, 1.0)]
    if abs(drift) > narrow / 2:
        peaks.append(
            (
                kink - drift / 2,
                np.hypot(drift / 2, wide / 2),
                _SHARE_ALONG_DRIFT * min(abs(drift) / narrow, _LONGEST_DRIFT),
            )
        )
    if option.exercise != "european":
        side = {"call": 1, "put": -1, None: 0}[option.type]
        peaks.append((kink + side * wide / 2, wide / (1 + abs(side)), _SHARE_IN_EXERCISE))
    if dividends := problem.dividends_due:
        amounts = np.array([amount for _, amount in dividends]) / option.strike
        since = max(option.maturity - dividends[-1][0], 1e-3 * option.maturity) or 1.0
        sharp = max(problem.scales.core_spread(min(problem.at.variance), since), _NARROWEST * wide) / 2
        peaks.append((np.log(np.exp(kink) + amounts[-1]), sharp, _SHARE_AT_LAST_DIVIDEND))
        peaks.append((np.log(np.exp(kink) + amounts.sum()), wide / 2, _SHARE_AT_ALL_DIVIDENDS))
    if model.active_jumps:
        peaks.append(
            (kink, problem.scales.spread(max(problem.at.variance), option.maturity), _SHARE_FOR_JUMPS)
        )
    return peaks


def _spot_grading(problem: Problem, domain: Domain, focus: Sequence[float], width: float) -> Grading:
    """Dense at kinks and barriers, along the exercise boundary's path, and around the requested spots."""
    model, option, at = problem.model, problem.option, problem.at
    horizons = [option.maturity - time for time in at.time if time < option.maturity] or [domain.horizon]
    core_spread = domain.core_spread
    wide = core_spread(max(at.variance), max(horizons))
    if jumps := model.active_jumps:
        # A spot that only jumps has no peak worth resolving.
        wide = max(wide, _NARROWEST_WITH_JUMPS * np.sqrt(jumps.intensity * jumps.mean_square * max(horizons)))
    narrow = max(core_spread(min(at.variance), min(horizons)), _NARROWEST * wide)
    drift = float(model.carry(option.maturity - max(horizons), option.maturity))
    if jumps:
        drift -= jumps.compensator * min(max(horizons), 1 / jumps.intensity)
    kinks = domain.kinks[:_MOST_PINNED_KINKS]
    peaks = [
        (centre, extent, share / len(kinks))
        for kink in kinks
        for centre, extent, share in _kink_peaks(problem, kink, narrow, wide, drift)
    ]
    low, high = domain.asked.min(), domain.asked.max()
    peaks.append(((low + high) / 2, np.hypot((high - low) / 2, wide), _SHARE_AT_POINTS))
    peaks += [
        (x, wide, _SHARE_AT_BREAK_EVEN)
        for x in break_even(problem)
        if max(low - x, x - high) < _NEAR_ENOUGH * wide
    ]
    if len(focus):
        chosen = np.quantile(
            np.log(np.array(focus) / option.strike),
            np.linspace(0, 1, min(len(focus), _MOST_FOCUSED_SPOTS)),
            method="nearest",
        )
        peaks += [(x, wide * width, _SHARE_IN_FOCUS / np.sqrt(len(chosen))) for x in chosen]
    peaks += [(x, _AT_A_KINK * narrow, _SHARE_AT_BARRIER) for x in domain.barriers]
    steps = _dividend_steps(problem, domain)
    peaks += [(x, _AT_A_STEP * narrow, _SHARE_AT_DIVIDEND_STEPS / np.sqrt(len(steps))) for x in steps]
    centres, widths, shares = np.array(peaks).T
    return sinh_grading(centres, widths, shares, domain.x_min, domain.x_max)


def _thinned_tail(problem: Problem, domain: Domain) -> Grading:
    """A heavy tail puts the top edge decades up, where few paths go. Lines are spaced as if it were nearer."""
    if not problem.model.is_affine:
        usual = max(problem.typical_variance, LEAST_VARIANCE)
        start = max(
            min(float(problem.scales.variance_reach(usual, domain.horizon, _ODDS_OF_TAIL)), domain.y_max),
            usual,
        )
        if domain.y_max > _USUAL_TAIL * start:
            power = max(np.log(_USUAL_TAIL) / np.log(domain.y_max / start), _THINNEST)
            return Grading(
                lambda y: start / power * np.expm1(power * np.log1p(y / start)),
                lambda z: start * np.expm1(np.log1p(power * z / start) / power),
            )
    return Grading(lambda y: y, lambda z: z)


def _variance_grading(problem: Problem, domain: Domain, focus_width: float) -> Grading:
    """Graded in the root of the expected integrated variance, around where the variance goes."""
    scales, at, horizon = problem.scales, problem.at, domain.horizon
    memory = float(scales.memory(horizon))
    # Where the variance lingers at zero, the price is least smooth there, and the grading must be steeper.
    offset = (
        _OFFSET
        * np.clip(scales.feller_ratio / 2, _LEAST_FELLER_FACTOR, 1) ** 3
        * domain.core_spread(0.0, horizon) ** 2
        / memory
        / scales.loading
    )
    asked = np.array([min(at.variance), max(at.variance)])
    tail = _thinned_tail(problem, domain)
    visited = tail.stretch(np.concatenate([asked, scales.mean_variance(asked, horizon)]))
    low, high = np.sqrt(visited.min() + offset), np.sqrt(visited.max() + offset)
    width = (high - low) / 2 + _OF_ROUGHNESS * scales.roughness * np.sqrt(memory) + _OF_LEVEL * high
    centre = (low + high) / 2
    peaks = [(centre, width, 1.0)]
    if focus_width and len(at.variance) <= _MOST_PINNED_VARIANCES:
        roots = np.sqrt(tail.stretch(np.array(at.variance)) + offset)
        peaks += [
            (root, _WIDTH_AT_VARIANCES * width * focus_width, _SHARE_AT_VARIANCES / len(roots) ** 0.5)
            for root in roots
        ]
    centres, widths, shares = np.array(peaks).T
    top = float(tail.stretch(np.array(domain.y_max)))
    in_root = sinh_grading(centres, widths, shares, np.sqrt(offset), np.sqrt(top + offset))
    return Grading(
        lambda y: in_root.stretch(np.sqrt(tail.stretch(y) + offset)),
        lambda s: tail.unstretch(in_root.unstretch(s) ** 2 - offset),
    )


class MeshGrading:
    """Makes the mesh lines of one problem. Spots are fractions of the strike."""

    def __init__(self, problem: Problem, domain: Domain, focus: Sequence[float], width: float) -> None:
        """Lines gather at the spots in `focus` and at the requested variances, within `width` standard deviations."""
        self.problem, self.domain = problem, domain
        self._in_x = _spot_grading(problem, domain, focus, width)
        self._in_y = _variance_grading(problem, domain, width if len(focus) else 0.0)
        pins = [domain.x_min, domain.x_max]
        # The weight has a kink of its own, on the strike.
        in_weight = [0.0] if problem.engine.gamma else []
        for x in (
            *domain.barriers,
            *_pinned_kinks(problem, domain),
            *_dividend_steps(problem, domain),
            *in_weight,
        ):
            if domain.x_min < x < domain.x_max and np.abs(np.array(pins) - x).min() > 1e-7:
                pins.append(x)
        self.spot_pins, self._variance_pins = np.sort(pins), dict[int, Array]()

    def spots(self, count: Count) -> Array:
        return np.exp(graded_nodes(self._in_x, self.spot_pins, *count))

    def variances(self, count: Count) -> Array:
        """A requested variance gets a mesh line: interpolating across the exercise boundary costs accuracy."""
        if count.base not in self._variance_pins:
            wishes, ends = self.problem.at.variance[:_MOST_PINNED_VARIANCES], np.array([0, self.domain.y_max])
            self._variance_pins[count.base] = spaced_pins(self._in_y, ends, wishes, count.base)
        return graded_nodes(self._in_y, self._variance_pins[count.base], *count)
