"""Run the backward induction on one grid and one pair of trees."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.hybrid.lattice import Lattice, correlations, rate_lattice, variance_lattice
from vi_heston.engines.hybrid.tree.contract import GridPayoff
from vi_heston.engines.hybrid.tree.grid import Grid
from vi_heston.engines.hybrid.tree.jump_integral import JumpIntegral
from vi_heston.engines.hybrid.tree.schedule import Event, Schedule
from vi_heston.engines.hybrid.tree.step import Scheme, expectation, implicit_step
from vi_heston.errors import SolveError
from vi_heston.problem import Problem


@dataclass(frozen=True, eq=False)
class Level:
    """A level is one discretization, with `counts` steps between the dates of the schedule."""

    schedule: Schedule
    counts: Array
    grid: Grid
    tail: float
    """Nodes less likely than this are left out."""
    jump_repeats: int
    """The jump operator is applied this many times in a step. See `JumpIntegral`."""
    from_zero: bool = False
    """If true, the variance's nodes are laid out from zero. See `variance_lattice`."""
    exact_forward: bool = False
    """If true, each node's drift moves by O(h), so that the step keeps the discounted spot a martingale exactly."""
    blur: float = 0.0
    """This share, of order h, of the spot's variance on the trees moves to the diffusion. See `correlations`."""
    shifts_carry: bool = False
    """If true, the carry shifts the values instead of entering the finite differences.

    Differences would leave ripples where the carry outruns the diffusion, and diffuse erratically on a curve.
    """
    live_grid: Grid | None = None
    """For a knock-in, this is `grid` extended past the barriers."""

    @property
    def steps(self) -> int:
        return int(self.counts.sum())

    @property
    def size(self) -> int:
        """Return the number of values at each node of the trees."""
        return self.grid.size + (self.live_grid.size if self.live_grid else 0)

    @property
    def loss(self) -> float:
        """Return a bound on the error from the grids' open edges, as a share of the strike."""
        return self.grid.loss + (self.live_grid.loss if self.live_grid else 0)


class _Induction:
    """An induction steps one option's values back through the variance's tree `ys` and the rate's tree `rs`."""

    def __init__(self, problem: Problem, grid: Grid, level: Level, ys: Lattice, rs: Lattice) -> None:
        model = problem.affine
        times = level.schedule.times(level.counts)
        self.contract = GridPayoff(problem, grid)
        self._ys = ys
        self._rs = rs
        self._steps = np.diff(times)
        self._yields = model.yield_curve.between(times[:-1], times[1:]) / self._steps
        compensator = model.active_jumps.compensator if model.active_jumps else 0.0
        carry = model.carry(times[:-1], times[1:]) - compensator * self._steps
        self._shifted_carry = carry * level.shifts_carry
        self._jumps = model.active_jumps and JumpIntegral(
            model.active_jumps, grid, self.contract.rebate, level.jump_repeats, self._steps.max()
        )
        pieces = model.pieces(times[0], times[-1] - times[0])
        ends = times[0] + np.cumsum([length for length, _ in pieces[:-1]])
        self._piece = np.searchsorted(ends, (times[1:] + times[:-1]) / 2)
        self._schemes = [
            Scheme(
                *(
                    grid.dx,
                    grid.baseline,
                    grid.walls,
                    float(self.contract.rebate),
                    correlations(piece, level.blur),
                ),
                compensator=compensator,
                upwind=problem.engine.scheme == "upwind",
                exact_forward=level.exact_forward,
            )
            for _, piece in pieces
        ]

    def step(self, n: int, values: Array, obstacle: Array | None = None) -> Array:
        """Step the values from time n + 1 to time n: average over the branches, apply the jumps, and solve with A."""
        ys = self._ys
        rs = self._rs
        h = self._steps[n]
        size = values.shape[-1]
        carry = self._shifted_carry[n]
        scheme = self._schemes[self._piece[n]]
        rows, growth = expectation(scheme, ys, rs, n, carry, values.reshape(-1, size))
        if self._jumps:
            self._jumps.apply(rows, h)
            growth *= self._jumps.growth(h)
        obstacle = np.empty((0, size)) if obstacle is None else obstacle
        if not implicit_step(scheme, ys, rs, n, h, self._yields[n], carry, rows, growth, obstacle):
            raise SolveError(
                f"engine.steps = {len(self._steps)} is too few for the drift of this model. Raise it."
            )
        return rows.reshape(ys.first[n + 1] - ys.first[n], -1, size)


class _Plain:
    """This holds the values of an option that is live from the start."""

    def __init__(
        self, problem: Problem, level: Level, ys: Lattice, rs: Lattice, variances: Array, rates: int
    ) -> None:
        self._induction = _Induction(problem, level.grid, level, ys, rs)
        self.values = self._induction.contract.at_maturity(variances, rates)

    def step(self, n: int, time: float, variances: Array, event: Event | None) -> None:
        contract = self._induction.contract
        self.values = self._induction.step(n, self.values, contract.obstacle(time, variances))
        if event:
            self.values = contract.before(event, self.values, time, variances)


class _KnockIn:
    """This values a knock-in as the live option, less what is forgone by not holding it yet.

    What is forgone is a knock-out claim on the payoff less the rebate, and on every gain from early exercise.
    Unlike the knock-in itself it is zero on the barrier, as the method of images needs.
    """

    def __init__(
        self, problem: Problem, level: Level, ys: Lattice, rs: Lattice, variances: Array, rates: int
    ) -> None:
        assert level.live_grid is not None
        first = round((level.grid.start - level.live_grid.start) / level.grid.dx)
        self._inside = slice(first, first + level.grid.size)
        knock_out = {"option.barrier.knock": "out", "option.barrier.rebate": 0}
        european = {
            "option.exercise": "european",
            "option.exercise_times": None,
            "option.exercise_start": None,
        }
        self._live = _Induction(problem.knocked_in, level.live_grid, level, ys, rs)
        self._forgone = _Induction(problem.replace(knock_out | european), level.grid, level, ys, rs)
        self._live_values = self._live.contract.at_maturity(variances, rates)
        self._forgone_values = -GridPayoff(problem, level.grid).at_maturity(variances, rates)
        self._forgo(self._live_values)

    def _forgo(self, gains: Array) -> None:
        """Add the live option's gains to the forgone claim, and keep that claim at zero on the barriers."""
        self._forgone_values += gains[..., self._inside]
        self._forgone_values[..., np.array([0, -1])[list(self._forgone.contract.grid.walls)]] = 0

    @property
    def values(self) -> Array:
        return self._live_values[..., self._inside] - self._forgone_values

    def step(self, n: int, time: float, variances: Array, event: Event | None) -> None:
        contract = self._live.contract
        held = self._live.step(n, self._live_values)
        obstacle = contract.obstacle(time, variances)
        self._live_values = np.maximum(held, obstacle[:, None]) if n and len(obstacle) else held
        self._forgone_values = self._forgone.step(n, self._forgone_values)
        self._forgo(self._live_values - held)
        if event:
            drop = Event(event.dividend)
            held = contract.before(drop, self._live_values, time, variances)
            self._live_values = contract.before(event, self._live_values, time, variances)
            self._forgone_values = self._forgone.contract.before(drop, self._forgone_values, time, variances)
            self._forgo(self._live_values - held)


def continuation_value(
    problem: Problem, variance: float, level: Level, progress: Callable[[int, int], None]
) -> Array:
    """Return the value on the grid of not exercising at the valuation time."""
    model = problem.affine
    times = level.schedule.times(level.counts)
    steps = level.steps
    ys = variance_lattice(model, variance, times, tail=level.tail, from_zero=level.from_zero)
    rs = rate_lattice(model, times, tail=level.tail)
    events = level.schedule.events_by_step(level.counts)
    kind = _KnockIn if problem.option.knock_in else _Plain
    option = kind(problem, level, ys, rs, ys.value[ys.nodes(steps)], np.diff(rs.first)[-1])
    for n in reversed(range(steps)):
        option.step(n, times[n], ys.value[ys.nodes(n)], events.get(n))
        progress(steps - n, steps)
    if not np.isfinite(option.values).all():
        raise SolveError(f"the tree overflowed with {steps} steps. Raise engine.steps.")
    return option.values[0, 0]
