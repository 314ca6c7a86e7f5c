"""The stencil backend's projected sweeps, which SNES calls as its nonlinear Gauss-Seidel.

A round is a defect correction: from the residual G(u), in double precision, it solves the obstacle problem

    A x >= -G(u),    x >= psi - u,    with one of them an equality at each node,

in single precision. If the contact set cycles, each further round of that step freezes it, which is semismooth Newton.
"""

from enum import Enum, auto

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.stencil.anderson import Anderson
from vi_heston.engines.fem.stencil.jit import kernel
from vi_heston.engines.fem.stencil.level import Level
from vi_heston.engines.fem.stencil.matrices import KroneckerMatrices
from vi_heston.engines.fem.stencil.transfer import UNBOUNDED
from vi_heston.obstacle.backend import DiagonalTerm
from vi_heston.obstacle.penalty import Penalty
from vi_heston.obstacle.resources import Resources

# This is added to residuals in single precision, to keep the sweeps clear of slow subnormal numbers.
_TINY = 1e-20
# A right side that keeps a node on its bound, whatever its neighbours do.
_PRESSED = -1e10
_MOST_ITERATIONS = 60
# A round has diverged if a change is this many times its first, or is this large.
_MOST_GROWTH = 10
_ABSURD = 1e6
# A round may leave this many step tolerances. The error of a whole solve is then at most about its tolerance.
_ROOM = 2.0
# Single precision takes a round no further than this share of its first change.
_LEAST_REDUCTION = 2e-6
# Changes that stop falling below this share of the first are rounding.
_NOISE = 1e-2
# The error that is left is estimated from the last rate of convergence, kept within this range.
_RATE_RANGE = (0.2, 0.95)
_FIRST_RATE = 0.5
# The mean rate is taken over this many iterations.
_WATCHED = 4
# Beyond these mean rates multigrid pays: on a large grid, and on one so small that a cycle's fixed costs count.
_SLOW = 0.3
_SLOW_IF_SMALL = 0.55
_SMALL = 10_000
_STALLED = 0.75


class _Outcome(Enum):
    SETTLED = auto()
    IMPROVED = auto()
    SLOW = auto()
    STALLED = auto()
    DIVERGED = auto()


@kernel
def _form_defect_problem(
    u: Array, obstacle: Array, residual: Array, places: Array, right: Array, lowest: Array
) -> None:
    """Set the problem for the correction to u. A node under the obstacle sinks no further."""
    for k in range(len(u)):
        right[places[k]] = _TINY - residual[k]
        lowest[places[k]] = max(min(obstacle[k] - u[k], 0.0), UNBOUNDED)


@kernel
def _correct(
    u: Array,
    obstacle: Array,
    strength: float,
    diagonal: Array,
    places: Array,
    x: Array,
    lowest: Array,
    defect: Array,
) -> None:
    """Add the correction. A node on its bound then sinks until the penalty balances its last defect."""
    for k in range(len(u)):
        place = places[k]
        u[k] += x[place]
        if x[place] <= lowest[place] and defect[place] <= 0:
            u[k] += (defect[place] + strength * (obstacle[k] - u[k])) / (diagonal[k] + strength)


class ProjectedSweeps:
    """A `Smoother`. It turns from single sweeps to multigrid cycles the first time that they are slow."""

    def __init__(self, matrices: KroneckerMatrices, resources: Resources) -> None:
        self._resources = resources
        self._subdomain = matrices.subdomain
        self._level = Level(matrices)
        self._anderson = Anderson(self._subdomain, self._level.x, self._level.lowest)
        self._is_coarsened = False
        self.sweeps = 0
        self.is_settled = True
        self.has_failed = False

    def start(self, term: DiagonalTerm | None, lag_rate: float) -> None:
        added = None
        if term:
            added = self._subdomain.blank(np.float32)
            added[self._subdomain.places[term.nodes]] = term.strength
            self._subdomain.exchange(added)
        self._level.start(added)
        self._lag_rate = lag_rate
        self._is_frozen = self.has_failed = False
        self.is_settled = True

    def _iterate(self, tolerance: float, is_linear: bool, is_zero: bool) -> _Outcome:
        """Solve the level's problem from its x, until the error that is left has this root mean square."""
        level, changes = self._level, list[float]()
        slow = _SLOW if self._subdomain.layout.total > _SMALL else _SLOW_IF_SMALL
        self._anderson.restart()
        for count in range(1, _MOST_ITERATIONS + 1):
            level.improve(is_zero and count == 1)
            self.sweeps += 2 if level.transfer else 1
            changes.append(change := self._anderson.record())
            if not change < min(_MOST_GROWTH * changes[0] + tolerance, _ABSURD):
                return _Outcome.DIVERGED
            self._anderson.mix()
            rate = (
                min(max(change / changes[-2], _RATE_RANGE[0]), _RATE_RANGE[1]) if count > 1 else _FIRST_RATE
            )
            if (left := change * rate / (1 - rate)) <= _ROOM * tolerance:
                return _Outcome.SETTLED
            if left <= max(_LEAST_REDUCTION, self._lag_rate / 5) * changes[0]:
                return _Outcome.IMPROVED
            if count > _WATCHED:
                mean_rate = (change / changes[-1 - _WATCHED]) ** (1 / _WATCHED)
                if mean_rate > _STALLED and not is_linear:
                    return _Outcome.STALLED
                if mean_rate > 1 and change < _NOISE * changes[0]:
                    return _Outcome.IMPROVED
                if mean_rate > slow and not self._is_coarsened and change * mean_rate**2 > tolerance:
                    return _Outcome.SLOW
        return _Outcome.STALLED

    def _solve_frozen(
        self, right: Array, active: Array | None, held_at: Array | None, tolerance: float
    ) -> _Outcome:
        """Solve A x = right at the free nodes, with x = `held_at`, by default 0, at the active ones."""
        level, subdomain = self._level, self._subdomain
        if active is None:
            subdomain.put(right + _TINY, level.right)
            level.lowest[:] = UNBOUNDED
        else:
            subdomain.put(np.where(active, _PRESSED, right + _TINY), level.right)
            subdomain.put(np.where(active, 0.0 if held_at is None else held_at, UNBOUNDED), level.lowest)
        level.x[:] = 0 if held_at is None else np.where(level.lowest > UNBOUNDED, level.lowest, 0)
        return self._iterate(tolerance, is_linear=active is not None, is_zero=held_at is None)

    def _round(self, u: Array, residual: Array, penalty: Penalty | None, tolerance: float) -> _Outcome:
        level, places = self._level, self._subdomain.places
        if penalty and not self._is_frozen:
            _form_defect_problem(u, penalty.obstacle, residual, places, level.right, level.lowest)
            self._subdomain.exchange(level.right, level.lowest)
            level.x[:] = 0
            if (outcome := self._iterate(tolerance, is_linear=False, is_zero=True)) is not _Outcome.DIVERGED:
                arrays = level.x, level.lowest, level.last_defect
                _correct(u, penalty.obstacle, penalty.strength, penalty.diagonal, places, *arrays)
            return outcome
        active, held_at = np.zeros(len(u), bool) if self._is_frozen else None, None
        if penalty:
            # An active node goes to the root of its own equation.
            penalized = residual.copy()
            active = penalty.apply(u, penalized)
            held_at = -penalized / penalty.jacobian_diagonal(active)
        if (outcome := self._solve_frozen(-residual, active, held_at, tolerance)) is not _Outcome.DIVERGED:
            u += level.x[places]
        return outcome

    def improve(self, u: Array, residual: Array, penalty: Penalty | None, tolerance: float) -> None:
        outcome = self._round(u, residual, penalty, tolerance)
        self.is_settled = outcome is _Outcome.SETTLED
        if outcome is _Outcome.SLOW:
            self._coarsen()
        elif outcome in (_Outcome.STALLED, _Outcome.DIVERGED):
            self.has_failed = self._is_frozen and not self._level.fall_back_on_single_grid()
            self._is_frozen = True

    def solve_linearized(self, right: Array, active: Array, tolerance: float) -> Array | None:
        self._lag_rate = 0.0
        while self._solve_frozen(right, active, None, tolerance) not in (_Outcome.SETTLED, _Outcome.IMPROVED):
            if not self._is_coarsened:
                self._coarsen()
            elif not self._level.fall_back_on_single_grid():
                return None
        return self._level.x.take(self._subdomain.places)

    def _coarsen(self) -> None:
        self._is_coarsened = True
        self._level.coarsen(self._resources)
        self._level.start_coarser(self._level.matrices.time, self._level.matrices.factors)
