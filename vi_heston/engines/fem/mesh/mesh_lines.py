"""The mesh lines for a problem."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.mesh.domain import Domain
from vi_heston.engines.fem.mesh.grading import Count, Grading, graded_nodes, sinh_grading, spaced_pins
from vi_heston.engines.fem.mesh.spacing import Wishes, fitted_grading
from vi_heston.problem import Problem
from vi_heston.problem.breaks import lasting_breaks
from vi_heston.problem.scales import LEAST_VARIANCE

# At most so many kinks of the payoff get a line; more of those that exercise keeps sharp; and so many variances.
_MOST_PINNED_KINKS = 12
_MOST_PINNED_PEAKS = 100
_MOST_PINNED_VARIANCES = 8
_MOST_FOCUSED_SPOTS = 6

# The narrowest spread is at least this share of the widest. A kink that never spreads would take every line.
_NARROWEST = 1e-3
# At a kink it is also at least this share of the drift, which carries the kink out of a narrower cluster.
_OF_DRIFT = 0.05
# The widest is at least this share of the jumps' own spread.
_NARROWEST_WITH_JUMPS = 0.05
# A cluster at a kink or a barrier is this share of the narrowest spread wide.
_AT_A_KINK = 1 / 4

# These are shares of the lines in spot, beside a kink's 1. scripts/studies/mesh_rules.py measures what each earns.
_SHARE_IN_EXERCISE = 0.5
_SHARE_AT_POINTS = 0.3
_SHARE_AT_BARRIER = 0.8
_SHARE_IN_FOCUS = 1.2
# In variance, the lines at requested points beside the boundary have this share and this relative width.
_SHARE_AT_VARIANCES = 0.8
_WIDTH_AT_VARIANCES = 1.25
# The main cluster's width gains these shares of the volatility's own spread and of its level.
_OF_SPREAD = 1 / 5
_OF_LEVEL = 1 / 10
# The offset under the root is this share of the variance that the drift adds, times a Feller factor cubed.
_OFFSET = 0.3
_LEAST_FELLER_FACTOR = 0.2
# A tail that ends within this multiple of its start is left alone. A longer one is thinned by at most this power.
_USUAL_TAIL = 5
_THINNEST = 0.15

type Peak = tuple[float, float, float]
"""The centre, width and share of a cluster of mesh lines."""


@dataclass(frozen=True)
class Resolution:
    """The cells in the spot x and the variance y, the steps t, and the cells in a second factor z."""

    x: Count
    y: Count
    t: Count
    z: Count | None = None

    @classmethod
    def of(cls, base: tuple[int, ...], refinement: int) -> "Resolution":
        return cls(*(Count(cells, refinement) for cells in base))

    def halved(self) -> "Resolution":
        return Resolution(self.x.halved(), self.y.halved(), self.t.halved(), self.z and self.z.halved())

    @property
    def key(self) -> str:
        return "-".join(
            f"{count.base}x{count.refinement}" for count in (self.x, self.y, self.t, self.z) if count
        )

    @property
    def cells(self) -> list[int]:
        """The cells along each axis in space."""
        return [count.cells for count in (self.x, self.y, self.z) if count]

    @property
    def unknowns(self) -> int:
        return prod(cells + 1 for cells in self.cells)


def _dividend_steps(problem: Problem, domain: Domain) -> Array:
    """Return the spots that a dividend drops onto the lower barrier, where it leaves a step in the price."""
    barrier = problem.option.barrier
    drops = list(dict.fromkeys(amount for _, amount in problem.dividends_due))
    if not (barrier and barrier.lower and np.log(barrier.lower / problem.option.strike) in domain.barriers):
        return np.empty(0)
    return np.log((barrier.lower + np.sort(drops[:_MOST_PINNED_KINKS])) / problem.option.strike)


def _pinned_kinks(problem: Problem, domain: Domain) -> Array:
    """Return the kinks that get a line. Others are smoothed away at once, and may lie in a cell."""
    peaks = len(lasting_breaks(problem))
    return domain.kinks[: np.clip(peaks, _MOST_PINNED_KINKS, _MOST_PINNED_PEAKS)]


def _kink_peaks(problem: Problem, kink: float, narrow: float, wide: float) -> list[Peak]:
    """Return a cluster for a kink of the payoff, and one for the exercise boundary that starts there."""
    peaks = [(kink, _AT_A_KINK * narrow, 1.0)]
    if problem.option.exercise != "european":
        side = {"call": 1, "put": -1, None: 0}[problem.option.type]
        peaks.append((kink + side * wide / 2, wide / (1 + abs(side)), _SHARE_IN_EXERCISE))
    return peaks


def _spot_grading(problem: Problem, domain: Domain, focus: Sequence[float], width: float) -> Grading:
    """Return a grading that is dense at kinks and barriers, in the exercise region and at the requested spots."""
    model, option, at = problem.model, problem.option, problem.at
    horizons = [option.maturity - time for time in at.time if time < option.maturity] or [domain.horizon]
    core_spread = domain.core_spread
    wide = core_spread(max(at.variance), max(horizons))
    drift = float(model.carry(option.maturity - max(horizons), option.maturity))
    if jumps := model.active_jumps:
        drift -= jumps.compensator * min(max(horizons), 1 / jumps.intensity)
        # A spot that only jumps has no peak worth resolving.
        wide = max(wide, _NARROWEST_WITH_JUMPS * np.sqrt(jumps.intensity * jumps.mean_square * max(horizons)))
    # A kink that hardly spreads still travels with the drift.
    wide = max(wide, abs(drift))
    narrow = max(core_spread(min(at.variance), min(horizons)), _NARROWEST * wide)
    kinks = domain.kinks[:_MOST_PINNED_KINKS]
    peaks = [
        (centre, extent, share / len(kinks))
        for kink in kinks
        for centre, extent, share in _kink_peaks(problem, kink, max(narrow, _OF_DRIFT * abs(drift)), wide)
    ]
    low, high = domain.asked.min(), domain.asked.max()
    peaks.append(((low + high) / 2, np.hypot((high - low) / 2, wide), _SHARE_AT_POINTS))
    if len(focus):
        chosen = np.quantile(
            np.log(np.array(focus) / option.strike),
            np.linspace(0, 1, min(len(focus), _MOST_FOCUSED_SPOTS)),
            method="nearest",
        )
        peaks += [(x, wide * width, _SHARE_IN_FOCUS / np.sqrt(len(chosen))) for x in chosen]
    peaks += [(x, _AT_A_KINK * narrow, _SHARE_AT_BARRIER) for x in domain.barriers]
    centres, widths, shares = np.array(peaks).T
    return sinh_grading(centres, widths, shares, domain.x_min, domain.x_max)


def _thinned_tail(problem: Problem, domain: Domain) -> Grading:
    """Return a map that draws in the top edge, which a heavy tail puts decades up where few paths go."""
    if not problem.model.is_affine:
        usual = max(problem.typical_variance, LEAST_VARIANCE)
        start = max(
            min(float(problem.scales.variance_reach(usual, domain.horizon, 0.0)), domain.y_max),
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
    """Return a grading in the root of the expected integrated variance, around where the variance goes."""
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
    width = (high - low) / 2 + _OF_SPREAD * scales.roughness * np.sqrt(memory) + _OF_LEVEL * high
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
        """Gather lines at the spots in `focus` and at the requested variances, within `width` standard deviations."""
        self.problem = problem
        self.domain = domain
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
        self.spot_pins = np.sort(pins)
        self._pinned_variances = problem.at.variance[:_MOST_PINNED_VARIANCES]
        self._variance_pins: dict[int, Array] = {}

    def fitted(
        self, in_x: Wishes, in_y: Wishes, cells: tuple[float, float]
    ) -> tuple["MeshGrading", tuple[float, float]]:
        """Return the grading that meets these wishes in log spot and in variance, and the cells that it takes.

        It is nowhere coarser than this one with so many `cells`.
        """
        fitted = copy.copy(self)
        fitted._in_x, x_cells = fitted_grading(in_x, self._in_x, cells[0], self.spot_pins[[0, -1]])
        fitted._in_y, y_cells = fitted_grading(in_y, self._in_y, cells[1], np.array([0, self.domain.y_max]))
        fitted._pinned_variances = ()
        fitted._variance_pins = {}
        return fitted, (x_cells, y_cells)

    def spots(self, count: Count) -> Array:
        return np.exp(graded_nodes(self._in_x, self.spot_pins, *count))

    def variances(self, count: Count) -> Array:
        """Return the variances. A requested one is among them, since interpolating across the boundary is poor."""
        if count.base not in self._variance_pins:
            ends = np.array([0, self.domain.y_max])
            self._variance_pins[count.base] = spaced_pins(
                self._in_y, ends, self._pinned_variances, count.base
            )
        return graded_nodes(self._in_y, self._variance_pins[count.base], *count)
